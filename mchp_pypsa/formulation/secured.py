"""A copy of the linopy model that keeps to the limits after outages, for rules to solve."""

from typing import Any

import linopy
import numpy as np
import pandas as pd

from mchp_pypsa.formulation.model import Formulation
from mchp_pypsa.formulation.rows import add_listed_rows
from mchp_pypsa.formulation.wiring import branch_columns
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.program import FEASIBLE
from mchp_pypsa.market.security import Security
from mchp_pypsa.solve.stated import solution_by_label

WRITTEN_OUT = 100_000  # limits after outages, up to which a copy has a row for each
NAME = "security"


def left_out(security: Security | None) -> Security | None:
    """The limits that `secured_copy` has no rows for."""
    return security if security and security.count > WRITTEN_OUT else None


def secured_copy(source: Formulation) -> linopy.Model:
    model, security = source.model.copy(), source.security
    if left_out(security) and security:
        return _screening(model, security, branch_columns(source))
    if security and security.count:
        _add_limits(model, security, security.every(), branch_columns(source))
    return model


def _screening(model: linopy.Model, security: Security, labels: Array) -> linopy.Model:
    class Screening(linopy.Model):
        """Adds the limits that a solution breaks, and solves again until it breaks none."""

        __slots__ = ()

        def solve(self, *arguments: Any, **options: Any) -> tuple[str, str]:
            known = np.empty(0, int)
            while (ended := super().solve(*arguments, **options))[0] == "ok":
                flows, losses, overflows = solution_by_label(self)[labels]
                broken = security.broken(flows, losses - overflows - FEASIBLE)[0]
                if not len(new := np.setdiff1d(broken, known)):
                    break
                _add_limits(self, security, new, labels)
                known = np.r_[known, new]
            return ended

        def copy(self, *arguments: Any, **options: Any) -> linopy.Model:
            return _screening(super().copy(*arguments, **options), security, labels)

    model.__class__ = Screening
    return model


def _add_limits(model: linopy.Model, security: Security, limits: Array, labels: Array) -> None:
    variables, factors, level = security.terms(limits, labels)
    name = f"{NAME}-{sum(each.startswith(NAME) for each in model.constraints)}"
    terms = list(zip(factors, variables))
    add_listed_rows(model, name, pd.Index(limits, name="limit"), terms, level)
