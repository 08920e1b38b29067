"""N-1 security: flows stay within their ratings after any one of the named outages."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import linopy
import numpy as np
import pandas as pd
import pypsa

from mchp_pypsa.errors import InputError, unknown
from mchp_pypsa.formulation import attributes
from mchp_pypsa.formulation.attributes import PASSIVE
from mchp_pypsa.formulation.impedance import branch_labels, cycles, passive_branches
from mchp_pypsa.formulation.rows import Table, Term
from mchp_pypsa.market.program import Array


@contextmanager
def security_rows(n: pypsa.Network, outages: Sequence[str] | bool) -> Iterator[None]:
    """`outages` names branches, or is True for all whose loss leaves the grid in one piece."""
    yield
    _add_security(n.model, n, outages)


def _add_security(model: linopy.Model, n: pypsa.Network, outages: Sequence[str] | bool) -> None:
    tables = {kind: attributes.active(n, kind) for kind in PASSIVE}
    named = [
        f"{kind}:{name}"
        for kind, static in tables.items()
        for name in static.index[attributes.flag(static, "contingency")]
    ]
    if not outages and not named:
        return
    branches = passive_branches(n)
    named += [] if isinstance(outages, bool) else [_branch(name, branches) for name in outages]
    if branches.empty:
        return
    flows, losses, overflows = (branch_labels(model, n, name) for name in ("s", "loss", "overflow"))
    limits = np.hstack([_emergency_ratings(n, kind, tables[kind].index) for kind in PASSIVE])
    loops = cycles(branches).T.toarray()
    for name in branches.index[branches.index.isin(named) & ~loops.any(axis=1)]:
        raise InputError(
            f"The outage of '{name}' would split the grid. Leave it out of the outages, and "
            "unset its attribute contingency."
        )
    chosen = loops.any(axis=1) if outages is True else branches.index.isin(named)

    for number in branches.island[chosen].unique():
        inside = (branches.island == number).to_numpy()
        lost = np.flatnonzero(inside & chosen)
        rated = np.flatnonzero(inside & (limits < np.inf).any(axis=0))
        shift = _outage_factors(branches, loops[:, loops[inside].any(axis=0)], lost)
        table = Table(model, branches.index[rated], outage=branches.index[lost].rename("outage"))
        after: list[Term] = [(1, flows[:, rated])]
        after.append((shift[rated].T[:, None], flows.T[lost][..., None]))
        applies = (lost[:, None, None] != rated) & (limits[:, rated] < np.inf)
        for side, sense, sign in (("upper", "<=", 1), ("lower", ">=", -1)):
            # A loss takes up rating, as in PyPSA.
            terms = [*after, (sign, losses[:, rated]), (-sign, overflows[:, rated])]
            name = f"security-{side}-{number}"
            table.add_rows(name, terms, sense, sign * limits[:, rated], applies)


def _emergency_ratings(n: pypsa.Network, kind: str, names: pd.Index) -> Array:
    emergency = attributes.dense(n, kind, "s_nom_emergency", names)
    return np.where(np.isnan(emergency), attributes.ratings(n, kind, names), emergency)


def _outage_factors(branches: pd.DataFrame, loops: Array, lost: Array) -> Array:
    """By (branch, outage): the share of the lost flow that each branch takes on.

    An outage sends flow round the cycles until none is left on the lost branch.
    Unlike susceptances, that allows a zero impedance.
    """
    # Here PyPSA takes the resistance on DC grids alone.
    impedance = branches.x_pu_eff.where(branches.carrier != "DC", branches.r_pu_eff).to_numpy()
    impedance = np.where(loops.any(axis=1), impedance, 0.0)
    try:
        around = loops @ np.linalg.solve(loops.T * impedance @ loops, loops[lost].T)
    except np.linalg.LinAlgError:
        raise InputError(
            "A loop has no impedance, so the flows after an outage are not defined. "
            "Give its branches a reactance x."
        ) from None
    shares = -around / around[lost, np.arange(len(lost))]
    return np.where(abs(shares) > 1e-12, shares, 0.0)


def _branch(name: str, branches: pd.DataFrame) -> str:
    for label in (name, *(f"{kind}:{name}" for kind in PASSIVE)):
        if label in branches.index:
            return label
    raise unknown("active branch in branch_outages", name, branches.index)
