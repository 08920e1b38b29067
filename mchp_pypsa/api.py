"""Pricing a network, settling given prices, and writing a result back."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from typing import Any, Literal

import pypsa
import xarray as xr

from mchp_pypsa import options as declared
from mchp_pypsa import registry
from mchp_pypsa.clock import Clock
from mchp_pypsa.errors import (
    InfeasibleError,
    InputError,
    PluginError,
    SolverError,
    unknown,
    within_memory,
)
from mchp_pypsa.formats.cells import Spelling
from mchp_pypsa.formats.ftrs import read_portfolio
from mchp_pypsa.formulation.fingerprint import fingerprint
from mchp_pypsa.formulation.held import write_solution
from mchp_pypsa.formulation.model import ExtraFunctionality
from mchp_pypsa.hookspecs import Rule
from mchp_pypsa.market.program import Array
from mchp_pypsa.market.tables import aligned
from mchp_pypsa.opening import (
    Opened,
    check_number,
    model_options,
    open_market,
    reopen,
    start_clock,
)
from mchp_pypsa.settlement.ranges import Request, price_ranges, requested_rows
from mchp_pypsa.settlement.result import Settlement
from mchp_pypsa.view import ClearedMarket, Prices, Table, outcome_of

BUILT_IN = ("marginal", "convex_hull", "modified_convex_hull")
SPELLING = ("encoding", "decimal", "day_first")


@within_memory()
def price(
    n: pypsa.Network,
    rules: Iterable[str | Rule] | str | None = None,
    *,
    sets: str = "exact",
    stay_out: str = "least_cost",
    mip_gap: float = 1e-4,
    time_limit: float | None = None,
    price_ranges: Request = False,
    ftrs: Any = None,
    extra_functionality: ExtraFunctionality | None = None,
    clear: bool | Literal["afresh"] = True,
    hubs: Any = None,
    reference_bus: str | None = None,
    transmission_losses: bool | dict[str, Any] = False,
    branch_outages: Sequence[str] | bool = False,
    value_of_lost_load: float | None = None,
    ignore: Sequence[str] = (),
    **options: Any,
) -> xr.Dataset:
    """Clear the market, unless `n` is solved, and price it under each rule. `n` is not changed.

    `time_limit` is in seconds for the whole call, 300 by default. When it runs out, the best
    dispatch and prices found come back with their bounds. Other keywords are rules' options.
    """
    clock = start_clock(time_limit)
    check_number("mip_gap", mip_gap, "from 0 to 1", 0, 1)
    if isinstance(clear, str) and clear != "afresh":
        raise InputError(f"clear must be True, False or 'afresh', not {clear!r}.")
    if rules is None:
        rules = BUILT_IN if clear else ["convex_hull"]
    spelling = declared.chosen(_spelling, "ftrs", options)
    options = {name: options[name] for name in options if ftrs is None or name not in SPELLING}
    if ftrs is not None and not clear:
        raise InputError("FTRs are paid out of the dispatch's rent, so the market must be cleared.")
    if hubs is not None and ftrs is None:
        raise InputError("hubs serve as sources and sinks of FTRs, but no ftrs were given.")
    chosen = chosen_rules(rules, options, {"sets": sets, "stay_out": stay_out})
    model = model_options(transmission_losses, branch_outages, value_of_lost_load, ignore)
    opened = open_market(n, model, extra_functionality, clock, bool(clear) and clear != "afresh")
    labels, rights = opened.case.market.labels, None
    rows = requested_rows(opened.case.market, price_ranges)
    if ftrs is not None:
        rights = read_portfolio(ftrs, hubs, labels.buses, labels.snapshots, _spelling(**spelling))
    settlement = Settlement(opened.compiled.formulation, opened.case, rights, reference_bus)
    for notice in registry.rules().problems:
        opened.notify(notice)
    clock.share(1, "model").report("checking each unit (the first run compiles code, once)")
    own = opened.case.own
    own.respond(0 * own.market.demand, own.on_fast_path)
    origin = opened.find_dispatch(mip_gap, clock) if clear else "none"
    record = {
        "rules": {rule.name: values for rule, values in chosen},
        **{"sets": sets, "stay_out": stay_out, "mip_gap": mip_gap},
        "time_limit": round(clock.elapsed + clock.left, 3),
        "dispatch": origin,
        "extra_functionality": extra_functionality is not None,
        "reference_bus": reference_bus,
        **asdict(model),
    }
    failures = _run_rules(opened, settlement, chosen, clock)
    _add_ranges_and_notices(opened, settlement, rows, clock)
    for notice in settlement.notices:
        opened.notify(notice)
    record["narrowed_sets"] = [
        name for name, outcome in settlement.outcomes.items() if outcome.out_of_reach is not None
    ]
    notices = "\n".join([*opened.notices, *failures])
    about = {"network": str(n.name), "fingerprint": fingerprint(n), "options": record}
    result = settlement.result({**about, "notices": notices}) if settlement.values else None
    if failures or result is None:
        raise PluginError("\n".join(failures), result) from next(iter(failures.values()))
    return result


def settle(
    n: pypsa.Network,
    prices: Table,
    *,
    reserve_price: Table | None = None,
    constraint_price: Table | None = None,
    **options: Any,
) -> xr.Dataset:
    """Uplifts under own constraints at anyone's prices, as the rule `given`.

    `prices` is by snapshot and bus. Other keywords are those of `price`.
    """
    if isinstance(n, pypsa.Network):  # before any time goes into clearing
        aligned(prices, "The prices", snapshot=n.snapshots, bus=n.c["Bus"].static.index)
    given = Prices(prices, reserve_price, constraint_price)
    return price(n, [Rule("given", lambda market: given)], **options)


@within_memory()
def assign(
    n: pypsa.Network,
    result: xr.Dataset,
    rule: str,
    *,
    extra_functionality: ExtraFunctionality | None = None,
) -> None:
    """Write the result's dispatch and one rule's prices into `n`, which then counts as solved."""
    if rule not in result["rule"].values:
        raise unknown("rule in this result", rule, result["rule"].values)
    opened = reopen(n, result, extra_functionality, Clock())
    labels, chosen = opened.case.market.labels, result.sel(rule=rule)
    prices = aligned(chosen["price"], "The prices", snapshot=labels.snapshots, bus=labels.buses)
    write_solution(n, opened.compiled, opened.dispatch_in(result).x, prices)
    if "constraint_price" in chosen:
        limits = n.c["GlobalConstraint"].static
        limits["mu"] = chosen["constraint_price"].to_series().reindex(limits.index, fill_value=0.0)


def chosen_rules(
    rules: Iterable[str | Rule] | str, options: Mapping[str, Any], fixed: Mapping[str, Any]
) -> list[tuple[Rule, dict[str, Any]]]:
    """Each rule with its options. `fixed` options are checked whichever rules are chosen."""
    catalogue = registry.rules()
    declared.chosen(catalogue.offers[BUILT_IN[-1]].price, BUILT_IN[-1], fixed)
    names = [rules] if isinstance(rules, str | Rule) else list(rules)
    found = [name if isinstance(name, Rule) else catalogue.get("rule", name) for name in names]
    unique = list({rule.name: rule for rule in found}.values())
    if not unique:
        raise InputError("Name at least one rule.")
    known = {name for rule in unique for name in declared.declared(rule.price)}
    for name in set(options) - known:
        raise unknown("option", name, sorted({*known, *declared.declared(price)}))
    given = {**options, **fixed}
    return [
        (rule, declared.chosen(rule.price, f"The rule '{rule.name}'", given)) for rule in unique
    ]


def _spelling(
    *,
    encoding: str | None = None,
    decimal: Literal[".", ","] | None = None,
    day_first: bool | None = None,
) -> Spelling:
    """The options for reading the FTR and hub tables."""
    return Spelling(encoding, decimal, day_first)


def _run_rules(
    opened: Opened, settlement: Settlement, chosen: list[tuple[Rule, dict[str, Any]]], clock: Clock
) -> dict[str, Exception]:
    """Settle each rule. Returns the failures by message, which cost the other rules nothing."""
    case, failures = opened.case, {}
    for rule, options in chosen:
        timer, case.hull_reused = clock.share(1.0, rule.name), 0.0
        timer.report("pricing")
        try:
            with within_memory():
                view = ClearedMarket(opened.network, opened.compiled, case, timer)
                outcome = outcome_of(case, rule.price(view, **options))
                seconds = timer.elapsed + case.hull_reused
                settlement.add(rule.name, outcome)["seconds"] = seconds
        except Exception as error:
            our_bug = rule.name in BUILT_IN and not isinstance(error, InputError | SolverError)
            if our_bug or (isinstance(error, InfeasibleError) and case.cleared is None):
                raise
            failures[f"The rule '{rule.name}' failed: {registry.cause(error)}"] = error
    return failures


def _add_ranges_and_notices(
    opened: Opened, settlement: Settlement, rows: Array, clock: Clock
) -> None:
    for name, outcome in settlement.outcomes.items():
        notices, values = list(outcome.notices), settlement.values[name]
        if len(rows):
            ranges, missing = price_ranges(
                opened.case.market, outcome, rows, clock.share(1.0, name)
            )
            values.update(ranges)
            notices += missing
        if not values["converged"]:
            notices.append("stopped before its bounds met, so its prices are the best found")
        for notice in notices:
            opened.notify(f"{name}: {notice}.")
