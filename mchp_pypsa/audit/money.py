"""The part of the audit that follows the money: into the ledger, and out of it into the bills."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pypsa
import xarray as xr

from mchp_pypsa.audit.check import Check, none_differs
from mchp_pypsa.built_market import BuiltMarket
from mchp_pypsa.errors import InputError, listed
from mchp_pypsa.later.earlier import LaterOptions, earlier_result, positions_in
from mchp_pypsa.later.positions import position_values, with_positions
from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.settlement.money.bills import rebilled, sums_of
from mchp_pypsa.settlement.money.ledger import accounts
from mchp_pypsa.settlement.money.side_payments import recorded
from mchp_pypsa.settlement.result import Settlement
from mchp_pypsa.settlement.upgrade import filled_in
from mchp_pypsa.studies.periods import monthly_funding

# What the ledger reads, beside the profits and uplifts that the rules' own checks cover.
SOURCES = (
    *("weighting", "injection", "snapshot_cost", "receipts", "withdrawal", "snapshot_bill"),
    *(
        "committed_uplift",
        "avoidable_loss",
        "self_scheduled",
        "initial_run",
        "is_penalty",
        "port_injection",
    ),
    *("reserve_bought", "offer_bought", "offer_counts"),
)


def is_whole(result: xr.Dataset) -> Check:
    saved = json.loads(result.attrs.get("variables", '["the list of its variables"]'))
    missing = [name for name in saved if name not in result.variables]
    detail = f"it lacks {listed(missing, 12)}" if missing else ""
    return Check("it has all its variables", not missing, detail)


def _differing(ours: Mapping[Any, Any], result: xr.Dataset, slack: float) -> list[str]:
    """`ours` holds variables with the result's labels."""

    def agrees(name: str) -> bool:
        theirs = result.variables.get(name)
        if theirs is None or dict(theirs.sizes) != dict(ours[name].sizes):
            return False
        theirs = theirs.transpose(*ours[name].dims)
        return np.allclose(ours[name], theirs, rtol=tol.ROUNDING, atol=slack, equal_nan=True)

    return [name for name in map(str, ours) if not agrees(name)]


def audit_sources(
    built: BuiltMarket, settlement: Settlement, result: xr.Dataset
) -> Iterator[Check]:
    """`settlement` holds each rule's outcome, as the audit has found it again."""
    auction, options = built.auction, json.loads(result.attrs["options"])
    slack = tol.audited(auction.dispatch.cost) * auction.market.scale.money
    estimates = filled_in(result)
    whole = settlement.result({"options": options}, False, "highspy").reset_coords("is_penalty")
    ours = {}
    for name in (name for name in SOURCES if name in whole and name not in estimates):
        table = whole[name].reset_coords(drop=True)
        # A later market also lists who was only in the earlier one, and a study every day's labels.
        labels = {dim: result[dim].values for dim in table.dims if dim in result.dims}
        ours[name] = table.reindex(labels, fill_value=0)
    if "after" in options:
        duals = {rule: outcome.duals for rule, outcome in settlement.outcomes.items()}
        later = LaterOptions(**options["after"])
        if "position_value" not in estimates:
            x = auction.dispatch.x
            ours |= position_values(result, built.network, built.compiled, x, duals, later)  # type: ignore[arg-type]
        ours["is_penalty"] |= result["is_penalty"] & ~result["participant"].isin(
            whole["participant"]
        )
    elif "receipts" in estimates and "payment" not in estimates:
        ours["payment"] = whole["receipts"].sum("item")
    if "holder_payout" in result:
        by_holder = result["ftr_payout"].groupby(result["ftr_holder"].rename("holder")).sum()
        ours["holder_payout"] = by_holder.sel(holder=result["holder"])
    wrong = _differing(ours, result, slack)
    yield none_differs("what each party delivers, takes and is owed adds up", wrong)


def positions_again(
    n: pypsa.Network, result: xr.Dataset, after: Any, scenario: str | None
) -> xr.Dataset:
    kinds = recorded(result)
    return positions_in(n, rebilled(earlier_result(after, list(kinds), scenario), kinds))[0]


def audit_positions(n: pypsa.Network, result: xr.Dataset, positions: xr.Dataset) -> Check:
    again = with_positions(result, positions, n)[0]
    names = {str(name) for name in again if str(name).startswith("earlier_")}
    ours = {name: again[name] for name in sorted(names - filled_in(result)) if name in result}
    wrong = _differing(ours, result, tol.HALF_CENT)
    return none_differs("its positions are those of the earlier result", wrong)


def audit_ledger(result: xr.Dataset) -> Iterator[Check]:
    """Of a whole result or study."""
    subject = "the statement, the bills and the charges are sums over the ledger"
    try:
        sums: dict[Any, Any] = sums_of(result)
    except InputError as error:
        yield Check(subject, False, str(error))
        return
    if "month" in result.dims:
        sums |= dict(monthly_funding(result))
    yield none_differs(subject, _differing(sums, result, tol.HALF_CENT))
    if "plugin_charge" in result:  # Its own shares cannot be repeated here.
        yield Check("the plugin's charges keep within what is due", _within_limits(result))


def _within_limits(result: xr.Dataset) -> bool:
    for account in accounts(result):
        charges = account.books.calendar.days.total(account.books.table("plugin_charge"))
        for charged, (due, _, most) in zip(charges, account.last.to_charge):
            if (
                charged.sum() > max(due, 0.0) + tol.HALF_CENT
                or (charged > most + tol.HALF_CENT).any()
            ):
                return False
    return True
