"""Best responses in closed form, for blocks that take one decision, as an exchange's orders do.

Each row of such a block has two entries. It bounds a column by the decision, or makes the column a
multiple of another, its **lead**. With the decision taken, each lead goes to the bound that pays.
"""

import numpy as np

from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.market import Market
from mchp_pypsa.market.program import FEASIBLE, Program


class SingleDecisions:
    def __init__(self, market: Market) -> None:
        self._market, program = market, market.program
        matrix, integer = program.matrix, program.integer
        binary = integer & (program.lower >= 0) & (program.upper <= 1)
        blocks = (market.by_block(integer) == 1) & (market.by_block(binary) == 1)
        blocks &= (
            market.by_block(program.square_columns | np.isinf(program.upper - program.lower)) == 0
        )
        blocks[market.row_owner[np.diff(matrix.indptr) != 2]] = blocks[market.grid_block] = False

        rows = np.flatnonzero(blocks[market.row_owner])
        at = matrix.indptr[rows] + np.arange(2)[:, None]
        columns = matrix.indices[at]
        # Second comes the decision, or else the column that is in more rows.
        rank = np.where(integer, np.inf, np.bincount(columns.ravel(), minlength=program.size))
        at = np.where(rank[columns[0]] > rank[columns[1]], at[::-1], at)
        (first, second), (entry, other) = matrix.indices[at], matrix.data[at]
        lower, upper, tied = program.row_lower[rows], program.row_upper[rows], ~integer[second]
        leads = np.bincount(first[tied], minlength=program.size)
        odd = tied & ((lower != 0) | (upper != 0) | (leads[first] > 1) | (leads[second] > 0))
        blocks[market.row_owner[rows[odd]]] = False
        self.blocks, fine = blocks, blocks[market.row_owner[rows]]

        self._lead, self._multiple = np.arange(program.size), np.ones(program.size)
        self._lead[first[tied & fine]] = second[tied & fine]
        self._multiple[first[tied & fine]] = (-other / entry)[tied & fine]
        self._bounds = []  # by decision
        for taken in (0.0, 1.0):
            least, most = np.where(integer, taken, -np.inf), np.where(integer, taken, np.inf)
            ends = np.sort((np.array([lower, upper]) - other * taken) / entry, axis=0)[:, ~tied]
            np.maximum.at(least, first[~tied], ends[0])
            np.minimum.at(most, first[~tied], ends[1])
            self._bounds.append((least, most))

    def schedule(self, program: Program, blocks: Array, x: Array, beyond: Array) -> None:
        """Put the cheapest schedules within the program's bounds in x. `beyond` is -inf if none."""
        market = self._market
        if not len(at := np.flatnonzero(blocks[market.owner])):
            return
        lead, multiple, owner = (
            np.searchsorted(at, self._lead[at]),
            self._multiple[at],
            market.owner[at],
        )
        cost, best = (
            np.bincount(lead, program.cost[at] * multiple, len(at)),
            np.full(len(blocks), np.inf),
        )
        for least, most in self._bounds:
            ends = np.maximum(least[at], program.lower[at]), np.minimum(most[at], program.upper[at])
            low, high = np.where(multiple > 0, ends, ends[::-1]) / multiple
            lowest, highest = np.full(len(at), -np.inf), np.full(len(at), np.inf)
            np.maximum.at(lowest, lead, low)
            np.minimum.at(highest, lead, high)
            values = np.where(cost < 0, highest, np.minimum(lowest, highest))[lead] * multiple
            missed = np.maximum(ends[0] - values, values - ends[1]) > FEASIBLE
            total = np.bincount(owner, program.cost[at] * values, len(blocks))
            total[owner[missed]] = np.inf
            x[at] = np.where((total < best)[owner], values, x[at])
            best = np.minimum(best, total)
        beyond[blocks & np.isinf(best)] = -np.inf
