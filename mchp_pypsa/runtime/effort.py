"""A deterministic measure of work, so that a search can end by itself on any machine's clock.

It counts simplex iterations and matrix entries, as commercial solvers' deterministic time does. A
unit is about a second on one core of the benchmarks' machine, to within a factor of three.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from threading import Lock

# Work is kept in whole ticks, so that its sum does not depend on the order in which threads end.
# A tick is one entry of a matrix in one simplex iteration.
TICKS = 800_000_000  # in a unit


class Meter:
    def __init__(self, outer: "Meter | None", limit: float) -> None:
        self._outer, self._limit = outer, limit
        self._ticks = 0
        self._lock = Lock()

    @property
    def work(self) -> float:
        return self._ticks / TICKS

    @property
    def left(self) -> float:
        """The work that this meter and those around it still allow."""
        return min(max(self._limit - self.work, 0.0), self._outer.left if self._outer else math.inf)

    def add(self, ticks: int) -> None:
        with self._lock:
            self._ticks += ticks
        if self._outer:
            self._outer.add(ticks)


_meter = ContextVar[Meter | None]("meter", default=None)


@contextmanager
def metering(limit: float = math.inf) -> Iterator[Meter]:
    """Count the work within, also that of the threads which it starts.

    Linear programs stop at the limit. That is repeatable only if they run one after another.
    """
    token = _meter.set(meter := Meter(_meter.get(), limit))
    try:
        yield meter
    finally:
        _meter.reset(token)


def iterations_left(entries: int) -> float:
    meter = _meter.get()
    return meter.left * TICKS / max(entries, 1) if meter else math.inf


def spend(entries: int, iterations: int) -> None:
    if meter := _meter.get():
        meter.add(int(entries) * int(iterations))
