"""The matrices that read a result's tables from a market's columns."""

import numpy as np
from scipy import sparse

from mchp_pypsa.formulation.compile.ownership import Columns
from mchp_pypsa.formulation.constraints import block_orders, reserves
from mchp_pypsa.market.arrays import Array, Matrix, picking

# The variables behind each table of the result, with their signs.
READINGS = {
    "dispatch": {
        **dict.fromkeys(("Generator-p", "Store-p", "Link-p", "Process-p"), 1),
        **{"StorageUnit-p_dispatch": 1, "StorageUnit-p_store": -1},
    },
    "status": dict.fromkeys(("Generator-status", "Link-status", "Process-status"), 1),
    "reserve": {"Generator-reserve": 1, reserves.SHORTFALL: 1},
    "state_of_charge": {"StorageUnit-state_of_charge": 1, "Store-e": 1},
}
FLOWS = dict.fromkeys(("Line-s", "Transformer-s", "Link-p", "Process-p"), 1)


def readings(
    columns: Columns, owner: Array, grid: int, order: Array, supply: Array, snapshots: int
) -> dict[str, Matrix]:
    """`owner`, `order` and `supply` are by column: its block, order, and power into the system.

    A participant of several components is read as a whole, and again by component.
    """
    size = len(owner)

    def table(values: Array, place: Array, width: int) -> Matrix:
        at = np.flatnonzero((values != 0) & (place >= 0) & (columns.snapshot >= 0))
        cell = columns.snapshot[at] * width + place[at]
        return Matrix((values[at], (cell, at)), shape=(snapshots * width, size))

    def signed(signs: dict[str, int]) -> Array:
        return np.array([signs.get(name, 0) for name in columns.families])[columns.family]

    count, shared = int(columns.shared.sum()), np.r_[columns.shared, False][columns.asset]
    member = np.where(shared, np.r_[columns.shared.cumsum() - 1, -1][columns.asset], -1)
    trader, grouped = np.where(owner < grid, owner, -1), np.isin(owner, owner[shared])
    branch = np.maximum(columns.asset - columns.traders, -1)
    found = {"flow": table(signed(FLOWS), branch, len(columns.assets) - columns.traders)}
    for name, signs in READINGS.items():
        whole = {"dispatch": supply, "status": 0 * supply}.get(name, values := signed(signs))
        found[name] = table(np.where(grouped, whole, values), trader, grid)
        found[f"component_{name}"] = table(values, member, count)

    # An order's one decision is the status of each of its generators, in every snapshot.
    decision = np.flatnonzero(columns.named(block_orders.ACCEPTED))
    of_order = picking(decision, size)
    decided = sparse.csc_array(picking(order[decision], order.max(initial=-1) + 1))
    outputs = np.flatnonzero(columns.named("Generator-p") & (order >= 0))
    status = (
        picking(outputs, size).T @ picking(order[outputs], decided.shape[1]) @ decided.T @ of_order
    )
    ones = 1.0 * columns.named("Generator-p")
    found["status"] += table(ones * ~grouped, trader, grid) @ status
    found["component_status"] += table(ones, member, count) @ status
    return {name: Matrix(matrix) for name, matrix in found.items()}
