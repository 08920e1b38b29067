"""What all commands share: options, progress, errors and Ctrl-C."""

import logging
import multiprocessing
import os
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, wait
from contextlib import ExitStack, contextmanager
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ParamSpec, TypeVar

import typer

from mchp_pypsa.cli.help import GroupedCommand
from mchp_pypsa.errors import (
    InfeasibleError,
    InputError,
    MarketWarning,
    SolverError,
    printable,
    unknown,
    within_memory,
)
from mchp_pypsa.runtime.progress import LASTING, progress_log, stage_log

if TYPE_CHECKING:
    import pypsa
    from rich.console import Console

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

FAILED, BAD_INPUT, INFEASIBLE, INTERRUPTED = 1, 2, 3, 130

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Network = Annotated[
    str, typer.Argument(metavar="NETWORK", help="A file, a folder, or an example's name.")
]
Options = Annotated[
    list[str] | None,
    typer.Option(
        "--option", metavar="NAME=VALUE", help="An option of a rule, the zones or the format."
    ),
]
Ignore = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME", help="A column, table or section to price without."),
]
Plugins = Annotated[
    list[Path] | None, typer.Option("--plugin", help="A Python file with a rule or reader.")
]
Zones = Annotated[
    str | None,
    typer.Option(help="Merge the buses into zones: a bus attribute, or a table of bus and zone."),
]
Coupling = Annotated[
    str | None,
    typer.Option(metavar="ntc|flow_based", help="What limits trade between zones. [default: ntc]"),
]
Outages = Annotated[
    list[str] | None,
    typer.Option(help="Stay secure against the loss of this branch, or of 'all'."),
]
After = Annotated[
    Path | None, typer.Option(help="The result, or study, of the earlier market that this follows.")
]
TimeLimit = Annotated[float | None, typer.Option(help="Seconds for the whole call. [default: 300]")]
SidePayments = Annotated[
    list[str] | None,
    typer.Option(
        "--side-payments",
        metavar="[RULE=]KIND",
        help="What is paid beside the prices: lost_opportunity, as_committed, make_whole or none.",
    ),
]
By = Annotated[
    list[str] | None,
    typer.Option(metavar="carrier|owner|zone", help="Also print each such group's money."),
]
Title = Annotated[str | None, typer.Option(help="The page's title. [default: the network's name]")]
Currency = Annotated[str | None, typer.Option(help="The page's name for money, such as EUR.")]
Scenarios = Annotated[Path | None, typer.Option(help="A TOML file of scenarios.")]
Verbose = Annotated[
    bool, typer.Option("--verbose", "-v", help="Log each stage, and print further figures.")
]


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        say(f"mchp {version('mchp-pypsa')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Show the version and exit."
        ),
    ] = False,
) -> None:
    """Marginal, convex hull and modified convex hull prices for electricity markets."""


def register(*commands: Callable[..., None]) -> None:
    for command in commands:
        app.command(cls=GroupedCommand)(_guarded(command))


def _guarded(function: Callable[Arguments, None]) -> Callable[Arguments, None]:
    """Expected failures end in a message, not a traceback."""

    @wraps(function)
    def guarded(*args: Arguments.args, **kwargs: Arguments.kwargs) -> None:
        logging.getLogger().addHandler(logging.NullHandler())  # or PyPSA adds one that prints
        warnings.simplefilter("ignore", MarketWarning)  # results carry them as notices
        warnings.simplefilter("ignore", FutureWarning)
        try:
            with within_memory():
                function(*args, **kwargs)
        except (InputError, InfeasibleError, SolverError) as error:
            say(f"Error: {error}", err=True)
            if isinstance(error, InfeasibleError):
                raise typer.Exit(INFEASIBLE) from None
            solver = isinstance(error, SolverError) or isinstance(error.__cause__, SolverError)
            raise typer.Exit(FAILED if solver else BAD_INPUT) from None

    return guarded


def say(text: object, err: bool = False) -> None:
    typer.echo(printable(text), err=err)


def notices(lines: Iterable[str]) -> None:
    for line in filter(None, lines):
        say(f"Notice: {line}", err=True)


def console() -> "Console":
    from rich.console import Console

    return Console(highlight=False, width=None if sys.stdout.isatty() else 160)


def working(
    work: Callable[[], Result], verbose: bool = False, interrupted: str = "Nothing was written."
) -> Result:
    """Do the work with progress shown. Ctrl-C ends it, and its worker processes, at once.

    HiGHS does not hear signals, so the work runs in a thread while this one waits.
    """
    from rich.console import Console
    from rich.text import Text

    done: Future[Result] = Future()

    def run() -> None:
        try:
            done.set_result(work())
        except BaseException as error:
            done.set_exception(error)

    screen = Console(stderr=True)
    with screen.status("starting") as status, ExitStack() as stack:

        def keep(line: str) -> None:
            if screen.is_terminal:  # above the status line
                screen.print(Text(printable(line)), soft_wrap=True)
            else:
                say(line, err=True)

        def show_progress(record: logging.LogRecord) -> None:
            if screen.is_terminal and not hasattr(record, LASTING):
                status.update(Text(printable(record.getMessage())))
            else:
                keep(record.getMessage())

        def show_stage(record: logging.LogRecord) -> None:
            keep(f"[{time.monotonic() - started:7.2f}] {record.getMessage()}")

        started = time.monotonic()
        level = logging.DEBUG if screen.is_terminal else logging.INFO
        stack.enter_context(_shown(progress_log, level, show_progress))
        if verbose:
            stack.enter_context(_shown(stage_log, logging.DEBUG, show_stage))
        try:
            threading.Thread(target=run, daemon=True).start()
            while not done.done():
                wait([done], timeout=0.2)
        except KeyboardInterrupt:
            status.stop()
            say(f"Interrupted. {interrupted}", err=True)
            for child in multiprocessing.active_children():
                child.kill()
            os._exit(INTERRUPTED)
    return done.result()


@contextmanager
def _shown(
    logger: logging.Logger, level: int, show: Callable[[logging.LogRecord], None]
) -> Iterator[None]:
    handler = _Lines(show)
    before = logger.level
    logger.setLevel(level)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(before)


class _Lines(logging.Handler):
    def __init__(self, show: Callable[[logging.LogRecord], None]) -> None:
        super().__init__()
        self._show = show

    def emit(self, record: logging.LogRecord) -> None:
        self._show(record)


def load(
    network: str,
    pairs: list[str] | None,
    plugins: list[Path] | None,
    ignore: list[str] | None,
    others: bool = False,
    zoning: dict[str, Any] | None = None,
) -> tuple["pypsa.Network", dict[str, Any]]:
    """The network, and with `others` the options that its format does not take.

    With `zoning`, from the function of that name, the network is the zonal one.
    """
    from mchp_pypsa.api.read import locate, read, reader_for
    from mchp_pypsa.plugin import options, registry

    for plugin in plugins or ():
        registry.load_file(plugin)
    given = {name: value for name, value in _named(pairs).items() if name not in (zoning or ())}
    taken = options.declared(reader_for(locate(network)).read)
    rest = {name: given.pop(name) for name in list(given) if others and name not in taken}
    if ignore and "ignore" in taken:
        given["ignore"] = ignore
    n = read(network, **given)
    if zoning:
        from mchp_pypsa.api.zonal import zonal

        n = about(network, lambda: zonal(n, ignore=ignore or (), **zoning))
    return n, rest


def _named(pairs: list[str] | None) -> dict[str, Any]:
    for pair in pairs or ():
        if "=" not in pair:
            raise InputError(f"--option takes NAME=VALUE, not '{pair}'.")
    parts = (pair.partition("=") for pair in pairs or ())
    return {name.strip().replace("-", "_"): value for name, _, value in parts}


def zoning(
    zones: str | None, coupling: str | None, pairs: list[str] | None, outages: Any = None
) -> dict[str, Any]:
    """The arguments for `zonal`, or none without --zones."""
    if zones is None:
        if coupling is not None:
            raise InputError("--coupling needs --zones.")
        return {}
    from mchp_pypsa.api.zonal import zonal
    from mchp_pypsa.plugin import options
    from mchp_pypsa.zones.aggregation import ZONAL_SETTINGS

    given = {name: value for name, value in _named(pairs).items() if name in ZONAL_SETTINGS[2:]}
    chosen = {
        name: value for name, value in options.chosen(zonal, "", given).items() if name in given
    }
    chosen |= {"coupling": coupling.lower().replace("-", "_")} if coupling else {}
    return {"zones": zones, **chosen, **({"branch_outages": outages} if outages else {})}


def side_payments(choices: list[str] | None, rules: Iterable[str]) -> dict[str, str] | None:
    """A kind by itself holds for every rule that is not named."""
    if not choices:
        return None
    pairs = [choice.rpartition("=") for choice in choices]
    if len(for_all := {kind for rule, _, kind in pairs if not rule}) > 1:
        raise InputError("--side-payments takes one kind for all rules, or RULE=KIND for each.")
    kinds = {str(rule): kind for rule in rules for kind in for_all}
    return kinds | {rule: kind for rule, _, kind in pairs if rule}


def groupings(names: list[str] | None) -> list[str]:
    from mchp_pypsa.settlement.money.ledger import GROUPS

    for name in set(names or ()) - set(GROUPS):
        raise unknown("grouping", name, GROUPS)
    return list(dict.fromkeys(names or ()))


def outages(names: list[str] | None) -> list[str] | bool:
    return names == ["all"] or names or False


def zoning_files(zoning: dict[str, Any]) -> list[Path]:
    return [
        Path(each) for each in zoning.values() if isinstance(each, str) and os.path.isfile(each)
    ]


def inputs(network: str, *others: Path | None) -> list[Path]:
    """The paths that no output may replace."""
    from mchp_pypsa.api.read import locate

    return [locate(network), *filter(None, others)]


def about(network: str, work: Callable[[], Result]) -> Result:
    """Do work whose errors should name the network's file."""
    try:
        return work()
    except (InputError, InfeasibleError) as error:
        if not str(error).startswith(network):
            error.args = (f"{network}: {error}",)
        raise
