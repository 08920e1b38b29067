"""Marginal, convex hull and modified convex hull prices for PyPSA networks.

Start with `read` and `price`. Each call has a file in `api`, and `pipeline` shows the way from a
network to its result.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mchp_pypsa.errors import InfeasibleError, InputError, MarketWarning, PluginError, SolverError
from mchp_pypsa.plugin.hooks import Charging, Clearing, Reader, Rule, hookimpl

if TYPE_CHECKING:
    from mchp_pypsa.api.additions import (
        add_interface,
        add_limit,
        add_reserve_offer,
        add_reserve_product,
        add_reserve_requirement,
    )
    from mchp_pypsa.api.assign import assign
    from mchp_pypsa.api.compare import compare
    from mchp_pypsa.api.explain import explain
    from mchp_pypsa.api.ledger import ledger
    from mchp_pypsa.api.opportunities import opportunities
    from mchp_pypsa.api.price import price
    from mchp_pypsa.api.read import read
    from mchp_pypsa.api.register import register
    from mchp_pypsa.api.settle import settle
    from mchp_pypsa.api.study import study
    from mchp_pypsa.api.verify import verify
    from mchp_pypsa.api.worst_case_ftrs import worst_case_ftrs
    from mchp_pypsa.api.zonal import zonal
    from mchp_pypsa.plugin.cleared_market import ClearedMarket
    from mchp_pypsa.plugin.open_market import Cleared, OpenMarket
    from mchp_pypsa.plugin.prices import DualPrices, OpportunitySets, Prices

__all__ = [
    "Charging",
    "Cleared",
    "ClearedMarket",
    "Clearing",
    "DualPrices",
    "InfeasibleError",
    "InputError",
    "MarketWarning",
    "OpenMarket",
    "OpportunitySets",
    "PluginError",
    "Prices",
    "Reader",
    "Rule",
    "SolverError",
    "add_interface",
    "add_limit",
    "add_reserve_offer",
    "add_reserve_product",
    "add_reserve_requirement",
    "assign",
    "compare",
    "explain",
    "hookimpl",
    "ledger",
    "opportunities",
    "price",
    "read",
    "register",
    "settle",
    "study",
    "verify",
    "worst_case_ftrs",
    "zonal",
]

# Importing PyPSA takes seconds, so these load on first use and `mchp --help` stays quick.
# A call that is not listed here is in the module of its name in `api`.
_MODULES = {
    **{name: "api.additions" for name in __all__ if name.startswith("add_")},
    "ClearedMarket": "plugin.cleared_market",
    "Cleared": "plugin.open_market",
    "OpenMarket": "plugin.open_market",
    "DualPrices": "plugin.prices",
    "OpportunitySets": "plugin.prices",
    "Prices": "plugin.prices",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    return getattr(import_module(f"{__name__}.{_MODULES.get(name, f'api.{name}')}"), name)


def __dir__() -> list[str]:
    return __all__
