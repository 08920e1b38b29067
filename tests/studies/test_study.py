"""Studies: days, scenarios, resuming, and Dask workers on loopback."""

import copy
import gc
import os
import pickle
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pypsa
import pytest
import xarray as xr
from helpers import HULL, MARGINAL, one_bus, solved_by_pypsa, unit

import mchp_pypsa as mchp
from mchp_pypsa import built_market
from mchp_pypsa.api.arguments import checked_request
from mchp_pypsa.api.price import KEYWORDS
from mchp_pypsa.settlement.result_files import PROOFS
from mchp_pypsa.studies import workers
from mchp_pypsa.studies.days import Days
from mchp_pypsa.studies.folder import PRICED, Folder
from mchp_pypsa.studies.tasks import Job
from mchp_pypsa.studies.workers import open_workers

RULES = [MARGINAL, HULL]


def long_network():
    n = mchp.read("harbour-day")
    n.add(
        "StorageUnit",
        "battery",
        bus="town",
        p_nom=15,
        max_hours=3,
        standing_loss=0.02,
        marginal_cost=1,
        state_of_charge_initial=20,
    )
    return n


@pytest.fixture(scope="module")
def in_one_process():
    return mchp.study(long_network(), 6, 3, RULES, workers=0)


def assert_same(ours, expected):
    xr.testing.assert_allclose(ours.drop_vars("seconds"), expected.drop_vars("seconds"))


@pytest.mark.slow
def test_the_stitched_dispatch_is_feasible_in_the_uncut_network(in_one_process):
    n, study = long_network(), in_one_process
    assert study.price.dims == ("rule", "snapshot", "bus")
    assert study.total_uplift.dims == ("day", "rule")
    assert study.indexes["snapshot"].equals(n.snapshots)

    def held(n, snapshots):
        for variable, table in (
            ("Generator-p", "dispatch"),
            ("Generator-status", "status"),
            ("StorageUnit-state_of_charge", "state_of_charge"),
        ):
            ours = n.model[variable]
            labels = variable.split("-")[0] + ":" + ours.indexes["name"]
            values = pd.DataFrame(
                study[table].sel(participant=labels.to_list()).values,
                n.snapshots,
                ours.indexes["name"],
            )
            n.model.add_constraints(ours, "=", values, name=f"held-{table}")

    uncut = solved_by_pypsa(n, extra_functionality=held)
    assert uncut.objective == pytest.approx(float(study.total_cost.sum()))


def test_time_on_and_off_carries_over():
    plant = unit(
        10, 1, 50, least=10, min_up_time=5, start_up_lag_2=3, start_up_cost_2=70, down_time_before=1
    )
    sink = {"p_nom": 10, "sign": -1, "marginal_cost": 2}
    load = [10, 0, 0, 0, 0, 0, 0, 0, 10, 10]
    study = mchp.study(one_bus(10, load, plant=plant, sink=sink), 2, rules=MARGINAL, workers=0)
    assert study.status.values[:, 0] == pytest.approx([1, 1, 1, 1, 1, 0, 0, 0, 1, 1])
    assert study.total_cost.values == pytest.approx([90, 60, 30, 0, 90])


def test_scenarios_from_toml(tmp_path):
    (path := tmp_path / "s.toml").write_text(
        """
        [grid]
        load = [1.0, 0.5]
        [scenarios.dear]
        fuel_cost = 2
        [scenarios.bids]
        bid_share = 0.25
        bid_price = 5
        set."Generator.pl*.marginal_cost" = 8
        """
    )
    n = one_bus(1, 40, plant={"p_nom": 100, "marginal_cost": 10})
    study = mchp.study(n, 1, rules=MARGINAL, scenarios=path, workers=0)
    costs = study.total_cost.squeeze().to_series().to_dict()
    assert costs == pytest.approx(
        {"dear load=1.0": 800, "dear load=0.5": 400, "bids load=1.0": 240, "bids load=0.5": 120}
    )
    assert np.isnan(
        study.dispatch.sel(participant="Generator:load bid").values.ravel()
    ).tolist() == [True, True, False, False]
    path.write_text("[grid]\nlaod = [1]")
    with pytest.raises(mchp.InputError, match="Did you mean 'load'"):
        mchp.study(n, 1, scenarios=path)


def test_a_failed_day_is_recorded_and_a_rerun_resumes(tmp_path, monkeypatch):
    n = one_bus(3, [50, 500, 70], plant=unit(100, 10, 5))
    with pytest.warns(mchp.MarketWarning, match="day 1 failed"):
        first = mchp.study(n, 1, rules=RULES, out=tmp_path, workers=0).load()
    np.testing.assert_allclose(first.total_cost, [505, np.nan, 700])
    assert "400 MW short" in first.failure.values[1]
    assert first.converged.all("rule").values.tolist() == [True, False, True]

    monkeypatch.setattr(Job, "price", None)  # finished days are not priced again
    assert_same(mchp.study(n, 1, rules=RULES, out=tmp_path, workers=0), first)
    changed = copy.deepcopy(n)
    changed.generators.marginal_cost = 11
    for network, options, what in ((changed, {}, "scenarios"), (n, {"mip_gap": 0.1}, "mip_gap")):
        with pytest.raises(mchp.InputError, match=f"What changed: '{what}'"):
            mchp.study(network, 1, rules=RULES, out=tmp_path, workers=0, **options)


@pytest.mark.parametrize(("lookahead", "builds"), [(0, 2), (1, 3)])
def test_a_day_is_built_again_only_to_drop_its_lookahead(lookahead, builds, monkeypatch):
    calls, formulate = [], built_market.formulate
    monkeypatch.setattr(
        built_market, "formulate", lambda *given: calls.append(1) or formulate(*given)
    )
    study = mchp.study(one_bus(2, [50, 70], plant=unit(100, 10, 5)), 1, lookahead, workers=0)
    assert study.total_cost.values == pytest.approx([505, 700])
    assert len(calls) == builds


def test_a_days_market_can_travel_to_another_worker():
    n = mchp.read("borokhov-8")
    job = Job(1, checked_request(None, KEYWORDS | {"price_ranges": True}, {}), False)
    cleared, built = job.clear(n)
    solved = Days(n, 1, 0, ()).to_price(0, cleared)
    ours, direct = (
        job.price(solved, market, cleared.attrs, None)
        for market in (pickle.loads(pickle.dumps(built)), None)
    )
    assert_same(ours.drop_dims(PROOFS, errors="ignore"), direct.drop_dims(PROOFS, errors="ignore"))


def test_what_spans_days_is_refused():
    n = one_bus(2, [5, 5], hydro={"p_nom": 9, "e_sum_max": 12})
    with pytest.raises(mchp.InputError, match="e_sum_max of Generator 'hydro'"):
        mchp.study(n, 1)


def wait_for(condition, process=None):
    deadline = time.monotonic() + 3600  # only so that a hang ends
    while not condition():
        assert time.monotonic() < deadline
        assert process is None or process.poll() is None
        time.sleep(0.05)


@pytest.mark.slow
def test_on_a_cluster_after_a_worker_and_the_client_are_killed(in_one_process, tmp_path):
    distributed = pytest.importorskip("distributed")
    long_network().export_to_netcdf(tmp_path / "long.nc")
    private = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **private) as cluster,
        distributed.Client(cluster) as client,
    ):
        command = [sys.executable, "-m", "mchp_pypsa", "study", "long.nc", "--out", "study"]
        command += ["--horizon", "6", "--lookahead", "3", "--rule", MARGINAL, "--rule", HULL]
        command += ["--scheduler", cluster.scheduler_address]
        with subprocess.Popen(command, cwd=tmp_path) as process:
            wait_for(lambda: (tmp_path / "study/days/000-0000.nc").exists(), process)
            process.kill()
        assert not (tmp_path / "study/study.nc").exists()
        wait_for(lambda: not any(client.processing().values()))

        pids = client.run(os.getpid)
        with subprocess.Popen(command, cwd=tmp_path) as process:
            busy = []
            wait_for(
                lambda: busy.extend(w for w, jobs in client.processing().items() if jobs) or busy
            )
            os.kill(pids[busy[0]], signal.SIGKILL)
            assert process.wait(200) == 0
    assert_same(xr.load_dataset(tmp_path / "study/study.nc"), in_one_process)


@pytest.mark.slow
def test_a_plain_script_starts_its_own_workers_and_sends_its_rule_along(in_one_process, tmp_path):
    pytest.importorskip("distributed")
    long_network().export_to_netcdf(tmp_path / "long.nc")
    (tmp_path / "plain.py").write_text(
        "import mchp_pypsa as mchp\n"
        "print('once')\n"
        "hull = mchp.Rule('hull', lambda market: market.minimise_uplift())\n"
        "mchp.study(mchp.read('long.nc'), 6, 3, [hull], 'study', workers=2)\n"
    )
    done = subprocess.run([sys.executable, "plain.py"], cwd=tmp_path, capture_output=True)
    assert (done.returncode, done.stdout.split()) == (0, [b"once"])
    assert b"distributed" not in done.stderr
    study = xr.load_dataset(tmp_path / "study/study.nc")
    np.testing.assert_allclose(study.price[0], in_one_process.price.sel(rule=HULL))


@pytest.mark.slow
def test_a_local_cluster_does_not_keep_the_networks_of_finished_jobs():
    pytest.importorskip("distributed")

    def networks():
        gc.collect()
        return sum(type(each) is pypsa.Network for each in gc.get_objects())

    n = one_bus(1, 5, plant={"p_nom": 9})
    with open_workers(2, None) as pool:
        before = networks()
        for _ in range(20):
            pool.executor.submit(str, n).result()
        assert networks() - before < 5


@pytest.mark.slow
@pytest.mark.parametrize("lost", ["scheduler", "worker"])
def test_a_lost_cluster_ends_the_study_and_finished_days_are_kept(lost, tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(workers, "LOST_SECONDS", 3)
    n = one_bus(6, [10, 20, 30, 40, 50, 60], plant=unit(100, 10, 5))
    private = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    save = Folder.save
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **private) as cluster:

        def save_then_lose(folder, name, day, kind, *rest):
            save(folder, name, day, kind, *rest)
            if (day, kind) == (0, PRICED):
                cluster.sync(cluster.scheduler.close) if lost == "scheduler" else cluster.scale(0)

        monkeypatch.setattr(Folder, "save", save_then_lose)
        with pytest.raises(mchp.SolverError, match=f"{lost}.* was lost.*resume"):
            mchp.study(n, 1, rules=MARGINAL, out=tmp_path, scheduler=cluster.scheduler_address)
    monkeypatch.undo()
    written = (tmp_path / "days/000-0000.nc").stat().st_mtime_ns
    study = mchp.study(n, 1, rules=MARGINAL, out=tmp_path, workers=0)
    assert study.total_cost.values == pytest.approx([105, 200, 300, 400, 500, 600])
    assert (tmp_path / "days/000-0000.nc").stat().st_mtime_ns == written


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "holds no scenarios"),
        (b"# S\xfcd\n[scenarios.a]", "saved as UTF-8"),
        (b"[scenarios.a]\nbid_price = 30", "needs a bid_share"),
    ],
)
def test_a_scenario_file_that_cannot_be_meant_is_refused(tmp_path, content, message):
    (path := tmp_path / "scenarios.toml").write_bytes(content)
    with pytest.raises(mchp.InputError, match=message):
        mchp.study(mchp.read("borokhov-9"), scenarios=path, workers=0)
