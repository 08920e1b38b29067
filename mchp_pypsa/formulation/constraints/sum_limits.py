"""Limits on weighted sums of flows (interfaces) and of outputs, each with an optional penalty.

    lower[t] − excess[t] ≤ Σ weight·f[t] ≤ upper[t] + excess[t],   excess[t] ≥ 0

An interface holds only the grid's variables, and so is one of the grid's own limits. A limit on
outputs joins participants, and is a coupling row with a price. Its rows are multiplied by the
snapshot's hours, so that this price is per MWh.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pypsa
from scipy import sparse

from mchp_pypsa.formulation.constraints.soft_ratings import OVERFLOW
from mchp_pypsa.formulation.family import Build
from mchp_pypsa.formulation.linopy_rows import ABSENT, Table, Term, add_cost, weighted_terms
from mchp_pypsa.formulation.network import terms
from mchp_pypsa.formulation.network.weighted_sums import WeightedSums, weighted_sums
from mchp_pypsa.formulation.roles import RowRole, VariableRole
from mchp_pypsa.market.arrays import Array, Matrix
from mchp_pypsa.market.kinds import CONSTRAINT, LimitKind, PenaltyKind, ResultVariable

INTERFACE = LimitKind("Interface", by_label=True)
INTERFACE_OVERFLOW = PenaltyKind(
    ResultVariable("interface_overflow", "MW", "flow beyond an interface's limits"),
    relaxes=None,
    cost=OVERFLOW.cost,
)
OUTPUT_EXCESS = PenaltyKind(
    ResultVariable("output_limit_excess", "MW", "weighted output beyond its limits"), CONSTRAINT
)
# By kind of component: the variables that make up its flow or output, with their signs.
VARIABLES = {
    **dict.fromkeys(("Line", "Transformer"), (("s", 1),)),
    **dict.fromkeys(("Generator", "Store", "Link", "Process"), (("p", 1),)),
    "StorageUnit": (("p_dispatch", 1), ("p_store", -1)),
}


@contextmanager
def interface_rows(build: Build) -> Iterator[WeightedSums]:
    role = RowRole("the limit", "MW", named_after="interface", on_grid=INTERFACE)
    yield (sums := _declared(build, terms.INTERFACE, role, INTERFACE_OVERFLOW))
    _add_limits(build.network, terms.INTERFACE, sums, 1.0)


@contextmanager
def output_limit_rows(build: Build) -> Iterator[None]:
    role = RowRole("the limit", "MWh", named_after="output_limit", priced_as=CONSTRAINT)
    sums = _declared(build, terms.OUTPUT_LIMIT, role, OUTPUT_EXCESS)
    yield
    hours = build.network.snapshot_weightings.objective.to_numpy()[:, None]
    _add_limits(build.network, terms.OUTPUT_LIMIT, sums, hours)


def _declared(build: Build, kind: str, role: RowRole, penalty: PenaltyKind) -> WeightedSums:
    sums = weighted_sums(build.network, kind, [])
    if len(sums.names):
        build.roles.rows.update({f"{kind}-{end}": role for end in ("lower", "upper")})
        build.roles.variables[f"{kind}-excess"] = VariableRole(penalty=penalty, axis=kind)
    return sums


def _add_limits(n: pypsa.Network, kind: str, sums: WeightedSums, factor: Array | float) -> None:
    if not len(sums.names):
        return
    table = Table(n.model, sums.names, kind)
    soft = np.isfinite(sums.penalty) & (np.isfinite(sums.lower) | np.isfinite(sums.upper))
    hours = n.snapshot_weightings.objective.to_numpy()[:, None]
    penalty = np.full(soft.shape, np.inf)
    np.minimum.at(penalty.T, sums.leader, np.where(soft, sums.penalty, np.inf).T)
    shared, cost = table.add_variables(
        f"{kind}-excess", np.isfinite(penalty), np.nan_to_num(penalty, posinf=0.0) * hours
    )
    add_cost(n.model, [cost])
    excess = np.where(soft, shared[:, sums.leader], ABSENT)
    total = _total(n, sums)
    for end, level, sign, side in (("lower", sums.lower, ">=", 1), ("upper", sums.upper, "<=", -1)):
        row = [(factor * weight, labels) for weight, labels in (*total, (side, excess))]
        table.add_rows(f"{kind}-{end}", row, sign, factor * level, np.isfinite(level))


def _total(n: pypsa.Network, sums: WeightedSums) -> list[Term]:
    kinds = np.array([label.partition(":")[0] for label in sums.components], object)
    weights = [Matrix((len(sums.names), 0))]
    labels = [np.empty((len(n.snapshots), 0), int)]
    for kind in dict.fromkeys(kinds):
        names = [label.partition(":")[2] for label in sums.components[kinds == kind]]
        table = Table(n.model, pd.Index(names, dtype=object))
        for variable, sign in VARIABLES[kind]:
            weights.append(sign * sums.weights[:, kinds == kind])
            labels.append(table.labels(f"{kind}-{variable}"))
    return weighted_terms(sparse.hstack(weights, format="csr"), np.hstack(labels))
