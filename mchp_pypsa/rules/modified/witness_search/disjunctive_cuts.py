"""Cuts that every witness satisfies: each says that at least one of some conditions holds."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mchp_pypsa.market.arrays import Array, Matrix
from mchp_pypsa.market.program import Program
from mchp_pypsa.solve.backend.solver import Solver

SHORT = 8  # conditions, up to which a cut is not worth pruning
MARGIN = 1e-4  # by how much a strict inequality must hold, to stand out from MILP tolerances


class Condition(NamedTuple):
    """factors·z ≥ level, or > level if strict."""

    columns: tuple[int, ...]
    factors: tuple[float, ...]
    level: float
    strict: bool

    def excess(self, z: Array) -> float:
        return float(np.dot(self.factors, z[list(self.columns)])) - self.level


Cut = frozenset[Condition]


class Like(NamedTuple):
    """The dispatches that keep to a witness in some columns."""

    witness: Array
    kept: Array


def condition(columns: Array, factors: Array, level: float, strict: bool) -> Condition:
    """Sorted and rounded, so that equal conditions in several cuts share one binary."""
    kept = abs(factors) > 1e-10
    order = np.argsort(columns[kept])
    rounded = factors[kept][order].round(11).tolist()
    return Condition(tuple(columns[kept][order].tolist()), tuple(rounded), round(level, 9), strict)


class Cuts:
    """The whole program, with a binary column for each condition and a row for each cut."""

    def __init__(self, box: Program) -> None:
        self._box = box
        self._cuts: list[Cut] = []

    def __len__(self) -> int:
        return len(self._cuts)

    def add(self, cuts: Iterable[Cut]) -> None:
        for cut in cuts:
            if not any(known <= cut for known in self._cuts):
                self._cuts = [known for known in self._cuts if not cut < known] + [cut]

    def simplified(self, conditions: Iterable[Condition], z: Array) -> Cut | None:
        """The cut without its impossible conditions. None unless it is usable and excludes z."""
        kept = set()
        for each in conditions:
            least, most = self._range(each)
            needed = each.level + self._margin(each)
            if each.excess(z) + each.level >= needed - 1e-7 or least == -np.inf:
                return None
            if most >= needed - 1e-9:
                kept.add(each)
        return frozenset(kept)

    def pruned(self, cut: Cut) -> Cut:
        """The cut without the conditions that no dispatch meets unless it meets another."""
        if len(cut) <= SHORT:
            return cut
        box, conditions = self._box, sorted(cut, key=lambda each: (-len(each.columns), each))
        columns = np.concatenate([each.columns for each in conditions])
        starts = np.cumsum([0, *(len(each.columns) for each in conditions)])
        factors = np.concatenate([each.factors for each in conditions])
        unmet = Matrix((factors, columns, starts), shape=(len(cut), box.size))
        rows = abs(box.matrix) @ np.isin(np.arange(box.size), columns) > 0
        levels = np.array([each.level for each in conditions])
        near = box.part(slice(None), rows).with_rows(unmet, -np.inf, levels)
        used = np.unique(near.matrix.indices)
        near = near.part(used, slice(None)).relaxed()
        solver = Solver(replace(near, squares=0 * near.squares[:0, :0]), presolve="off")
        kept, costs, every = set(cut), -unmet[:, used].toarray(), np.arange(len(used))
        for k, each in enumerate(conditions):
            row, free = np.array([rows.sum() + k]), np.array([np.inf])
            solver.model.set_row_bounds(row, -free, free)
            solver.model.set_costs(every, costs[k])
            found = solver.solve()
            if found.optimal and -found.value < each.level + self._margin(each) - 1e-6:
                kept.remove(each)
            else:
                solver.model.set_row_bounds(row, -free, levels[k : k + 1])
        return frozenset(kept)

    def program(self, closed: bool = False, like: Like | None = None) -> Program:
        """With `closed`, strict conditions may hold with equality."""
        box, cuts = self._box, self._cuts
        if like is not None:
            cuts = [cut for cut in cuts if not _settled(cut, *like)]
            box = box.fixing(like.kept, like.witness[like.kept])
        number = {each: k for k, each in enumerate(sorted(set().union(*cuts)))}
        data, columns, starts, lower = list[float](), list[int](), [0], []
        for each, k in number.items():
            least = self._range(each)[0]
            margin = self._margin(each)
            needed = each.level + (0.0 if closed and margin == MARGIN else margin)
            data += [*each.factors, least - needed]
            columns += [*each.columns, box.size + k]
            starts.append(len(data))
            lower.append(least)
        for cut in cuts:
            data += [1.0] * len(cut)
            columns += sorted(box.size + number[each] for each in cut)
            starts.append(len(data))
            lower.append(1.0)
        rows = Matrix((data, columns, starts), shape=(len(lower), box.size + len(number)))
        rows.eliminate_zeros()
        flagged = box.with_columns(np.zeros(len(number)), 0.0, 1.0, integer=True)
        return flagged.with_rows(rows, np.array(lower), np.inf)

    def _range(self, each: Condition) -> tuple[float, float]:
        at, factors = list(each.columns), np.array(each.factors)
        ends = factors * self._box.lower[at], factors * self._box.upper[at]
        return float(np.minimum(*ends).sum()), float(np.maximum(*ends).sum())

    def _margin(self, each: Condition) -> float:
        if not each.strict:
            return 0.0
        whole = all(number == round(number) for number in (*each.factors, each.level))
        return 1.0 if whole and self._box.integer[list(each.columns)].all() else MARGIN


def _settled(cut: Cut, z: Array, kept: Array) -> bool:
    fixed = [each for each in cut if kept[list(each.columns)].all()]
    return len(fixed) == len(cut) or any(
        each.excess(z) > (1e-7 if each.strict else -1e-7) for each in fixed
    )
