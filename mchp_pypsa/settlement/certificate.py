"""What an auditor needs to confirm each lower bound: the mix that balances, and its witnesses."""

from typing import Any

import numpy as np
import xarray as xr

from mchp_pypsa.market.market import Market
from mchp_pypsa.settlement.variables import BY_COMPONENT, READINGS, dataset, text
from mchp_pypsa.solve.auction import DualPrices


def certificate(market: Market, outcomes: dict[str, DualPrices]) -> xr.Dataset:
    shares = [
        (rule, share)
        for rule, outcome in outcomes.items()
        for share in outcome.mix
        if share.block < market.grid_block
    ]
    if not shares:
        return xr.Dataset()
    names = [name for name in READINGS if market.readings[name].nnz or name == "dispatch"]
    blocks = np.array([share.block for _, share in shares])

    # Each layer holds one schedule of every block, so that whole tables can be read at once.
    layer, seen = np.zeros(len(shares), int), np.zeros(market.participant_count, int)
    for k, block in enumerate(blocks):
        layer[k], seen[block] = seen[block], seen[block] + 1
    values: dict[str, Any] = {"mix_weight": [share.weight for _, share in shares]}
    values |= {f"mix_{name}": np.empty((len(shares), len(market.hours))) for name in names}
    for number in range(seen.max()):
        x, members = np.zeros(market.program.size), np.flatnonzero(layer == number)
        for _, share in (shares[member] for member in members):
            x[market.columns(share.block)] = share.x
        for name in names:
            values[f"mix_{name}"][members] = market.read(name, x)[:, blocks[members]].T

    witnesses = [(rule, z) for rule, outcome in outcomes.items() for z in outcome.witnesses]
    parts = [name for name in BY_COMPONENT if market.readings[name].nnz]
    for name in (*names, *parts, "flow") if witnesses else ():
        values[f"witness_{name}"] = np.array([market.read(name, z) for _, z in witnesses])
    labels = {
        "mix_rule": ("mix", text([rule for rule, _ in shares])),
        "mix_participant": ("mix", text(market.labels.participants[blocks])),
    }
    return dataset(values).assign_coords(labels)
