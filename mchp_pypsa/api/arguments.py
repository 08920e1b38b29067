"""Checking the arguments that the public calls share."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

import xarray as xr

from mchp_pypsa.errors import InputError, check_number, unknown
from mchp_pypsa.formulation.family import ModelOptions
from mchp_pypsa.formulation.network.quiet import quiet_pypsa
from mchp_pypsa.later.earlier import LaterOptions
from mchp_pypsa.pipeline import BUILT_IN, Request
from mchp_pypsa.plugin import options, registry
from mchp_pypsa.plugin.hooks import Charging, Clearing, Rule
from mchp_pypsa.settlement.money import side_payments
from mchp_pypsa.settlement.money.bills import rebilled
from mchp_pypsa.settlement.upgrade import upgraded
from mchp_pypsa.solve.backend.external_solver import MilpSolver
from mchp_pypsa.solve.backend.solver_vocabulary import HIGHS
from mchp_pypsa.tables.cells import Spelling

DEFAULT_SECONDS = 300.0
SPELLING = ("encoding", "decimal", "day_first")

Rules = Iterable[str | Rule] | str | None


def checked_request(
    rules: Rules, keywords: Mapping[str, Any], others: Mapping[str, Any]
) -> Request:
    """`keywords` holds every named keyword of `price`, and `others` the rest that were given."""
    clear, ftrs, hubs = keywords["clear"], keywords["ftrs"], keywords["hubs"]
    seconds = seconds_allowed(keywords["time_limit"])
    solver = _solver(keywords["solver_name"], keywords["solver_options"])
    mip_gap = keywords["mip_gap"]
    if mip_gap is not None and solver.gap not in (None, mip_gap):
        raise InputError(f"mip_gap and the solver's option {solver.words.gap} differ. Give one.")
    if (mip_gap := solver.gap if mip_gap is None else mip_gap) is not None:
        check_gap(mip_gap)
    if not isinstance(clearing := keywords["clearing"], Clearing | None):
        clearing = registry.clearings().get("clearing", clearing)
    if clearing and not clear:
        raise InputError(f"The clearing '{clearing.name}' was named, but clear is off.")
    if isinstance(clear, str) and clear != "afresh":
        raise InputError(f"clear must be True, False or 'afresh', not {clear!r}.")
    if ftrs is not None and not clear:
        raise InputError("FTRs are paid out of the dispatch's rent, so the market must be cleared.")
    if hubs is not None and ftrs is None:
        raise InputError("hubs serve as sources and sinks of FTRs, but no ftrs were given.")
    if not isinstance(charging := keywords["charging"], Charging | None):
        charging = registry.chargings().get("charging", charging)
    later = LaterOptions(**{name: keywords[name] for name in LaterOptions.__annotations__})
    if (after := keywords["after"]) is None and later != LaterOptions():
        raise InputError("recommit, deviations and move_price need an earlier result, as after.")
    if not clear and (charging or after is not None or keywords["side_payments"]):
        raise InputError(
            "after, side_payments and charging settle a dispatch, so the market must be cleared."
        )
    if after is not None and ftrs is not None:
        raise InputError("FTRs are settled in the earlier market. Give them there, not with after.")
    if rules is None:
        rules = BUILT_IN if clear else ["convex_hull"]
    for_rules = {name: others[name] for name in others if ftrs is None or name not in SPELLING}
    as_given = ("sets", "stay_out", "extra_functionality", "clear", "price_ranges")
    chosen = _rules_with_options(rules, keywords, for_rules)
    return Request(
        rules=chosen,
        side_payments=side_payments.chosen(keywords["side_payments"], (r.name for r, _ in chosen)),
        model=model_options(**{name: keywords[name] for name in ModelOptions.__annotations__}),
        seconds=seconds,
        clearing=clearing,
        charging=charging,
        later=None if after is None else later,
        after=after,
        mip_gap=mip_gap,
        solver=solver,
        spelling=_spelling(**options.chosen(_spelling, "ftrs", others)),
        **{name: keywords[name] for name in (*as_given, "reference_bus", "ftrs", "hubs")},
    )


def checked_result(result: Any) -> xr.Dataset:
    """In today's format, however the user has opened it."""
    if not isinstance(result, xr.Dataset) or "rule" not in result.coords:
        raise InputError("The result must be a Dataset from price, settle or study.")
    return upgraded(result)


def billed_result(result: Any, chosen: side_payments.SidePayments) -> xr.Dataset:
    return rebilled(checked_result(result), chosen)


def _solver(name: Any, given: Any) -> MilpSolver:
    if not isinstance(given, Mapping | None) or not all(isinstance(k, str) for k in given or ()):
        raise InputError(f"solver_options must be a dict by option name, not {given!r}.")
    solver = MilpSolver(HIGHS if name is None else str(name).lower(), dict(given or {}))
    check_number(solver.words.seconds, solver.seconds, "a number of seconds", 0, math.inf)
    with quiet_pypsa():
        solver.check()
    return solver


def model_options(
    transmission_losses: Any = False,
    branch_outages: Sequence[str] | bool = False,
    value_of_lost_load: float | None = None,
    ignore: Sequence[str] = (),
    over_generation_cost: float | None = None,
) -> ModelOptions:
    if not isinstance(transmission_losses, int | dict | None):
        raise InputError(
            f"transmission_losses must be True, or as for PyPSA, not {transmission_losses!r}."
        )
    if value_of_lost_load is not None:
        check_number("value_of_lost_load", value_of_lost_load, "a positive price", 1e-12, 1e12)
    if over_generation_cost is not None:
        check_number("over_generation_cost", over_generation_cost, "a positive price", 1e-12, 1e12)
    if isinstance(branch_outages, str):
        branch_outages = [branch_outages]
    if branch_outages is not None and not isinstance(branch_outages, bool):
        names: Any = branch_outages
        branch_outages = [":".join(name) if isinstance(name, tuple) else name for name in names]
    ignore = [ignore] if isinstance(ignore, str) else list(map(str, ignore or ()))
    return ModelOptions(
        transmission_losses or False,
        branch_outages or False,
        value_of_lost_load,
        ignore,
        over_generation_cost,
    )


def seconds_allowed(time_limit: float | None) -> float:
    if time_limit is None:
        return DEFAULT_SECONDS
    check_number("time_limit", time_limit, "a positive number of seconds", 1e-12, math.inf)
    return float(time_limit)


def check_gap(mip_gap: float) -> None:
    check_number("mip_gap", mip_gap, "from 0 to 1", 0, 1)


def _rules_with_options(
    rules: Iterable[str | Rule] | str, keywords: Mapping[str, Any], others: Mapping[str, Any]
) -> list[tuple[Rule, dict[str, Any]]]:
    """The modified rule's two keywords are checked whichever rules are chosen."""
    catalogue = registry.rules()
    fixed = {name: keywords[name] for name in ("sets", "stay_out")}
    options.chosen(catalogue.offers[BUILT_IN[-1]].price, BUILT_IN[-1], fixed)
    names = [rules] if isinstance(rules, str | Rule) else list(rules)
    found = [name if isinstance(name, Rule) else catalogue.get("rule", name) for name in names]
    unique = list({rule.name: rule for rule in found}.values())
    if not unique:
        raise InputError("Name at least one rule.")
    known = {name for rule in unique for name in options.declared(rule.price)}
    for name in set(others) - known:
        raise unknown("option", name, sorted({*known, *keywords}))
    # A rule may have options of these names too.
    shared = [name for name in ("solver_name", "solver_options") if keywords[name] is not None]
    given = {**others, **fixed, **{name: keywords[name] for name in shared}}
    return [(rule, options.chosen(rule.price, f"The rule '{rule.name}'", given)) for rule in unique]


def _spelling(
    *,
    encoding: str | None = None,
    decimal: Literal[".", ","] | None = None,
    day_first: bool | None = None,
) -> Spelling:
    """The options for reading the FTR and hub tables."""
    return Spelling(encoding, decimal, day_first)
