"""The six laws of the ledger, on the markets of `features` and `reserves`. See docs/bill.md.

Each seed prices a market, and then one of: the same again, the market after a failure, a later
market with other loads in windows, or a study in short days. Sums are worked from the drawn terms
and the result's prices and volumes, never from what the ledger is made of.
"""

import numpy as np
import pandas as pd
from helpers import HULL, MARGINAL, MODIFIED

import mchp_pypsa as mchp
from mixtures.features import Market
from mixtures.reserves import ReserveMarket

KINDS = ("none", "make_whole", "as_committed", "lost_opportunity")  # the least first
CENT = 0.02
PENALTIES = ("Generator:lost load at ", "Generator:over-generation at ", "Variable:")


def drawn(seed):
    """With owners, and by chance a unit that must run, a gas plant as a Link, and an FTR."""
    market = (ReserveMarket if seed // 4 % 2 else Market)(seed)
    parts = market.parts
    for kind in ("Generator", "Load", "StorageUnit", "Store", "Link"):
        for part in parts[kind].values():
            part["owner"] = market.pick("", "north", "south")
    first = parts["Generator"].get("u0", {})
    if first and "exclusive_group" not in first and not first.get("down_time_before"):
        first["must_run"] = market.by(0.3)
    if market.by(0.4):
        market.inner.append("gas")
        market.generator("well", 300, market.series(3, 12), bus="gas")
        parts["Load"]["boilers"] = {"bus": "gas", "p_set": market.series(1, 9)}
        plant = {"p_nom": 60.0, "efficiency": 0.5, "marginal_cost": 1.0, "owner": "north"}
        parts["Link"]["plant"] = {"bus0": "gas", "bus1": market.pick(*market.buses), **plant}
    if seed % 4 >= 2:  # Windows cut the run of a unit that is slow to stop. No order may span them.
        parts["Generator"] = {
            k: each for k, each in parts["Generator"].items() if "order" not in each
        }
        steam = market.generator("steam", market.whole(2, 6) * 10, market.series(15, 75))
        steam |= {"bus": parts["Load"]["d0"]["bus"], "committable": True, "p_min_pu": 0.5}
        steam |= {"up_time_before": 0, "min_up_time": market.pick(1, 2, 3)}
        steam |= {"start_up_cost": market.pick(0, 100), "shut_down_cost": market.pick(0, 80)}
    market.rules = [MARGINAL, HULL] + [MODIFIED] * (not market.large and market.by(0.1))
    market.rights = {}
    if len(market.buses) > 1 and market.by(0.3):
        ends = {"source": market.buses[:1], "sink": market.buses[1:2]}
        market.rights["ftrs"] = pd.DataFrame(
            {**ends, "mw": [market.whole(1, 60)], "holder": "bank"}
        )
    return market


def money(seed):
    """Raises where a law is broken. Otherwise says what was tried."""
    market = drawn(seed)
    options = {"rules": market.rules, "mip_gap": 0, **market.options}
    if MODIFIED in market.rules:  # The laws hold too where it stops early.
        options |= {"sets": "limits", "time_limit": 10}
    trial = (_repeated, _after_a_failure, _in_windows, _in_days)[seed % 4]
    try:
        return trial(market, options)
    except mchp.InfeasibleError:
        return "infeasible"


def _earlier(market, options):
    market.n = market.network()
    result = mchp.price(market.n, **options, **market.rights)
    rows = _general_laws(market, result)
    hours = result.weighting
    spill = result.injection.isel(participant=result.carrier.values == "over-generation")
    spill = (result.price.sel(bus=spill.participant_bus) * spill * hours).sum(
        ("snapshot", "participant")
    )
    operator = _sums(rows["none"], party="operator", item="energy")
    rent = result.congestion_rent
    for name in {"rectifier", "inverter"} & set(market.parts["Link"]):
        if (label := f"Link:{name}") in result.branch:  # Its rent counts the price of its room too.
            link, flow = market.parts["Link"][name], result.flow.sel(branch=label, drop=True)
            start, end = (result.price.sel(bus=link[each], drop=True) for each in ("bus0", "bus1"))
            rent = rent.where(
                rent.branch != label, (link["efficiency"] * end - start) * flow * hours
            )
    _same(operator, (rent.sum(("snapshot", "branch")) + spill).to_series())
    for name, load in market.parts["Load"].items():  # Law 2: it pays for what it took itself.
        taken = result.withdrawal.sel(payer=f"Load:{name}")
        may_be_shed = "value_of_lost_load" in (*load, *market.options)
        assert (taken <= load["p_set"] + 1e-6).all()
        assert may_be_shed or np.allclose(taken, load["p_set"])
        bill = (result.price.sel(bus=load["bus"]) * taken * hours).sum("snapshot")
        _same(_sums(rows["none"], party=f"Load:{name}", item="energy"), -bill.to_series())
    for label in result.participant.values[~result.is_penalty.values]:
        own = result.sel(participant=label)
        paid = {kind: _sums(rows[kind], party=label, item="side payment") for kind in KINDS}
        _same(paid["lost_opportunity"], own.uplift.to_series())
        # Law 6: a loss is made good up to the best that it could have done alone, and no further.
        whole = np.maximum(own.profit, own.own_best_profit.clip(max=0))
        assert (paid["make_whole"] < (whole - own.profit).to_series() + CENT).all()
        unit = market.parts["Generator"].get(label.removeprefix("Generator:"), {})
        if (
            unit.get("committable")
            and not unit.get("up_time_before", 1)
            and "move_cost" not in unit
        ):
            lowest = unit["p_min_pu"] * unit["p_nom"]
            if not unit.get("must_run"):
                _same(paid["make_whole"], (-own.profit).clip(min=0).to_series())
            elif np.allclose(own.dispatch, lowest) and not {"reserve", "reserve_held"} & set(own):
                _same(paid["make_whole"], 0 * paid["none"])
        _same(paid["as_committed"][[MARGINAL]], paid["make_whole"][[MARGINAL]])
    return result, rows


def _spills(market):
    units = market.parts["Generator"].items()
    return [(name, unit) for name, unit in units if unit.get("carrier") == "over-generation"]


def _general_laws(market, result):
    """Laws 1 and 2, the order of the kinds, and that other figures are sums over the ledger."""
    rows = {kind: mchp.ledger(result, kind) for kind in KINDS}
    penalties = (*PENALTIES, *(f"Generator:{name}" for name, _ in _spills(market)))
    paid = []
    for kind, table in rows.items():
        assert table.groupby(["rule", "market", "day"]).amount.sum().abs().max() < CENT
        assert not table.party.str.startswith(penalties).any()
        others = table[table.party != "operator"]
        side = others[others.item == "side payment"].groupby(["rule", "day", "party"]).amount.sum()
        assert (side > -CENT).all()
        paid.append(side.rename(kind))
    paid = pd.concat(paid, axis=1).fillna(0).query("rule != @MODIFIED")
    assert (paid.diff(axis=1).iloc[:, 1:] > -CENT).all(axis=None)

    kind = market.pick(*KINDS)
    others, figures = rows[kind][rows[kind].party != "operator"], mchp.compare(result, None, kind)
    of_payers = others[others.party.isin(result.payer.values) & (others.item != "side payment")]
    _same(-of_payers.groupby("rule").amount.sum(), figures.consumer_cost)
    _same(others[others.item == "side payment"].groupby("rule").amount.sum(), figures.side_payments)
    owners = mchp.compare(result, "owner", kind)
    _same(others.groupby(["rule", "owner"]).amount.sum(), owners.profit + owners.cost)
    for name, load in market.parts["Load"].items():
        assert set(others.owner[others.party == f"Load:{name}"]) <= {
            load.get("owner") or f"Load:{name}"
        }
    return rows


def _sums(rows, **where):
    """By rule."""
    chosen = np.all([rows[name] == value for name, value in where.items()], axis=0)
    return rows.amount.where(chosen, 0.0).groupby(rows.rule, sort=False).sum()


def _same(ours, right):
    assert ours.sub(right, fill_value=0).abs().max(skipna=False) < CENT, (ours, right)


def _audited(n, result, **given):
    failed = [check for check in mchp.verify(n, result, **given) if not check.passed]
    assert not failed, failed


def _repeated(market, options):
    """Law 3, under each rule that gives the same prices again."""
    earlier, before = _earlier(market, options)
    later = {"after": earlier, "recommit": market.pick("fast", "all", "none"), **options}
    if market.by(0.6):
        result = mchp.price(market.n, **later, deviations=market.pick("price", "cost"))
    else:
        result = mchp.study(market.n, market.day, workers=0, **later)
    if result.total_cost.isnull().any():
        return "a window is infeasible"
    rows = _general_laws(market, result)
    tables = ("dispatch", "status", "withdrawal", "reserve", "reserve_held", "component_dispatch")
    tables += ("component_reserve_held", "component_status", "regulation_status")
    if not all(
        np.allclose(result[name], earlier[name], atol=1e-6) for name in tables if name in earlier
    ):
        return "another dispatch"
    prices = [name for name in ("price", "reserve_price", "requirement_price") if name in earlier]
    repeats = []
    for rule in market.rules:
        one, two = (each.sel(rule=rule) for each in (earlier, result))
        limits = [
            each.constraint_price.fillna(0) for each in (one, two) if "constraint" in each.dims
        ]
        same = (np.allclose(one[name], two[name].fillna(0), rtol=0, atol=1e-7) for name in prices)
        if all(same) and not any(each.any() for each in limits):
            repeats.append(rule)
    for kind, table in rows.items():
        assert table.amount[(table.market == "later") & table.rule.isin(repeats)].abs().sum() < CENT
        by = ["rule", "party", "item"]
        first = table[table.market == "earlier"]
        _same(first.groupby(by).amount.sum(), before[kind].groupby(by).amount.sum())
    return f"repeated under {len(repeats)} rules"


def _after_a_failure(market, options):
    """Laws 4 and 6. The one that sold most is inactive later, or the gas plant is."""
    earlier, _ = _earlier(market, options)
    sales = earlier.sales.to_series()
    units = sales[sales.index.str.fullmatch(r"Generator:(u\d|flexible)|Link:plant")]
    label = "Link:plant" if units.get("Link:plant", 0) else units.idxmax()
    kind, name = label.split(":")
    n = market.n
    n.c[kind].static.loc[name, "active"] = False
    deviations = market.pick("price", "price", "cost")
    result = mchp.price(n, after=earlier, recommit="all", deviations=deviations, **options)
    rows = _general_laws(market, result)

    part, hours = market.parts[kind][name], result.weighting
    own = earlier.sel(participant=label)
    ports = {part["bus"]: 1} if kind == "Generator" else {"gas": -1, part["bus1"]: 0.5}
    price = sum(share * result.price.sel(bus=bus, drop=True) for bus, share in ports.items())
    owed = {"energy": (price * own.dispatch * hours).sum("snapshot")}
    if "reserve_bought" in own and "reserve_price" in result:
        owed["spinning reserve"] = (result.reserve_price * own.reserve_bought * hours).sum(
            "snapshot"
        )
    for product, holder in getattr(market, "offers", ()):
        if holder == name and (offer := f"{product} of {label}") in earlier.indexes.get(
            "offer", ()
        ):
            bought = earlier.offer_bought.sel(offer=offer)
            assert (bought <= own.reserve_held.sel(product=product) + 1e-6).all()
            counted = [r for r in market.requirements if _counts(market, r, product, name)]
            price = result.requirement_price.sel(requirement=counted).sum("requirement")
            owed[product] = (price * bought * hours).sum("snapshot")
    for item, amount in owed.items():
        _same(_sums(rows["none"], market="later", party=label, item=item), -amount.to_series())
    _no_surplus_is_bought(market, earlier)
    for kind in KINDS:
        added = _sums(rows[kind], market="later", party=label, item="side payment")
        assert (added < CENT).all()
    if market.by(0.15):
        _audited(n, result, after=earlier)
    return f"{label} failed"


def _counts(market, requirement, product, name):
    terms, bus = market.requirements[requirement], market.holders()[name]["bus"]
    inside = (
        not {"zones", "buses", "components"} & set(terms)
        or market.zone.get(bus) in terms.get("zones", ())
        or bus in terms.get("buses", ())
        or name in terms.get("components", ())
    )
    included = (_counts(market, other, product, name) for other in terms["includes"])
    return (inside and product in terms["products"]) or any(included)


def _no_surplus_is_bought(market, result):
    if "reserve_bought" in result:
        held = result.reserve.where(~result.is_penalty).sum("participant")
        needed = np.minimum(held, market.reserve)
        right = held.where(result.reserve_price > 1e-6, needed).transpose("rule", ...)
        np.testing.assert_allclose(result.reserve_bought.sum("participant"), right, atol=1e-4)


def _in_windows(market, options):
    """Law 5 in a later market, in which loads have changed and every unit may start."""
    loads = {name: load["p_set"] for name, load in market.parts["Load"].items()}
    for name, load in market.parts["Load"].items():
        load["p_set"] = loads[name] * market.pick(0.1, 0.5)
    earlier, _ = _earlier(market, options)
    market.n.loads_t.p_set = pd.DataFrame(loads, market.n.snapshots).rename_axis(columns="name")
    n, later = market.n, {"after": earlier, "recommit": "all"}
    study = mchp.study(n, 1, market.pick(0, 0, 0, 1), workers=0, **later, **options)
    if study.total_cost.isnull().any():
        return "a window is infeasible"
    rows = _general_laws(market, study)
    assert rows["none"].day.nunique() == 1
    idle = earlier.participant.values[(earlier.status == 0).all("snapshot").values]
    covered = _runs_are_made_whole(market, study, rows, idle)
    if market.by(0.15):
        _audited(n, study, **market.pick({}, {"after": earlier}))
    return f"{covered} runs in windows"


def _in_days(market, options):
    """Laws 5 and 6 in a study whose days are single snapshots."""
    n = market.network()
    study = mchp.study(n, 1, market.pick(0, 0, 1, 3), workers=0, **options, **market.rights)
    if study.total_cost.isnull().any():
        return "a day is infeasible"
    rows = _general_laws(market, study)
    covered = _runs_are_made_whole(market, study, rows, study.participant.values)
    chose = ["StorageUnit:battery", "Store:tank"]
    chose += [
        f"Generator:{k}" for k, unit in market.parts["Generator"].items() if unit.get("must_run")
    ]
    for label in study.indexes["participant"].intersection(chose):
        paid = _sums(rows["lost_opportunity"], party=label, item="side payment")
        _same(paid, study.uplift.sel(participant=label).sum("day").to_series())
    if market.by(0.15):
        _audited(n, study)
    return f"{covered} runs in days"


def _runs_are_made_whole(market, study, rows, labels):
    """Each unit that was off at first and then ran, and has no position to speak of."""
    covered = 0
    for name, unit in market.parts["Generator"].items():
        label = f"Generator:{name}"
        is_free = unit.get("committable") and not unit.get("must_run") and "move_cost" not in unit
        if label not in labels or not is_free or unit.get("up_time_before", 1):
            continue
        own = study.sel(participant=label)
        covered += bool(own.status.any())
        for kind in KINDS[1:]:
            received = _sums(rows[kind], party=label)
            had_reserve = own.get("earlier_reserve_held", np.zeros(1)).any()
            assert had_reserve or (received - own.cost.sum().item() > -CENT).all(), (label, kind)
    return covered
