"""A deadline, and progress messages for work that takes long."""

import logging
import math
from time import monotonic

progress = logging.getLogger("mchp_pypsa.progress")

QUIET_SECONDS = 2.0  # between the lines of a log, which unlike a status line pile up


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
        return self.left == 0

    def share(self, fraction: float, task: str = "") -> "Clock":
        """A clock for one step, with this fraction of the time left."""
        return Clock(self.left * fraction, task or self.task)

    def report(self, state: str) -> None:
        """Log the state of the work, at INFO level only once in a while."""
        due = monotonic() - self._spoke > QUIET_SECONDS
        if due:
            self._spoke = monotonic()
        progress.log(logging.INFO if due else logging.DEBUG, "%s: %s", self.task, state)
