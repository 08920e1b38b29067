"""Drawing markets in which the features that PyPSA cannot state all meet."""

import numpy as np
import pandas as pd
import pypsa


class Market:
    """`parts` holds each component's attributes by kind and name. An array is a series."""

    def __init__(self, seed):
        self.rng = np.random.default_rng([seed, 2])
        self.large, self.convex = self.by(0.12), self.by(0.1)
        self.studied = not self.large and self.by(0.3)
        self.independent = self.studied and self.by(0.4)  # nothing ties a day to the next
        self.count = int(self.rng.integers(1 + self.studied, 3 if self.large else 5))
        self.day = -(-self.count // 2) if self.studied else self.count
        self.hours = self.rng.choice([0.5, 1, 2, 3], self.count) ** self.by(0.4)
        kinds = ("Line", "Load", "Generator", "StorageUnit", "Store", "Link")
        self.parts, self.options = {kind: {} for kind in kinds}, {}
        self.buses = [f"b{k}" for k in range(30 if self.large else self.rng.integers(1, 5))]
        self.carrier, self.inner = self.pick("AC", "AC", "DC", "power"), []
        self.private = []  # those of the `inner` buses that are inside a participant
        self.reserve = self.rng.choice([0.0, 10, 25], self.count) * self.by(0.45)
        self.grid()
        self.loads()
        self.units()
        if not self.convex and self.by(0.45):
            self.orders()
        if not self.independent and self.by(0.25):
            self.battery()
        if not self.independent and not self.convex and self.by(0.15):
            self.pumped_storage()
        self.schedules(np.random.default_rng([seed, 3]))
        if np.random.default_rng([seed, 4]).random() < 0.12:
            self.options["over_generation_cost"] = 6.0

    def schedules(self, rng):
        """What a later market holds. Drawn apart, so that a seed keeps the rest of its market."""
        for part in (*self.parts["Generator"].values(), *self.parts["Link"].values()):
            if rng.random() < 0.12:
                part["p_scheduled"] = rng.choice([0, 0.5, 1, np.nan], self.count) * part["p_nom"]
                part["move_cost"] = rng.choice([0.5, 8.0])
            if part.get("committable") and rng.random() < 0.3:
                part["fast_start"] = True
        for link in self.parts["Link"].values():
            link["status_set"] = rng.choice([np.nan, np.nan, np.nan, 0, 1], self.count)

    def by(self, chance):
        return bool(self.rng.random() < chance)

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def whole(self, low, high):
        """Round numbers make ties, and so prices that are not unique."""
        return float(self.rng.integers(low, high + 1))

    def series(self, low, high):
        return self.rng.integers(low, high + 1, self.count).astype(float)

    def grid(self):
        buses, count = self.buses, len(self.buses)
        pairs = [*zip(buses, buses[1:] + buses[:1])] if count > 1 else []
        # Shift factors take the place of flows from 100 lines.
        more = self.rng.integers(67, 74) if self.large else self.rng.integers(2) * (count > 1)
        pairs += [self.rng.choice(buses, 2, False).tolist() for _ in range(more)]
        soft, secure = self.by(0.4), self.by(0.5)
        for k, (start, end) in enumerate(pairs):
            line = {"bus0": start, "bus1": end, "x": self.whole(1, 9), "r": self.whole(1, 9)}
            line["s_nom"] = self.whole(2, 12) * (3 if self.large else 5)
            line["contingency"] = secure and self.by(0.04 if self.large else 0.5)
            if self.by(0.3):
                line["s_nom_emergency"] = line["s_nom"] + self.whole(0, 20)
            if soft and self.by(0.7):
                line["overflow_cost"] = self.pick(8.0, 40.0, 500.0)
            self.parts["Line"][f"l{k}"] = line

    def loads(self):
        if self.by(0.2):
            self.options["value_of_lost_load"] = self.pick(70.0, 900.0)
        for k in range(self.rng.integers(1, 4)):
            load = {"bus": self.pick(*self.buses), "p_set": self.series(-2 * (k > 0), 12) * 5}
            if self.by(0.5):
                load["value_of_lost_load"] = self.pick(65.0, 1000.0)
            if k == 0 and self.reserve.any():
                load["reserve_requirement"] = self.reserve
                load["reserve_shortfall_cost"] = self.pick(15.0, 200.0, np.nan)
            self.parts["Load"][f"d{k}"] = load
            if self.by(0.75):  # Dear supply and disposal keep most markets feasible.
                self.generator(f"peak{k}", 80, 95, bus=load["bus"], spinning_reserve=True)
                self.generator(f"dump{k}", 60, 10, bus=load["bus"], sign=-1)

    def generator(self, name, size, cost, **more):
        place = {"bus": self.pick(*self.buses), "p_nom": float(size), "marginal_cost": cost}
        self.parts["Generator"][name] = place | more
        return self.parts["Generator"][name]

    def units(self):
        self.generator(
            "flexible", self.whole(1, 5) * 10, self.series(-5, 60), spinning_reserve=True
        )
        firm = self.pick({}, {}, {"participant": "firm"}, {"exclusive_group": "modes"})
        for k in range(0 if self.convex else self.rng.integers(1, 4)):
            unit = self.generator(f"u{k}", self.whole(2, 10) * 10, self.series(5, 45))
            unit |= {"committable": True, "p_min_pu": self.pick(0, 0.3, 0.5, 1)}
            unit |= {"stand_by_cost": self.whole(0, 4) * 50, "spinning_reserve": self.by(0.6)}
            unit |= firm if k < 2 else {}
            if self.by(0.15):
                unit["fixed_cost"] = self.whole(1, 60)
            if not self.independent:
                self.history(unit, may_be_on=k == 0 or "exclusive_group" not in unit)
        if self.by(0.3):
            block = {} if self.convex else {"committable": True, "p_min_pu": self.pick(0.5, 1)}
            self.generator("bid", self.whole(1, 6) * 5, -self.whole(15, 70), sign=-1, **block)

    def history(self, unit, may_be_on):
        """What ties a unit's snapshots together."""
        on, spell = may_be_on and self.by(0.5), int(self.whole(1, 3))
        unit |= {"up_time_before": spell * on, "down_time_before": spell * (not on)}
        unit |= {"start_up_cost": self.whole(0, 8) * 100, "shut_down_cost": self.pick(0, 0, 120)}
        unit |= {name: self.pick(0, 1, 2, 3) for name in ("min_up_time", "min_down_time")}
        if self.by(0.3):
            unit["start_up_lag_2"] = self.pick(2, 3)
            unit["start_up_cost_2"] = unit["start_up_cost"] + 300
        if self.by(0.5):
            unit |= {f"ramp_limit_{way}": self.pick(0.2, 0.4, 1) for way in ("up", "down")}
            for way in ("start_up", "shut_down"):
                unit[f"ramp_limit_{way}"] = max(self.pick(0.5, 0.7, 1), unit["p_min_pu"])
            output = unit["p_nom"] * max(self.pick(0.5, 0.8), unit["p_min_pu"])
            unit |= {"ramp_floors": False, "p_init": output * on}

    def orders(self):
        day = np.arange(self.count) // self.day

        def order(name, kind, chosen, **terms):
            sign, shape = (
                self.pick(1, 1, -1),
                self.rng.choice([0.5, 1], self.count) * (day == chosen),
            )
            terms["min_ratio"] = self.pick(0.0, 0.4, 1.0)
            terms["acceptance_cost"] = self.pick(0.0, 0.0, 150.0, -40.0)
            size, cost = self.whole(1, 8) * 5, sign * self.whole(10, 60)
            return self.generator(name, size, cost, sign=sign, p_max_pu=shape, order=kind, **terms)

        chosen, tie = self.pick(*day), self.pick({}, {"parent": "o0"}, {"exclusive_group": "one"})
        order("o0", "block", chosen, **{} if "parent" in tie else tie)
        order("o1", "block", chosen, **tie)
        if self.by(0.6):
            last = order("o2", "complex", self.pick(*day))
            last["spinning_reserve"] = last["sign"] > 0 and self.by(0.5)

    def battery(self):
        battery = {"bus": self.pick(*self.buses), "p_nom": 20.0, "max_hours": 2.0}
        battery |= {"efficiency_store": 0.9, "efficiency_dispatch": 0.8, "marginal_cost": 1.0}
        battery |= {
            "state_of_charge_initial": self.whole(0, 40),
            "standing_loss": self.pick(0, 0.05),
        }
        self.parts["StorageUnit"]["battery"] = battery

    def pumped_storage(self):
        bus, self.inner = self.pick(*self.buses), ["lake"]
        self.private.append("lake")
        lake = {
            "bus": "lake",
            "e_nom": 60.0,
            "e_initial": self.whole(0, 60),
            "participant": "hydro",
        }
        self.parts["Store"]["lake"] = lake | {"standing_loss": self.pick(0, 0.02)}
        machine = {"committable": True, "p_nom": 20.0, "p_min_pu": 0.5, "efficiency": 0.9}
        machine |= {"participant": "hydro", "exclusive_group": "machine", "up_time_before": 0}
        machine |= {"start_up_cost": self.pick(0, 30)}
        self.parts["Link"]["pump"] = {"bus0": bus, "bus1": "lake", **machine}
        self.parts["Link"]["turbine"] = {"bus0": "lake", "bus1": bus, **machine}

    def network(self):
        n = pypsa.Network()
        n.set_snapshots(range(self.count))
        n.snapshot_weightings *= np.c_[self.hours]
        n.add("Bus", self.buses + self.inner, carrier=self.carrier)
        for kind, parts in ((kind, parts) for kind, parts in self.parts.items() if parts):
            table = pd.DataFrame(
                [{k: v for k, v in each.items() if not np.ndim(v)} for each in parts.values()],
                parts,
            )
            n.add(kind, table.index, **table)
            for name, each in parts.items():
                for attribute in (attribute for attribute in each if np.ndim(each[attribute])):
                    series = n.c[kind].dynamic
                    series.setdefault(attribute, pd.DataFrame(index=n.snapshots))
                    series[attribute][name] = each[attribute]
        return n
