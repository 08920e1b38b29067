"""Each assumption about PyPSA's and linopy's internals, by itself."""

import re

import linopy
import networkx as nx
import numpy as np
import pandas as pd
import pypsa
import pytest
import xarray as xr
from helpers import ROOT, one_bus, solved_by_pypsa, unit
from mixtures.drawing import BATCH, Mixture, network

from mchp_pypsa import internals
from mchp_pypsa.api.arguments import model_options
from mchp_pypsa.built_market import build_market
from mchp_pypsa.formulation import pypsa_roles
from mchp_pypsa.formulation.family import ModelOptions
from mchp_pypsa.formulation.model import formulate
from mchp_pypsa.formulation.network import attributes


def ring():
    n = pypsa.Network()
    n.add("Bus", ["a", "b", "c"])
    n.add("Line", ["ab", "bc", "ca"], bus0=list("abc"), bus1=list("bca"), x=0.1, s_nom=90)
    n.add("Generator", "gas", bus="a", **unit(100, 20, start_up_cost=50))
    n.add("Generator", "oil", bus="b", p_nom=50, marginal_cost=70)
    n.add("Load", "load", bus="c", p_set=40)
    return n


def test_no_other_module_imports_from_within_pypsa_or_linopy_or_swaps_a_class():
    """ruff's rule SLF001 holds the private attributes."""
    reaching = re.compile(r"^\s*(from|import) (pypsa|linopy)\.|__class__|vars\(n\)", re.MULTILINE)
    files = [path for path in ROOT.glob("mchp_pypsa/**/*.py") if reaching.search(path.read_text())]
    assert [path.name for path in files] == ["internals.py"]


def test_the_nominal_attributes():
    kinds = {"Generator": "p_nom", "Line": "s_nom", "Store": "e_nom", "Process": "p_nom"}
    assert kinds.items() <= internals.NOMINAL_ATTRIBUTES.items()


def test_the_cycle_basis_lists_each_cycles_nodes_in_order():
    graph = nx.grid_2d_graph(3, 3)
    cycles = internals.cycle_basis(graph)
    assert len(cycles) == 4
    assert all(graph.has_edge(a, b) for each in cycles for a, b in zip(each, [*each[1:], each[0]]))


def test_a_shortened_sheet_gives_its_tables_name():
    assert internals.excel_sheet_name("generators") == "generators"
    assert (
        internals.excel_sheet_name("storage_units-soc_set") == "storage_units-state_of_charge_set"
    )


@pytest.mark.parametrize(
    ("name", "export", "importer"),
    [
        ("n.nc", "export_to_netcdf", internals.NetcdfImporter),
        ("n.h5", "export_to_hdf5", internals.Hdf5Importer),
    ],
)
def test_an_importer_fills_a_network(name, export, importer, tmp_path):
    getattr(ring(), export)(tmp_path / name)
    n = pypsa.Network()
    with importer(tmp_path / name) as opened:
        assert list(opened.get_static("lines").index) == ["ab", "bc", "ca"]
        internals.import_with(n, opened, name)
    assert n.generators.p_nom.to_dict() == {"gas": 100, "oil": 50}


def test_the_variables_of_a_piecewise_curve_end_as_assumed():
    curve = {0: 0, 0.5: 30, 1: 10}
    n = one_bus(1, 10, plant={"p_nom": 100, "marginal_cost": curve})
    model = n.optimize.create_model()
    assert model.binaries and all(
        name.endswith(internals.PIECE_BINARIES) for name in model.binaries
    )
    assert any(name.endswith(internals.PIECE_WEIGHTS) for name in model.variables)


def test_a_copy_of_a_solved_network_is_solved_and_shares_nothing():
    (n := ring()).optimize(output_flag=False)
    copy = internals.network_copy(n)
    copy.generators.loc["gas", "p_nom"] = 1
    copy.generators_t.p.iloc[0, 0] = -1
    assert copy.is_solved and n.generators.p_nom["gas"] == 100 and n.generators_t.p.iloc[0, 0] == 40
    assert copy.c["Generator"].n is copy


def test_a_view_has_another_model():
    own = (n := ring()).optimize.create_model()
    assert internals.with_model(n, other := linopy.Model()).model is other and n.model is own


def test_the_objective_says_whether_a_network_is_solved():
    internals.mark_solved(n := ring(), 12.0)
    assert n.is_solved and (n.objective, n.objective_constant) == (12, 0)
    internals.mark_unsolved(n)
    assert not n.is_solved


def test_a_network_can_lose_its_one_period():
    n = one_bus(2)
    n.investment_periods = [2030]
    internals.drop_investment_periods(n, times := pd.RangeIndex(2, name="snapshot"))
    assert not n.has_periods and n.snapshots.equals(times) and n.investment_period_weightings.empty


def test_an_hdf5_file_is_made_in_memory(tmp_path):
    n, path = one_bus(2, [3, 4]), tmp_path / "n.h5"
    image = internals.as_hdf5(n, path)
    assert path.stat().st_size == 0
    path.write_bytes(image)
    assert pypsa.Network(path).loads_t.p_set["load"].tolist() == [3, 4]


def test_tables_are_added_as_by_add():
    ours, theirs = one_bus(2), one_bus(2, gas={"p_nom": 5.0, "p_max_pu": [0.5, 1]})
    internals.add_components(
        ours, "Generator", pd.DataFrame({"bus": "node", "p_nom": 5.0}, ["gas"])
    )
    attributes.set_series(ours, "Generator", "p_max_pu", pd.DataFrame({"gas": [0.5, 1]}))
    attributes.set_series(ours, "Generator", "our_own", pd.DataFrame({"gas": [1.0, 2]}))
    pd.testing.assert_frame_equal(ours.generators, theirs.generators, check_like=True)
    assert ours.generators_t.p_max_pu.gas.tolist() == [0.5, 1]
    assert ours.generators_t["our_own"].gas.tolist() == [1, 2]


def test_hidden_generators_get_an_output_and_a_cost_and_no_row():
    n = ring()
    with internals.without_output_rows(n, pd.Index(["gas"])):
        model = n.optimize.create_model()
    assert [name for name in model.variables if name.startswith("Generator")] == ["Generator-p"]
    rows = [each for name, each in model.constraints.items() if name.startswith("Generator")]
    assert rows and all(list(each.indexes["name"]) == ["oil"] for each in rows)
    assert sorted(model.objective.coeffs.values) == [20, 70]
    assert solved_by_pypsa(internals.network_copy(n)).objective == pytest.approx(850)


def test_our_fixed_limits_are_pypsas_own():
    n = ring()
    bus = n.buses.index[0]
    n.add("StorageUnit", "battery", bus=bus, p_nom=5, p_min_pu=-0.5, max_hours=3)
    n.add("Store", "tank", bus=bus, e_nom=np.inf, e_max_pu=0.5)
    n.add("Link", "cable", bus0=bus, bus1=n.buses.index[1], p_nom=7, p_min_pu=-0.25)
    theirs = internals.network_copy(n).optimize.create_model().constraints
    ours = formulate(n, ModelOptions()).model.constraints
    names = [name for name in theirs if "-fix-" in name]
    assert len(names) == 14 and sorted(names) == sorted(name for name in ours if "-fix-" in name)
    for name in names:
        for part in ("rhs", "sign"):
            expected, got = (getattr(each[name], part) for each in (theirs, ours))
            assert (got == expected).all() and got.size == expected.size, name


def balances(model):
    """By constraint, snapshot and bus: the right side, and each variable's factor."""
    rows = {}
    for name in (name for name in model.constraints if name.endswith("nodal_balance")):
        for label, terms in model.constraints[name].flat.groupby("labels"):
            place = tuple(model.constraints.get_label_position(label)[1].values())
            left = {
                str(model.variables.get_label_position(v)): c
                for v, c in zip(terms["vars"], terms.coeffs)
            }
            rows[name, frozenset(place)] = terms.rhs.iloc[0], left
    return rows


def test_our_balances_are_pypsas_own():
    n = ring()
    n.set_snapshots(range(2))
    n.add("Bus", ["crowded", "empty"])
    n.add("Generator", [f"bid {k}" for k in range(31)], bus="crowded", p_nom=1, sign=-1)
    n.add("Generator", "idle", bus="a", p_nom=1, active=False)
    n.add("Load", "export", bus="a", p_set=[3, 4], sign=1)
    n.add("StorageUnit", "battery", bus="b", p_nom=5, sign=0.5)
    n.add("Store", "tank", bus="c", e_nom=5)
    n.add("Link", "cable", bus0="a", bus1="crowded", p_nom=7, efficiency=[0.9, 0.8])
    n.add("Transformer", "step", bus0="b", bus1="crowded", s_nom=9, x=0.1)
    theirs = balances(internals.network_copy(n).optimize.create_model())
    assert len(theirs) == 8 and len({name for name, _ in theirs}) == 2
    with internals.balancing_only(n, n.buses.index[:0]):
        assert not balances(n.optimize.create_model())
    assert balances(formulate(internals.network_copy(n), ModelOptions()).model) == theirs


def test_subsets_are_remembered_only_for_the_while():
    generators = (n := ring()).c["Generator"]
    usual = {name: list(getattr(generators, name)) for name in internals.SUBSETS}
    with internals.remembering_subsets(n):
        assert {name: list(getattr(generators, name)) for name in usual} == usual
        assert generators.fixed is generators.fixed
    n.add("Generator", "new", bus="a")
    assert "new" in generators.fixed and "fixed" not in vars(generators)


def test_the_voltage_law_can_be_left_out():
    with internals.without_voltage_law(n := ring()):
        assert "Kirchhoff-Voltage-Law" not in n.optimize.create_model().constraints
    assert "Kirchhoff-Voltage-Law" in n.optimize.create_model().constraints


def test_labels_stay_below_their_counts():
    model, index = linopy.Model(), pd.RangeIndex(3, name="k")
    for name in ("x", "y"):
        each = model.add_variables(coords=[index], name=name, mask=pd.Series([1, 0, 1], index) > 0)
        model.add_constraints(each >= 0, name=name)
    model.remove_constraints("x")
    assert model["y"].labels.max() < internals.variable_label_count(model) == 6
    assert model.constraints["y"].labels.max() < internals.row_label_count(model) == 6


def test_aligned_rows_are_as_linopy_would_add_them():
    index, mask = pd.RangeIndex(3, name="k"), np.array([True, False, True])
    ours, theirs = models = linopy.Model(), linopy.Model()
    for model in models:
        model.add_objective(model.add_variables(coords=[index], name="x").sum())
    theirs.add_constraints(2 * theirs["x"] >= 1, name="rows", mask=pd.Series(mask, index))
    data = {
        "coeffs": (("k", "_term"), 2.0 * mask[:, None]),
        "vars": (("k", "_term"), np.where(mask, ours["x"].labels, -1)[:, None]),
        "sign": (("k",), np.full(3, ">=")),
        "rhs": (("k",), np.ones(3)),
    }
    internals.add_aligned_rows(ours, "rows", data, xr.Coordinates({"k": index}), mask)
    for model in models:
        model.add_constraints(model["x"].sum() <= 9, name="next")
    assert set(ours.constraints["rows"].data) == set(theirs.constraints["rows"].data)
    assert ours.matrices.clabels.tolist() == theirs.matrices.clabels.tolist() == [0, 2, 3]
    assert (ours.matrices.A != theirs.matrices.A).nnz == 0


def test_a_model_can_become_a_subclass():
    class Counting(linopy.Model):
        __slots__ = ()

        def solve(self):
            return len(self.variables)

    (model := linopy.Model()).add_variables(name="x")
    assert internals.as_subclass(model, Counting).solve() == 1
    assert type(model.copy()) is linopy.Model


@pytest.mark.slow
def test_each_pattern_matches_a_name_that_pypsa_still_uses():
    variables, rows = set(), set()
    for batch in range(8):
        n, options = network([Mixture(batch * BATCH + k) for k in range(BATCH)])
        model = build_market(n, model_options(**options), None).compiled.formulation.model
        variables, rows = variables | set(model.variables), rows | set(model.constraints)
    for patterns, names in ((pypsa_roles.VARIABLES, variables), (pypsa_roles.ROWS, rows)):
        assert [each for each in patterns if not any(re.fullmatch(each, x) for x in names)] == []
