"""The stages of the work: their times, and the two loggers that tell of them.

`mchp_pypsa.progress` gives the state of the running stage. `mchp_pypsa.stages` gives each stage's
start and end, with its time, size and bounds. PyPSA sets the root logger to INFO, so whatever
should stay quiet by default is logged at DEBUG.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from time import monotonic

progress_log = logging.getLogger("mchp_pypsa.progress")
stage_log = logging.getLogger("mchp_pypsa.stages")

QUIET_SECONDS = 2.0  # between the lines of a log, which unlike a status line pile up
SEPARATOR = " > "  # between a stage and one within it
LASTING = "lasting"  # the attribute of a record from `announce`

Fact = int | float | str


class _Throttle:
    """Picks the lines of progress that are worth keeping: new ones, and not too often."""

    def __init__(self) -> None:
        self._last_time = monotonic()
        self._last_line = ""

    def passes(self, line: str) -> bool:
        if line == self._last_line or monotonic() - self._last_time <= QUIET_SECONDS:
            return False
        self._last_time = monotonic()
        self._last_line = line
        return True


@dataclass
class Stage:
    """A step of the work that is under way."""

    name: str  # after those of the stages that it is within
    parent: "Stage | None"
    throttle: _Throttle
    started: float = field(default_factory=lambda: monotonic())
    facts: dict[str, Fact] = field(default_factory=dict)  # for the line that ends it
    # By what it is: the seconds that went into earlier work which this stage has used.
    reused: dict[str, float] = field(default_factory=dict)

    @property
    def seconds(self) -> float:
        return monotonic() - self.started


_current = ContextVar[Stage | None]("stage", default=None)
_times = ContextVar[dict[str, float] | None]("stage times", default=None)


@contextmanager
def recording_stages(times: dict[str, float]) -> Iterator[None]:
    """Add the seconds of each stage within to `times`, under names that begin here."""
    outer = _current.get()
    root = Stage("", None, outer.throttle if outer else _Throttle())
    current_token = _current.set(root)
    times_token = _times.set(times)
    try:
        yield
    finally:
        _times.reset(times_token)
        _current.reset(current_token)


@contextmanager
def stage(name: str, **size: Fact) -> Iterator[Stage]:
    """Time and log a step. `size` is for the line that starts it."""
    parent = _current.get()
    full_name = parent.name + SEPARATOR + name if parent and parent.name else name
    running = Stage(full_name, parent, parent.throttle if parent else _Throttle())
    if (times := _times.get()) is not None:
        times.setdefault(full_name, 0.0)  # so that stages are listed as they began
    token = _current.set(running)
    note("started", **size)
    try:
        yield running
    finally:
        seconds = running.seconds
        note(f"{seconds:.2f} s", **running.facts)
        _current.reset(token)
        if times is not None:
            times[full_name] += seconds


def note(text: str, **facts: Fact) -> None:
    """Log a line about the running stage, for those who follow the stages."""
    if stage_log.isEnabledFor(logging.DEBUG):
        parts = [text, *(_in_words(name, value) for name, value in facts.items())]
        stage_log.debug("%s", _prefixed(", ".join(parts)))


def report(state: str) -> None:
    """Log how far the running stage is: at INFO once in a while if it is news, else at DEBUG."""
    line = _prefixed(state)
    running = _current.get()
    worth_keeping = running is not None and running.throttle.passes(line)
    progress_log.log(logging.INFO if worth_keeping else logging.DEBUG, "%s", line)


def announce(text: str) -> None:
    """Log what the user should know before a long wait. A status line does not replace it."""
    progress_log.info("%s", text, extra={LASTING: True})


def reuse(work: str, seconds: float) -> None:
    """Say that the running stages rest on work that has taken so long. The first word counts."""
    running = _current.get()
    while running:
        running.reused.setdefault(work, seconds)
        running = running.parent


def _prefixed(text: str) -> str:
    running = _current.get()
    return f"{running.name}: {text}" if running and running.name else text


def _in_words(name: str, value: Fact) -> str:
    shown = (
        value
        if isinstance(value, str)
        else format(value, ",.2f" if isinstance(value, float) else ",")
    )
    return f"{name.replace('_', ' ')} {shown}"
