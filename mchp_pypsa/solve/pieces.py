"""Schedules cut into stretches of time, which the master may join in new ways.

A long horizon has too many whole schedules to generate. Two schedules that leave the same amounts
in the rows that span a cut can be swapped there, and both results keep the block's constraints.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np

from mchp_pypsa.market.market import Market
from mchp_pypsa.market.program import Array, Matrix

STRETCH = 12  # snapshots
LONG = 48  # snapshots, up to which whole schedules are quicker
NONE = 1e-11  # a weight below this is rounding


@dataclass(frozen=True)
class Piece:
    """Part of a schedule, from one state to another. A state of None is the horizon's end."""

    block: int
    at: Array  # which of the block's columns
    x: Array
    before: Hashable = None
    after: Hashable = None

    @property
    def key(self) -> Hashable:
        return self.block, self.before, self.after, _rounded(self.x)


class Cutter:
    def __init__(self, market: Market, cut: Array | None) -> None:
        """`cut` marks the blocks to cut. Rejoined pieces obey only own constraints."""
        self._market, self._cut = market, cut if len(market.hours) > LONG else None
        self._plans: dict[int, list[tuple[Array, Matrix | None]]] = {}

    def pieces(self, block: int, x: Array) -> Iterator[Piece]:
        if block not in self._plans:
            self._plans[block] = self._plan(block, len(x))
        before = None
        for k, (at, carried) in enumerate(self._plans[block]):
            after = None if carried is None else (block, k, _rounded(carried @ x))
            yield Piece(block, at, x[at], before, after)
            before = after

    def _plan(self, block: int, size: int) -> list[tuple[Array, Matrix | None]]:
        """By stretch: its columns, and the matrix that gives the state that it hands on."""
        stretch = self._market.snapshot[self._market.columns(block)] // STRETCH
        if self._cut is None or not self._cut[block] or (stretch < 0).any():
            return [(np.arange(size), None)]
        rows, plan = self._market.block(block).matrix, []
        for k in np.unique(stretch):
            spanning = (abs(rows) @ (stretch <= k) > 0) & (abs(rows) @ (stretch > k) > 0)
            carried = Matrix(rows[spanning].multiply(stretch <= k))
            plan.append((np.flatnonzero(stretch == k), carried if k < stretch.max() else None))
        return plan


def joined(pieces: list[Piece], weights: Array) -> Iterator[tuple[int, float, Array]]:
    """Whole schedules, with their blocks and weights, that add up to the weighted pieces."""
    left, onward = weights.copy(), dict[Hashable, list[int]]()
    for k, piece in enumerate(pieces):
        onward.setdefault(piece.before, []).append(k)
    for first in onward.get(None, ()):
        while left[first] > NONE:
            path = [first]
            while (state := pieces[path[-1]].after) is not None:
                path.append(max(onward[state], key=left.__getitem__))
            weight = min(left[k] for k in path if left[k] > NONE)
            left[path] -= weight
            x = np.empty(sum(len(pieces[k].at) for k in path))
            for k in path:
                x[pieces[k].at] = pieces[k].x
            yield pieces[first].block, weight, x


def _rounded(values: Array) -> bytes:
    return (values.round(9) + 0.0).tobytes()
