"""Limits on weighted sums of flows, outputs, statuses and starts, each with an optional penalty.

    lower[t] − excess[t] ≤ Σ weight·x[t] ≤ upper[t] + excess[t],   excess[t] ≥ 0

An interface holds only the grid's variables, and so is one of the grid's own limits. Any other
limit is an own constraint if it binds one participant, and else a coupling row with a price. An
`output_limit` always has a price. Both are multiplied by the snapshot's hours, so that this
price is per MWh.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pypsa
from scipy import sparse

from mchp_pypsa.formulation.constraints.soft_ratings import OVERFLOW
from mchp_pypsa.formulation.family import Build
from mchp_pypsa.formulation.linopy_rows import (
    ABSENT,
    Table,
    Term,
    add_cost,
    earlier,
    weighted_terms,
)
from mchp_pypsa.formulation.network import attributes, terms
from mchp_pypsa.formulation.network.attributes import PASSIVE, UNITS
from mchp_pypsa.formulation.network.weighted_sums import WeightedSums, weighted_sums
from mchp_pypsa.formulation.roles import RowRole, VariableRole
from mchp_pypsa.market.arrays import Matrix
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
LIMIT_EXCESS = PenaltyKind(
    ResultVariable("limit_excess", "unit", "weighted sum beyond its limits"), CONSTRAINT
)
# By type of row: what its rows are, and its excess. As a bound, a limit on one variable would lose
# its name, and the dynamic program would not see it. So each is `by_label`, or has a price.
KINDS = {
    terms.LIMIT: (
        RowRole("the bound", named_after="limit", on_grid=LimitKind("Limit", by_label=True)),
        LIMIT_EXCESS,
    ),
    terms.OUTPUT_LIMIT: (
        RowRole("the limit", "MWh", named_after="output_limit", priced_as=CONSTRAINT),
        OUTPUT_EXCESS,
    ),
    terms.INTERFACE: (
        RowRole("the limit", "MW", named_after="interface", on_grid=INTERFACE),
        INTERFACE_OVERFLOW,
    ),
}
# By quantity and kind of component: the variables that make it up, with their signs.
VARIABLES = {
    **{(terms.MW, kind): (("s", 1),) for kind in PASSIVE},
    **{(terms.MW, kind): (("p", 1),) for kind in (*UNITS, "Store")},
    (terms.MW, "StorageUnit"): (("p_dispatch", 1), ("p_store", -1)),
    **{(terms.STATUS, kind): (("status", 1),) for kind in UNITS},
    **{(terms.START_UP, kind): (("start_up", 1),) for kind in UNITS},
}


@contextmanager
def sum_limit_rows(build: Build) -> Iterator[WeightedSums]:
    """Yields the interfaces."""
    n, sums = build.network, weighted_sums(build.network, [])
    yield sums[terms.INTERFACE]
    for kind, (role, penalty) in KINDS.items():
        if len(sums[kind].names):
            build.roles.rows.update({f"{kind}-{end}": role for end in ("lower", "upper", "equal")})
            build.roles.variables[f"{kind}-excess"] = VariableRole(penalty=penalty, axis=kind)
            _add_limits(n, kind, sums[kind])
            _forbid_idle_starts(n, sums[kind])


def _add_limits(n: pypsa.Network, kind: str, sums: WeightedSums) -> None:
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
    total, factor = _total(n, sums), 1.0 if kind == terms.INTERFACE else hours
    # As two rows, an equation would have two prices that could both rise without end.
    equal = (sums.lower == sums.upper) & ~soft & (kind == terms.LIMIT)
    for end, level, sign, side, where in (
        ("lower", sums.lower, ">=", 1, np.isfinite(sums.lower) & ~equal),
        ("upper", sums.upper, "<=", -1, np.isfinite(sums.upper) & ~equal),
        ("equal", sums.upper, "=", 0, equal),
    ):
        row = [(factor * weight, labels) for weight, labels in (*total, (side, excess))]
        table.add_rows(f"{kind}-{end}", row, sign, factor * level, where)


def _total(n: pypsa.Network, sums: WeightedSums) -> list[Term]:
    weights = [Matrix((len(sums.names), 0))]
    labels = [np.empty((len(n.snapshots), 0), int)]
    for (quantity, kind), variables in VARIABLES.items():
        if len(names := _weighed(n, sums, quantity, kind)):
            for variable, sign in variables:
                weights.append(sign * sums.weights(attributes.labelled(kind, names), quantity))
                labels.append(Table(n.model, names).labels(f"{kind}-{variable}"))
    return weighted_terms(sparse.hstack(weights, format="csr"), np.hstack(labels))


def _weighed(n: pypsa.Network, sums: WeightedSums, quantity: str, kind: str) -> pd.Index:
    names = attributes.active(n, kind).index
    named = sums.terms.label[sums.terms.quantity == quantity]
    return names[attributes.labelled(kind, names).isin(named)]


def _forbid_idle_starts(n: pypsa.Network, sums: WeightedSums) -> None:
    """PyPSA's rows let a start be paid for and not made, which would count toward a lower limit.

    v[t] ≤ u[t],   v[t] ≤ 1 − u[t−1]
    """
    for kind in UNITS:
        names = _weighed(n, sums, terms.START_UP, kind)
        if kind == "Generator" and len(names):  # Our own rows for these are exact.
            names = names.difference(attributes.single_units(n))
        if len(names):
            table = Table(n.model, names)
            u, v = table.labels(f"{kind}-status"), table.labels(f"{kind}-start_up")
            room = np.ones(u.shape)
            static = n.c[kind].static.loc[names]
            room[0] -= ((static.up_time_before > 0) & (static.down_time_before == 0)).to_numpy()
            table.add_rows(f"{kind}-start-if-on", [(1, v), (-1, u)], "<=")
            table.add_rows(f"{kind}-start-if-off-before", [(1, v), (1, earlier(u))], "<=", room)
