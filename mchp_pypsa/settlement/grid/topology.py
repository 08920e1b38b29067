"""Which buses the grid joins, and the PTDFs by which a right's injection spreads over it."""

from functools import cached_property

import numpy as np
import pandas as pd
import pypsa

from mchp_pypsa.formulation.network import attributes
from mchp_pypsa.formulation.network.topology import DcPowerFlow, cycles, islands, passive_branches
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.market import Labels

SHORT = 1e-4  # of the least impedance, which stands in for none, so that every flow is defined
LINK_IMPEDANCE = 1e9  # times the greatest, so that flows take a link only where they must


class Topology:
    """Lines, transformers and lossless links, as one DC network."""

    def __init__(self, n: pypsa.Network, labels: Labels) -> None:
        self._buses, self._branches = len(labels.buses), len(labels.branches)
        lines = passive_branches(n)[["bus0", "bus1", "impedance"]]
        usable = np.isfinite(lines.impedance) & (lines.impedance != 0)
        least = abs(lines.impedance[usable].to_numpy()).min(initial=1.0)
        lines["impedance"] = lines.impedance.where(usable, SHORT * least)
        links = _lossless_links(n, labels)
        links["impedance"] = LINK_IMPEDANCE * abs(lines.impedance.to_numpy()).max(initial=least)
        self._joining = pd.concat([lines, links]).astype({"bus0": int, "bus1": int})
        self._at = labels.branches.get_indexer(self._joining.index)
        self._is_line = np.arange(len(self._joining)) < len(lines)
        self.zone = islands(self._joining, self._buses)  # by bus: joined at all
        self.island = islands(self._joining[self._is_line], self._buses)  # joined without links

    def flows(self, injections: Array) -> Array:
        """By (branch, case), for (bus, case) injections that balance within each zone."""
        flows = np.zeros((self._branches, injections.shape[1]))
        flows[self._at] = self._power_flow.flows(injections)
        return flows

    def congestion_prices(self, shadow_prices: Array) -> Array:
        """By (bus, case): what (branch, case) shadow prices add to prices, up to a constant."""
        return self._power_flow.congestion_prices(shadow_prices[self._at] * self._is_line[:, None])

    @cached_property
    def _power_flow(self) -> DcPowerFlow:
        return DcPowerFlow(self._joining, cycles(self._joining), self._buses)


def _lossless_links(n: pypsa.Network, labels: Labels) -> pd.DataFrame:
    """The grid's links that carry power unchanged between two buses, with those buses' numbers."""
    links = attributes.active(n, "Link")
    links = links[attributes.labelled("Link", links.index).isin(labels.branches)]
    plain = (attributes.dense(n, "Link", "efficiency", links.index) == 1).all(axis=0)
    plain &= ~attributes.has_third_port(links)
    links = links[plain & (links.delay == 0) & (links.bus0 != links.bus1)]
    ends = {end: labels.buses.get_indexer(links[end]) for end in ("bus0", "bus1")}
    return pd.DataFrame(ends, attributes.labelled("Link", links.index))
