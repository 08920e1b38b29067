"""What a participant could have been scheduled to do: its modified set, for an operator to tell."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pypsa
import xarray as xr

from mchp_pypsa.api.arguments import check_gap, model_options, seconds_allowed
from mchp_pypsa.built_market import BuiltMarket, build_market
from mchp_pypsa.errors import InputError, within_memory
from mchp_pypsa.formulation.model import ExtraFunctionality
from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.align import aligned
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.labels import participant_number
from mchp_pypsa.market.market import Market
from mchp_pypsa.market.reasons import IN_WORDS, in_words
from mchp_pypsa.plugin.options import chosen
from mchp_pypsa.rules.modified.held_back import held_back
from mchp_pypsa.rules.modified.rule import modified_convex_hull
from mchp_pypsa.rules.modified.sets.modified_sets import ModifiedSets
from mchp_pypsa.rules.modified.witness_search.lp_rounding import least_demand_cost
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.runtime.progress import report, stage
from mchp_pypsa.settlement.variables import dataset
from mchp_pypsa.solve.backend.presets import EXACT
from mchp_pypsa.solve.backend.solver import solve
from mchp_pypsa.solve.clearing.complete_dispatch import held_block

ROUGH_GAP = 0.01  # for a dispatch that only starts the search


@dataclass(frozen=True)
class Verdict:
    """Whether a central dispatch could have given a schedule. True in an `if` only if so."""

    possible: bool | None  # None if time ran out
    reason: str
    witness: xr.Dataset | None = None  # `dispatch`, `status` and `flow`

    def __bool__(self) -> bool:
        return bool(self.possible)


class Opportunities:
    """One participant's volumes in witnesses, as in `dispatch`. Stay-out schedules are apart."""

    def __init__(self, built: BuiltMarket, block: int, seconds: float, penalties: str) -> None:
        auction = built.auction
        self._market, self._block, self._seconds = auction.market, block, seconds
        kept = np.arange(auction.market.block_count) != block
        self._sets = ModifiedSets(auction.own, auction.dispatch.x, kept, penalties=penalties)
        self._search = self._sets.search
        self._at = auction.market.columns(block)
        self.participant: str = auction.market.name(block)

    @property
    def least(self) -> xr.DataArray:
        """MW by snapshot. No witness gives less."""
        return self.limits["least"]

    @property
    def most(self) -> xr.DataArray:
        """MW by snapshot. No witness gives more."""
        return self.limits["most"]

    @property
    def converged(self) -> bool:
        """Whether witnesses attain every limit, rather than time running out first."""
        limits = self.limits
        apart = abs(limits.least - limits.least_witnessed) + abs(
            limits.most - limits.most_witnessed
        )
        return bool((apart <= 1e-3 * self._market.scale.power).all())

    @cached_property
    def limits(self) -> xr.Dataset:
        """`least` and `most`, and how far witnesses were found to go."""
        market = self._market
        clock = Clock(self._seconds)
        count = len(market.hours)
        ends = np.empty((2, 2, count))
        reading = market.readings["dispatch"][self._block :: market.participant_count][
            :, self._at
        ].toarray()
        probes = [(k, t) for t in range(count) for k in (0, 1)]
        with stage(self.participant):
            for done, (k, t) in enumerate(probes):
                report(f"limit {done + 1} of {len(probes)}")
                side = 2 * k - 1
                share = clock.share(min(3 / (len(probes) - done), 1))  # Most need far less.
                ends[:, k, t] = side * np.array(self._farthest(side * reading[t], share))
        names = ("least", "most", "least_witnessed", "most_witnessed")
        tables = ends.reshape(4, count) * market.scale.power + 0.0
        variables = {name: ("snapshot", row, {"units": "MW"}) for name, row in zip(names, tables)}
        return xr.Dataset(variables, {"snapshot": market.labels.snapshots.to_numpy()})

    def test(self, schedule: Any) -> Verdict:
        """Look for a witness in which the participant has this MW in each snapshot."""
        market, search, block = self._market, self._search, self._block
        clock = Clock(self._seconds)
        if np.ndim(schedule) == 0:
            schedule = np.full(len(market.hours), schedule)
        volumes = aligned(schedule, "The volumes", snapshot=market.labels.snapshots)
        own = solve(held_block(market, block, {"dispatch": volumes}, 0.0), **EXACT)
        if not own.found:
            return Verdict(False, "Its own limits, ramps or minimum times do not allow it.")

        search.lp_rounding.seek([(block, own.x)], clock.share(0.5), thorough=True)
        least_demand = least_demand_cost(search.redispatch)
        while (witness := self._witness(own.x, clock)) is None:
            finding = search.cutting_planes.witness_for(
                block,
                own.x,
                tol.SAME_VOLUME / 2,
                clock,
                cost=least_demand,
                net=market.grouped[block],
            )
            if finding.bound == -math.inf:
                return Verdict(False, self._why_not(own.x, clock))
            search.cutting_planes.learn(finding)
            if clock.expired or (finding.final and not finding.witnessed):
                return Verdict(None, "No witness was found, nor ruled out, in the time allowed.")
            if finding.witnessed:
                z = finding.witnesses[0][0]
                best = (
                    search.redispatch.solve(z, clock)
                    if search.redispatch.trivially_witness(z)
                    else None
                )
                witness = best.x if best is not None and best.optimal else z
                break
        why = "The witness stays optimal when every volume and status is capped at it."
        return Verdict(True, why, _tables(market, witness))

    def _witness(self, x: Array, clock: Clock) -> Array | None:
        """A pooled dispatch with these volumes, re-dispatched so that its statuses hold too."""
        pool = self._search.pool
        volume = self._market.is_volume[self._at]
        for z in pool.witnesses:
            if (abs(z[self._at] - x)[volume] <= tol.SAME_VOLUME).all():
                best = self._search.redispatch.solve(z, clock)
                if (
                    best.optimal
                    and (abs(best.x[self._at] - x)[volume] <= 10 * tol.SAME_VOLUME).all()
                ):
                    return best.x
                if best.optimal and self._search.redispatch.witness(z, clock) is z:
                    return z
        return None

    def _why_not(self, x: Array, clock: Clock) -> str:
        sets, block, power = self._sets, self._block, self._market.scale.power
        found, causes = held_back(sets, block, x, clock)
        why = IN_WORDS[found]
        if causes:
            first = causes[0]
            limits = [(cause.by, cause.outage) for cause in causes]
            snapshot = self._market.labels.snapshots[first.snapshot]
            why += " " + in_words(snapshot, first.mw * power, first.own_mw * power, limits)
        stays_out = sets.stay_out.contains(block, x)
        return why + " It counts all the same, as a way of staying out." * stays_out

    def _farthest(self, probe: Array, clock: Clock) -> tuple[float, float]:
        """Bounds on the most of probe·x over witnesses: from outside, and attained."""
        search, block, at = self._search, self._block, self._at
        margins = np.zeros(self._market.program.size)
        margins[at] = probe
        own = self._sets.subproblems.best(margins, np.arange(self._market.block_count) == block)
        bound = float(own.best_profit[block])
        if search.pool.most(block, probe) < bound - tol.SAME_VOLUME:
            search.lp_rounding.seek([(block, own.x[at])], clock.share(0.3), thorough=True)
        return search.cutting_planes.farthest(block, probe, bound, clock), search.pool.most(
            block, probe
        )


@within_memory()
def opportunities(
    n: pypsa.Network,
    participant: str,
    *,
    mip_gap: float | None = None,
    time_limit: float | None = None,
    extra_functionality: ExtraFunctionality | None = None,
    penalties: str = "as_cleared",
    **options: Any,
) -> Opportunities:
    """Find what a central dispatch could have scheduled a participant to do.

    Parameters
    ----------
    n : pypsa.Network
        The market.
    participant : str
        Its name, or its label such as "Generator:gas".
    mip_gap : float, optional
        The gap of the clearing from which the search starts, by default 0.01. It changes the answer
        only through the penalties that are paid. Where those count, the default is that of `price`,
        and a solved network's own dispatch is taken.
    time_limit : float, optional
        Seconds for each question asked, 300 by default.
    extra_functionality : callable, optional
        As for `price`.
    penalties : {"as_cleared", "allowed"}
        Whether a witness may overflow, shed and miss reserve only as far as the cleared dispatch.
    **options
        `transmission_losses`, `branch_outages`, `value_of_lost_load`, `over_generation_cost` and
        `ignore`, as for `price`.

    Returns
    -------
    Opportunities
        `least` and `most` are MW by snapshot, and `converged` says whether they are attained.
        `test(schedule)` returns a verdict, with `possible`, a `reason` and a `witness` dispatch.

    Raises
    ------
    InputError
        If there is no such participant. Otherwise as `price`.

    Examples
    --------
    >>> could = mchp.opportunities(mchp.read("borokhov-1"), "producer")
    >>> could.test(could.most + 1).possible
    False
    """
    clock = Clock(seconds := seconds_allowed(time_limit))
    if mip_gap is not None:
        check_gap(mip_gap)
    chosen(modified_convex_hull, "opportunities", {"penalties": penalties})
    built = build_market(n, model := model_options(**options), extra_functionality)
    block = participant_number(built.auction.market.labels.participants, participant)
    as_cleared = penalties == "as_cleared" and built.auction.market.is_penalty.any()
    if as_cleared and n.is_solved:
        built = build_market(n, model, extra_functionality, held=True)
    if built.held:
        try:
            built.hold(clock.share(0.1), {})
        except InputError:
            built.notify("The solved network's dispatch is not feasible, so it is cleared afresh.")
    if built.auction.cleared is None:
        gap = ROUGH_GAP if mip_gap is None and not as_cleared else mip_gap
        with built.naming_conflicts(), stage("clearing"):
            built.auction.clear(gap, clock)
    return Opportunities(built, block, seconds, penalties)


def _tables(market: Market, x: Array) -> xr.Dataset:
    labels = market.labels
    names = ["dispatch", "status", "flow"] + ["component_dispatch"] * bool(len(labels.components))
    tables = dataset({name: market.read(name, x) for name in names})
    if len(labels.components):
        tables = tables.assign_coords(component=list(labels.components))
    return tables.assign_coords(
        snapshot=labels.snapshots.to_numpy(),
        participant=list(labels.participants),
        branch=list(labels.branches),
    )
