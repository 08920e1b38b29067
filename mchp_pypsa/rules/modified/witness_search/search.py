"""The methods that look for witnesses, over one pool. Each is built when it is first needed."""

from functools import cached_property

import numpy as np

from mchp_pypsa.market.arrays import Array
from mchp_pypsa.rules.modified.definition.penalties import witness_market
from mchp_pypsa.rules.modified.definition.pool import WitnessPool
from mchp_pypsa.rules.modified.definition.proposition_3 import Proposition3
from mchp_pypsa.rules.modified.definition.witness import Redispatch
from mchp_pypsa.rules.modified.witness_search.bound_tightening import BoundTightening, own_ranges
from mchp_pypsa.rules.modified.witness_search.cutting_planes import CuttingPlanes
from mchp_pypsa.rules.modified.witness_search.local_search import LocalSearch
from mchp_pypsa.rules.modified.witness_search.lp_rounding import LpRounding
from mchp_pypsa.solve.subproblems.best_response import Subproblems


class WitnessSearch:
    def __init__(self, subproblems: Subproblems, cleared: Array, penalties: str) -> None:
        market = subproblems.market
        self._subproblems, self._cleared = subproblems, cleared
        self.redispatch = Redispatch(witness_market(market, cleared, penalties))
        self.pool = WitnessPool(subproblems)
        self.pool.add(cleared)
        self.lp_rounding = LpRounding(self.pool, self.redispatch, cleared)
        self.proposition_3 = Proposition3(self.redispatch)
        # By column: volumes that no witness passes. `VolumeLimits` tightens them in place, and so
        # tightens the MILPs too. At first they only keep lost load within what was cleared.
        self.floor = np.full(market.program.size, -np.inf)
        allowed = self.redispatch.market.program.upper
        self.cap = np.where(market.is_volume & (allowed < market.program.upper), allowed, np.inf)

    @cached_property
    def cutting_planes(self) -> CuttingPlanes:
        return CuttingPlanes(self.pool, self.redispatch, self.floor, self.cap)

    @cached_property
    def local_search(self) -> LocalSearch:
        return LocalSearch(self.cutting_planes)

    @cached_property
    def bound_tightening(self) -> BoundTightening:
        return BoundTightening(self.redispatch.market, own_ranges(self._subproblems), self._cleared)
