"""The result's variables that are sums over its ledger, such as the statement and the charges."""

import json
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from mchp_pypsa.errors import InputError
from mchp_pypsa.market.arrays import Array, picking
from mchp_pypsa.plugin import registry
from mchp_pypsa.plugin.hooks import Charging
from mchp_pypsa.settlement.money import account as items
from mchp_pypsa.settlement.money.account import Account, Entries
from mchp_pypsa.settlement.money.books import EARLIER, Books
from mchp_pypsa.settlement.money.charges import by_plugin
from mchp_pypsa.settlement.money.ledger import accounts, ensure_known
from mchp_pypsa.settlement.money.side_payments import SidePayments, chosen, recorded
from mchp_pypsa.settlement.variables import VARIABLES, text

PARTIES = (
    *("fixed loads", "bids", "producers", "storage and links", "reserves and constraints"),
    *("FTR holders", "rent left over", "uplift paid out", "uplift charged", "unfunded"),
)
PROFITS = ("profit", "best_profit", "own_best_profit")
# Those that are netted over an operating day, and so are not known if a window of it failed.
DAILY = (
    *("side_payment", "lost_opportunity", "payable_loss", "uplift_charge", "reserve_charge"),
    *("unfunded", "all_in_price", "consumer_cost", "consumer_cost_less_rent", "statement"),
)
OF_CONSUMERS = (
    *("energy_bill", "uplift_charge", "reserve_charge", "unfunded", "statement", "load_payment"),
)
SUMS = (
    *DAILY,
    *OF_CONSUMERS,
    *(EARLIER + name for name in (*OF_CONSUMERS, "payment", "rent")),
    *("payment", "deviation_payment", "reserve_payment", "later_rent", "plugin_charge"),
    *("redispatch_up", "redispatch_down", "redispatch_cost", "daily_make_whole"),
    *("party", "earlier_day"),
)


def with_bills(
    result: xr.Dataset, kinds: Mapping[str, str], charging: Charging | None = None
) -> xr.Dataset:
    """Billed by these kinds of side payment, and under any other rule as it records."""
    kinds = {rule: kinds.get(rule, kind) for rule, kind in recorded(result).items()}
    result = result.drop_vars("plugin_charge", errors="ignore")
    result = result.assign_attrs(side_payments=json.dumps(kinds), charging="")
    by_the_mwh = list(accounts(result))
    result = with_sums(result, by_the_mwh)  # which a plugin may read
    if charging is None:
        return result
    charges = [{"plugin_charge": _plugin_charges(result, each, charging)} for each in by_the_mwh]
    result = result.assign(_stacked(result, charges)).assign_attrs(charging=charging.name)
    return with_sums(result)


def without_bills(result: xr.Dataset) -> xr.Dataset:
    """Without what `with_bills` adds. A later market keeps its profits over both markets."""
    return result.drop_vars(SUMS, errors="ignore")


def rebilled(result: xr.Dataset, side_payments: SidePayments) -> xr.Dataset:
    """A finished result with the user's choice of side payments, which needs no solve."""
    before = recorded(result)
    kinds = before | chosen(side_payments, before)
    if kinds == before:
        return result
    if EARLIER + "plugin_charge" in result:
        raise InputError(
            "A plugin shared the earlier market's charges, which this result cannot repeat for "
            "other side payments. Price it again with those side_payments."
        )
    charging = None
    if "plugin_charge" in result:
        charging = registry.chargings().get("charging", result.attrs["charging"])
    result = with_bills(result, kinds, charging)
    for account in accounts(result) if result["consumer_cost"].isnull().any() else ():
        ensure_known(account)
    return result


def with_sums(result: xr.Dataset, ready: Iterable[Account] = ()) -> xr.Dataset:
    """`ready` are the result's accounts, if the caller has them."""
    coordinates = {"party": text(PARTIES)}
    if "day" in result.dims and "position_value" in result:
        coordinates["earlier_day"] = _earlier_days(result)
    sums = sums_of(result, ready)
    return (
        result.drop_dims(list(coordinates), errors="ignore").assign(sums).assign_coords(coordinates)
    )


def sums_of(result: xr.Dataset, ready: Iterable[Account] = ()) -> dict[str, xr.Variable]:
    return _stacked(result, [_sums(account) for account in ready or accounts(result)])


def _stacked(result: xr.Dataset, parts: list[dict[str, Array]]) -> dict[str, xr.Variable]:
    """From each account's tables, which begin with the snapshots or the windows."""
    outer = [dim for dim in ("scenario", "rule") if dim in result.dims]
    variables = {}
    for name in parts[0]:
        dims, units, meaning = VARIABLES[name]
        is_by_window = not {"snapshot", "earlier_day"} & set(dims)
        values = np.array([part[name] for part in parts]) + 0.0
        variable = xr.Variable(
            (*outer, "day", *dims) if is_by_window else (*outer, *dims),
            values.reshape(*(result.sizes[dim] for dim in outer), *values.shape[1:]),
            {"units": units, "long_name": meaning},
        )
        if is_by_window and "day" not in result.dims:
            variable = variable.isel(day=0)
        if name.startswith("redispatch_") and "rule" in outer:  # which no price bears on
            variable = variable.reduce(np.fmax.reduce, "rule", keep_attrs=True)
        variables[name] = variable.transpose("scenario", "day", ..., missing_dims="ignore")
    return variables


def _sums(account: Account) -> dict[str, Array]:
    books, calendar = account.books, account.books.calendar
    both = account.in_all
    values = _of_consumers(account, both)
    values["reserve_payment"] = account.last.money[:, :-1, account.is_reserve].sum(axis=(1, 2))
    values["side_payment"] = both.money[:, account.participants, account.item(items.SIDE_PAYMENT)]
    for name in ("lost_opportunity", "payable_loss"):
        values[name] = calendar.slots_by_day.spread(getattr(account.claims, name))
    if books.is_later:
        values |= _of_each_market(account)
    values = {name: calendar.slots_by_window.total(table) for name, table in values.items()}

    whole = values["energy_bill"] + values["uplift_charge"] + values["reserve_charge"]
    values["consumer_cost"] = whole.sum(axis=1)
    rent = values["statement"][:, PARTIES.index("rent left over")]
    values["consumer_cost_less_rent"] = values["consumer_cost"] - rent
    values["all_in_price"] = _all_in_prices(books, whole)
    if books.is_later:
        values |= _profits_over_both_markets(account)
    else:
        values["payment"] = books.table("receipts").sum(axis=1)
    return {name: _without_failures(account, name, table) for name, table in values.items()}


def _of_consumers(account: Account, entries: Entries) -> dict[str, Array]:
    """By slot. A bid's bill for energy is net of what its reserves earn."""
    paid = -entries.money[:, account.payers]
    statement = _statement(account, entries)
    return {
        "energy_bill": paid[:, :, account.is_traded].sum(axis=2),
        "uplift_charge": paid[:, :, account.item(items.UPLIFT_CHARGE)],
        "reserve_charge": paid[:, :, account.item(items.RESERVE_CHARGE)],
        "unfunded": entries.unfunded,
        "statement": statement,
        "load_payment": -statement[:, PARTIES.index("fixed loads")],
    }


def _statement(account: Account, entries: Entries) -> Array:
    """By (slot, one of the `PARTIES`)."""
    others, operator = entries.money[:, :-1], entries.money[:, -1]

    def total(item: str) -> Array:
        return others[:, :, account.item(item)].sum(axis=1)

    traded = others[:, :, account.is_traded].sum(axis=2)
    buys, sells = _bids_and_producers(account.books)
    constraints = np.isin(account.items, items.CONSTRAINTS)
    by_party = (
        traded[:, account.loads].sum(axis=1),
        *(
            np.where(members, traded[:, account.participants], 0.0).sum(axis=1)
            for members in (buys, sells, ~buys & ~sells)
        ),
        total(items.RESERVE_CHARGE) + operator[:, constraints].sum(axis=1),
        total(items.FTR),
        operator[:, ~constraints].sum(axis=1) + entries.unfunded,
        total(items.SIDE_PAYMENT),
        total(items.UPLIFT_CHARGE),
        -entries.unfunded,
    )
    return np.stack(by_party, axis=1)


def _bids_and_producers(books: Books) -> tuple[Array, Array]:
    """By (slot, participant). A generator that buys on balance over the day counts as a bid."""
    result, calendar = books.result, books.calendar
    labels = result.indexes["participant"]
    is_generator = np.asarray(labels.str.startswith("Generator:"))
    if "component" in result.dims:
        kinds, owners = result.indexes["component"].str, books.labels("component_participant")
        generating, storing = (
            labels.isin(owners[kinds.startswith(each)]) for each in ("Generator:", "Stor")
        )
        is_generator = is_generator | (generating & ~storing)
    sold = books.table("injection")
    if books.is_later:
        sold = sold + books.table(EARLIER + "injection")
    buys = calendar.days.total(sold * books.hours[:, None])[calendar.slots_by_day.number] < 0
    buys[:, books.bid[books.bid >= 0]] = True
    return is_generator & buys, is_generator & ~buys


def _all_in_prices(books: Books, whole: Array) -> Array:
    """By (window, bus), over the payers that never inject."""
    windows, withdrawal = books.calendar.windows, books.table("withdrawal")
    bus = books.result.indexes["bus"].get_indexer(books.labels("payer_bus"))
    counts = (bus >= 0) & (windows.total(withdrawal < 0) == 0)
    at_bus = picking(bus.clip(min=0), books.result.sizes["bus"])
    mwh = (windows.total(withdrawal * books.hours[:, None]) * counts) @ at_bus
    return (whole * counts) @ at_bus / np.where(mwh > 0, mwh, np.nan)


def _of_each_market(account: Account) -> dict[str, Array]:
    """By slot."""
    books = account.books
    earlier, later = account.markets.values()
    energy = account.item(items.ENERGY)
    values = {EARLIER + name: each for name, each in _of_consumers(account, earlier).items()}
    values["earlier_rent"] = earlier.money[:, -1, energy]
    values["later_rent"] = later.money[:, -1, energy]
    if books.at_cost:
        values["later_rent"] = np.zeros(len(later.money))  # What is left lowers the charges.
        deliverable = (1 - books.table("undelivered")) * books.table(EARLIER + "injection")
        mwh = (books.table("injection") - deliverable) * books.hours[:, None] * books.is_real
        values["redispatch_up"] = books.calendar.slots.total(mwh.clip(min=0))
        values["redispatch_down"] = books.calendar.slots.total((-mwh).clip(min=0))
        redispatch = account.item(items.REDISPATCH)
        values["redispatch_cost"] = later.money[:, account.participants, redispatch]
    return values


def _profits_over_both_markets(account: Account) -> dict[str, Array]:
    """The positions are sunk, so they add the same `hedge` to the profit of every schedule."""
    books, calendar = account.books, account.books.calendar
    earlier = books.table(EARLIER + "receipts").sum(axis=1)
    later = account.later_payment
    hedge = calendar.windows.total(earlier + later - books.table("receipts").sum(axis=1))
    # The result's own are over both markets too, once it has been billed.
    before = books.table("hedge") if "hedge" in books.result else 0.0
    values = {name: books.table(name) - before + hedge for name in PROFITS}
    values["make_whole"] = (-values["profit"]).clip(min=0) * books.is_real
    values |= {"hedge": hedge, "payment": earlier + later}
    values |= {"earlier_payment": earlier, "deviation_payment": later}
    if "day" in books.result.dims:
        profit = calendar.days.total(earlier + later - books.table("snapshot_cost"))
        values["daily_make_whole"] = (-profit).clip(min=0) * books.is_real
    return values


def _without_failures(account: Account, name: str, table: Array) -> Array:
    """NaN for a day that failed, and for a label that a day of a study lacks."""
    books, calendar = account.books, account.books.calendar
    dims = VARIABLES[name][0]
    if "earlier_day" in dims:
        return np.where(account.failed_days[:, None], np.nan, table)
    is_known = ~books.failed
    if name.removeprefix(EARLIER) in DAILY:
        is_known = calendar.windows.total(account.failed_days[calendar.days.number]) == 0
    is_known = is_known.reshape(-1, *[1] * (table.ndim - 1))
    if "participant" in dims:
        is_known = is_known & books.has_participant
    if "payer" in dims:
        is_known = is_known & books.has_payer
    if "snapshot" in dims:
        is_known = is_known[calendar.windows.number]
    return np.where(is_known, table, np.nan)


def _earlier_days(study: xr.Dataset) -> Array:
    """The numbers of the operating days in the earlier market, also where a whole day failed."""
    day = pd.factorize(study["operating_day"].values)[0]
    first = np.nanmin(study["earlier_day_number"].transpose(..., "snapshot").values - day)
    return int(first) + np.arange(day.max() + 1)


def _plugin_charges(result: xr.Dataset, account: Account, charging: Charging) -> Array:
    """By (snapshot, payer): its answer for each operating day, shared by the hours."""
    books, calendar = account.books, account.books.calendar
    under = result.isel(books.at)
    charges = np.zeros((calendar.days.count, len(books.bid)))
    for day, (due, taken, most) in enumerate(account.last.to_charge):
        if account.failed_days[day]:
            continue
        snapshots = calendar.days.number == day
        windows = np.unique(calendar.windows.number[snapshots])
        has = books.has_payer[windows].any(axis=0)
        part = under.isel(snapshot=snapshots, payer=has, day=windows, missing_dims="ignore")
        if "day" in part.dims:
            daily = part[[name for name in part if "day" in part[name].dims]]
            part = part.drop_dims("day").assign(daily.drop_vars("failure").sum("day"))
        charges[day, has] = by_plugin(charging, part, due, taken[has], most[has])
    return calendar.days.spread(charges)
