"""Finding the grid among a compiled model's rows and columns."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mchp_pypsa.formulation.compile.matrices import ModelArrays
from mchp_pypsa.formulation.constraints import kirchhoff
from mchp_pypsa.formulation.model import Formulation
from mchp_pypsa.formulation.network.topology import branch_labels, joined_by, passive_branches
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.grid_index import LOSS, GridIndex
from mchp_pypsa.market.program import Program

LARGE = 100  # lines and transformers, from which shift factors are quicker than flows


def branch_columns(source: Formulation) -> Array:
    """As `Wiring.columns`, in linopy's labels."""
    names = ("s", "loss", "overflow")
    return np.array([branch_labels(source.model, source.network, name) for name in names])


def grid_index_of(
    source: Formulation, arrays: ModelArrays, program: Program, balance: Array, power: float
) -> GridIndex | None:
    """`program` is the model's, in units of `power`, with its `balance` rows. None if plain."""
    n, contingencies = source.network, source.contingencies
    branches = passive_branches(n)
    if contingencies is None and len(branches) < LARGE:
        return None
    columns, snapshots = arrays.column_of[branch_columns(source)], len(n.snapshots)
    # The bus left out of each island is the best connected, so that pockets stay apart.
    ends = np.bincount(np.r_[branches.bus0, branches.bus1], minlength=len(balance) // snapshots)
    order = np.argsort(-ends, kind="stable")
    buses = np.sort(np.delete(order, np.unique(joined_by(branches, len(ends))[order], True)[1]))
    loops = arrays.rows_of.get(kirchhoff.NAME, np.empty((snapshots, 0), int))
    laws = np.c_[balance.reshape(snapshots, -1)[:, buses], loops]
    grid_index = GridIndex(
        columns,
        contingencies and replace(contingencies, rating=contingencies.rating / power),
        laws,
        buses,
    )
    if len(branches) >= LARGE and _has_shift_factors(program, grid_index):
        return grid_index
    unusable = np.full((snapshots, len(buses) + 1), -1)  # one law will always be missing
    return None if contingencies is None else replace(grid_index, laws=unusable)


def _has_shift_factors(program: Program, grid_index: GridIndex) -> bool:
    """Not so with a loop of no impedance, or where a user's rows have changed the laws.

    With losses they are of no use, since every branch then has rows that bind.
    """
    laws, flows = grid_index.laws, grid_index.flows
    if (
        laws.shape != flows.shape
        or not grid_index.fixes_flows
        or (grid_index.columns[LOSS] >= 0).any()
    ):
        return False
    if (program.row_lower != program.row_upper)[laws].any():
        return False
    if program.integer[flows].any() or np.isin(program.squares.indices, flows).any():
        return False
    first, every = (program.matrix[laws[at].ravel()][:, flows[at].ravel()] for at in (0, ...))
    if (every != sparse.block_diag([first] * len(laws), format="csr")).nnz:
        return False
    try:
        pivots = abs(splu(sparse.csc_array(first)).U.diagonal())
    except RuntimeError:
        return False
    return bool(pivots.min() > 1e-9)
