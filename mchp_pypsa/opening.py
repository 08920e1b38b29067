"""From a network to a market with a dispatch: the steps that every entry point shares."""

import json
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

import pypsa
import xarray as xr

from mchp_pypsa.case import Case
from mchp_pypsa.checks import ensure_valid
from mchp_pypsa.clock import Clock
from mchp_pypsa.errors import InputError, MarketWarning
from mchp_pypsa.formats.draft import NOTICES
from mchp_pypsa.formulation.compile import Compiled, compile_market
from mchp_pypsa.formulation.held import held_tables
from mchp_pypsa.formulation.model import ExtraFunctionality, ModelOptions, formulate
from mchp_pypsa.market.market import Dispatch, money_size
from mchp_pypsa.market.tables import aligned
from mchp_pypsa.solve.given import complete

DEFAULT_SECONDS = 300.0
CLEARING_SHARE = 0.6  # of the time limit, so that the rules are left some


@dataclass
class Opened:
    network: pypsa.Network  # as given
    compiled: Compiled
    case: Case
    notices: list[str]

    def notify(self, notice: str) -> None:
        self.notices.append(notice)
        warnings.warn(notice, MarketWarning, stacklevel=2)

    def find_dispatch(self, mip_gap: float, clock: Clock) -> str:
        """Take the network's own dispatch if it is solved, else clear. Says which."""
        n, case = self.network, self.case
        if not n.is_solved:
            case.clear(mip_gap, clock.share(CLEARING_SHARE, "clearing"))
            gap = (case.dispatch.cost - case.cost_bound) / money_size(case.dispatch.cost)
            if gap > mip_gap + 1e-7:
                self.notify(
                    f"Clearing stopped at a gap of {gap:.3%}, above the {mip_gap:.3%} asked for. "
                    "What the dispatch costs above the optimum is part of every total uplift."
                )
            return "cleared"
        try:
            case.cleared = complete(case.market, held_tables(n, case.market.labels))
        except InputError as error:
            raise InputError(
                f"The solved network holds a dispatch that is not feasible: {error}. Give the "
                "options that it was solved with, or price a network that is not yet solved."
            ) from None
        case.hull(clock.share(CLEARING_SHARE))  # which bounds how far it is from the optimum
        return "held by the network"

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
        try:
            return complete(market, tables)
        except InputError as error:
            raise InputError(f"The result's dispatch does not fit the network: {error}.") from None


def open_market(
    n: pypsa.Network, options: ModelOptions, extra: ExtraFunctionality | None, clock: Clock
) -> Opened:
    if not isinstance(n, pypsa.Network):
        raise InputError(f"Expected a pypsa.Network, not {type(n).__name__}. Use read() for files.")
    notices = ensure_valid(n)
    clock.share(1, "model").report("building")
    compiled = compile_market(formulate(n, options), extra)
    opened = Opened(n, compiled, Case(compiled.market), list(n.meta.get(NOTICES, [])))
    for notice in (*notices, *compiled.formulation.notices):
        opened.notify(notice)
    return opened


def model_options(
    transmission_losses: Any = False,
    branch_outages: Sequence[str] | bool = False,
    value_of_lost_load: float | None = None,
) -> ModelOptions:
    if value_of_lost_load is not None:
        check_number("value_of_lost_load", value_of_lost_load, "a positive price", 1e-12, 1e12)
    if isinstance(branch_outages, str):
        branch_outages = [branch_outages]
    if branch_outages is not None and not isinstance(branch_outages, bool):
        names: Any = branch_outages
        branch_outages = [":".join(name) if isinstance(name, tuple) else name for name in names]
    return ModelOptions(transmission_losses, branch_outages or False, value_of_lost_load)


def recorded_options(result: xr.Dataset) -> ModelOptions:
    options = json.loads(result.attrs.get("options", "{}"))
    return model_options(**{f.name: options.get(f.name, f.default) for f in fields(ModelOptions)})


def start_clock(time_limit: float | None) -> Clock:
    if time_limit is not None:
        check_number("time_limit", time_limit, "a positive number of seconds", 1e-12, math.inf)
    return Clock(DEFAULT_SECONDS if time_limit is None else time_limit)


def check_number(name: str, value: Any, wanted: str, least: float, most: float) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not least <= float(value) <= most:
        raise InputError(f"{name} must be {wanted}, not {value!r}.")
