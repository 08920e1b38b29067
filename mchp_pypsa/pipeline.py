"""The one way through: network → linopy model → market → dispatch → rule → settlement → Dataset."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from threading import Event
from typing import Any, Literal

import numpy as np
import pandas as pd
import pypsa
import xarray as xr

from mchp_pypsa.built_market import HELD, BuiltMarket, build_market
from mchp_pypsa.checks import check_network, ensure_valid
from mchp_pypsa.checks.many_days import many_days_notice
from mchp_pypsa.errors import InfeasibleError, InputError, PluginError, SolverError, within_memory
from mchp_pypsa.formulation.family import ModelOptions
from mchp_pypsa.formulation.model import ExtraFunctionality
from mchp_pypsa.formulation.network.fingerprint import fingerprint
from mchp_pypsa.formulation.network.horizon import without_period
from mchp_pypsa.later.columns import keep_to_positions
from mchp_pypsa.later.earlier import LaterOptions, earlier_result, positions_in
from mchp_pypsa.later.holding import Holding
from mchp_pypsa.later.positions import position_values, with_positions
from mchp_pypsa.later.windows import keeping_to
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.ftr_portfolio import Portfolio
from mchp_pypsa.plugin import registry
from mchp_pypsa.plugin.cleared_market import ClearedMarket
from mchp_pypsa.plugin.hooks import Charging, Clearing, Rule
from mchp_pypsa.plugin.prices import dual_prices
from mchp_pypsa.readers.ftrs import read_portfolio
from mchp_pypsa.runtime.clock import Clock, note_cut_short, time_limited, watching_time
from mchp_pypsa.runtime.progress import announce, recording_stages, report, stage
from mchp_pypsa.runtime.threads import repeatable_sums
from mchp_pypsa.settlement.money.bills import rebilled, with_bills
from mchp_pypsa.settlement.money.side_payments import recorded
from mchp_pypsa.settlement.optimum import wide_ranges
from mchp_pypsa.settlement.ranges import WantedRanges, endless_prices, price_ranges, requested_rows
from mchp_pypsa.settlement.result import Settlement
from mchp_pypsa.settlement.unbounded import unbounded_notice
from mchp_pypsa.settlement.variables import STAGES, stage_times, with_inventory
from mchp_pypsa.solve.backend.external_solver import MilpSolver, without_credentials
from mchp_pypsa.solve.clearing.gap import GapTarget
from mchp_pypsa.tables.cells import Spelling
from mchp_pypsa.tables.times import Times

BUILT_IN = ("marginal", "convex_hull", "modified_convex_hull")
CLEARING_SHARE = 0.6  # of the time limit, so that the rules are left some
SETTLING_SHARE = 0.05  # of it again, to settle the prices of a market that found no dispatch
NO_DISPATCH = "Clearing found no dispatch, so there are prices and a bound on cost, but no uplifts."
CUT_SHORT = "The time limit cut a step short, so another run may give another result."


@dataclass(frozen=True)
class Request:
    """The arguments of `price`, checked."""

    rules: list[tuple[Rule, dict[str, Any]]]  # each with its options
    sets: str
    stay_out: str
    model: ModelOptions
    extra_functionality: ExtraFunctionality | None
    clear: bool | Literal["afresh"]
    clearing: Clearing | None
    mip_gap: float | None
    solver: MilpSolver
    seconds: float
    price_ranges: WantedRanges
    reference_bus: str | None
    ftrs: Any  # a table, or the Portfolio that was read from one
    hubs: Any
    spelling: Spelling  # of those two tables
    side_payments: dict[str, str]  # by rule, where there is a choice
    charging: Charging | None = None
    later: LaterOptions | None = None  # if the market follows another
    after: Any = None  # that market's result, and then its positions in this one's snapshots
    fingerprint: str = ""  # of the user's network, where the one that is priced is a changed copy
    is_checked: bool = False  # whether that is a copy, or a day, of one that has passed the checks

    def build(self, n: pypsa.Network, held: bool = False) -> BuiltMarket:
        return build_market(n, self.model, self.extra_functionality, held, self.is_checked)

    def rights(self, buses: pd.Index, market: Times) -> Portfolio:
        return read_portfolio(self.ftrs, self.hubs, buses, market, self.spelling, self.model.ignore)

    def following(self, after: Any, scenario: str | None = None) -> tuple["Request", xr.Dataset]:
        """With the earlier result. Both markets make the same side payments: by default, its."""
        earlier = earlier_result(after, [rule.name for rule, _ in self.rules], scenario)
        earlier = rebilled(earlier, self.side_payments)
        return replace(self, side_payments=recorded(earlier)), earlier

    def about_clearing(self) -> dict[str, Any]:
        """As results and studies record it."""
        return {
            "mip_gap": GapTarget(self.mip_gap).relative,
            "gap_beside_uplift": self.mip_gap is None,
            "clearing": self.clearing and self.clearing.name,
            "solver_name": self.solver.name,
            "solver_options": self.solver.public_options,
        }


@dataclass(frozen=True)
class EarlierClearing:
    """What another call learnt in finding the dispatch that a network now holds."""

    findings: Mapping[str, float]  # see `BuiltMarket.findings`
    notices: list[str]
    stage_seconds: Mapping[str, float]
    built: BuiltMarket | None  # which spares building the market again

    def market_holding(self, n: pypsa.Network, request: Request) -> BuiltMarket:
        built = self.built.holding(n) if self.built else request.build(n, held=True)
        built.notices += [notice for notice in self.notices if notice != CUT_SHORT]
        if CUT_SHORT in self.notices:
            note_cut_short()
        return built


@within_memory()
def price_later_market(n: pypsa.Network, request: Request) -> xr.Dataset:
    """A market that follows `request.after`."""
    check_network(n)
    plain, notices = without_period(n)
    request, earlier = request.following(request.after)
    assert request.later is not None
    positions, placed = positions_in(plain, earlier)
    found = ensure_valid(plain, request.model.ignore)
    held = Holding(found.network, positions, request.later)
    notices += found.warnings + placed + held.notices
    request = replace(
        request, after=positions, clear="afresh", fingerprint=fingerprint(n), is_checked=True
    )

    def price_at(network: pypsa.Network, missed: list[str]) -> xr.Dataset:
        return price_network(network, request, notices=[*notices, *missed])

    return keeping_to(held.window(), held.network, request.build, price_at)


@within_memory()
@repeatable_sums()
def price_network(
    n: pypsa.Network,
    request: Request,
    earlier: EarlierClearing | None = None,
    notices: Iterable[str] = (),
) -> xr.Dataset:
    stage_seconds = dict(earlier.stage_seconds if earlier else {})
    with (
        time_limited(request.seconds) as clock,
        watching_time() as cut_short,
        recording_stages(stage_seconds),
    ):
        try:
            result, failures = _price(n, request, earlier, notices, clock, cut_short)
        except SolverError as error:
            if error.result is not None:
                error.result.attrs[STAGES] = stage_times(stage_seconds)
            raise
    if result is not None:
        result.attrs[STAGES] = stage_times(stage_seconds)
    if failures or result is None:
        raise PluginError("\n".join(failures), result) from next(iter(failures.values()))
    return result


def _price(
    n: pypsa.Network,
    request: Request,
    earlier: EarlierClearing | None,
    notices: Iterable[str],
    clock: Clock,
    cut_short: Event,
) -> tuple[xr.Dataset | None, dict[str, Exception]]:
    """The result, if any rule gave one, and the failures of the others."""
    # network → linopy model → market
    if earlier:
        built = earlier.market_holding(n, request)
    else:
        held = bool(request.clear) and request.clear != "afresh" and not request.clearing
        built = request.build(n, held)
        if request.clear and not built.held and (notice := many_days_notice(built.auction.market)):
            built.notify(notice)
            announce(notice)
    ranges = requested_rows(built.auction.market, request.price_ranges)
    with stage("grid and FTRs"):  # now, so that a bad FTR table costs no solve
        settlement = _settlement(built, request)
    for notice in (*notices, *registry.rules().problems):
        built.notify(notice)

    with built.naming_conflicts():
        # market → dispatch
        with stage("units"):
            built.auction.check_units()
        if built.held:
            with stage("given dispatch"):
                built.hold(clock.share(CLEARING_SHARE), earlier.findings if earlier else {})
        elif request.clear:
            try:
                built.clear(
                    request.clearing, request.mip_gap, request.solver, clock.share(CLEARING_SHARE)
                )
            except SolverError as error:
                _attach_prices(error, n, built, settlement, request, cut_short)
                raise
            if request.later and not request.clearing:
                keep_to_positions(built.auction, request.after, clock)
        origin = HELD if built.held else "cleared" if request.clear else "none"

        # dispatch → rule → settlement
        failures = _settle_rules(built, settlement, request, clock)
    with stage("price ranges"):
        _add_ranges_and_notices(built, settlement, ranges, clock)
    if not settlement.values:
        return None, failures
    return _result(n, built, settlement, request, origin, cut_short, failures), failures


def _result(
    n: pypsa.Network,
    built: BuiltMarket,
    settlement: Settlement,
    request: Request,
    origin: str,
    cut_short: Event,
    failures: dict[str, Exception],
) -> xr.Dataset:
    """settlement → Dataset. A charging that fails is added to the `failures`."""
    if cut_short.is_set():
        built.notify(CUT_SHORT)
    about = {
        "network": str(n.name),
        "fingerprint": request.fingerprint or fingerprint(n),
        "options": _recorded(request, origin, settlement),
        **Times(built.network.snapshots, n.meta).recorded,
    }
    with stage("result"):
        result = settlement.result(about, cut_short.is_set(), request.solver.words.package)
        if (cleared := built.auction.cleared) is not None:
            if request.later:
                result, missing = with_positions(result, request.after, n)
                for notice in missing:
                    built.notify(notice)
                duals = {name: prices.duals for name, prices in settlement.outcomes.items()}
                result = result.assign(
                    position_values(result, n, built.compiled, cleared.x, duals, request.later)
                )
            try:
                result = with_bills(result, request.side_payments, request.charging)
            except PluginError as error:
                failures[f"{error} The result charges by the MWh instead."] = error
                result = with_bills(result, request.side_payments)
    return with_inventory(result).assign_attrs(notices="\n".join([*built.notices, *failures]))


def _attach_prices(
    error: SolverError,
    n: pypsa.Network,
    built: BuiltMarket,
    settlement: Settlement,
    request: Request,
    cut_short: Event,
) -> None:
    """Convex hull prices need no dispatch. If clearing has found them, its error keeps them."""
    if built.auction.convex_hull.solved is None or built.auction.cleared is not None:
        return
    hull_only = replace(request, rules=[(registry.rules().get("rule", "convex_hull"), {})])
    with suppress(SolverError), time_limited(SETTLING_SHARE * request.seconds):
        over = Clock(0.0)  # so that the prices stay as clearing left them
        if not _settle_rules(built, settlement, hull_only, over):
            _add_ranges_and_notices(built, settlement, np.empty(0, int), over)
            error.result = _result(
                n, built, settlement, hull_only, "none", cut_short, {NO_DISPATCH: error}
            )
            error.args = (f"{error} The result has convex hull prices and a bound on cost.",)


def _settlement(built: BuiltMarket, request: Request) -> Settlement:
    labels = built.auction.market.labels
    rights = request.ftrs
    if not isinstance(rights, Portfolio | None):
        rights = request.rights(labels.buses, Times(labels.snapshots, built.network.meta))
    return Settlement(built.compiled.formulation, built.auction, rights, request.reference_bus)


def _settle_rules(
    built: BuiltMarket, settlement: Settlement, request: Request, clock: Clock
) -> dict[str, Exception]:
    """Returns the failures by message, which cost the other rules nothing."""
    auction = built.auction
    money = auction.market.scale.money
    failures = {}
    for rule, options in request.rules:
        try:
            with within_memory(), stage(rule.name) as running:
                report("pricing")
                market = ClearedMarket(built.network, built.compiled, auction, clock)
                prices = dual_prices(auction, rule.price(market, **options))
                # A rule's time includes the convex hull's, whoever has solved that first.
                seconds = running.seconds + sum(running.reused.values())
                running.facts["dual_value"] = (
                    auction.dual_value(prices.duals, prices.responses) * money
                )
                if prices.ceiling is not None:
                    running.facts["upper_bound"] = float(prices.ceiling * money)
            with within_memory(), stage("settlement", rule=rule.name):
                settlement.add(rule.name, prices)["seconds"] = seconds
        except Exception as error:
            our_bug = rule.name in BUILT_IN and not isinstance(error, InputError | SolverError)
            if our_bug or (isinstance(error, InfeasibleError) and auction.cleared is None):
                raise
            failures[f"The rule '{rule.name}' failed: {registry.cause(error)}"] = error
    return failures


def _add_ranges_and_notices(
    built: BuiltMarket, settlement: Settlement, rows: Array, clock: Clock
) -> None:
    """Ranges come after all rules, so that they take no rule's time."""
    for name, prices in settlement.outcomes.items():
        notices = list(prices.notices)
        values = settlement.values[name]
        if len(rows):
            ranges, missing = price_ranges(built.auction.market, prices, rows, clock)
            values.update(ranges)
            notices += missing
        endless, unknown = endless_prices(built.auction.market, prices, values, clock)
        notices += unknown + unbounded_notice(built.network, built.auction.market, name, endless)
        if not values["converged"]:
            notices.append("stopped before its bounds met, so its prices are the best found")
        for notice in notices:
            built.notify(f"{name}: {notice}.")
    for notice in (*settlement.notices, *wide_ranges(built.auction, settlement.values)):
        built.notify(notice)


def _public(options: dict[str, Any]) -> dict[str, Any]:
    """A rule may ask for the solver's options too."""
    theirs = options.get("solver_options")
    if not isinstance(theirs, Mapping):
        return options
    return options | {"solver_options": without_credentials(theirs)}


def _recorded(request: Request, origin: str, settlement: Settlement) -> dict[str, Any]:
    narrowed = [name for name, each in settlement.outcomes.items() if each.out_of_reach is not None]
    return {
        "rules": {rule.name: _public(options) for rule, options in request.rules},
        **{"sets": request.sets, "stay_out": request.stay_out},
        **request.about_clearing(),
        "time_limit": round(request.seconds, 3),
        "dispatch": origin,
        "extra_functionality": request.extra_functionality is not None,
        "reference_bus": request.reference_bus,
        **asdict(request.model),
        "narrowed_sets": narrowed,
        **({"charging": request.charging.name} if request.charging else {}),
        **({"after": asdict(request.later)} if request.later else {}),
    }
