"""Storage in a network that PyPSA solved with a rolling horizon.

Each window overwrites the initial levels, so that the network is left with the last window's.
"""

import numpy as np
import pandas as pd
import pypsa

from mchp_pypsa.errors import listed
from mchp_pypsa.formulation import attributes
from mchp_pypsa.market.arrays import Array

# By kind of storage: its level, its initial level, and whether it is cyclic.
LEVELS = {
    "StorageUnit": ("state_of_charge", "state_of_charge_initial", "cyclic_state_of_charge"),
    "Store": ("e", "e_initial", "e_cyclic"),
}


def mend_initial_levels(n: pypsa.Network, held: bool) -> list[str]:
    """Restore them if the `held` dispatch is to be priced, and else say so. Returns notices."""
    notices = []
    for kind, (level, initial, cyclic) in LEVELS.items() if n.is_solved else ():
        static = attributes.active(n, kind)
        names, stated = static.index, static[initial].to_numpy()
        later = np.isclose(_output(n, kind, level, names)[:-1], stated).all(axis=1).any()
        if names.empty or not later:
            continue
        began = _level_before(n, kind, names)
        moved = ~static[cyclic].to_numpy() & ~np.isclose(began, stated, rtol=1e-5, atol=1e-5)
        if not moved.any():
            continue
        levels = listed(f"{name}: {value:.6g}" for name, value in zip(names[moved], began[moved]))
        used = "those are used" if held else f"set {initial} to those to clear the same market"
        notices.append(
            f"{kind} {initial} looks overwritten by a rolling-horizon solve. Its dispatch began "
            f"from the levels {levels}, so {used}."
        )
        if held:
            n.c[kind].static.loc[names[moved], initial] = began[moved]
    return notices


def _level_before(n: pypsa.Network, kind: str, names: pd.Index) -> Array:
    """From the first snapshot's energy balance."""

    def first(attribute: str) -> Array:
        return _output(n, kind, attribute, names)[0]

    def given(attribute: str) -> Array:
        return attributes.dense(n, kind, attribute, names)[0]

    drawn = first("p")
    if kind == "StorageUnit":
        drawn = first("p_dispatch") / given("efficiency_dispatch") + first("spill")
        drawn -= first("p_store") * given("efficiency_store") + given("inflow")
    return first(LEVELS[kind][0]) + drawn * n.snapshot_weightings.stores.iloc[0]


def _output(n: pypsa.Network, kind: str, attribute: str, names: pd.Index) -> Array:
    return np.nan_to_num(n.c[kind].dynamic[attribute].reindex(n.snapshots, columns=names))
