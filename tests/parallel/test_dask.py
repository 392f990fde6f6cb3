"""A real Dask scheduler and two worker processes on loopback."""

import os
import socket
import subprocess
import sys
import threading
import time

import pandas as pd
import pytest
import xarray as xr
from regions import STUDY, write
from small_models import sir_study

import calib
from calib.parallel.executor import Executor

distributed = pytest.importorskip("distributed")
SETTINGS = {"seed": 3, "progress": False}


@pytest.fixture
def cluster(tmp_path):
    """The workers have folders and caches of their own, and cannot import the tests."""
    with distributed.LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None) as own:
        workers = []
        for name in ("one", "other"):
            (tmp_path / name).mkdir()
            command = [sys.executable, "-m", "distributed.cli.dask_worker", own.scheduler_address]
            command += ["--host", "127.0.0.1", "--nthreads", "1", "--no-nanny", "--no-dashboard"]
            environment = os.environ | {"CALIB_CACHE": str(tmp_path / name / "cache")}
            workers.append(subprocess.Popen(command, cwd=tmp_path / name, env=environment))
        try:
            own.wait_for_workers(2, timeout=90)
            yield own, workers
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()


@pytest.mark.filterwarnings("ignore::calib.CalibWarning")
@pytest.mark.thorough
def test_a_fit_that_loses_a_worker_equals_the_local_fit(cluster):
    (own, workers), study = cluster, sir_study()
    finished, interrupted = threading.Event(), []

    def kill_one_at_work():
        while not finished.is_set():
            states = list(own.scheduler.workers.values())
            if own.scheduler.n_tasks > before + 50 and all(state.processing for state in states):
                interrupted.append(own.scheduler.n_tasks)
                workers[0].kill()
                return
            time.sleep(0.002)

    address = own.scheduler_address
    here, there = (
        study.backtest(2, 3, chains=1, draws=30, **SETTINGS, **place)
        for place in ({"cores": 1}, {"scheduler": address})
    )
    pd.testing.assert_frame_equal(here.scores, there.scores)

    before = own.scheduler.n_tasks
    threading.Thread(target=kill_one_at_work, daemon=True).start()
    try:
        remote = study.fit(draws=100, scheduler=address, **SETTINGS)
    finally:
        finished.set()
    assert interrupted and own.scheduler.n_tasks > interrupted[0] + 10
    assert len(own.scheduler.workers) == 1
    local = study.fit(draws=100, cores=1, **SETTINGS)
    for group in ("posterior", "posterior_predictive"):
        xr.testing.assert_identical(remote._trace.groups[group], local._trace.groups[group])

    here, there = (
        study.fit("abc", draws=300, **SETTINGS, **place)
        for place in ({"cores": 1}, {"scheduler": address})
    )
    xr.testing.assert_identical(here.outputs, there.outputs)
    here, there = (
        local.forecast("2020-03-01", ["beta * 0.5"], scheduler=place) for place in (None, address)
    )
    xr.testing.assert_identical(here.outputs, there.outputs)


def test_a_scheduler_that_is_not_there_gets_a_message(monkeypatch):
    monkeypatch.setattr("calib.parallel.dask._CONNECT_SECONDS", 0.3)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        with pytest.raises(calib.CalibError, match="Cannot reach a Dask scheduler"):
            sir_study().fit(scheduler=f"tcp://127.0.0.1:{ours.getsockname()[1]}", **SETTINGS)


@pytest.mark.thorough
def test_a_cluster_that_scales_from_zero_is_asked_for_a_worker_and_may_drop_it_again(monkeypatch):
    place = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=0, **place) as own, own.get_client() as client:
        own.adapt(minimum=0, maximum=1, interval="50ms")
        wait = client.wait_for_workers
        monkeypatch.setattr(client, "wait_for_workers", lambda n, timeout=30: wait(n, timeout))
        with Executor(None, 4, client) as executor:
            assert executor.map(abs, [-1, -2]) == [1, 2]
        deadline = time.monotonic() + 60
        while own.scheduler.workers:
            assert time.monotonic() < deadline, "calib still holds a worker"
            time.sleep(0.05)


@pytest.mark.thorough
def test_locations_on_a_cluster_are_as_at_home(cluster, tmp_path):
    study = calib.load(write(tmp_path / "regions", STUDY + "share = { rate = 0.02 }\n"))
    places = ({"cores": 1}, {"scheduler": cluster[0].scheduler_address})
    tables = [
        study.fit_locations(**SETTINGS, **where).forecast("2025-02-08", **where).table
        for where in places
    ]
    assert tables[0]["location"].nunique() == 3
    pd.testing.assert_frame_equal(*tables, check_exact=True)


@pytest.mark.filterwarnings("ignore::calib.CalibWarning")
@pytest.mark.thorough
def test_particle_chains_on_a_cluster_are_as_at_home(cluster):
    from stochastic.test_pmmh import assert_same, small

    sampler, address = calib.PMMH(particles=2, tune=60), cluster[0].scheduler_address
    here, there = (
        small().fit(sampler, chains=2, draws=40, **SETTINGS, **place)
        for place in ({"cores": 1}, {"scheduler": address})
    )
    assert_same(here, there)
