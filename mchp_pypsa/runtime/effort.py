"""A deterministic measure of work, so that a search can end by itself on any machine's clock.

It counts simplex iterations and matrix entries, as commercial solvers' deterministic time does. A
unit is about a second on one core of the benchmarks' machine, to within a factor of three.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from threading import Lock

# Work is kept in whole ticks, so that its sum does not depend on the order in which threads end.
# A tick is one entry of a matrix in one simplex iteration.
TICKS = 800_000_000  # in a unit


class Meter:
    def __init__(self, outer: "Meter | None") -> None:
        self._outer = outer
        self._ticks = 0
        self._lock = Lock()

    @property
    def work(self) -> float:
        return self._ticks / TICKS

    def add(self, ticks: int) -> None:
        with self._lock:
            self._ticks += ticks
        if self._outer:
            self._outer.add(ticks)


_meter = ContextVar[Meter | None]("meter", default=None)


@contextmanager
def metering() -> Iterator[Meter]:
    """Count the work within, also that of the threads which it starts."""
    token = _meter.set(meter := Meter(_meter.get()))
    try:
        yield meter
    finally:
        _meter.reset(token)


def spend(entries: int, iterations: int) -> None:
    if meter := _meter.get():
        meter.add(int(entries) * int(iterations))
