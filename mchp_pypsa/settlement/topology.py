"""Which buses the grid joins, and how an injection spreads over it."""

from functools import cached_property

import numpy as np
import pypsa
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from mchp_pypsa.formulation.network import attributes
from mchp_pypsa.formulation.network.topology import passive_branches
from mchp_pypsa.market.arrays import Array, Matrix
from mchp_pypsa.market.market import Labels

SHORT = 1e-4  # of the least impedance, which stands in for none
LINK_SHARE = 1e-9  # of a line's susceptance, so that flows take a link only where they must


class Topology:
    """Lines, transformers and lossless links, as a linear network."""

    def __init__(self, n: pypsa.Network, labels: Labels) -> None:
        count, branches = len(labels.branches), passive_branches(n)
        ends, susceptance = np.zeros((2, count), int), np.zeros(count)
        self.passive = labels.branches.isin(branches.index)
        at, impedance = labels.branches.get_indexer(branches.index), branches.impedance.to_numpy()
        usable = np.isfinite(impedance) & (impedance != 0)
        least = abs(impedance[usable]).min(initial=1.0)
        ends[:, at] = branches.bus0, branches.bus1
        susceptance[at] = 1 / np.where(usable, impedance, SHORT * least)

        links = attributes.active(n, "Link")
        links = links[("Link:" + links.index.astype(str)).isin(labels.branches)]
        at = labels.branches.get_indexer("Link:" + links.index.astype(str))
        ends[:, at] = [labels.buses.get_indexer(links[end]) for end in ("bus0", "bus1")]
        plain = (attributes.dense(n, "Link", "efficiency", links.index) == 1).all(axis=0)
        plain &= (links.filter(regex=r"^bus([2-9]|\d\d)$").fillna("") == "").all(axis=1)
        weakest = abs(susceptance[self.passive]).min(initial=1e9)
        susceptance[at] = (plain & (links.delay == 0)) * LINK_SHARE * weakest
        rows = np.tile(np.arange(count), 2)
        self._incidence = Matrix(
            (np.repeat([1.0, -1.0], count), (rows, ends.ravel())), shape=(count, len(labels.buses))
        )
        self._susceptance = susceptance
        self.zone = self._components(susceptance != 0)  # by bus: joined at all
        self.island = self._components(self.passive)  # by bus: joined by lines and transformers

    def flows(self, injections: Array) -> Array:
        """By (branch, case), for (bus, case) injections that balance within each zone."""
        return self._susceptance[:, None] * (self._incidence @ self._angles(injections))

    def price_shifts(self, shadow_prices: Array) -> Array:
        """By (bus, case): what (branch, case) shadow prices add to prices, up to a constant."""
        weighted = (self._susceptance * self.passive)[:, None] * shadow_prices
        return -self._angles(self._incidence.T @ weighted)

    def _angles(self, injections: Array) -> Array:
        angles = np.zeros(injections.shape)
        if self._free.any():
            angles[self._free] = self._factors.solve(injections[self._free])
        return angles

    @cached_property
    def _free(self) -> Array:
        """Every bus but the first of each zone."""
        return ~np.isin(np.arange(len(self.zone)), np.unique(self.zone, return_index=True)[1])

    @cached_property
    def _factors(self) -> "sparse.linalg.SuperLU":
        laplacian = self._incidence.T @ sparse.diags_array(self._susceptance) @ self._incidence
        return splu(sparse.csc_array(laplacian[self._free][:, self._free]))

    def _components(self, branches: Array) -> Array:
        touches = abs(self._incidence[branches])
        return connected_components(touches.T @ touches, directed=False)[1]
