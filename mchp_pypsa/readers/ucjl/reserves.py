"""The reserves of UnitCommitment.jl.

One spinning product is our plain spinning reserve. Any more become reserve products, each with a
requirement of its name, toward which the products that have it as a `Parent` count too.
"""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mchp_pypsa.formulation.network import terms
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.readers.draft import Draft
from mchp_pypsa.readers.ucjl.grid import penalty
from mchp_pypsa.tables.cells import key
from mchp_pypsa.tables.records import Record
from mchp_pypsa.tables.sheets import respelt

OLD_RESERVE = "Spinning (MW)"  # the one product of version 0.2
OLD_SHORTFALL = "Reserve shortfall penalty ($/MW)"  # later versions have one for each product
SPINNING, NON_SPINNING = "spinning", "nonspinning"
# A unit's spinning reserves all count against its ramp. Its capacity for the others bounds each.
TERMS: dict[str, dict[str, Any]] = {
    SPINNING: {"ramp_share": 1.0},
    NON_SPINNING: {"held_while": "off"},
}


@dataclass(frozen=True)
class _Reserve:
    kind: str
    amount: Array
    penalty: Array
    parent: str


class Reserves:
    def __init__(self, case: Record, parameters: Record, draft: Draft) -> None:
        self._draft, self._count = draft, len(draft.snapshots)
        self._stated: dict[str, _Reserve] = {}
        self._plain: str | None = None  # the name of the product that is our spinning reserve
        self._products: list[str] = []
        self.on_first_load: dict[str, Any] = {}  # the attributes that state that plain reserve
        # By unit: the most MW, of all products.
        self.held_while_off: dict[str, float] = defaultdict(float)

        given = case.raw("Reserves", {})
        parameters.skip(OLD_SHORTFALL)
        if isinstance(given, dict) and not any(isinstance(each, dict) for each in given.values()):
            if given:
                amount = case.child("Reserves").series(OLD_RESERVE, self._count, 0.0)
                self._take_plain(OLD_RESERVE, amount, penalty(draft, parameters, OLD_SHORTFALL, -1))
            return
        if parameters.has(OLD_SHORTFALL):
            draft.notices.append(f"'{OLD_SHORTFALL}' is for the reserve of version 0.2 only.")
        for name, record in case.children("Reserves", {}):
            self._stated[name] = _Reserve(
                key(record.text("Type")),
                record.series("Amount (MW)", self._count),
                penalty(draft, record, "Shortfall penalty ($/MW)", -1.0),
                record.text("Parent", ""),
            )
        self._choose(case)

    def _take_plain(self, name: str, amount: Array, cost: Array) -> None:
        self._plain = name
        soft = {"reserve_shortfall_cost": cost} if np.isfinite(cost).any() else {}
        self.on_first_load = {"reserve_requirement": amount, **soft}

    def _choose(self, case: Record) -> None:
        draft, stated = self._draft, self._stated
        counts_toward = {name: self._ancestors(case, name) for name in stated}
        first = next((name for name, each in stated.items() if each.kind == SPINNING), None)
        further = []
        for name, each in stated.items():
            if name == first or not any(
                stated[other].amount.any() for other in counts_toward[name]
            ):
                continue
            if each.kind in TERMS and not draft.goes_without("Reserves", name):
                further.append(name)
            else:
                draft.refuse(f"reserves of the type '{each.kind}'", "Reserves", name)
        if not further:
            if first is not None:
                self._take_plain(first, stated[first].amount, stated[first].penalty)
            return
        self._products = [name for name in stated if name == first or name in further]
        for name in self._products:
            each = stated[name]
            counted = [other for other in self._products if name in counts_toward[other]]
            required = {"mw": each.amount, "products": terms.as_cell(counted)}
            draft.add_term(terms.PRODUCT, name, direction="up", **TERMS[each.kind])
            draft.add_term(terms.REQUIREMENT, name, **required, penalty=each.penalty)

    def _ancestors(self, case: Record, name: str) -> list[str]:
        """The reserve itself, its parent, and so on."""
        chain = [name]
        while parent := self._stated[chain[-1]].parent:
            if parent not in self._stated or parent in chain:
                cause = "unknown" if parent not in self._stated else "its own ancestor"
                raise case.error(
                    "Reserves", f"give '{name}' the parent '{parent}', which is {cause}"
                )
            chain.append(parent)
        return chain

    def add_offers(self, name: str, unit: Record) -> bool:
        """Returns whether the unit offers the plain spinning reserve."""
        capacity = unit.number("Non-spinning reserve capacity (MW)", 0.0)
        if self._plain == OLD_RESERVE and not self._stated:
            provides = unit.flags("Provides spinning reserves?", self._count) != 0
            if provides.any() != provides.all():
                raise unit.error("Provides spinning reserves?", "cannot vary over time here")
            return bool(provides.all())
        named = respelt(unit.names("Reserve eligibility"), pd.Index(self._stated, dtype=object))
        if self._stated and (strangers := set(named) - set(self._stated)):
            raise unit.error("Reserve eligibility", f"names the unknown '{min(strangers)}'")
        unit.skip("Provides spinning reserves?")  # which is for the product of version 0.2
        for product in (product for product in self._products if product in named):
            limit = {"mw": capacity} if self._stated[product].kind == NON_SPINNING else {}
            self._draft.add_offer(product, f"Generator:{name}", **limit)
            self.held_while_off[name] += limit.get("mw", 0.0)
        return self._plain in named
