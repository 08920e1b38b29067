"""The dual over sets that are too small: the witnessed schedules, which grow as prices are tried.

The steps are those of Lemaréchal, Nemirovskii and Nesterov's level method. A proof costs far more
than a good guess, so the prices move on guesses, and are proved once those find little to gain.
"""

from functools import partial

import numpy as np

from mchp_pypsa.market.arrays import Array
from mchp_pypsa.rules.modified.dual.dual_bounds import Bounds
from mchp_pypsa.rules.modified.sets.profit_bounds import Proof
from mchp_pypsa.runtime.clock import Clock

LEVEL = 0.5  # of the room below the ceiling, that a step aims to gain
NEAR = 0.2  # of the gap: the room at which guessing ends
SLACK = 0.25  # of the gap, that a proof may leave open
MILPS = 8  # after which a proof makes way for more guesses


def from_inside(bounds: Bounds, clock: Clock) -> None:
    hoped, centre = partial(_hoped, bounds), bounds.best.duals
    level, near, slack, milps = LEVEL, NEAR, SLACK, MILPS
    while not bounds.met and not clock.expired:
        centre = max(centre, bounds.best.duals, key=hoped)
        gap, proved, room = bounds.gap, bounds.best.value, bounds.ceiling - hoped(centre)
        if room > near * gap:
            duals = bounds.dual(0.0).at_level(centre, bounds.ceiling - (1 - level) * room, clock)
            proof = Proof(bounds.sets, duals, 0.0, room / 10, guessing=True)
            _run(bounds, proof, bounds.ceiling - (1 - level + LEVEL / 2) * room, milps, clock)
            centre = max(centre, duals, key=hoped)
            level = LEVEL if proof.gained or not bounds.sets.few else 1.0
            if proof.gained or centre is duals:
                continue
        proof = Proof(bounds.sets, centre, 0.0, slack * gap)
        _run(bounds, proof, proved, milps, clock)
        if bounds.best.value == proved and not proof.gained:  # Guess closer, and prove harder.
            if proof.milps < milps and not (slack or bounds.gap < gap):
                return  # nothing is left to try
            slack = slack if proof.milps >= milps else slack / 4 * (slack > 0.01)
            near, milps = near / 4, 2 * milps


def _hoped(bounds: Bounds, duals: Array) -> float:
    """The dual value if no better schedules exist than those known."""
    every = np.ones(bounds.market.block_count, bool)
    return bounds.auction.dual_value(duals, bounds.sets.inner(duals, every, 0.0))


def _run(bounds: Bounds, proof: Proof, wanted: float, milps: int, clock: Clock) -> None:
    """Work at the proof's prices, until their dual value is seen to be below what is wanted."""

    def done() -> bool:
        bounds.keep(proof, clock)
        return bounds.met or bounds.auction.dual_value(proof.duals, proof.inner) < wanted

    proof.run(clock, done, milps)
    bounds.lower_ceiling(proof.duals, clock)
