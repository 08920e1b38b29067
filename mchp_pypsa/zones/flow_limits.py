"""What the nodal grid lets each line and transformer carry, for either coupling to restate."""

import numpy as np
import pypsa

from mchp_pypsa.formulation.network import attributes
from mchp_pypsa.formulation.network.attributes import PASSIVE
from mchp_pypsa.formulation.network.topology import passive_branches
from mchp_pypsa.market.arrays import Array


class FlowLimits:
    """Tables are by (branch, snapshot), in the order of `branches`."""

    def __init__(self, n: pypsa.Network) -> None:
        self._n, self.branches = n, passive_branches(n)
        shifts, least, most = (
            np.nan_to_num(self._by_branch(f"phase_shift{end}")) for end in ("", "_min", "_max")
        )
        turns: Array = least < most
        self.shifters = self.branches.index[turns.any(axis=1)]
        # Radians. A zonal market cannot turn a phase shifter.
        self.shifts = np.radians(np.where(turns, shifts.clip(least, most), shifts))

    def penalties(self, attribute: str = "overflow_cost") -> Array:
        return np.fmin(self._by_branch(attribute), np.inf)

    def ratings(self) -> Array:
        n = self._n
        return np.hstack(
            [attributes.ratings(n, k, attributes.active(n, k).index) for k in PASSIVE]
        ).T

    def from_angles(self) -> tuple[Array, Array]:
        """The least and most MW that the limits on angles allow, at any penalty."""
        widest = self._by_branch("v_ang_max")
        # PyPSA goes by a line's own carrier here, and limits every transformer.
        carriers = attributes.active(self._n, "Line").carrier
        widest[np.flatnonzero(carriers != "AC")] = np.inf
        angles = np.radians(
            [
                np.fmax(self._by_branch("v_ang_lower"), -widest),
                np.fmin(self._by_branch("v_ang_upper"), widest),
            ]
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            flows = (angles - self.shifts) / self.branches.x_pu_eff.to_numpy()[:, None]
        lower, upper = np.sort(flows, axis=0)
        return np.fmax(lower, -np.inf), np.fmin(upper, np.inf)

    def firm_and_soft(self) -> tuple[Array, Array]:
        """The most MW by (way, branch, snapshot), forth and back. A penalty passes the second."""
        lower, upper = self.from_angles()
        rating, is_soft = self.ratings(), np.isfinite(self.penalties())
        firm = np.minimum([upper, -lower], np.where(is_soft, np.inf, rating))
        return firm, np.where(is_soft, [rating, rating], np.inf)

    def _by_branch(self, attribute: str) -> Array:
        """NaN where unset."""
        names = {kind: attributes.active(self._n, kind).index for kind in PASSIVE}
        return np.hstack([attributes.dense(self._n, k, attribute, names[k]) for k in PASSIVE]).T
