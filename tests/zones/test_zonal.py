"""Zonal markets against the nodal one, a copper plate, and PyPSA's own PTDFs."""

import copy

import numpy as np
import pandas as pd
import pypsa
import pytest
from helpers import HULL, MARGINAL, assert_consistent, cost, mostly_slow, shared, solved_by_pypsa
from mixtures.drawing import BATCH, Mixture, network
from scipy.optimize import linprog
from secure_grids import meshed

import mchp_pypsa as mchp
from mchp_pypsa.formulation.network.weighted_sums import weighted_sums
from mchp_pypsa.solve.redundancy import Polytope

AS_NODAL = {"coupling": "flow_based", "threshold": 0, "min_ram": 0}
THREE = {"a0": "west", "a1": "west", "pocket": "north", "a2": "north"}
THREE |= dict.fromkeys(("a3", "a4", "a5"), "south")


def each_bus(n):
    return {bus: f"zone {bus}" for bus in n.buses.index}


def triangle():
    """Cheap power in the west, whose zone has two buses, and load in the east."""
    n = pypsa.Network()
    n.add("Bus", ["w1", "w2", "e"], zone=["west", "west", "east"])
    ends = {"bus0": ["w1", "w1", "w2"], "bus1": ["w2", "e", "e"]}
    n.add("Line", ["inner", "upper", "lower"], **ends, x=1, s_nom=[500, 100, 200])
    units = {"bus": ["w1", "w2", "e"], "p_nom": [300, 100, 500], "marginal_cost": [10, 20, 50]}
    n.add("Generator", ["hydro", "coal", "gas"], **units)
    n.add("Load", "town", bus="e", p_set=360)
    return n


CASES = [((), False), (("bids",), True), (("islands",), True), (("shifter",), True)]
CASES += [(("overflow", "bids"), False), (("islands", "shifter"), False)]


@pytest.mark.parametrize(
    ("seed", "features", "outages"),
    mostly_slow([(seed, *case) for seed, case in enumerate(2 * CASES)], 2),
)
def test_each_bus_as_its_own_zone_is_the_nodal_market(seed, features, outages):
    n = meshed(seed, *features)
    if "shifter" in features:  # whose flow alone must stay within the ratings
        n.transformers["phase_shift"] = 10.0
        n.lines.loc["l1", "v_ang_max"] = np.degrees(20 * n.lines.x["l1"])
    if seed % 2:
        mchp.add_interface(n, "cut", {"l0": 1, "l6": 0.5}, lower=-25, upper=25)
    zonal = mchp.zonal(n, each_bus(n), branch_outages=outages, **AS_NODAL)
    nodal = mchp.price(n, mip_gap=0, branch_outages=outages)
    assert_consistent(result := mchp.price(zonal, mip_gap=0))
    assert result.total_cost.item() == pytest.approx(nodal.total_cost.item(), abs=1e-3)
    np.testing.assert_allclose(result.dual_value[1], nodal.dual_value[1], atol=1e-3)
    np.testing.assert_allclose(result.dual_value[2], nodal.dual_value[2], rtol=1e-4)
    rents = [each.congestion_rent.sum(("snapshot", "branch"))[:2] for each in (result, nodal)]
    np.testing.assert_allclose(*rents, atol=0.01)
    assert all(check.passed for check in mchp.verify(zonal, result))


@pytest.mark.parametrize("number", mostly_slow(range(8), 0))
def test_every_attribute_survives_each_bus_as_a_zone(number):
    n, options = network([mixture := Mixture(number * BATCH + number)])
    options.pop("transmission_losses", None)
    if mixture.expands:
        pytest.skip("an expansion has no market before it is solved")
    try:
        nodal = mchp.price(n, HULL, mip_gap=0, **options)
    except mchp.InfeasibleError:
        pytest.skip("infeasible")
    zonal = mchp.zonal(
        n, each_bus(n), branch_outages=options.get("branch_outages", False), **AS_NODAL
    )
    result = mchp.price(zonal, HULL, mip_gap=0, **options)
    named = [label.replace("at zone ", "at ") for label in result.participant.values]
    assert named == list(nodal.participant.values)
    if "one angle" not in result.notices:
        assert result.total_cost.item() == pytest.approx(nodal.total_cost.item(), abs=0.01)


@pytest.mark.parametrize(("seed", "coupling"), mostly_slow(enumerate(["ntc", "flow_based"])))
def test_one_zone_is_a_copper_plate(seed, coupling):
    n = meshed(seed, "islands", "bids")
    zonal = mchp.zonal(n, dict.fromkeys(n.buses.index, "all"), coupling)
    plate = copy.deepcopy(n)
    plate.lines["s_nom"] = plate.links["p_nom"] = 1e5
    assert zonal.buses.index.tolist() == ["all"] and len(n.lines)
    assert cost(zonal) == solved_by_pypsa(plate).objective


def test_transfer_capacities_by_hand():
    result = mchp.price(mchp.zonal(triangle(), "zone", share=0.5), MARGINAL).squeeze()
    assert result.net_position.values.tolist() == pytest.approx([150, -150])
    assert result.shadow_price.item() == pytest.approx(40)
    assert result.congestion_rent.item() == pytest.approx(6000)
    stated = mchp.zonal(triangle(), "zone", capacities={("west", "east"): 320})
    assert cost(stated) == 300 * 10 + 20 * 20 + 40 * 50
    assert "no capacity, of 'east to west'" in stated.meta["reader_notices"][0]


def test_a_link_across_a_border_counts_among_its_ratings():
    n = triangle()
    n.add("Link", ["cable", "local"], bus0="w1", bus1=["e", "w2"], p_nom=40)
    zonal = mchp.zonal(n, "zone", share=0.5)
    assert cost(zonal) == 170 * 10 + 190 * 50
    assert "'local' lie within a zone" in zonal.meta["reader_notices"][0]
    table = pd.DataFrame({"from": ["west", "east"], "to": ["east", "west"], "MW": [60, 0]})
    assert cost(mchp.zonal(n, "zone", capacities=table)) == 60 * 10 + 300 * 50


def test_a_flow_based_domain_by_hand():
    """Shift keys of 3/4 and 1/4 give the upper line a PTDF of 7/12. The base case runs hydro at 300
    and coal at 60, which leaves 30 MW from w1 to w2 at zero positions, and a third on that line."""
    rights = pd.DataFrame({"source": ["west"], "sink": ["east"], "mw": [100]})
    result = mchp.price(mchp.zonal(triangle(), "zone", "flow_based"), ftrs=rights)
    assert_consistent(result)
    upper = result.sel(interface="Line:upper", rule=MARGINAL).squeeze()
    assert (upper.interface_lower.item(), upper.interface_upper.item()) == pytest.approx((-110, 90))
    assert upper.net_position.sel(bus="west").item() == pytest.approx(90 * 12 / 7)
    assert upper.interface_price.item() == pytest.approx(40 * 12 / 7)
    assert upper.interface_rent.item() == pytest.approx(upper.congestion_rent.item())
    assert upper.ftr_payout.item() == pytest.approx(4000) and upper.ftr_feasible
    assert "Line:upper" in mchp.explain(result, bus="east")
    too_many = mchp.price(
        mchp.zonal(triangle(), "zone", "flow_based"), HULL, ftrs=rights.assign(mw=160)
    )
    assert "overload 'Interface:Line:upper'" in too_many.notices


@pytest.mark.parametrize(
    ("options", "limits", "exported"),
    [
        ({"min_ram": 0.95}, ["inner", "upper", "lower"], 95 * 12 / 7),
        ({"threshold": 0.1}, ["inner", "upper", "lower"], 90 * 12 / 7),
        ({"threshold": 0.6}, ["upper", "lower"], 90 * 12 / 7),
        ({"shift_keys": {"w1": 1}}, ["inner", "upper", "lower"], (100 + 20) * 3 / 2),
        ({"shift_keys": "flat", "min_ram": 0}, ["upper", "lower"], (100 - 40) * 2),
    ],
)
def test_each_option_of_a_domain(options, limits, exported):
    zonal = mchp.zonal(triangle(), "zone", "flow_based", **options)
    assert zonal.global_constraints.index.tolist() == [f"interface:Line:{k}" for k in limits]
    result = mchp.price(zonal)
    assert_consistent(result)
    assert result.net_position.sel(bus="west").item() == pytest.approx(exported)


def test_the_nodal_optimum_as_the_base_case_lies_on_the_domain():
    n = triangle()
    nodal = mchp.price(n, MARGINAL)
    for base_case in (nodal, solved_by_pypsa(n)):
        zonal = mchp.zonal(n, "zone", "flow_based", base_case=base_case, min_ram=0)
        position = mchp.price(zonal, MARGINAL).net_position.sel(bus="east")
        assert position.item() == pytest.approx(nodal.net_position.sel(bus="e").item())


@pytest.mark.parametrize("seed", mostly_slow(range(4)))
def test_the_domain_after_outages_is_that_of_a_power_flow_without_each_line(seed):
    n = meshed(seed, snapshots=2)
    base = mchp.price(n, MARGINAL)
    options = {"shift_keys": "flat", "base_case": base, "min_ram": 0.3, "threshold": 0.1}
    zonal = mchp.zonal(n, THREE, "flow_based", branch_outages=True, **options)
    zone = pd.Series(THREE)[n.buses.index]
    keys = pd.get_dummies(zone) / zone.value_counts()
    injection = base.net_position.to_pandas()[n.buses.index].T
    at_zero = injection - keys @ injection.groupby(zone).sum()
    ptdfs, rams = [], []
    for lost in [None, *n.lines.index[:-1]]:
        twin = copy.deepcopy(n)
        twin.remove("Line", [lost] if lost else [])
        twin.determine_network_topology()
        (grid := twin.sub_networks.obj.iloc[0]).calculate_PTDF()
        nodal = pd.DataFrame(grid.PTDF, twin.lines.index, grid.buses_o)[n.buses.index]
        ptdf = nodal @ keys
        critical = ptdf.max(axis=1) - ptdf.min(axis=1) >= 0.1
        rating = twin.lines.s_nom.to_numpy()[:, None]
        for side in (1, -1):
            ptdfs.append(side * ptdf[critical])
            rams.append(np.maximum(rating - side * (nodal @ at_zero), 0.3 * rating)[critical])
    ptdf, ram = pd.concat(ptdfs), pd.concat(rams).to_numpy()
    ours = weighted_sums(zonal, [])["interface"]
    assert len(ours.names) < len(ptdf) / 6
    links = zonal.links
    ptdf = ptdf[links.bus0].to_numpy() - ptdf[links.bus1].to_numpy()
    weights = ours.weights("Link:" + links.index).toarray()
    for t, angle in np.ndindex(2, 12):
        direction = [np.cos(angle / 1.9), np.sin(angle / 1.9)]
        levels = np.r_[ours.upper[t], -ours.lower[t]].clip(max=1e9)
        got = linprog(direction, np.r_[weights, -weights], levels, bounds=(None, None))
        assert got.fun == pytest.approx(
            linprog(direction, ptdf, ram[:, t], bounds=(None, None)).fun
        )


@pytest.mark.parametrize("size", [1, 3, 6])
def test_the_rows_that_are_dropped_are_implied_in_every_case(size):
    rng = np.random.default_rng(size)
    rows = np.repeat(rng.normal(size=(20, size)), 4, axis=0) + rng.normal(0, 0.03, (80, size))
    levels = rng.uniform(50, 200, (80, 1)) + rng.uniform(0, 20, (80, 3))
    levels[rng.random(levels.shape) < 0.05] = np.inf
    polytope = Polytope(size, 3)
    kept = np.concatenate(
        [polytope.keep_needed(rows[k : k + 8], levels[k : k + 8]) for k in range(0, 80, 8)]
    )
    assert 0 < kept.sum() < 80
    for row, case in np.argwhere(~kept[:, None] & np.isfinite(levels)):
        level = levels[kept, case].clip(max=1e9)
        highest = -linprog(-rows[row], rows[kept], level, bounds=(-1e7, 1e7)).fun
        assert highest <= levels[row, case] + 1e-5


def test_a_zone_in_two_synchronous_areas_has_a_position_in_each():
    n = meshed(0, "islands")
    zonal = mchp.zonal(n, THREE | {"b0": "isle", "b1": "south", "b2": "south"}, "flow_based")
    assert len(zonal.buses) == 4 and zonal.links.index.str.startswith("position of").sum() == 3
    result = mchp.price(zonal, MARGINAL)
    np.testing.assert_allclose(result.net_position.sum("bus"), 0, atol=1e-6)


def test_a_reserve_region_keeps_its_providers():
    n = triangle()
    n.buses["bidding"] = "all"
    mchp.add_reserve_product(n, "spinning")
    mchp.add_reserve_offer(n, "spinning", n.generators.index, price=[9, 7, 1])
    mchp.add_reserve_requirement(n, "spinning", 10, buses="w2")
    mchp.add_reserve_requirement(n, "west", 5, "spinning", zones="west")
    for zones in ("bidding", "zone"):
        result = mchp.price(mchp.zonal(n, zones), MARGINAL).squeeze()
        assert result.reserve_held.values.tolist() == pytest.approx([0, 10, 0])


def test_buses_outside_the_grid_stay_apart_and_a_solution_is_forgotten():
    n = triangle()
    n.add("Bus", ["heat", "battery"], carrier=["heat", "AC"])
    n.add("Store", "cells", bus="battery", e_nom=10, e_initial=10)
    n.add(
        "Link",
        ["boiler", "inverter"],
        bus0=["e", "battery"],
        bus1=["heat", "e"],
        p_nom=50,
        efficiency=0.5,
    )
    n.add("Load", "warmth", bus="heat", p_set=10)
    zonal = mchp.zonal(solved_by_pypsa(n), "zone")
    assert set(zonal.buses.index) == {"west", "east", "heat", "battery"} and not zonal.is_solved
    assert cost(zonal) == 300 * 10 + (360 + 20 - 5 - 300) * 50


def test_what_a_zonal_market_cannot_honour_is_named():
    n = triangle()
    mchp.add_interface(n, "cut", ["upper", "lower"], upper=50)
    mchp.add_interface(n, "part", ["upper"], upper=900)
    zonal = mchp.zonal(n, "zone", threshold=0.2)
    notices = mchp.price(
        zonal, MARGINAL, branch_outages=["upper"], transmission_losses=True
    ).notices
    for words in ("'part' are on the nodal grid", "use 'threshold'", "no lines to lose", "losses"):
        assert words in notices
    secure = mchp.zonal(n, "zone", "flow_based", branch_outages=["upper"])
    result = mchp.price(secure, MARGINAL, branch_outages=["upper"])
    assert result.notices == "" and result.net_position.max() == pytest.approx(50)


def without_generation(n):
    n.remove("Generator", ["hydro", "coal"])
    return {"zones": "zone", "coupling": "flow_based"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"zones": {"w1": "west", "e": "east"}}, "Bus 'w2': has no zone"),
        ({"zones": {"w1": "a", "w2": "a", "ee": "b"}}, "Unknown bus 'ee'. Did you mean 'e'"),
        ({"zones": "zones"}, "Unknown bus attribute for zones: 'zones'. Did you mean 'zone'"),
        ({"zones": "zones.csv"}, "zones.csv: no such file"),
        ({"zones": 3}, "must name a bus attribute"),
        (without_generation, "The zone 'west' has no generation to shift"),
        ({"coupling": "flow-base"}, "Did you mean 'flow_based'"),
        ({"share": -1}, "share must be a number from 0 up"),
        ({"coupling": "flow_based", "min_ram": 70}, "min_ram must be a share from 0 to 1"),
        ({"coupling": "flow_based", "shift_keys": {"w1": -1}}, "the bus 'w1' is no number"),
        ({"coupling": "flow_based", "base_case": triangle()}, "or a solved nodal network"),
        ({"coupling": "flow_based", "branch_outages": ["uper"]}, "Unknown active branch"),
        ({"capacities": {("west", "eats"): 1}}, "Unknown zone 'eats'"),
        ({"capacities": 5}, "capacities must be"),
    ],
)
def test_a_wrong_zoning_gets_a_clear_error(options, message):
    n = triangle()
    options = options(n) if callable(options) else {"zones": "zone"} | options
    with pytest.raises(mchp.InputError, match=message):
        mchp.zonal(n, **options)


def test_a_domain_that_allows_no_dispatch_names_the_zone_and_the_branch():
    n = triangle()
    n.generators.loc["gas", "p_nom"] = 100
    with pytest.raises(mchp.InfeasibleError, match=r"(?s)east.*105.7.* short.*Line:upper"):
        mchp.price(mchp.zonal(n, "zone", "flow_based"))


@pytest.mark.slow
def test_scigrid_has_its_known_costs():
    n = mchp.read(shared("data/wild/scigrid-de.nc"))
    assert cost(mchp.zonal(n, dict.fromkeys(n.buses.index, "DE"))) == 4_640_542.60
    halves = (n.buses.y > 51).map({True: "north", False: "south"})
    assert cost(mchp.zonal(n, halves, share=0.25)) == 5_041_568.28
