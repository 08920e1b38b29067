"""A copy of the linopy model that keeps to the contingency limits, for plugins to solve."""

from functools import partial
from typing import Any, NamedTuple

import linopy
import numpy as np
import pandas as pd

from mchp_pypsa import internals
from mchp_pypsa.formulation.compile.locate_grid import branch_columns
from mchp_pypsa.formulation.linopy_rows import add_listed_rows
from mchp_pypsa.formulation.model import Formulation
from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.contingency_limits import ContingencyLimits
from mchp_pypsa.solve.backend.constraint_generation import LazyConstraints, Violations
from mchp_pypsa.solve.backend.linopy_bridge import solution_by_label

WRITTEN_OUT = 100_000  # contingency limits, up to which linopy holds a row for each with ease
NAME = "security"


def left_out(contingencies: ContingencyLimits | None) -> ContingencyLimits | None:
    """The limits that `secured_copy` has no rows for."""
    return contingencies if contingencies and contingencies.count > WRITTEN_OUT else None


def secured_copy(source: Formulation) -> linopy.Model:
    model = source.model.copy()
    contingencies = source.contingencies
    if left_out(contingencies) and contingencies:
        return _with_lazy_limits(model, contingencies, branch_columns(source))
    if contingencies and contingencies.count:
        _add_limits(model, contingencies, contingencies.every(), branch_columns(source))
    return model


class _Solved(NamedTuple):
    ending: tuple[str, str]  # as `linopy.Model.solve` returns it
    x: Array  # by label; empty unless the solve ended well


def _with_lazy_limits(
    model: linopy.Model, contingencies: ContingencyLimits, labels: Array
) -> linopy.Model:
    def violations(x: Array) -> Violations:
        flows, losses, overflows = x[labels]
        limits, excess = contingencies.violated(flows, losses - overflows - tol.FEASIBILITY)
        return Violations.apart(limits, excess)

    class Screening(linopy.Model):
        """Adds the limits that a solution violates, and solves again until it violates none."""

        __slots__ = ()

        def solve(self, *arguments: Any, **options: Any) -> tuple[str, str]:
            def relaxation() -> _Solved:
                ending = linopy.Model.solve(self, *arguments, **options)
                return _Solved(
                    ending, solution_by_label(self) if ending[0] == "ok" else np.empty(0)
                )

            add = partial(_add_limits, self, contingencies, labels=labels)
            return LazyConstraints().solve(relaxation, violations, add).ending

        def copy(self, *arguments: Any, **options: Any) -> linopy.Model:
            return _with_lazy_limits(super().copy(*arguments, **options), contingencies, labels)

    return internals.as_subclass(model, Screening)


def _add_limits(
    model: linopy.Model, contingencies: ContingencyLimits, limits: Array, labels: Array
) -> None:
    variables, factors, level = contingencies.terms(limits, labels)
    name = f"{NAME}-{sum(each.startswith(NAME) for each in model.constraints)}"
    terms = list(zip(factors, variables))
    add_listed_rows(model, name, pd.Index(limits, name="limit"), terms, level)
