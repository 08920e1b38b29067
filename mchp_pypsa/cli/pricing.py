"""The commands that price: one market, or a study of many."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Option

from mchp_pypsa.cli import shell
from mchp_pypsa.cli.shell import (
    After,
    By,
    Coupling,
    Currency,
    Ignore,
    Network,
    Options,
    Outages,
    Plugins,
    Scenarios,
    SidePayments,
    TimeLimit,
    Title,
    Verbose,
    Zones,
)
from mchp_pypsa.errors import InputError, PluginError, SolverError
from mchp_pypsa.runtime.progress import stage

if TYPE_CHECKING:
    import xarray as xr

Rules = Annotated[
    list[str] | None,
    Option("--rule", help="A rule to apply. Repeat for several. [default: the three built in]"),
]
MipGap = Annotated[
    float | None,
    Option(help="Relative gap at which clearing stops. [default: within 1% of the uplift]"),
]
Clearing = Annotated[
    str | None, Option(help="A plugin's way to choose the dispatch, in place of the cheapest.")
]
SolverName = Annotated[
    str | None,
    Option(
        "--solver-name", "--solver", help="The solver that clears, as for PyPSA. [default: highs]"
    ),
]
SolverOptions = Annotated[
    list[str] | None,
    Option("--solver-option", "--solver-options", metavar="NAME=VALUE", help="One of its options."),
]
Ftrs = Annotated[Path | None, Option(help="A CSV or Excel table of FTRs to settle.")]
Hubs = Annotated[Path | None, Option(help="A table of the hubs that the FTRs name.")]
Sets = Annotated[
    str,
    Option(
        metavar="exact|limits",
        help="What the modified rule counts as lost: schedules, or volumes up to a limit.",
    ),
]
StayOut = Annotated[
    str,
    Option(
        metavar="least_cost|least_volume", help="The ways of not taking part that it always counts."
    ),
]
LostLoad = Annotated[
    float | None, Option(help="Shed load at this price rather than be infeasible.")
]
Spill = Annotated[float | None, Option(help="Spill power at this cost rather than be infeasible.")]
Losses = Annotated[bool, Option("--transmission-losses", help="Model line losses.")]
Recommit = Annotated[
    str, Option(metavar="fast|all|none", help="Whose commitment may change since then.")
]
Deviations = Annotated[
    str,
    Option(metavar="price|cost", help="Pay them at the later prices, or at cost as in redispatch."),
]
MovePrice = Annotated[
    float, Option(help="A cost on each MWh of deviation, which keeps needless moves out.")
]
Charging = Annotated[
    str | None, Option(help="A plugin's way to charge the uplift, in place of by the MWh.")
]
ByCarrier = Annotated[bool, Option("--by-carrier", help="The same as --by carrier.")]
Report = Annotated[Path | None, Option(help="Also write an HTML page.")]


def price(
    network: Network,
    rule: Rules = None,
    out: Annotated[
        Path | None, Option(help="Write the result: .nc, .xlsx, or a folder for CSV files.")
    ] = None,
    report: Report = None,
    title: Title = None,
    currency: Currency = None,
    mip_gap: MipGap = None,
    time_limit: TimeLimit = None,
    sets: Sets = "exact",
    stay_out: StayOut = "least_cost",
    ftrs: Ftrs = None,
    hubs: Hubs = None,
    clear: Annotated[
        bool, Option(help="Without clearing, only convex hull prices are found.")
    ] = True,
    afresh: Annotated[
        bool, Option("--afresh", help="Clear the market even if the network is solved.")
    ] = False,
    clearing: Clearing = None,
    solver_name: SolverName = None,
    solver_option: SolverOptions = None,
    price_ranges: Annotated[
        bool, Option("--price-ranges", help="Find each price's least and greatest value.")
    ] = False,
    range_bus: Annotated[list[str] | None, Option(help="Find ranges only at this bus.")] = None,
    range_snapshot: Annotated[
        list[str] | None, Option(help="Find ranges only in this snapshot.")
    ] = None,
    reference_bus: Annotated[
        str | None, Option(help="The bus whose price is the energy part.")
    ] = None,
    value_of_lost_load: LostLoad = None,
    over_generation_cost: Spill = None,
    transmission_losses: Losses = False,
    outage: Outages = None,
    zones: Zones = None,
    coupling: Coupling = None,
    after: After = None,
    recommit: Recommit = "fast",
    deviations: Deviations = "price",
    move_price: MovePrice = 0.0,
    side_payments: SidePayments = None,
    charging: Charging = None,
    by: By = None,
    by_carrier: ByCarrier = False,
    ignore: Ignore = None,
    option: Options = None,
    plugin: Plugins = None,
    verbose: Verbose = False,
) -> None:
    """Clear a market, price it under each rule, and print the rules side by side."""
    where = {"bus": range_bus, "snapshot": range_snapshot}
    arguments: dict[str, Any] = {
        **{"sets": sets, "stay_out": stay_out, "mip_gap": mip_gap, "time_limit": time_limit},
        **{"ftrs": ftrs, "hubs": hubs, "reference_bus": reference_bus},
        **{"clear": "afresh" if afresh and clear else clear, "ignore": ignore},
        **{"clearing": clearing, **_solver(solver_name, solver_option)},
        **{"value_of_lost_load": value_of_lost_load, "transmission_losses": transmission_losses},
        "over_generation_cost": over_generation_cost,
        **{"after": after, "recommit": recommit, "deviations": deviations},
        **{"move_price": move_price, "charging": charging, "side_payments": side_payments},
        "price_ranges": {dim: names for dim, names in where.items() if names} or price_ranges,
        "branch_outages": shell.outages(outage),
    }

    view = _View(report, title, currency, by or [], by_carrier, verbose)

    def work() -> tuple["xr.Dataset", Exception | None]:
        import mchp_pypsa as mchp
        from mchp_pypsa.settlement import result_files
        from mchp_pypsa.tables import files

        view.check()
        zoning = shell.zoning(zones, coupling, option, shell.outages(outage))
        sources = shell.inputs(
            network, ftrs, hubs, after, *plugin or (), *shell.zoning_files(zoning)
        )
        if out:
            result_files.check_destination(out, sources)
        if report:
            files.check_page(report, [*sources, *filter(None, [out])])
        with stage("reading"):
            n, options = shell.load(network, option, plugin, ignore, True, zoning)
        options |= _spelling(option) if ftrs else {}
        try:
            return shell.about(
                network, lambda: _call(mchp.price, n, rule, arguments, options)
            ), None
        except (PluginError, SolverError) as error:
            if error.result is None:
                raise
            return error.result, error

    result, failure = shell.working(work, verbose)
    view.show_and_write(result, out)
    if failure:
        raise failure


def study(
    network: Network,
    out: Annotated[Path, Option(help="The study's folder. A rerun resumes from it.")],
    horizon: Annotated[int, Option(help="Snapshots in a market day.")] = 24,
    lookahead: Annotated[
        int, Option(help="Further snapshots cleared with each day, and not settled.")
    ] = 0,
    rule: Rules = None,
    scenarios: Scenarios = None,
    workers: Annotated[
        int | None, Option(help="Local Dask workers, or 0 for none. [default: one a core]")
    ] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Use this Dask scheduler.")
    ] = None,
    report: Report = None,
    title: Title = None,
    currency: Currency = None,
    mip_gap: MipGap = None,
    time_limit: Annotated[
        float | None, Option(help="Seconds to clear a day, and again to price it. [default: 300]")
    ] = None,
    sets: Sets = "exact",
    stay_out: StayOut = "least_cost",
    clearing: Clearing = None,
    solver_name: SolverName = None,
    solver_option: SolverOptions = None,
    ftrs: Ftrs = None,
    hubs: Hubs = None,
    value_of_lost_load: LostLoad = None,
    over_generation_cost: Spill = None,
    transmission_losses: Losses = False,
    outage: Outages = None,
    zones: Zones = None,
    coupling: Coupling = None,
    after: After = None,
    recommit: Recommit = "fast",
    deviations: Deviations = "price",
    move_price: MovePrice = 0.0,
    side_payments: SidePayments = None,
    charging: Charging = None,
    by: By = None,
    by_carrier: ByCarrier = False,
    ignore: Ignore = None,
    option: Options = None,
    plugin: Plugins = None,
    verbose: Verbose = False,
) -> None:
    """Price a long network day by day, in one or many scenarios."""
    import mchp_pypsa as mchp
    from mchp_pypsa.tables import files

    view = _View(report, title, currency, by or [], by_carrier, verbose)
    view.check()
    zoning = shell.zoning(zones, coupling, option)
    sources = shell.inputs(
        network, scenarios, ftrs, hubs, after, *plugin or (), *shell.zoning_files(zoning)
    )
    files.check_output(out, sources, folder=True)
    if report:
        files.check_page(report, sources, within=out)
    n, options = shell.load(network, option, plugin, ignore, others=True)
    arguments: dict[str, Any] = {
        **{"horizon": horizon, "lookahead": lookahead, "out": out, "scenarios": scenarios},
        **{"workers": workers, "scheduler": scheduler, "sets": sets, "stay_out": stay_out},
        **{"mip_gap": mip_gap, "time_limit": time_limit, "value_of_lost_load": value_of_lost_load},
        **{"transmission_losses": transmission_losses, "ignore": ignore},
        "over_generation_cost": over_generation_cost,
        **{"after": after, "recommit": recommit, "deviations": deviations},
        **{"move_price": move_price, "charging": charging, "side_payments": side_payments},
        **{"clearing": clearing, "ftrs": ftrs, "hubs": hubs, **_solver(solver_name, solver_option)},
    }
    options |= _spelling(option) if ftrs else {}
    options |= zoning
    if outage:  # else --option may name one
        arguments["branch_outages"] = shell.outages(outage)
    result = shell.working(
        lambda: _call(mchp.study, n, rule, arguments, options),
        verbose,
        interrupted="Finished days are kept. Run the same command to resume.",
    )
    view.show_and_write(result, None)
    shell.say(f"Wrote {out / 'study.nc'}")
    if (failures := result["failure"].values[result["failure"].values != ""]).size:
        infeasible = any("infeasible" in failure for failure in failures)
        raise typer.Exit(shell.INFEASIBLE if infeasible else shell.FAILED)


def _spelling(pairs: list[str] | None) -> dict[str, str]:
    """How the network's files are spelt holds for the table of FTRs too."""
    from mchp_pypsa.api.arguments import SPELLING

    parts = (pair.partition("=") for pair in pairs or ())
    return {name: value for name, _, value in parts if name in SPELLING}


def _solver(name: str | None, pairs: list[str] | None) -> dict[str, Any]:
    """Solvers want numbers as numbers, and flags as flags."""
    options: dict[str, Any] = {}
    for option, equals, text in (pair.partition("=") for pair in pairs or ()):
        if not equals:
            raise InputError(f"--solver-option takes NAME=VALUE, not '{option}'.")
        options[option] = {"true": True, "false": False}.get(text.lower(), text)
        for kind in (float, int):
            with suppress(ValueError):
                options[option] = kind(text)
    given = {"solver_name": name, "solver_options": options}
    return {keyword: value for keyword, value in given.items() if value}


def _call(
    function: Callable[..., "xr.Dataset"],
    n: Any,
    rules: list[str] | None,
    arguments: dict[str, Any],
    options: dict[str, Any],
) -> "xr.Dataset":
    if "extra_functionality" in options:
        raise InputError("extra_functionality is a function, so it can be given only in Python.")
    for name in options.keys() & {*arguments, "rules"}:
        flag = {"rules": "rule", "branch_outages": "outage"}.get(name, name.replace("_", "-"))
        raise InputError(f"Give {name} with --{flag}, not with --option.")
    if choices := arguments["side_payments"]:
        from mchp_pypsa.pipeline import BUILT_IN

        arguments["side_payments"] = shell.side_payments(choices, rules or BUILT_IN)
    return function(n, rules=rules or None, **arguments, **options)


@dataclass
class _View:
    """How a result is to be shown."""

    report: Path | None
    title: str | None
    currency: str | None
    by: list[str]
    by_carrier: bool
    verbose: bool

    def check(self) -> None:
        self.by = shell.groupings([*self.by, "carrier"] if self.by_carrier else self.by)
        if (self.title or self.currency) and not self.report:
            raise InputError("--title and --currency are for the page, so they need --report.")

    def show_and_write(self, result: "xr.Dataset", out: Path | None) -> None:
        from mchp_pypsa.report.terminal import print_result
        from mchp_pypsa.settlement.result_files import write_result

        if out:  # first, so that a closed pipe cannot cost the file
            write_result(result, out)
        if self.report:
            from mchp_pypsa.report.page import write_page

            write_page(result, self.report, self.title, self.currency)
        print_result(shell.console(), result, self.by, self.verbose)
        shell.notices(result.attrs["notices"].splitlines())
        for path in filter(None, (out, self.report)):
            shell.say(f"Wrote {path}")
