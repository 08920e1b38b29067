"""The steps by which the central dispatch (1, 5) is found and proved, in the order of two tables.

The convex hull's dual value is a lower bound on cost, and usually a far better one than the LP's.
Its solution guides the heuristics, and its prices settle most statuses for the closing MILP.

Each step is limited by its work, and not by the clock. So with no gap given, the search ends by
itself once the gap is unlikely to narrow, at the same place however fast the machine is.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from mchp_pypsa.errors import SolverError
from mchp_pypsa.market.market import Dispatch, Market
from mchp_pypsa.market.program import Program
from mchp_pypsa.runtime.clock import Clock, overtime
from mchp_pypsa.runtime.progress import stage
from mchp_pypsa.solve.backend.external_solver import MilpSolver
from mchp_pypsa.solve.backend.presets import BRANCH_ONLY, WITH_SUB_MIPS, Options
from mchp_pypsa.solve.clearing import heuristics
from mchp_pypsa.solve.clearing.gap import GapTarget
from mchp_pypsa.solve.clearing.incumbent import HEURISTIC_GAP, LENGTHY, Incumbent
from mchp_pypsa.solve.clearing.neighbourhood_search import NeighbourhoodSearch, Patience
from mchp_pypsa.solve.clearing.pockets import commit_pockets
from mchp_pypsa.solve.clearing.reduced_cost_fixing import ReducedCostFixing
from mchp_pypsa.solve.clearing.relaxation import Relaxation
from mchp_pypsa.solve.clearing.tight_milp import SHORT_SEARCH
from mchp_pypsa.solve.clearing.time_windows import TimeWindows, repaired
from mchp_pypsa.solve.dual.column_generation import DualSolution
from mchp_pypsa.solve.subproblems.best_response import Subproblems

HULL_SHARE = 0.6  # of the time, so that some is left for finding a dispatch
# The shares by which prices are moved to see which statuses are settled.
NARROW, WIDE = 0.01, 0.05
FEW_OPEN = 200  # statuses, up to which plain branching ends a sub-MIP within seconds
MANY_OPEN = 300  # from which a dive with strong branching repays its time
MODERATELY_MANY_OPEN = 2000  # up to which branch and bound from an incumbent is likely to finish
MANY_FREE = 20_000  # columns, from which a root node with its heuristics takes over ten seconds
# In the units of runtime/effort.py: the work after which a sub-MIP ends, and a dive.
SUB_MIP_WORK, DIVE_WORK, STRONG_DIVE_WORK = 7.0, 20.0, 11.0
GRID_SUB_MIP_WORK = 30.0  # since dense rows make each iteration count for more
MUCH_OF_THE_GAP = 1 / 3
# On the prices, in turn, until the rounded commitment is feasible.
PREMIUMS = (0.1, 0.5, 3.0)
# Searches without aggregation. The second is for a solver whose guessed gap proved too wide.
PLAIN_SEARCHES = 2
# Of the neighbourhood search: by default, and toward a gap that the user has asked for.
BRIEF, PERSISTENT = Patience(2, 0.03, 6), Patience(4, 0.01, math.inf)
WHILE_QUICK = Patience(2, 0.1, 5)  # before a branch and bound that may finish the work
ONE_ROUND = Patience(1, math.inf, 1)
# Open statuses, and participants' free columns, from which the default's work would not get past
# the root node.
TOO_MANY_OPEN, TOO_MANY_FREE = 8000, 150_000


class Search:
    """The steps, and what they share."""

    def __init__(self, relaxation: Relaxation, incumbent: Incumbent) -> None:
        self.relaxation, self.incumbent, self.market = relaxation, incumbent, relaxation.market
        self.guide = relaxation  # of the first heuristics. Its pockets may have been committed.
        self.fixing = ReducedCostFixing(relaxation.subproblems, relaxation.hull, incumbent.clock)
        self.neighbourhoods: NeighbourhoodSearch | None = None  # once a step has needed them
        self.is_large = self.market.program.size > LENGTHY
        self.has_lazy_limits = self.market.program.grid_index is not None

    @property
    def lacks_dispatch(self) -> bool:
        return self.incumbent.best is None

    @property
    def unsettled(self) -> int:
        """The statuses that the convex hull leaves open."""
        return self.market.open_statuses(self.guide.sub_mip(NARROW))

    @property
    def remaining(self) -> Program:
        """What reduced-cost fixing leaves to the closing MILP."""
        return self.fixing.remaining(self.incumbent)[0]

    @property
    def few_remain(self) -> bool:
        few = self.market.open_statuses(self.remaining) <= MODERATELY_MANY_OPEN
        return few and not self.is_large

    @property
    def closes_quickly(self) -> bool:
        """Not so where each status comes with many continuous variables, as of reserve products."""
        return self.few_remain and self.remaining.dimensions["variables"] <= MANY_FREE

    @property
    def is_nearly_settled(self) -> bool:
        """Whether a MILP over the unsettled statuses takes only seconds."""
        free = self.guide.sub_mip(NARROW).dimensions["variables"]
        return self.unsettled <= FEW_OPEN and free <= LENGTHY

    @property
    def pockets_explain_much(self) -> bool:
        """Then the convex hull of the whole market is a poor guide to neighbourhoods."""
        hull = self.relaxation.hull.value
        return self.incumbent.bound - hull > MUCH_OF_THE_GAP * (self.incumbent.value - hull)

    def round_up(self) -> None:
        heuristics.round_up(self.guide, self.incumbent)

    def round_further_up(self) -> None:
        for premium in PREMIUMS:
            if self.lacks_dispatch:
                heuristics.round_up(self.guide, self.incumbent, premium)

    def commit_pockets(self) -> None:
        self.guide = commit_pockets(self.relaxation, self.incumbent)

    def dive(self) -> None:
        program = self.guide.sub_mip(NARROW, whole_units=self.is_large)
        heuristics.dive_in(program, self.guide, self.incumbent, self.incumbent.clock, DIVE_WORK)

    def dive_in_all(self) -> None:
        """Without a dispatch there is no result, so this may go on past clearing's time."""
        self.incumbent.check_time()
        heuristics.dive_in(self.market.whole, self.guide, self.incumbent, overtime(), math.inf)

    def narrow_sub_mip(self) -> None:
        work = GRID_SUB_MIP_WORK if self.is_large else SUB_MIP_WORK
        self.incumbent.improve("narrow sub-MIP", self.guide.sub_mip(NARROW), work, **SHORT_SEARCH)

    def wide_sub_mip(self) -> None:
        """A unit's whole run may have to move, which the root node's heuristics find soonest."""
        program = self.guide.sub_mip(WIDE, self.incumbent.best, whole_units=True)
        options = WITH_SUB_MIPS | {"mip_max_nodes": 1}
        self.incumbent.improve("wide sub-MIP", program, SUB_MIP_WORK, **options)

    def try_to_close(self) -> None:
        program, elsewhere = self.fixing.remaining(self.incumbent)
        if not _is_too_large(self.market, program):
            self.incumbent.prove(
                "first closing MILP",
                program,
                elsewhere,
                True,
                None,
                GRID_SUB_MIP_WORK,
                **SHORT_SEARCH,
            )

    def dive_with_strong_branching(self) -> None:
        with self._neighbourhoods().beside() as join:
            heuristics.dive_with_strong_branching(
                self.relaxation, self.fixing, self.incumbent, STRONG_DIVE_WORK, join
            )

    def search_neighbourhoods(self) -> None:
        patience = BRIEF if self.incumbent.target.given is None else PERSISTENT
        self._neighbourhoods().run(WHILE_QUICK if self.few_remain else patience)

    def use_time_windows(self) -> None:
        """They raise the bound, and their commitment may lead out of a local optimum."""
        incumbent, search = self.incumbent, self._neighbourhoods()
        assert incumbent.best
        with stage("time windows") as running:
            windows = TimeWindows(self.relaxation, incumbent.clock)
            if found := windows.bound(incumbent.best, incumbent.bound):
                incumbent.raise_bound(found.bound)
                if not incumbent.done:
                    gap = incumbent.value - incumbent.bound
                    search.keep_and_cross(repaired(self.relaxation, found.x, gap, incumbent.clock))
                search.cross_with(found.x)
            running.facts = incumbent.figures

    def improve_on_rounding(self) -> None:
        """Rounding up can meet a given gap and be far from the best, which would all be uplift."""
        incumbent, target = self.incumbent, self.incumbent.target
        if not (target.given and incumbent.is_rounded):
            return
        incumbent.target = replace(target, given=target.given * HEURISTIC_GAP)
        try:
            if not incumbent.done:
                self._neighbourhoods().run(ONE_ROUND)
        finally:
            incumbent.target = target

    def _neighbourhoods(self) -> NeighbourhoodSearch:
        if self.neighbourhoods is None:
            self.neighbourhoods = NeighbourhoodSearch(self.relaxation, self.fixing, self.incumbent)
        return self.neighbourhoods


Step = tuple[Callable[[Search], None], Callable[[Search], bool]]  # with when it applies

# Without a dispatch after these, only the closing MILP is left.
FIRST_DISPATCH: tuple[Step, ...] = (
    (Search.round_up, lambda s: s.is_large),
    (Search.commit_pockets, lambda s: s.has_lazy_limits),
    # At one bus, the neighbourhood search mends a large market's rounding sooner than a dive ends.
    (Search.dive, lambda s: s.has_lazy_limits or s.lacks_dispatch),
    (Search.narrow_sub_mip, lambda s: s.is_nearly_settled or s.pockets_explain_much),
    (Search.round_up, lambda s: s.lacks_dispatch and not s.is_large),
    (Search.round_further_up, lambda s: s.lacks_dispatch),
    (Search.dive_in_all, lambda s: s.lacks_dispatch),
)
BETTER_DISPATCH: tuple[Step, ...] = (
    (Search.wide_sub_mip, lambda s: s.incumbent.far_from_bound and s.closes_quickly),
    # In a large market, one round of the neighbourhood search takes as long as this.
    (Search.try_to_close, lambda s: s.is_large and s.is_nearly_settled),
    # Its hundreds of solves would take minutes in a large market, or under dense rows.
    (
        Search.dive_with_strong_branching,
        lambda s: not (s.is_large or s.has_lazy_limits) and s.unsettled > MANY_OPEN,
    ),
    (Search.search_neighbourhoods, lambda s: not s.closes_quickly),
    (Search.use_time_windows, lambda s: s.incumbent.far_from_bound and not s.few_remain),
)
# If time ran out before the convex hull had a solution, only its prices are there to round.
WITHOUT_A_MIX = (Search.round_up, Search.round_further_up, Search.dive_in_all)


def clear(
    subproblems: Subproblems,
    solve_hull: Callable[[Clock], DualSolution],
    mip_gap: float | None,
    solver: MilpSolver,
    clock: Clock,
) -> Dispatch:
    """Once time is up, the search goes on only until it has a feasible dispatch."""
    hull = None
    if not (at_once := solved_at_once(subproblems.market)):
        with suppress(SolverError):  # the prices only speed the search up
            hull = solve_hull(clock.share(HULL_SHARE))
    target = GapTarget(mip_gap, hull.value if hull else -math.inf, solver.absolute_gap)
    incumbent = Incumbent(subproblems, hull, target, solver, clock)
    if at_once:
        incumbent.solve_exactly()
        return incumbent.dispatch()
    search = Search(Relaxation(subproblems, hull), incumbent) if hull else None
    if search:
        with suppress(SolverError):
            _run_heuristics(search)
    try:
        _close_the_gap(incumbent, search)
    except SolverError:
        if incumbent.best is None:
            raise
    return incumbent.dispatch()


def solved_at_once(market: Market) -> bool:
    """Whether the optimum is cheap enough to find by one MILP, whatever gap is asked for."""
    return market.has_few_statuses


def _run_heuristics(search: Search) -> None:
    incumbent, has_mix = search.incumbent, bool(search.relaxation.hull.mix)
    for step, applies in FIRST_DISPATCH:
        if not incumbent.done and (has_mix or step in WITHOUT_A_MIX) and applies(search):
            step(search)
    if search.lacks_dispatch or not has_mix:
        return
    if incumbent.done:
        search.improve_on_rounding()
    for step, applies in BETTER_DISPATCH:
        if not incumbent.done and applies(search):
            step(search)


def _close_the_gap(incumbent: Incumbent, search: Search | None) -> None:
    """Aggregation is a relaxation, so a search without it follows if that leaves the gap open."""
    if not incumbent.done:
        _branch_and_bound(incumbent, search, aggregate=True)
    for _ in range(PLAIN_SEARCHES):
        if incumbent.done:
            return
        before = incumbent.value, incumbent.bound
        _branch_and_bound(incumbent, search, aggregate=False)
        if before == (incumbent.value, incumbent.bound):
            return


def _is_too_large(market: Market, program: Program) -> bool:
    free = market.is_participant[market.owner] & (program.lower < program.upper)
    return market.open_statuses(program) > TOO_MANY_OPEN or free.sum() > TOO_MANY_FREE


def _branch_and_bound(incumbent: Incumbent, search: Search | None, aggregate: bool) -> None:
    market, best = incumbent.market, incumbent.best
    program, elsewhere = search.fixing.remaining(incumbent) if search else (market.whole, math.inf)
    if best and incumbent.is_frugal and _is_too_large(market, program):
        incumbent.gave_up = True
        return
    name = "closing MILP" if aggregate else "closing MILP without aggregation"
    if aggregate and search and search.neighbourhoods and incumbent.measures_work:
        # The other core seeks dispatches. HiGHS's own heuristics do work that goes unseen.
        with search.neighbourhoods.beside() as join:
            incumbent.prove(name, program, elsewhere, aggregate, join, **BRANCH_ONLY)
        return
    options: Options = {}
    if best and market.open_statuses(program) <= MODERATELY_MANY_OPEN:
        options = WITH_SUB_MIPS if incumbent.far_from_bound else BRANCH_ONLY
    incumbent.prove(name, program, elsewhere, aggregate, **options)
