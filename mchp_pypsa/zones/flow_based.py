"""Flow-based market coupling, as Van den Bergh, Boury and Delarue describe it (2016).

For each critical branch, by itself or after an outage, and in both directions:

    Σ zonal PTDF · net position ≤ RAM
    zonal PTDF = Σ nodal PTDF · shift key              over the zone's buses
    RAM = max(rating − reliability_margin · rating − F0, min_ram · rating)

F0 is the flow that the base case leaves once the shift keys have taken all positions to zero.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pypsa

from mchp_pypsa.errors import InputError, listed
from mchp_pypsa.formulation.constraints.contingencies import contingency_limits
from mchp_pypsa.formulation.network import terms, zoning
from mchp_pypsa.formulation.network.attributes import OUTAGE_OVERFLOW
from mchp_pypsa.formulation.network.participant_groups import priced_buses
from mchp_pypsa.formulation.network.topology import DcPowerFlow, cycles, islands
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.contingency_limits import ContingencyLimits
from mchp_pypsa.market.ptdf import SingularGridError
from mchp_pypsa.readers.draft import Draft
from mchp_pypsa.runtime.progress import report
from mchp_pypsa.solve.redundancy import Polytope
from mchp_pypsa.zones import base_case
from mchp_pypsa.zones.flow_limits import FlowLimits

# A limit that may be passed at a price implies no other. But a model has room for only so many.
MOST_SOFT_OUTAGES = 5000
SOFT_OUTAGES = (
    "Of the limits after an outage that have a penalty, those that others imply are left out. That "
    "matters only where an overflow is paid for, or sets a price."
)


@dataclass(frozen=True)
class DomainOptions:
    threshold: float
    min_ram: float
    reliability_margin: float
    shift_keys: Any
    base_case: Any
    branch_outages: Sequence[str] | bool


class _Limit(NamedTuple):
    """One direction of a branch after an outage: side · ptdf · positions ≤ ram."""

    branch: int
    lost: int  # or -1, for the outages that leave its flow as it is
    side: int
    ptdf: Array
    ram: Array  # by snapshot


class Domain:
    """Derives the domain into a draft: a Link for each position, and an interface for each limit.

    A zone has a position in each synchronous area that it shares with others.
    """

    def __init__(
        self, n: pypsa.Network, zone: pd.Series, options: DomainOptions, draft: Draft
    ) -> None:
        self._n, self._options, self._draft = n, options, draft
        self._limits = FlowLimits(n)
        self._branches, self._shifts = self._limits.branches, self._limits.shifts
        self.branches = self._branches.index
        self._buses = priced_buses(n)
        self._area = islands(self._branches, len(self._buses))
        self._zone = zone
        by_bus = zone.reindex(self._buses).to_numpy()
        self._is_tie = by_bus[self._branches.bus0] != by_bus[self._branches.bus1]

    def derive(self) -> None:
        n, options = self._n, self._options
        outages = contingency_limits(n, options.branch_outages)
        keys, self._links, reference = self._positions()
        if not self._links:
            return
        try:
            grid = DcPowerFlow(self._branches, cycles(self._branches), len(self._buses))
        except SingularGridError:
            raise InputError(
                "A loop has no impedance, so it has no PTDFs. Give its branches a reactance x."
            ) from None
        ptdf = grid.flows(keys)
        traded = np.flatnonzero(reference != np.arange(len(reference)))
        self._ptdf = ptdf[:, traded] - ptdf[:, reference[traded]]  # (branch, link)
        if len(shifters := self._limits.shifters):
            said = f"The domain holds at one angle the phase shifters {listed(shifters)}."
            self._draft.notices.append(said)
        self._f0 = self._flows_at_zero_positions(grid, keys, ptdf)  # (branch, snapshot)

        both_ways = np.array([self._f0, -self._f0])
        firm, soft = (self._ram(each, both_ways) for each in self._limits.firm_and_soft())
        ram, penalty = np.minimum(firm, soft), self._limits.penalties()
        critical = self._is_critical(self._ptdf, self._is_tie) & np.isfinite(ram).any(axis=(0, 2))
        for k in np.flatnonzero(critical):
            name, ptdf = self._branches.index[k], self._ptdf[k]
            self._add(name, ptdf, -ram[1, k], ram[0, k], penalty[k], name if outages else "")
            if np.isfinite(penalty[k]).any():  # No penalty lets it pass a limit on its angle.
                self._add(f"{name} by its angle", ptdf, -firm[1, k], firm[0, k], np.array(np.inf))
        if outages is not None:
            self._add_outages(outages, critical, ram, penalty)

    def _positions(self) -> tuple[Array, list[str], Array]:
        """Shift keys by (bus, position), the links' names, and each position's reference."""
        table = pd.DataFrame({"area": self._area, "zone": self._zone.reindex(self._buses).array})
        weights = base_case.shift_weights(self._n, self._options.shift_keys, self._zone.index)
        table["weight"] = weights.reindex(self._buses).to_numpy()
        table = table[table.groupby("area").zone.transform("nunique") > 1]
        parts = list(table.groupby(["area", "zone"], sort=False))
        zones = [zone for (_, zone), _ in parts]
        keys = np.zeros((len(self._buses), len(parts)))
        first: dict[int, int] = {}
        links = []
        for k, ((area, zone), buses) in enumerate(parts):
            where = f" at {self._buses[buses.index[0]]}" * (zones.count(zone) > 1)
            if len(buses) > 1 and not buses.weight.any():
                raise InputError(
                    f"The zone '{zone}'{where} has no generation to shift, so it has no PTDFs. "
                    f"Give shift_keys='{base_case.FLAT}', or a weight for one of its buses."
                )
            keys[buses.index, k] = buses.weight / buses.weight.sum() if len(buses) > 1 else 1.0
            if first.setdefault(area, k) != k:
                links.append(f"{zoning.POSITION}{zone}{where}")
                self._draft.add("Link", links[-1], **zoning.position_link(zone, zones[first[area]]))
        self._members = np.zeros(keys.shape)
        for k, (_, buses) in enumerate(parts):
            self._members[buses.index, k] = 1.0
        return keys, links, np.array([first[area] for (area, _), _ in parts], int)

    def _flows_at_zero_positions(self, grid: DcPowerFlow, keys: Array, ptdf: Array) -> Array:
        branches = self._branches
        if self._options.base_case is not None:
            flows = base_case.given_flows(self._options.base_case, self._n, branches.index)
            exports = self._members[branches.bus0] - self._members[branches.bus1]
            return flows - ptdf @ (exports.T @ flows)
        injections = base_case.merit_order_injections(self._n, self._buses, self._area)
        injections = injections - keys @ (self._members.T @ injections)
        flows = grid.flows(injections)
        if len(shifted := np.flatnonzero(self._shifts.any(axis=1))):
            flows = flows - grid.phase_shift_flows(shifted) @ self._shifts[shifted]
        return flows

    def _ram(self, limit: Array, f0: Array) -> Array:
        """The remaining available margin. A limit that needs a flow to begin with has no floor."""
        options, size = self._options, np.where(np.isfinite(limit), limit, 0.0)
        left = limit - options.reliability_margin * abs(size) - f0
        if not options.min_ram and self._zone.is_unique:  # F0 is then no forecast, but certain.
            return left
        return np.maximum(left, np.where(limit >= 0, options.min_ram * size, -np.inf))

    def _is_critical(self, ptdf: Array, is_tie: Array) -> Array:
        """By row. As in the Core region, the threshold is only for a branch within a zone."""
        between_zones = ptdf.max(axis=1, initial=0) - ptdf.min(axis=1, initial=0)
        enough = between_zones >= self._options.threshold - zoning.SMALLEST_PTDF
        return (enough | is_tie) & (abs(ptdf) > zoning.SMALLEST_PTDF).any(axis=1)

    def _add(
        self,
        name: str,
        ptdf: Array,
        lower: Array,
        upper: Array,
        penalty: Array,
        group: str = "",
    ) -> None:
        weights = zoning.weights_on(self._links, ptdf)
        self._draft.add_sum_limit(
            terms.INTERFACE, name, weights, group, lower=lower, upper=upper, penalty=penalty
        )

    def _add_outages(
        self, outages: ContingencyLimits, critical: Array, ram: Array, penalty: Array
    ) -> None:
        """There can be millions of such limits, so only those are added that no others imply.

        `ram` is by (direction, branch, snapshot), without an outage.
        """
        after_outage = np.where(
            np.isfinite(penalty), penalty, self._limits.penalties(OUTAGE_OVERFLOW)
        )
        is_soft = np.asarray(np.isfinite(after_outage).any(axis=1))
        found: list[_Limit] = []
        for soft in np.unique(is_soft[outages.monitored]):
            monitored = np.flatnonzero(is_soft[outages.monitored] == soft)
            if soft and len(monitored) * len(outages.lost) <= MOST_SOFT_OUTAGES:
                found += self._needed(outages, monitored, None)
                continue
            implying = critical & (soft | np.isinf(penalty).all(axis=1))
            first, second = (self._polytope(implying, ram) for _ in range(2))
            needed = list(self._needed(outages, monitored, first))
            if needed:  # A limit that was kept early may be implied by later ones.
                rows = np.array([each.side * each.ptdf for each in needed])
                still = second.keep_needed(rows, np.array([each.ram for each in needed]))
                found += [each for each, kept in zip(needed, still) if kept]
                self._draft.notices += [SOFT_OUTAGES] * bool(soft)

        margins: dict[tuple[int, int], dict[int, _Limit]] = {}
        for limit in sorted(found, key=lambda each: each[:3]):
            margins.setdefault(limit[:2], {})[limit.side] = limit
        names, endless = self._branches.index, np.full(ram.shape[2], np.inf)
        for (branch, lost), sides in margins.items():
            cause = f"the loss of {names[lost]}" if lost >= 0 else "an outage elsewhere"
            back, forth = (sides[side].ram if side in sides else endless for side in (-1, 1))
            ptdf = next(iter(sides.values())).ptdf
            name = f"{names[branch]} after {cause}"
            self._add(name, ptdf, -back, forth, after_outage[branch], names[branch])

    def _polytope(self, branches: Array, ram: Array) -> Polytope:
        polytope = Polytope(len(self._links), ram.shape[2])
        for side, margins in zip((1, -1), ram):
            polytope.keep(side * self._ptdf[branches], margins[branches])
        return polytope

    def _needed(
        self, outages: ContingencyLimits, monitored: Array, polytope: Polytope | None
    ) -> Iterator[_Limit]:
        """The tightest branches come first, so that they rule most others out at once."""
        reach = abs(self._ptdf[outages.monitored[monitored]]).max(axis=1) + zoning.SMALLEST_PTDF
        order = np.argsort(outages.rating[:, monitored].min(axis=0) / reach, kind="stable")
        for done, k in enumerate(monitored[order]):
            report(f"outages screened for {done:,} of {len(order):,} branches")
            branch = outages.monitored[k]
            applies = ~np.isnan(outages.lodf[k])
            lost, lodf = outages.lost[applies], outages.lodf[k, applies, None]
            ptdf = self._ptdf[branch] + lodf * self._ptdf[lost]
            if not (critical := self._is_critical(ptdf, self._is_tie[branch])).any():
                continue
            lost, ptdf = lost[critical], ptdf[critical]
            f0 = self._f0[branch] + lodf[critical] * self._f0[lost]
            for side in (1, -1):
                ram = self._ram(outages.rating[:, k], side * f0)
                kept = polytope.keep_needed(side * ptdf, ram) if polytope else np.ones(len(ram))
                for row in np.flatnonzero(kept):
                    yield _Limit(branch, lost[row], side, ptdf[row].copy(), ram[row].copy())

    def restated(
        self, on_lines: Array, lower: Array, upper: Array, is_interface: bool
    ) -> tuple[dict[str, float], Array, Array] | None:
        """A limit of the network's own as one on positions. It is critical, whatever the threshold.

        Only a limit on flows alone has a reliability margin and a least RAM.
        """
        if not self._links:
            return None
        links, f0 = zoning.weights_on(self._links, on_lines @ self._ptdf), on_lines @ self._f0
        if is_interface:
            return links, -self._ram(-lower, -f0), self._ram(upper, f0)
        return links, lower - f0, upper - f0
