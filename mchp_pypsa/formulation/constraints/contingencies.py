"""N-1 security: flows stay within their ratings after any one of the named outages.

These limits are the one part of the market that is stated beside the linopy model, not in it.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pypsa
from scipy import sparse
from scipy.sparse.linalg import splu

from mchp_pypsa.errors import InputError, unknown
from mchp_pypsa.formulation.network import attributes
from mchp_pypsa.formulation.network.attributes import PASSIVE
from mchp_pypsa.formulation.network.memory_check import check_factors_fit
from mchp_pypsa.formulation.network.topology import cycles, passive_branches
from mchp_pypsa.market.arrays import Array, Matrix
from mchp_pypsa.market.contingency_limits import ContingencyLimits

NO_SHARE = 1e-11  # an outage factor below this is rounding
AT_ONCE = 500  # outages, so that no table but the answer is large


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
    rated = np.flatnonzero(exposed & (ratings < np.inf).any(axis=0))
    if not len(rated):
        return None
    check_factors_fit(len(rated), len(lost))
    factors = _outage_factors(branches, loops[abs(loops) @ exposed > 0], rated, lost)
    return ContingencyLimits(rated, np.r_[lost, -1], factors, ratings[:, rated])


def _emergency_ratings(n: pypsa.Network, kind: str, names: pd.Index) -> Array:
    emergency = attributes.dense(n, kind, "s_nom_emergency", names)
    return np.where(np.isnan(emergency), attributes.ratings(n, kind, names), emergency)


def _outage_factors(branches: pd.DataFrame, loops: Matrix, rated: Array, lost: Array) -> Array:
    """As `Security.factors`.

    An outage sends flow round the cycles until none is left on the lost branch.
    Unlike susceptances, that allows a zero impedance.
    """
    impedance = branches.impedance.to_numpy()  # as in the voltage law
    try:
        around = splu(sparse.csc_array(loops.multiply(impedance) @ loops.T))
    except RuntimeError:
        raise InputError(
            "A loop has no impedance, so the flows after an outage are not defined. "
            "Give its branches a reactance x."
        ) from None
    factors, island = np.full((len(rated), len(lost) + 1), np.nan), branches.island.to_numpy()
    for first in range(0, len(lost), AT_ONCE):
        some = lost[first : first + AT_ONCE]
        flows = loops.T @ around.solve(loops[:, some].toarray())
        shares = -flows[rated] / flows[some, np.arange(len(some))]
        applies = (island[rated, None] == island[some]) & (rated[:, None] != some)
        moves = abs(shares) > NO_SHARE
        factors[:, first : first + len(some)] = np.where(applies & moves, shares, np.nan)
        factors[(applies & ~moves).any(axis=1), -1] = 0.0
    return factors


def _branch(name: str, branches: pd.DataFrame) -> str:
    for label in (name, *(f"{kind}:{name}" for kind in PASSIVE)):
        if label in branches.index:
            return label
    raise unknown("active branch in branch_outages", name, branches.index)
