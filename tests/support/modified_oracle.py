"""Modified convex hull pricing at one bus, straight from definitions 10 to 15, on a grid of MW."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from helpers import bid, one_bus, unit
from scipy.optimize import linprog


@dataclass(frozen=True)
class Player:
    sign: int
    least: int
    most: int
    cost: float
    start: float = 0
    ramp: int = 100

    def schedules(self, count, step):
        """Rows of volumes, then statuses, with the cost of each."""
        levels = [(0, 0)] + [(mw, 1) for mw in np.arange(self.least, self.most + step / 2, step)]
        rows = np.array([np.transpose(each).ravel() for each in product(levels, repeat=count)])
        volume, status = np.hsplit(rows, 2)
        starts = (np.diff(status, prepend=0) > 0).sum(axis=1)
        within = (abs(np.diff(volume, prepend=0)) <= self.ramp).all(axis=1)
        return rows[within], (self.cost * volume.sum(axis=1) + self.start * starts)[within]

    def attributes(self):
        limit = min(self.ramp / self.most, 1)
        ramps = {f"ramp_limit_{way}": limit for way in ("up", "down", "start_up", "shut_down")}
        if self.sign < 0 and not self.least:
            return bid(self.most, -self.cost)
        return unit(self.most, self.cost, self.start, self.least, sign=self.sign, **ramps)


def network(players, load):
    named = {f"player {k}": player.attributes() for k, player in enumerate(players)}
    return one_bus(len(load), list(load) if len(load) > 1 else load[0], **named)


def witnessed_volumes(players, load, step):
    """The least total cost, and each player's volumes in the witnesses. None if infeasible."""
    count = len(load)
    own = [player.schedules(count, step) for player in players]
    picks = np.indices([len(costs) for _, costs in own]).reshape(len(own), -1)
    supply = sum(p.sign * rows[k, :count] for p, (rows, _), k in zip(players, own, picks))
    picks = picks[:, np.isclose(supply, load).all(axis=1)]
    if not picks.size:
        return None
    whole = np.hstack([rows[k] for (rows, _), k in zip(own, picks)])
    total = sum(costs[k] for (_, costs), k in zip(own, picks))
    witness = [
        total[(whole <= z).all(axis=1)].min() >= cost - 1e-9 for z, cost in zip(whole, total)
    ]
    return total.min(), [
        np.unique(rows[k[witness], :count], axis=0) for (rows, _), k in zip(own, picks)
    ]


def least_uplift(players, load, step, volumes=None, least_cost=0.0):
    """Over own sets, or over the schedules with the given volumes or none at all."""
    count, rows, limits = len(load), [], []
    for i, player in enumerate(players):
        for row, cost in zip(*player.schedules(count, step)):
            if (
                volumes is None
                or not row[:count].any()
                or (volumes[i] == row[:count]).all(axis=1).any()
            ):
                rows.append([*(player.sign * row[:count]), *-np.eye(len(players))[i]])
                limits.append(cost)
    best = linprog([*-np.array(load), *np.ones(len(players))], rows, limits, bounds=(None, None))
    return least_cost + best.fun
