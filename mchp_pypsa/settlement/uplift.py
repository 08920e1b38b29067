"""Profits, uplifts and rents at a rule's prices.

A participant's uplift is its lost opportunity cost: its best profit less its cleared one. With the
grid's and the slack constraints', those add up to the duality gap (4, 8).
"""

from typing import Any

import numpy as np

from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.market import RESERVE_HELD, Market, Responses
from mchp_pypsa.plugin.prices import DualPrices
from mchp_pypsa.settlement.orders import accepted_ratio, order_values
from mchp_pypsa.settlement.parties import penalties
from mchp_pypsa.solve.auction import Auction


def dispatch_values(auction: Auction) -> dict[str, Any]:
    """What all rules share."""
    market = auction.market
    money = market.scale.money
    load = by_bus(market, market.demand) * market.scale.power
    values: dict[str, Any] = {"weighting": market.hours, "load": load}
    if auction.cleared is None:
        return {**values, "total_cost_lower_bound": auction.least_cost.lower * money}
    x, cost = auction.dispatch.x, auction.dispatch.cost
    always = ("dispatch", "status", "flow", *[RESERVE_HELD] * bool(len(market.labels.products)))
    for name, reading in market.readings.items():
        if reading.nnz or name in always:
            values[name] = market.read(name, x)
    sold = market.supply * x * market.hours[market.snapshot]
    for name in [name for name in values if name.endswith("status")]:
        values[name] = values[name].round().astype(np.int32)
    if len(market.labels.orders):
        values["accepted_ratio"] = accepted_ratio(market, x)
    return {
        **values,
        "injection": (injection := by_participant(market, market.supply * x) * market.scale.power),
        "snapshot_cost": by_participant(market, market.program.cost * x, abs(injection)) * money,
        "cost": market.by_block(market.program.cost * x)[:-1] * money,
        "sales": market.by_block(sold)[:-1] * market.scale.power,
        "total_cost": cost * money,
        "total_cost_lower_bound": tol.at_most(auction.least_cost.lower, cost, "cost") * money,
    }


def rule_values(auction: Auction, outcome: DualPrices, own: Responses | None) -> dict[str, Any]:
    market, duals = auction.market, outcome.duals
    money = market.scale.money
    best = with_cleared(auction, duals, outcome.responses)
    dual_value = auction.dual_value(duals, best)
    ceiling = dual_value if outcome.ceiling is None else outcome.ceiling
    tol.check_bounds(dual_value, ceiling, "the dual value")
    ceiling = max(ceiling, dual_value)
    prices = duals * market.price_scale + 0.0
    values = {
        **{rows.kind.price.name: rows.table(prices) for rows in market.row_kinds},
        "best_profit": best.best_profit[:-1] * money,
        "best_dispatch": market.read("dispatch", best.x),
        "dual_value": dual_value * money,
        "dual_value_upper_bound": ceiling * money,
        "converged": bool(outcome.converged and best.exact),
    }
    if auction.cleared is None:  # Else the ledger says what was served, and paid for.
        balances = slice(market.balances)
        return values | {"load_payment": duals[balances] @ market.demand[balances] * money}

    x, cost = auction.dispatch.x, auction.dispatch.cost
    profit = market.profits(duals, x)
    uplift = best.best_profit - profit
    if own is None and outcome.out_of_reach is None:  # own constraints hold the cleared schedule
        short = (profit - outcome.responses.best_profit).max()
        tol.check_bounds(cost + short, cost, "a best profit")
    slack = np.where(market.sense != 0, market.coupling @ x - market.demand, 0.0)
    constraint_uplift = max(float(duals @ slack), 0.0)
    total = uplift.sum() + constraint_uplift
    if own is None and outcome.out_of_reach is not None:
        own = with_cleared(auction, duals, auction.own.respond(duals))
    own = own or best
    least = total if outcome.ceiling is None else np.clip(cost - ceiling, 0, total)
    reasons = (
        np.zeros(market.participant_count, np.int32)
        if outcome.out_of_reach is None
        else outcome.out_of_reach
    )
    return {
        **values,
        **order_values(market, duals, x, own.x),
        "out_of_reach": reasons,
        "profit": profit[:-1] * money,
        "uplift": uplift[:-1] * money,
        "make_whole": np.maximum(-profit[:-1], 0.0) * ~penalties(market) * money,
        "committed_uplift": _committed_uplift(auction, duals, own)[:-1] * money,
        "avoidable_loss": _avoidable_loss(auction, duals, own)[:-1] * money,
        "own_best_profit": own.best_profit[:-1] * money,
        "own_best_dispatch": market.read("dispatch", own.x),
        "congestion_rent": by_branch(market, market.margins(duals) * x * ~market.is_overflow)
        * money,
        "ftr_uplift": uplift[-1] * money,
        "constraint_uplift": constraint_uplift * money,
        "total_uplift": total * money,
        "total_uplift_lower_bound": least * money,
        "dual_value_upper_bound": min(ceiling, max(cost, dual_value)) * money,
    }


def _committed_uplift(auction: Auction, duals: Array, own: Responses) -> Array:
    """By block: the profit lost with every integer decision held, as marginal prices hold them."""
    market, x = auction.market, auction.dispatch.x
    profit, integer = market.profits(duals, x), market.program.integer
    recommits = market.by_block(integer & (abs(own.x - x) > tol.INTEGRALITY)) > 0
    recommits &= market.is_participant
    held = np.where(integer, x.round(), -np.inf), np.where(integer, x.round(), np.inf)
    best = auction.own.best(market.margins(duals), recommits, held).best_profit
    lost = np.where(recommits, np.minimum(best, own.best_profit), own.best_profit) - profit
    return np.where(lost > tol.profit_noise(profit), lost, 0.0)


def _avoidable_loss(auction: Auction, duals: Array, own: Responses) -> Array:
    """By block: the part of its loss that it could have avoided with less energy, or none.

    The rest is its own doing, as with `must_run`, even if trading more would have covered it.
    """
    market, x = auction.market, auction.dispatch.x
    profit = market.profits(duals, x)
    noise = tol.profit_noise(profit)
    loses = (profit < -noise) & (own.best_profit > profit + noise) & market.is_participant
    traded = market.is_volume  # Its reserves stay free: the dynamic program cannot bound them all.
    least, most = np.where(traded, x.clip(max=0), -np.inf), np.where(traded, x.clip(min=0), np.inf)
    room = least - tol.FEASIBILITY, most + tol.FEASIBILITY  # The dispatch is only so exact.
    less = auction.own.best(market.margins(duals), loses, room)
    better = np.minimum(market.profits(duals, less.x.clip(least, most)), own.best_profit)
    avoided = better.clip(max=0) - profit
    return np.where(loses & np.isfinite(less.best_profit) & (avoided > noise), avoided, 0.0)


def indifferent(market: Market, outcome: DualPrices) -> Array:
    """By snapshot and participant: whose choice changes when prices move a little."""
    changes = np.zeros((len(market.hours), market.participant_count), bool)
    # Uneven, so that a gain in one snapshot or bus does not cancel a loss in another.
    nudge = (
        tol.PRICE_NUDGE
        * market.row_hours
        * np.random.default_rng(0).uniform(1, 2, len(market.demand))
    )
    for respond in outcome.choices:
        low, high = (
            respond(outcome.duals + side * nudge, market.is_participant) for side in (-1, 1)
        )
        changes |= (
            abs(market.read("dispatch", high.x - low.x)) > tol.PRICE_NUDGE * market.scale.power
        )
        changes[:, np.isinf(low.best_profit + high.best_profit)[:-1]] = True
    return changes


def with_cleared(auction: Auction, duals: Array, best: Responses) -> Responses:
    """The cleared schedule belongs to every opportunity set, and wins ties."""
    if auction.cleared is None:
        return best
    market = auction.market
    cleared = Responses.of(market, market.margins(duals), auction.dispatch.x)
    ties = best.best_profit <= cleared.best_profit + tol.profit_noise(cleared.best_profit)
    return best.replaced(market, ties, cleared)


def by_bus(market: Market, by_row: Array) -> Array:
    return by_row[: market.balances].reshape(len(market.hours), -1)


def by_participant(market: Market, by_column: Array, mw: Array | float = 0.0) -> Array:
    """By (snapshot, participant). What has no snapshot is shared by the `mw`, or else the hours."""
    cells = market.snapshot % (len(market.hours) + 1) * market.block_count + market.owner
    size = (len(market.hours) + 1) * market.block_count
    table = np.bincount(cells, by_column, size).reshape(-1, market.block_count)[:, :-1]
    weights = (mw + tol.ROUNDING) * (market.hours[:, None] + tol.ROUNDING)
    return table[:-1] + table[-1] * weights / weights.sum(axis=0) + 0.0


def by_branch(market: Market, by_column: Array) -> Array:
    table = np.zeros((len(market.hours), len(market.labels.branches)))
    at = market.branch >= 0
    np.add.at(table, (market.snapshot[at], market.branch[at]), by_column[at])
    return table
