"""NaN in a PyPSA file's static table, which PyPSA replaces by the default without a word."""

from pathlib import Path

import pandas as pd
import pypsa

from mchp_pypsa.checks import usage
from mchp_pypsa.errors import InputError, listed

Gaps = dict[tuple[str, str], pd.Index]  # the names that lack a value, by component and attribute

# Their default is zero, which nobody means by NaN.
ESSENTIAL = ("marginal_cost", "p_nom", "s_nom", "e_nom", "p_set", "x")


def notices(n: pypsa.Network, path: Path, gaps: Gaps) -> list[str]:
    """Raises InputError where an essential value is missing."""
    found = []
    for (kind, attribute), names in gaps.items():
        component = n.c[kind]
        if kind not in usage.PRICED or pd.isna(default := usage.default(component, attribute)):
            continue
        names = names.intersection(component.static.index[usage.used(n, kind, attribute)])
        for tables in (component.dynamic, component.piecewise):
            if attribute in tables:
                names = names.difference(tables[attribute].columns.get_level_values(0))
        if f"{attribute}_extendable" in component.static:
            names = names[~component.static.loc[names, f"{attribute}_extendable"]]
        if len(names) and attribute in ESSENTIAL:
            raise InputError(
                f"{path}: {kind} {listed(names)}: {attribute} is NaN. Give it a number."
            )
        if len(names):
            found.append(f"{attribute} is NaN, so taken as {default}, for {kind} {listed(names)}.")
    return found
