"""Prices that minimise make-whole payments and, among those, lie nearest the relaxation's."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

import mchp_pypsa as mchp


def min_make_whole(market: mchp.ClearedMarket) -> mchp.Prices:
    """The least make-whole payments, at the least total change from the relaxation's prices."""
    relaxed = market.shadow_prices(market.linopy_model(relax=market.participants))
    profit = market.best_responses(relaxed)["profit"].to_numpy()
    sales, count, prices = market.sales, len(profit), relaxed.energy.size
    who = market.participants.get_indexer(sales.participant)
    where = market.snapshots.get_indexer(sales.snapshot) * len(market.buses)
    where += market.buses.get_indexer(sales.bus)
    sold = sparse.csr_array((sales.mwh, (who, where)), shape=(count, prices))

    # Columns: each price's rise, its fall, and each participant's make-whole payment.
    losses = sparse.hstack([-sold, sold, -sparse.eye_array(count)])
    payments = np.r_[np.zeros(2 * prices), np.ones(count)]
    least = _solved(payments, losses, profit) @ payments
    no_more = sparse.vstack([losses, payments[None]])
    change = _solved(1 - payments, no_more, np.r_[profit, least * (1 + 1e-9)])
    shift = change[:prices] - change[prices : 2 * prices]
    return replace(relaxed, energy=relaxed.energy + shift.reshape(relaxed.energy.shape))


def _solved(cost: np.ndarray, rows: sparse.sparray, limits: np.ndarray) -> np.ndarray:
    found = linprog(cost, A_ub=rows, b_ub=limits)
    if not found.success:
        raise RuntimeError(found.message)
    return found.x


@mchp.hookimpl
def mchp_rules() -> list[mchp.Rule]:
    return [mchp.Rule("min_make_whole", min_make_whole)]
