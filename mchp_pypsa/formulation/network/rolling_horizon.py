"""Storage in a network that PyPSA solved with a rolling horizon.

Each window overwrites the initial levels, so that the network is left with the last window's.
And PyPSA takes no standing loss from an initial level, so each window spares its first snapshot.
"""

import numpy as np
import pandas as pd
import pypsa

from mchp_pypsa.errors import listed
from mchp_pypsa.formulation.network import attributes
from mchp_pypsa.market import tolerances as tol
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
        names = static.index
        stated = static[initial].to_numpy()
        later = np.isclose(_output(n, kind, level, names)[:-1], stated).all(axis=1).any()
        if names.empty or not later:
            continue
        began = _levels_before(n, kind, names)[0]
        moved = ~static[cyclic].to_numpy() & ~np.isclose(
            began, stated, tol.SOLVED_LEVEL, tol.SOLVED_LEVEL
        )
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


def spare_window_starts(n: pypsa.Network) -> list[str]:
    """Take no standing loss where the solved dispatch took none. Returns notices."""
    losses = {}
    lost, spared = np.zeros((2, len(n.snapshots)), bool)  # by snapshot: for any storage
    for kind, (level, _, _) in LEVELS.items():
        names = attributes.active(n, kind).index
        if not (loss := attributes.dense(n, kind, "standing_loss", names)).any():
            continue
        losses[kind] = pd.DataFrame(loss, n.snapshots, names)
        last = _output(n, kind, level, names)[:-1]
        due = last * (1 - (1 - loss[1:]) ** n.snapshot_weightings.stores.to_numpy()[1:, None])
        taken = last - _levels_before(n, kind, names)[1:]
        shows = abs(due) > tol.SOLVER
        none_taken = abs(taken) < 0.01 * abs(due)
        spared[1:] |= (shows & none_taken).any(axis=1)
        lost[1:] |= (shows & ~none_taken).any(axis=1)
    # A window spares all storage at once. Anything else is a fault, for the check of the dispatch.
    if not (starts := spared & ~lost).any():
        return []
    for kind, table in losses.items():
        table.loc[starts] = 0.0
        n.c[kind].dynamic["standing_loss"] = table
    return [
        f"The dispatch has no standing loss at the snapshots {listed(n.snapshots[starts])}, as "
        "where a rolling-horizon solve begins a window. It is priced so."
    ]


def _levels_before(n: pypsa.Network, kind: str, names: pd.Index) -> Array:
    """By (snapshot, name): the level after any standing loss, from the energy balance."""

    def solved(attribute: str) -> Array:
        return _output(n, kind, attribute, names)

    def given(attribute: str) -> Array:
        return attributes.dense(n, kind, attribute, names)

    drawn = solved("p")
    if kind == "StorageUnit":
        drawn = solved("p_dispatch") / given("efficiency_dispatch") + solved("spill")
        drawn -= solved("p_store") * given("efficiency_store") + given("inflow")
    return solved(LEVELS[kind][0]) + drawn * n.snapshot_weightings.stores.to_numpy()[:, None]


def _output(n: pypsa.Network, kind: str, attribute: str, names: pd.Index) -> Array:
    return np.nan_to_num(n.c[kind].dynamic[attribute].reindex(n.snapshots, columns=names))
