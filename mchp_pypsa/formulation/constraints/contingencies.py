"""N-1 security: flows stay within their emergency ratings after any one of the named outages.

    |f_m[t] + LODF_mo·f_o[t]| + loss_m[t] − overflow_m[t] ≤ rating_m[t]

for each monitored branch m and outage o. The line outage distribution factor LODF_mo is the share
of o's flow that m takes on. These limits are too many to be rows, so they are the one part of the
market that is stated beside the linopy model.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pypsa

from mchp_pypsa.errors import InputError, unknown
from mchp_pypsa.formulation.network import attributes
from mchp_pypsa.formulation.network.attributes import PASSIVE
from mchp_pypsa.formulation.network.memory_check import check_factors_fit
from mchp_pypsa.formulation.network.topology import DcPowerFlow, cycles, passive_branches
from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array, Matrix
from mchp_pypsa.market.contingency_limits import ContingencyLimits
from mchp_pypsa.market.ptdf import SingularGridError

OUTAGES_TOGETHER = 500  # so that no table but the LODFs themselves is large


def contingency_limits(n: pypsa.Network, outages: Sequence[str] | bool) -> ContingencyLimits | None:
    """In MW. `outages` names branches, or is True for all whose loss leaves the grid whole."""
    tables = {kind: attributes.active(n, kind) for kind in PASSIVE}
    named = [
        f"{kind}:{name}"
        for kind, static in tables.items()
        for name in static.index[attributes.flag(static, "contingency")]
    ]
    if not outages and not named:
        return None
    branches = passive_branches(n)
    named += [] if isinstance(outages, bool) else [_branch(name, branches) for name in outages]
    if branches.empty:
        return None
    loops = cycles(branches)
    meshed = np.isin(np.arange(len(branches)), loops.indices)
    for name in branches.index[branches.index.isin(named) & ~meshed]:
        raise InputError(
            f"The outage of '{name}' would split the grid. Leave it out of the outages, and "
            "unset its attribute contingency."
        )
    lost = np.flatnonzero(meshed if outages is True else branches.index.isin(named))
    ratings = np.hstack([_emergency_ratings(n, kind, tables[kind].index) for kind in PASSIVE])
    island = branches.island.to_numpy()
    exposed = np.isin(island, island[lost])
    monitored = np.flatnonzero(exposed & (ratings < np.inf).any(axis=0))
    if not len(monitored):
        return None
    check_factors_fit(len(monitored), len(lost))
    lodf = _lodfs(branches, loops, monitored, lost)
    return ContingencyLimits(monitored, np.r_[lost, -1], lodf, ratings[:, monitored])


def _emergency_ratings(n: pypsa.Network, kind: str, names: pd.Index) -> Array:
    emergency = attributes.dense(n, kind, "s_nom_emergency", names)
    return np.where(np.isnan(emergency), attributes.ratings(n, kind, names), emergency)


def _lodfs(branches: pd.DataFrame, loops: Matrix, monitored: Array, lost: Array) -> Array:
    """As `ContingencyLimits.lodf`.

    Losing a branch has the effect of a phase shift on it that is just enough to cancel its flow.
    So the LODFs are the flows that such a shift drives, for each MW that it takes off that branch.
    """
    island = branches.island.to_numpy()
    exposed = np.isin(island, island[lost])  # A fault in another island is no matter here.
    number = exposed.cumsum() - 1
    try:
        grid = DcPowerFlow(branches[exposed], loops[abs(loops) @ exposed > 0][:, exposed])
    except SingularGridError:
        raise InputError(
            "A loop has no impedance, so the flows after an outage are not defined. "
            "Give its branches a reactance x."
        ) from None
    lodf = np.full((len(monitored), len(lost) + 1), np.nan)
    for first in range(0, len(lost), OUTAGES_TOGETHER):
        some = lost[first : first + OUTAGES_TOGETHER]
        flows = grid.phase_shift_flows(number[some])
        shares = -flows[number[monitored]] / flows[number[some], np.arange(len(some))]
        applies = (island[monitored, None] == island[some]) & (monitored[:, None] != some)
        moves = abs(shares) > tol.SMALLEST_LODF
        lodf[:, first : first + len(some)] = np.where(applies & moves, shares, np.nan)
        lodf[(applies & ~moves).any(axis=1), -1] = 0.0
    return lodf


def _branch(name: str, branches: pd.DataFrame) -> str:
    for label in (name, *(f"{kind}:{name}" for kind in PASSIVE)):
        if label in branches.index:
            return label
    raise unknown("active branch in branch_outages", name, branches.index)
