"""The European rule: the best dispatch in which no accepted order makes a loss, and its prices.

Such prices exist exactly if letting the accepted orders be scaled down saves nothing. They are then
that linear program's duals. The search is Madani and Van Vyve's, in "Revisiting minimum profit
conditions in uniform price day-ahead electricity auctions" (2018).
"""

import math
from dataclasses import replace
from typing import Any

import highspy
import linopy
import numpy as np
import pandas as pd
from scipy import sparse

import mchp_pypsa as mchp

SAVING = 1e-3  # below which it is rounding
# With few decisions among many steps, presolve and heuristics cost more than the search.
SETTINGS = {
    **{"output_flag": False, "mip_rel_gap": 0.0, "presolve": "off", "mip_detect_symmetry": False},
    **{
        f"mip_heuristic_run_{name}": False
        for name in ("feasibility_jump", "rins", "rens", "root_reduced_cost")
    },
    "mip_find_analytic_centre": False,  # which also ignores the time limit
}
DECISIONS = ("-accepted", "-status")  # the endings of their variables' names


def clear(market: mchp.OpenMarket) -> mchp.Cleared:
    """The best dispatch in which no accepted order makes a loss."""
    search, best, bound = _Search(market), (math.inf, None), -math.inf
    while best[0] > bound + SAVING and (market.time_left > 0 or best[1] is None):
        accepted, least, optimal = search.cheapest(market.time_left)
        bound = max(bound, least)
        if accepted is None and (optimal or best[1] is not None):
            break
        best = min(best, search.without_losses(accepted), key=lambda each: each[0])
        market.report(f"at most {max(best[0] - bound, 0):,.2f} above its best")
        if not optimal:
            break
        # Nothing left is cheaper, so scaling down would also pay with more orders accepted.
        search.forbid(accepted)
    if best[1] is None:
        raise mchp.InfeasibleError("No dispatch was found in which no accepted order makes a loss.")
    return mchp.Cleared(search.by_name(best[1]), None if best[0] <= bound + SAVING else bound)


def european(market: mchp.ClearedMarket) -> mchp.Prices:
    """Marginal prices at which no accepted order makes a loss, where the dispatch has any."""
    fixed, model = market.linopy_model(), market.linopy_model(relax=market.participants)
    for name in _decisions(model):
        model.variables[name].update(upper=fixed.variables[name].upper)
    # A rejected order has lost nothing that counts.
    return replace(market.shadow_prices(model), sets=mchp.OpportunitySets(as_committed=True))


def _decisions(model: linopy.Model) -> list[str]:
    return [name for name in model.variables if name.endswith(DECISIONS)]


def _in_highs(matrices: Any, integer: bool) -> highspy.Highs:
    highs, rows = highspy.Highs(), sparse.csr_array(matrices.A)
    for name, value in SETTINGS.items():
        highs.setOptionValue(name, value)
    highs.passModel(
        *(rows.shape[1], rows.shape[0], rows.nnz, 2, 1, 0.0, matrices.c, matrices.lb, matrices.ub),
        np.where(matrices.sense == "<", -np.inf, matrices.b),
        np.where(matrices.sense == ">", np.inf, matrices.b),
        *(rows.indptr, rows.indices, rows.data, (matrices.vtypes != "C") & integer),
    )
    return highs


class _Search:
    """The market twice in HiGHS: with its integer variables, and relaxed."""

    def __init__(self, market: mchp.OpenMarket) -> None:
        model = market.linopy_model()
        if (matrices := model.matrices).Q is not None:
            raise mchp.InputError("it needs linear costs")
        self._labels = {name: model.variables[name].labels for name in _decisions(model)}
        every = np.concatenate([[], *(labels.values.ravel() for labels in self._labels.values())])
        self._at = np.flatnonzero(np.isin(matrices.vlabels, every))
        self._ours, self._least = matrices.vlabels[self._at], matrices.lb[self._at]
        self._whole, self._relaxed = _in_highs(matrices, True), _in_highs(matrices, False)

    def by_name(self, accepted: np.ndarray) -> dict[str, np.ndarray]:
        value = pd.Series(accepted, self._ours)
        return {
            name: value.reindex(labels.values.ravel()).to_numpy().reshape(labels.shape)
            for name, labels in self._labels.items()
        }

    def cheapest(self, seconds: float) -> tuple[np.ndarray | None, float, bool]:
        """The decisions that are not forbidden, a bound on their cost, and whether that is met."""
        highs = self._whole
        highs.setOptionValue("time_limit", max(seconds, 1.0))
        highs.run()
        status, info = highs.getModelStatus(), highs.getInfo()
        if status == highspy.HighsModelStatus.kInfeasible:
            return None, math.inf, True
        optimal = status == highspy.HighsModelStatus.kOptimal
        if not optimal and info.primal_solution_status != highspy.kSolutionStatusFeasible:
            return np.ones(len(self._at)), -math.inf, False
        accepted = np.array(highs.getSolution().col_value)[self._at].round()
        return (
            accepted,
            self._cost(accepted, accepted)[0] if optimal else info.mip_dual_bound,
            optimal,
        )

    def without_losses(self, accepted: np.ndarray) -> tuple[float, np.ndarray | None]:
        """Reject what is scaled down the most, until nothing is. The cost, and the decisions."""
        accepted = accepted.copy()
        while True:
            scaled, kept = self._cost(self._least, accepted)
            if scaled == math.inf:
                return math.inf, None
            if (cost := self._cost(accepted, accepted)[0]) <= scaled + SAVING:
                return cost, accepted
            lost = accepted - kept
            if lost.max() <= 0:
                return math.inf, None
            accepted[lost >= lost.max() - 1e-9] = 0

    def forbid(self, accepted: np.ndarray) -> None:
        """Not all of these together."""
        at = self._at[accepted > 0]
        self._whole.addRow(-math.inf, len(at) - 1, len(at), at, np.ones(len(at)))

    def _cost(self, lower: np.ndarray, upper: np.ndarray) -> tuple[float, np.ndarray]:
        highs = self._relaxed
        highs.changeColsBounds(len(self._at), self._at, lower, upper)
        highs.run()
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return math.inf, upper
        return highs.getObjectiveValue(), np.array(highs.getSolution().col_value)[self._at]


@mchp.hookimpl
def mchp_clearings() -> list[mchp.Clearing]:
    return [mchp.Clearing("european", clear)]


@mchp.hookimpl
def mchp_rules() -> list[mchp.Rule]:
    return [mchp.Rule("european", european)]
