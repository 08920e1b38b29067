"""The markets of `features` with reserve products, interfaces and the other terms on top.

`ReserveMilp` states them as docs/reserves.md describes them, with big-M rows.
"""

import json

import numpy as np
import pandas as pd

import mchp_pypsa as mchp
from mixtures.features import Market
from mixtures.plain_milp import BIG, PlainMilp


class ReserveMarket(Market):
    def __init__(self, seed):
        super().__init__(seed)
        self.products, self.offers, self.requirements = {}, {}, {}
        self.interfaces, self.output_limits, self.limits = {}, {}, {}
        self.through_links = {}  # by holder: the bus at which it delivers
        self.zone = {bus: self.pick("east", "west") for bus in self.buses}
        self.more_attributes()
        for k in range(self.rng.integers(1, 5)):
            self.product(f"p{k}")
        for k in range(self.rng.integers(1, 4)):
            self.requirement(f"r{k}")
        if self.parts["Line"] and self.by(0.6):
            self.interfaces["cut"] = self.sum_limit(self.parts["Line"], 40)
        if self.by(0.3):
            self.output_limits["cap"] = self.sum_limit(self.holders(), 90)
        rng, self.rng = self.rng, np.random.default_rng([seed, 5])  # A seed keeps the rest.
        if self.by(0.3):
            self.turbine()
        if not self.independent and self.by(0.2):
            self.cells()
        self.rng = np.random.default_rng([seed, 6])
        for k in range(self.pick(0, 0, 1, 2)):
            self.operators_row(f"row {k}")
        self.rng = rng

    def operators_row(self, name):
        """On one participant or several, with or without flows."""
        holders = [k for k in self.holders() if k not in self.through_links]
        units = [k for k, unit in self.parts["Generator"].items() if unit.get("committable")]
        among = {"p": holders, "flow": list(self.parts["Line"]), "status": units}
        if not self.independent:  # A start ties its snapshot to the one before.
            among["start_up"] = units
        if self.by(0.3):
            one = self.pick(*units or holders)
            among = {quantity: [one] for quantity, names in among.items() if one in names}
        quantities = self.some([quantity for quantity, names in among.items() if names])
        row = self.limits[name] = self.sum_limit(holders, 60)
        del row["weights"]
        for quantity in quantities:
            size = 25 if quantity in ("status", "start_up") else 1
            weights = self.sum_limit(among[quantity], 9)["weights"]
            row[quantity] = {k: size * weight for k, weight in weights.items()}
        if self.by(0.15):
            row["lower"] = row["upper"] = self.pick(0, 25)

    def turbine(self):
        """A plant that is a Link."""
        bus, switched = self.pick(*self.buses), not self.convex and self.by(0.6)
        self.inner.append("oil")
        self.generator("tanker", 200, self.series(2, 20), bus="oil")
        link = {
            "bus0": "oil",
            "bus1": bus,
            "p_nom": 50.0,
            "efficiency": 0.4,
            "committable": switched,
        }
        link |= {"p_min_pu": 0.5 * switched, "up_time_before": 0, "marginal_cost": self.pick(0, 1)}
        self.parts["Link"]["gas turbine"] = link
        self.offer_through_links("gas turbine", bus, switched)

    def cells(self):
        """A Store behind two links, which are its own or else the grid's."""
        bus, own = self.pick(*self.buses), self.pick({}, {"participant": "accumulator"})
        self.inner.append("direct current")
        self.private += ["direct current"] if own else []
        store = {"bus": "direct current", "e_nom": 30.0, "e_initial": self.whole(0, 30)}
        self.parts["Store"]["cells"] = store | {"standing_loss": 0.0} | own
        for name, ends, size, efficiency in (
            ("rectifier", (bus, "direct current"), 5.0, 0.9),
            ("inverter", ("direct current", bus), 10.0, 0.8),
        ):
            link = {"bus0": ends[0], "bus1": ends[1], "p_nom": size, "efficiency": efficiency}
            self.parts["Link"][name] = link | {"committable": False, "p_min_pu": 0} | own
        self.offer_through_links("cells", bus, False)

    def offer_through_links(self, holder, bus, switched):
        self.through_links[holder] = {"bus": bus}
        for name, terms in self.products.items():
            if switched or terms["held_while"] != "off":
                self.offers[name, holder] = {"price": self.steady_or_series(0, 4)}

    def steady_or_series(self, low, high):
        return self.series(low, high) if self.by(0.4) else self.whole(low, high)

    def holders(self):
        """By name: the components that may offer."""
        units = {k: unit for k, unit in self.parts["Generator"].items() if "order" not in unit}
        return units | self.parts["StorageUnit"] | self.tanks | self.through_links

    @property
    def tanks(self):
        return {k: each for k, each in self.parts["Store"].items() if each["bus"] in self.buses}

    def more_attributes(self):
        if not self.independent and self.by(0.2):
            tank = {"bus": self.pick(*self.buses), "e_nom": 25.0, "e_initial": self.whole(0, 25)}
            self.parts["Store"]["tank"] = tank | {"standing_loss": 0.0}
        for line in self.parts["Line"].values():
            if self.by(0.3):
                line["outage_overflow_cost"] = self.pick(6.0, 300.0)
        for name, unit in self.holders().items():
            if name.startswith("dump") and self.by(0.5):
                unit["carrier"] = "over-generation"
            if name == "bid" and not unit.get("committable"):
                unit["spinning_reserve"] = self.by(0.5)
            if name == "flexible" and not self.independent and self.by(0.4):
                unit |= {"ramp_limit_up": 0.5, "ramp_limit_down": 0.6, "p_init": unit["p_nom"] / 2}
            if (name == "flexible" or name.startswith("u")) and self.by(0.3):
                unit |= {"cost_step_mw_1": unit["p_nom"] * 0.6, "cost_step_1": self.series(0, 9)}

    def product(self, name):
        terms = self.products[name] = {"direction": self.pick("up", "up", "down")}
        terms |= {"held_while": self.pick("on", "on", "on", "off", "both")}
        terms |= {"response_time": self.pick(None, 10, 30, 30), "duration": self.pick(0.5, 2)}
        terms |= {"ramp_group": self.pick("", "", "own"), "cumulative": self.by(0.3)}
        terms |= {"ramp_share": self.pick(0, 0, 0, 1, 1, 2.5)}
        # Such a product ties the days of a study together, which carries no reserve over.
        terms["ramp_averaged"] = not self.studied and self.by(0.4)
        for holder, part in self.holders().items():
            never_off = terms["held_while"] == "off" and not part.get("committable")
            if never_off or self.by(0.3):
                continue
            offer = self.offers[name, holder] = {
                "price": self.steady_or_series(0, 8) * self.by(0.6)
            }
            if self.by(0.5):
                offer["mw"] = self.steady_or_series(0, 5) * 4
            regulates = holder in self.parts["Generator"] and terms["held_while"] != "off"
            if regulates and not self.convex and self.by(0.12):
                offer |= {"p_min": part["p_nom"] * self.pick(0, 0.4), "p_max": part["p_nom"] * 0.9}
                offer["fixed_cost"] = self.pick(0.0, 15.0)

    def some(self, names, chance=0.5):
        return [name for name in names if self.by(chance)] or [self.pick(*names)]

    def requirement(self, name):
        terms = {"mw": self.steady_or_series(0, 5) * 4, "products": self.some(self.products)}
        terms |= self.pick(
            {},
            {},
            {"zones": [self.pick(*self.zone.values())]},
            {"buses": self.some(self.buses)},
            {"components": self.some(self.holders())},
        )
        terms["includes"] = [other for other in self.requirements if self.by(0.4)]
        curve = [(self.whole(1, 8), self.steady_or_series(1, 20)), (self.pick(None, None, 5), 120)]
        terms |= self.pick({"penalty": 150.0}, {"penalty": 9.0}, {"demand_curve": curve})
        if self.by(0.1):
            terms = {key: terms[key] for key in terms.keys() - {"penalty", "demand_curve"}}
        self.requirements[name] = terms

    def sum_limit(self, among, size):
        weights = {name: self.pick(1, 1, -1, 0.5) for name in self.some(among, 2 / len(among))}
        limits = {"upper": self.steady_or_series(5, size), "lower": self.pick(None, -size / 2)}
        return {"weights": weights, **limits, "penalty": self.pick(None, 7.0, 250.0)}

    def network(self):
        n = super().network()
        n.buses["zone"] = pd.Series(self.zone)
        for name, terms in self.products.items():
            mchp.add_reserve_product(n, name, **terms)
        for (product, holder), offer in self.offers.items():
            mchp.add_reserve_offer(n, product, holder, **offer)
        for name, terms in self.requirements.items():
            mchp.add_reserve_requirement(n, name, **terms)
        for name, terms in self.interfaces.items():
            limits = {key: terms[key] for key in ("lower", "upper", "penalty")}
            mchp.add_interface(n, name, terms["weights"], **limits)
        for name, terms in self.output_limits.items():
            limits = {key: terms[key] or np.nan for key in ("lower", "penalty")}
            weights = json.dumps(terms["weights"])
            n.add("GlobalConstraint", name, type="output_limit", weights=weights, **limits)
            series = n.c["GlobalConstraint"].dynamic
            series.setdefault("upper", pd.DataFrame(index=n.snapshots))[name] = terms["upper"]
        for name, terms in self.limits.items():
            mchp.add_limit(n, name, **terms)
        return n


class ReserveMilp(PlainMilp):
    def more_rows(self):
        market = self.market
        self.held = {}  # by product, holder and snapshot
        for name, unit in market.parts["Generator"].items():
            if "order" not in unit:
                self.unit_reserves(name, unit)
        for name, part in (market.parts["StorageUnit"] | market.tanks).items():
            self.storage_reserves(name, part)
        if "gas turbine" in market.through_links:
            self.link_reserves("gas turbine", market.parts["Link"]["gas turbine"])
        if "cells" in market.through_links:
            self.store_behind_links("cells", market.parts["Store"]["cells"])
        for t in self.steps:
            self.requirements(t)
            for limit in market.interfaces.values():
                self.sum_limit(limit, t, {name: self.flows[name, t] for name in limit["weights"]})
            for limit in market.output_limits.values():
                self.sum_limit(limit, t, {name: self.outputs[name][t] for name in limit["weights"]})
            for limit in market.limits.values():
                values = {
                    (quantity, name): self.quantity(quantity, name, t)
                    for quantity in ("p", "flow", "status", "start_up")
                    for name in limit.get(quantity, ())
                }
                weights = {key: limit[key[0]][key[1]] for key in values}
                self.sum_limit(limit | {"weights": weights}, t, values)

    def quantity(self, quantity, name, t):
        if quantity in ("p", "flow"):
            return self.outputs[name][t] if quantity == "p" else self.flows[name, t]
        on = self.statuses[name]
        if quantity == "status":
            return on[t]
        was_on = self.market.parts["Generator"][name].get("up_time_before", 1) > 0
        was, start = on[t - 1] if t else float(was_on) * self.one, self.variable(binary=True)
        self.add(start - on[t] + was >= 0)
        self.add(2 * start - on[t] + was <= 1)
        return start

    def link_reserves(self, name, link):
        """As a generator of its output."""
        inputs, self.statuses[name] = self.carried[id(link)]
        self.outputs[name] = [link["efficiency"] * each for each in inputs]
        self.spinning[name] = [self.zero() for _ in inputs]
        self.unit_reserves(name, link | {"p_nom": link["efficiency"] * link["p_nom"]})

    def store_behind_links(self, name, store):
        """As a battery that gives 8 MW and takes 5, at the links' efficiencies."""
        links = self.market.parts["Link"]
        taken, given = (self.carried[id(links[each])][0] for each in ("rectifier", "inverter"))
        self.outputs[name] = [0.8 * out - back for out, back in zip(given, taken)]
        terms = {"efficiency_store": 0.9, "efficiency_dispatch": 0.8, "range": (-5, 8)}
        self.stored[id(battery := store | terms)] = self.stored[id(store)]
        self.storage_reserves(name, battery)

    def zero(self):
        return 0 * self.one

    def offered(self, holder):
        """By product: its terms and the offer. One that counts toward nothing is no offer."""
        market = self.market
        return {
            product: (terms, market.offers[product, holder])
            for product, terms in market.products.items()
            if (product, holder) in market.offers
            and any(self.counts(each, product, holder) for each in market.requirements.values())
        }

    def hold(self, product, holder, t, possible):
        offer = self.market.offers[product, holder]
        held = self.variable(0, self.at(offer, "mw", t, BIG) * possible)
        self.charge(self.at(offer, "price", t), t, held)
        self.held[product, holder, t] = self.held.get((product, holder, t), self.zero()) + held
        return held

    def unit_reserves(self, name, unit):
        p, spinning, on = self.outputs[name], self.spinning[name], self.statuses[name]
        offers, size, sign = self.offered(name), unit["p_nom"], unit.get("sign", 1)
        least = unit.get("p_min_pu", 0) * size
        raises = {k: (terms["direction"] == "up") == (sign > 0) for k, (terms, _) in offers.items()}
        running = []
        for t in self.steps:
            while_on = {
                k: self.hold(k, name, t, o[0]["held_while"] != "off") for k, o in offers.items()
            }
            while_off = {
                k: self.hold(k, name, t, o[0]["held_while"] != "on" and raises[k])
                for k, o in offers.items()
            }
            running.append(while_on)
            top = p[t] + spinning[t] * (sign > 0) + sum(while_on[k] for k in offers if raises[k])
            bottom = (
                p[t] - spinning[t] * (sign < 0) - sum(while_on[k] for k in offers if not raises[k])
            )
            self.add(top - size * on[t] <= 0)
            self.add(bottom - least * on[t] >= 0)
            self.add(sum(while_off.values(), size * on[t]) <= size)
            self.regulation(unit, offers, while_on, top, bottom, on[t], t)
            for k, (terms, offer) in offers.items():
                faster = [other for other in offers if _is_as_fast(offers[other][0], terms)]
                pool = sum((while_on[other] for other in faster), self.zero())
                ramp = unit.get("ramp_limit_up" if raises[k] else "ramp_limit_down")
                if terms["held_while"] != "off" and terms["response_time"] and ramp is not None:
                    self.add(
                        pool <= ramp * size * terms["response_time"] / 60 / self.market.hours[t]
                    )
                if terms["cumulative"] and terms["held_while"] != "off":
                    self.add(pool <= self.at(offer, "mw", t, BIG))
                if terms["cumulative"] and terms["held_while"] != "on":
                    self.add(
                        sum(while_off[other] for other in faster) <= self.at(offer, "mw", t, BIG)
                    )
        for t in self.steps if "ramp_limit_up" in unit else ():
            use = {True: self.zero(), False: self.zero()}
            for k, (terms, _) in offers.items():
                before = running[t - 1 if t and terms["ramp_averaged"] else t][k]
                use[raises[k]] = use[raises[k]] + terms["ramp_share"] / 2 * (running[t][k] + before)
            self.shared_ramps(unit, p, spinning[t], on, t, use[True], use[False])

    def regulation(self, unit, offers, held, top, bottom, on, t):
        """Only an offer that could be held in this snapshot has a say in the range."""
        ranged = {k: offer for k, (_, offer) in offers.items() if "p_max" in offer}
        ranged = {k: offer for k, offer in ranged.items() if self.at(offer, "mw", t, BIG) > 0}
        if ranged:
            self.add((regulates := self.variable(binary=True)) - on <= 0)
            self.charge(max(offer["fixed_cost"] for offer in ranged.values()), t, regulates)
        for k, offer in ranged.items():
            self.add(held[k] - BIG * regulates <= 0)
            self.add(top + BIG * regulates <= offer["p_max"] + BIG)
            self.add(bottom - offer["p_min"] * regulates >= 0)

    def shared_ramps(self, unit, p, spinning, on, t, rising, falling):
        size, least = unit["p_nom"], unit.get("p_min_pu", 0) * unit["p_nom"]
        last = p[t - 1] if t else unit["p_init"] * self.one
        was = on[t - 1] if t else self.one * float(unit.get("up_time_before", 1) > 0)
        unless_running = 9 * BIG * (2 * self.one - was - on[t])
        self.add(p[t] + spinning + rising - last - unless_running <= unit["ramp_limit_up"] * size)
        self.add(last - p[t] + falling - unless_running <= unit["ramp_limit_down"] * size)
        if unit.get("committable"):
            self.add(p[t] + spinning + rising - 9 * BIG * was <= unit["ramp_limit_start_up"] * size)
            self.add(falling - p[t] + least * on[t] - 9 * BIG * was <= 0)
            self.add(last + falling - 9 * BIG * on[t] <= unit["ramp_limit_shut_down"] * size)
            self.add(rising - last + least * was - 9 * BIG * on[t] <= 0)

    def storage_reserves(self, name, part):
        offers = self.offered(name)
        size = part["e_nom"] if "e_nom" in part else part["p_nom"] * part["max_hours"]
        for t in self.steps:
            power, energy = ({"up": self.zero(), "down": self.zero()} for _ in range(2))
            for k, (terms, _) in offers.items():
                held, way = self.hold(k, name, t, terms["held_while"] != "off"), terms["direction"]
                power[way] = power[way] + held
                energy[way] = energy[way] + terms["duration"] * held
            for terms, offer in offers.values():
                faster = [other for other in offers if _is_as_fast(offers[other][0], terms)]
                if terms["cumulative"] and terms["held_while"] != "off":
                    pool = sum(self.held[other, name, t] for other in faster)
                    self.add(pool <= self.at(offer, "mw", t, BIG))
            level = self.stored[id(part)][t]
            self.add(energy["up"] - part.get("efficiency_dispatch", 1) * level <= 0)
            self.add(energy["down"] * part.get("efficiency_store", 1) + level <= size)
            if "p_nom" in part or "range" in part:
                least, most = part.get("range") or (-part["p_nom"], part["p_nom"])
                self.add(self.outputs[name][t] + power["up"] <= most)
                self.add(self.outputs[name][t] - power["down"] >= least)

    def counts(self, terms, product, holder):
        bus = self.market.holders()[holder]["bus"]
        places = (("zones", self.market.zone[bus]), ("buses", bus), ("components", holder))
        return product in terms["products"] and all(
            it in terms.get(key, [it]) for key, it in places
        )

    def requirements(self, t):
        required, short, included = self.market.requirements, {}, {}
        for name, terms in required.items():
            short[name] = self.zero()
            curve = (
                [(None, terms["penalty"])] if "penalty" in terms else terms.get("demand_curve", [])
            )
            for width, price in curve:
                short[name] = short[name] + (step := self.variable(0, width or BIG))
                self.charge(self.at({"price": price}, "price", t), t, step)
            self.add(short[name] <= self.at(terms, "mw", t))
            included[name] = {name}.union(*(included[other] for other in terms["includes"]))
            supply = sum(
                held
                for (product, holder, when), held in self.held.items()
                if when == t
                and any(self.counts(required[each], product, holder) for each in included[name])
            )
            needed = sum(self.at(required[each], "mw", t) for each in included[name])
            self.add(sum((short[each] for each in included[name]), self.zero()) + supply >= needed)

    def sum_limit(self, limit, t, values):
        total = sum(weight * values[name] for name, weight in limit["weights"].items())
        excess = self.variable(0, BIG * 9 if limit["penalty"] else 0)
        self.charge(limit["penalty"] or 0, t, excess)
        self.add(total - excess <= self.at(limit, "upper", t))
        if limit["lower"] is not None:
            self.add(total + excess >= limit["lower"])


def _is_as_fast(product, other):
    alike = all(product[key] == other[key] for key in ("direction", "ramp_group"))
    return alike and (product["response_time"] or np.inf) <= (other["response_time"] or np.inf)
