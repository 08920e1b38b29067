"""The limits of components that have a fixed size and no commitment.

    min_pu[t]·size ≤ p[t] ≤ max_pu[t]·size

These are PyPSA's own rows, under its names. But it takes longer to align their tables than to build
all the rest of a small model, which a study does twice for each window. It is left to add them
where there are losses, maintenance or modules.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
import pandas as pd
import pypsa

from mchp_pypsa import internals
from mchp_pypsa.formulation.family import Build
from mchp_pypsa.formulation.linopy_rows import Table
from mchp_pypsa.formulation.network import attributes
from mchp_pypsa.formulation.network.attributes import PASSIVE

# By kind of component and variable: the sign and attribute of its least and most, per unit.
_POWER = {"p": ((1, "p_min_pu"), (1, "p_max_pu"))}
LIMITS = {
    **dict.fromkeys(attributes.UNITS, _POWER),
    **dict.fromkeys(PASSIVE, {"s": ((-1, "s_max_pu"), (1, "s_max_pu"))}),  # noqa: RUF024
    "Store": {"e": ((1, "e_min_pu"), (1, "e_max_pu"))},
    "StorageUnit": {
        "p_dispatch": ((0, "p_max_pu"), (1, "p_max_pu")),
        "p_store": ((0, "p_max_pu"), (-1, "p_min_pu")),
        "state_of_charge": ((0, "p_max_pu"), (1, "max_hours")),
    },
}


@contextmanager
def fixed_limit_rows(build: Build) -> Iterator[None]:
    n = build.network
    ours = {}
    with ExitStack() as stack:
        for kind in LIMITS:
            static = n.c[kind].static
            has_losses = kind in PASSIVE and build.options.transmission_losses
            special = (
                attributes.flag(static, name).any() for name in ("maintainable", "p_nom_mod")
            )
            if len(static) and not has_losses and not any(special):
                ours[kind] = stack.enter_context(internals.without_fixed_limits(n, kind))
        yield
    for kind, names in ours.items():
        _add_limits(n, kind, names)


def _add_limits(n: pypsa.Network, kind: str, names: pd.Index) -> None:
    table = Table(n.model, names)
    size = n.c[kind].static.loc[names, internals.NOMINAL_ATTRIBUTES[kind]].to_numpy(float)
    for variable, ends in LIMITS[kind].items():
        labels = table.labels(f"{kind}-{variable}")
        for (sign, attribute), end, sense in zip(ends, ("lower", "upper"), (">=", "<=")):
            share = attributes.dense(n, kind, attribute, names) * sign if sign else 0.0
            level = share * np.where(share == 0, 0, size)  # also where the size is infinite
            table.add_rows(f"{kind}-fix-{variable}-{end}", [(1, labels)], sense, level)
