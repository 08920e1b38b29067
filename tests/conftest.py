import gc
import logging
import math

import pypsa
import pytest

from mchp_pypsa.plugin import registry
from mchp_pypsa.runtime import clock

pypsa.options.general.allow_network_requests = False
logging.getLogger("pypsa").setLevel(logging.ERROR)
logging.getLogger("linopy").setLevel(logging.ERROR)


class Stopwatch:
    """The tests' clock. It moves by `tick` seconds when it is read, however busy the machine is."""

    TICK = 1e-5  # a time_limit of 1e-6 is over at once, and the default never

    def __init__(self):
        self.now, self.tick = 0.0, self.TICK

    def __call__(self):
        self.now += self.tick
        return self.now


clock.monotonic = STOPWATCH = Stopwatch()
# A solver has no time at all once ours is up, and else no limit of its own.
clock.Clock.for_solver = lambda self, least: math.inf if self.left or least >= 1 else 0.0


@pytest.fixture
def stopwatch():
    """For a test in which a time limit ends a search: each look at the clock takes 0.01 s."""
    STOPWATCH.tick = 0.01
    yield STOPWATCH
    STOPWATCH.tick = Stopwatch.TICK


def pytest_collection_finish():
    """Else each garbage collection walks all that the libraries' imports made."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture
def own_plugins():
    """Whatever the test registers is forgotten afterwards."""
    yield
    registry.manager.cache_clear()
    registry._import_failures.clear()
