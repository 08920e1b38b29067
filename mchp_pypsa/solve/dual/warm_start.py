"""First prices for column generation: the merit order's, improved in one of two ways.

Mostly, sign-subgradient steps follow, which take the grid for a copper plate. Each price moves
against the sign of its row's imbalance, by a step of its own, which grows while that sign holds and
halves when it turns.

On a congested grid the nodal prices lie far from those, and each round on the way there would
solve the master almost anew. So a first-order method estimates the whole linear relaxation instead.
"""

import numpy as np

from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.market import Market
from mchp_pypsa.market.ptdf import Ptdf
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.solve.backend.first_order import Estimate, estimate_relaxation
from mchp_pypsa.solve.dual.master import Master
from mchp_pypsa.solve.dual.merit_order import UNLIMITED, merit_order
from mchp_pypsa.solve.subproblems.best_response import Subproblems

STEPS = 30  # each solves the subproblems, which costs less than the master's rounds that it saves
KEPT_STEPS = 6  # the last steps, whose schedules become the master's first columns
FIRST_STEP = 0.05  # of the mean price: about what start-up and no-load costs add to the merit order
SHRINK, GROW = 0.5, 1.15  # growing slowly keeps a step from undoing the bisection that halves it
# With fewer units on the dynamic program than this, the master is quick from any start.
FEWEST_UNITS = 10
# The steps do not pay if there is a subproblem that needs a MILP for every so many of those units.
UNITS_PER_MILP = 20
# An estimate takes time for each entry of the matrix, and saves some for each overloaded flow. With
# few of those, the master is quick from any start.
ENTRIES_PER_OVERLOAD, FEWEST_OVERLOADS = 500, 400
LEAST_OVERLOAD = 1.0  # MW
CHEAP_SHARE = 0.02  # of the offers that cost anything. Most of the rest may be for lost load.


def warm_start(
    subproblems: Subproblems, master: Master, clock: Clock
) -> tuple[Array, Estimate | None]:
    """Duals for a copper plate, and on a congested grid an estimate that knows its limits."""
    market = subproblems.market
    merit = merit_order(market)
    if _is_congested(market, merit.x):
        typical_dual = _typical_dual(market, merit.duals)
        if estimate := estimate_relaxation(market.whole, len(market.demand), typical_dual, clock):
            return merit.duals, estimate
    return _by_subgradients(subproblems, master, merit.duals, clock), None


def _is_congested(market: Market, x: Array) -> bool:
    """Whether the DC power flow of these volumes overloads enough lines for an estimate to pay."""
    if not market.program.grid_index:
        return False
    program = market.whole
    if (index := program.grid_index) is None or not index.has_ptdfs:
        return False
    flows, kirchhoff_rows = index.flows, index.kirchhoff_rows
    x = x.copy()
    injections = (program.row_lower - program.matrix @ x)[kirchhoff_rows.ravel()]
    x[flows.ravel()] = Ptdf(program.matrix[kirchhoff_rows[0]][:, flows[0]]).flows(injections)
    # A rating is a flow's bound, or a row of the grid's if it may be passed at a price.
    rows = market.own_rows(market.grid_block)
    levels = np.r_[x[flows.ravel()], program.matrix[rows] @ x]
    lower = np.r_[program.lower[flows.ravel()], program.row_lower[rows]]
    upper = np.r_[program.upper[flows.ravel()], program.row_upper[rows]]
    overloads = int((abs(levels - levels.clip(lower, upper)) > LEAST_OVERLOAD).sum())
    return overloads >= max(FEWEST_OVERLOADS, program.matrix.nnz / ENTRIES_PER_OVERLOAD)


def _typical_dual(market: Market, duals: Array) -> float:
    """The merit order's mean price, or a cheap plant's cost where free power meets the load."""
    costs = market.program.cost[market.is_volume]
    cheap = np.quantile(costs[costs > 0], CHEAP_SHARE) if (costs > 0).any() else 1.0
    return float(max(abs(duals[: market.balances]).mean(), cheap))


def _by_subgradients(subproblems: Subproblems, master: Master, duals: Array, clock: Clock) -> Array:
    """Duals near the convex hull's. The best responses on the way there go into the master."""
    market = subproblems.market
    units = subproblems.on_unit_dp.sum()
    milps = (~market.convex & ~subproblems.on_unit_dp & ~subproblems.in_closed_form).sum()
    if units < FEWEST_UNITS or milps > units / UNITS_PER_MILP:
        return duals

    rows = market.row_snapshot >= 0  # A price for the whole horizon stays at zero.
    group = market.copper_plate_row[rows]
    least = np.where(market.sense[rows] > 0, 0.0, -np.inf)
    most = np.where(market.sense[rows] < 0, 0.0, np.inf)
    copies = np.where(master.copies > 0, master.copies, market.convex)[market.owner]
    # Plain offers and bids go to their bounds. Storage and the grid are taken to stay idle.
    plain = market.convex & (market.by_block(market.is_volume) <= len(market.hours))
    plain &= market.is_participant
    step = np.full(group.max() + 1, FIRST_STEP * abs(duals[: market.balances]).mean())
    last_sign = np.zeros(len(step))
    for remaining in range(STEPS, 0, -1):
        if clock.expired:
            break
        x = subproblems.respond(duals, master.copies > 0).x
        if remaining <= KEPT_STEPS:
            master.add_from(x, master.generated)
        x = np.where(plain[market.owner], _at_bounds(market, duals), x)
        shortage = market.demand - market.coupling @ (x * copies)
        sign = np.sign(np.bincount(group, shortage[rows]))
        step *= np.where(sign * last_sign < 0, SHRINK, GROW)
        duals[rows] = np.clip(duals[rows] + (sign * step)[group], least, most)
        last_sign = sign
    return duals


def _at_bounds(market: Market, duals: Array) -> Array:
    """Each volume at the bound that pays, as if it had no other constraint."""
    program = market.program
    wanted = np.where(market.margins(duals) > 0, program.upper, program.lower)
    return np.where(market.is_volume, np.nan_to_num(wanted, posinf=UNLIMITED, neginf=0.0), 0.0)
