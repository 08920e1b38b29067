"""What a rule returns, and its translation to and from the market's arrays."""

from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from mchp_pypsa.errors import InputError
from mchp_pypsa.market.align import aligned
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.market import Market
from mchp_pypsa.solve.auction import Auction, DualPrices
from mchp_pypsa.solve.subproblems.best_response import Subproblems
from mchp_pypsa.solve.subproblems.restricted_sets import RestrictedSets

Table: TypeAlias = xr.DataArray | pd.DataFrame | pd.Series | Array


@dataclass(frozen=True)
class OpportunitySets:
    """Limits that narrow own constraints to the schedules that count as lost opportunities.

    The cleared schedule always counts. NaN, or a participant left out, sets no limit.

    Parameters
    ----------
    dispatch_min, dispatch_max : DataFrame, DataArray or array, optional
        MW by snapshot and participant.
    status_min, status_max : DataFrame, DataArray or array, optional
        0 or 1 by snapshot and participant.
    as_committed : bool
        If true, no component may be on, and no order accepted, where it was not cleared so.
    """

    dispatch_min: Table | None = None
    dispatch_max: Table | None = None
    status_min: Table | None = None
    status_max: Table | None = None
    as_committed: bool = False


@dataclass(frozen=True)
class Prices:
    """A rule's answer. A bare table by snapshot and bus serves as `Prices(table)`.

    Parameters
    ----------
    energy : DataFrame, DataArray or array
        Per MWh, by snapshot and bus.
    reserve : Series, DataArray or array, optional
        By snapshot.
    constraint : Series, DataArray or array, optional
        By constraint.
    sets : OpportunitySets, optional
        The sets over which uplift is counted. By default, own constraints.
    converged : bool
        False if the rule stopped early.
    solution : DualPrices, optional
        Set by `minimise_uplift` and `shadow_prices`. While the prices stay as they gave them, the
        result has their ranges. While `sets` does too, it has their bound and its proof.
    """

    energy: Table
    reserve: Table | None = None
    constraint: Table | None = None
    sets: OpportunitySets | None = None
    converged: bool = True
    solution: DualPrices | None = field(default=None, repr=False, compare=False)


def prices_of(market: Market, duals: Array) -> Prices:
    labels, values = market.labels, duals * market.price_scale
    snapshot, bus = ("snapshot", labels.snapshots), ("bus", labels.buses)
    energy = values[: market.balances].reshape(len(labels.snapshots), -1)
    other = xr.DataArray(values[market.constraint_rows], [("constraint", labels.constraints)])
    return Prices(
        xr.DataArray(energy, [snapshot, bus]),
        xr.DataArray(values[market.reserve_rows], [snapshot]) if market.has_reserve else None,
        other if len(other) else None,
    )


def dual_prices(auction: Auction, answer: Any) -> DualPrices:
    """Whatever a rule returned, checked, with the best responses to it."""
    if isinstance(answer, DualPrices):
        return answer
    prices = answer if isinstance(answer, Prices) else Prices(answer)
    duals, notices = duals_of(auction.market, prices)
    known = prices.solution
    if known is not None and not np.allclose(known.duals, duals, rtol=1e-12, atol=1e-12):
        known = None
    sets = auction.own if prices.sets is None else restricted_sets(auction, prices.sets)
    if known is not None and known.sets == sets:
        return replace(known, converged=known.converged and bool(prices.converged))
    ranges = {} if known is None else {"extreme": known.extreme, "endless": known.endless}
    return answered(sets, duals, converged=bool(prices.converged), notices=notices, **ranges)


def answered(sets: Subproblems | RestrictedSets, duals: Array, **facts: Any) -> DualPrices:
    """These duals, with the best responses within the sets."""
    reasons = (
        None if isinstance(sets, Subproblems) else np.zeros(sets.market.participant_count, np.int32)
    )
    responses = sets.respond(duals)
    return DualPrices(
        duals, responses, sets=sets, choices=[sets.respond], out_of_reach=reasons, **facts
    )


def duals_of(market: Market, prices: Prices) -> tuple[Array, list[str]]:
    """The prices, checked and in the market's own units. Also returns notices."""
    labels, values, notices = market.labels, np.zeros(len(market.demand)), []
    energy = aligned(prices.energy, "The prices", snapshot=labels.snapshots, bus=labels.buses)
    values[: market.balances] = energy.ravel()
    for name, table, rows, axes in (
        ("reserve", prices.reserve, market.reserve_rows, {"snapshot": labels.snapshots}),
        (
            "constraint",
            prices.constraint,
            market.constraint_rows,
            {"constraint": labels.constraints},
        ),
    ):
        if table is not None and len(values[rows]):
            values[rows] = aligned(table, f"The {name} prices", None, **axes)
        elif len(values[rows]):
            notices.append(f"no {name} price was given, so it is zero")
    duals = values / market.price_scale
    if (duals * market.sense < -1e-6).any():
        raise InputError("A price on a floor cannot be negative, nor one on a cap positive.")
    return duals, notices


def restricted_sets(auction: Auction, sets: OpportunitySets) -> RestrictedSets:
    labels = auction.market.labels
    axes = {"snapshot": labels.snapshots, "participant": labels.participants}

    def limit(name: str, unset: float) -> Array:
        table = getattr(sets, name)
        if table is None:
            return np.full((len(labels.snapshots), len(labels.participants)), unset)
        return aligned(table, f"The limits {name}", unset, **axes)

    limits = {
        name: (limit(f"{name}_min", -np.inf), limit(f"{name}_max", np.inf))
        for name in ("dispatch", "status")
    }
    for name, (least, most) in limits.items():
        if (least > most).any():
            raise InputError(f"The opportunity sets put {name}_min above {name}_max.")
    return RestrictedSets(auction.own, auction.dispatch.x, limits, sets.as_committed)
