"""The accounts of a result, as one tidy table."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from mchp_pypsa.errors import InputError
from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.settlement.money.account import OPERATOR, Account
from mchp_pypsa.settlement.money.books import all_books
from mchp_pypsa.settlement.money.side_payments import recorded

GROUPS = ("owner", "carrier", "zone")


def accounts(result: xr.Dataset) -> Iterator[Account]:
    """By the side payments that the result records."""
    kinds = recorded(result)
    return (Account(books, kinds[books.rule]) for books in all_books(result))


def ensure_known(account: Account) -> Account:
    if not account.is_known:
        raise InputError(
            "The result comes from an earlier release, and lacks what its ledger needs with "
            f"side_payments='{account.kind}' under '{account.books.rule}'. Price it again."
        )
    return account


def parties(account: Account) -> pd.DataFrame:
    """Each party's label and groups."""
    books = account.books
    holders = books.result.indexes.get("holder", ())
    others = np.array([*holders, OPERATOR], object)
    blank = np.full(len(others), "", object)
    sources = {"party": ("participant", "payer", others)}
    sources |= {name: (name, f"payer_{name}", blank) for name in GROUPS}
    sources["owner"] = ("owner", "payer_owner", others)
    return pd.DataFrame(
        {
            column: np.concatenate([books.labels(own), books.labels(payer)[books.bid < 0], rest])
            for column, (own, payer, rest) in sources.items()
        }
    )


def ledger_of(result: xr.Dataset) -> pd.DataFrame:
    tables = [
        _rows(account, market)
        for account in map(ensure_known, accounts(result))
        for market in account.markets
    ]
    return pd.concat(tables, ignore_index=True)


def _rows(account: Account, market: str) -> pd.DataFrame:
    """Entries of nothing are left out, but for the operator's. A failed day has only those."""
    books = account.books
    money = books.calendar.slots_by_day.total(account.markets[market].money)
    money[account.failed_days] = np.nan
    is_listed = abs(money) > tol.ROUNDING
    is_listed[:, -1] = True
    day, party, item = np.nonzero(is_listed)
    who = parties(account).take(party).reset_index(drop=True)
    scenario = {"scenario": books.labels("scenario").item()} if "scenario" in books.at else {}
    columns = {"rule": books.rule, "day": books.calendar.day_labels[day], **scenario}
    columns |= {"market": market, "party": who["party"], "item": np.array(account.items)[item]}
    columns |= {"amount": money[is_listed] + 0.0, **{name: who[name] for name in GROUPS}}
    return pd.DataFrame(columns)
