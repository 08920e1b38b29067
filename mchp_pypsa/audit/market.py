"""Auditing one market: its dispatch, each best profit, and the proofs of the bounds."""

import json
from collections.abc import Iterator
from dataclasses import replace
from functools import reduce

import numpy as np
import xarray as xr
from scipy import sparse

from mchp_pypsa.audit.check import Check, none_differs
from mchp_pypsa.audit.money import audit_sources
from mchp_pypsa.built_market import BuiltMarket
from mchp_pypsa.errors import InputError, listed
from mchp_pypsa.later.positions import by_itself
from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.market import Responses
from mchp_pypsa.market.program import Program
from mchp_pypsa.market.units import Units
from mchp_pypsa.plugin.prices import DualPrices, duals_in
from mchp_pypsa.rules.modified.rule import modified_sets
from mchp_pypsa.rules.modified.sets.modified_sets import ModifiedSets
from mchp_pypsa.rules.modified.sets.profit_bounds import ProfitBounds
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.runtime.progress import report, stage
from mchp_pypsa.settlement.grid.zones import net_positions
from mchp_pypsa.settlement.penalties import penalty_values
from mchp_pypsa.settlement.reserves import shared_values
from mchp_pypsa.settlement.result import Settlement
from mchp_pypsa.settlement.upgrade import filled_in
from mchp_pypsa.settlement.uplift import dispatch_values, with_cleared
from mchp_pypsa.settlement.variables import READINGS, TABLES
from mchp_pypsa.solve.auction import Auction
from mchp_pypsa.solve.backend.presets import EXACT
from mchp_pypsa.solve.backend.solver import solve
from mchp_pypsa.solve.clearing.complete_dispatch import complete, held_block

HULL, MODIFIED = "convex_hull", "modified_convex_hull"
SUMS = (
    *("profit", "own_best_profit", "uplift", "make_whole", "congestion_rent", "ftr_uplift"),
    *("constraint_uplift", "total_uplift", "dual_value", "price_energy", "price_congestion"),
)
# How far a stored schedule may move, and HiGHS's options.
MIX_TRIES = ((tol.SOLVER, {"mip_rel_gap": 0.0}), (tol.SOLVER, EXACT), (2 * tol.SAME_VOLUME, EXACT))
NEAR = 2 * tol.NEAR_EDGE  # a set includes its edge, which witnesses only come close to


def audit_market(
    built: BuiltMarket, result: xr.Dataset, clock: Clock, has_proofs: bool = True
) -> Iterator[Check]:
    # With no unit on the dynamic program, every best response is a MILP.
    built.auction = auction = Auction(
        replace(built.auction.market, units=Units.none(), unit_blocks=np.empty(0, int)),
        closed_forms=False,
    )
    try:
        auction.take(built.dispatch_in(result))
    except InputError as error:
        yield Check("the dispatch is feasible", False, str(error))
        return
    yield Check("the dispatch is feasible", True)
    market, x = auction.market, auction.dispatch.x
    auditor = _Auditor(built, by_itself(result) if "hedge" in result else result, clock, has_proofs)
    penalties = penalty_values(market, x)
    stated = shared_values(built.compiled.formulation, market, x)
    stated["net_position"] = net_positions(market, x)
    stated.pop("offer_counts", None)
    names = ("total_cost", "cost", "load", *(name for name in penalties if name in result), *stated)
    names += ("accepted_ratio",) if len(market.labels.orders) else ()
    values = dispatch_values(auction) | penalties | stated
    yield auditor.compare("its cost adds up", values, result, names)
    rules = list(map(str, result["rule"].values))
    for rule in rules:
        try:
            with stage(f"audit of {rule}"):
                report("checking")
                found = list(auditor.rule(rule))
        except InputError as error:
            found = [Check("its values are usable", False, str(error))]
        yield from (replace(check, subject=f"{rule}: {check.subject}") for check in found)
    if list(auditor.settlement.outcomes) == rules:
        yield from audit_sources(built, auditor.settlement, result)


class _Auditor:
    def __init__(
        self, built: BuiltMarket, result: xr.Dataset, clock: Clock, has_proofs: bool
    ) -> None:
        self.auction, self.clock, self.has_proofs = built.auction, clock, has_proofs
        self.market = built.auction.market
        labels = self.market.labels
        self.result = result.sel(
            participant=labels.participants, bus=labels.buses, branch=labels.branches
        )
        self.options = json.loads(result.attrs["options"])
        source = built.compiled.formulation
        axes = {"product": labels.products, "requirement": source.reserves.requirements.names}
        axes["interface"] = source.interfaces.names
        self.result = self.result.sel({dim: axes[dim] for dim in axes if dim in result.dims})
        self.settlement = Settlement(source, self.auction, None, self.options["reference_bus"])
        self.slack = tol.audited(self.auction.dispatch.cost)

    def rule(self, rule: str) -> Iterator[Check]:
        auction, market = self.auction, self.market
        money = market.scale.money
        given = self.result.sel(rule=rule)
        duals = duals_in(market, given)
        own = with_cleared(auction, duals, auction.own.respond(duals))
        claimed = np.r_[given["best_profit"].values / money, own.best_profit[-1]]
        values = self.settlement.add(rule, DualPrices(duals, Responses(own.x, claimed)), own)
        if "ftr_payout" in given:
            owed = given["ftr_payout"].values
            short = max(owed.sum() - values["congestion_rent"].sum(), 0.0)
            ours = {"ftr_shortfall": short}
            yield self.compare("the FTR shortfall adds up", ours, given, tuple(ours))
        of_orders = ("order_profit", "paradoxically_accepted") if len(market.labels.orders) else ()
        of_terms = [name for name in ("product_price", "reserve_revenue") if name in values]
        names = (*SUMS, *of_orders, *of_terms)
        yield self.compare("profits, rents and uplifts add up", values, given, names)

        sets, forged = self._sets(rule) if rule == MODIFIED else (None, [])
        least, most = own.best_profit, own.best_profit
        if rule in self.options["narrowed_sets"]:
            least = market.profits(duals, auction.dispatch.x)
        if sets is not None and (claimed < own.best_profit - self.slack).any():
            self._narrow(sets, duals, own, claimed)
            bounds = ProfitBounds(sets, duals, 0.0)
            bounds.close(
                self.clock, lambda: (bounds.outer.best_profit <= claimed + self.slack).all()
            )
            least = bounds.responses.best_profit
        wrong = ~((claimed >= least - self.slack) & (claimed <= most + self.slack))
        who = listed(market.labels.participants[wrong[:-1]])
        yield Check("each best profit is right by MILP", not wrong.any(), f"not for {who}")

        if rule == "marginal":
            yield self._supports_the_dispatch(duals)
        if not self.has_proofs:
            return
        if sets is not None:
            yield Check(
                "the witnesses stay optimal under their caps", not forged, f"not {listed(forged)}"
            )
        yield self._lower_bound(rule, given, sets)

    def _narrow(self, sets: ModifiedSets, duals: Array, own: Responses, claimed: Array) -> None:
        """Find the volume limits of those who claim less than their own best, while that helps."""
        while not self.clock.expired:
            outer = sets.outer.respond(duals, own, 0.0)
            blocks = np.flatnonzero(outer.best_profit > claimed + self.slack).tolist()
            targets = [(block, outer.x[self.market.columns(block)]) for block in blocks]
            allowed = [target for target in targets if sets.limits.allows(*target)]
            if not [target for target in allowed if sets.limits.tighten(*target, self.clock)]:
                return

    def compare(self, subject: str, ours: dict, given: xr.Dataset, names: tuple[str, ...]) -> Check:
        def agrees(name: str) -> bool:
            size = (
                tol.SAME_PRICE * self.market.scale.price
                if "price" in name
                else self.slack * self.market.scale.money
            )
            theirs = self.result[name] if "rule" not in self.result[name].dims else given[name]
            return bool(np.allclose(ours[name], theirs, rtol=tol.ROUNDING, atol=size))

        stated = [name for name in names if name not in filled_in(self.result)]
        return none_differs(
            subject, [name for name in stated if name not in self.result or not agrees(name)]
        )

    def _supports_the_dispatch(self, duals: Array) -> Check:
        """Duals are optimal for a linear program when its dual value there is its least cost."""
        market, x = self.market, self.auction.dispatch.x
        fixed = market.whole.at_integers(x)
        apart = replace(fixed, cost=-market.margins(duals)).part(
            market.is_participant[market.owner], slice(market.row_starts[market.grid_block])
        )
        best = self.auction.own.respond(duals).best_profit[market.grid_block] - solve(apart).value
        gap = solve(fixed).value - duals @ market.demand + best
        return Check("the prices are duals at the cleared statuses", abs(gap) <= self.slack)

    def _sets(self, rule: str) -> tuple[ModifiedSets, list[int]]:
        """The modified sets with the stored witnesses in them, and those that are no witnesses."""
        market = self.market
        chosen = self.options["rules"][rule]
        forged = []
        sets = modified_sets(
            self.auction,
            chosen["sets"],
            chosen["stay_out"],
            chosen["keep_own_sets"],
            chosen["penalties"],
        )
        stored = [name for name in TABLES if f"witness_{name}" in self.result]
        for k in range(self.result.sizes.get("witness", 0)):
            tables = {name: self.result[f"witness_{name}"].values[k] for name in stored}
            # Of equally cheap ways to miss requirements, maybe only one keeps to those cleared.
            feasible = sets.search.redispatch.market
            if (whole := complete(feasible, tables) or complete(market, tables)) is None:
                forged.append(k)
                continue
            z = whole.x
            cleared = np.allclose(z[market.is_volume], self.auction.dispatch.x[market.is_volume])
            over = (z - feasible.program.upper)[market.is_penalty].max(initial=0.0) > NEAR
            if cleared or (not over and sets.search.redispatch.witness(z, self.clock) is z):
                sets.search.pool.add(z)
            else:
                forged.append(k)
        return sets, forged

    def _lower_bound(self, rule: str, given: xr.Dataset, sets: ModifiedSets | None) -> Check:
        """No prices leave less uplift than the total cost less that of a mix that balances."""
        money, cost = self.market.scale.money, self.auction.dispatch.cost
        bound, total = (
            float(given[name]) / money for name in ("total_uplift_lower_bound", "total_uplift")
        )
        if rule not in (HULL, MODIFIED, *np.ravel(self.result.get("mix_rule", []))):
            return Check("the lower bound is its total uplift", bool(np.isclose(bound, total)))
        subject = "the stored mix proves the lower bound"
        # A mix's schedules are rounded, and HiGHS may take so narrow a program for infeasible.
        tries = (self._mix_cost(rule, sets, room, options) for room, options in MIX_TRIES)
        if bound > self.slack and not any(bound <= cost - mix + self.slack for mix in tries):
            return Check(subject, False, "it proves less")
        allowed = tol.DUAL_GAP * tol.traded_size(cost - total)
        if rule == MODIFIED:
            allowed = max(tol.modified_gap(cost), self.options["rules"][rule]["uplift_gap"] * total)
        met = total - bound <= allowed + self.slack or not given["converged"]
        return Check(
            subject, bound <= total + self.slack and met, "the bounds do not meet as claimed"
        )

    def _mix_cost(self, rule: str, sets: ModifiedSets | None, room: float, options: dict) -> float:
        market = self.market
        if "mix" not in self.result.dims:
            return np.inf
        mix = self.result[[name for name in self.result if str(name).startswith("mix_")]]
        mix = mix.isel(mix=mix["mix_rule"].values == rule)
        blocks = market.labels.participants.get_indexer(mix["mix_participant"].values)
        weights = mix["mix_weight"].values
        if blocks.min(initial=0) < 0 or weights.min(initial=0) < 0:
            return np.inf
        if not np.allclose(
            np.bincount(blocks, weights, market.participant_count), 1, rtol=0, atol=tol.SOLVER
        ):
            return np.inf
        tables = {name: mix[f"mix_{name}"].values for name in READINGS if f"mix_{name}" in mix}
        programs = []
        for k, block in enumerate(blocks):
            held = held_block(market, block, {name: tables[name][k] for name in tables}, room)
            if (part := held if sets is None else _within_set(sets, block, held, room)) is None:
                return np.inf
            programs.append(replace(part, cost=weights[k] * part.cost))
        coupling = sparse.csc_array(market.coupling)
        shares = [
            coupling[:, market.columns(i)] * w
            for i, w in zip([*blocks, market.grid_block], [*weights, 1])
        ]
        together = _side_by_side([*programs, market.block(market.grid_block)])
        return solve(market.coupled(together, sparse.hstack(shares)), **options).value


def _within_set(sets: ModifiedSets, block: int, held: Program, room: float) -> Program | None:
    """A part of the held program whose cheapest schedule is in the block's set, if any.

    Several components can make up one dispatch in several ways, of which a witness has one.
    """
    at = sets.market.columns(block)
    parts = [held]
    if sets.market.grouped[block]:
        volume = sets.market.is_volume[at]
        witnessed = sets.search.pool.schedules[:, at][:, volume]
        parts += [held.fixing(held.integer, sets.stay_out.example[at][held.integer])]
        parts += [held.bounding(volume, each - NEAR / 2, each + NEAR / 2) for each in witnessed]
    for part in parts:
        if not (found := solve(part, **EXACT)).found:
            continue
        if sets.inner.holds(block, found.x, NEAR) or sets.stay_out.contains(block, found.x, room):
            return part
    return None


def _side_by_side(programs: list[Program]) -> Program:
    half = len(programs) // 2
    if half < 2:
        return reduce(Program.beside, programs)
    return _side_by_side(programs[:half]).beside(_side_by_side(programs[half:]))
