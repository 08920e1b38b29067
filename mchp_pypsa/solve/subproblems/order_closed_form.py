"""Subproblems in closed form, for blocks that take one binary decision, as an exchange's orders do.

Each row of such a block has two entries. Either it bounds a column by the decision, or it makes the
column a multiple of another, as a block order's outputs are of its ratio. Call a column that is no
such multiple a base. Once the decision is fixed, each base goes to whichever of its bounds pays, so
the block is solved by comparing two schedules.
"""

import numpy as np

from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.market import Market
from mchp_pypsa.market.program import Program


class SingleDecisions:
    """`blocks` marks the blocks that have this form."""

    def __init__(self, market: Market) -> None:
        self._market = market
        program = market.program
        matrix, integer = program.matrix, program.integer
        self.blocks = _candidates(market)

        # Each row as  entry·x[first] + other·x[second],  where the second is the decision, or else
        # the column that is in more rows, and so is the base.
        rows = np.flatnonzero(self.blocks[market.row_owner])
        at = matrix.indptr[rows] + np.arange(2)[:, None]
        columns = matrix.indices[at]
        rank = np.where(integer, np.inf, np.bincount(columns.ravel(), minlength=program.size))
        at = np.where(rank[columns[0]] > rank[columns[1]], at[::-1], at)
        first, second = matrix.indices[at]
        entry, other = matrix.data[at]
        lower, upper = program.row_lower[rows], program.row_upper[rows]

        # A row without the decision must make its first column a multiple of one base.
        ties = ~integer[second]
        bases = np.bincount(first[ties], minlength=program.size)  # by column: how many it has
        unfit = ties & ((lower != 0) | (upper != 0) | (bases[first] > 1) | (bases[second] > 0))
        self.blocks[market.row_owner[rows[unfit]]] = False
        kept = ties & self.blocks[market.row_owner[rows]]
        self._base = np.arange(program.size)
        self._base[first[kept]] = second[kept]
        self._multiple = np.ones(program.size)
        self._multiple[first[kept]] = (-other / entry)[kept]

        self._bounds = []  # on all columns, if the order is rejected and if it is accepted
        for decision in (0.0, 1.0):
            least = np.where(integer, decision, -np.inf)
            most = np.where(integer, decision, np.inf)
            ends = np.sort((np.array([lower, upper]) - other * decision) / entry, axis=0)[:, ~ties]
            np.maximum.at(least, first[~ties], ends[0])
            np.minimum.at(most, first[~ties], ends[1])
            self._bounds.append((least, most))

    def schedule(self, program: Program, blocks: Array, x: Array, unproved: Array) -> None:
        """Put the cheapest schedules within the program's bounds in x, as in `Subproblems`."""
        if not len(at := np.flatnonzero(blocks[self._market.owner])):
            return
        owner = self._market.owner[at]
        base = np.searchsorted(at, self._base[at])
        multiple = self._multiple[at]
        base_cost = np.bincount(base, program.cost[at] * multiple, len(at))
        best = np.full(len(blocks), np.inf)
        for least, most in self._bounds:
            ends = np.maximum(least[at], program.lower[at]), np.minimum(most[at], program.upper[at])
            # Each column's bounds become bounds on its base.
            low, high = np.where(multiple > 0, ends, ends[::-1]) / multiple
            lowest = np.full(len(at), -np.inf)
            highest = np.full(len(at), np.inf)
            np.maximum.at(lowest, base, low)
            np.minimum.at(highest, base, high)
            values = np.where(base_cost < 0, highest, np.minimum(lowest, highest))[base] * multiple
            violated = np.maximum(ends[0] - values, values - ends[1]) > tol.FEASIBILITY
            cost = np.bincount(owner, program.cost[at] * values, len(blocks))
            cost[owner[violated]] = np.inf
            x[at] = np.where((cost < best)[owner], values, x[at])
            best = np.minimum(best, cost)
        unproved[blocks & np.isinf(best)] = -np.inf


def _candidates(market: Market) -> Array:
    """By block: a participant with one binary, finite bounds, linear costs and two-entry rows."""
    program = market.program
    binary = program.integer & (program.lower >= 0) & (program.upper <= 1)
    blocks = (market.by_block(program.integer) == 1) & (market.by_block(binary) == 1)
    blocks &= market.by_block(program.square_columns | np.isinf(program.upper - program.lower)) == 0
    blocks[market.row_owner[np.diff(program.matrix.indptr) != 2]] = False
    return blocks & market.is_participant
