"""Multi-period ramping inequalities, after Pan and Guan (2016), with limits that may vary in time.

A unit that started k snapshots ago can have ramped no higher than start_max + k·ramp_up, and one
that stops in k + 1 snapshots must be at most stop_max + k·ramp_down. So

    p[t] ≤ p_max·u[t] − Σ_k (p_max − start_max − k·ramp_up)⁺ · v[t−k]
                      − Σ_k (p_max − stop_max − k·ramp_down)⁺ · w[t+k+1]

over a window that the minimum up time allows only one start or stop in. No schedule violates these
rows, but they cut off much that lies between the linear relaxation and the convex hull.
"""

import numpy as np

from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market import units as u
from mchp_pypsa.market.arrays import Matrix
from mchp_pypsa.market.market import Market

LONGEST = 8  # snapshots of ramping that a row follows. Later terms are small, and make rows dense.


def ramp_inequalities(market: Market) -> Matrix:
    """Each row is at most zero. Those with no term for k > 0 are in the model already."""
    units = market.units
    count = len(market.hours)
    p_max = units.limits[:, u.P_MAX]
    t = np.arange(count)
    terms = [(np.ones(p_max.shape), market.unit_columns(u.OUTPUT))]
    terms.append((-p_max, market.unit_columns(u.STATUS)))
    is_new = np.zeros(p_max.shape, bool)
    # For starts and for stops: the MW ramped over k snapshots, and the snapshots that have a term.
    ramped = dict.fromkeys((u.START, u.STOP), np.zeros(p_max.shape))
    spanned = dict.fromkeys((u.START, u.STOP), np.zeros(p_max.shape))
    for k in range(LONGEST):
        for kind, other, when, limit, ramp, toward_t in (
            (u.START, u.STOP, t - k, u.START_MAX, u.RAMP_UP, 1),
            (u.STOP, u.START, t + k + 1, u.STOP_MAX, u.RAMP_DOWN, -1),
        ):
            at = when.clip(0, count - 1)
            if k:
                step = units.limits[:, ramp, (when + toward_t).clip(0, count - 1)]
                ramped[kind] = ramped[kind] + step
            unreachable = p_max - units.limits[:, limit, at] - ramped[kind]
            exclusive = k + 1 + spanned[other] <= units.min_up[:, None]
            counts = (at == when) & (unreachable > tol.FEASIBILITY) & exclusive
            spanned[kind] = np.where(counts, k + 1, spanned[kind])
            is_new |= counts & (k > 0)
            terms.append((unreachable * counts, market.unit_columns(kind)[:, at]))
    factors, columns = (np.transpose([each[is_new] for each in part]) for part in zip(*terms))
    starts = len(terms) * np.arange(is_new.sum() + 1)
    rows = Matrix((factors.ravel(), columns.ravel(), starts), (is_new.sum(), market.program.size))
    rows.eliminate_zeros()
    return rows
