"""A market: participants, a grid, and the rows that couple them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from mchp_pypsa.errors import SolverError
from mchp_pypsa.market.arrays import Array, Matrix, picking
from mchp_pypsa.market.presolve import implied_bounds
from mchp_pypsa.market.program import Program
from mchp_pypsa.market.units import OUTPUT, P_MAX, P_MIN, Units

LOST_LOAD = "lost load"  # the carrier of the participants that stand for shedding load
RESERVE_SHORTFALL = "Variable:reserve-shortfall"  # and the one that stands for missing reserve


@dataclass(frozen=True)
class Scale:
    """One internal unit of power and of price, in the user's units.

    Both are powers of ten that bring a typical unit near 100 and a typical price near 30,
    so that tolerances mean the same in every market.
    """

    power: float = 1.0
    price: float = 1.0

    @property
    def money(self) -> float:
        return self.power * self.price


@dataclass(frozen=True)
class Labels:
    """What the user calls things."""

    snapshots: pd.Index
    buses: pd.Index
    participants: pd.Index
    branches: pd.Index
    constraints: pd.Index  # coupling rows other than balances and reserves
    carriers: Array  # by participant
    components: pd.Index  # of the participants that have several
    owners: Array  # by component: its participant
    orders: pd.Index  # block and complex orders
    parents: Array  # by order, or -1


@dataclass(frozen=True)
class Market:
    """Columns and own rows lie block by block: each participant's, then the grid's.

    The coupling rows are the balances (snapshot by snapshot, bus by bus), then the reserve
    requirements if there are any, then the other constraints. Their multipliers are "duals":
    prices times the snapshot's weighting.
    """

    program: Program
    column_starts: Array
    row_starts: Array
    coupling: Matrix
    demand: Array  # right-hand side of each coupling row
    sense: Array  # +1 for ≥, 0 for =, -1 for ≤
    has_reserve: bool
    hours: Array  # snapshot weightings
    snapshot: Array  # by column, -1 where it has none
    is_status: Array  # by column
    is_segment: Array  # by column: a binary that says on which piece of a curve a volume lies
    is_loss: Array  # by column
    is_overflow: Array  # by column: flow beyond a rating, at a cost that the grid bears
    defines_loss: Array  # by own row
    branch: Array  # by column, -1 outside the grid
    order: Array  # by column, or -1
    readings: dict[str, Matrix]  # from x to the dispatch, status, flow and other tables
    units: Units
    unit_blocks: Array
    labels: Labels
    scale: Scale
    column_scale: Array  # the user's value of one internal unit, by column
    row_scale: Array  # the same by coupling row

    @property
    def participant_count(self) -> int:
        return len(self.labels.participants)

    @property
    def grid_block(self) -> int:
        """The number of the grid's block, which comes after all participants'."""
        return self.participant_count

    @property
    def block_count(self) -> int:
        return self.participant_count + 1

    @property
    def balances(self) -> int:
        return len(self.hours) * len(self.labels.buses)

    @property
    def reserve_rows(self) -> slice:
        return slice(self.balances, self.balances + self.has_reserve * len(self.hours))

    @property
    def constraint_rows(self) -> slice:
        return slice(self.reserve_rows.stop, None)

    @cached_property
    def row_hours(self) -> Array:
        """What divides each dual to give a price."""
        hours = np.ones(len(self.demand))
        hours[: self.balances] = np.repeat(self.hours, len(self.labels.buses))
        hours[self.reserve_rows] = self.hours[: self.has_reserve * len(self.hours)]
        return hours

    @cached_property
    def price_scale(self) -> Array:
        """What turns each dual into a price in the user's units."""
        return self.scale.money / self.row_scale / self.row_hours

    @cached_property
    def owner(self) -> Array:
        return np.repeat(np.arange(self.block_count), np.diff(self.column_starts))

    @cached_property
    def ownership(self) -> Matrix:
        """Sums a row of values by column into one by block."""
        return picking(self.owner, self.block_count)

    @cached_property
    def row_owner(self) -> Array:
        return np.repeat(np.arange(self.block_count), np.diff(self.row_starts))

    @cached_property
    def convex(self) -> Array:
        """By block: whether it has no integer column."""
        return self.by_block(self.program.integer) == 0

    @cached_property
    def is_volume(self) -> Array:
        """By column: whether a participant buys or sells it."""
        in_balance = np.zeros(self.program.size, bool)
        in_balance[self.coupling[: self.balances].indices] = True
        return in_balance & (self.owner < self.grid_block) & ~self.program.integer

    @cached_property
    def is_penalty(self) -> Array:
        """By column: whether it is an overflow, lost load or a reserve shortfall."""
        sheds = np.r_[self.labels.carriers == LOST_LOAD, False][self.owner]
        short = np.r_[self.labels.participants == RESERVE_SHORTFALL, False][self.owner]
        return self.is_overflow | (sheds & self.is_volume) | short

    @cached_property
    def supply(self) -> Array:
        """By column: the net power that one unit of it puts into the system."""
        return self.coupling[: self.balances].sum(axis=0)

    @cached_property
    def unit_outputs(self) -> Array:
        """The output columns of the fast path's units, by (unit, snapshot)."""
        return self.unit_columns(OUTPUT)

    @cached_property
    def plain_bounds(self) -> tuple[Array, Array]:
        """The bounds by column, with each unit's output between its limits or zero."""
        lower, upper = np.full(self.program.size, -np.inf), np.full(self.program.size, np.inf)
        lower[self.unit_outputs] = self.units.limits[:, P_MIN].clip(max=0)
        upper[self.unit_outputs] = self.units.limits[:, P_MAX].clip(min=0)
        return np.maximum(lower, self.program.lower), np.minimum(upper, self.program.upper)

    @cached_property
    def own_bounds(self) -> tuple[Array, Array]:
        """`plain_bounds`, and where those leave a volume open below, what own rows imply."""
        lower, upper = self.plain_bounds
        if not (self.is_volume & np.isinf(lower)).any():
            return lower, upper
        implied = implied_bounds(self.program)
        return np.maximum(lower, implied.lower), np.minimum(upper, implied.upper)

    @cached_property
    def coupling_bounds(self) -> tuple[Array, Array]:
        return (
            np.where(self.sense < 0, -np.inf, self.demand),
            np.where(self.sense > 0, np.inf, self.demand),
        )

    @cached_property
    def whole(self) -> Program:
        """The central dispatch problem (1, 5), with the coupling rows last."""
        return self.coupled(self.program, self.coupling)

    def coupled(self, program: Program, entries: Matrix, rest: Array | float = 0.0) -> Program:
        """The program with the coupling rows added. `rest` is what others put into them."""
        lower, upper = self.coupling_bounds
        joined, grid_index = (
            program.with_rows(entries, lower - rest, upper - rest),
            program.grid_index,
        )
        if grid_index is None:
            return joined
        rows = len(program.row_lower) + np.arange(self.balances).reshape(len(self.hours), -1)
        return replace(joined, grid_index=grid_index.balanced_by(rows[:, grid_index.buses]))

    def columns(self, block: int) -> slice:
        return slice(*self.column_starts[block : block + 2])

    def unit_columns(self, kind: int) -> Array:
        """By (unit, snapshot): the fast path's columns of a kind that every unit has."""
        return self.units.columns[:, kind, None] + np.arange(len(self.hours))

    def block(self, block: int) -> Program:
        """A block's own constraints and cost."""
        return self.program.part(self.columns(block), slice(*self.row_starts[block : block + 2]))

    def blocks(self, chosen: Array) -> Program:
        """The blocks that a mask chooses, side by side."""
        return self.program.part(chosen[self.owner], chosen[self.row_owner])

    def name(self, block: int) -> str:
        return "the grid" if block == self.grid_block else self.labels.participants[block]

    def by_block(self, values: Array) -> Array:
        return np.bincount(self.owner, values, self.block_count)

    def margins(self, duals: Array) -> Array:
        """By column: the profit on one unit at these duals."""
        return self.coupling.T @ duals - self.program.cost

    def profits(self, duals: Array, x: Array) -> Array:
        """By block: revenue less cost (2, 7). The grid's revenue is its congestion rent."""
        return self.by_block(self.margins(duals) * x)

    def read(self, reading: str, x: Array) -> Array:
        """A table of x in the user's units, by snapshot and participant, component or branch.

        A participant of several components is on if any is that has a status.
        """
        matrix, kind = self.readings[reading], reading.removeprefix("component_")
        absent = {"status": 1.0, "state_of_charge": np.nan}.get(kind, 0.0)
        values = np.where(np.diff(matrix.indptr) > 0, matrix @ (x * self.column_scale), absent)
        values = values.reshape(len(self.hours), len(values) // len(self.hours)) + 0.0  # never -0.0
        if reading == "status" and (counts := self.statuses_on).nnz:
            on = (counts @ x).reshape(values.shape).clip(max=1)
            values = np.where(np.diff(counts.indptr).reshape(values.shape) > 0, on, values)
        return values

    @cached_property
    def statuses_on(self) -> Matrix:
        """From x to how many of each participant's several components are on, by snapshot."""
        cells = np.arange(len(self.hours))[:, None] * self.participant_count + self.labels.owners
        return Matrix(
            picking(cells.ravel(), len(self.hours) * self.participant_count).T
            @ self.readings["component_status"]
        )

    @cached_property
    def grouped(self) -> Array:
        """By block: whether it is a participant of several components."""
        return np.bincount(self.labels.owners, minlength=self.block_count) > 0


@dataclass(frozen=True)
class Dispatch:
    """A feasible schedule for the whole market, and how good it is."""

    x: Array
    cost: float
    lower_bound: float


@dataclass(frozen=True)
class Responses:
    """Each block's best schedule at some prices."""

    x: Array
    best_profit: Array  # by block; never below the true best, and above it only if not exact
    exact: bool = True


def at_most(lower: float, upper: float, what: str) -> float:
    """The lower of two bounds on `what`, rid of rounding that puts it above the upper one.

    A real excess means that one of them is false, so it raises SolverError.
    """
    if lower - upper > 0.05 + 1e-6 * traded_size(upper):
        excess = (lower - upper) / money_size(upper)
        raise SolverError(f"The bounds on {what} cross by {excess:.1e} of it, so one is false.")
    return min(lower, upper)


def money_size(cost: float) -> float:
    """What relative gaps are measured against. Costs and benefits can cancel to nothing."""
    return max(abs(cost), 100.0)


def traded_size(cost: float) -> float:
    """What rounding errors are measured against.

    Bids at a price cap swell welfare, a negative cost, a thousandfold beyond the money at stake.
    """
    return money_size(cost if cost > -1e6 else max(-cost / 1000, 1e6))
