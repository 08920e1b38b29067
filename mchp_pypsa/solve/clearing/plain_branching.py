"""Branch and bound without cuts, for large sub-MIPs whose linear relaxation is tight already.

HiGHS would spend most of such a search on cuts at the root, and has no option against that. Here
each node is one warm-started linear program, under all of the grid's limits. It branches by
pseudocosts (Bénichou and others, 1971), plunges into the more promising child, and after a leaf
goes on from the node with the best bound.
"""

import heapq
import math
from itertools import count
from typing import NamedTuple

import numpy as np

from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.program import Program
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.solve.backend.solution import Solution, Status
from mchp_pypsa.solve.clearing.diving import LinearRelaxation

MOST_NODES = 200


class Branch(NamedTuple):
    up: int  # 1 if it raised a lower bound, and 0 if it lowered an upper one
    column: int  # among the integer ones
    distance: float  # from the parent's solution


class Node(NamedTuple):
    bound: float
    number: int  # which breaks ties
    ranges: Array  # lower and upper, by integer column
    branch: Branch | None


class Pseudocosts:
    """What a unit of branching down, and up, has raised the cost by."""

    def __init__(self, size: int) -> None:
        self._sums, self._counts = np.zeros((2, 2, size))

    def observe(self, branch: Branch, rise: float) -> None:
        self._sums[branch.up, branch.column] += rise / branch.distance
        self._counts[branch.up, branch.column] += 1

    def branches(self, x: Array, fractional: Array) -> list[Branch]:
        """The two on the column with the greatest product of expected rises, the lesser first."""
        mean = self._sums.sum(axis=1) / self._counts.sum(axis=1).clip(min=1) + tol.SAME_MONEY
        rates = np.where(self._counts > 0, self._sums / self._counts.clip(min=1), mean[:, None])
        distance = np.array([x - np.floor(x), np.ceil(x) - x])
        rise = (rates * distance).clip(min=tol.SAME_MONEY)
        column = int(fractional[rise.prod(axis=0)[fractional].argmax()])
        sides = np.argsort(rise[:, column], kind="stable").tolist()
        return [Branch(up, column, distance[up, column]) for up in sides]


def improved_by_branching(program: Program, best: Solution, gap: float, clock: Clock) -> Solution:
    """A solution cheaper than `best` by more than `gap`, or else `best`. It proves nothing.

    A limit on work ends the search too.
    """
    relaxation = LinearRelaxation(program, best.x)
    small, integer = relaxation.program, relaxation.integer
    pseudocosts, numbers = Pseudocosts(len(integer)), count()
    whole_ranges = np.array([small.lower[integer], small.upper[integer]])
    plunge: Node | None = Node(-math.inf, next(numbers), whole_ranges, None)
    waiting: list[Node] = []
    for _ in range(MOST_NODES):
        cutoff = best.value - gap
        if plunge is None and (not waiting or waiting[0].bound >= cutoff):
            break
        node, plunge = plunge or heapq.heappop(waiting), None
        relaxation.set_bounds(integer, *node.ranges)
        found = relaxation.solve_node(clock, cutoff)
        if found.status is Status.STOPPED or clock.expired:
            break
        if node.branch:
            pseudocosts.observe(node.branch, min(found.value, best.value) - node.bound)
        if found.value >= cutoff:
            continue
        x = found.x[integer]
        if not len(fractional := np.flatnonzero(abs(x - x.round()) > tol.FEASIBILITY)):
            best = min(best, relaxation.as_dispatch(found.x), key=lambda each: each.value)
            continue
        children = []
        for branch in pseudocosts.branches(x, fractional):
            ranges = node.ranges.copy()
            ranges[1 - branch.up, branch.column] = np.floor(x[branch.column]) + branch.up
            children.append(Node(found.value, next(numbers), ranges, branch))
        plunge = children[0]
        heapq.heappush(waiting, children[1])
    return best
