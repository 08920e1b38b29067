"""What divides a flow among parallel paths."""

import linopy
import networkx as nx
import numpy as np
import pandas as pd
import pypsa
from pypsa.network.graph import bfs_refined_cycle_basis
from scipy.sparse.csgraph import connected_components

from mchp_pypsa.formulation.linopy_rows import Table
from mchp_pypsa.formulation.network import attributes
from mchp_pypsa.formulation.network.attributes import PASSIVE
from mchp_pypsa.formulation.network.participant_groups import priced_buses
from mchp_pypsa.market.arrays import Array, Matrix


def passive_branches(n: pypsa.Network) -> pd.DataFrame:
    """The active lines and transformers by label, once PyPSA has derived their per-unit values.

    `bus0`, `bus1` and `island` are numbers, among the priced buses. An island's `carrier` is its
    first bus's. PyPSA takes the reactance as the `impedance` if that is AC, else the resistance.
    """
    buses, columns = n.c["Bus"].static, ["bus0", "bus1", "x_pu_eff", "r_pu_eff"]
    table = pd.concat(
        attributes.active(n, kind)[columns].add_prefix(f"{kind}:", axis=0) for kind in PASSIVE
    )
    buses = buses.loc[priced_buses(n)] if len(table) else buses
    for end in ("bus0", "bus1"):
        table[end] = buses.index.get_indexer(table[end])
    island = joined_by(table, len(buses))
    first = np.unique(island, return_index=True)[1]
    table["island"] = island[table.bus0]
    table["carrier"] = buses.carrier.to_numpy()[first[table.island]]
    table["impedance"] = table.x_pu_eff.where(table.carrier == "AC", table.r_pu_eff)
    return table


def branch_labels(model: linopy.Model, n: pypsa.Network, variable: str) -> Array:
    """A variable's labels by (snapshot, branch), in the order of `passive_branches`."""
    tables = {kind: Table(model, attributes.active(n, kind).index) for kind in PASSIVE}
    return np.hstack([table.labels(f"{kind}-{variable}") for kind, table in tables.items()])


def cycles(branches: pd.DataFrame) -> Matrix:
    """By (cycle, branch): +1 where a short, independent loop runs from bus0 to bus1, -1 back."""
    graph, loops = nx.Graph(), []
    start = branches.bus0.to_numpy()
    for branch, (a, b) in enumerate(zip(start, branches.bus1)):
        if graph.has_edge(a, b):  # back along the first of the parallel branches
            loops.append([(branch, a), (graph[a][b]["branch"], b)])
        else:
            graph.add_edge(a, b, branch=branch)
    for buses in nx.connected_components(graph):
        for loop in bfs_refined_cycle_basis(graph.subgraph(buses).copy()):
            loops.append([(graph[a][b]["branch"], a) for a, b in zip(loop, np.roll(loop, -1))])
    cells = [(k, branch, bus) for k, loop in enumerate(loops) for branch, bus in loop]
    loop, branch, entered = np.reshape(cells, (-1, 3)).astype(int).T
    signs = np.where(start[branch] == entered, 1.0, -1.0)
    return Matrix((signs, (loop, branch)), shape=(len(loops), len(branches)))


def joined_by(branches: pd.DataFrame, buses: int) -> Array:
    """By bus: the number of the group of buses that these branches join it to."""
    joins = Matrix((np.ones(len(branches)), (branches.bus0, branches.bus1)), shape=(buses, buses))
    return connected_components(joins, directed=False)[1]


def loop_count(branches: pd.DataFrame, buses: int) -> int:
    """How many independent loops these branches form."""
    return len(branches) - buses + int(joined_by(branches, buses).max()) + 1
