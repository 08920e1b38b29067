"""Modified sets (12), known from within by witnesses and from without by proofs."""

from functools import cached_property

import numpy as np

from mchp_pypsa.market.arrays import Array, marked
from mchp_pypsa.market.market import Responses
from mchp_pypsa.rules.modified.definition.penalties import witness_market
from mchp_pypsa.rules.modified.definition.proposition_3 import SinglePeriod
from mchp_pypsa.rules.modified.definition.stay_out import StayOut
from mchp_pypsa.rules.modified.definition.witness import SAME, Pool, Redispatch
from mchp_pypsa.rules.modified.witness_search.bound_tightening import Deliverable, own_ranges
from mchp_pypsa.rules.modified.witness_search.cutting_planes import Finding, Prover, Question, turn
from mchp_pypsa.rules.modified.witness_search.local_search import Nearest
from mchp_pypsa.rules.modified.witness_search.lp_rounding import Finder, Target
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.solve.subproblems.best_response import Subproblems

CUT_ROUNDS = 3  # for one volume limit, which is valid after each of them
FEW = 100  # statuses, up to which an exact MILP is as quick as any shortcut
RIVALS = 6  # best witnesses to look within ε of: at ties, the first need not be the one that gains


def tolerance(profit: Array | float) -> Array:
    """A gain in profit below this is rounding."""
    return 2e-6 + 1e-10 * np.abs(profit)


class ExactSets:
    """Each participant's schedules within ε of its volumes in some witness, and its Ψ."""

    LEAST_LIMIT = -np.inf  # the lowest that a cap may fall: here a floor and cap may exclude zero

    def __init__(
        self,
        own: Subproblems,
        cleared: Array,
        least_volume: bool,
        kept: Array,
        penalties: str = "as_cleared",
    ) -> None:
        """`kept` marks the blocks that keep their own sets."""
        self.own, self.market = own, own.market
        self.redispatch = Redispatch(witness_market(own.market, cleared, penalties))
        self.pool = Pool(own)
        self.pool.add(cleared)
        self.finder = Finder(self.pool, self.redispatch, cleared)
        self.stay_out = StayOut(own, least_volume)
        trades = self.market.by_block(self.market.is_volume) > 0
        self.modified = ~kept & ~self.stay_out.free & trades
        self.cleared, self.few = cleared, self.market.is_status.sum() <= FEW
        size = self.market.program.size
        # Volumes that no witness passes.
        self.floor, self.cap = np.full(size, -np.inf), np.full(size, np.inf)
        lost_load = self.market.is_penalty & self.market.is_volume
        feasible = self.redispatch.market.program
        less = lost_load & (feasible.upper < self.market.program.upper)
        self.cap[less] = feasible.upper[less]
        self._probed: dict[tuple[int, int, bool], float] = {}
        self._members: dict[int, list[tuple[Array, float]]] = {}  # schedules, and the ε they need
        self._proved_margins = np.zeros(size)
        self._proved = np.full(self.market.block_count, np.inf)
        self._proved_at = np.zeros(self.market.block_count)
        self._proved_x = np.zeros(size)

    @cached_property
    def prover(self) -> Prover:
        return Prover(self.pool, self.redispatch, self.floor, self.cap)

    @cached_property
    def deliverable(self) -> Deliverable:
        return Deliverable(self.redispatch.market, own_ranges(self.own), self.cleared)

    @cached_property
    def nearest(self) -> Nearest:
        return Nearest(self.prover)

    @cached_property
    def _single_period(self) -> SinglePeriod:
        return SinglePeriod(self.redispatch)

    def holds(self, block: int, x: Array, within: float = SAME) -> bool:
        """Whether the schedule is known to be in the block's set."""
        return (
            not self.modified[block]
            or self.stay_out.contains(block, x)
            or self._witnessed(block, x, within)
        )

    def inner(self, duals: Array, blocks: Array, epsilon: float) -> Responses:
        """The inner bound: the best among the schedules known to be in the sets."""
        margins, modified = self.market.margins(duals), blocks & self.modified
        best = self.own.best(margins, blocks & ~modified)
        for x in (self.cleared, self.stay_out.example):
            profit = self.market.by_block(margins * x)
            best = self.better(best, Responses(x, profit), modified, x is self.cleared)
        best = self._witnessed_best(best, margins, modified, epsilon)
        for block, members in self._members.items():
            at = self.market.columns(block)
            for x, needs in members if blocks[block] else ():
                if needs <= epsilon and (profit := margins[at] @ x) > best.best_profit[block]:
                    best.x[at], best.best_profit[block] = x, profit
        return best

    def limited(self, duals: Array, blocks: Array, epsilon: float) -> Responses:
        """The best under own constraints within the volume limits, or by staying out."""
        market, margins = self.market, self.market.margins(duals)
        narrowed = self.narrowed
        best = self.own.best(margins, blocks, self.limits(epsilon))
        cleared = Responses(self.cleared, market.by_block(margins * self.cleared))
        best = self.better(best, cleared, narrowed & blocks)
        bound_to_trade = market.by_block((self.floor > 0) | (self.cap < 0)) > 0
        for block in marked(narrowed & blocks & (bound_to_trade | ~self.stay_out.without_volume)):
            at = market.columns(block)
            if margins[at] @ (x := self._stay_out(block, margins[at])) > best.best_profit[block]:
                best.x[at], best.best_profit[block] = x, margins[at] @ x
        return best

    def limits(self, epsilon: float) -> tuple[Array, Array]:
        """Bounds by column, which hold every schedule within ε of a witness."""
        reach = np.where(self.modified[self.market.owner], epsilon, np.inf)
        return self.floor - reach, self.cap + reach

    @property
    def narrowed(self) -> Array:
        """By block: whether any volume has a limit."""
        limits = self.market.by_block(np.isfinite(self.floor) | np.isfinite(self.cap))
        return self.modified & (limits > 0)

    def allows(self, block: int, x: Array) -> bool:
        at = self.market.columns(block)
        within = (x >= self.floor[at] - SAME) & (x <= self.cap[at] + SAME)
        return bool(within.all()) or self.stay_out.contains(block, x)

    def narrow(self, block: int, x: Array, clock: Clock, exactly: bool = False) -> bool:
        """Tighten the block's volume limits, and return whether they now exclude the schedule x.

        Only the volumes in which x goes beyond every known witness are asked about. First comes
        what can be delivered in each snapshot. Each volume that this does not exclude then gets a
        linear program over the horizon, or with `exactly` a MILP over the witnesses.
        """
        at, volume = self.market.columns(block), self.market.is_volume
        if (witness := self._single_period.most(block)) is not None:
            self.cap[at] = np.minimum(self.cap[at], np.where(volume[at], witness[at], np.inf))
            self.pool.add(witness)
        for side, limit in ((1, self.cap), (-1, self.floor)):
            reached = (side * self.pool.anchors[:, at]).max(axis=0).clip(min=self.LEAST_LIMIT)
            beyond = volume[at] & (side * x > reached + SAME)
            if beyond.any() and not clock.expired:
                most = np.maximum(self.deliverable.limits(block, side, clock), reached)
                limit[at] = side * np.minimum(side * limit[at], most)
            if self.finder.on_a_grid and not exactly:  # where that program takes seconds
                continue
            for j in at.start + np.flatnonzero(beyond & (side * x <= side * limit[at] + SAME)):
                if (asked := (j, side, exactly)) not in self._probed and not clock.expired:
                    self._probed[asked] = self._farthest(*asked, clock)
                farthest = max(self._probed.get(asked, np.inf), reached[j - at.start])
                if farthest < min(side * x[j - at.start] - SAME, side * limit[j]):
                    limit[j] = side * farthest
        return not self.allows(block, x)

    def screen(self, targets: list[Target], clock: Clock) -> bool:
        """Limit the volumes that cannot be delivered. Returns whether that excludes a schedule."""
        for side in (1, -1):
            reached = (side * self.pool.anchors).max(axis=0).clip(min=self.LEAST_LIMIT)
            for target in self.deliverable.doubted(targets, side, reached, clock):
                self.narrow(*target, clock)
        return not all(self.allows(*target) for target in targets)

    def _farthest(self, column: int, side: int, exactly: bool, clock: Clock) -> float:
        if not exactly:
            return self.finder.farthest(column, side, clock)
        block = self.market.owner[column]
        at, known = self.market.columns(block), self._probed.get((column, side, False), np.inf)
        probe = side * (np.arange(at.start, at.stop) == column)
        return self.prover.farthest(block, probe, known, turn(clock), CUT_ROUNDS)

    def outer(self, duals: Array, own_best: Responses, epsilon: float) -> Responses:
        """The outer bound: profits that nothing in the sets exceeds."""
        market, margins, narrowed = self.market, self.market.margins(duals), self.narrowed
        best = self.better(own_best, self.limited(duals, narrowed, epsilon), narrowed, True)

        # A bound proved at other prices rises by at most what their change can earn.
        proved = np.isfinite(self._proved) & (self._proved_at >= epsilon)
        moved = market.by_block(margins != self._proved_margins) > 0
        rise = self.own.best(margins - self._proved_margins, proved & moved).best_profit
        bound = np.where(proved, self._proved + rise, np.inf)
        lower = bound < best.best_profit - tolerance(best.best_profit)
        return self.better(best, Responses(self._proved_x, bound), lower, regardless=True)

    def cheap_tests(self, blocks: list[int], duals: Array, outer: Responses, clock: Clock) -> None:
        """Look for these blocks' outer schedules in the sets without a MILP over the market."""
        margins, targets = self.market.margins(duals), []
        for block in blocks:
            at = self.market.columns(block)
            if self.stay_out.contains(block, outer.x[at]):
                self._stay_out(block, margins[at])
            elif self.allows(block, outer.x[at]):
                targets.append((block, outer.x[at].copy()))
        self.sift(targets, clock)
        for block, x in targets:
            if self._witnessed(block, x):
                self._remember(block, x, 0.0)

    def sift(self, targets: list[Target], clock: Clock) -> bool:
        """Find witnesses or limits by linear programs. Returns whether a limit excludes any."""

        def missing() -> list[Target]:
            return [target for target in targets if not self.holds(*target)]

        self.finder.seek(missing(), clock)
        if [target for target in missing() if self.narrow(*target, clock)]:
            return True
        self.finder.seek(missing(), clock, thorough=self.finder.large)  # else MILPs are quicker
        return False

    def ask(self, question: Question, x: Array, clock: Clock) -> Finding:
        """Solve one exact MILP. x is the outer best."""
        return self.prover.best(question, clock)

    def learn(
        self, block: int, margins: Array, outer: Responses, epsilon: float, finding: Finding
    ) -> bool:
        """Record what `ask` found. Returns whether asking again could find more."""
        return self.record(block, margins, outer, epsilon, finding)

    def record(
        self, block: int, margins: Array, outer: Responses, epsilon: float, finding: Finding
    ) -> bool:
        """The same for any answer to a `Question`."""
        self.prover.learn(finding)
        at = self.market.columns(block)
        if finding.witnessed and finding.x is not None:
            self._remember(block, finding.x, epsilon)
        if finding.bound == np.inf:
            return not finding.stuck
        bound = max(finding.bound, margins @ self._stay_out(block, margins))
        self._proved[block] = min(bound, outer.best_profit[block])
        self._proved_margins[at], self._proved_at[block] = margins, epsilon
        self._proved_x[at] = outer.x[at] if finding.x is None else finding.x
        return not finding.stuck

    def evidence(self, block: int, x: Array) -> list[int]:
        """The witnesses in the pool that put this schedule in the set."""
        found = self.pool.find(block, x) if self.modified[block] else None
        return [] if found is None else [found]

    def _witnessed(self, block: int, x: Array, within: float = SAME) -> bool:
        return self.pool.find(block, x, within) is not None

    def _witnessed_best(
        self, best: Responses, margins: Array, blocks: Array, epsilon: float
    ) -> Responses:
        """`best`, improved by the schedules within ε of the witnesses."""
        market, pool = self.market, self.pool
        profits = np.where(pool.distinct, (pool.anchors * margins) @ market.ownership, -np.inf)
        reach = 2 * epsilon * market.by_block(abs(margins)) + 1e-9
        columns, every = np.arange(market.program.size), np.arange(market.block_count)
        for rank in np.argsort(-profits, axis=0, kind="stable")[: RIVALS if epsilon else 1]:
            anchor, profit = pool.anchors[rank[market.owner], columns], profits[rank, every]
            best = self.better(best, Responses(anchor, profit), blocks)
            close = blocks & (profit + reach >= best.best_profit)
            if not epsilon:  # only statuses and reserves are free, which cheap blocks lack
                close &= self.own.on_unit_dp & market.has_reserve
            if close.any():
                nearby = self.own.best(margins, close, pool.around(anchor, epsilon))
                best = self.better(best, nearby, close)
        return best

    def _stay_out(self, block: int, margins: Array) -> Array:
        x = self.stay_out.best(block, margins)
        self._remember(block, x, 0.0)
        return x

    def _remember(self, block: int, x: Array, epsilon: float) -> None:
        members = self._members.setdefault(block, [])
        if not any(needs <= epsilon and np.array_equal(x, known) for known, needs in members):
            members.append((x, epsilon))

    def better(
        self, best: Responses, other: Responses, blocks: Array, regardless: bool = False
    ) -> Responses:
        """`best`, with the marked blocks taken from `other` where it is better, or regardless."""
        chosen = blocks & (regardless | (other.best_profit > best.best_profit))
        x = np.where(chosen[self.market.owner], other.x, best.x)
        return Responses(x, np.where(chosen, other.best_profit, best.best_profit), best.exact)
