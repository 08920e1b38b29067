"""The central dispatch (1, 5), found with the help of convex hull prices."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from mchp_pypsa.errors import InfeasibleError, InputError, OutOfTimeError, SolverError
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.market import Dispatch, Market, money_size
from mchp_pypsa.market.program import Program
from mchp_pypsa.solve.clock import Clock, out_of_time
from mchp_pypsa.solve.dual import CONVERGED, Dual, DualSolution
from mchp_pypsa.solve.highs import EXACT, Solution, Status
from mchp_pypsa.solve.pockets import Pockets
from mchp_pypsa.solve.responses import OwnSets
from mchp_pypsa.solve.solver import BROKEN, solve

DEFAULT_GAP = 1e-4
# Where bids outweigh costs, any share of the total can be many times the uplift. By default the gap
# is then also held to this share of the convex hull's uplift.
UPLIFT_SHARE = 0.01
SMALL = 100  # statuses, up to which the optimum is cheap enough to find whatever the gap
# A status is in doubt if moving all prices by this share changes it. Narrow first, being quicker.
SPREADS = (0.01, 0.05)
HULL_SHARE = 0.6  # of the time, so that some is left for finding a dispatch
POCKET_ROUNDS = 3
PREMIUMS = (0.0, 0.1, 0.5, 3.0)  # on the prices, in turn, that draw more units in


def clear(
    own: OwnSets, hull: Callable[[Clock], DualSolution], given: float | None, clock: Clock
) -> Dispatch:
    """Once time is up, the search goes on only until it has a feasible dispatch."""
    market, gap = own.market, DEFAULT_GAP if given is None else given
    search = _Search(market, gap, clock)
    if market.is_status.sum() <= SMALL:
        search.gap = 0.0
        search.run(market.whole, math.inf, **EXACT)
        return search.dispatch()
    program, outside = market.whole, math.inf
    with suppress(SolverError):  # the prices only speed the search up
        prices = hull(clock.share(HULL_SHARE))
        search.bound = prices.value
        if given is None and prices.value < 0:
            search.hull = prices.value
            gap = search.gap = 0.0
        rest, guide = _past_the_pockets(own, prices, search)
        for spread in SPREADS if guide.mix else ():
            settled, statuses = _settled_statuses(rest, guide, spread)
            search.run(rest.market.whole.fixing(settled, statuses), -math.inf, mip_rel_gap=gap / 5)
            if search.done:
                return search.dispatch()
            if search.best is not None and search.reached <= 1.5 * gap:
                break  # A higher bound will close the rest sooner than a cheaper dispatch.
        if search.best is None:
            _round(rest, guide, search)
        if search.done:
            return search.dispatch()
        if search.best is not None:
            program, outside = _within_reach(own, prices, search.best, gap)
    try:
        search.run(program, outside, mip_rel_gap=gap)
    except SolverError:
        if search.best is None:
            raise
    return search.dispatch()


def _past_the_pockets(
    own: OwnSets, hull: DualSolution, search: "_Search"
) -> tuple[OwnSets, DualSolution]:
    """The market with its pockets committed, and its convex hull. Also raises the search's bound.

    What the pockets no longer give raises the prices, and so may fill other pockets.
    """
    rest, guide, clock = own, hull, search.clock.share(0.5, "committing pockets")
    pockets = Pockets(own, max(search.gap / 10, CONVERGED) * money_size(hull.value))
    for _ in range(POCKET_ROUNDS if hull.converged else 0):
        statuses, loss = pockets.commit(own, guide.duals, clock)
        if loss:
            best = own.respond(guide.duals).best_profit.sum()
            search.bound = max(search.bound, guide.duals @ own.market.demand - best + loss)
        if rest is not own:
            statuses = pockets.commit(rest, guide.duals, clock)[0]
        if not (fixed := ~np.isnan(statuses)).any():
            break
        fewer = OwnSets(
            replace(own.market, program=rest.market.program.fixing(fixed, statuses[fixed]))
        )
        fewer.grid = own.grid  # with what it knows of likely flows
        dual = Dual(own.grid, fewer.respond, own.market.convex, fewer.twin, own.on_fast_path)
        try:
            found = dual.maximise(guide.duals, clock, select=False)
        except InfeasibleError:  # The other limits need what the pockets would rather not give.
            break
        if not found.converged:
            break
        rest, guide = fewer, found
    return rest, guide


def _round(own: OwnSets, hull: DualSolution, search: "_Search") -> None:
    """A dispatch without a search, in case time runs out: more is committed until it fits."""
    market, integer = own.market, own.market.program.integer
    on = np.full(market.program.size, -np.inf)
    for share in hull.mix:
        at = market.columns(share.block)
        on[at] = np.where(market.is_status[at] & (share.x > 0.5), 1.0, on[at])
    for premium in PREMIUMS:
        margins = market.margins(hull.duals * (1 + premium))
        x = own.best(margins, ~market.convex, (on, np.full(len(on), np.inf))).x
        if (found := solve(market.whole.fixing(integer, x[integer]).relaxed())).optimal:
            search.best = search.rounded = found
            return


def _within_reach(
    own: OwnSets, hull: DualSolution, best: Solution, gap: float
) -> tuple[Program, float]:
    """The part of the market in which the gap could still be open, and the least cost outside.

    A dispatch costs the dual value plus every participant's lost profit (4). So a status whose
    reversal loses too much is the same in all dispatches that beat the best one by the gap.
    """
    market, fast = own.market, own.on_fast_path
    margins, lost = market.margins(hull.duals), np.zeros(market.program.size)
    free = own.best(margins, fast)
    for t in range(len(market.hours)):
        now = market.is_status & (market.snapshot == t) & fast[market.owner]
        flipped = np.where(now, 1 - free.x, -np.inf), np.where(now, 1 - free.x, np.inf)
        lost[now] = (free.best_profit - own.best(margins, fast, flipped).best_profit)[
            market.owner[now]
        ]
    needed = best.value - gap * abs(best.value) - hull.value
    fixed = (lost > needed + 1e-6) & (free.x == best.x)
    outside = hull.value + lost[fixed].min(initial=math.inf)
    return market.whole.fixing(fixed, free.x[fixed]), outside


def _settled_statuses(own: OwnSets, hull: DualSolution, spread: float) -> tuple[Array, Array]:
    """The statuses on which the hull's mix and the best responses to nearby prices agree."""
    market = own.market
    nearby = [own.respond(hull.duals * (1 + side * spread), ~market.convex).x for side in (-1, 1)]
    least, most = np.min(nearby, axis=0), np.max(nearby, axis=0)
    for share in hull.mix:
        at = market.columns(share.block)
        least[at], most[at] = np.minimum(least[at], share.x), np.maximum(most[at], share.x)
    settled = market.is_status & (least == most)
    return settled, least[settled]


class _Search:
    """The best dispatch and bound over a series of MILPs."""

    def __init__(self, market: Market, gap: float, clock: Clock) -> None:
        self.market, self.gap, self.clock = market, gap, clock
        self.best: Solution | None = None
        self.rounded: Solution | None = None  # whose outputs are the cheapest already
        self.bound = -math.inf
        self.hull: float | None = None  # its value, where the gap is judged beside the uplift

    @property
    def reached(self) -> float:
        return math.inf if self.best is None else _gap(self.best.value, self.bound)

    def enough(self, value: float, bound: float) -> bool:
        if self.hull is None or value == math.inf:
            return _gap(value, bound) <= self.gap
        return value - bound <= min(UPLIFT_SHARE * (bound - self.hull), DEFAULT_GAP * abs(value))

    @property
    def done(self) -> bool:
        return self.best is not None and (
            self.enough(self.best.value, self.bound) or self.clock.expired
        )

    def run(self, program: Program, outside: float, **options: Any) -> None:
        """Solve a part of the market. No dispatch outside that part costs less than `outside`."""
        clock = self.clock if outside > -math.inf else self.clock.share(0.5)

        def stop(value: float, bound: float) -> bool:
            gap = _gap(value, bound := max(self.bound, min(bound, outside)))
            self.clock.report(
                f"gap {max(0.0, gap):.3%}" if gap < math.inf else "seeking a dispatch"
            )
            return self.enough(value, bound) or (clock.expired and value < math.inf)

        start = None if self.best is None else self.best.x
        if start is not None and program.violation(start) > 1e-5:
            start = None
        last_hope = self.best is None and outside > -math.inf
        try:
            found = solve(program, None if last_hope else clock, start, stop, **options)
        except OutOfTimeError:
            raise out_of_time("a dispatch was found") from None
        if found.status is Status.UNBOUNDED:
            raise InputError("The market is unbounded: something can earn without limit.")
        if found.found and (self.best is None or found.value < self.best.value):
            self.best = found
        if found.status is not Status.INFEASIBLE:
            self.bound = max(self.bound, min(found.bound, outside))

    def dispatch(self) -> Dispatch:
        """The best commitment with its cheapest outputs, free of the MILP's tolerances."""
        if self.best is None:
            raise InfeasibleError("The market is infeasible.")
        whole, best = self.market.whole, self.best
        with suppress(SolverError):
            if best is not self.rounded:
                exact = solve(whole.fixing(whole.integer, best.x[whole.integer]).relaxed())
                best = exact if exact.optimal else best
        if whole.violation(best.x) > BROKEN:
            raise SolverError("HiGHS returned a dispatch that breaks the market's constraints.")
        return Dispatch(best.x, best.value, min(self.bound, best.value))


def _gap(value: float, bound: float) -> float:
    return (value - bound) / max(abs(value), 1e-9) if value < math.inf else math.inf
