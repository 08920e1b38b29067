"""The three binaries of each unit (status, start and stop), their costs, and its minimum output.

    cost = Σ stand_by_cost[t]·u[t] + start_up_cost[t]·v[t] + shut_down_cost[t]·w[t]
    p[t] ≥ p_min[t]·u[t]

PyPSA would add the same, but takes longer over its commitment rows than over all the rest of a
small model, and those of `commitment` imply them. It is left to add them only if some generator
needs its rows: a modular or maintained unit, or one with a curve that we leave to it.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import pandas as pd
import pypsa

from mchp_pypsa import internals
from mchp_pypsa.formulation.family import Build
from mchp_pypsa.formulation.linopy_rows import Table, Term, add_cost
from mchp_pypsa.formulation.network import attributes

LOWER = "Generator-com-p-lower"
# PyPSA's rows that those of `commitment` imply.
IMPLIED = (
    "Generator-com-p-upper",
    "Generator-com-transition-start-up",
    "Generator-com-transition-shut-down",
)


@contextmanager
def commitment_variables(build: Build) -> Iterator[None]:
    n, roles = build.network, build.roles
    for name in (LOWER, *IMPLIED):
        roles.rows[name] = replace(roles.of_row(name), in_unit_dp=True)
    names = attributes.single_units(n)
    all_single = len(names) == attributes.active(n, "Generator").committable.sum() > 0
    has_curves = any(not curves.empty for curves in n.c["Generator"].piecewise.values())
    if all_single and not has_curves:
        with internals.without_output_rows(n, names):
            yield
        _add_variables(n, names)
    else:
        yield
        if all_single:
            n.model.remove_constraints(list(IMPLIED))


def _add_variables(n: pypsa.Network, names: pd.Index) -> None:
    table = Table(n.model, names)
    hours = n.snapshot_weightings.objective.to_numpy()[:, None]
    costs: list[Term] = []
    for variable, cost in (
        ("status", attributes.dense(n, "Generator", "stand_by_cost", names) * hours),
        ("start_up", attributes.dense(n, "Generator", "start_up_cost", names)),
        ("shut_down", attributes.dense(n, "Generator", "shut_down_cost", names)),
    ):
        costs.append((cost, table.add_binaries(f"Generator-{variable}")))
    add_cost(n.model, costs)
    p_min = attributes.output_range(n, names)[0]
    p, u = table.labels("Generator-p"), table.labels("Generator-status")
    table.add_rows(LOWER, [(1, p), (-p_min, u)], ">=")
