"""The names of components, and of the buses that they stand at."""

import re

import pypsa

from mchp_pypsa.checks.findings import Findings
from mchp_pypsa.checks.usage import PRICED
from mchp_pypsa.errors import listed


def are_unique(n: pypsa.Network, found: Findings) -> bool:
    for kind in ("Bus", "GlobalConstraint", *PRICED):
        index = n.c[kind].static.index
        found.error(kind, index, index.duplicated(), "the name is repeated")
    return not found.errors


def check_buses(n: pypsa.Network, found: Findings) -> bool:
    """Whether every active component stands at known buses. Any other that does not is dropped."""
    buses = n.c["Bus"].static.index
    before = len(found.errors)
    for kind in PRICED:
        for column in n.c[kind].static.columns if len(n.c[kind].static) else ():
            ported = kind in ("Link", "Process") and re.fullmatch(r"bus\d+", str(column))
            if not ported and not (column in n.c[kind].defaults.index and "bus" in column):
                continue
            static = n.c[kind].static
            given = static[column] = static[column].fillna("")
            strange = ~given.isin(buses) & ((given != "") | (column in ("bus", "bus0", "bus1")))
            cause = f"{column} names the unknown bus {listed(given[strange].unique())}"
            found.error(kind, static.index, strange & static.active, cause)
            if len(stray := static.index[strange & ~static.active]):
                found.unused(f"the inactive {kind}", stray)
                n.remove(kind, stray)
    return len(found.errors) == before
