"""Subproblems over restricted opportunity sets: own constraints, within a plugin's limits."""

from dataclasses import replace

import numpy as np

from mchp_pypsa.market.arrays import Array, marked
from mchp_pypsa.market.market import Responses
from mchp_pypsa.market.program import Program
from mchp_pypsa.solve.backend.presets import EXACT
from mchp_pypsa.solve.backend.solver import solve
from mchp_pypsa.solve.subproblems.best_response import Subproblems

Limits = dict[str, tuple[Array, Array]]


class RestrictedSets:
    """The cleared schedule belongs to each set, whatever the limits say."""

    def __init__(
        self, subproblems: Subproblems, cleared: Array, limits: Limits, as_committed: bool
    ) -> None:
        """`limits` holds the least and most `dispatch` and `status` by (snapshot, participant).

        They are in the user's units. With `as_committed`, no status may pass its cleared value.
        """
        self._subproblems, self._cleared, self._limits = subproblems, cleared, limits
        self.market = market = subproblems.market
        lower, upper = self._as_bounds()
        if as_committed:
            upper[market.is_status] = np.minimum(upper, cleared)[market.is_status]
        self._bounds = lower, upper
        # For participants of several components, whose limits are on sums and so need rows.
        self._programs: dict[int, Program] = {}
        for block in marked(market.grouped):
            if (program := self._with_sums(block)) is not subproblems.program(block):
                at = market.columns(block)
                self._programs[block] = program.bounding(slice(None), lower[at], upper[at])
        self.restricted = market.by_block(np.isfinite(lower) | np.isfinite(upper)) > 0
        self.restricted[[*self._programs]] = True

    def _as_bounds(self) -> tuple[Array, Array]:
        """The limits that are bounds on single columns."""
        market = self.market
        lower = np.full(market.program.size, -np.inf)
        upper = np.full(market.program.size, np.inf)
        for name, (least, most) in self._limits.items():
            cells = market.readings[name].tocoo()
            cells.data = cells.data * ~market.grouped[market.owner[cells.col]]
            cells.eliminate_zeros()
            ends = [cells.data * end.ravel()[cells.row] for end in (least, most)]
            # Storage dispatches by one column and charges by another, neither ever negative.
            floor = np.where(np.bincount(cells.row)[cells.row] > 1, 0, -np.inf)
            size = market.column_scale[cells.col]
            np.maximum.at(lower, cells.col, np.maximum(np.minimum(*ends), floor) / size)
            np.minimum.at(upper, cells.col, np.maximum(np.maximum(*ends), floor) / size)
        # A participant of several components is off only if all are.
        cells = market.statuses_on.tocoo()
        must_be_off = self._limits["status"][1].ravel() < 1
        np.minimum.at(upper, cells.col, np.where(must_be_off, 0, np.inf)[cells.row])
        return lower, upper

    def _with_sums(self, block: int) -> Program:
        """A participant's own program, with the limits on the sums over its components."""
        market = self.market
        program = self._subproblems.program(block)
        least, most = (end[:, block] / market.scale.power for end in self._limits["dispatch"])
        on = np.where(self._limits["status"][0][:, block] > 0, 1, -np.inf)
        for matrix, ends in (
            (market.readings["dispatch"], np.array([least, most])),
            (market.statuses_on, np.array([on, np.full(len(on), np.inf)])),
        ):
            rows = matrix[block :: market.participant_count][:, market.columns(block)]
            if (given := np.isfinite(ends).any(axis=0) & (np.diff(rows.indptr) > 0)).any():
                program = program.with_rows(rows[given], *ends[:, given])
        return program

    @property
    def definition(self) -> list[tuple[Array, Array]]:
        return [self._bounds, *self._limits.values()]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RestrictedSets) and all(
            map(np.array_equal, self.definition, other.definition)
        )

    def respond(self, duals: Array, blocks: Array | None = None) -> Responses:
        market = self.market
        margins = market.margins(duals)
        chosen = np.ones(market.block_count, bool) if blocks is None else blocks.copy()
        with_sums = [block for block in self._programs if chosen[block]]
        chosen[with_sums] = False
        best = self._subproblems.best(margins, chosen, self._bounds)
        for block in with_sums:
            at = market.columns(block)
            found = solve(replace(self._programs[block], cost=-margins[at]), **EXACT)
            best.x[at] = found.x if found.found else 0.0
            best.best_profit[block] = -found.bound
        return best.improved(market, True, Responses.of(market, margins, self._cleared))
