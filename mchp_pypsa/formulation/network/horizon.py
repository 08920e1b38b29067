"""The snapshots that make one market: a single investment period's, or those that were solved."""

import numpy as np
import pandas as pd
import pypsa

from mchp_pypsa import internals
from mchp_pypsa.formulation.network import attributes
from mchp_pypsa.formulation.network.quiet import quiet_pypsa
from mchp_pypsa.formulation.network.working_copy import fixed_demand
from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array

# By kind of storage: whether it is cyclic, and whether it is cyclic or starts anew in each period.
CYCLES = {
    "StorageUnit": (
        "cyclic_state_of_charge",
        "cyclic_state_of_charge_per_period",
        "state_of_charge_initial_per_period",
    ),
    "Store": ("e_cyclic", "e_cyclic_per_period", "e_initial_per_period"),
}


@quiet_pypsa()
def without_period(n: pypsa.Network) -> tuple[pypsa.Network, list[str]]:
    """A network of one investment period as a plain one, and notices. Any other as it is.

    The market is the one that `n.optimize(multi_investment_periods=True)` clears.
    """
    if n.has_scenarios or len(n.periods) != 1:
        return n, []
    period = n.periods[0]
    plain = internals.network_copy(n)
    weights = n.investment_period_weightings.loc[period]
    times = n.snapshots.get_level_values("timestep").rename("snapshot")
    internals.drop_investment_periods(plain, times)
    for component in plain.components.values():
        for name, series in component.dynamic.items():
            component.dynamic[name] = series.reindex(n.snapshots).set_axis(times)
        if "active" in component.static and len(component.static):
            component.static["active"] = n.c[component.name].get_active_assets(period)
    for kind, (cyclic, cycles_each, restarts_each) in CYCLES.items():
        static = plain.c[kind].static
        static[cyclic] = static[cycles_each] | (static[cyclic] & ~static[restarts_each])
    limits = plain.c["GlobalConstraint"].static
    limits["constant"] /= weights.years  # PyPSA counts the snapshots once for each year
    of_others = limits.index[limits.investment_period.fillna(period) != period]
    limits["investment_period"] = np.nan
    plain.remove("GlobalConstraint", of_others)
    notices = []
    if (weights != 1).any():
        notices.append(
            f"The period {period} is priced once, without its weighting of {weights.objective:g} "
            f"in the objective. Its global constraints are shared among {weights.years:g} year(s)."
        )
    return plain, notices


@quiet_pypsa()
def solved_part(n: pypsa.Network) -> tuple[pypsa.Network, list[str]]:
    """The network in the snapshots for which it holds a dispatch, and notices."""
    if not n.is_solved or n.has_scenarios or n.has_periods or (solved := _solved(n)).all():
        return n, []
    part = internals.network_copy(n)
    part.set_snapshots(n.snapshots[solved])
    return part, [
        f"Only {solved.sum()} of the network's {len(solved)} snapshots were solved, from "
        f"{part.snapshots[0]} to {part.snapshots[-1]}, so only those are priced. To clear and "
        "price them all, give clear='afresh' (--afresh)."
    ]


def _solved(n: pypsa.Network) -> Array:
    """PyPSA leaves zeros in the snapshots that it was not asked to solve."""
    outputs = [n.c[kind].dynamic["p"] for kind in attributes.TRADERS]
    moves = np.hstack([table.reindex(n.snapshots).fillna(0) != 0 for table in outputs]).any(axis=1)
    if moves.all() or not moves.any():
        return np.ones(len(n.snapshots), bool)
    unserved = ~moves & (fixed_demand(n).sum(axis=1).abs() > tol.FEASIBILITY).to_numpy()
    served = n.c["Load"].dynamic["p"].reindex(n.snapshots).fillna(0)
    unserved &= (served == 0).all(axis=1).to_numpy()  # else it was solved, and its load was shed
    # A snapshot without load or output shows nothing, and counts unless one beside it is unserved.
    known = pd.Series(np.where(moves, 1.0, np.where(unserved, 0.0, np.nan)))
    return np.asarray((known.ffill() != 0) & (known.bfill() != 0))


def on_snapshots(table: pd.DataFrame, n: pypsa.Network) -> pd.DataFrame:
    """A table of the market's snapshots on those of `n`, with zero outside the market."""
    if table.index.equals(n.snapshots):
        return table
    times = n.snapshots.get_level_values(-1)
    return table.reindex(times, fill_value=0.0).set_axis(n.snapshots)
