"""Reserve requirements, each a coupling row whose dual is its price.

    Σ held[t] + Σ shortfall[t] ≥ Σ mw[t]
    0 ≤ shortfall_k[t] ≤ width_k[t],   at the price penalty_k[t], for each step k of a demand curve

The first sum is over the offers that count toward the requirement. The other two are over the
requirement and all that it includes. `reserve_offers` says what each component can hold.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pypsa

from mchp_pypsa.formulation.constraints import reserve_offers, reserve_ramps, reserve_storage
from mchp_pypsa.formulation.constraints.reserve_offers import GeneratorOffering, LinkOffering
from mchp_pypsa.formulation.constraints.reserve_storage import STORAGE, StorageOffering
from mchp_pypsa.formulation.family import Build
from mchp_pypsa.formulation.linopy_rows import ABSENT, Table, add_cost, weighted_terms
from mchp_pypsa.formulation.network.reserve_terms import Requirements, Reserves, reserves_of
from mchp_pypsa.formulation.roles import RowRole, VariableRole
from mchp_pypsa.market.arrays import Array, Matrix
from mchp_pypsa.market.kinds import PRICE, PenaltyKind, ResultVariable, RowKind

REQUIREMENT = RowKind(
    name="requirement",
    price=ResultVariable("requirement_price", PRICE, "price of a reserve requirement"),
    unit="MW",
    subject="reserve requirement '{requirement}'",
    cause="the reserve requirement {requirement}",
)
SHORTFALL = PenaltyKind(
    ResultVariable("requirement_shortfall", "MW", "reserve required and not held"), REQUIREMENT
)
AXIS = "requirement"
ROW, VARIABLE = "reserve-requirements", "requirement-shortfall"


class OfferedReserves:
    """The market's reserves, and what its generators offer of them, if any do."""

    def __init__(self, n: pypsa.Network, reserves: Reserves) -> None:
        self.reserves = reserves
        self.generators: GeneratorOffering | None = None
        self.ramps: reserve_ramps.SharedRamps | None = None
        kinds = {label.partition(":")[0] for label in reserves.offers.component}
        self._links = LinkOffering(n, reserves) if "Link" in kinds else None
        if "Generator" in kinds:
            self.generators = GeneratorOffering(n, reserves)
            if reserve_ramps.uses_ramp(self.generators).any():
                self.ramps = reserve_ramps.SharedRamps(n, self.generators)

    def add_to(self, n: pypsa.Network) -> Array:
        """Returns the variables' labels by (snapshot, state, offer), for the states on and off."""
        held = np.full((len(n.snapshots), 2, len(self.reserves.offers.rows)), ABSENT)
        storage = (StorageOffering(n, self.reserves, kind) for kind in STORAGE)
        for each in (self.generators, self._links, *storage):
            if each is not None and len(each.names):
                each.add_to(n)
                held[:, :, each.chosen] = each.by_offer()
        if self.ramps:
            self.ramps.add_to(n)
        return held


@contextmanager
def reserve_product_rows(build: Build) -> Iterator[OfferedReserves]:
    """It must be entered before `commitment` hides the units' ramps."""
    n, roles = build.network, build.roles
    offered = OfferedReserves(n, reserves := reserves_of(n, []))
    if not len(reserves.requirements.names):
        yield offered
        return
    roles.variables.update(reserve_offers.VARIABLES | reserve_storage.VARIABLES)
    roles.variables[VARIABLE] = VariableRole(penalty=SHORTFALL, axis=AXIS)
    roles.rows.update(reserve_offers.ROWS | reserve_ramps.ROWS | reserve_storage.ROWS)
    roles.rows[ROW] = RowRole("the reserves", "MW", named_after=AXIS, priced_as=REQUIREMENT)
    yield offered
    _add_requirements(n, reserves.requirements, offered.add_to(n))


def _add_requirements(n: pypsa.Network, required: Requirements, held: Array) -> None:
    hours = n.snapshot_weightings.objective.to_numpy()[:, None]
    steps = Table(n.model, required.names, AXIS, step=pd.RangeIndex(len(required.width)))
    shortfall, cost = steps.add_variables(
        VARIABLE, required.width > 0, required.penalty * hours, upper=required.width
    )
    add_cost(n.model, [cost])
    labels = np.hstack([*held.transpose(1, 0, 2), *shortfall])
    counts = np.hstack([required.counts] * held.shape[1] + [required.includes] * len(shortfall))
    supply = weighted_terms(Matrix(1.0 * (counts & (labels >= 0).any(axis=0))), labels)
    # A requirement of nothing has no row, and so the price zero.
    total = required.mw @ required.includes.T
    Table(n.model, required.names, AXIS).add_rows(ROW, supply, ">=", total, total > 0)
