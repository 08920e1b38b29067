"""Financial transmission rights on a market."""

from dataclasses import dataclass

import pandas as pd

from mchp_pypsa.market.arrays import Array, Matrix


@dataclass(frozen=True)
class Portfolio:
    """Arrays by right. A place is a bus or a hub."""

    name: Array
    holder: Array
    source: Array  # the number of a place
    sink: Array
    mw: Array  # negative for a right that was sold
    option: Array
    purchase_price: Array  # per MW
    holds: Array  # (snapshot, right)
    places: pd.Index
    weights: Matrix  # (place, bus)
    notices: list[str]
