"""Drawing the markets."""

from collections import defaultdict

import networkx as nx
import numpy as np
import pandas as pd
import pypsa

NAN = float("nan")
BATCH = 40  # seeds in a row that have the same snapshots and options, and so can share a network


class Mixture:
    """One market. Every name in it begins with its seed."""

    def __init__(self, seed):
        self.seed, self.rng = seed, np.random.default_rng([seed // BATCH, 0])
        self.quadratic = self.by(0.12)
        self.expands = not self.quadratic and self.by(0.25)
        self.count = int(self.rng.integers(1, 3 if self.quadratic else 5))
        dates = pd.date_range("2030-01-01", periods=self.count, freq="h")
        self.hours = dates if self.by(0.3) else pd.RangeIndex(self.count)
        self.weights = self.rng.choice([0.5, 1, 2], (self.count, 3)) if self.by(0.4) else 1.0
        tangents = {"mode": "tangents", "segments": int(self.rng.integers(1, 4))}
        losses = self.pick(True, tangents, {"mode": "secants", "atol": 0.1})
        self.options = {"transmission_losses": self.by(0.35) and losses}
        self.options["value_of_lost_load"] = self.number(50, 120) if self.by(0.15) else None

        self.rng = np.random.default_rng([seed, 1])
        self.convex, self.ours = self.by(0.15), not self.expands and self.by(0.45)
        self.solved = self.expands or (not self.ours and self.by(0.5))
        self.parts, self.lost, self.reserve, self.enumerated = [], [], 0.0, 0
        self.buses = [self.named(bus) for bus in "abcd"[: self.rng.integers(1, 5)]]
        carrier = self.pick("AC", "AC", "AC", "DC", "power")
        self.parts += [("Bus", bus, {"v_nom": 110, "carrier": carrier}) for bus in self.buses]
        for fuel, rate in (("coal", 0.9), ("gas", 0.4)):
            self.parts.append(("Carrier", self.named(fuel), {self.named("co2"): rate}))
        self.grid()
        for k in range(self.rng.integers(1, 4)):
            self.generator(f"unit {k}")
        for kind, chance in (("StorageUnit", 0.3), ("Store", 0.25)):
            if self.by(chance):
                self.storage(kind)
        for kind, chance in (("Link", 0.35), ("Process", 0.2)):
            if self.by(chance):
                self.converter(kind)
        self.demand()
        if self.by(0.15):
            self.limit()

    def named(self, name):
        return f"{self.seed} {name}"

    def by(self, chance):
        return bool(self.rng.random() < chance)

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def number(self, low, high):
        return round(float(self.rng.uniform(low, high)), 2)

    def series(self, low, high, gaps=False):
        if self.count == 1 or not (gaps or self.by(0.35)):
            return self.number(low, high)
        values = [NAN if gaps and self.by(0.6) else self.number(low, high) for _ in self.hours]
        return pd.Series(values, self.hours)

    def some(self, chance, **attributes):
        """Each attribute is drawn from its range, by this chance. A list is a series's range."""
        return {
            name: self.series(*span) if isinstance(span, list) else self.number(*span)
            for name, span in attributes.items()
            if self.by(chance)
        }

    def add(self, kind, name, nominal, attributes):
        if self.by(0.06) and not attributes.keys() & {"e_sum_min", "e_sum_max"}:  # PyPSA fails
            attributes["active"] = False
        curved = any(isinstance(value, dict) for value in attributes.values())
        if self.expands and not curved and self.by(0.45):
            size = attributes[nominal]
            attributes |= {f"{nominal}_extendable": True, "capital_cost": self.number(0.5, 20)}
            attributes |= {f"{nominal}_max": 2 * size} | self.some(0.2, fom_cost=(0, 2))
            if self.by(0.2) and f"{nominal}_mod" not in attributes:
                attributes[f"{nominal}_mod"] = size / 4
            if self.by(0.2):
                attributes[f"{nominal}_min"] = size / 2
        self.parts.append((kind, self.named(name), attributes))

    def grid(self):
        pairs = list(zip(self.buses, self.buses[1:]))
        pairs += [self.rng.choice(self.buses, 2, False) for _ in pairs if self.by(0.7)]
        for k, (start, end) in enumerate(pairs):
            shared = {"bus0": str(start), "bus1": str(end), "s_nom": self.number(15, 90)}
            shared |= self.some(0.25, s_max_pu=[0.5, 1], v_ang_max=(0.5, 4))
            if self.ours:
                shared |= self.some(0.25, s_nom_emergency=[20, 120])
                shared |= self.some(0.15, v_ang_lower=(-3, 0), v_ang_upper=(0, 3))
            if self.by(0.7):
                design = {"x": self.number(2, 20) * self.by(0.95), "r": self.number(0.5, 6)}
                if self.by(0.1):
                    design = {"type": "149-AL1/24-ST1A 110.0", "length": 30, "num_parallel": 2}
                self.add("Line", f"line {k}", "s_nom", shared | design)
                continue
            design = {"x": self.number(0.03, 0.2), "r": self.number(0.01, 0.03)}
            design |= self.some(0.3, tap_ratio=(0.95, 1.05), phase_shift=[-0.4, 0.4])
            design |= self.some(0.2, phase_shift_min=(-3, 0), phase_shift_max=(0, 3))
            if self.by(0.1):
                design = {"type": "160 MVA 380/110 kV", "tap_position": 1}
            self.add("Transformer", f"transformer {k}", "s_nom", shared | design)
        if self.by(0.35):
            self.outages()

    def outages(self):
        graph = nx.MultiGraph()
        branches = [part for part in self.parts if "s_nom" in part[2]]
        branches = [part for part in branches if part[2].get("active", True)]
        graph.add_edges_from((each["bus0"], each["bus1"]) for *_, each in branches)
        bridges = [set(ends) for ends in nx.bridges(graph)]
        flagged = self.ours and self.by(0.5)
        if all(each.get("x", 1) for *_, each in branches):  # PyPSA's factors need a reactance
            for kind, name, each in branches:
                if {each["bus0"], each["bus1"]} not in bridges and self.by(0.7):
                    self.lost.append((kind, name))
                    each |= {"contingency": True} if flagged else {}
        self.outages_named = [] if flagged else [name for _, name in self.lost]

    outages_named = ()

    def demand(self):
        for bus in self.buses:
            if bus == self.buses[0]:
                held = {"reserve_requirement": self.reserve} if self.reserve else {}
                self.parts.append(("Load", bus, {"bus": bus, "p_set": self.series(5, 70), **held}))
            elif self.by(0.5):
                load = {"bus": bus, "p_set": self.series(5, 70), "sign": self.pick(-1, -1, -1, 1)}
                self.parts.append(("Load", bus, load))
            # Dear supply and disposal keep most of these markets feasible.
            for name, sign in (("dump", -1), ("peak", 1))[: 1 + self.by(0.92)]:
                size = {"p_nom": self.pick(500, np.inf), "marginal_cost": 60 + 30 * sign}
                self.parts.append(("Generator", f"{bus} {name}", {"bus": bus, "sign": sign} | size))

    def operation(self):
        """What generators, links and processes have in common."""
        found = {"p_nom": 10.0 * self.rng.integers(2, 10), "marginal_cost": self.series(5, 45)}
        found |= self.some(0.4, p_min_pu=[-0.2, 0.5], p_max_pu=[0.55, 1.15])
        found |= self.some(0.3, ramp_limit_up=[0.15, 0.9], ramp_limit_down=[0.15, 0.9])
        found |= self.some(0.2, ramp_limit_start_up=(0.4, 1), ramp_limit_shut_down=(0.4, 1))
        if self.by(0.3):
            found["p_init"] = found["p_nom"] * self.number(0.3, 0.7)
        if self.by(0.06):
            found["p_set"] = self.series(0.5 * found["p_nom"], 0.55 * found["p_nom"], gaps=True)
        if self.quadratic:
            found |= self.some(0.8, marginal_cost_quadratic=[0.02, 0.3])
        elif self.by(0.25):
            costs = [self.number(5, 60) for _ in range(3)]
            costs = sorted(costs) if self.convex or self.by(0.7) else costs
            first = self.pick(0, 0, -0.3)
            found["marginal_cost"] = dict(zip([first, 0.3, self.number(0.4, 0.9), 1], [0, *costs]))
        if self.convex or (self.quadratic and self.enumerated == 2):
            return found
        if self.by(0.7):
            self.enumerated += 1
            found |= {"committable": True} | self.some(0.6, start_up_cost=[0, 500])
            found |= self.some(0.35, shut_down_cost=[0, 90], stand_by_cost=[-20, 150])
            for name in ("min_up_time", "min_down_time", "up_time_before", "down_time_before"):
                if self.by(0.4):
                    found[name] = int(self.rng.integers(0, 4))
            if not self.quadratic and self.by(0.15):
                found["p_nom_mod"] = found["p_nom"] / self.pick(1, 2, 4)
        if not self.quadratic and self.by(0.1):
            found |= {"maintainable": True, "maintenance_duration": 0.5, "maintenance_events": 1}
            found |= {"maintenance_pu": self.pick(0.4, 1.0), "p_nom_max": 2 * found["p_nom"]}
        return found

    def generator(self, name):
        found = {"bus": self.pick(*self.buses), "carrier": self.named(self.pick("coal", "gas"))}
        found |= self.operation() | self.some(0.2, efficiency=[0.3, 0.9])
        found |= self.some(0.08, e_sum_min=(0, 15), e_sum_max=(20, 90))
        if self.by(0.2) and not isinstance(found["marginal_cost"], dict):
            found |= {"sign": -1, "marginal_cost": -found["marginal_cost"] - 20}
        elif self.by(0.05):
            found["sign"] = 0.9
        if self.ours and not (found.get("maintainable") or found.get("p_nom_mod")):
            found |= self.beyond_pypsa(found)
        self.add("Generator", name, "p_nom", found)
        if found.get("spinning_reserve") and found.get("active", True):
            self.reserve = self.number(0.5, 3)

    def beyond_pypsa(self, unit):
        found = self.some(0.2, fixed_cost=(1, 50))
        # A curve ends at p_nom, and so does the headroom.
        beyond = isinstance(unit["marginal_cost"], dict) and np.max(unit.get("p_max_pu", 1)) > 1
        found["spinning_reserve"] = unit.get("sign", 1) > 0 and not beyond and self.by(0.4)
        if unit.get("committable"):
            found |= {"must_run": not unit.get("down_time_before") and self.by(0.15)}
            found |= {"ramp_floors": self.by(0.6)}
            if self.by(0.25):
                told = [self.pick(0, 1, NAN, NAN) for _ in self.hours]
                found["status_set"] = pd.Series(told, self.hours)
            if self.by(0.35):
                lag = int(self.rng.integers(1, 4))
                found |= {"start_up_lag_2": lag, "start_up_cost_2": self.number(500, 900)}
        return found

    def storage(self, kind):
        found = {"bus": self.pick(*self.buses), "carrier": self.pick(self.named("gas"), "")}
        found |= self.some(0.35, marginal_cost=[0, 4], standing_loss=[0, 0.1], sign=(0.8, 1))
        found |= self.some(0.2, marginal_cost_storage=[0, 1])
        found |= self.some(0.6 * self.quadratic, marginal_cost_quadratic=[0.02, 0.3])
        if self.by(0.08):
            found["p_set"] = self.series(-2, 2, gaps=True)
        if kind == "Store":
            found |= {"e_nom": 40.0, "e_cyclic": self.by(0.4)}
            found |= self.some(0.4, e_initial=(8, 30), e_min_pu=[0, 0.2], e_max_pu=[0.7, 1])
            found |= {"e_set": self.series(10, 25, gaps=True)} if self.by(0.1) else {}
            return self.add(kind, "store", "e_nom", found)
        found |= {"p_nom": 20.0, "cyclic_state_of_charge": self.by(0.4)}
        found |= self.some(0.4, max_hours=(1, 3), state_of_charge_initial=(0, 20), inflow=[0, 25])
        found |= self.some(0.4, efficiency_store=[0.7, 1], efficiency_dispatch=[0.7, 1])
        found |= self.some(0.25, p_min_pu=[-1, 0], p_max_pu=[0.3, 1], spill_cost=[0, 3])
        for name in ("state_of_charge_set", "p_dispatch_set", "p_store_set"):
            found |= {name: self.series(0, 4, gaps=True)} if self.by(0.06) else {}
        if not self.quadratic and self.by(0.1):
            found["marginal_cost"] = {0: 0, 0.5: 2, 1: 30}
        self.add(kind, "battery", "p_nom", found)

    def converter(self, kind):
        found = self.operation() if self.by(0.65) else {"p_nom": 30.0, "p_min_pu": self.pick(0, -1)}
        fuel = self.named(f"{kind} fuel")
        self.parts.append(("Bus", fuel, {"carrier": "gas"}))
        self.parts.append(("Generator", fuel, {"bus": fuel, "p_nom": 200, "marginal_cost": 4}))
        found |= {"bus0": self.pick(fuel, *self.buses[1:]), "bus1": self.buses[0]}
        yields, port = ("efficiency", "") if kind == "Link" else ("rate", "1")
        found |= self.some(0.6, **{yields + port: [0.4, 1]})
        if not (self.quadratic or self.convex) and self.by(0.1):
            found[yields + port] = {0: 0, 0.5: 0.4, 1: 0.55}
        if self.by(0.25):
            found |= {"bus2": self.buses[-1], f"{yields}2": self.series(-0.1, 0.4)}
        if self.by(0.15):
            found |= {f"delay{port}": 1, f"cyclic_delay{port}": self.by(0.5)}
        self.add(kind, kind.lower(), "p_nom", found)

    def limit(self):
        kind, counted = self.pick(("primary_energy", "co2"), ("operational_limit", "gas"))
        sense, constant = self.pick(("<=", self.number(5, 60)), (">=", self.number(0, 8)))
        found = {"type": kind, "carrier_attribute": self.named(counted)}
        found |= {"sense": sense, "constant": constant}
        self.parts.append(("GlobalConstraint", self.named("limit"), found))


def network(mixtures):
    """The markets side by side, and the keywords of `price` that go with them."""
    n, first = pypsa.Network(), mixtures[0]
    n.set_snapshots(first.hours)
    n.snapshot_weightings *= first.weights
    static, series, curves = defaultdict(dict), defaultdict(dict), []
    for kind, name, attributes in (part for each in mixtures for part in each.parts):
        static[kind][name] = {}
        for attribute, value in attributes.items():
            if isinstance(value, pd.Series):
                series[kind, attribute][name] = value.astype(float)
            elif isinstance(value, dict):
                curves.append((kind, name, attribute, value))
            else:
                static[kind][name][attribute] = value
    for kind, rows in static.items():
        table = pd.DataFrame(list(rows.values()), list(rows))
        n.add(kind, table.index, **(table.fillna(0) if kind == "Carrier" else table))
    for (kind, attribute), columns in series.items():
        n.c[kind].dynamic[attribute] = pd.DataFrame(columns, n.snapshots).rename_axis(
            columns="name"
        )
    for kind, name, attribute, points in curves:
        along = "p_dispatch_pu" if kind == "StorageUnit" else "p_pu"
        curve = pd.DataFrame({(name, along): list(points), (name, attribute): points.values()})
        n._import_piecewise_from_df(curve, kind, attribute)
    outages = [name for each in mixtures for name in each.outages_named]
    return n, first.options | {"branch_outages": outages}
