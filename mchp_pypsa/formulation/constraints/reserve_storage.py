"""What storage can hold of each reserve product.

It must be able to sustain the reserve from its level e[t] at the end of the snapshot:

    Σ_up duration_k·a_k[t] / efficiency_dispatch ≤ e[t] − e_min
    Σ_down duration_k·a_k[t]·efficiency_store ≤ e_max − e[t]

A StorageUnit holds reserve within its power limits. A Store has none, but its links have. With y
the power that each gives to the system, and u its status:

    Σ_up a_k[t] ≤ Σ_links (y_max·u[t] − y[t])
    Σ_down a_k[t] ≤ Σ_links (y[t] − y_min·u[t])

Unless the Store and its links are one participant, those two rows have a price.
"""

import numpy as np
import pandas as pd
import pypsa

from mchp_pypsa.formulation.constraints.reserve_offers import ON, Offering
from mchp_pypsa.formulation.linopy_rows import ABSENT, Table, Term
from mchp_pypsa.formulation.network import attributes
from mchp_pypsa.formulation.network.attributes import STORAGE
from mchp_pypsa.formulation.network.providers import store_links
from mchp_pypsa.formulation.roles import RowRole, VariableRole
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.market import RESERVE_HELD

WAYS = {1: "up", -1: "down"}
VARIABLES = {
    f"{kind}-reserve_on": VariableRole(table=RESERVE_HELD, axis="product") for kind in STORAGE
}
ROWS = {
    **{f"{kind}-reserve-pool": RowRole("the reserve offer", "MW") for kind in STORAGE},
    **{
        f"{kind}-reserve_{name}-{way}": RowRole(f"the {name} for {way}ward reserves", unit)
        for kind, name, unit in (
            *((kind, "energy", "MWh") for kind in STORAGE),
            ("StorageUnit", "power", "MW"),
            ("Store", "links", "MWh"),
        )
        for way in WAYS.values()
    },
}


class StorageOffering(Offering):
    def add_to(self, n: pypsa.Network) -> None:
        kind, products = self.kind, self.products
        most = np.where(products.while_on[:, None, None], self.mw, 0.0)
        by_product = self._add_variables(n, f"{kind}-reserve_on", ON, most)
        pooled = (products.cumulative & products.while_on)[:, None, None] & self.is_offered
        pool: list[Term] = [
            (counts[:, None, None], held) for counts, held in zip(products.nested.T, self.held[ON])
        ]
        by_product.add_rows(f"{kind}-reserve-pool", pool, "<=", most, pooled & np.isfinite(most))
        for side in WAYS:
            (self._add_store if kind == "Store" else self._add_unit)(
                n, Table(n.model, self.names), side
            )

    def _add_unit(self, n: pypsa.Network, table: Table, side: int) -> None:
        kind, static = self.kind, n.c[self.kind].static.loc[self.names]
        if side > 0:
            end, drawn = np.zeros(table.shape), 1 / self._given(n, "efficiency_dispatch")
        else:
            end = (static.max_hours * static.p_nom).fillna(0).to_numpy()
            drawn = self._given(n, "efficiency_store")
        self._sustain(table, side, table.labels(f"{kind}-state_of_charge"), end, drawn)
        output: list[Term] = [
            (side, table.labels(f"{kind}-p_dispatch")),
            (-side, table.labels(f"{kind}-p_store")),
        ]
        least, most = attributes.output_range(n, self.names, kind)
        self._limit(table, side, "power", 1.0, output, most if side > 0 else -least)

    def _add_store(self, n: pypsa.Network, table: Table, side: int) -> None:
        links = store_links(n)
        links = links[links.store.isin(self.names)]
        room = np.where(self.names.isin(links.store), np.zeros(table.shape), np.inf)
        drawn, output = np.zeros(table.shape), list[Term]()
        hours = self._hours  # so that the row's price is per MW and hour
        for _, each in links.groupby(links.groupby("store").cumcount()):  # each store's k-th link
            names, at = pd.Index(each.link), self.names.get_indexer(each.store)
            leaves = each.leaves.to_numpy()
            efficiency = attributes.dense(n, "Link", "efficiency", names)
            gain = side * np.where(leaves, efficiency, -1.0)
            reach = (gain * np.array(attributes.output_range(n, names, "Link"))).max(axis=0)
            switched = n.c["Link"].static.committable[names].to_numpy()
            room[:, at] += np.where(switched, 0.0, reach)
            # Taken from or put into the store.
            per_mw = np.where(leaves, 1 / efficiency, efficiency)
            drawn[:, at] = np.maximum(drawn[:, at], np.where(reach > 0, per_mw, 0.0))
            for factor, variable in ((gain, "p"), (np.where(switched, -reach, 0.0), "status")):
                term = np.zeros(table.shape), np.full(table.shape, ABSENT)
                term[0][:, at] = factor * hours
                term[1][:, at] = Table(n.model, names).labels(f"Link-{variable}")
                output.append(term)
        share = self._given(n, "e_min_pu" if side > 0 else "e_max_pu")
        end = share * np.where(share == 0, 0, n.c["Store"].static.e_nom[self.names])
        self._sustain(table, side, table.labels("Store-e"), end, np.where(drawn > 0, drawn, 1.0))
        self._limit(table, side, "links", hours, output, room * hours)

    def _sustain(self, table: Table, side: int, level: Array, end: Array, drawn: Array) -> None:
        """It may not pass the level `end`. A MWh of reserve moves its level by `drawn`."""
        duration = self.products.duration[:, None, None]
        self._limit(table, side, "energy", duration * drawn, [(-side, level)], -side * end)

    def _limit(
        self, table: Table, side: int, name: str, use: Array | float, rest: list[Term], most: Array
    ) -> None:
        """Rows that keep what one direction's products use, and the rest, within `most`."""
        chosen = self.products.up == (side > 0)
        held, uses = self.held[ON][chosen], np.broadcast_to(use, self.held[ON].shape)[chosen]
        where = (held != ABSENT).any(axis=0) & np.isfinite(most)
        row = [*zip(uses, held), *rest]
        table.add_rows(f"{self.kind}-reserve_{name}-{WAYS[side]}", row, "<=", most, where)

    def _given(self, n: pypsa.Network, attribute: str) -> Array:
        return attributes.dense(n, self.kind, attribute, self.names)
