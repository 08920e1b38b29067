"""N-1 security: flows stay within their ratings after any one of the named outages."""

from collections.abc import Sequence

import linopy
import numpy as np
import pandas as pd
import pypsa

from mchp_pypsa.errors import InputError, unknown
from mchp_pypsa.formulation import attributes
from mchp_pypsa.formulation.rows import Table, Term

PASSIVE = ("Line", "Transformer")


def add_security(model: linopy.Model, n: pypsa.Network, outages: Sequence[str] | bool) -> None:
    """`outages` names branches, or is True for all whose loss leaves the grid in one piece."""
    flow, rating, named = {}, {}, []
    for kind in PASSIVE:
        static = attributes.active(n, kind)
        named += [f"{kind}:{name}" for name in static.index[attributes.flag(static, "contingency")]]
    if not outages and not named:
        return
    for kind in PASSIVE:
        static = attributes.active(n, kind)
        labels = Table(model, static.index).labels(f"{kind}-s")
        limits = attributes.dense(n, kind, "s_max_pu", static.index) * static.s_nom.to_numpy()
        emergency = attributes.dense(n, kind, "s_nom_emergency", static.index)
        limits = np.where(np.isnan(emergency), limits, emergency)
        for j, name in enumerate(static.index):
            flow[f"{kind}:{name}"], rating[f"{kind}:{name}"] = labels[:, j], limits[:, j]
    named += [] if isinstance(outages, bool) else [_branch(name, list(flow)) for name in outages]

    n.determine_network_topology()
    for number, island in enumerate(n.c["SubNetwork"].static.obj):
        branches = [f"{kind}:{name}" for kind, name in island.branches_i(active_only=True)]
        if not branches:
            continue
        with np.errstate(all="ignore"):
            island.calculate_BODF()
        kept = 1 - np.diag(island.PTDF @ island.K)
        for name in set(named).intersection(np.array(branches)[abs(kept) < 1e-8]):
            raise InputError(f"The outage of '{name}' would split the grid. Leave it out.")
        lost = np.flatnonzero(abs(kept) >= 1e-8 if outages is True else np.isin(branches, named))
        flows, limit = (np.array([by[name] for name in branches]).T for by in (flow, rating))
        rated = np.flatnonzero((limit < np.inf).any(axis=0))
        table = Table(model, pd.Index(branches)[rated], outage=pd.Index(branches)[lost])
        shift, limit = island.BODF[rated][:, lost].T[:, None], limit[:, rated]
        after: list[Term] = [(1, flows[:, rated]), (shift, flows.T[lost][..., None])]
        applies = (lost[:, None, None] != rated) & (limit < np.inf)
        for side, sign, bound in (("upper", "<=", limit), ("lower", ">=", -limit)):
            table.add_rows(f"security-{side}-{number}", after, sign, bound, applies)


def _branch(name: str, branches: list[str]) -> str:
    for label in (name, *(f"{kind}:{name}" for kind in PASSIVE)):
        if label in branches:
            return label
    raise unknown("branch in branch_outages", name, branches)
