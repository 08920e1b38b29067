"""What a plugin's clearing is given, and what it returns."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import linopy
import numpy as np
import pypsa
import xarray as xr

from mchp_pypsa import internals
from mchp_pypsa.errors import InputError, unknown
from mchp_pypsa.formulation.compile.compiler import CompiledModel
from mchp_pypsa.formulation.interop.secure_model_copy import secured_copy
from mchp_pypsa.market.market import Dispatch
from mchp_pypsa.runtime import progress
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.solve.backend.external_solver import MilpSolver
from mchp_pypsa.solve.clearing.complete_dispatch import complete_columns


class OpenMarket:
    """A market that has yet to be cleared. Every clearing is given one."""

    def __init__(
        self, n: pypsa.Network, compiled: CompiledModel, solver: MilpSolver, clock: Clock
    ) -> None:
        self._n, self._compiled, self._solver, self._clock = n, compiled, solver, clock

    @cached_property
    def network(self) -> pypsa.Network:
        """A copy of the network, free to change."""
        return internals.network_copy(self._n)

    @property
    def time_left(self) -> float:
        """Seconds that clearing may still take."""
        return self._clock.left

    @property
    def solver(self) -> dict[str, Any]:
        """The user's `solver_name` and its options, as keywords for a linopy model's `solve`."""
        return {"solver_name": self._solver.name, **self._solver.options}

    def report(self, state: str) -> None:
        """Show the user how far the work is."""
        progress.report(state)

    def linopy_model(self) -> linopy.Model:
        """A new model of the market, with its integer variables, to change at will."""
        return secured_copy(self._compiled.formulation)


@dataclass(frozen=True)
class Cleared:
    """A clearing's answer.

    Parameters
    ----------
    solution : Dataset or dict
        Values of the variables of `linopy_model`, by name, such as a solved model's `solution`.
        Whatever is left out or NaN takes its cheapest value.
    lower_bound : float, optional
        Given if the clearing stopped early: a cost below which it has no answer.
    """

    solution: Mapping[Any, Any]
    lower_bound: float | None = None


def dispatch_of(compiled: CompiledModel, answer: Cleared) -> Dispatch:
    """Checked against the market. Its bound is the clearing's own."""
    if not isinstance(answer, Cleared):
        raise InputError(f"it must return Cleared, not {type(answer).__name__}")
    market = compiled.market
    variables = compiled.formulation.model.variables
    x = np.full(market.program.size + 1, np.nan)  # the last entry takes what is masked
    for name in (name for name in answer.solution if name in variables):  # others are its own
        labels = variables[name].labels
        given = answer.solution[name]
        if isinstance(given, xr.DataArray):
            given = given.reindex_like(labels).broadcast_like(labels).transpose(*labels.dims)
        x[compiled.column_of[labels.values]] = given
    if np.isnan(x[:-1]).all() and len(answer.solution):
        raise unknown("variable", next(iter(answer.solution)), variables)
    if (dispatch := complete_columns(market, x[:-1] / market.column_scale)) is None:
        raise InputError("its dispatch breaks the market's constraints")
    bound = dispatch.cost if answer.lower_bound is None else answer.lower_bound / market.scale.money
    return replace(
        dispatch,
        lower_bound=-math.inf if math.isnan(bound) else min(bound, dispatch.cost),
        by_plugin=True,
    )
