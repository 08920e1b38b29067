"""The ledger summed by party, and by owner, carrier or zone."""

import numpy as np
import pandas as pd
import xarray as xr

from mchp_pypsa.errors import unknown
from mchp_pypsa.settlement.money import account as items
from mchp_pypsa.settlement.money.account import Account
from mchp_pypsa.settlement.money.ledger import GROUPS, accounts, parties

HOLDERS, LOADS = "FTR holders", "fixed loads"
# The parts of a whole position, which less its cost make up its profit.
RECEIVED = {
    "energy": "Energy",
    "reserves": "Reserves",
    "constraints": "Constraints",
    "redispatch": "Redispatch",
    "side_payments": "Side payments",
    "charges": "Charges",
    "ftrs": "FTRs",
}
ITEMS = {
    "energy": (items.ENERGY,),
    "constraints": (items.CONSTRAINTS,),
    "redispatch": (items.REDISPATCH,),
    "side_payments": (items.SIDE_PAYMENT,),
    "charges": (items.UPLIFT_CHARGE, items.RESERVE_CHARGE),
    "ftrs": (items.FTR,),
}
# By column: the result's variable of which it is the sum.
OF_PARTICIPANTS = {
    **{"cost": "cost", "sales": "sales", "payment": "payment"},
    **{"uplift": "lost_opportunity", "make_whole": "payable_loss"},
    **{f"redispatch_{name}": f"redispatch_{name}" for name in ("up", "down", "cost")},
}
BILLS = ("energy_bill", "reserve_charge", "uplift_charge")


def by_party(account: Account) -> pd.DataFrame:
    """Each party's groups and its whole position. The operator comes last."""
    books, money = account.books, account.in_all.money.sum(axis=0)
    columns = {}
    for name in RECEIVED:
        counted = np.isin(account.items, ITEMS[name]) if name in ITEMS else account.is_reserve
        columns[name] = money[:, counted].sum(axis=1)
    for name, variable in OF_PARTICIPANTS.items():
        if variable in books.result:
            columns[name] = np.zeros(len(money))
            columns[name][account.participants] = books.table(variable).sum(axis=0) * books.is_real
    of_payers = {name: books.table(name).sum(axis=0) for name in BILLS}
    of_payers["consumer_cost"] = sum(of_payers.values())
    of_payers["taken"] = taken = books.hours @ books.table("withdrawal").clip(min=0)
    rent = (books.table("consumer_cost") - books.table("consumer_cost_less_rent")).sum()
    handed_back = rent * taken / max(taken.sum(), 1e-12)  # by the MWh
    of_payers["consumer_cost_less_rent"] = of_payers["consumer_cost"] - handed_back
    for name, values in of_payers.items():
        columns[name] = np.zeros(len(money))
        columns[name][account.payers] = values
    table = pd.DataFrame(columns)
    table.insert(len(RECEIVED) + 1, "profit", money.sum(axis=1) - table["cost"])
    if account.failed_days.any() or not account.is_known:
        table[:] = np.nan
    table = pd.concat([parties(account), table + 0.0], axis=1)
    table.loc[table.index[account.holders], ["carrier", "zone"]] = HOLDERS
    is_present = np.ones(len(table), bool)
    is_present[account.participants] = books.is_real & (
        books.has_participant.any(axis=0) | books.failed.all()
    )
    table["is_load"] = np.isin(table.index, table.index[account.loads])
    return table[is_present]


def by_group(result: xr.Dataset, by: str, loads_apart: bool = False) -> pd.DataFrame:
    """A row for each rule and group, and for each scenario. The operator is in no group."""
    if by not in GROUPS:
        raise unknown("grouping", by, GROUPS)
    dims = [dim for dim in ("scenario", "rule") if dim in result.dims] or ["rule"]
    tables = {}
    for account in accounts(result):
        table = by_party(account).iloc[:-1]
        key = tuple(account.books.labels(dim).item() for dim in dims)
        groups = _groups(table, by, loads_apart)
        tables[key] = table.select_dtypes(float).groupby(groups).sum(skipna=False)
    return pd.concat(tables, names=[*dims, by])


def profits(result: xr.Dataset) -> pd.DataFrame:
    """By (carrier, rule), in one scenario, and with the operator's."""
    columns = {}
    for account in accounts(result):
        table = by_party(account)
        groups = _groups(table, "carrier", loads_apart=True)
        groups.iloc[-1] = items.OPERATOR
        columns[account.books.rule] = table["profit"].groupby(groups).sum(skipna=False)
    return pd.DataFrame(columns)


def _groups(table: pd.DataFrame, by: str, loads_apart: bool) -> pd.Series:
    """With `loads_apart`, the loads without a carrier are not netted with such generators."""
    unnamed = np.where(table["is_load"], LOADS, "other") if loads_apart else "none"
    return table[by].mask(table[by] == "", unnamed)
