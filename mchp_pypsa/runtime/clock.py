"""Deadlines, and a record of whether any of them cut the work short."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from threading import Event
from time import monotonic

from mchp_pypsa.errors import OutOfTimeError

# A step without which there is no result may pass the call's limit by this share and these seconds.
OVERTIME = 0.05, 2.0
LEAST_SECONDS = 1.0  # for one solve, even after that: a small market always gets a result

_last_moment = ContextVar("last moment", default=math.inf)
_cut_short = ContextVar[Event | None]("cut short", default=None)


class Clock:
    """Counts down the seconds that a piece of work may take."""

    def __init__(self, seconds: float = math.inf) -> None:
        self._deadline = monotonic() + seconds

    @property
    def left(self) -> float:
        return max(self._deadline - monotonic(), 0.0)

    @property
    def expired(self) -> bool:
        """Whether time is up. Whoever asks will act on a yes, so the result is told of it."""
        if over := self.left == 0:
            note_cut_short()
        return over

    def for_solver(self, least: float) -> float:
        """The seconds to give a solver, which keeps time by itself."""
        return max(self.left, least)

    def share(self, fraction: float) -> "Clock":
        """A clock for one step, with this fraction of the time left."""
        return Clock(self.left * fraction)

    def at_least(self, seconds: float = LEAST_SECONDS) -> "Clock":
        """A clock for a short step that is worth doing even when time is up."""
        return Clock(max(self.left, seconds))


@contextmanager
def time_limited(seconds: float) -> Iterator[Clock]:
    """The clock of a whole call. Within it, even solves without a clock end at `overtime`."""
    token = _last_moment.set(monotonic() + seconds * (1 + OVERTIME[0]) + OVERTIME[1])
    try:
        yield Clock(seconds)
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
    """The clock of a step without which there is no result."""
    return Clock(max(_last_moment.get() - monotonic(), least))


def out_of_time(step: str) -> OutOfTimeError:
    return OutOfTimeError(f"Time ran out before {step}. Give a larger time_limit (--time-limit).")
