import gc
import logging

import pypsa
import pytest

from mchp_pypsa.plugin import registry

pypsa.options.general.allow_network_requests = False
logging.getLogger("pypsa").setLevel(logging.ERROR)
logging.getLogger("linopy").setLevel(logging.ERROR)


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
