"""What a pricing rule is given."""

import copy
import math
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

import linopy
import numpy as np
import pandas as pd
import pypsa
import xarray as xr

from mchp_pypsa.errors import InputError, unknown
from mchp_pypsa.formulation.compile.compiler import CompiledModel, compile_market
from mchp_pypsa.formulation.interop.secure_model_copy import left_out, secured_copy
from mchp_pypsa.formulation.network import working_copy
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.plugin.prices import (
    OpportunitySets,
    Prices,
    Table,
    answered,
    dual_prices,
    duals_of,
    prices_of,
    restricted_sets,
)
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.solve.auction import NOT_NEAREST, Auction
from mchp_pypsa.solve.backend.lp_duals import LinearPrices, at_decisions
from mchp_pypsa.solve.dual.column_generation import Dual
from mchp_pypsa.solve.subproblems.restricted_sets import RestrictedSets


class ClearedMarket:
    """A market and its dispatch, in the network's own units and names. Every rule is given one.

    `auction` and `clock` are the lower level, on plain arrays, for rules that need its speed.
    """

    def __init__(
        self, n: pypsa.Network, compiled: CompiledModel, auction: Auction, clock: Clock
    ) -> None:
        self._n, self._compiled, self.auction, self.clock = n, compiled, auction, clock
        self._market = auction.market

    @cached_property
    def network(self) -> pypsa.Network:
        """A copy of the network, free to change."""
        return working_copy.network_copy(self._n)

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
        best, cleared = outcome.responses, self.auction.dispatch.x
        return xr.Dataset(
            {
                "profit": self._money(self._market.profits(outcome.duals, cleared)),
                "best_profit": self._money(best.best_profit),
                "best_dispatch": self._schedules("dispatch", best.x),
            }
        )

    def minimise_uplift(self, sets: OpportunitySets | None = None) -> Prices:
        """The prices that minimise total uplift over `sets`. Without them, convex hull prices."""
        auction, market, best = self.auction, self._market, self.auction.hull(self.clock)
        within, dual = (auction.own if sets is None else restricted_sets(auction, sets)), None
        if isinstance(within, RestrictedSets):
            dual = Dual(auction.own.grid, within.respond, market.convex & ~within.narrowed)
            dual.master.add_from(auction.dispatch.x, dual.master.generated)
            best = dual.maximise(best.duals, self.clock)

        def extreme(row: int, side: int, clock: Clock) -> float:
            duals, endless = (dual or auction.hull_dual(clock)).extreme(row, side, clock)
            return side * math.inf if endless else duals[row]

        solution = answered(
            within,
            best.duals,
            converged=best.converged,
            ceiling=best.ceiling,
            mix=best.mix,
            dual_range=None if dual else (best.value, best.ceiling),
            extreme=extreme,
            endless=dual.endless if dual else lambda _: auction.hull_endless,
            notices=[NOT_NEAREST] if best.converged and not best.nearest_zero else [],
        )
        prices = prices_of(market, best.duals)
        return replace(prices, sets=sets, converged=best.converged, solution=solution)

    def linopy_model(self, relax: Iterable[str] = ()) -> linopy.Model:
        """A new model of the market, to change at will, with no integer variable left.

        The participants in `relax` may be partly committed. All others keep their commitment.
        """
        market, relaxed = self._market, list(relax)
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
        work = copy.copy(source.network)
        work._model = model
        source = replace(source, network=work, contingencies=left_out(source.contingencies))
        market = compile_market(source).market
        if market.program.integer.any():
            raise InputError("a model with integer variables has no shadow prices")
        linear = LinearPrices(market, market.whole)
        prices = prices_of(market, linear.nearest_zero(Clock())[0])
        if isinstance(prices.constraint, xr.DataArray):  # rows that the rule added are its own
            ours = self._market.labels.constraints
            kept = prices.constraint.reindex(constraint=ours, fill_value=0.0) if len(ours) else None
            prices = replace(prices, constraint=kept)

        def extreme(row: int, side: int, clock: Clock) -> float:
            price = linear.extreme(row, side) * market.price_scale[row]
            return price / self._market.price_scale[row]

        duals, notices = duals_of(self._market, prices)

        def endless(clock: Clock) -> Array:
            """Of the balances and reserves, which come first in both markets."""
            marks, shared = np.zeros((2, len(duals)), bool), self._market.reserve_rows.stop
            if market.reserve_rows.stop == shared:
                marks[:, :shared] = linear.endless(clock)[:, :shared]
            return marks

        facts = {"extreme": extreme, "endless": endless, "notices": notices}
        return replace(prices, solution=answered(self.auction.own, duals, **facts))

    def _schedules(self, reading: str, x: Array) -> xr.DataArray:
        axes = [("snapshot", self.snapshots), ("participant", self.participants)]
        return xr.DataArray(self._market.read(reading, x), axes, name=reading)

    def _money(self, by_block: Array) -> xr.DataArray:
        values = by_block[:-1] * self._market.scale.money
        return xr.DataArray(values, [("participant", self.participants)])
