"""Laws that a market keeps when it is changed on the way to its price. None needs another solver.

1. With each bus its own zone, flow-based coupling is the nodal market, and so are transfer
   capacities on a radial grid.
2. Where no ramp binds, a later market with a perfect forecast and no recommitment costs what the
   earlier one did, in any windows and snapshots.
3. A study whose days are independent equals its whole horizon.
4. A change of input that changes a day's result refuses a resume. A scenario's setting changes
   something, or is refused.
5. A network saved in each format, with names such as 01 and NA, prices the same.
"""

import tempfile
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
from helpers import HULL, MARGINAL

import mchp_pypsa as mchp
from mchp_pypsa import fates
from mchp_pypsa.api.arguments import model_options
from mchp_pypsa.built_market import build_market
from mchp_pypsa.checks import check, spelling, usage
from mchp_pypsa.cli.export import write_network
from mchp_pypsa.formulation.network import attributes
from mchp_pypsa.formulation.network.attributes import PASSIVE, RAMPS
from mchp_pypsa.internals import network_copy
from mchp_pypsa.studies import identity, scenarios
from mchp_pypsa.studies.days import Days
from mixtures.drawing import BATCH, Mixture, network
from mixtures.reserves import ReserveMarket

CENT = {"rtol": 1e-6, "atol": 0.02}
TERMS = "GlobalConstraint"
KINDS = (*usage.PRICED, TERMS)
UNITS = ("Generator", "Link", "Process")
OF_TERMS = ("mw", "price", "lower", "upper", "penalty", "fixed_cost")
# They must keep their order with another attribute, or be whole.
TIED = ("p_min_pu", "status_set", "start_up_cost", "e_min_pu", "ramp_limit_start_up", "min_ratio")
ODD_NAMES = ("01", "NA", "1e3", "True", "007", "null", "1.50", "nan", "-", "None", "2030-01-01")


def changes(seed):
    """Raises where a law is broken. Otherwise says what was tried."""
    law = (_zones, _later, _days, _reruns, _formats)[seed % 5]
    rng = np.random.default_rng([seed, 7])
    n, options = _drawn(seed, rng, odd_names=law is _formats)
    try:
        return law(n, {"mip_gap": 0, **options}, rng)
    except _NoDispatch:
        return "infeasible"


class _NoDispatch(Exception):
    """Of the market as it was drawn. After a change, that would be a broken law."""


def _priced(n, options, rules=HULL):
    try:
        return mchp.price(n, rules, **options)
    except mchp.InfeasibleError:
        raise _NoDispatch from None


def _drawn(seed, rng, odd_names):
    """One with PyPSA's attributes or one with ours, of which many are then made series."""
    if seed // 5 % 3 == 0:
        drawn = (Mixture((seed + 5000 * k) * BATCH) for k in range(99))
        market = next(each for each in drawn if each.count > 1 and not each.expands)
        n, options = network([market])
        n.snapshot_weightings["stores"] = n.snapshot_weightings.objective
    else:
        drawn = (ReserveMarket(seed + 5000 * k) for k in range(99))
        market = next(each for each in drawn if each.count > 1 and not each.large)
        if odd_names:
            _give_odd_names(market, rng)
        n, options = market.network(), market.options
    for kind, attribute, names in _numbers(n):
        varies = n.c[kind].defaults.varying.get(attribute, False) or attribute in spelling.VARYING
        if (attribute in OF_TERMS if kind == TERMS else varies) and attribute not in TIED:
            table = attributes.dense(
                n, kind, attribute, names := names[rng.random(len(names)) < 0.5]
            )
            table *= rng.choice([0.9, 1.0] if "effic" in attribute else [1.0, 1.2], table.shape)
            if len(names) and not attribute.endswith(("_set", "_pu")):
                attributes.set_series(n, kind, attribute, pd.DataFrame(table, columns=names))
    for kind in PASSIVE:
        names = n.c[kind].static.index
        shares = rng.choice([0.8, 1.0], (len(n.snapshots), len(names)))
        attributes.set_series(n, kind, "s_max_pu", pd.DataFrame(shares, columns=names))
    return n, dict(options)


def _numbers(n):
    """Each numeric attribute that bears on the market, and the components that have it set."""
    for kind in KINDS:
        component = n.c[kind]
        for attribute in dict.fromkeys((*component.static, *component.dynamic)):
            column = component.static.get(attribute, pd.Series(dtype=float))
            if fates.fate_of(kind, attribute) and column.dtype.kind in "fi":
                given = usage.is_set(component, attribute, attribute)
                given &= kind == TERMS or usage.used(n, kind, attribute)
                curves = component.piecewise.get(attribute, pd.DataFrame())
                given &= ~component.static.index.isin(curves.columns.get_level_values(0))
                if given.any():
                    yield kind, attribute, component.static.index[given]


def _unset(n, kinds, *names):
    for component in (n.c[kind] for kind in kinds):
        for name in names:
            if name in component.static:
                component.static[name] = usage.default(component, name)
            for tables in (component.dynamic, component.piecewise):
                if name in tables:
                    tables[name] = tables[name].iloc[:, :0]


def _remove(n, kind, names):
    """With the rows that name them."""
    for name in names:
        rows = n.c[TERMS].static
        cells = attributes.text(rows, "weights") + attributes.text(rows, "status_weights")
        weighs = [f'{name}"' in cell for cell in cells + attributes.text(rows, "start_up_weights")]
        offers = attributes.text(rows, "component") == f"{kind}:{name}"
        n.remove(TERMS, rows.index[np.array(weighs, bool) | offers])
    _unset(n, [TERMS], "components")
    n.remove(kind, names)


def _without_limits_on_starts(n):
    rows = n.c[TERMS].static
    n.remove(TERMS, rows.index[attributes.text(rows, "start_up_weights") != ""])


def _without_what_spans_days(n):
    _unset(n, UNITS, "e_sum_min", "e_sum_max", "maintainable", "p_nom_mod", "delay", "delay1")
    rows, units = n.c[TERMS].static, n.c["Generator"].static
    n.remove(TERMS, rows.index[rows["type"].isin(["primary_energy", "operational_limit"])])
    _remove(n, "Generator", units.index[attributes.text(units, "order") != ""])


def assert_kept(before, after, change):
    """Whatever the table of fates calls kept is as it was, in the snapshots that are left."""
    t = before.snapshots.get_indexer(after.snapshots)
    for kind in KINDS:
        old, new = before.c[kind], after.c[kind]
        names = old.static.index.intersection(new.static.index)
        for attribute in dict.fromkeys((*old.static, *old.dynamic)) if len(names) else ():
            if getattr(fates.fate_of(kind, attribute), change, None) == fates.KEPT:
                tables = [
                    attributes.dense(each, kind, attribute, names) for each in (before, after)
                ]
                np.testing.assert_array_equal(tables[0][t], tables[1], f"{kind} {attribute}")
                if attribute in old.static and old.static[attribute].dtype.kind == "O":
                    texts = (attributes.text(c.static.loc[names], attribute) for c in (old, new))
                    assert np.array_equal(*texts), (kind, attribute)


def _same(ours, right, *names):
    for name in names:
        np.testing.assert_allclose(ours[name].sum(skipna=False), right[name].sum(), **CENT)


def _zones(n, options, rng):
    options.pop("transmission_losses", None)  # A zonal market has none, and turns no shifter.
    _unset(n, ["Transformer"], "phase_shift_min", "phase_shift_max")
    coupling = {"coupling": "flow_based", "threshold": 0, "min_ram": 0}
    coupling["branch_outages"] = options.get("branch_outages", False)
    if is_radial := rng.random() < 0.4:
        coupling, options["branch_outages"], joined = {}, False, nx.utils.UnionFind()
        _unset(n, PASSIVE, "contingency")
        for kind in PASSIVE:
            for name, branch in attributes.active(n, kind).iterrows():
                if joined[branch.bus0] == joined[branch.bus1]:
                    _remove(n, kind, [name])
                joined.union(branch.bus0, branch.bus1)
    nodal = _priced(n, options)
    zonal = mchp.zonal(n, {bus: bus for bus in n.buses.index}, **coupling)
    assert_kept(check(n).network, zonal, "zones")
    result = mchp.price(zonal, HULL, **options)
    _same(result, nodal, "total_cost", "dual_value")
    assert set(result.participant.values[~result.is_penalty]) == set(
        nodal.participant.values[~nodal.is_penalty]
    )
    return "transfer capacities" if is_radial else "flow-based"


def _later(n, options, rng):
    _unset(n, UNITS, *RAMPS)
    parts, horizon = rng.choice([1, 1, 2, 3]), rng.choice([1, 2, 3, 99])
    if parts > 1 or horizon < 99:
        _without_what_spans_days(n)
    if parts > 1:  # Shorter snapshots would change these, or let a unit mix two choices.
        _unset(n, ["StorageUnit", "Store"], "standing_loss", "marginal_cost_storage")
        _without_limits_on_starts(n)
        _unset(n, [TERMS], "p_min", "p_max", "fixed_cost")
        _unset(n, ["StorageUnit", "Store"], "state_of_charge_set", "e_set")
        _unset(n, ["Store"], "e_min_pu", "e_max_pu")  # which would have to be reached sooner
        rows = n.c[TERMS].static
        n.remove(
            TERMS, rows.index[[c.startswith("Stor") for c in attributes.text(rows, "component")]]
        )
        for kind in (*UNITS, "StorageUnit"):
            _unset(n, [kind], *(name for name, t in n.c[kind].piecewise.items() if not t.empty))
    if isinstance(n.snapshots, pd.DatetimeIndex):
        n = _split(n, 1)
    earlier = _priced(n, options, MARGINAL)
    later = {"after": earlier, "recommit": "none", **options}
    if horizon == 99:
        result = mchp.price(_split(n, parts), MARGINAL, **later)
    else:
        result = mchp.study(
            _split(n, parts), horizon, rng.integers(2), MARGINAL, workers=0, **later
        )
    _same(result, earlier, "total_cost")
    return f"{parts} parts, in windows of {horizon}"


def _split(n, parts):
    """Each snapshot in equal parts, numbered from zero."""
    finer, t = network_copy(n), np.arange(len(n.snapshots)).repeat(parts)
    finer.set_snapshots(range(len(t)))
    finer.snapshot_weightings = n.snapshot_weightings.iloc[t].set_axis(finer.snapshots) / parts
    for component in finer.components.values():
        for name, table in n.c[component.name].dynamic.items():
            component.dynamic[name] = table.iloc[t].set_axis(finer.snapshots)
        for name in component.static.filter(regex=r"^(min_\w+_time|\w+_time_before|start_up_lag)"):
            component.static[name] *= parts
    return finer


def _days(n, options, rng):
    _without_what_spans_days(n)
    _without_limits_on_starts(n)
    history = ("start_up_cost", "shut_down_cost", "start_up_cost_2", "start_up_lag_2")
    _unset(n, UNITS, *RAMPS, *history, "min_up_time", "min_down_time")
    for kind in ("StorageUnit", "Store"):
        _remove(n, kind, n.c[kind].static.index)
    whole, horizon = _priced(n, options), rng.integers(1, len(n.snapshots))
    study = mchp.study(n, horizon, rng.integers(2), HULL, workers=0, **options)
    _same(study, whole, "total_cost", "dual_value")
    return f"days of {horizon}"


def _reruns(n, options, rng):
    _without_what_spans_days(n)
    horizon = -(-len(n.snapshots) // 2)
    days = Days(n, horizon, 0, ())
    assert_kept(check(n).network, days.to_clear(1), "days")
    said = _scenario(n, options, rng)
    changed, what = _another_input(n, rng)

    def study(network, out, cap):
        def capped(n, snapshots):
            n.model.add_constraints(n.model["Generator-p"].isel(name=0) <= cap, name="cap")

        rows = {"extra_functionality": capped} if cap else {}
        with mchp.study(network, horizon, 0, MARGINAL, out, workers=0, **rows, **options) as result:
            return result.load()

    caps = (None, None)
    if rng.random() < 0.25:
        changed, what, caps = n, "a user's row", (900.0, rng.choice([900.0, 30.0]))
    with tempfile.TemporaryDirectory() as folder:
        try:
            first = study(n, Path(folder, "study"), caps[0])
        except mchp.InfeasibleError:
            raise _NoDispatch from None
        try:
            again = study(changed, Path(folder, "study"), caps[1])
        except mchp.InputError as error:
            assert "holds a study of other inputs" in str(error) or check(changed).errors
            assert caps[0] is None or caps[0] != caps[1]
            return f"{said}; refused after {what}"
    fresh = study(changed, None, caps[1])
    for name in ("total_cost", "price", "consumer_cost"):
        np.testing.assert_allclose(again[name], fresh[name], **CENT)
        np.testing.assert_allclose(again[name], first[name], **CENT)
    return f"{said}; resumed after {what}"


def _another_input(n, rng):
    """One number in one snapshot, one flag, or a load's carrier."""
    changed, choices = network_copy(n), list(_numbers(n))
    kind, attribute, names = choices[rng.integers(len(choices))]
    name, component = rng.choice(names), changed.c[kind]
    if rng.random() < 0.15:
        kind, attribute = "Generator", rng.choice(["fast_start", "spinning_reserve", "must_run"])
        static = changed.c[kind].static
        static[attribute] = ~attributes.flag(static, attribute)
    elif name in component.dynamic.get(attribute, ()):
        table = component.dynamic[attribute] = component.dynamic[attribute].copy()
        table.loc[rng.choice(table.index), name] *= 2
    else:
        component.static.loc[name, attribute] *= 2
    return changed, f"{kind} {attribute}"


def _scenario(n, options, rng):
    setting = rng.choice(["load", "line_rating", "fuel_cost", "bid_share"])
    settings = {setting: 0.5, **({"bid_price": 70} if setting == "bid_share" else {})}
    if setting == "line_rating" and rng.random() < 0.3:
        n = mchp.zonal(n, {bus: bus for bus in n.buses.index})
    try:
        changed = scenarios.applied(n, "s", scenarios.changes(n, {"s": settings})["s"])
    except mchp.InputError as error:
        assert "changes nothing" in str(error)
        return f"{setting} refused"
    if setting != "bid_share":
        assert_kept(n, changed, "scenario")
    model = model_options(**{name: each for name, each in options.items() if name != "mip_gap"})
    markets = {identity.of_market(build_market(each, model, None), None) for each in (n, changed)}
    assert len(markets) == 2
    return f"{setting} changed"


def _give_odd_names(market, rng):
    usual = [*market.buses, "east", "west", "u0", "flexible", "d0", "l0", "p0", "r0", "firm", "o0"]
    odd = dict(zip(rng.permutation(usual).tolist(), rng.permutation(ODD_NAMES).tolist()))

    def renamed(thing):
        if isinstance(thing, dict):
            return {renamed(key): renamed(value) for key, value in thing.items()}
        if isinstance(thing, list | tuple):
            return type(thing)(map(renamed, thing))
        return odd.get(thing, thing) if isinstance(thing, str) else thing

    vars(market).update(renamed(vars(market)))


def _formats(n, options, rng):
    before, ending = _priced(n, options), rng.choice([".nc", ".h5", ".xlsx", ""])
    with tempfile.TemporaryDirectory() as folder:
        write_network(n, path := Path(folder, f"network{ending}"))
        after = mchp.price(mchp.read(path), HULL, **options)
    _same(after, before, "total_cost", "dual_value")
    for name in ("bus", "participant", "branch", "payer", "zone", "carrier", "requirement"):
        assert sorted(map(str, np.ravel(after.get(name)))) == sorted(
            map(str, np.ravel(before.get(name)))
        ), name
    assert after.attrs["fingerprint"] == before.attrs["fingerprint"]
    return ending or "a folder"
