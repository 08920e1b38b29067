"""A copy of the linopy model that keeps to the limits after outages, for rules to solve."""

from typing import Any

import linopy
import numpy as np
import pandas as pd

from mchp_pypsa.formulation.compile.locate_grid import branch_columns
from mchp_pypsa.formulation.linopy_rows import add_listed_rows
from mchp_pypsa.formulation.model import Formulation
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.contingency_limits import ContingencyLimits
from mchp_pypsa.market.program import FEASIBLE
from mchp_pypsa.solve.backend.linopy_bridge import solution_by_label

WRITTEN_OUT = 100_000  # limits after outages, up to which a copy has a row for each
NAME = "security"


def left_out(contingencies: ContingencyLimits | None) -> ContingencyLimits | None:
    """The limits that `secured_copy` has no rows for."""
    return contingencies if contingencies and contingencies.count > WRITTEN_OUT else None


def secured_copy(source: Formulation) -> linopy.Model:
    model, contingencies = source.model.copy(), source.contingencies
    if left_out(contingencies) and contingencies:
        return _screening(model, contingencies, branch_columns(source))
    if contingencies and contingencies.count:
        _add_limits(model, contingencies, contingencies.every(), branch_columns(source))
    return model


def _screening(
    model: linopy.Model, contingencies: ContingencyLimits, labels: Array
) -> linopy.Model:
    class Screening(linopy.Model):
        """Adds the limits that a solution breaks, and solves again until it breaks none."""

        __slots__ = ()

        def solve(self, *arguments: Any, **options: Any) -> tuple[str, str]:
            known = np.empty(0, int)
            while (ended := super().solve(*arguments, **options))[0] == "ok":
                flows, losses, overflows = solution_by_label(self)[labels]
                broken = contingencies.broken(flows, losses - overflows - FEASIBLE)[0]
                if not len(new := np.setdiff1d(broken, known)):
                    break
                _add_limits(self, contingencies, new, labels)
                known = np.r_[known, new]
            return ended

        def copy(self, *arguments: Any, **options: Any) -> linopy.Model:
            return _screening(super().copy(*arguments, **options), contingencies, labels)

    model.__class__ = Screening
    return model


def _add_limits(
    model: linopy.Model, contingencies: ContingencyLimits, limits: Array, labels: Array
) -> None:
    variables, factors, level = contingencies.terms(limits, labels)
    name = f"{NAME}-{sum(each.startswith(NAME) for each in model.constraints)}"
    terms = list(zip(factors, variables))
    add_listed_rows(model, name, pd.Index(limits, name="limit"), terms, level)
