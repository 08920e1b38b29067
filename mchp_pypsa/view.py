"""What a pricing rule is given, and what it returns."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import linopy
import numpy as np
import pandas as pd
import pypsa
import xarray as xr

from mchp_pypsa.case import Case, Outcome
from mchp_pypsa.clock import Clock
from mchp_pypsa.errors import InputError, unknown
from mchp_pypsa.formulation import prepare
from mchp_pypsa.formulation.compile import Compiled, compile_market
from mchp_pypsa.market.market import Market
from mchp_pypsa.market.program import Array
from mchp_pypsa.market.tables import aligned
from mchp_pypsa.solve.dual import Dual
from mchp_pypsa.solve.fixed import LinearPrices
from mchp_pypsa.solve.narrowed import NarrowedSets
from mchp_pypsa.solve.responses import OwnSets

Table: TypeAlias = xr.DataArray | pd.DataFrame | pd.Series | Array


@dataclass(frozen=True)
class OpportunitySets:
    """Limits by (snapshot, participant) on the schedules that count as lost opportunities.

    They narrow own constraints. NaN, or a participant left out, sets no limit.
    """

    dispatch_min: Table | None = None
    dispatch_max: Table | None = None
    status_min: Table | None = None
    status_max: Table | None = None


@dataclass(frozen=True)
class Prices:
    """A rule's answer. A bare (snapshot, bus) table serves as `Prices(table)`."""

    energy: Table  # by snapshot and bus, per MWh
    reserve: Table | None = None  # by snapshot
    constraint: Table | None = None  # by constraint
    sets: OpportunitySets | None = None  # own constraints if None
    converged: bool = True


class ClearedMarket:
    """A market and its dispatch, in the network's own units and names."""

    def __init__(self, n: pypsa.Network, compiled: Compiled, case: Case, clock: Clock) -> None:
        self._n, self._compiled, self._case, self._clock = n, compiled, case, clock
        self._market = case.market

    @cached_property
    def network(self) -> pypsa.Network:
        """A copy of the network, free to change."""
        return prepare.network_copy(self._n)

    @property
    def snapshots(self) -> pd.Index:
        return self._market.labels.snapshots

    @property
    def buses(self) -> pd.Index:
        return self._market.labels.buses

    @property
    def participants(self) -> pd.Index:
        return self._market.labels.participants

    @property
    def time_left(self) -> float:
        """Seconds until the call's time limit."""
        return self._clock.left

    @property
    def dispatch(self) -> xr.DataArray:
        """MW by snapshot and participant, as PyPSA's `p`."""
        return self._schedules("dispatch", self._case.dispatch.x)

    @property
    def status(self) -> xr.DataArray:
        """By snapshot and participant. 1 for a participant that is not committable."""
        return self._schedules("status", self._case.dispatch.x)

    @property
    def cost(self) -> xr.DataArray:
        """Each participant's cost of its dispatch. A consumer's benefit is negative."""
        market = self._market
        return self._money(market.by_block(market.program.cost * self._case.dispatch.x))

    @property
    def sales(self) -> pd.DataFrame:
        """Columns `participant`, `snapshot`, `bus` and `mwh`. Purchases are negative."""
        market = self._market
        sold = (market.coupling[: market.balances] * self._case.dispatch.x) @ market.ownership
        sold = sold[:, : market.grid].tocoo()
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
        outcome = outcome_of(self._case, prices)
        best, cleared = outcome.responses, self._case.dispatch.x
        return xr.Dataset(
            {
                "profit": self._money(self._market.profits(outcome.duals, cleared)),
                "best_profit": self._money(best.best_profit),
                "best_dispatch": self._schedules("dispatch", best.x),
            }
        )

    def minimise_uplift(self, sets: OpportunitySets | None = None) -> Prices:
        """The dual solver. Without `sets`, these are the convex hull prices."""
        market, best = self._market, self._case.hull(self._clock)[1]
        if sets is not None:
            narrowed = _narrowed(self._case, sets)
            dual = Dual(market, narrowed.respond, market.convex & ~narrowed.narrowed)
            dual.master.add_from(self._case.dispatch.x, dual.master.generated)
            best = dual.maximise(best.duals, self._clock)
        return replace(prices_of(market, best.duals), sets=sets, converged=best.converged)

    def linopy_model(self, relax: Iterable[str] = ()) -> linopy.Model:
        """A new model of the market, to change at will, with no integer variable left.

        The participants in `relax` may be partly committed. All others keep their commitment.
        """
        market, relaxed = self._market, list(relax)
        for name in set(relaxed) - set(self.participants):
            raise unknown("participant", name, self.participants)
        compiled = self._compiled
        fixed = ~np.isin(market.owner, self.participants.get_indexer(relaxed))
        model = compiled.formulation.model.copy()
        for name in [*model.binaries, *model.integers]:
            variable = model.variables[name]
            at = compiled.column_of[variable.labels.values]
            free = variable.labels.copy(data=~fixed[at] | (at < 0))
            variable.relax()
            cleared = variable.labels.copy(
                data=self._case.dispatch.x[at] if fixed.any() else 0.0 * at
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
        market = compile_market(replace(source, network=work)).market
        if market.program.integer.any():
            raise InputError("a model with integer variables has no shadow prices")
        duals, _ = LinearPrices(market, market.whole).nearest_zero(Clock())
        prices = prices_of(market, duals)
        if isinstance(prices.constraint, xr.DataArray):  # rows that the rule added are its own
            ours = self._market.labels.constraints
            kept = prices.constraint.reindex(constraint=ours, fill_value=0.0) if len(ours) else None
            prices = replace(prices, constraint=kept)
        return prices

    def _schedules(self, reading: str, x: Array) -> xr.DataArray:
        axes = [("snapshot", self.snapshots), ("participant", self.participants)]
        return xr.DataArray(self._market.read(reading, x), axes, name=reading)

    def _money(self, by_block: Array) -> xr.DataArray:
        values = by_block[:-1] * self._market.scale.money
        return xr.DataArray(values, [("participant", self.participants)])


def prices_of(market: Market, duals: Array) -> Prices:
    labels, values = market.labels, duals * market.price_scale
    snapshot, bus = ("snapshot", labels.snapshots), ("bus", labels.buses)
    energy = values[: market.balances].reshape(len(labels.snapshots), -1)
    other = xr.DataArray(values[market.constraint_rows], [("constraint", labels.constraints)])
    return Prices(
        xr.DataArray(energy, [snapshot, bus]),
        xr.DataArray(values[market.reserve_rows], [snapshot]) if market.has_reserve else None,
        other if len(other) else None,
    )


def outcome_of(case: Case, answer: Any) -> Outcome:
    """Whatever a rule returned, checked, with the best responses to it."""
    if isinstance(answer, Outcome):
        return answer
    prices = answer if isinstance(answer, Prices) else Prices(answer)
    market = case.market
    duals, notices = duals_of(market, prices)
    sets: OwnSets | NarrowedSets = case.own if prices.sets is None else _narrowed(case, prices.sets)
    return Outcome(
        duals,
        sets.respond(duals),
        bool(prices.converged),
        choices=[sets.respond],
        out_of_reach=None if prices.sets is None else np.zeros(market.grid, np.int32),
        notices=notices,
    )


def duals_of(market: Market, prices: Prices) -> tuple[Array, list[str]]:
    """The prices, checked and in the market's own units. Also returns notices."""
    labels, values, notices = market.labels, np.zeros(len(market.demand)), []
    energy = aligned(prices.energy, "The prices", snapshot=labels.snapshots, bus=labels.buses)
    values[: market.balances] = energy.ravel()
    for name, table, rows, axes in (
        ("reserve", prices.reserve, market.reserve_rows, {"snapshot": labels.snapshots}),
        (
            "constraint",
            prices.constraint,
            market.constraint_rows,
            {"constraint": labels.constraints},
        ),
    ):
        if table is not None and len(values[rows]):
            values[rows] = aligned(table, f"The {name} prices", None, **axes)
        elif len(values[rows]):
            notices.append(f"no {name} price was given, so it is zero")
    duals = values / market.price_scale
    if (duals * market.sense < -1e-6).any():
        raise InputError("A price on a floor cannot be negative, nor one on a cap positive.")
    return duals, notices


def _narrowed(case: Case, sets: OpportunitySets) -> NarrowedSets:
    labels = case.market.labels
    axes = {"snapshot": labels.snapshots, "participant": labels.participants}

    def limit(name: str, unset: float) -> Array:
        table = getattr(sets, name)
        if table is None:
            return np.full((len(labels.snapshots), len(labels.participants)), unset)
        return aligned(table, f"The limits {name}", unset, **axes)

    limits = {
        name: (limit(f"{name}_min", -np.inf), limit(f"{name}_max", np.inf))
        for name in ("dispatch", "status")
    }
    for name, (least, most) in limits.items():
        if (least > most).any():
            raise InputError(f"The opportunity sets put {name}_min above {name}_max.")
    return NarrowedSets(case.own, case.dispatch.x, limits)
