"""The least and greatest optimal price at the buses and snapshots that were asked for."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mchp_pypsa.errors import InputError, SolverError
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.labels import position
from mchp_pypsa.market.market import Market
from mchp_pypsa.plugin.prices import DualPrices
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.runtime.progress import report
from mchp_pypsa.settlement.uplift import by_bus

WantedRanges = bool | Mapping[str, Any]


def requested_rows(market: Market, request: WantedRanges) -> Array:
    """The balance rows that `price_ranges` selects."""
    axes = {"snapshot": market.labels.snapshots, "bus": market.labels.buses}
    rows = by_bus(market, np.arange(market.balances))
    if isinstance(request, bool | np.bool_):
        return rows.ravel() if request else np.empty(0, int)
    if not isinstance(request, Mapping) or not set(request) <= set(axes):
        raise InputError('price_ranges must be True, or like {"bus": [...], "snapshot": [...]}.')
    for axis, (dim, labels) in enumerate(axes.items()):
        if dim in request:
            names = request[dim] if pd.api.types.is_list_like(request[dim]) else [request[dim]]
            rows = rows.take([position(labels, dim, name) for name in names], axis)
    return np.unique(rows)


def price_ranges(
    market: Market, outcome: DualPrices, rows: Array, clock: Clock
) -> tuple[dict[str, Array], list[str]]:
    """NaN wherever a range was not asked for or not proved. Also returns notices."""
    ends = np.full((2, len(market.demand)), np.nan)
    done = 0
    cause = "the rule gives none" if outcome.extreme is None else "they were not proved in time"
    if outcome.extreme is not None and outcome.converged:
        try:
            for row in rows if not clock.expired else ():
                report(f"price range {done + 1} of {len(rows)}")
                least, most = (outcome.extreme(row, side, clock) for side in (-1, 1))
                ends[:, row] = min(least, outcome.duals[row]), max(most, outcome.duals[row])
                done += 1
                if clock.expired:
                    break
        except TimeoutError:
            pass
        except SolverError as error:
            cause = str(error).rstrip(".")
    low, high = (by_bus(market, end * market.price_scale) for end in ends)
    notices = [f"{len(rows) - done} price ranges are NaN: {cause}"] if done < len(rows) else []
    return {"price_min": low, "price_max": high}, notices


def endless_prices(
    market: Market, outcome: DualPrices, values: dict[str, Any], clock: Clock
) -> tuple[Array, list[str]]:
    """By (side, coupling row): the prices known to have no lower end, and no upper. And notices."""
    endless = np.zeros((2, len(market.demand)), bool)
    if "price_min" in values:
        ends = [values[name].ravel() for name in ("price_min", "price_max")]
        endless[:, : market.balances] = np.isinf(ends)
    if outcome.endless is not None and outcome.converged:
        try:
            endless |= outcome.endless(clock.at_least())
        except TimeoutError:  # The result says that time ran out, or the rule's limits say so.
            pass
        except SolverError as error:
            cause = str(error).rstrip(".")
            return endless, [
                f"it is not known whether any price is one of an unbounded range. {cause}"
            ]
    return endless, []
