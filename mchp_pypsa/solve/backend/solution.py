"""What a solve returns, and what a program that is kept in a solver can be asked."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any, Protocol

import numpy as np

from mchp_pypsa.market.arrays import Array, Matrix
from mchp_pypsa.market.program import Program
from mchp_pypsa.runtime.clock import Clock

Stop = Callable[[float, float], bool]  # whether a MILP may end at this incumbent's value and bound


class Status(Enum):
    OPTIMAL = auto()
    STOPPED = auto()  # by a limit or a target
    INFEASIBLE = auto()
    UNBOUNDED = auto()


@dataclass(frozen=True)
class Solution:
    status: Status
    x: Array  # empty unless found
    value: float  # infinite unless found
    bound: float  # no solution costs less
    duals: Array  # by row, for a linear program
    contingency_duals: dict[int, float] = field(default_factory=dict)  # by the limit's number

    @property
    def found(self) -> bool:
        return self.value < math.inf

    @property
    def optimal(self) -> bool:
        return self.status is Status.OPTIMAL


def no_solution(status: Status, bound: float = -math.inf) -> Solution:
    bound = math.inf if status is Status.INFEASIBLE else bound
    return Solution(status, np.empty(0), math.inf, bound, np.empty(0))


class Model(Protocol):
    """A program that stays in the solver as it changes, so that each run is warm-started."""

    @property
    def shape(self) -> tuple[int, int]: ...

    def program(self) -> Program:
        """As it now stands, with no integer column. Any rows of the model's own come last."""

    def option(self, name: str) -> Any: ...

    def set_options(self, **options: Any) -> None:
        """By HiGHS's names."""

    def set_costs(self, columns: Array, cost: Array) -> None: ...

    def set_bounds(self, columns: Array, lower: Array | float, upper: Array | float) -> None: ...

    def set_row_bounds(self, rows: Array, lower: Array, upper: Array) -> None: ...

    def add_columns(self, cost: Array, entries: Matrix) -> None:
        """They run from zero up."""

    def add_rows(self, rows: Matrix, lower: Array, upper: Array) -> None: ...

    def watch(self, stop: Stop) -> None:
        """Ask `stop` now and then during branch and bound."""

    def set_basis(self, columns: Array, rows: Array) -> None:
        """Begin the next run with the marked columns and rows basic."""

    def at_last_solution(self) -> tuple[Program, Array, Array, Array]:
        """The program with every row that may bind there, that solution, and its basis."""

    def run(self, clock: Clock, start: Array | None = None) -> Solution: ...
