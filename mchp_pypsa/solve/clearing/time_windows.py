"""A lower bound by temporal Lagrangian decomposition.

The convex hull relaxes the rows between participants, and keeps those between snapshots. This bound
does the opposite. It cuts the horizon into windows, prices the rows that cross a cut, such as ramps
and storage levels, and solves each window as a MILP under all of the grid's limits:

    cost ≥ y·rhs + Σ over windows of  min (cost − yᵀ·crossing rows)·x

That holds for any multipliers y of the right sign. It is the better bound where the gap comes from
minimum outputs that congested lines cannot carry. The windows' commitments are good ones too.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.market import Market
from mchp_pypsa.market.presolve import presolve
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.runtime.effort import metering
from mchp_pypsa.runtime.progress import note
from mchp_pypsa.runtime.threads import SIDE_BY_SIDE, in_parallel
from mchp_pypsa.solve.backend.presets import BRANCH_ONLY, CENTRAL_DUALS
from mchp_pypsa.solve.backend.solution import Solution
from mchp_pypsa.solve.backend.solver import Solver, solve
from mchp_pypsa.solve.clearing.relaxation import Relaxation

LENGTH = 4  # snapshots. Longer windows give a little more, in several times the time.
WINDOW_WORK = 10.0  # in the units of runtime/effort.py, after which a window settles for its bound
OPEN_SHARE = 0.02  # of the gap, which the windows' searches together may leave open
WORTHWHILE = 0.2  # of the gap: what the first windows must promise to close, for the rest to follow
# Of the gap: the rewards for keeping a status on, and off, in each attempt at a repair. A unit too
# many mostly costs less than one too few.
REWARDS = ((0.1, 0.01), (0.04, 0.04))


@dataclass(frozen=True)
class WindowBound:
    bound: float
    x: Array  # each window's solution. Rows that cross a cut may be violated.


class TimeWindows:
    def __init__(self, relaxation: Relaxation, clock: Clock) -> None:
        market = relaxation.market
        self._market, self._clock = market, clock
        self._program = program = market.with_continuous_switches(market.whole)
        self._relaxed = relaxation.x
        self._window = market.snapshot.clip(min=0) // LENGTH  # by column
        entries = program.matrix.tocoo()
        first = np.zeros(len(program.row_lower), int)
        first[entries.row] = self._window[entries.col]
        self._crosses = np.zeros(len(first), bool)
        self._crosses[entries.row[self._window[entries.col] != first[entries.row]]] = True

        duals = _row_duals(market, relaxation.hull.duals, clock)
        side = np.where(duals > 0, program.row_lower, program.row_upper)
        priced = self._crosses & np.isfinite(side)
        self._cost = program.cost - program.matrix.T @ (duals * priced)
        self._constant = float(duals[priced] @ side[priced])

    def bound(self, best: Solution, known: float) -> WindowBound | None:
        """None if it does not promise to lie well above the `known` bound on the cost of `best`."""
        gap = best.value - known
        at_hull = np.bincount(self._window, self._cost * self._relaxed)
        # By window: the most that its bound can lie above its share of the hull's solution.
        room = (np.bincount(self._window, self._cost * best.x) - at_hull).clip(min=tol.SAME_MONEY)
        order = np.argsort(-room, kind="stable").tolist()
        open_gap = OPEN_SHARE * gap / len(order)
        found: dict[int, Solution] = {}
        for windows in (order[:SIDE_BY_SIDE], order[SIDE_BY_SIDE:]):
            found |= zip(windows, in_parallel(lambda w: self._solve(w, best.x, open_gap), windows))
            # The other windows are expected to gain the same share of their room.
            gained = sum(each.bound - at_hull[w] for w, each in found.items())
            expected = self._constant + at_hull.sum() + gained * room.sum() / room[[*found]].sum()
            note(f"{len(found)} of {len(order)}", expected=expected * self._market.scale.money)
            if not known + WORTHWHILE * gap * (len(found) < len(order)) < expected < math.inf:
                return None
        x = best.x.copy()
        for window, each in found.items():
            if each.found:
                x[self._window == window] = each.x[self._window == window]
        return WindowBound(self._constant + sum(each.bound for each in found.values()), x)

    def _solve(self, window: int, x: Array, gap: float) -> Solution:
        """The other windows stay at the feasible dispatch x, at no cost."""
        market = self._market
        inside = self._window == window
        # The flows follow from the rest. A row of the user's that joins them over time is dropped.
        held = ~inside & (market.owner != market.grid_block)
        program = replace(self._program, cost=self._cost * inside).fixing(held, x[held])
        with metering() as spent:
            return solve(
                program.part(slice(None), ~self._crosses),
                self._clock,
                x,
                lambda *_: spent.work > WINDOW_WORK,
                **BRANCH_ONLY,
                mip_rel_gap=0.0,
                mip_abs_gap=gap,
            )


def repaired(relaxation: Relaxation, x: Array, gap: float, clock: Clock) -> Solution:
    """A dispatch near the windows' commitment in x, if this Lagrangian heuristic finds one.

    That commitment suits the grid, but may break minimum up and down times at the cuts. So each
    unit schedules itself at the hull's prices, with a reward for every status that it keeps.
    """
    market = relaxation.market

    def dispatched(rewards: tuple[float, float]) -> Solution:
        on, off = rewards
        reward = np.where(x > 0.5, on, -off) * gap * market.is_status
        return relaxation.dispatch_at(market.margins(relaxation.hull.duals) + reward, clock=clock)

    return min(in_parallel(dispatched, REWARDS), key=lambda each: each.value)


def _row_duals(market: Market, prices: Array, clock: Clock) -> Array:
    """By row of the whole market: the prices, and the duals of the participants' relaxations there.

    Of the many optimal duals, those in the middle leave each window least to gain by ignoring its
    neighbours. The grid's rows get none.
    """
    margins = market.margins(prices)[market.is_participant[market.owner]]
    own = replace(market.blocks(market.is_participant), cost=-margins)
    small = presolve(own.relaxed())  # Rows that fix a column have duals without end.
    found = Solver(small.program, **CENTRAL_DUALS).solve(clock)
    duals = np.zeros(len(market.program.row_lower))
    if found.optimal:
        duals[small.rows] = found.duals[: len(small.rows)]
    return np.r_[duals, prices]
