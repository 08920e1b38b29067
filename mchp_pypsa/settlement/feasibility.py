"""Whether the grid could carry all of a portfolio's rights at once."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from mchp_pypsa.errors import listed
from mchp_pypsa.market.arrays import Array, Matrix, picking
from mchp_pypsa.market.ftr_portfolio import Portfolio
from mchp_pypsa.market.program import Program
from mchp_pypsa.settlement.congestion import Congestion
from mchp_pypsa.solve.backend.solver import Solver
from mchp_pypsa.solve.subproblems.network import FlowLimits, GridSubproblem

PATHS_AT_ONCE = 2000
OVERLOAD = 1e-5


def feasibility(rights: Portfolio, congestion: Congestion) -> tuple[dict[str, Any], list[str]]:
    """All rights at once as injections, with options counted only where they load a limit."""
    market = congestion.market
    count = len(rights.places)
    path, of_right = np.unique(rights.source * count + rights.sink, return_inverse=True)
    ends = (picking(path // count, count) - picking(path % count, count)) @ rights.weights
    held = rights.holds * rights.mw / market.scale.power
    firm, optional = (
        (held * chosen) @ picking(of_right, len(path)) for chosen in (~rights.option, rights.option)
    )
    optional = optional.clip(min=0)
    across = (
        abs(ends @ picking(congestion.topology.zone, len(market.labels.buses))).sum(axis=1) > 1e-9
    )
    options = _Options(congestion, ends, optional * ~across)
    excess = _overloads(congestion.grid, ((firm + optional * across) @ ends).ravel(), options)

    overload = np.full((len(market.hours), len(market.labels.branches)), np.nan)
    if excess is None:
        stranded = listed(rights.name[across[of_right]])
        notice = f"The rights are not feasible: no lossless path joins the ends of {stranded}."
        return {"ftr_overload": overload, "ftr_feasible": False}, [notice]
    worst = np.zeros(market.program.size)
    worst[congestion.grid.at] = np.where(excess > OVERLOAD, excess, 0.0)
    overload = market.read("flow", worst)
    over = market.labels.branches[np.argsort(-overload.max(axis=0))[: overload.any(axis=0).sum()]]
    notices = [f"The rights are not simultaneously feasible. They overload {listed(over, 10)}."]
    return {"ftr_overload": overload, "ftr_feasible": not worst.any()}, notices * worst.any().item()


class _Options:
    """The room that options take from a limit, if exactly those that load it are exercised."""

    def __init__(self, congestion: Congestion, ends: Matrix, mw: Array) -> None:
        """`ends` is by (path, bus), and `mw` by (snapshot, path)."""
        self._grid, self._topology, used = congestion.grid, congestion.topology, mw.any(axis=0)
        self._ends, self._mw = ends[used], mw[:, used]

    def loading(self, limits: FlowLimits) -> Array:
        market, at = self._grid.market, self._grid.at
        loading, snapshot = np.zeros(len(limits.level)), market.snapshot[at][limits.column]
        on_flows, branches = (
            limits.matrix @ market.readings["flow"][:, at].T,
            len(market.labels.branches),
        )
        for first in range(0, self._ends.shape[0], PATHS_AT_ONCE):
            paths = slice(first, first + PATHS_AT_ONCE)
            flows = self._topology.flows(self._ends[paths].T.toarray())
            for t in np.unique(snapshot):
                rows = np.flatnonzero(snapshot == t)
                shares = on_flows[rows][:, t * branches : (t + 1) * branches] @ flows
                loading[rows] += shares.clip(min=0) @ self._mw[t, paths]
        return loading

    def worst_after_outages(self, x: Array) -> tuple[Array, Array]:
        """For flows x, the limit that each branch passes most in each snapshot, and its excess."""
        market, grid_index = self._grid.market, self._grid.program.grid_index
        if grid_index is None or grid_index.contingencies is None:
            return np.empty(0, int), np.empty(0)
        contingencies, flows = grid_index.contingencies, x[grid_index.flows]
        if not self._mw.size:
            return contingencies.broken(flows, 0 * flows)
        branches = market.branch[self._grid.at][grid_index.flows[0]]
        paths = self._topology.flows(self._ends.T.toarray())[branches]
        most = abs(flows) + self._mw @ abs(paths).T
        room = (contingencies.rating - most[:, contingencies.rated]).min(axis=0)
        limits, excesses = [np.empty(0, int)], [np.empty(0)]
        for k, outages in contingencies.at_risk(most.max(axis=0), room):
            own, lost, factors = (
                contingencies.rated[k],
                contingencies.lost[outages],
                contingencies.factors[k, outages],
            )
            firm = flows[:, own, None] + flows[:, lost] * factors
            shares = paths[own] + paths[lost] * factors[:, None]
            both = [side * firm + self._mw @ (side * shares).clip(min=0).T for side in (1, -1)]
            excess = np.hstack(both) - contingencies.rating[:, k, None]
            t = np.flatnonzero(excess.max(axis=1) > 0)
            back, at = np.divmod(excess[t].argmax(axis=1), len(outages))
            limits.append(contingencies.numbers(t, k, outages[at], back))
            excesses.append(excess[t].max(axis=1))
        return np.concatenate(limits), np.concatenate(excesses)


def _overloads(grid: GridSubproblem, injection: Array, options: _Options) -> Array | None:
    """By the grid's column: the least excess with which it carries the injections, free of losses.

    None if no flows can balance them.
    """
    size, limits = grid.program.size, grid.limits[grid.limits.on_flow]
    solver = Solver(_physics(grid, injection).with_columns(np.ones(size), 0.0, np.inf))
    known, level = np.empty(0, int), limits.level - options.loading(limits)
    # Links and phase shifters can steer flows round an overload. Without them, flows are given.
    grid_index = grid.program.grid_index
    steered = grid_index is None or grid.flows.sum() > grid_index.flows.size
    waiting = np.ones(len(level), bool)
    while (found := solver.solve()).found:
        x, allowed = np.split(found.x, 2)
        numbers, excess = options.worst_after_outages(x)
        passed = limits.matrix @ x - level
        worst, after = np.zeros(size), grid.after_outages(numbers)
        np.maximum.at(worst, np.r_[limits.column, after.column], np.r_[passed, excess])
        new = (excess > allowed[after.column] + OVERLOAD / 10) & ~np.isin(numbers, known)
        broken = waiting & (passed > allowed[limits.column] + OVERLOAD / 10)
        if not steered or not (new.any() or broken.any()):
            return worst
        added = limits[broken] + after[new]
        rows = sparse.hstack([added.matrix, -picking(added.column, size)], format="csr")
        room = added.level - options.loading(added)
        solver.model.add_rows(rows, np.full(len(room), -np.inf), room)
        known, waiting = np.r_[known, numbers[new]], waiting & ~broken
    return None


def _physics(grid: GridSubproblem, injection: Array) -> Program:
    """The flows, with no limit, loss or cost, that carry the injections."""
    market, free = grid.market, np.where(grid.flows, np.inf, 0.0)
    laws = grid.program.without_contingencies().part(slice(None), grid.laws)
    laws = replace(laws, cost=0 * laws.cost, lower=-free, upper=free)
    rest = market.demand + np.r_[injection, np.zeros(len(market.demand) - market.balances)]
    coupled = market.coupled(laws, market.coupling[:, grid.at], rest)
    return coupled.part(slice(None), slice(len(laws.row_lower) + market.balances))
