"""All of a unit's schedules at one commitment, by the disjunctive formulation of Balas (1979).

Where a unit is partly committed, or its ramps bind, its partial columns are long, and finding those
that fit together takes hundreds of rounds. At a fixed commitment its schedules are a polytope
A·x ≤ b. With a weight λ, the master takes the whole of it at once, as A·z ≤ λ·b for z = λ·x.

The simplex method starts a new polytope at z = 0, and needs a step for each column that it moves.
So z is measured from the bounds that are nearest to a best response, where most columns will stay.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mchp_pypsa.market.arrays import Array, Matrix, picking
from mchp_pypsa.market.market import Market
from mchp_pypsa.market.presolve import presolve


@dataclass(frozen=True)
class Polytope:
    """The schedules corner + directions·z / weight, for z ≥ 0 with rows·(weight, z) ≤ 0."""

    block: int
    corner: Array  # every free column at one of its bounds
    free: Array  # the block's columns that z moves
    directions: Array  # by free column: 1 from its lower bound, and −1 from its upper one
    rows: Matrix
    bounds: Array  # lower and upper, on the block's columns: what it keeps to beyond its own

    @property
    def width(self) -> int:
        """Its number of columns in the master."""
        return int(self.rows.shape[1])

    def schedule(self, values: Array) -> Array:
        """For the values of (weight, z)."""
        x = self.corner.copy()
        x[self.free] += self.directions * values[1:].clip(min=0) / values[0]
        return x


def polytope_at(market: Market, block: int, x: Array, bounds: Array) -> Polytope | None:
    """At x's commitment. None where costs are quadratic, or a column has no lower bound."""
    own = market.block(block).bounding(slice(None), *bounds)
    small = presolve(own.fixing(own.integer, x[own.integer]))
    left = small.program
    if own.squares.nnz or np.isinf(left.lower).any():
        return None
    from_above = left.upper - x[small.free] < x[small.free] - left.lower
    corner, directions = (
        np.where(from_above, left.upper, left.lower),
        np.where(from_above, -1.0, 1.0),
    )
    activity, moves = left.matrix @ corner, left.matrix @ sparse.diags_array(directions)
    rows = sparse.vstack([moves, -moves, picking(np.arange(left.size), left.size)])
    room = np.r_[left.row_upper - activity, activity - left.row_lower, left.upper - left.lower]
    scaled = sparse.hstack([Matrix(-room[room < np.inf, None]), Matrix(rows)[room < np.inf]])
    return Polytope(block, small.expand(corner), small.free, directions, Matrix(scaled), bounds)
