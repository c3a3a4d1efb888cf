import concurrent.futures
import contextlib
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
import warnings
from pathlib import Path

import pandas as pd
import pytest

import jaxmal
from jaxmal._errors import InputError, JaxmalWarning, SolverError
from jaxmal.inference.results.result import load_fit, tree_of
from jaxmal.places import cluster, fitting
from jaxmal.places.fitting import fit_places

distributed = pytest.importorskip("distributed")

FAST = {"method": "fast"}
# Even without a dashboard a scheduler serves HTTP, by default on the fixed port 8787.
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    options = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": 0}
    scratch = tmp_path_factory.mktemp("workers")
    with (
        distributed.LocalCluster(local_directory=scratch, **LOOPBACK, **options) as local,
        distributed.Client(local, set_as_default=False) as connected,
    ):
        yield connected


def assert_same(folder, table, local_run):
    pd.testing.assert_frame_equal(table, local_run[1], check_exact=True)
    for name in table["folder"]:
        assert tree_of(load_fit(folder / name)).identical(tree_of(load_fit(local_run[0] / name)))
        assert (folder / name / "report.html").read_bytes() == (local_run[0] / name / "report.html").read_bytes()


def test_a_cluster_gives_the_same_results_as_this_machine(client, places, local_run, tmp_path, monkeypatch):
    monkeypatch.setattr(fitting, "fit_series", None)  # so only the workers' own processes can fit
    monkeypatch.chdir(tmp_path)  # which is not the workers' folder
    table = fit_places(places, "out", config=FAST, scheduler=client.scheduler.address)
    assert_same(tmp_path / "out", table, local_run)


@pytest.mark.slow
def test_and_also_when_the_places_are_pooled(client, places, tmp_path, monkeypatch):
    options = {"config": FAST, "pool": True, "progress": False}
    here = fit_places(places[:2], tmp_path / "here", **options)
    monkeypatch.setattr(fitting, "fit_series", None)
    there = fit_places(places[:2], tmp_path / "there", scheduler=client.scheduler.address, **options)
    assert_same(tmp_path / "there", there, (tmp_path / "here", here))


@pytest.mark.slow
def test_and_also_when_a_worker_is_killed_midway(client, places, local_run, tmp_path):
    processes = client.run(os.getpid)
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        run = pool.submit(fit_places, places, tmp_path, config=FAST, scheduler=client.scheduler.address)
        while not (busy := [worker for worker, tasks in client.processing().items() if tasks]):
            assert not run.done(), run.result()
            time.sleep(0.02)
        time.sleep(0.2)
        assert client.processing()[busy[0]]
        os.kill(processes[busy[0]], signal.SIGKILL)
        assert_same(tmp_path, run.result(timeout=900), local_run)
    assert busy[0] not in client.nthreads()


def test_a_scheduler_that_does_not_answer_is_named(places, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.3)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        with pytest.raises(InputError, match=f"No Dask scheduler answers at {address}"):
            fit_places(places, tmp_path / "out", config=FAST, scheduler=address)
    assert not (tmp_path / "out").exists()


@pytest.fixture
def scheduler():
    """The address of one with no workers."""
    with distributed.LocalCluster(n_workers=0, **LOOPBACK) as local:
        yield local.scheduler_address


@contextlib.contextmanager
def worker(address, folder, setup=""):
    """A process of its own, in which `setup` runs first."""
    arguments = [address, "--host", "127.0.0.1", "--no-nanny", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    code = f"import sys; {setup or 'pass'}; from distributed.cli.dask_worker import main; main({arguments})"
    process = subprocess.Popen([sys.executable, "-c", code], cwd=folder, stderr=subprocess.DEVNULL)
    try:
        with distributed.Client(address, set_as_default=False) as watching:
            watching.wait_for_workers(1, timeout=120)
        yield
    finally:
        process.kill()
        process.wait()


def test_a_worker_with_other_source_is_named_whether_it_comes_early_or_late(scheduler, tmp_path):
    copy = shutil.copytree(Path(jaxmal.__file__).parent, tmp_path / "jaxmal", ignore=lambda *_: ["__pycache__"])
    (copy / "later.py").write_text("R0 = 2")
    with cluster.connected(scheduler) as early, worker(scheduler, tmp_path):
        with pytest.raises(SolverError, match=r"could not run the fit .*jaxmal.*pip install '\.\[dask\]'"):
            next(cluster.results(early, abs, [("A", -1)]))
        with pytest.raises(InputError, match=r"The Dask worker tcp://127.* jaxmal"), cluster.connected(scheduler):
            pass


def test_a_worker_without_jaxmal_is_named_and_one_that_comes_late_drops_out(scheduler, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "PATIENCE_SECONDS", 0.1)
    (tmp_path / "jaxmal.py").write_text("raise ModuleNotFoundError('No module named jaxmal', name='jaxmal')")
    with cluster.connected(scheduler) as early, worker(scheduler, tmp_path):
        with pytest.raises(InputError, match=r"The Dask worker tcp://127.* jaxmal"), cluster.connected(scheduler):
            pass
        stop_waiting = warnings.catch_warnings(action="error", category=JaxmalWarning)
        with stop_waiting, pytest.raises(SolverError, match="has no workers"):
            next(cluster.results(early, abs, [("A", -1)]))


def test_a_run_says_that_it_has_no_workers_and_goes_on_when_one_comes(scheduler, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "PATIENCE_SECONDS", 0.1)
    monkeypatch.delenv("XLA_PYTHON_CLIENT_PREALLOCATE", raising=False)
    said = []
    with cluster.connected(scheduler) as client, contextlib.ExitStack() as later, warnings.catch_warnings():

        def start_one(message, category, *_):
            if category is JaxmalWarning:
                said.append(str(message))
                later.enter_context(worker(scheduler, tmp_path))

        warnings.showwarning = start_one
        found = dict(cluster.results(client, os.getenv, [("A", "XLA_PYTHON_CLIENT_PREALLOCATE")]))
    assert found == {"A": "false"}  # so that workers can share a GPU
    assert len(said) == 1 and f"{scheduler} has no workers" in said[0]


def test_other_versions_of_a_dependency_are_named(scheduler, tmp_path):
    setup = "from jaxmal.places.cluster import installation; installation()['jax'] = '0.1'"
    named = pytest.warns(JaxmalWarning, match=r"workers have jax 0.1 \(here")
    with worker(scheduler, tmp_path, setup), named, cluster.connected(scheduler):
        pass


def test_a_scheduler_that_stops_ends_the_wait(monkeypatch):
    monkeypatch.setattr(cluster, "PATIENCE_SECONDS", 0.1)
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 2)
    with (
        distributed.LocalCluster(n_workers=0, **LOOPBACK) as local,
        cluster.connected(local.scheduler_address) as client,
        warnings.catch_warnings(),
    ):
        warnings.showwarning = lambda _, category, *__: category is JaxmalWarning and local.close()
        with pytest.raises(SolverError, match="cluster was lost"):
            next(cluster.results(client, abs, [("A", -1)]))


def test_a_scheduler_file_gives_the_address(scheduler, tmp_path, monkeypatch):
    file = tmp_path / "scheduler.json"
    file.write_text(json.dumps({"type": "Scheduler", "address": scheduler}))
    with cluster.connected(str(file)) as client:
        assert client.scheduler.address == scheduler
    file.write_text("")
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.2)
    with pytest.raises(InputError, match="holds no scheduler's address"), cluster.connected(str(file)):
        pass
