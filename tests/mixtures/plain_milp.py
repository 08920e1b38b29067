"""The markets of `features` as the manual describes them, in one MILP with angles and big-M rows.

It shares nothing with PyPSA or with the package.
"""

from collections import defaultdict

import highspy
import numpy as np

BIG = 1000.0  # MW, beyond any unit's range


class PlainMilp:
    def __init__(self, market):
        self.market, self.steps, self.highs = market, range(market.count), highspy.Highs()
        self.highs.silent()
        for name, value in {"mip_rel_gap": 0.0, "mip_abs_gap": 1e-6, "presolve": "off"}.items():
            self.highs.setOptionValue(name, value)
        self.add, self.one = self.highs.addConstr, self.variable(1, 1)
        self.cost = 0 * self.one
        self.injected = defaultdict(lambda: 0 * self.one)  # by bus and snapshot
        self.reserve = [0 * self.one for _ in self.steps]
        self.exclusive, self.ratios = defaultdict(list), {}
        # For `more_rows`: by name, by (name, snapshot) for flows, and by identity for storage.
        self.outputs, self.spinning, self.statuses, self.flows, self.stored = {}, {}, {}, {}, {}
        self.carried = {}  # by identity of a link: its inputs and statuses

    def least_cost(self):
        """Infinite if there is no dispatch."""
        parts = self.market.parts
        for name, generator in parts["Generator"].items():
            self.generator(name, generator)
        for kind, adding in (("Load", self.load), ("Link", self.link)):
            for part in parts[kind].values():
                adding(part)
        for kind, adding in (("Store", self.store), ("StorageUnit", self.battery)):
            for name, part in parts[kind].items():
                self.outputs[name] = adding(part)
        if "over_generation_cost" in self.market.options:
            self.spills(self.market.options["over_generation_cost"])
        for members in self.exclusive.values():
            self.add(sum(members) <= 1)
        for t in self.steps:
            self.add(self.reserve[t] >= self.market.reserve[t])
            self.grid(t)
        self.more_rows()
        self.highs.minimize(self.cost)
        if self.highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible:
            return np.inf
        assert self.highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
        return self.highs.getInfo().objective_function_value

    def more_rows(self):
        """For a market that has more than `features` draws."""

    def variable(self, least=0.0, most=np.inf, binary=False):
        return 1 * (self.highs.addBinary() if binary else self.highs.addVariable(least, most))

    def at(self, part, attribute, t, default=np.nan):
        return float(np.broadcast_to(part.get(attribute, default), len(self.steps))[t])

    def charge(self, price, t, amount):
        self.cost = self.cost + price * self.market.hours[t] * amount

    def inject(self, bus, t, mw):
        self.injected[bus, t] = self.injected[bus, t] + mw

    def load(self, load):
        price = self.market.options.get("value_of_lost_load", load.get("value_of_lost_load"))
        for t in self.steps:
            self.inject(load["bus"], t, -load["p_set"][t] * self.one)
            if price is not None:
                self.inject(load["bus"], t, shed := self.variable(0, max(load["p_set"][t], 0)))
                self.charge(price, t, shed)
            if not np.isnan(penalty := self.at(load, "reserve_shortfall_cost", t)):
                self.reserve[t] = self.reserve[t] + (short := self.variable())
                self.charge(penalty, t, short)

    def spills(self, cost):
        """At each bus, up to what all that stands there could inject."""
        market, most = self.market, defaultdict(float)
        for part in (*market.parts["Generator"].values(), *market.parts["StorageUnit"].values()):
            most[part["bus"]] += (
                max(part.get("sign", 1), 0) * part["p_nom"] * np.max(part.get("p_max_pu", 1))
            )
        for store in market.parts["Store"].values():
            most[store["bus"]] += store["e_nom"] / market.hours.min()
        for load in market.parts["Load"].values():
            most[load["bus"]] += max(-load["p_set"].min(), 0)
        for link in market.parts["Link"].values():
            most[link["bus1"]] += link["efficiency"] * link["p_nom"]
        for bus in set(most) - set(market.private):
            for t in self.steps:
                self.inject(bus, t, -1 * (spilled := self.variable(0, most[bus])))
                self.charge(cost, t, spilled)

    def generator(self, name, unit):
        size = [unit["p_nom"] * self.at(unit, "p_max_pu", t, 1) for t in self.steps]
        p = [self.variable(0, most) for most in size]
        offers = unit.get("spinning_reserve") and self.market.reserve.any()
        held = [self.variable(0, np.inf if offers else 0) for _ in p]
        on = [self.one] * len(p)
        if unit.get("committable"):
            on = self.commitment(unit, p, held)
        elif "order" in unit:
            on = [self.order(name, unit, size, p)] * len(p)
        self.outputs[name], self.spinning[name], self.statuses[name] = p, held, on
        for t in self.steps:
            self.add(p[t] + held[t] * (unit.get("sign", 1) > 0) - size[t] * on[t] <= 0)
            if "cost_step_1" in unit:
                self.add((beyond := self.variable()) - p[t] >= -unit["cost_step_mw_1"])
                self.charge(unit["cost_step_1"][t], t, beyond)
            self.inject(unit["bus"], t, unit.get("sign", 1) * p[t])
            self.reserve[t] = self.reserve[t] + held[t]
            self.charge(self.at(unit, "marginal_cost", t), t, p[t])
            self.move(unit, t, p[t])

    def move(self, part, t, output):
        if not np.isnan(scheduled := self.at(part, "p_scheduled", t)):
            up, down = self.variable(), self.variable()
            self.add(output - up + down == scheduled)
            self.charge(part["move_cost"], t, up + down)

    def order(self, name, order, size, p):
        accepted = self.variable(binary=True)
        self.cost = self.cost + order["acceptance_cost"] * accepted
        for t in self.steps:
            self.add(p[t] - order["min_ratio"] * size[t] * accepted >= 0)
        if order["order"] == "block":
            ratio = self.ratios[name] = self.variable(0, 1)
            for t in self.steps:
                self.add(p[t] - size[t] * ratio == 0)
            if "parent" in order:
                self.add(ratio - self.ratios[order["parent"]] <= 0)
            if "exclusive_group" in order:
                self.exclusive[order["exclusive_group"]].append(ratio)
        return accepted

    def commitment(self, unit, p, held):
        on = [self.variable(binary=True) for _ in p]
        on_for, off_for = unit.get("up_time_before", 1), unit.get("down_time_before", 0)

        def status(t):
            """Before the first snapshot, it switched just when its time on or off began."""
            return on[t] if t >= 0 else self.one * float(-t <= on_for or 0 < off_for < -t)

        for t in self.steps:
            self.add(p[t] - unit["p_min_pu"] * unit["p_nom"] * on[t] >= 0)
            self.charge(unit.get("stand_by_cost", 0) + unit.get("fixed_cost", 0), t, on[t])
            if "exclusive_group" in unit:
                self.exclusive[unit["exclusive_group"], t].append(on[t])
            starts = status(t) - status(t - 1)
            self.pay(unit.get("start_up_cost", 0), starts)
            self.pay(unit.get("shut_down_cost", 0), -1 * starts)
            if lag := unit.get("start_up_lag_2"):
                cold = on[t] - sum(status(t - k - 1) for k in range(lag))
                self.pay(unit["start_up_cost_2"] - unit["start_up_cost"], cold)
            for k in range(unit.get("min_up_time", 0)):
                if t - k >= -on_for:
                    self.add(on[t] - status(t - k) + status(t - k - 1) >= 0)
            for k in range(unit.get("min_down_time", 0)):
                if t - k >= -off_for:
                    self.add(on[t] + status(t - k - 1) - status(t - k) <= 1)
            if "ramp_limit_up" in unit:
                self.ramps(unit, p, held, t, status(t - 1), on[t])
        return on

    def pay(self, cost, if_positive):
        self.add((paid := self.variable()) - if_positive >= 0)
        self.cost = self.cost + cost * paid

    def ramps(self, unit, p, held, t, was, now):
        up, down, start, stop = (
            unit["p_nom"] * unit[f"ramp_limit_{way}"]
            for way in ("up", "down", "start_up", "shut_down")
        )
        last = p[t - 1] if t else unit["p_init"] * self.one
        unless_running = BIG * (2 * self.one - was - now)
        self.add(p[t] + held[t] - last - unless_running <= up)
        self.add(last - p[t] - unless_running <= down)
        self.add(p[t] + held[t] - BIG * was <= start)
        self.add((last + held[t - 1] if t else last) - BIG * now <= stop)

    def link(self, link):
        p = [self.variable(0, link["p_nom"]) for _ in self.steps]
        statuses = (
            self.commitment(link, p, None) if link.get("committable") else [self.one] * len(p)
        )
        self.carried[id(link)] = p, statuses
        for t, on in enumerate(statuses):
            self.charge(link.get("marginal_cost", 0), t, p[t])
            self.add(p[t] - link["p_nom"] * on <= 0)
            if not np.isnan(told := self.at(link, "status_set", t)):
                self.add(on == told)
            self.move(link, t, p[t])
            self.inject(link["bus0"], t, -1 * p[t])
            self.inject(link["bus1"], t, link["efficiency"] * p[t])

    def levels(self, storage, initial, size, drawn):
        """As in PyPSA, the initial level is spared the standing loss."""
        level = initial * self.one
        self.stored[id(storage)] = []
        for t, hours in enumerate(self.market.hours):
            kept = (1 - storage["standing_loss"]) ** hours if t else 1.0
            level = kept * level - hours * drawn[t]
            self.add(0 <= level <= size)
            self.stored[id(storage)].append(level)

    def store(self, store):
        drawn = [self.variable(-np.inf) for _ in self.steps]
        self.levels(store, store["e_initial"], store["e_nom"], drawn)
        for t in self.steps:
            self.inject(store["bus"], t, drawn[t])
        return drawn

    def battery(self, battery):
        drawn, net, size = [], [], battery["p_nom"] * battery["max_hours"]
        for t in self.steps:
            given, taken = (self.variable(0, battery["p_nom"]) for _ in range(2))
            drawn.append(
                given * (1 / battery["efficiency_dispatch"]) - battery["efficiency_store"] * taken
            )
            net.append(given - taken)
            self.inject(battery["bus"], t, given - taken)
            self.charge(battery["marginal_cost"], t, given)
        self.levels(battery, battery["state_of_charge_initial"], size, drawn)
        return net

    def grid(self, t):
        """A load flow of its own for the whole grid, and for the grid without each lost line."""
        market, lines = self.market, self.market.parts["Line"]
        over = {}
        for name, line in lines.items():
            penalty = line.get("overflow_cost", line.get("outage_overflow_cost"))
            over[name] = self.variable(0, 0 if penalty is None else np.inf)
            self.charge(penalty or 0, t, over[name])
        for lost in (None, *(name for name in lines if lines[name]["contingency"])):
            angle = {bus: self.variable(-np.inf) for bus in market.buses}
            left = {bus: self.injected[bus, t] for bus in market.buses + market.inner}
            for name, line in ((name, line) for name, line in lines.items() if name != lost):
                impedance = line["x" if market.carrier == "AC" else "r"]
                flow = (angle[line["bus0"]] - angle[line["bus1"]]) * (1 / impedance)
                rating = line.get("s_nom_emergency", line["s_nom"]) if lost else line["s_nom"]
                excess = over[name] * bool(lost or "overflow_cost" in line)
                self.add(flow - excess <= rating)
                self.add(flow + excess >= -rating)
                self.flows.setdefault((name, t), flow)
                left[line["bus0"]] = left[line["bus0"]] - flow
                left[line["bus1"]] = left[line["bus1"]] + flow
            for balance in left.values():
                self.add(balance == 0)
