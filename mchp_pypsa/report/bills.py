"""Who pays and who is paid, in tables and in words. All of it is summed from the ledger."""

import numpy as np
import pandas as pd
import xarray as xr

from mchp_pypsa.market.tolerances import HALF_CENT
from mchp_pypsa.report.comparison import by_rule, shown, summed
from mchp_pypsa.report.groups import RECEIVED, by_group
from mchp_pypsa.report.summary import together
from mchp_pypsa.settlement.money import account as items
from mchp_pypsa.settlement.money.account import Account
from mchp_pypsa.settlement.money.ledger import accounts, parties


def not_nothing(table: pd.DataFrame) -> pd.DataFrame:
    return table[~(table.abs() < HALF_CENT).all(axis=1)]


def largest_first(table: pd.DataFrame) -> pd.DataFrame:
    return table.loc[table.abs().max(axis=1).sort_values(ascending=False, kind="stable").index]


def statement(result: xr.Dataset, name: str = "statement") -> pd.DataFrame:
    """Two of its parties get plainer names, since what is paid need not be the uplift."""
    words = {"uplift paid out": "side payments", "uplift charged": "charges for side payments"}
    if "redispatch_cost" in result and name == "statement":
        words["uplift charged"] += " and redispatch"
    return summed(result, name, "party").rename(words)


def each_market(result: xr.Dataset) -> dict[str, pd.DataFrame]:
    both, earlier = statement(result), statement(result, "earlier_statement")
    return {"The earlier market": earlier, "The later market": both - earlier.to_numpy()}


def of_participants(result: xr.Dataset, name: str) -> pd.DataFrame:
    """By (participant, rule), the largest first, and without the penalties."""
    return largest_first(summed(result, name, "participant")[~result["is_penalty"].values])


def by_item(result: xr.Dataset) -> dict[str, pd.DataFrame]:
    """What is paid for each reserve `product`, to each of its `providers`, and to FTR `holders`."""
    found: dict[str, dict[str, pd.Series]] = {"products": {}, "providers": {}, "holders": {}}
    for account in accounts(result):
        money = account.in_all.money.sum(axis=0)
        if account.failed_days.any():
            money = np.nan * money
        table = pd.DataFrame(money, parties(account)["party"], account.items)
        reserves = table.iloc[account.participants, account.is_reserve]
        sums = {
            "products": reserves.sum(skipna=False),
            "providers": reserves.sum(axis=1, skipna=False),
            "holders": table[items.FTR].iloc[account.holders],
        }
        for name, column in sums.items():
            rule = account.books.rule
            found[name][rule] = found[name].get(rule, 0.0) + column
    return {name: pd.DataFrame(columns) for name, columns in found.items()}


def group_tables(result: xr.Dataset, by: str) -> dict[str, pd.DataFrame]:
    """By title: each part of the positions by (group, rule), over any scenarios."""
    table = (
        by_group(result, by, loads_apart=True).groupby([by, "rule"], sort=False).sum(skipna=False)
    )
    titles = {"profit": "Profit in all", **RECEIVED, "cost": "Cost"}
    tables = {
        f"{title}, by {by}": not_nothing(table[name].unstack("rule")[list(result["rule"].values)])
        for name, title in titles.items()
    }
    return {title: largest_first(wide) for title, wide in tables.items() if len(wide)}


def charges(result: xr.Dataset) -> pd.DataFrame:
    """Each payer's MWh, and then what it is charged for side payments under each rule."""
    table = summed(result, "uplift_charge", "payer")
    taken = result["withdrawal"].clip(min=0) * result["weighting"]
    table.insert(0, "MWh", taken.sum([dim for dim in taken.dims if dim != "payer"]).values)
    return table[table["MWh"] >= HALF_CENT].sort_values("MWh", ascending=False)


def all_in_prices(result: xr.Dataset) -> pd.DataFrame:
    """By (bus, rule), in one market, where anything is taken."""
    return by_rule(result["all_in_price"], "bus").dropna(how="all")


def positions(own: xr.Dataset) -> str:
    """What one participant had sold earlier, as a sentence that begins with a space."""
    if "deviation" not in own:
        return ""
    sold = float((own["earlier_injection"] * own["weighting"]).sum())
    moves = (own["deviation"] * own["weighting"]).values
    up, down = (shown(abs(each.sum())) for each in (moves.clip(min=0), moves.clip(max=0)))
    said = (
        f" In the earlier market it had {'sold' if sold >= 0 else 'bought'} {shown(abs(sold))} MWh"
    )
    return f"{said}, from which it deviates by {up} MWh up and {down} MWh down."


def money_in_words(result: xr.Dataset, label: str) -> dict[str, str]:
    """By rule, and by scenario if there are several: a participant's or a load's entries."""
    said = {}
    for account in accounts(result):
        books = account.books
        where = f" in '{books.labels('scenario').item()}'" if "scenario" in books.at else ""
        party = list(parties(account)["party"]).index(label)
        if account.failed_days.any() or not account.is_known:
            said[books.rule + where] = "its payments are not known."
        elif party < account.participants.stop:
            said[books.rule + where] = _of_participant(account, party)
        else:
            said[books.rule + where] = _of_load(account, party)
    return said


def _of_participant(account: Account, party: int) -> str:
    entries = pd.Series(account.in_all.money[:, party].sum(axis=0), account.items)
    paid = entries[account.is_traded].sum()
    profit = paid - account.books.table("cost")[:, party].sum()
    where = "over both markets" if account.books.is_later else "at market prices"
    outcome = f"a {'profit' if profit > -HALF_CENT else 'loss'} of {shown(abs(profit))}"
    lines = [f"it {'is paid' if paid >= 0 else 'pays'} {shown(abs(paid))} {where}, {outcome}."]
    others = entries[account.is_traded].drop([items.ENERGY, items.REDISPATCH])
    if parts := [
        f"{shown(each)} for {item}" for item, each in others.items() if abs(each) >= HALF_CENT
    ]:
        lines.append(f"That includes {', '.join(parts)}.")
    if account.books.is_later:
        earlier, later = (
            shown(each.money[:, party, account.is_traded].sum())
            for each in account.markets.values()
        )
        how = ", at their cost" if account.books.at_cost else ""
        lines.append(
            f"It receives {earlier} in the earlier market, and {later} for its deviations{how}."
        )
    side = entries[items.SIDE_PAYMENT]
    lines.append(f"It is paid {shown(side) if side >= HALF_CENT else 'nothing'} on the side.")
    return " ".join([*lines, *_charged(account, entries)])


def _of_load(account: Account, party: int) -> str:
    entries = pd.Series(account.in_all.money[:, party].sum(axis=0), account.items)
    said = f"it pays {shown(-entries[items.ENERGY])} for energy"
    if account.books.is_later:
        earlier = account.markets["earlier"].money[:, party, account.item(items.ENERGY)].sum()
        said += f", of which {shown(-earlier)} in the earlier market"
    return " ".join(
        [f"{said}.", *_charged(account, entries), f"That is {shown(-entries.sum())} in all."]
    )


def _charged(account: Account, entries: pd.Series) -> list[str]:
    what = "uplift and redispatch" if account.books.at_cost else "uplift"
    amounts = {what: -entries[items.UPLIFT_CHARGE], "reserves": -entries[items.RESERVE_CHARGE]}
    parts = [
        f"{shown(each)} for {name}" for name, each in amounts.items() if abs(each) >= HALF_CENT
    ]
    return [f"It is charged {together(parts)}."] if parts else []
