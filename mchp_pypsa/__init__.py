"""Marginal, convex hull and modified convex hull prices for PyPSA networks."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mchp_pypsa.errors import InfeasibleError, InputError, MarketWarning, PluginError, SolverError
from mchp_pypsa.hookspecs import Reader, Rule, hookimpl

if TYPE_CHECKING:
    from mchp_pypsa.api import assign, price, settle
    from mchp_pypsa.audit import verify
    from mchp_pypsa.opportunity import opportunities
    from mchp_pypsa.reading import read
    from mchp_pypsa.registry import register
    from mchp_pypsa.report.comparison import compare
    from mchp_pypsa.report.explanation import explain
    from mchp_pypsa.settlement.rights import worst_case_ftrs
    from mchp_pypsa.studies.run import study
    from mchp_pypsa.view import ClearedMarket, OpportunitySets, Prices

__all__ = [
    "ClearedMarket",
    "InfeasibleError",
    "InputError",
    "MarketWarning",
    "OpportunitySets",
    "PluginError",
    "Prices",
    "Reader",
    "Rule",
    "SolverError",
    "assign",
    "compare",
    "explain",
    "hookimpl",
    "opportunities",
    "price",
    "read",
    "register",
    "settle",
    "study",
    "verify",
    "worst_case_ftrs",
]

# Importing PyPSA takes seconds, so these load on first use and `mchp --help` stays quick.
_HOMES = {
    "api": ("assign", "price", "settle"),
    "opportunity": ("opportunities",),
    "reading": ("read",),
    "registry": ("register",),
    "report.comparison": ("compare",),
    "settlement.rights": ("worst_case_ftrs",),
    "audit": ("verify",),
    "report.explanation": ("explain",),
    "studies.run": ("study",),
    "view": ("ClearedMarket", "OpportunitySets", "Prices"),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module '{__name__}' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
