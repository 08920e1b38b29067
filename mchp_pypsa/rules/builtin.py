"""The built-in rules, registered as any plugin's are."""

from mchp_pypsa.plugin.hooks import Rule, hookimpl
from mchp_pypsa.rules.convex_hull import convex_hull
from mchp_pypsa.rules.marginal import marginal
from mchp_pypsa.rules.modified.rule import modified_convex_hull


@hookimpl
def mchp_rules() -> list[Rule]:
    return [Rule(rule.__name__, rule) for rule in (marginal, convex_hull, modified_convex_hull)]
