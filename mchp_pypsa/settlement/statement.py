"""Who pays and who is paid. Each entry is computed by itself, and together they come to zero."""

from typing import Any

import numpy as np

from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.market import Market

PARTIES = (
    "fixed loads",
    "bids",
    "producers",
    "storage and links",
    "reserves and constraints",
    "FTR holders",
    "rent left over",
    "uplift paid out",
    "uplift charged",
)


def statement(market: Market, duals: Array, x: Array, values: dict[str, Any]) -> Array:
    """`values` are the rule's other results."""
    money = market.scale.money
    revenue = market.by_block((market.coupling.T @ duals) * x)[:-1] * money
    labels = market.labels.participants
    generator = np.array([each.startswith("Generator:") for each in labels], bool)
    generator |= market.by_block(market.is_penalty & ~market.is_volume)[:-1] > 0  # a shortfall
    kinds = np.array([each.split(":")[0] for each in market.labels.components], str)
    generator[market.labels.owners[kinds == "Generator"]] = True
    generator[market.labels.owners[np.isin(kinds, ["Store", "StorageUnit"])]] = False
    buys = market.by_block(market.supply * x)[:-1] < 0
    others = slice(market.balances, None)
    owed = np.sum(values.get("ftr_payout", 0.0))
    shortfall = values.get("ftr_shortfall", 0.0)
    uplift = values["uplift"].sum()
    return 0.0 + np.array(
        [
            -values["load_payment"],
            revenue[generator & buys].sum(),
            revenue[generator & ~buys].sum(),
            revenue[~generator].sum(),
            -duals[others] @ (market.coupling @ x)[others] * money,
            owed,
            values["congestion_rent"].sum() + shortfall - owed,
            uplift,
            -uplift - shortfall,
        ]
    )
