"""Opportunity sets that narrow own constraints by limits on dispatch and status."""

from dataclasses import replace

import numpy as np

from mchp_pypsa.market.arrays import Array, marked
from mchp_pypsa.market.market import Responses
from mchp_pypsa.market.program import Program
from mchp_pypsa.solve.backend.highs import EXACT
from mchp_pypsa.solve.backend.solver import solve
from mchp_pypsa.solve.subproblems.best_response import Subproblems


class RestrictedSets:
    """The cleared schedule belongs to each set, whatever the limits say."""

    def __init__(
        self,
        own: Subproblems,
        cleared: Array,
        limits: dict[str, tuple[Array, Array]],
        committed: bool,
    ) -> None:
        """`limits` holds (snapshot, participant) tables by reading, in the user's units.

        With `committed`, no status may be above its cleared value.
        """
        self._own, self._cleared, market = own, cleared, own.market
        self.market = market
        lower, upper = np.full(market.program.size, -np.inf), np.full(market.program.size, np.inf)
        for name, (least, most) in limits.items():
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
        np.minimum.at(
            upper, cells.col, np.where(limits["status"][1].ravel() < 1, 0, np.inf)[cells.row]
        )
        if committed:
            upper[market.is_status] = np.minimum(upper, cleared)[market.is_status]
        self._limits, self._programs = limits, dict[int, Program]()
        for block in marked(market.grouped):
            if (program := self._with_sums(block)) is not own.program(block):
                self._programs[block] = program.bounding(
                    slice(None), *(each[market.columns(block)] for each in (lower, upper))
                )
        self._within = lower, upper
        self.narrowed = market.by_block(np.isfinite(lower) | np.isfinite(upper)) > 0
        self.narrowed[[*self._programs]] = True

    def _with_sums(self, block: int) -> Program:
        """A participant's own program, with the limits on the sums over its components."""
        market, program = self.market, self._own.program(block)
        least, most = (end[:, block] / market.scale.power for end in self._limits["dispatch"])
        on = np.where(self._limits["status"][0][:, block] > 0, 1, -np.inf)
        for matrix, ends in (
            (market.readings["dispatch"], np.array([least, most])),
            (market.statuses_on, np.array([on, np.inf + 0 * market.hours])),
        ):
            rows = matrix[block :: market.participant_count][:, market.columns(block)]
            if (given := np.isfinite(ends).any(axis=0) & (np.diff(rows.indptr) > 0)).any():
                program = program.with_rows(rows[given], *ends[:, given])
        return program

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RestrictedSets) and all(
            np.array_equal(ours, theirs)
            for ours, theirs in zip(
                (self._within, *self._limits.values()), (other._within, *other._limits.values())
            )
        )

    def respond(self, duals: Array, blocks: Array | None = None) -> Responses:
        market = self.market
        margins = market.margins(duals)
        chosen = np.ones(market.block_count, bool) if blocks is None else blocks.copy()
        summed = [block for block in self._programs if chosen[block]]
        chosen[summed] = False
        best = self._own.best(margins, chosen, self._within)
        for block in summed:
            at = market.columns(block)
            found = solve(replace(self._programs[block], cost=-margins[at]), **EXACT)
            best.x[at], best.best_profit[block] = found.x if found.found else 0.0, -found.bound
        profit = market.profits(duals, self._cleared)
        stays = profit > best.best_profit
        x = np.where(stays[market.owner], self._cleared, best.x)
        return Responses(x, np.where(stays, profit, best.best_profit), best.exact)
