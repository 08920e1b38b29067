"""The commands that read a result."""

import json
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mchp_pypsa.cli import shell
from mchp_pypsa.cli.shell import (
    After,
    By,
    Coupling,
    Currency,
    Network,
    Options,
    Plugins,
    Scenarios,
    SidePayments,
    TimeLimit,
    Title,
    Verbose,
    Zones,
)
from mchp_pypsa.errors import InputError, MarketWarning

if TYPE_CHECKING:
    import xarray as xr

Result = Annotated[
    Path, typer.Argument(metavar="RESULT", help="A result's netCDF file, or a study's folder.")
]


def _billed(
    path: Path, side_payments: list[str] | None, plugins: list[Path] | None
) -> "xr.Dataset":
    from mchp_pypsa.plugin import registry
    from mchp_pypsa.settlement.money.bills import rebilled
    from mchp_pypsa.settlement.result_files import read_result

    for plugin in plugins or ():
        registry.load_file(plugin)
    result = read_result(path)
    kinds = shell.side_payments(side_payments, result["rule"].values)
    return shell.about(str(path), lambda: rebilled(result, kinds))


def compare(
    result: Result,
    side_payments: SidePayments = None,
    by: By = None,
    plugin: Plugins = None,
    verbose: Annotated[
        bool, typer.Option("--verbose", "-v", help="Print further figures.")
    ] = False,
) -> None:
    """Print the rules of a saved result side by side, with any kind of side payment."""
    from mchp_pypsa.report.terminal import print_result

    groups, billed = shell.groupings(by), _billed(result, side_payments, plugin)
    print_result(shell.console(), billed, groups, verbose)
    shell.notices(billed.attrs["notices"].splitlines())


def ledger(
    result: Result,
    out: Annotated[Path, typer.Option(help="The table to write: .csv or .xlsx.")],
    side_payments: SidePayments = None,
    plugin: Plugins = None,
) -> None:
    """Write every payment of a saved result, row by row."""
    from mchp_pypsa.api import ledger as payments
    from mchp_pypsa.settlement.result_files import write_table
    from mchp_pypsa.tables import files

    if out.suffix.lower() not in (".csv", ".xlsx"):
        raise InputError(f"{out}: must end in .csv or .xlsx.")
    files.check_output(out, [] if result.is_dir() else [result])
    billed = _billed(result, side_payments, plugin)
    with _notices_shown():
        table = shell.about(str(result), lambda: payments.ledger(billed))
    write_table(table, "ledger", out)
    shell.say(f"Wrote {out}")


@contextmanager
def _notices_shown() -> Iterator[None]:
    """For a call whose answer has no place for them."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", MarketWarning)
        yield
    shell.notices(
        dict.fromkeys(str(each.message) for each in caught if each.category is MarketWarning)
    )


def explain(
    result: Result,
    participant: Annotated[
        str | None, typer.Argument(metavar="PARTICIPANT", help="A participant's or a load's name.")
    ] = None,
    bus: Annotated[str | None, typer.Option(help="Explain the price at this bus instead.")] = None,
    snapshot: Annotated[str | None, typer.Option(help="The snapshot of that price.")] = None,
    side_payments: SidePayments = None,
    plugin: Plugins = None,
) -> None:
    """Say in plain words what a participant is paid, or what sets a price."""
    from mchp_pypsa.api import explain as explanation

    text = explanation.explain(
        _billed(result, side_payments, plugin), participant, bus=bus, snapshot=snapshot
    )
    screen = shell.console()
    for line in text.splitlines():
        prose = screen.is_terminal and not line.startswith(" ")  # a table's rows are indented
        shell.say(textwrap.fill(line, min(screen.width, 100)) if prose else line)


def verify(
    network: Network,
    result: Result,
    time_limit: TimeLimit = None,
    zones: Zones = None,
    coupling: Coupling = None,
    after: After = None,
    scenarios: Scenarios = None,
    option: Options = None,
    plugin: Plugins = None,
    verbose: Verbose = False,
) -> None:
    """Audit a result or a study by a separate route. Exits with 1 if any check fails."""
    from mchp_pypsa.api import verify as audit
    from mchp_pypsa.settlement.result_files import read_result

    stored = read_result(result)
    saved = json.loads(stored.attrs["options"])
    zoning = shell.zoning(zones, coupling, option, saved.get("branch_outages"))
    given: dict[str, Any] = {"time_limit": time_limit, "after": after, "scenarios": scenarios}
    if "day" in stored.dims:  # A study makes its zones after each scenario's changes.
        given |= {name: value for name, value in zoning.items() if name != "branch_outages"}
        option = [pair for pair in option or () if pair.partition("=")[0] not in zoning]
        zoning = {}
    n, _ = shell.load(network, option, plugin, saved.get("ignore"), zoning=zoning)
    with _notices_shown() if "day" in stored.dims else nullcontext():
        checks = shell.working(lambda: audit.verify(n, stored, **given), verbose)
    for check in checks:
        detail = f": {check.detail}" if check.detail and not check.passed else ""
        shell.say(f"{'ok    ' if check.passed else 'FAILED'}  {check.subject}{detail}")
    if not all(check.passed for check in checks):
        raise typer.Exit(shell.FAILED)


def report(
    result: Result,
    out: Annotated[Path, typer.Option(help="The HTML page to write.")],
    title: Title = None,
    currency: Currency = None,
    side_payments: SidePayments = None,
    plugin: Plugins = None,
) -> None:
    """Write one self-contained HTML page about a result or a study."""
    from mchp_pypsa.report.page import write_page
    from mchp_pypsa.tables import files

    files.check_page(out, [] if result.is_dir() else [result])
    write_page(_billed(result, side_payments, plugin), out, title, currency)
    shell.say(f"Wrote {out}")
