"""A deadline, and progress messages for work that takes long."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from threading import Event
from time import monotonic

from mchp_pypsa.errors import OutOfTimeError

progress = logging.getLogger("mchp_pypsa.progress")

QUIET_SECONDS = 2.0  # between the lines of a log, which unlike a status line pile up
# A step that must finish may pass the call's limit by this share and these seconds.
OVERTIME = 0.05, 2.0
LEAST_SECONDS = 1.0  # for one solve, even after that: a small market always gets a result

_last_moment = ContextVar("last moment", default=math.inf)
_cut_short = ContextVar[Event | None]("cut short", default=None)


class Clock:
    """Counts down the seconds that a piece of work may take."""

    def __init__(self, seconds: float = math.inf, task: str = "") -> None:
        self.task = task
        self._started = self._spoke = monotonic()
        self._deadline = self._started + seconds

    @property
    def elapsed(self) -> float:
        return monotonic() - self._started

    @property
    def left(self) -> float:
        return max(self._deadline - monotonic(), 0.0)

    @property
    def expired(self) -> bool:
        """Whoever asks may act on it, so a yes is noted."""
        if over := self.left == 0:
            note_cut_short()
        return over

    def for_solver(self, least: float) -> float:
        """The seconds to give a solver, which keeps time by itself."""
        return max(self.left, least)

    def share(self, fraction: float, task: str = "") -> "Clock":
        """A clock for one step, with this fraction of the time left."""
        return Clock(self.left * fraction, task or self.task)

    def report(self, state: str) -> None:
        """Log the state of the work, at INFO level only once in a while."""
        due = monotonic() - self._spoke > QUIET_SECONDS
        if due:
            self._spoke = monotonic()
        progress.log(logging.INFO if due else logging.DEBUG, "%s: %s", self.task, state)


@contextmanager
def time_limited(seconds: float, task: str = "") -> Iterator[Clock]:
    """The clock of a whole call. Within it, even solves without a clock end at `overtime`."""
    token = _last_moment.set(monotonic() + seconds * (1 + OVERTIME[0]) + OVERTIME[1])
    try:
        yield Clock(seconds, task)
    finally:
        _last_moment.reset(token)


@contextmanager
def watching_time() -> Iterator[Event]:
    """The event is set once time has ended any step. Until then, the work is repeatable."""
    token = _cut_short.set(event := Event())
    try:
        yield event
    finally:
        _cut_short.reset(token)
        if event.is_set():
            note_cut_short()  # for whoever watches a longer stretch


def note_cut_short() -> None:
    if event := _cut_short.get():
        event.set()


def overtime(least: float = LEAST_SECONDS) -> Clock:
    return Clock(max(_last_moment.get() - monotonic(), least))


def out_of_time(step: str) -> OutOfTimeError:
    return OutOfTimeError(f"Time ran out before {step}. Give a larger time_limit (--time-limit).")
