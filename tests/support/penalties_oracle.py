"""Modified convex hull pricing with penalties, from the definitions, on a grid of 10 MW.

The load is in the south. Players in the north reach it by one line.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pypsa
import xarray as xr
from modified_oracle import Player
from scipy.optimize import linprog

import mchp_pypsa as mchp

KINDS = ("overflow", "shed", "reserve_shortfall")
STEP = 10


@dataclass(frozen=True)
class Case:
    players: list[Player]
    north: list[bool]
    load: np.ndarray
    rating: int
    reserve: int
    prices: tuple[float, float, float]  # of the `KINDS`, infinite where the limit holds

    @property
    def count(self):
        return len(self.load)

    def network(self):
        n = pypsa.Network()
        n.set_snapshots(range(self.count))
        n.add("Bus", ["north", "south"])
        line = {"x": 0.1, "s_nom": self.rating, "overflow_cost": self.prices[0]}
        n.add("Line", "line", bus0="north", bus1="south", **line)
        for k, (player, north) in enumerate(zip(self.players, self.north)):
            place = {"bus": "north" if north else "south", "spinning_reserve": player.sign > 0}
            n.add("Generator", f"player {k}", **place, **player.attributes())
        load = {"p_set": list(self.load) if self.count > 1 else self.load[0]}
        load |= {"value_of_lost_load": self.prices[1], "reserve_requirement": float(self.reserve)}
        n.add("Load", "load", bus="south", reserve_shortfall_cost=self.prices[2], **load)
        return n

    @cached_property
    def dispatches(self):
        """By dispatch: volumes and statuses by player, MW by kind of penalty, and the cost."""
        own = [player.schedules(self.count, STEP) for player in self.players]
        picks = np.indices([len(costs) for _, costs in own]).reshape(len(own), -1)
        rows = np.stack([rows[k] for (rows, _), k in zip(own, picks)], axis=1)
        volume, status = np.split(rows, 2, axis=2)
        sign, most = np.array([[each.sign, each.most] for each in self.players]).T[:, :, None]
        flow, shed = (sign * volume)[:, self.north].sum(axis=1), self.load - (sign * volume).sum(1)
        headroom = ((most * status - volume) * (sign > 0)).sum(axis=1)
        missed = np.stack([abs(flow) - self.rating, shed, self.reserve - headroom], 1).clip(min=0)
        prices = np.array(self.prices)[:, None]
        fits = ((shed >= 0) & (shed <= self.load)).all(axis=1)
        fits &= ((missed == 0) | np.isfinite(prices)).all(axis=(1, 2))
        cost = sum(costs[k] for (_, costs), k in zip(own, picks))
        cost = cost + (missed * np.nan_to_num(prices, posinf=0)).sum(axis=(1, 2))
        return volume[fits], status[fits], missed[fits], cost[fits]

    def witnesses(self, most):
        """By dispatch: whether it is a witness, if no penalty may pass these MW."""
        volume, status, missed, cost = self.dispatches
        feasible = (missed <= most).all(axis=(1, 2))
        caps = np.concatenate([volume, status, missed[:, 1:2]], axis=1)
        found = np.zeros(len(cost), bool)
        for k in np.flatnonzero(feasible):
            found[k] = cost[feasible & (caps <= caps[k]).all(axis=(1, 2))].min() >= cost[k] - 1e-9
        return found

    def dual_value(self, cleared, penalties="as_cleared"):
        """The modified rule's, where the dispatch of this number was cleared.

        The variables are the prices in the north and south and of reserve, the grid's rent by
        snapshot, and the profits of lost load and of each player.
        """
        volume, _, missed, _ = self.dispatches
        counts = self.witnesses(missed[cleared] if penalties == "as_cleared" else np.inf)
        counts[cleared] = True
        count, none = self.count, np.zeros(self.count)
        earners, each = np.eye(len(self.players) + 1), np.eye(count)
        rows, limits = [], []
        for i, (player, north) in enumerate(zip(self.players, self.north)):
            for row, cost in zip(*player.schedules(count, STEP)):
                mw, on = np.split(row, 2)
                if not mw.any() or (volume[counts, i] == mw).all(axis=1).any():
                    sold = [player.sign * mw, none][:: 1 if north else -1]
                    held = (player.most * on - mw) * (player.sign > 0)
                    rows.append([*sold[0], *sold[1], *held, *none, *-earners[i + 1]])
                    limits.append(cost)
        for mw in np.unique([none, *missed[counts, 1]], axis=0):
            rows.append([*none, *mw, *none, *none, *-earners[0]])
            limits.append(self.prices[1] * mw.sum() if mw.any() else 0)
        for apart in (*each, *-each):
            carried = self.rating * apart
            rows.append([*-carried, *carried, *none, *-abs(apart), *0 * earners[0]])
            limits.append(0)
            if self.prices[0] < np.inf:
                rows.append([*-apart, *apart, *none, *none, *0 * earners[0]])
                limits.append(self.prices[0])
        gains = [*none, *self.load, *none + self.reserve, *none - 1, *-earners.sum(axis=0)]
        bounds = np.full((len(gains), 2), [-np.inf, np.inf])
        bounds[2 * count : 3 * count] = 0, self.prices[2] if self.reserve else 0
        return -linprog(-np.array(gains), rows, limits, bounds=bounds).fun

    def clearing(self, number):
        """One that chooses the dispatch of this number."""
        names = [f"player {k}" for k in range(len(self.players))]
        axes = [("name", names), ("snapshot", range(self.count))]
        volume, status = (xr.DataArray(1.0 * each[number], axes) for each in self.dispatches[:2])
        chosen = mchp.Cleared({"Generator-p": volume, "Generator-status": status})
        return mchp.Clearing("given", lambda market: chosen)


def drawn(seed, kind, paid):
    """A market with a penalty of this kind, which its one optimum pays or not, and which matters.

    That is, counting every dispatch that pays it would give another dual value.
    """
    for attempt in range(3000):
        rng, count = np.random.default_rng([seed, KINDS.index(kind), attempt]), 1 + seed % 2
        players = []
        for _ in range(3):
            least, most = sorted(STEP * rng.choice(7 - 2 * count + 2, 2, replace=False))
            players.append(Player(1, least, most, rng.integers(10, 40), STEP * rng.integers(1, 60)))
        if seed % 3 == 2:
            players[-1] = Player(-1, 20, 20, -rng.integers(30, 70))
        prices = [
            rng.integers(low, 3 * low) if rng.random() < 0.3 else np.inf for low in (9, 40, 9)
        ]
        prices[KINDS.index(kind)] = rng.integers(5, 80) + 0.5
        reserve = STEP * rng.integers(1, 4) * (kind == "reserve_shortfall" or rng.random() < 0.2)
        load, rating = STEP * rng.integers(2, 7, count), STEP * rng.integers(1, 4)
        case = Case(players, [True, False, rng.random() < 0.3], load, rating, reserve, (*prices,))
        if not reserve:
            case = replace(case, prices=(*prices[:2], np.inf))
        *_, missed, cost = case.dispatches
        if not len(cost) or np.ptp(missed[cost <= cost.min() + 1e-9], axis=0).any():
            continue
        best = int(cost.argmin())
        mw = missed[:, KINDS.index(kind)].sum(axis=1)
        if (bool(mw[best]) == paid and np.ptp(mw)) and (
            case.dual_value(best) > case.dual_value(best, "allowed") + 1
        ):
            return case, best
    raise AssertionError("no such market was drawn")
