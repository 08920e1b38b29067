"""Symmetry aggregation of identical units, after Knueven, Ostrowski and Watson (2018).

Identical units become one, whose integer status counts how many are on. Branch and bound then need
not try each order of them. The sum is a relaxation, so its bound always holds. For units that can
cross their whole range in one snapshot it loses next to nothing, and only those are aggregated.
"""

from dataclasses import replace

import numpy as np

from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market import units as u
from mchp_pypsa.market.arrays import Array, Matrix, picking
from mchp_pypsa.market.program import Program
from mchp_pypsa.solve.subproblems.best_response import Subproblems


class Aggregation:
    def __init__(self, subproblems: Subproblems, program: Program, wanted: bool) -> None:
        """`program` is the whole market's, within any bounds, and with any rows on other units.

        Unless aggregation is `wanted`, the program stays as it is.
        """
        market, representative = subproblems.market, subproblems.representative
        self._original = program
        undecided = market.owner[program.integer & (program.lower < program.upper)]
        units = market.unit_blocks[_aggregable(market.units) & wanted]
        units = units[np.isin(representative[units], representative[undecided])]
        into = np.arange(market.block_count)  # by block: the one that it is summed into
        into[units] = representative[units]
        copies = np.bincount(into, minlength=len(into))

        self.kept = (copies > 0)[market.owner]  # by column
        self._aggregated = (copies != 1)[market.owner]
        shift = (market.column_starts[into] - market.column_starts[:-1])[market.owner]
        self._place = (self.kept.cumsum() - 1)[np.arange(program.size) + shift]
        self._sums = Matrix(picking(self._place, self.kept.sum()).T)

        row_copies = np.ones(len(program.row_lower))
        row_copies[: len(market.row_owner)] = copies[market.row_owner]
        part = program.part(self.kept, row_copies > 0)
        row_copies = row_copies[row_copies > 0]
        self.program = replace(
            part,
            lower=self._sums @ program.lower,
            upper=self._sums @ program.upper,
            row_lower=row_copies * part.row_lower,
            row_upper=row_copies * part.row_upper,
        )

    @property
    def is_trivial(self) -> bool:
        return not self._aggregated.any()

    def aggregate(self, x: Array) -> Array:
        """A dispatch of the market, as one of `program`."""
        return self._sums @ x

    def disaggregation(self, x: Array) -> Program:
        """The market's program, with nothing left to decide but which identical units are on."""
        integer = self._original.integer
        single = integer & ~self._aggregated
        counts = np.unique(self._place[integer & self._aggregated])
        fixed = self._original.fixing(single, x[self._place[single]])
        return fixed.with_rows(self._sums[counts], x[counts], x[counts])


def _aggregable(units: u.Units) -> Array:
    """By unit: whether its cost is linear, and it can cross its whole range in a snapshot."""
    limits = units.limits
    span = limits[:, u.P_MAX].max(axis=1) - limits[:, u.P_MIN].min(axis=1)
    quick = limits[:, [u.RAMP_UP, u.RAMP_DOWN]].min(axis=(1, 2)) >= span - tol.FEASIBILITY
    return quick & (units.columns[:, [u.SQUARE, u.STEP, u.COLD]] < 0).all(axis=1)
