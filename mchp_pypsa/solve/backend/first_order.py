"""A rough solution of a linear relaxation, by the primal-dual hybrid gradient method (PDHG).

An iteration takes two products with the matrix and nothing else, so a few hundred cost less than
one simplex solve of a congested grid. They give prices to a few per cent. That is no answer, but
it tells the simplex method which limits bind and which offers are near the margin.

The steps are the diagonal ones of Pock and Chambolle (2011). The iteration is the restarted and
reflected Halpern one of Lu and Yang (2024), and the primal weight follows Applegate et al. (2021).
HiGHS has this method too, but cannot be told the size of prices. It then needs three times the
iterations, and on some markets it diverges.
"""

from typing import NamedTuple

import numpy as np

from mchp_pypsa.market.arrays import Array, Matrix
from mchp_pypsa.market.presolve import presolve
from mchp_pypsa.market.program import Program
from mchp_pypsa.runtime.clock import Clock

ITERATIONS = 50  # between two restarts
MOST_RESTARTS = 40
SETTLED = 0.01  # The duals are near enough once they move by this share between two restarts.
FIRST_WEIGHT = 3.0  # times a typical dual and move. Limits raise prices above a copper plate's.
# MW: about how far a large plant or a line moves. Wider ranges than this hardly matter.
TYPICAL_MOVE = 500.0
LEAST_MOVE = 1e-3
# The primal weight changes by at most this factor at a restart. An infeasible program, whose duals
# grow without end, would else make it overflow.
MOST_REWEIGHTING = 4.0


class Estimate(NamedTuple):
    """Within the columns' bounds and with the right signs, but neither feasible nor optimal."""

    x: Array
    duals: Array


def estimate_relaxation(
    program: Program, rows: int, typical_dual: float, clock: Clock
) -> Estimate | None:
    """With the duals of the last `rows` rows. Contingency limits are left out.

    None if those duals do not settle in time. In an infeasible program they never do.
    """
    small = presolve(program.without_contingencies().relaxed(), keep_last=rows)
    method = _Pdhg(small.program)
    at = Estimate(np.clip(0.0, small.program.lower, small.program.upper), np.zeros(len(small.rows)))
    weight = FIRST_WEIGHT * typical_dual * TYPICAL_MOVE
    for _ in range(MOST_RESTARTS):
        if clock.expired:
            break
        anchor, at = at, method.iterate(at, weight)
        duals, before = at.duals[-rows:], anchor.duals[-rows:]
        if abs(duals - before).sum() < SETTLED * abs(duals).sum():
            return Estimate(small.expand(at.x), duals)
        weight = method.reweighted(weight, anchor, at)
    return None


class _Pdhg:
    def __init__(self, program: Program) -> None:
        self._program = program
        self._transposed = Matrix(program.matrix.T)
        # A quadratic cost is charged to its volume, in place of the column that stands for it.
        self._cost = np.where(program.square_columns, 0.0, program.cost)
        self._curvature = 2 * program.squares.T @ program.cost
        # Each column is measured by its range, or else statuses would move far too slowly.
        ranges = (program.upper - program.lower).clip(LEAST_MOVE, TYPICAL_MOVE)
        entries = Matrix(abs(program.matrix) * ranges)
        row_sizes = _or_one(entries.max(axis=1).toarray())
        self._primal_steps = ranges**2 / _or_one(entries.T @ (1 / row_sizes))
        self._dual_steps = 1 / (row_sizes * _or_one(entries.sum(axis=1)))

    def iterate(self, anchor: Estimate, weight: float) -> Estimate:
        """A greater primal weight makes the duals' steps longer, and the columns' shorter."""
        program = self._program
        primal, dual = self._primal_steps / weight, self._dual_steps * weight
        damping = 1 / (1 + primal * self._curvature)
        x, duals = anchor
        for k in range(ITERATIONS):
            moved = x - primal * (self._cost - self._transposed @ duals)
            new_x = np.clip(moved * damping, program.lower, program.upper)
            reflected = 2 * new_x - x
            level = program.matrix @ reflected - duals / dual
            new_duals = dual * (np.clip(level, program.row_lower, program.row_upper) - level)
            pull = 1 / (k + 2)
            x = pull * anchor.x + (1 - pull) * reflected
            duals = pull * anchor.duals + (1 - pull) * (2 * new_duals - duals)
        return Estimate(new_x, new_duals)

    def reweighted(self, weight: float, before: Estimate, after: Estimate) -> float:
        """Halfway, by logarithms, to the weight at which columns and duals would move as far."""
        primal = np.linalg.norm((after.x - before.x) / np.sqrt(self._primal_steps))
        dual = np.linalg.norm((after.duals - before.duals) / np.sqrt(self._dual_steps))
        factor = np.sqrt(dual / primal / weight) if primal else 1.0
        return weight * float(np.clip(factor, 1 / MOST_REWEIGHTING, MOST_REWEIGHTING))


def _or_one(sums: Array) -> Array:
    """For a row or column without entries."""
    return np.where(sums > 0, sums, 1.0)
