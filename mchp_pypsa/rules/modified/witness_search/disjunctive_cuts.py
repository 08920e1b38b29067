"""Disjunctive cuts: each says that in every witness at least one of some linear conditions holds.

They take the big-M form, with one binary b for each condition  factors·z ≥ level:

    factors·z ≥ least + (level − least)·b,     Σ b ≥ 1  over the cut's conditions

where `least` is the least that factors·z can be within the bounds on witnesses.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array, Matrix
from mchp_pypsa.market.program import Program
from mchp_pypsa.solve.backend.solver import Solver

SHORT_CUT = 8  # conditions, up to which pruning takes longer than the binaries that it saves


class Condition(NamedTuple):
    """factors·z ≥ level, or > level if strict."""

    columns: tuple[int, ...]
    factors: tuple[float, ...]
    level: float
    strict: bool

    def excess(self, z: Array) -> float:
        return float(np.dot(self.factors, z[list(self.columns)])) - self.level


Cut = frozenset[Condition]


class Neighbourhood(NamedTuple):
    """The dispatches that agree with a witness in some columns."""

    witness: Array
    fixed: Array  # a mask over the market's columns


def condition(columns: Array, factors: Array, level: float, strict: bool) -> Condition:
    """Sorted and rounded, so that equal conditions in several cuts share one binary."""
    kept = abs(factors) > tol.ZERO_COEFFICIENT
    order = np.argsort(columns[kept])
    return Condition(
        tuple(columns[kept][order].tolist()),
        tuple(factors[kept][order].round(tol.CUT_DIGITS).tolist()),
        round(level, tol.ROUNDING_DIGITS),
        strict,
    )


class CutPool:
    def __init__(self, bounded: Program) -> None:
        """`bounded` is the central dispatch, within bounds that every witness keeps to."""
        self._bounded = bounded
        self._cuts: list[Cut] = []

    def __len__(self) -> int:
        return len(self._cuts)

    def add(self, cuts: Iterable[Cut]) -> None:
        """A cut implies any other that has all its conditions and more, so only it is kept."""
        for cut in cuts:
            if not any(known <= cut for known in self._cuts):
                self._cuts = [known for known in self._cuts if not cut < known] + [cut]

    def simplified(self, conditions: Iterable[Condition], z: Array) -> Cut | None:
        """The cut without its impossible conditions. None unless it excludes z, and has a big-M."""
        kept = set()
        for each in conditions:
            least, most = self._range(each)
            needed = each.level + self._margin(each)
            if each.excess(z) + each.level >= needed - tol.SOLVER or least == -np.inf:
                return None
            if most >= needed - tol.ROUNDING:
                kept.add(each)
        return frozenset(kept)

    def pruned(self, cut: Cut) -> Cut:
        """The cut without the conditions that no dispatch meets unless it meets another.

        A linear program tests each in turn, over the rows that hold the cut's columns.
        """
        if len(cut) <= SHORT_CUT:
            return cut
        bounded = self._bounded
        conditions = sorted(cut, key=lambda each: (-len(each.columns), each))
        columns = np.concatenate([each.columns for each in conditions])
        starts = np.cumsum([0, *(len(each.columns) for each in conditions)])
        factors = np.concatenate([each.factors for each in conditions])
        left_sides = Matrix((factors, columns, starts), shape=(len(cut), bounded.size))
        levels = np.array([each.level for each in conditions])
        rows = abs(bounded.matrix) @ np.isin(np.arange(bounded.size), columns) > 0
        none_met = bounded.part(slice(None), rows).with_rows(left_sides, -np.inf, levels)
        used = np.unique(none_met.matrix.indices)
        none_met = none_met.part(used, slice(None)).relaxed()
        solver = Solver(replace(none_met, squares=Matrix((0, 0))), presolve="off")

        kept = set(cut)
        costs = -left_sides[:, used].toarray()
        infinite = np.array([np.inf])
        for k, each in enumerate(conditions):
            row = np.array([rows.sum() + k])
            solver.model.set_row_bounds(row, -infinite, infinite)
            solver.model.set_costs(np.arange(len(used)), costs[k])
            found = solver.solve()
            if found.optimal and -found.value < each.level + self._margin(each) - tol.FEASIBILITY:
                kept.remove(each)
            else:
                solver.model.set_row_bounds(row, -infinite, levels[k : k + 1])
        return frozenset(kept)

    def program(self, closed: bool = False, within: Neighbourhood | None = None) -> Program:
        """The central dispatch with the cuts. If `closed`, strict conditions may hold as equal."""
        bounded, cuts = self._bounded, self._cuts
        if within is not None:
            cuts = [cut for cut in cuts if not _decided(cut, within)]
            bounded = bounded.fixing(within.fixed, within.witness[within.fixed])
        binary = {each: bounded.size + k for k, each in enumerate(sorted(set().union(*cuts)))}
        data: list[float] = []
        columns: list[int] = []
        starts = [0]
        lower = []
        for each, column in binary.items():
            least = self._range(each)[0]
            margin = self._margin(each)
            needed = each.level + (0.0 if closed and margin == tol.STRICT_INEQUALITY else margin)
            data += [*each.factors, least - needed]
            columns += [*each.columns, column]
            starts.append(len(data))
            lower.append(least)
        for cut in cuts:
            data += [1.0] * len(cut)
            columns += sorted(binary[each] for each in cut)
            starts.append(len(data))
            lower.append(1.0)
        rows = Matrix((data, columns, starts), shape=(len(lower), bounded.size + len(binary)))
        rows.eliminate_zeros()
        with_binaries = bounded.with_columns(np.zeros(len(binary)), 0.0, 1.0, integer=True)
        return with_binaries.with_rows(rows, np.array(lower), np.inf)

    def _range(self, each: Condition) -> tuple[float, float]:
        at = list(each.columns)
        factors = np.array(each.factors)
        ends = factors * self._bounded.lower[at], factors * self._bounded.upper[at]
        return float(np.minimum(*ends).sum()), float(np.maximum(*ends).sum())

    def _margin(self, each: Condition) -> float:
        """By how much the level must be passed: by a whole one, if only integers are compared."""
        if not each.strict:
            return 0.0
        whole = all(number == round(number) for number in (*each.factors, each.level))
        integral = whole and self._bounded.integer[list(each.columns)].all()
        return 1.0 if integral else tol.STRICT_INEQUALITY


def _decided(cut: Cut, within: Neighbourhood) -> bool:
    """Whether the fixed columns meet the cut, or leave it nothing to say."""
    fixed = [each for each in cut if within.fixed[list(each.columns)].all()]
    return len(fixed) == len(cut) or any(
        each.excess(within.witness) > (tol.SOLVER if each.strict else -tol.SOLVER) for each in fixed
    )
