"""From a network to a market with a dispatch: the steps that every entry point shares."""

import json
import math
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

import pandas as pd
import pypsa
import xarray as xr

from mchp_pypsa.case import Case
from mchp_pypsa.checks import ensure_valid
from mchp_pypsa.clock import Clock
from mchp_pypsa.errors import InputError, MarketWarning, SolverError, listed
from mchp_pypsa.formats.draft import NOTICES
from mchp_pypsa.formulation.attributes import PASSIVE
from mchp_pypsa.formulation.compile import Compiled, compile_market
from mchp_pypsa.formulation.held import held_tables, partly_committed
from mchp_pypsa.formulation.model import ExtraFunctionality, ModelOptions, formulate
from mchp_pypsa.formulation.rolling import mend_initial_levels
from mchp_pypsa.market.market import Dispatch, money_size
from mchp_pypsa.market.tables import aligned
from mchp_pypsa.solve.given import complete
from mchp_pypsa.violations import broken_limits

HELD = "held by the network"
DEFAULT_SECONDS = 300.0
CLEARING_SHARE = 0.6  # of the time limit, so that the rules are left some


@dataclass
class Opened:
    network: pypsa.Network  # as given
    compiled: Compiled
    case: Case
    notices: list[str]
    held: bool  # whether the network's own dispatch is to be priced

    def notify(self, notice: str) -> None:
        self.notices.append(notice)
        warnings.warn(notice, MarketWarning, stacklevel=2)

    def find_dispatch(self, mip_gap: float, clock: Clock) -> str:
        """Take the network's own dispatch if it is solved, else clear. Says which."""
        n, case = self.network, self.case
        if not self.held:
            case.clear(mip_gap, clock.share(CLEARING_SHARE, "clearing"))
            gap = (case.dispatch.cost - case.cost_bound) / money_size(case.dispatch.cost)
            if gap > mip_gap + 1e-7:
                self.notify(
                    f"Clearing stopped at a gap of {gap:.3%}, above the {mip_gap:.3%} asked for. "
                    "What the dispatch costs above the optimum is part of every total uplift."
                )
            return "cleared"
        tables = held_tables(n, case.market.labels)
        if (dispatch := complete(case.market, tables)) is None:
            lossy = any(n.c[kind].dynamic.get("loss", pd.DataFrame()).size for kind in PASSIVE)
            advice = "It was solved with losses: give the same transmission_losses, or clear"
            raise InputError(
                "The solved network holds a dispatch that is not feasible. "
                f"{broken_limits(self.compiled, tables)}\n{advice if lossy else 'Clear'} the "
                "market anew with clear='afresh' (--afresh)."
            )
        case.cleared = dispatch
        with suppress(SolverError):  # it only bounds how far the dispatch is from the optimum
            case.hull(clock.share(CLEARING_SHARE))
        return HELD

    def dispatch_in(self, result: xr.Dataset) -> Dispatch:
        """The dispatch that a result records, checked against this market."""
        market = self.case.market
        if "dispatch" not in result:
            raise InputError("The result has no dispatch, since the market was not cleared.")
        axes = {"snapshot": market.labels.snapshots, "participant": market.labels.participants}
        # What a participant lacks is NaN in state_of_charge.
        fills = {"dispatch": None, "status": None, "reserve": None, "state_of_charge": math.nan}
        tables = {
            name: aligned(result[name], f"The result's {name} values", fill, **axes)
            for name, fill in fills.items()
            if name in result
        }
        branches = {"snapshot": market.labels.snapshots, "branch": market.labels.branches}
        tables["flow"] = aligned(result["flow"], "The result's flows", None, **branches)
        if (dispatch := complete(market, tables)) is None:
            broken = broken_limits(self.compiled, tables)
            raise InputError(f"The result's dispatch does not fit the network. {broken}")
        return dispatch


def open_market(
    n: pypsa.Network,
    options: ModelOptions,
    extra: ExtraFunctionality | None,
    clock: Clock,
    held: bool = False,
) -> Opened:
    """With `held`, a solved network's own dispatch is to be priced, if it has a usable one."""
    if not isinstance(n, pypsa.Network):
        raise InputError(f"Expected a pypsa.Network, not {type(n).__name__}. Use read() for files.")
    found = ensure_valid(n, options.ignore)
    notices, held = found.warnings, held and n.is_solved
    if held and (relaxed := partly_committed(n)):
        held = False
        notices.append(
            f"The solved network commits {listed(relaxed)} only in part, as a relaxation does. "
            "That is no dispatch, so the market is cleared afresh."
        )
    notices += mend_initial_levels(found.network, held)
    clock.share(1, "model").report("building")
    compiled = compile_market(formulate(found.network, options), extra)
    opened = Opened(n, compiled, Case(compiled.market), list(n.meta.get(NOTICES, [])), held)
    for notice in (*notices, *compiled.formulation.notices):
        opened.notify(notice)
    return opened


def reopen(
    n: pypsa.Network, result: xr.Dataset, extra: ExtraFunctionality | None, clock: Clock
) -> Opened:
    """The market as it was when the result was priced."""
    saved = json.loads(result.attrs.get("options", "{}"))
    options = model_options(**{f.name: saved.get(f.name, f.default) for f in fields(ModelOptions)})
    return open_market(n, options, extra, clock, saved.get("dispatch") == HELD)


def model_options(
    transmission_losses: Any = False,
    branch_outages: Sequence[str] | bool = False,
    value_of_lost_load: float | None = None,
    ignore: Sequence[str] = (),
) -> ModelOptions:
    if not isinstance(transmission_losses, int | dict | None):
        raise InputError(
            f"transmission_losses must be True, or as for PyPSA, not {transmission_losses!r}."
        )
    if value_of_lost_load is not None:
        check_number("value_of_lost_load", value_of_lost_load, "a positive price", 1e-12, 1e12)
    if isinstance(branch_outages, str):
        branch_outages = [branch_outages]
    if branch_outages is not None and not isinstance(branch_outages, bool):
        names: Any = branch_outages
        branch_outages = [":".join(name) if isinstance(name, tuple) else name for name in names]
    ignore = [ignore] if isinstance(ignore, str) else list(map(str, ignore or ()))
    return ModelOptions(
        transmission_losses or False, branch_outages or False, value_of_lost_load, ignore
    )


def start_clock(time_limit: float | None) -> Clock:
    if time_limit is not None:
        check_number("time_limit", time_limit, "a positive number of seconds", 1e-12, math.inf)
    return Clock(DEFAULT_SECONDS if time_limit is None else time_limit)


def check_number(name: str, value: Any, wanted: str, least: float, most: float) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not least <= float(value) <= most:
        raise InputError(f"{name} must be {wanted}, not {value!r}.")
