"""The neighbourhoods of a dispatch: sub-MIPs in which most of it stays as it is.

Each frees some statuses. A random one prefers those in which the dispatch differs from the convex
hull's solution, as RINS does (Danna, Rothberg and Le Pape, 2005), and then those that lose least
when flipped at the hull's prices. It fixes outputs far from the margin too, which on a congested
grid takes most entries out of the dense PTDF rows.
"""

from enum import Enum

import numpy as np

from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.program import Program
from mchp_pypsa.solve.backend.solution import Solution
from mchp_pypsa.solve.clearing.reduced_cost_fixing import ReducedCostFixing
from mchp_pypsa.solve.clearing.relaxation import Relaxation

# Shares of the mean price. An output is near the margin if prices moved so far would change it.
SPREADS = (0.1, 0.4)
# The relative gap at which those hold. Lost profit grows with the square of a move in prices, so
# below it they shrink with the gap's square root.
WIDE_GAP = 0.004
WINDOWS = (1 / 4, 1 / 2)  # the least and greatest share of the horizon in a window
RAMPING = 2  # snapshots on either side of a window, in which outputs may adapt to it
# Of the gap: what a status is taken to lose beyond its reduced cost, so that none is always chosen.
LEAST_LOSS = 0.01
# Of a window's share of the gap: the most that a status may lose when flipped, for a narrow sweep
# to free it.
NARROW_LOSSES = (0.1, 0.3)


class Kind(Enum):
    WINDOW = "many units in some snapshots"
    UNITS = "some units in all snapshots"
    DIFFERENCES = "where the convex hull differs"
    SWEEP = "everything in a few snapshots, one window after another"
    NARROW_SWEEP = "the same for the statuses that are nearest the margin, in longer windows"


class Neighbourhoods:
    def __init__(self, relaxation: Relaxation, fixing: ReducedCostFixing) -> None:
        self._subproblems = subproblems = relaxation.subproblems
        self._market, self._hull = relaxation.market, relaxation.hull
        self._statuses = np.flatnonzero(self._market.is_open(self._market.program))
        self._relaxed = relaxation.x[self._statuses]
        self._best_profit = subproblems.respond(self._hull.duals).best_profit
        self._loss = fixing.losses[1][self._statuses]

    def drawn(self, kind: Kind, size: int, best: Solution, rng: np.random.Generator) -> Program:
        """A random neighbourhood with up to `size` free statuses."""
        market, statuses = self._market, self._statuses
        count = len(market.hours)
        owner, snapshot = market.owner[statuses], market.snapshot[statuses]
        gap = best.value - self._hull.value
        differs = self._differs(best)
        loss = np.where(differs, 0.0, self._loss)
        eligible = loss < gap  # No cheaper dispatch has any other status flipped.
        # The gap is the sum of all lost profits (4), so those who lose most have most to mend.
        lost = (self._best_profit - market.profits(self._hull.duals, best.x)).clip(min=0)
        urgency = (1 + lost / (LEAST_LOSS * gap))[owner]
        window = slice(0, count)
        if kind is Kind.WINDOW and differs.any():
            length = int(np.ceil(count * rng.uniform(*WINDOWS)))
            middle = rng.choice(snapshot[differs], p=urgency[differs] / urgency[differs].sum())
            first = int(np.clip(middle - length // 2, 0, count - length))
            window = slice(first, first + length)
            eligible &= ((snapshot >= window.start) & (snapshot < window.stop)) | (snapshot < 0)
        if kind is Kind.UNITS:  # A unit's statuses are freed together.
            least = np.full(market.block_count, np.inf)
            np.minimum.at(least, owner, loss)
            loss = least[owner]
        rank = (loss + LEAST_LOSS * gap) / urgency * rng.exponential(size=market.block_count)[owner]
        if kind is Kind.DIFFERENCES:
            rank[~differs] += rank.max(initial=0.0)
        chosen = statuses[eligible][np.argsort(rank[eligible], kind="stable")[:size]]
        return self._around(best.x, chosen, window, rng.choice(SPREADS))

    def swept(
        self, kind: Kind, first: int, length: int, best: Solution, rng: np.random.Generator
    ) -> Program:
        """Fix-and-optimise: the statuses in a window, and all outputs as far again around it.

        Where ramps are scarce, any unit's output may have to move, whatever the hull's prices say.
        """
        market = self._market
        outside = np.maximum(first - market.snapshot, market.snapshot - (first + length - 1))
        outside[market.snapshot < 0] = 0
        fixed = market.is_participant[market.owner] & (outside > length * ~market.is_status)
        most_loss = best.value - self._hull.value
        if kind is Kind.NARROW_SWEEP:
            most_loss *= rng.uniform(*NARROW_LOSSES) * length / len(market.hours)
        fixed[self._statuses[(self._loss > most_loss) & ~self._differs(best)]] = True
        return market.whole.fixing(fixed, best.x[fixed])

    def between(self, x: Array, other: Array) -> Program:
        """The crossover of two dispatches: free where they differ."""
        moved = abs(x - other) > tol.FEASIBILITY
        chosen = self._statuses[moved[self._statuses]]
        return self._around(x, chosen, slice(0, len(self._market.hours)), SPREADS[0], moved)

    def _differs(self, best: Solution) -> Array:
        """By status: whether the hull's solution has it otherwise."""
        return abs(self._relaxed - best.x[self._statuses]) > tol.FEASIBILITY

    def _around(
        self, x: Array, chosen: Array, window: slice, spread: float, moved: Array | bool = False
    ) -> Program:
        """The market with the `chosen` statuses free, and the outputs that may have to follow."""
        market = self._market
        free = np.zeros(market.program.size, bool)
        free[chosen] = True
        moving = (market.by_block(free) > 0)[market.owner]
        outside = (market.snapshot >= 0) & (market.owner != market.grid_block)
        outside &= (market.snapshot < window.start - RAMPING) | (
            market.snapshot >= window.stop + RAMPING
        )
        switches = market.program.integer & self._subproblems.on_unit_dp[market.owner]
        fixed = np.where(
            moving,
            outside & market.is_coupled & ~market.program.integer,
            outside | switches | self._steady(x, spread, moved),
        )
        fixed |= market.is_status & ~free
        return market.whole.fixing(fixed, x[fixed])

    def _steady(self, x: Array, spread: float, moved: Array | bool) -> Array:
        """By column: whether its block would keep to x in that snapshot at nearby prices."""
        subproblems, market, duals = self._subproblems, self._market, self._hull.duals
        blocks = (subproblems.on_unit_dp | subproblems.bounds_only) & market.is_participant
        committed = np.where(market.is_status, x, [[-np.inf], [np.inf]])
        is_balance = np.arange(len(duals)) < market.balances
        gap = (market.program.cost @ x - self._hull.value) / tol.traded_size(self._hull.value)
        spread *= np.sqrt(np.clip(gap / WIDE_GAP, 0, 1))
        step = spread * abs(duals / market.row_hours)[is_balance].mean() * market.row_hours
        # Other products are dearer where energy is cheaper, to show who has room for more of them.
        other_products = market.sense * (market.row_snapshot >= 0)
        changes = np.zeros(market.program.size, bool) | moved
        for side in (np.where(is_balance, -1, other_products), is_balance):
            response = subproblems.best(market.margins(duals + side * step), blocks, (*committed,))
            changes |= abs(response.x - x) > tol.FEASIBILITY
        cell = market.owner * (len(market.hours) + 1) + market.snapshot + 1
        changed = np.bincount(cell, changes & market.is_coupled) > 0
        return blocks[market.owner] & ~changed[cell]
