"""A rerun never takes a stale day, and a scenario never changes nothing."""

from unittest import mock

import pytest
from changed_networks import APART, importing, studied, valley
from helpers import MARGINAL

import mchp_pypsa as mchp
from mchp_pypsa.studies.tasks import Job

REFUSED = "holds a study of other inputs or options"


def resumed(n, **options):
    with mock.patch.object(Job, "clear", side_effect=AssertionError("cleared again")):
        return studied(n, **options).total_cost.sum(skipna=False).item()


def test_rows_that_a_closure_changes_refuse_a_resume(tmp_path):
    def at_most(mw):
        def rows(n, snapshots):
            n.model.add_constraints(n.model["Generator-p"].sel(name="hydro") <= mw, name="water")

        return {"extra_functionality": rows, "out": tmp_path}

    studied(valley(2), **at_most(30))
    with pytest.raises(mchp.InputError, match=f"{REFUSED}.*the market of day 0"):
        studied(valley(2), **at_most(20))
    assert resumed(valley(2), **at_most(30)) == pytest.approx(importing(30, 30))


def test_a_rule_that_a_closure_changes_refuses_a_resume(tmp_path):
    def flat(level):
        return {"rules": mchp.Rule("flat", lambda market: [[level, level]]), "out": tmp_path}

    assert studied(valley(2), **flat(40.0)).price.max() == 40
    with pytest.raises(mchp.InputError, match=REFUSED):
        studied(valley(2), **flat(45.0))
    assert resumed(valley(2), **flat(40.0)) == pytest.approx(importing(40, 40))


def test_other_positions_in_reserve_refuse_a_resume(tmp_path):
    def with_offers(prices):
        n = valley(2)
        mchp.add_reserve_product(n, "spin")
        mchp.add_reserve_offer(n, "spin", ["hydro", "diesel"], price=prices)
        mchp.add_reserve_requirement(n, "spin", 25)
        return n

    n = with_offers([6, 7])
    first, second = (mchp.price(with_offers(prices), MARGINAL) for prices in ([1, 4], [4, 1]))
    studied(n, after=first, out=tmp_path)
    with pytest.raises(mchp.InputError, match=REFUSED):
        studied(n, after=second, out=tmp_path)


def test_a_label_of_the_result_refuses_a_resume_and_a_remark_does_not(tmp_path):
    studied(n := valley(2), out=tmp_path)
    n.generators["remark"] = "checked"
    assert resumed(n, out=tmp_path) == pytest.approx(importing(40, 40))
    n.loads["carrier"] = "cranes"
    with pytest.raises(mchp.InputError, match=REFUSED):
        studied(n, out=tmp_path)


def test_a_limit_may_have_no_value_on_one_day():
    n = valley(2)
    mchp.add_interface(n, "works", ["span"], upper=[10, float("inf")])
    assert studied(n).total_cost.values == pytest.approx([importing(10), importing(40)])


def test_a_grid_may_not_override_a_scenarios_own_setting(tmp_path):
    (path := tmp_path / "s.toml").write_text("[grid]\nload = [1, 2]\n[scenarios.cold]\nLoad = 3")
    with pytest.raises(mchp.InputError, match=r"'Load' is set both by \[grid\] and .* 'cold'"):
        studied(valley(), scenarios=path)


@pytest.mark.parametrize(
    "settings",
    [
        {"line_rating": 0.5},
        {"set": {"Generator.hydro.start_up_cost": 900}},
        {"set": {"Generator.*.capital_cost": 900}},
        {"scale": {"Generator.diesel.stand_by_cost": 2}},
    ],
)
def test_a_setting_that_changes_nothing_is_refused(settings):
    with pytest.raises(mchp.InputError, match=r"Scenario 'idle': .* changes nothing"):
        studied(mchp.zonal(valley(), APART), scenarios={"idle": settings})


def test_one_setting_may_give_another_its_effect():
    unit = {"start_up_cost": 900, "up_time_before": 0, "committable": True}
    settings = {"set": {f"Generator.hydro.{name}": value for name, value in unit.items()}}
    result = studied(valley(), scenarios={"cold": settings})
    assert result.total_cost.item() == pytest.approx(importing(40) + 900)


def test_a_zonal_setting_must_serve_some_scenarios_coupling():
    domain = {"coupling": "flow_based", "share": 0.5}
    with pytest.raises(mchp.InputError, match="set 'share', which their coupling does not use"):
        studied(valley(), zones=APART, scenarios={"domain": domain})
    result = studied(valley(), zones=APART, scenarios={"domain": domain, "ntc": {"share": 0.5}})
    assert result.total_cost.values.ravel() == pytest.approx([importing(40), importing(20)])


def test_each_scenario_has_its_own_zones():
    scenarios = {"two": {"zones": APART}, "one": {"zones": dict.fromkeys(APART, "all")}}
    diesel = studied(valley(), scenarios=scenarios).sel(participant="Generator:diesel")
    assert diesel.participant_bus.values.tolist() == ["down", "all"]
