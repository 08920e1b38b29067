"""Like units, counted, so that a search need not try each order of them.

Identical units are a **fleet**, and become one unit whose status counts how many are on. That is a
relaxation, so its bound always holds. Where no ramp binds it loses next to nothing (Knueven,
Ostrowski and Watson, 2018). Units that only share their size get a count to branch on.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from mchp_pypsa.market import units as u
from mchp_pypsa.market.arrays import Array, Matrix, picking
from mchp_pypsa.market.market import Market
from mchp_pypsa.market.program import FEASIBLE, Program
from mchp_pypsa.solve.subproblems.best_response import Subproblems


class Fleets:
    def __init__(self, own: Subproblems, program: Program, summing: bool) -> None:
        """`program` is the whole market's, within any bounds, and with any rows on other units."""
        market, self._program = own.market, program
        open_ = program.integer & (program.lower < program.upper)
        first = np.arange(market.block_count)
        plain = market.unit_blocks[_plain(market.units) & summing]
        plain = plain[np.isin(own.twin[plain], own.twin[market.owner[open_]])]
        first[plain] = own.twin[plain]
        size = np.bincount(first, minlength=len(first))  # by block: 0 if it is in an earlier one
        kept, self._in_fleet = (size > 0)[market.owner], (size != 1)[market.owner]
        shift = (market.column_starts[first] - market.column_starts[:-1])[market.owner]
        self._place = (kept.cumsum() - 1)[np.arange(program.size) + shift]
        self._sums = Matrix(picking(self._place, kept.sum()).T)

        times = np.ones(len(program.row_lower))
        times[: len(market.row_owner)] = size[market.row_owner]
        part, times = program.part(kept, times > 0), times[times > 0]
        summed = replace(
            part,
            lower=self._sums @ program.lower,
            upper=self._sums @ program.upper,
            row_lower=times * part.row_lower,
            row_upper=times * part.row_upper,
        )
        counts, changes, before = _counts(market, open_)
        self._counts, changes = counts[:, kept], changes[:, kept]
        least, most = self._counts @ summed.lower, self._counts @ summed.upper
        # Stated by its changes, a count is safe from presolve, which would take a plain sum out.
        rows = sparse.hstack([changes, before - sparse.eye_array(len(least))])
        self.program = summed.with_columns(0 * least, least, most, integer=True)
        self.program = self.program.with_rows(rows, 0.0, 0.0)

    def counted(self, x: Array) -> Array:
        """A dispatch of the market, as one of `program`."""
        return np.r_[self._sums @ x, self._counts @ (self._sums @ x)]

    def unsummed(self, x: Array) -> Array | None:
        """The reverse, if nothing was summed."""
        return None if self._in_fleet.any() else x[self._place]

    def shared_out(self, x: Array) -> Program:
        """The market's program, with nothing left to decide but which units of a fleet are on."""
        integer = self._program.integer
        alone, counts = integer & ~self._in_fleet, np.unique(self._place[integer & self._in_fleet])
        fixed = self._program.fixing(alone, x[self._place[alone]])
        return fixed.with_rows(self._sums[counts], x[counts], x[counts])


def _plain(units: u.Units) -> Array:
    """By unit: whether its cost is linear, and it can cross its whole range in a snapshot."""
    limits = units.limits
    span = limits[:, u.P_MAX].max(axis=1) - limits[:, u.P_MIN].min(axis=1)
    quick = limits[:, [u.RAMP_UP, u.RAMP_DOWN]].min(axis=(1, 2)) >= span - FEASIBLE
    return quick & (units.columns[:, [u.SQUARE, u.STEP, u.COLD]] < 0).all(axis=1)


def _counts(market: Market, open_: Array) -> tuple[Matrix, Matrix, Matrix]:
    """For each size of several undecided units: how many are on in each snapshot, and their starts.

    Returns the counts, how each differs from the one before it, and which that is, if any.
    """
    status, start, stop = (market.unit_columns(kind) for kind in (u.STATUS, u.START, u.STOP))
    capacity, count = market.units.limits[:, u.P_MAX].max(axis=1), len(market.hours)
    sizes, units = np.unique(capacity[open_[status].any(axis=1)], return_counts=True)
    sizes = sizes[units > 1]
    unit, size = np.nonzero(capacity[:, None] == sizes)
    height, later = (count + 1) * len(sizes), np.arange(count) > 0
    now = (count + 1) * size[:, None] + np.arange(count)

    def sums(columns: Array, rows: Array, factor: Array | float) -> Matrix:
        entries = (factor + 0.0 * rows).ravel(), (rows.ravel(), columns[unit].ravel())
        return Matrix(entries, shape=(height, market.program.size))

    starts = sums(start, now[:, -1:] + np.ones(count, int), 1.0)
    changes = sums(status, now, ~later) + sums(start, now, later) - sums(stop, now, later)
    follows = np.unique(now[:, later])
    before = Matrix((np.ones(len(follows)), (follows, follows - 1)), shape=(height, height))
    return sums(status, now, 1.0) + starts, changes + starts, before
