"""The witness nearest to a schedule, and exact volume limits, by MILPs over the whole market.

Where a few large units must fit together exactly, rounding a linear program fails. Here the others
are dispatched at least cost around the schedule. A capped re-dispatch can then save only by also
lowering this participant's volumes, so the answer is usually a witness at once.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from mchp_pypsa.market.program import Array, marked, picking
from mchp_pypsa.rules.modified.finder import Target, sparing_cost
from mchp_pypsa.rules.modified.sets import ExactSets
from mchp_pypsa.rules.modified.witness import SAME, Redispatch
from mchp_pypsa.solve.clock import Clock
from mchp_pypsa.solve.highs import EXACT, solve
from mchp_pypsa.solve.threads import in_parallel

DISTANCE_COST = 1e5  # a unit of distance, against typical prices of 30 and starts of thousands
LOOSE = 0.02  # of all cost coefficients: the others' dispatch need only be nearly the best
AT_ONCE = 2  # MILPs that run side by side. Fixed, so that threads do not change the result.
TURN = 0.15  # of the time left, so that one hard MILP cannot starve the others
CUT_ROUNDS = 3  # for one limit, which is valid after each of them


class Nearest:
    """Adds what it finds to the sets."""

    def __init__(self, sets: ExactSets) -> None:
        self._sets = sets
        self._asked: set[tuple[int, int]] = set()  # limits, by column and side

    def seek(self, targets: list[Target], clock: Clock) -> None:
        sets = self._sets
        while (
            targets := [each for each in targets if not sets.holds(*each)]
        ) and not clock.expired:
            clock.report(f"{len(sets.pool.witnesses)} witnesses, {len(targets)} sought")
            search = partial(_witnesses_near, sets.redispatch, clock.share(TURN))
            for witnesses in in_parallel(search, targets[:AT_ONCE]):
                for witness in witnesses:
                    sets.pool.add(witness)
            targets = targets[AT_ONCE:]

    def narrow(self, block: int, x: Array, clock: Clock) -> bool:
        """As `ExactSets.narrow`, but over witnesses, and not over the relaxed market."""
        sets, at = self._sets, self._sets.market.columns(block)
        for side, limits in ((1, sets.cap), (-1, sets.floor)):
            for j in marked(sets.market.is_volume[at]):
                column = at.start + j
                wanted = min(side * x[j], side * limits[column]) - SAME
                if wanted <= self._reached(column, side) or (column, side) in self._asked:
                    continue
                if (bound := self._farthest(block, column, side, clock)) < wanted:
                    limits[column] = side * bound
        return not sets.allows(block, x)

    def _reached(self, column: int, side: int) -> float:
        sets = self._sets
        return max(float((side * sets.pool.anchors[:, column]).max()), sets.LEAST_LIMIT)

    def _farthest(self, block: int, column: int, side: int, clock: Clock) -> float:
        """A limit on side × volume that no witness passes."""
        self._asked.add((column, side))
        prover, at, bound = self._sets.prover, self._sets.market.columns(block), np.inf
        probe = side * (np.arange(at.start, at.stop) == column)
        for _ in range(0 if clock.expired else CUT_ROUNDS):
            floor = self._reached(column, side) + SAME / 10
            prover.learn(finding := prover.best(block, probe, 0.0, floor, clock.share(TURN)))
            bound = min(bound, finding.bound)
            if bound <= self._reached(column, side) + SAME:
                return self._reached(column, side)
            if finding.stuck:
                break
        return bound


def _witnesses_near(redispatch: Redispatch, clock: Clock, target: Target) -> list[Array]:
    """A failed try still leaves a witness near the target: its capped re-dispatch."""
    market, (block, x), found = redispatch.market, target, []
    at = market.columns(block)
    volume = market.is_volume[at]
    columns = np.arange(at.start, at.stop)[volume]
    fixed_load = redispatch.lossless and not redispatch.takes.any()
    # With fixed load every dispatch is a witness. Otherwise, the second try has least to undo.
    costs = [0 * market.whole.cost] if fixed_load else [market.whole.cost, sparing_cost(redispatch)]
    for cost in costs:
        if (z := _nearest_dispatch(redispatch, cost, columns, x[volume], clock)) is None:
            break
        if (witness := redispatch.witness(z, clock)) is None:
            break
        found.append(witness)
        if abs(witness - z)[columns].max() <= SAME:
            break
    return found


def _nearest_dispatch(
    redispatch: Redispatch, cost: Array, columns: Array, volumes: Array, clock: Clock
) -> Array | None:
    whole, count = redispatch.market.whole, len(columns)
    program = replace(whole, cost=cost).with_columns(np.full(2 * count, DISTANCE_COST), 0.0, np.inf)
    each = picking(np.arange(count), count)
    rows = sparse.hstack([picking(columns, whole.size), each, -each])
    # Presolve may err, but whatever it finds is checked.
    gap = max(LOOSE * abs(cost).sum(), 1e-3)
    options: dict[str, Any] = EXACT | {"mip_abs_gap": gap, "presolve": "on"}
    best = solve(program.with_rows(rows, volumes, volumes), clock, **options)
    return best.x[: whole.size] if best.found else None
