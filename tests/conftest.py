import logging

import pypsa
import pytest

from mchp_pypsa.plugin import registry

pypsa.options.general.allow_network_requests = False
logging.getLogger("pypsa").setLevel(logging.ERROR)
logging.getLogger("linopy").setLevel(logging.ERROR)


@pytest.fixture
def own_plugins():
    """Whatever the test registers is forgotten afterwards."""
    yield
    registry.manager.cache_clear()
    registry._import_failures.clear()
