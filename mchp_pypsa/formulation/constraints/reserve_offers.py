"""What generators, bids and links can hold of each reserve product.

A product raises or lowers a generator's p: an up product raises a producer's, and lowers a bid's.
With a_k[t] the MW of product k that it holds while on, each within its offer's limit:

    p[t] + r[t] + Σ_raising a_k[t] ≤ p_max·u[t] − (p_max − high)·z[t]
    p[t] − Σ_lowering a_k[t] ≥ p_min·u[t] + (low − p_min)·z[t]

The binary z[t] ≤ u[t] says that it regulates, and so keeps to the narrower range from `low` to
`high`. An offer that states such a range is held only then. The products of one direction and
`ramp_group` share the unit's ramp rate. Those that are as fast as product j make up its pool:

    Σ_pool a_k[t] ≤ response_time_j·rate·u[t]

If j is `cumulative`, its offer's limit holds for the whole pool. What a unit holds while off has
the same rows with 1 − u[t] for u[t], and no limit from the ramp rate. These limits are nested
(laminar), so that a greedy choice is the most profitable, on which the dynamic program relies.
"""

from functools import cached_property

import numpy as np
import pandas as pd
import pypsa

from mchp_pypsa.formulation.linopy_rows import ABSENT, Table, Term, add_cost
from mchp_pypsa.formulation.network import attributes, providers
from mchp_pypsa.formulation.network.reserve_terms import Reserves
from mchp_pypsa.formulation.roles import RowRole, VariableRole
from mchp_pypsa.market import units
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.market import REGULATION_STATUS, RESERVE_HELD

ON, OFF = range(2)
HELD = ("reserve_on", "reserve_off")
REGULATING = "Generator-regulation-status"
VARIABLES = {
    **{
        f"Generator-{name}": VariableRole(
            table=RESERVE_HELD, axis="product", unit_column=units.PRODUCT
        )
        for name in HELD
    },
    **{f"Link-{name}": VariableRole(table=RESERVE_HELD, axis="product") for name in HELD},
    REGULATING: VariableRole(table=REGULATION_STATUS),
}
ROWS = {
    **{
        f"{kind}-{state}-{name}": RowRole(words, "MW", in_unit_dp=kind == "Generator")
        for kind in ("Generator", "Link")
        for state in HELD
        for name, words in (
            ("raising", "the room for reserves below the maximum output"),
            ("lowering", "the room for reserves above the minimum output"),
            ("offer", "the reserve offer"),
            ("pool", "the reserve within the response time"),
        )
    },
    f"{REGULATING}-on": RowRole("the status while regulating"),
    f"{REGULATING}-offer": RowRole("the regulating range", "MW"),
}


class Offering:
    """The offers of one kind of component. Tables are by (product, snapshot, component)."""

    def __init__(self, n: pypsa.Network, reserves: Reserves, kind: str) -> None:
        self.kind, self.products = kind, reserves.products
        offers = reserves.offers
        self.chosen = np.array([each.startswith(f"{kind}:") for each in offers.component], bool)
        self._offers = offers[self.chosen]
        names = [label.partition(":")[2] for label in self._offers.component]
        self._component, self.names = pd.factorize(pd.Index(names, dtype=object))
        self._shape = len(self.products.names), len(n.snapshots), len(self.names)
        self.is_offered = self.table(np.ones(self._offers.mw.shape), 0.0) > 0
        self.mw = self.table(self._offers.mw, 0.0)
        hours = n.snapshot_weightings.objective.to_numpy()[:, None]
        self._hours, self._cost = hours, self.table(self._offers.price, 0.0) * hours
        self.held = np.full((2, *self._shape), ABSENT)  # the variables' labels, on and off

    def table(self, by_offer: Array, unset: float) -> Array:
        table = np.full(self._shape, unset)
        table[self._offers.product, :, self._component] = by_offer.T
        return table

    def by_offer(self) -> Array:
        """The variables' labels by (snapshot, state, offer)."""
        return self.held[:, self._offers.product, :, self._component].transpose(2, 1, 0)

    def _add_variables(self, n: pypsa.Network, name: str, state: int, most: Array) -> Table:
        table = Table(n.model, self.names, product=self.products.names.rename("product"))
        self.held[state], cost = table.add_variables(name, most > 0, self._cost, upper=most)
        add_cost(n.model, [cost])
        return table


class GeneratorOffering(Offering):
    """Where a table has a leading axis of two, that is for the states on and off."""

    kind = "Generator"

    def __init__(self, n: pypsa.Network, reserves: Reserves) -> None:
        super().__init__(n, reserves, self.kind)
        products, static = self.products, n.c[self.kind].static.loc[self.names]
        self._sign, self._gain = self._output(n)
        self.committable = static.committable.to_numpy(bool)
        self.p_min, self.p_max = self._gain * attributes.output_range(n, self.names, self.kind)
        self.raises = (products.up[:, None] == (self._sign > 0))[:, None]
        # The most that all products of one side could come to, on and off.
        span = np.broadcast_to(self.p_max - self.p_min, self._shape)
        self.room = np.array([span, np.where(self.raises, self.p_max, -self.p_min)]).clip(min=0)

        minutes = 60 * n.snapshot_weightings.stores.to_numpy()[:, None]
        up, down = (
            self._gain * attributes.ramp_limit(n, self.names, side, self.kind) for side in (1, -1)
        )
        timed = np.isfinite(products.response_time)
        share = np.where(timed, products.response_time, 1.0)[:, None, None] / minutes
        reach = np.where(timed[:, None, None], np.where(self.raises, up, down) * share, np.inf)
        for_pool = np.where(products.cumulative[:, None, None], self.mw, np.inf)
        applies = (
            np.array([products.while_on, products.while_off])[..., None, None] & self.is_offered
        )
        applies[OFF] &= self.committable
        self.pool = np.where(applies, [np.minimum(reach, for_pool), for_pool], np.inf)
        self.pool[self.pool >= self.room] = np.inf
        # The most of each product by itself.
        self.most = np.where(applies, np.minimum(self.mw, self.room), 0.0)
        for slower, faster in np.argwhere(products.nested):
            self.most[:, faster] = np.minimum(self.most[:, faster], self.pool[:, slower])

    def _output(self, n: pypsa.Network) -> tuple[Array, Array]:
        """Whether p gives power (1) or takes it (-1), and by snapshot how many MW a MW of p is."""
        sign = np.sign(n.c[self.kind].static.sign[self.names].to_numpy())
        return sign, np.ones(self._shape[1:])

    @cached_property
    def _regulation(self) -> tuple[Array, Array, Array, Array]:
        """Which offers need the unit to regulate. By (snapshot, unit), its range and cost then."""
        offers = self._offers
        can_hold = self.most[ON] > 0
        low, high, cost = (
            np.where(can_hold, self.table(values, unset), unset)
            for values, unset in (
                (offers.p_min, -np.inf),
                (offers.p_max, np.inf),
                (offers.fixed_cost, 0.0),
            )
        )
        needs = (low > self.p_min) | (high < self.p_max) | (cost > 0)
        low, high = (
            np.maximum(low.max(axis=0), self.p_min),
            np.minimum(high.min(axis=0), self.p_max),
        )
        return needs, low, high, cost.max(axis=0)

    def add_to(self, n: pypsa.Network) -> None:
        table = Table(n.model, self.names)
        status = table.labels(f"{self.kind}-status")
        by_product = {}
        for state, name in enumerate(HELD):
            by_product[state] = self._add_variables(
                n, f"{self.kind}-{name}", state, self.most[state]
            )
            self._add_offer_limits(by_product[state], state, status)
        regulating = self._add_regulation(n, by_product[ON], status)
        self._add_room_while_on(table, status, regulating)
        for side, name in ((True, "raising"), (False, "lowering")):
            chosen = self.raises == side
            room = (self.p_max if side else -self.p_min).clip(min=0)
            crowded = np.where(chosen, self.most[OFF], 0.0).sum(axis=0) > room
            held: list[Term] = [*zip(chosen, self.held[OFF])]
            self._add_within(
                table, f"{self.kind}-{HELD[OFF]}-{name}", held, room, OFF, status, crowded
            )

    def _add_offer_limits(self, table: Table, state: int, status: Array) -> None:
        """A row is left out where the room's row, or a pool's, is as tight."""
        name, most, held = f"{self.kind}-{HELD[state]}", self.most[state], self.held[state]
        nested = self.products.nested[:, :, None, None]  # (pool, product, 1, 1)
        pool = self.pool[state]
        is_shared = (nested & (most > 0)).sum(axis=1) > 1
        pooled = is_shared & (np.where(nested, most, 0.0).sum(axis=1) > pool)
        members: list[Term] = [(nested[:, k], held[k]) for k in range(len(held))]
        self._add_within(table, f"{name}-pool", members, pool, state, status, pooled)
        covered = (nested & pooled[:, None] & (pool[:, None] <= most)).any(axis=0)
        alone = (most > 0) & self.committable & ~covered
        alone &= (most < self.room[state]) | (state == OFF)
        self._add_within(table, f"{name}-offer", [(1, held)], most, state, status, alone)

    def _add_within(
        self,
        table: Table,
        name: str,
        terms: list[Term],
        limit: Array,
        state: int,
        status: Array,
        where: Array,
    ) -> None:
        """Rows that keep the terms within the limit in this state, and at zero in the other."""
        limit = np.where(where, limit, 0.0)
        if state == ON:
            table.add_rows(name, [*terms, (-limit, status)], "<=", limit * ~self.committable, where)
        else:
            table.add_rows(name, [*terms, (limit, status)], "<=", limit, where)

    def _add_regulation(self, n: pypsa.Network, by_product: Table, status: Array) -> Array:
        needs, _, _, cost = self._regulation
        table = Table(n.model, self.names)
        decides = needs.sum(axis=0) > 0
        regulating, charge = table.add_variables(
            REGULATING, decides, cost * self._hours, upper=1, integer=True
        )
        add_cost(n.model, [charge])
        while_on: list[Term] = [(1, regulating), (-1, status)]
        table.add_rows(f"{REGULATING}-on", while_on, "<=", 0, decides & self.committable)
        within: list[Term] = [(1, self.held[ON]), (-np.where(needs, self.most[ON], 0), regulating)]
        by_product.add_rows(f"{REGULATING}-offer", within, "<=", 0, needs)
        return regulating

    def _add_room_while_on(self, table: Table, status: Array, regulating: Array) -> None:
        _, low, high, _ = self._regulation
        output = table.labels(f"{self.kind}-p")
        for side, name, end, narrower in (
            (1, "raising", self.p_max, high),
            (-1, "lowering", self.p_min, low),
        ):
            chosen = self.raises == (side > 0)
            limited = np.isfinite(end)
            end, narrower = (np.where(limited, each, 0.0) for each in (end, narrower))
            terms: list[Term] = [(side * self._gain, output), *zip(chosen, self.held[ON])]
            terms += [(self._sign == side, table.labels(f"{self.kind}-reserve"))]
            terms += [(side * (end - narrower), regulating)]
            needed = (chosen & (self.most[ON] > 0)).any(axis=0) | (narrower != end)
            name = f"{self.kind}-{HELD[ON]}-{name}"
            self._add_within(table, name, terms, side * end, ON, status, needed & limited)


class LinkOffering(GeneratorOffering):
    """A plant holds reserve like a generator of its output, and an electrolyser like a bid."""

    kind = "Link"

    def _output(self, n: pypsa.Network) -> tuple[Array, Array]:
        consumes = providers.consumes(n, self.names)
        efficiency = attributes.dense(n, self.kind, "efficiency", self.names)
        return np.where(consumes, -1, 1), np.where(consumes, 1.0, efficiency)
