"""Status, start and stop variables with their costs, in place of PyPSA's.

PyPSA takes longer over its commitment rows than over all the rest of a small model, and ours
imply them. It keeps the generators only if one of them needs its rows: a modular or maintained
unit, or one with a curve that we leave to it.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import pandas as pd
import pypsa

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
def status_variables(n: pypsa.Network) -> Iterator[None]:
    generators, names = n.c["Generator"], attributes.single_units(n)
    all_single = len(names) == attributes.active(n, "Generator").committable.sum() > 0
    if not all_single or any(not curves.empty for curves in generators.piecewise.values()):
        yield
        if all_single:
            n.model.remove_constraints(list(IMPLIED))
        return

    # Neither committable nor of fixed size, they get an output and its cost from PyPSA, and no row.
    usual = type(generators)
    hidden = {"committables": pd.Index([]), "fixed": generators.fixed.difference(names)}
    object.__setattr__(generators, "__class__", type(usual.__name__, (usual,), hidden))
    yield
    object.__setattr__(generators, "__class__", usual)

    table, costs = Table(n.model, names), list[Term]()
    hours = n.snapshot_weightings.objective.to_numpy()[:, None]
    for variable, cost in (
        ("status", attributes.dense(n, "Generator", "stand_by_cost", names) * hours),
        ("start_up", attributes.dense(n, "Generator", "start_up_cost", names)),
        ("shut_down", attributes.dense(n, "Generator", "shut_down_cost", names)),
    ):
        costs.append((cost, table.add_binaries(f"Generator-{variable}")))
    add_cost(n.model, costs)
    least = attributes.output_range(n, names)[0]
    p, status = table.labels("Generator-p"), table.labels("Generator-status")
    table.add_rows(LOWER, [(1, p), (-least, status)], ">=")
