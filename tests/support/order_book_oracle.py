"""Tiny order books, and their answers by trying every set of accepted orders."""

from itertools import product

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.optimize import linprog

ZONES, HOURS = ("north", "south"), 2


def book(seed, whole=False):
    """Orders, and the capacity each way. With `whole`, one zone in which nothing is divisible."""
    rng, rows = np.random.default_rng(seed), []

    def add(name, side, steps=1, **terms):
        zone = ZONES[0 if whole else rng.integers(2)] if "zone" not in terms else terms.pop("zone")
        for t, _ in product(range(HOURS), range(steps)):
            mw = rng.integers(1, 3) if whole else rng.integers(5, 40)
            price = rng.integers(10, 60) + (35 if whole else 15) * (side == "bid")
            rows.append(
                dict(name=name, side=side, zone=zone, snapshot=t, mw=mw, price=price, **terms)
            )

    def ratio():
        return 1.0 if whole else rng.choice([0.0, 0.5, 1.0, 1.0])

    for zone, side in product(() if whole else ZONES, ("offer", "bid")):
        add(f"{zone} {side}s", side, 2, zone=zone)
    for k in range(4 if whole else 1):
        add(f"buyer {k}", "bid", order="block", min_ratio=ratio())
    add("parent", "offer", order="block", min_ratio=ratio())
    add("child", "offer", order="block", min_ratio=ratio(), parent="parent")
    for name in ("early", "late"):
        add(name, "offer", order="block", min_ratio=ratio(), exclusive_group="either")
    cost = rng.integers(1, 20 if whole else 300)
    add("plant", "offer", 2 - whole, order="complex", min_ratio=ratio(), fixed_cost=cost)
    return pd.DataFrame(rows), rng.integers(0, 25, 2)


def saved(folder, orders, capacity):
    orders.to_csv(folder / "orders.csv", index=False)
    if orders.zone.nunique() > 1:
        ways = {"from": ZONES, "to": ZONES[::-1], "mw": capacity}
        pd.DataFrame(ways).to_csv(folder / "capacities.csv", index=False)
    return folder


class Book:
    """A column is the share of a row that is accepted."""

    def __init__(self, orders, capacity):
        self.rows = rows = orders.fillna({"order": "", "parent": "", "exclusive_group": ""})
        sign = np.where(rows.side == "offer", 1, -1)
        self.names = list(rows.name[rows.order != ""].unique())
        self.cost = (sign * rows.mw * rows.price).to_numpy(float)
        self.sold = np.array(
            [
                sign * rows.mw * ((rows.snapshot == t) & (rows.zone == z))
                for t in range(HOURS)
                for z in ZONES
            ]
        )
        self.capacity = capacity * (rows.zone.nunique() > 1)
        self.owner = rows.name.replace({"child": "parent", "early": "either", "late": "either"})
        first = {name: np.flatnonzero(rows.name == name)[0] for name in self.names}
        unit = np.eye(len(rows))
        same = [unit[k] - unit[first[rows.name[k]]] for k in np.flatnonzero(rows.order == "block")]
        ties = [
            unit[first["child"]] - unit[first["parent"]],
            unit[first["early"]] + unit[first["late"]],
        ]
        self.terms, self.levels = (
            np.array([*same, *np.negative(same), *ties]),
            np.r_[[0] * 2 * len(same), 0, 1],
        )
        # An order with no minimum and no fixed cost cannot be rejected against its will.
        free = {name for name in self.names if name != "plant" and rows.min_ratio[first[name]] == 0}
        ways = product(*((1,) if name in free else (0, 1) for name in self.names))
        self.choices = [dict(zip(self.names, each)) for each in ways]

    def bounds(self, choice):
        most = self.rows.name.map(choice).fillna(1).to_numpy(float)
        return most * self.rows.min_ratio.fillna(0).to_numpy(), most

    def fixed_cost(self, choice, mine=True):
        return (
            choice["plant"]
            * self.rows.fixed_cost.where(mine & (self.rows.name == "plant")).fillna(0).max()
        )

    def dispatch(self, choice):
        """The least cost with these orders accepted, or infinity."""
        flows = np.kron(np.eye(HOURS), [[-1], [1]])
        found = linprog(
            np.r_[self.cost, [0] * HOURS],
            np.c_[self.terms, np.zeros((len(self.levels), HOURS))],
            self.levels,
            np.c_[self.sold, flows],
            np.zeros(len(self.sold)),
            [*zip(*self.bounds(choice)), *[(-self.capacity[1], self.capacity[0])] * HOURS],
        )
        return found.fun + self.fixed_cost(choice) if found.success else np.inf

    def corners(self, owner, prices, most=None):
        """(profit, cost, sales) of the participant's best schedule for each of its choices."""
        mine = (self.owner == owner).to_numpy()
        own = [name for name in self.names if name in set(self.rows.name[mine])]
        for picked in product(*(range(1 + (most or {}).get(name, 1)) for name in own)):
            choice = dict.fromkeys(self.names, 0) | dict(zip(own, picked))
            bounds = np.transpose(self.bounds(choice)) * mine[:, None]
            found = linprog(self.cost - prices @ self.sold, self.terms, self.levels, bounds=bounds)
            if found.success:
                fixed = self.fixed_cost(choice, mine)
                yield -found.fun - fixed, self.cost @ found.x + fixed, self.sold @ found.x

    def dual_value(self, prices, most=None):
        spread = np.diff(prices.reshape(HOURS, 2))[:, 0]
        rent = np.maximum(spread * self.capacity[0], -spread * self.capacity[1]).sum()
        best = [
            max(each[0] for each in self.corners(owner, prices, most))
            for owner in self.owner.unique()
        ]
        return -sum(best) - rent

    def hull_value(self, most=None):
        """By Kelley's cutting planes. `most` says which orders may be accepted at all."""
        known, prices = {owner: [] for owner in self.owner.unique()}, np.zeros(2 * HOURS)
        while True:
            for owner, schedules in known.items():
                schedules += [each[1:] for each in self.corners(owner, prices, most)]
            ceiling, prices = self.best_prices(known)
            if ceiling <= self.dual_value(prices, most) + 1e-7:
                return ceiling

    def best_prices(self, sets):
        """The greatest dual value over these (cost, sales) of each participant, and its prices."""
        way = np.kron(np.eye(HOURS), [-1, 1])
        flows = [[(0, each * end) for end in (self.capacity[0], -self.capacity[1])] for each in way]
        groups = [*sets.values(), *flows]
        cost, sales = (np.array([each[k] for group in groups for each in group]) for k in (0, 1))
        best = block_diag(*(np.ones((len(group), 1)) for group in groups))
        limits = [(-1e4, 1e4)] * 2 * HOURS + [(None, None)] * len(groups)
        found = linprog(
            np.r_[[0] * 2 * HOURS, [1] * len(groups)], np.c_[sales, -best], cost, bounds=limits
        )
        return -found.fun, found.x[: 2 * HOURS]

    def european_cost(self):
        """The cheapest choice with prices at which nobody would rather have less accepted."""
        costs = [self.dispatch(choice) for choice in self.choices]
        return next(
            costs[k]
            for k in np.argsort(costs)
            if self.hull_value(self.choices[k]) >= costs[k] - 1e-6
        )

    def modified_value(self):
        """For a book in which nothing is divisible."""
        feasible = []
        for choice in self.choices:
            x = self.bounds(choice)[1]
            if not (self.sold @ x).any() and (self.terms @ x <= self.levels).all():
                feasible.append((x, self.cost @ x + self.fixed_cost(choice), choice))
        sets = {owner: [(0, np.zeros(2 * HOURS))] for owner in self.owner.unique()}
        for x, cost, choice in feasible:
            if not any((y <= x).all() and less < cost for y, less, _ in feasible):
                for owner, schedules in sets.items():
                    mine = (self.owner == owner).to_numpy()
                    schedules.append(
                        (
                            self.cost @ (x * mine) + self.fixed_cost(choice, mine),
                            self.sold @ (x * mine),
                        )
                    )
        return self.best_prices(sets)[0]
