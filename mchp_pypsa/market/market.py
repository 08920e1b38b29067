"""The central dispatch problem (1, 5) in block-angular form.

    minimise    Σ_i cost_i·x_i
    subject to  x_i ∈ X_i                          own constraints, for each block i
                Σ_i coupling_i·x_i  ⋚  demand      the coupling rows, whose duals are the prices

Numbers in brackets are the equations of docs/formulation.md, which are Borokhov's.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from mchp_pypsa.market.arrays import Array, Matrix, picking
from mchp_pypsa.market.kinds import CouplingRows, GridRows, Penalty, RowKind
from mchp_pypsa.market.presolve import implied_bounds
from mchp_pypsa.market.program import Program
from mchp_pypsa.market.units import OUTPUT, P_MAX, P_MIN, START, STOP, Units

RESERVE_HELD = "reserve_held"  # the one table of a dispatch that is also by product
REGULATION_STATUS = "regulation_status"
FEW_STATUSES = 100  # up to which an exact MILP over the whole market is as quick as any shortcut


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
    carriers: Array  # by participant
    components: pd.Index  # of the participants that have several
    owners: Array  # by component: its participant
    orders: pd.Index  # block and complex orders
    parents: Array  # by order, or -1
    products: pd.Index  # of reserve


@dataclass(frozen=True)
class Market:
    """Columns and own rows lie block by block: each participant's, then the grid's.

    The coupling rows lie kind by kind, and the energy balances come first, by snapshot and bus.
    Their multipliers are called duals: prices times the snapshot's weighting.
    """

    # The blocks
    program: Program  # all own constraints and costs, without the coupling rows
    column_starts: Array
    row_starts: Array
    grid_rows: GridRows
    units: Units
    unit_blocks: Array  # by unit of the dynamic program: its block
    # The coupling rows
    coupling: Matrix
    demand: Array  # their right-hand sides
    sense: Array  # +1 for ≥, 0 for =, -1 for ≤
    row_kinds: tuple[CouplingRows, ...]
    # By column
    snapshot: Array  # -1 where it has none
    is_status: Array
    is_segment: Array  # a binary that says on which piece of a curve a volume lies
    is_loss: Array
    branch: Array  # -1 outside the grid
    order: Array  # its block or complex order, or -1
    position: Array  # along its variable's own axis, such as the products, or -1
    penalties: tuple[Penalty, ...]
    # The way back to the user's names and units
    hours: Array  # snapshot weightings
    readings: dict[str, Matrix]  # from x to the dispatch, status, flow and other tables
    labels: Labels
    scale: Scale
    column_scale: Array  # the user's value of one internal unit, by column
    row_scale: Array  # the same by coupling row

    # Blocks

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
    def is_participant(self) -> Array:
        """By block: true for all but the grid."""
        return np.arange(self.block_count) != self.grid_block

    @cached_property
    def owner(self) -> Array:
        """By column: its block."""
        return np.repeat(np.arange(self.block_count), np.diff(self.column_starts))

    @cached_property
    def ownership(self) -> Matrix:
        """Sums a row of values by column into one by block."""
        return picking(self.owner, self.block_count)

    @cached_property
    def row_owner(self) -> Array:
        """By own row: its block."""
        return np.repeat(np.arange(self.block_count), np.diff(self.row_starts))

    @cached_property
    def convex(self) -> Array:
        """By block: whether it has no integer column."""
        return self.by_block(self.program.integer) == 0

    @cached_property
    def grouped(self) -> Array:
        """By block: whether it is a participant of several components."""
        return np.bincount(self.labels.owners, minlength=self.block_count) > 0

    @cached_property
    def may_regulate(self) -> Array:
        """By block: whether it chooses when to keep to a narrower range, in order to regulate."""
        choices = self.readings[REGULATION_STATUS].indices
        return np.bincount(self.owner[choices], minlength=self.block_count) > 0

    def columns(self, block: int) -> slice:
        return slice(*self.column_starts[block : block + 2])

    def own_rows(self, block: int) -> slice:
        return slice(*self.row_starts[block : block + 2])

    def block(self, block: int) -> Program:
        """A block's own constraints and cost."""
        return self.program.part(self.columns(block), self.own_rows(block))

    def blocks(self, chosen: Array) -> Program:
        """The blocks that a mask chooses, side by side."""
        return self.program.part(chosen[self.owner], chosen[self.row_owner])

    def name(self, block: int) -> str:
        return "the grid" if block == self.grid_block else self.labels.participants[block]

    def by_block(self, values: Array) -> Array:
        """Sum values by column into values by block."""
        return np.bincount(self.owner, values, self.block_count)

    # Coupling rows

    @property
    def balances(self) -> int:
        """The number of energy balances."""
        return len(self.hours) * len(self.labels.buses)

    def rows_of(self, kind: RowKind) -> CouplingRows | None:
        return next((rows for rows in self.row_kinds if rows.kind == kind), None)

    def rows_around(self, row: int) -> CouplingRows:
        """The rows of the kind that this coupling row has."""
        return next(rows for rows in self.row_kinds if row < rows.rows.stop)

    @cached_property
    def row_snapshot(self) -> Array:
        """By coupling row: the snapshot by which it is priced, or -1."""
        snapshot = np.full(len(self.demand), -1)
        for each in self.row_kinds:
            if "snapshot" in each.axes:
                snapshot[each.rows] = np.indices(each.shape)[0].ravel()
        return snapshot

    @cached_property
    def row_hours(self) -> Array:
        """What divides each dual to give a price."""
        return np.where(self.row_snapshot < 0, 1.0, self.hours[self.row_snapshot])

    @cached_property
    def price_scale(self) -> Array:
        """What turns each dual into a price in the user's units."""
        return self.scale.money / self.row_scale / self.row_hours

    @cached_property
    def copper_plate_row(self) -> Array:
        """By coupling row: its number once the balances of each snapshot are summed into one."""
        others = len(self.hours) + np.arange(len(self.demand) - self.balances)
        return np.r_[self.row_snapshot[: self.balances], others]

    @cached_property
    def whole(self) -> Program:
        """The central dispatch problem (1, 5), with the coupling rows last."""
        # Rows imply these bounds. But with an unbounded column, HiGHS's dual simplex may neither
        # reach a cutoff nor prove a commitment infeasible, and then stalls until the time limit.
        return self.coupled(self.program.bounding(slice(None), *self.plain_bounds), self.coupling)

    def coupled(self, program: Program, entries: Matrix, rest: Array | float = 0.0) -> Program:
        """The program with the coupling rows added. `rest` is what others put into them."""
        lower = np.where(self.sense < 0, -np.inf, self.demand)
        upper = np.where(self.sense > 0, np.inf, self.demand)
        joined = program.with_rows(entries, lower - rest, upper - rest)
        if (index := program.grid_index) is None:
            return joined
        rows = len(program.row_lower) + np.arange(self.balances).reshape(len(self.hours), -1)
        return replace(joined, grid_index=index.balanced_by(rows[:, index.buses]))

    # Columns

    @cached_property
    def is_volume(self) -> Array:
        """By column: whether a participant buys or sells it."""
        in_balance = np.zeros(self.program.size, bool)
        in_balance[self.coupling[: self.balances].indices] = True
        return in_balance & (self.owner != self.grid_block) & ~self.program.integer

    @cached_property
    def is_coupled(self) -> Array:
        """By column: whether any coupling row holds it, so that prices bear on it."""
        return np.bincount(self.coupling.indices, minlength=self.program.size) > 0

    @cached_property
    def is_penalty(self) -> Array:
        """By column: whether it misses a limit at a price, as lost load does."""
        none = np.zeros(self.program.size, bool)
        return np.any([none, *(penalty.columns for penalty in self.penalties)], axis=0)

    @cached_property
    def is_overflow(self) -> Array:
        """By column: a penalty that the grid bears, for flow beyond one of its limits."""
        return self.is_penalty & (self.owner == self.grid_block)

    @cached_property
    def supply(self) -> Array:
        """By column: the net power that one unit of it puts into the system."""
        return self.coupling[: self.balances].sum(axis=0)

    @cached_property
    def plain_bounds(self) -> tuple[Array, Array]:
        """The bounds by column, with each unit's output between its limits or zero."""
        lower = np.full(self.program.size, -np.inf)
        upper = np.full(self.program.size, np.inf)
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

    # Committable units

    @property
    def has_few_statuses(self) -> bool:
        return bool(self.is_status.sum() <= FEW_STATUSES)

    def is_open(self, program: Program) -> Array:
        """By column: the statuses that a program over the market's columns leaves undecided."""
        return self.is_status & (program.lower < program.upper)

    def open_statuses(self, program: Program) -> int:
        return int(self.is_open(program).sum())

    def unit_columns(self, kind: int) -> Array:
        """By (unit, snapshot): the columns of a kind that every unit has, such as `STATUS`."""
        return self.units.columns[:, kind, None] + np.arange(len(self.hours))

    @cached_property
    def unit_outputs(self) -> Array:
        return self.unit_columns(OUTPUT)

    def with_continuous_switches(self, program: Program) -> Program:
        """Units' starts and stops follow from their statuses, so a MILP need not branch on them.

        The program has the market's columns first.
        """
        integer = program.integer.copy()
        integer[self.unit_columns(START)] = False
        integer[self.unit_columns(STOP)] = False
        return replace(program, integer=integer)

    # Money and tables

    def margins(self, duals: Array) -> Array:
        """By column: the profit on one unit at these duals."""
        return self.coupling.T @ duals - self.program.cost

    def profits(self, duals: Array, x: Array) -> Array:
        """By block: revenue less cost (2, 7). The grid's revenue is its congestion rent."""
        return self.by_block(self.margins(duals) * x)

    def dual_value(self, duals: Array, responses: "Responses") -> float:
        """The Lagrangian dual function (3, 6), given every block's best response."""
        return float(duals @ self.demand - responses.best_profit.sum())

    def read(self, reading: str, x: Array) -> Array:
        """A table of x in the user's units, by snapshot and participant, component or branch.

        A participant of several components is on if any is that has a status. The reserves held
        have the products as an axis, after the snapshots.
        """
        matrix = self.readings[reading]
        kind = reading.removeprefix("component_")
        absent = {"status": 1.0, "state_of_charge": np.nan}.get(kind, 0.0)
        values = np.where(np.diff(matrix.indptr) > 0, matrix @ (x * self.column_scale), absent)
        products = (len(self.labels.products),) if kind == RESERVE_HELD else ()
        axes = (len(self.hours), *products)
        values = values.reshape(*axes, len(values) // max(math.prod(axes), 1)) + 0.0  # never -0.0
        if reading == "status" and (counts := self.statuses_on).nnz:
            on = (counts @ x).reshape(values.shape).clip(max=1)
            values = np.where(np.diff(counts.indptr).reshape(values.shape) > 0, on, values)
        return values

    @cached_property
    def statuses_on(self) -> Matrix:
        """From x to how many of each participant's several components are on, by snapshot."""
        cells = np.arange(len(self.hours))[:, None] * self.participant_count + self.labels.owners
        sums = picking(cells.ravel(), len(self.hours) * self.participant_count).T
        return Matrix(sums @ self.readings["component_status"])


@dataclass(frozen=True)
class Dispatch:
    """A feasible schedule for the whole market, and how good it is."""

    x: Array
    cost: float
    lower_bound: float
    by_plugin: bool = False  # Then it need not be the cheapest, and the bound is the plugin's own.


@dataclass(frozen=True)
class Responses:
    """Each block's best response to some prices: the solutions of the pricing subproblems."""

    x: Array
    best_profit: Array  # by block; never below the true best, and above it only if not exact
    exact: bool = True

    @classmethod
    def of(cls, market: Market, margins: Array, x: Array) -> "Responses":
        """Given schedules, such as the cleared ones, as candidates for the best."""
        return cls(x, market.by_block(margins * x))

    def replaced(self, market: Market, blocks: Array, other: "Responses") -> "Responses":
        """With the schedules and profits of the marked blocks taken from `other`."""
        x = np.where(blocks[market.owner], other.x, self.x)
        return Responses(x, np.where(blocks, other.best_profit, self.best_profit), self.exact)

    def improved(self, market: Market, blocks: Array | bool, other: "Responses") -> "Responses":
        """The same, for those of the marked blocks that earn more in `other`."""
        return self.replaced(market, blocks & (other.best_profit > self.best_profit), other)
