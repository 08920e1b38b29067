"""The first half of the way: network → linopy model → market → dispatch."""

import copy
import json
import math
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, fields, replace

import pandas as pd
import pypsa
import xarray as xr

from mchp_pypsa.checks import check, check_network, ensure_valid
from mchp_pypsa.errors import (
    InfeasibleError,
    InputError,
    MarketWarning,
    NoScheduleError,
    PluginError,
    SolverError,
    listed,
)
from mchp_pypsa.formulation.compile.compiler import CompiledModel, compile_market
from mchp_pypsa.formulation.family import ModelOptions
from mchp_pypsa.formulation.interop.conflicts import conflict
from mchp_pypsa.formulation.interop.solved_network import held_tables, partly_committed
from mchp_pypsa.formulation.interop.violations import broken_limits
from mchp_pypsa.formulation.model import ExtraFunctionality, formulate
from mchp_pypsa.formulation.network.attributes import PASSIVE
from mchp_pypsa.formulation.network.horizon import solved_part, without_period
from mchp_pypsa.formulation.network.memory_check import check_model_fits, least_columns
from mchp_pypsa.formulation.network.quiet import quiet_pypsa
from mchp_pypsa.formulation.network.rolling_horizon import mend_initial_levels, spare_window_starts
from mchp_pypsa.internals import network_copy
from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.align import aligned
from mchp_pypsa.market.market import Dispatch, Market
from mchp_pypsa.plugin.hooks import Clearing
from mchp_pypsa.plugin.open_market import OpenMarket, dispatch_of
from mchp_pypsa.plugin.registry import cause
from mchp_pypsa.readers.draft import NOTICES
from mchp_pypsa.runtime.clock import Clock, note_cut_short, out_of_time, overtime, watching_time
from mchp_pypsa.runtime.progress import Fact, report, stage
from mchp_pypsa.settlement.variables import TABLES, VARIABLES
from mchp_pypsa.solve.auction import Auction
from mchp_pypsa.solve.backend.external_solver import MilpSolver
from mchp_pypsa.solve.clearing.complete_dispatch import complete
from mchp_pypsa.solve.clearing.gap import UPLIFT_SHARE, GapTarget
from mchp_pypsa.solve.clearing.incumbent import LENGTHY
from mchp_pypsa.solve.clearing.infeasibility import grid_conflict

HELD = "held by the network"
CHEAPEST_SHARE = 0.25  # of clearing's time, for the cheapest dispatch, where a plugin clears too
CENT = 0.01  # a gap that passes its target by less is not worth a notice


@dataclass
class BuiltMarket:
    """A network's market, ready to clear, with the notices that building it has raised."""

    network: pypsa.Network  # as given, in the market's snapshots
    compiled: CompiledModel
    auction: Auction
    notices: list[str]
    held: bool  # whether the network's own dispatch is to be priced

    def notify(self, notice: str) -> None:
        self.notices.append(notice)
        warnings.warn(notice, MarketWarning, stacklevel=2)

    def holding(self, n: pypsa.Network) -> "BuiltMarket":
        """The same market, for `n`: a copy of its network that holds a dispatch.

        Its solvers start anew, as they would on another worker.
        """
        auction = copy.copy(self.auction)
        return replace(self, network=n, auction=auction, held=True, notices=list(self.notices))

    @contextmanager
    def naming_conflicts(self) -> Iterator[None]:
        """Say why, if the work within finds a participant with no schedule."""
        try:
            yield
        except NoScheduleError as error:
            cause = ""
            with suppress(InputError, SolverError):
                if error.participant in self.auction.market.labels.participants:
                    cause = conflict(check(self.network).network, error.participant)
                else:
                    cause = grid_conflict(self.auction.own.grid.limits)
            advice = "Check its initial state, ramps, fixed values and any rows of your own."
            raise InfeasibleError(f"{error} {cause or advice}") from None

    def clear(
        self, clearing: Clearing | None, mip_gap: float | None, solver: MilpSolver, clock: Clock
    ) -> None:
        """A plugin's clearing comes after the cheapest dispatch, with which it is compared."""
        with stage("clearing", **self.auction.market.whole.dimensions) as running:
            self._clear(mip_gap, solver, clock.share(CHEAPEST_SHARE if clearing else 1.0))
            money, least = self.auction.market.scale.money, self.auction.least_cost
            running.facts = {
                "cost": float(least.upper * money),
                "bound": float(least.lower * money),
            }
        if clearing is None:
            return
        try:
            market = OpenMarket(self.network, self.compiled, solver, clock)
            with quiet_pypsa(), stage(f"clearing by {clearing.name}"):
                chosen = dispatch_of(self.compiled, answer := clearing.clear(market))
        except (InfeasibleError, MemoryError):
            raise
        except Exception as error:
            raise PluginError(f"The clearing '{clearing.name}' failed: {cause(error)}") from error
        self.auction.take(chosen)
        if answer.lower_bound is not None:
            note_cut_short()
            self.notify(
                f"The clearing '{clearing.name}' stopped early. Its best dispatch costs between "
                "clearing_lower_bound and total_cost."
            )

    def _clear(self, mip_gap: float | None, solver: MilpSolver, clock: Clock) -> None:
        auction = self.auction
        if not solver.is_highs and not auction.market.program.integer.any():
            self.notify(f"Nothing is to be committed, so HiGHS clears in place of '{solver.name}'.")
        elif not solver.words.seconds:
            self.notify(f"The solver '{solver.name}' stops at its own gap and time limit.")
        with quiet_pypsa(), watching_time() as cut_short:
            auction.clear(mip_gap, clock, solver)
        cost, bound = auction.dispatch.cost, auction.least_cost.lower
        hull = auction.convex_hull.solved
        target = GapTarget(mip_gap, hull.solution.value if hull else -math.inf)
        if (cost - bound) * auction.market.scale.money <= solver.absolute_gap:
            return
        if (gap := (cost - bound) / tol.money_size(cost)) > target.relative + tol.DUAL_GAP:
            digits = next(
                (k for k in range(3, 9) if f"{gap:.{k}%}" != f"{target.relative:.{k}%}"), 3
            )
            short = f"at a gap of {gap:.{digits}%}, above the {target.relative:.3%} asked for"
        elif cost - bound > target.allowed(cost, cost) + CENT and mip_gap is None:
            short = (
                f"up to {(cost - bound) * auction.market.scale.money:,.2f} above the optimum, "
                f"which is more than {UPLIFT_SHARE:.0%} of the convex hull's uplift"
            )
        else:
            return
        advice = ""
        if cut_short.is_set():
            advice = " A larger time_limit (--time-limit) would let it go on."
        elif mip_gap is None and solver.is_highs:
            advice = " To search on until the time limit, give mip_gap=0 (--mip-gap 0)."
        self.notify(
            f"Clearing stopped {short}. "
            f"What the dispatch costs above the optimum is part of every total uplift.{advice}"
        )

    def findings(self) -> dict[str, float]:
        """What clearing proved, in the user's money, for a later call that holds its dispatch."""
        auction = self.auction
        least = auction.least_cost
        found = {"total_cost": auction.dispatch.cost}
        found["total_cost_lower_bound"] = tol.at_most(least.lower, least.upper, "cost")
        if auction.dispatch.by_plugin:
            found["cheapest_cost"] = least.upper
            found["clearing_lower_bound"] = auction.dispatch.lower_bound
        return {name: value * auction.market.scale.money for name, value in found.items()}

    def hold(self, clock: Clock, findings: Mapping[str, float]) -> None:
        """Take the network's own dispatch, with any `findings` of the call that cleared it."""
        n, auction = self.network, self.auction
        tables = held_tables(n, self.compiled)
        if (dispatch := complete(auction.market, tables)) is None:
            lossy = any(n.c[kind].dynamic.get("loss", pd.DataFrame()).size for kind in PASSIVE)
            advice = "It was solved with losses: give the same transmission_losses, or clear"
            raise InputError(
                "The solved network holds a dispatch that is not feasible. "
                f"{broken_limits(self.compiled, tables)}\n{advice if lossy else 'Clear'} the "
                "market anew with clear='afresh' (--afresh)."
            )
        known = {name: value / auction.market.scale.money for name, value in findings.items()}
        if not math.isclose(known.get("total_cost", math.nan), dispatch.cost, rel_tol=tol.ROUNDING):
            known = {}
        if known:
            auction.least_cost.prove(known["total_cost_lower_bound"])
        if "cheapest_cost" in known:
            auction.least_cost.attain(known["cheapest_cost"])
            dispatch = replace(dispatch, lower_bound=known["clearing_lower_bound"], by_plugin=True)
        auction.take(dispatch)
        with suppress(SolverError):  # it only bounds how far the dispatch is from the optimum
            auction.bound_cost(clock)

    def dispatch_in(self, result: xr.Dataset) -> Dispatch:
        """The dispatch that a result records, checked against this market."""
        market = self.auction.market
        if "dispatch" not in result:
            raise InputError("The result has no dispatch, since the market was not cleared.")
        labels = market.labels
        if "deviation" in result:  # It also lists who was only in the earlier market.
            result = result.isel(
                participant=result.indexes["participant"].isin(labels.participants)
            )
        tables = {}
        places = {"participant": labels.participants, "component": labels.components}
        places |= {
            "snapshot": labels.snapshots,
            "branch": labels.branches,
            "product": labels.products,
        }
        for name in (name for name in TABLES if name in result):
            fill = math.nan if "state_of_charge" in name else None  # for one that stores nothing
            what = f"The result's {name} values"
            axes = {dim: places[dim] for dim in VARIABLES[name][0]}
            tables[name] = aligned(result[name], what, fill, **axes)
        missed = {}
        for kind, _, axis in market.penalties:
            if axis is not None and (name := kind.amount.name) in result:
                axes = {"snapshot": labels.snapshots, str(axis.name): axis}
                missed[name] = aligned(result[name], f"The result's {name} values", None, **axes)
        if (dispatch := complete(market, tables | missed) or complete(market, tables)) is None:
            broken = broken_limits(self.compiled, tables)
            raise InputError(f"The result's dispatch does not fit the network. {broken}")
        return dispatch


def build_market(
    n: pypsa.Network,
    options: ModelOptions,
    extra: ExtraFunctionality | None,
    held: bool = False,
    is_checked: bool = False,
) -> BuiltMarket:
    """With `held`, a solved network's own dispatch is to be priced, if it has a usable one.

    One that `is_checked` is our own copy of such a network, or a day of it. Any dispatch in it is
    ours too. A day need not pass the checks by itself: a limit may have no value on that day.
    """
    check_network(n)
    n, notices = without_period(n)
    held = held and n.is_solved
    if held and not n.has_scenarios and (relaxed := partly_committed(n)):
        held = False
        notices.append(
            f"The solved network commits {listed(relaxed)} only in part, as a relaxation does. "
            "That is no dispatch, so the market is cleared afresh."
        )
    if is_checked:
        work = network_copy(n)
    else:
        with stage("checks"):
            found = ensure_valid(n, options.ignore)
        notices += found.warnings
        work = found.network
    if held and not is_checked:
        work, cut = solved_part(work)
        n = solved_part(n)[0] if cut else n
        notices = notices + cut
        notices += spare_window_starts(work)
    check_model_fits(work)
    notices += [] if is_checked else mend_initial_levels(work, held)
    lengthy = least_columns(work) > LENGTHY

    def check_time() -> None:
        if lengthy and overtime(0.0).expired:
            raise out_of_time("the model was built")

    with stage("model", snapshots=len(work.snapshots), buses=len(work.c["Bus"].static)):
        report("building")
        formulation = formulate(work, options, check_time)
    with stage("compilation") as running:
        compiled = compile_market(formulation, extra)
        running.facts = _size(compiled.market)
    check_time()
    built = BuiltMarket(n, compiled, Auction(compiled.market), list(n.meta.get(NOTICES, [])), held)
    for notice in (*notices, *compiled.formulation.notices):
        built.notify(notice)
    return built


def _size(market: Market) -> dict[str, Fact]:
    """For the log."""
    contingencies = market.program.contingencies
    return {
        "participants": market.participant_count,
        "on_the_dynamic_program": len(market.unit_blocks),
        **market.program.dimensions,
        "coupling_rows": len(market.demand),
        "contingency_limits": contingencies.count if contingencies else 0,
    }


def rebuild_market(
    n: pypsa.Network, result: xr.Dataset, extra: ExtraFunctionality | None
) -> BuiltMarket:
    """The market as it was when the result was priced."""
    held = json.loads(result.attrs.get("options", "{}")).get("dispatch") == HELD
    return build_market(n, saved_options(result), extra, held)


def saved_options(result: xr.Dataset) -> ModelOptions:
    saved = json.loads(result.attrs.get("options", "{}"))
    return ModelOptions(**{f.name: saved.get(f.name, f.default) for f in fields(ModelOptions)})
