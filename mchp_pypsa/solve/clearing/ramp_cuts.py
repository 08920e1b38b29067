"""Rows that hold a unit to its ramps for several snapshots after a start, and before a stop.

No schedule breaks them, but they cut off much that lies between the linear relaxation and the
convex hull. They follow Pan and Guan (2016), with limits that may vary by snapshot.
"""

import numpy as np

from mchp_pypsa.market import units as u
from mchp_pypsa.market.arrays import Matrix
from mchp_pypsa.market.market import Market
from mchp_pypsa.market.program import FEASIBLE

LONGEST = 8  # snapshots of ramping that a row follows


def ramp_inequalities(market: Market) -> Matrix:
    """Each is at most zero: output, less capacity, plus what a near start or stop holds back."""
    units, count = market.units, len(market.hours)
    most, t = units.limits[:, u.P_MAX], np.arange(count)
    terms = [(np.ones(most.shape), market.unit_columns(u.OUTPUT))]
    terms.append((-most, market.unit_columns(u.STATUS)))
    new, kinds = np.zeros(most.shape, bool), (u.START, u.STOP)
    reach = dict.fromkeys(kinds, np.zeros(most.shape))  # by ramping, beyond the start or stop limit
    spanned = dict.fromkeys(kinds, np.zeros(most.shape))  # snapshots, by the terms so far
    for k in range(LONGEST):
        for kind, other, when, limit, ramp, side in (
            (u.START, u.STOP, t - k, u.START_MAX, u.RAMP_UP, 1),
            (u.STOP, u.START, t + k + 1, u.STOP_MAX, u.RAMP_DOWN, -1),
        ):
            at = when.clip(0, count - 1)
            if k:
                reach[kind] = reach[kind] + units.limits[:, ramp, (when + side).clip(0, count - 1)]
            held = most - units.limits[:, limit, at] - reach[kind]
            # Within the minimum up time, only one of these starts and stops can happen.
            alone = k + 1 + spanned[other] <= units.min_up[:, None]
            counts = (at == when) & (held > FEASIBLE) & alone
            spanned[kind] = np.where(counts, k + 1, spanned[kind])
            new |= counts & (k > 0)
            terms.append((held * counts, market.unit_columns(kind)[:, at]))
    factors, columns = (np.transpose([each[new] for each in part]) for part in zip(*terms))
    starts = len(terms) * np.arange(new.sum() + 1)
    rows = Matrix((factors.ravel(), columns.ravel(), starts), (new.sum(), market.program.size))
    rows.eliminate_zeros()
    return rows
