"""Storage ends each window of a later market at the earlier market's level, where it can.

A short window sees no value in what is left stored, and would else empty every store at once.
"""

import numpy as np
import pandas as pd
import pypsa
import xarray as xr

from mchp_pypsa import internals
from mchp_pypsa.formulation.interop.solved_network import of_kind
from mchp_pypsa.formulation.network import attributes
from mchp_pypsa.formulation.network.rolling_horizon import LEVELS

SET_LEVEL = {"StorageUnit": "state_of_charge_set", "Store": "e_set"}

Tables = dict[str, pd.DataFrame]  # by kind of component: by (snapshot, name), NaN where free


def initial_levels(n: pypsa.Network) -> pd.Series:
    """By label. NaN for cyclic storage."""
    return pd.concat(
        n.c[kind].static[initial].mask(n.c[kind].static[cyclic]).add_prefix(f"{kind}:")
        for kind, (_, initial, cyclic) in LEVELS.items()
    )


def open_cycles(n: pypsa.Network) -> dict[str, pd.Series]:
    """Let cyclic storage end as it likes. Returns its initial levels, by kind."""
    opened = {}
    for kind, (_, initial, cyclic) in LEVELS.items():
        static = n.c[kind].static
        if len(levels := static[initial][static[cyclic] & static.active]):
            static[cyclic] = False
            opened[kind] = levels
    return opened


def start_from(n: pypsa.Network, kind: str, levels: pd.Series, t: int) -> None:
    """In the snapshot t. PyPSA takes no standing loss from an initial level, so this does."""
    loss = attributes.dense(n, kind, "standing_loss", levels.index)[t]
    kept = (1 - loss) ** n.snapshot_weightings.stores.iloc[t]
    n.c[kind].static.loc[levels.index, LEVELS[kind][1]] = levels * kept


def follow_levels(
    n: pypsa.Network, positions: xr.Dataset, frees_last: bool, is_cut: bool
) -> Tables:
    """The earlier levels, unless the network sets its own. With `frees_last`, not the very last.

    A cycle belongs to the whole earlier market. In a part of that, or in windows, cyclic storage
    starts at the earlier level instead, and must get back to it in the end.
    """
    if not any(name.endswith("state_of_charge") for name in map(str, positions)):
        return {}
    opened = open_cycles(n) if is_cut or np.any(positions.get("is_partial", False)) else {}
    is_last = positions["is_last"].values.astype(bool)[:, None]
    levels = {}
    for kind, attribute in SET_LEVEL.items():
        names = attributes.active(n, kind).index
        is_free = np.isnan(attributes.dense(n, kind, attribute, names))
        earlier = of_kind(positions, "state_of_charge", kind).reindex(columns=names)
        # One that the earlier market lacks starts and ends at its own initial level.
        own = opened.get(kind, pd.Series(dtype=float))
        if len(own):
            before = of_kind(positions, "last_state_of_charge", kind).iloc[0]
            start_from(n, kind, before.reindex(own.index).fillna(own), 0)
            earlier.iloc[-1] = earlier.iloc[-1].fillna(own)
        if frees_last:
            is_free &= ~is_last | names.isin(own.index)
        levels[kind] = earlier.where(is_free).set_axis(n.snapshots)
    return levels


def as_reached(levels: Tables, result: xr.Dataset) -> Tables:
    """The result's own levels, in the same cells."""
    return {
        kind: table.mask(
            table.notna(), of_kind(result, "state_of_charge", kind)[table.columns].to_numpy()
        )
        for kind, table in levels.items()
    }


def with_levels(n: pypsa.Network, levels: Tables) -> pypsa.Network:
    n = internals.network_copy(n) if levels else n
    for kind, table in levels.items():
        own = attributes.dense(n, kind, SET_LEVEL[kind], table.columns)
        attributes.set_series(n, kind, SET_LEVEL[kind], table.mask(table.isna(), own))
    return n
