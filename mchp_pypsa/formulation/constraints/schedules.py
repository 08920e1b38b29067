"""Keeping to a schedule, as a market does that follows another.

    moved[t] ≥ |p[t] − p_scheduled[t]|,   at a cost of move_cost · moved[t]
    u[t] = status_set[t]                   for a Link or Process

A generator's `status_set` is among the rows of `commitment`.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pypsa

from mchp_pypsa.formulation.constraints.sum_limits import VARIABLES
from mchp_pypsa.formulation.family import Build
from mchp_pypsa.formulation.linopy_rows import ABSENT, Table, Term, add_cost
from mchp_pypsa.formulation.network import attributes
from mchp_pypsa.formulation.network.attributes import CONTROLLABLE, MOVE_COST, SCHEDULED, TRADERS
from mchp_pypsa.formulation.network.terms import MW
from mchp_pypsa.formulation.roles import RowRole, VariableRole

KINDS = (*TRADERS, *CONTROLLABLE)


@contextmanager
def schedule_rows(build: Build) -> Iterator[None]:
    for kind in KINDS:
        build.roles.variables[f"{kind}-moved"] = VariableRole()
        build.roles.rows.update({f"{kind}-moved-{way}": RowRole() for way in ("up", "down")})
    build.roles.rows.update(
        {f"{kind}-status_set": RowRole("the status_set") for kind in CONTROLLABLE}
    )
    yield
    for kind in KINDS:
        if MOVE_COST in build.network.c[kind].static:
            _add_moves(build.network, kind)
    for kind in CONTROLLABLE:
        _add_statuses(build.network, kind)


def _add_moves(n: pypsa.Network, kind: str) -> None:
    names = attributes.active(n, kind).index
    price, scheduled = (attributes.dense(n, kind, name, names) for name in (MOVE_COST, SCHEDULED))
    if not (priced := (price > 0) & ~np.isnan(scheduled)).any():
        return
    table = Table(n.model, names)
    hours = n.snapshot_weightings.objective.to_numpy()[:, None]
    moved, cost = table.add_variables(f"{kind}-moved", priced, np.where(priced, price, 0.0) * hours)
    add_cost(n.model, [cost])
    for way, side in (("up", 1), ("down", -1)):
        output: list[Term] = [
            (side * sign, table.labels(f"{kind}-{name}")) for name, sign in VARIABLES[MW, kind]
        ]
        table.add_rows(
            f"{kind}-moved-{way}", [*output, (-1, moved)], "<=", side * scheduled, priced
        )


def _add_statuses(n: pypsa.Network, kind: str) -> None:
    names = attributes.active(n, kind).index
    if np.isnan(told := attributes.dense(n, kind, "status_set", names)).all():
        return
    table = Table(n.model, names)
    status = table.labels(f"{kind}-status")
    table.add_rows(
        f"{kind}-status_set", [(1, status)], "=", told, ~np.isnan(told) & (status != ABSENT)
    )
