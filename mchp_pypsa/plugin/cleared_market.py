"""What a pricing rule is given."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

import linopy
import numpy as np
import pandas as pd
import pypsa
import xarray as xr

from mchp_pypsa import internals
from mchp_pypsa.errors import InputError, unknown
from mchp_pypsa.formulation.compile.compiler import CompiledModel, compile_market
from mchp_pypsa.formulation.interop.secure_model_copy import left_out, secured_copy
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.kinds import CONSTRAINT
from mchp_pypsa.market.market import Market
from mchp_pypsa.plugin.prices import (
    NOT_NEAREST,
    OpportunitySets,
    Prices,
    Table,
    answered,
    dual_prices,
    duals_of,
    price_tables,
    prices_from,
    restricted_sets,
)
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.solve.auction import Auction
from mchp_pypsa.solve.backend.lp_duals import LinearPrices, at_decisions
from mchp_pypsa.solve.dual.column_generation import ColumnGeneration
from mchp_pypsa.solve.dual.price_selection import PriceSelection
from mchp_pypsa.solve.subproblems.restricted_sets import RestrictedSets


class ClearedMarket:
    """A market and its dispatch, in the network's own units and names. Every rule is given one.

    `auction` and `clock` are the lower level, on plain arrays, for rules that need its speed.
    """

    def __init__(
        self, n: pypsa.Network, compiled: CompiledModel, auction: Auction, clock: Clock
    ) -> None:
        self.auction, self.clock = auction, clock
        self._n, self._compiled = n, compiled
        self._market = auction.market

    @cached_property
    def network(self) -> pypsa.Network:
        """A copy of the network, free to change."""
        return internals.network_copy(self._n)

    @property
    def snapshots(self) -> pd.Index:
        """The network's snapshots."""
        return self._market.labels.snapshots

    @property
    def buses(self) -> pd.Index:
        """The buses' names."""
        return self._market.labels.buses

    @property
    def participants(self) -> pd.Index:
        """Labels such as `Generator:gas`."""
        return self._market.labels.participants

    def participant_of(self, component: str) -> str:
        """The label of the participant that owns a component, such as `Generator:gas`."""
        labels = self._market.labels
        if component in labels.components:
            return str(labels.participants[labels.owners[labels.components.get_loc(component)]])
        if component not in labels.participants:
            raise unknown("component", component, [*labels.participants, *labels.components])
        return component

    @property
    def time_left(self) -> float:
        """Seconds until the call's time limit."""
        return self.clock.left

    @property
    def dispatch(self) -> xr.DataArray:
        """MW by snapshot and participant, as PyPSA's `p`."""
        return self._schedules("dispatch", self.auction.dispatch.x)

    @property
    def status(self) -> xr.DataArray:
        """By snapshot and participant. 1 for a participant that is not committable."""
        return self._schedules("status", self.auction.dispatch.x)

    @property
    def cost(self) -> xr.DataArray:
        """Each participant's cost of its dispatch. A consumer's benefit is negative."""
        market = self._market
        return self._money(market.by_block(market.program.cost * self.auction.dispatch.x))

    @property
    def sales(self) -> pd.DataFrame:
        """Columns `participant`, `snapshot`, `bus` and `mwh`. Purchases are negative."""
        market = self._market
        sold = (market.coupling[: market.balances] * self.auction.dispatch.x) @ market.ownership
        sold = sold[:, : market.participant_count].tocoo()
        t, bus = np.divmod(sold.row, len(self.buses))
        return pd.DataFrame(
            {
                "participant": self.participants[sold.col],
                "snapshot": self.snapshots[t],
                "bus": self.buses[bus],
                "mwh": sold.data * market.hours[t] * market.scale.power,
            }
        )

    def best_responses(self, prices: Prices | Table) -> xr.Dataset:
        """`profit`, `best_profit` and `best_dispatch` at these prices, within their sets."""
        outcome = dual_prices(self.auction, prices)
        best = outcome.responses
        cleared = self.auction.dispatch.x
        return xr.Dataset(
            {
                "profit": self._money(self._market.profits(outcome.duals, cleared)),
                "best_profit": self._money(best.best_profit),
                "best_dispatch": self._schedules("dispatch", best.x),
            }
        )

    def minimise_uplift(self, sets: OpportunitySets | None = None) -> Prices:
        """The prices that minimise total uplift over `sets`. Without them, convex hull prices."""
        auction, market = self.auction, self._market
        best = auction.hull(self.clock)
        within = auction.own if sets is None else restricted_sets(auction, sets)
        optimal = None  # the optimal prices over restricted sets
        if isinstance(within, RestrictedSets):
            explicit = market.convex & ~within.restricted
            dual = ColumnGeneration(auction.own.grid, within.respond, explicit)
            dual.master.add_from(auction.dispatch.x, dual.master.generated)
            optimal = PriceSelection(dual)
            best = optimal.maximise(best.duals, self.clock)

        def extreme(row: int, side: int, clock: Clock) -> float:
            duals, unbounded = (optimal or auction.convex_hull.prices(clock)).extreme(
                row, side, clock
            )
            return side * math.inf if unbounded else duals[row]

        solution = answered(
            within,
            best.duals,
            converged=best.converged,
            ceiling=best.ceiling,
            mix=best.mix,
            dual_range=None if optimal else (best.value, best.ceiling),
            extreme=extreme,
            endless=(optimal or auction.convex_hull).unbounded_prices,
            notices=[NOT_NEAREST] if best.converged and not best.nearest_zero else [],
        )
        prices = prices_from(price_tables(market, best.duals))
        return replace(prices, sets=sets, converged=best.converged, solution=solution)

    def linopy_model(self, relax: Iterable[str] = ()) -> linopy.Model:
        """A new model of the market, to change at will, with no integer variable left.

        The participants in `relax` may be partly committed. All others keep their commitment.
        """
        market = self._market
        relaxed = list(relax)
        for name in set(relaxed) - set(self.participants):
            raise unknown("participant", name, self.participants)
        compiled = self._compiled
        fixed = market.program.integer & ~np.isin(
            market.owner, self.participants.get_indexer(relaxed)
        )
        if (fixed & market.is_segment).any():
            program = at_decisions(market, self.auction.dispatch.x)
            fixed &= program.lower == program.upper
        model = secured_copy(compiled.formulation)
        for name in [*model.binaries, *model.integers]:
            variable = model.variables[name]
            at = compiled.column_of[variable.labels.values]
            free = variable.labels.copy(data=~fixed[at] | (at < 0))
            variable.relax()
            cleared = variable.labels.copy(
                data=self.auction.dispatch.x[at] if fixed.any() else 0.0 * at
            )
            variable.update(
                lower=variable.lower.where(free, cleared), upper=variable.upper.where(free, cleared)
            )
        return model

    def shadow_prices(self, model: linopy.Model) -> Prices:
        """Solve a model from `linopy_model`. Of its optimal duals, those nearest zero."""
        source = self._compiled.formulation
        network = internals.with_model(source.network, model)
        source = replace(source, network=network, contingencies=left_out(source.contingencies))
        market, ours = compile_market(source).market, self._market
        if market.program.integer.any():
            raise InputError("a model with integer variables has no shadow prices")
        linear = LinearPrices(market, market.whole)
        tables = price_tables(market, linear.nearest_zero(Clock())[0])
        # The rule may have added rows, which are its own affair, or have removed some.
        constraints = ours.rows_of(CONSTRAINT)
        if (theirs := tables.pop(CONSTRAINT.name, None)) is not None and constraints:
            tables[CONSTRAINT.name] = theirs.reindex(constraints.axes, fill_value=0.0)
        prices = prices_from(tables)

        def extreme(row: int, side: int, clock: Clock) -> float:
            price = linear.extreme(row, side) * market.price_scale[row]
            return price / ours.price_scale[row]

        def endless(clock: Clock) -> Array:
            return _carried_over(linear.unbounded_prices(clock), market, ours)

        duals, notices = duals_of(ours, prices)
        facts = {"extreme": extreme, "endless": endless, "notices": notices}
        return replace(prices, solution=answered(self.auction.own, duals, **facts))

    def _schedules(self, reading: str, x: Array) -> xr.DataArray:
        axes = [("snapshot", self.snapshots), ("participant", self.participants)]
        return xr.DataArray(self._market.read(reading, x), axes, name=reading)

    def _money(self, by_block: Array) -> xr.DataArray:
        values = by_block[:-1] * self._market.scale.money
        return xr.DataArray(values, [("participant", self.participants)])


def _carried_over(marks: Array, source: Market, target: Market) -> Array:
    """Marks by (side, row) of one market, on the other's rows of the same kinds but constraints."""
    carried = np.zeros((2, len(target.demand)), bool)
    for rows in target.row_kinds:
        same = source.rows_of(rows.kind)
        if rows.kind != CONSTRAINT and same and same.shape == rows.shape:
            carried[:, rows.rows] = marks[:, same.rows]
    return carried
