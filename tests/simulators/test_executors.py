"""`fg.simulate`: functions that crash or hang, on any executor and on a Dask cluster."""

import multiprocessing
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
from distributed import Client, LocalCluster
from distributed.comm.tcp import TCP

import floodgate_torch as fg
from tests.cases import ISHIGAMI, ROOT, finish, logged, refuses, start, wait_for
from tests.simulators.programs import all_end, script, unit_inputs, words, write

simulate = partial(fg.simulate, inputs="inputs.yaml", progress=False)
LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "scheduler_kwargs": {"dashboard": False},
    "scheduler_port": 0,
    "threads_per_worker": 1,
}
PAGE = ROOT / "docs/ngspice.md"


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(n_workers=2, **LOOPBACK) as started:
        yield started


@pytest.fixture(scope="module")
def process_pool():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.fixture(params=["alone", "threads", "processes", "dask"])
def where(request):
    if request.param == "dask":
        with Client(request.getfixturevalue("cluster"), set_as_default=False) as client:
            yield {"executor": client.get_executor()}
    elif request.param == "processes":
        yield {"executor": request.getfixturevalue("process_pool")}
    else:
        with ThreadPoolExecutor(2) as pool:
            yield {"executor": pool} if request.param == "threads" else {}


def test_a_function_that_crashes_or_hangs_costs_one_run(here, where):
    x = unit_inputs(12)
    marks = x[[2, 5, 8], 0].tolist()

    def fragile(run):
        print("chatter")
        if run[0] == marks[0]:
            os.kill(os.getpid(), signal.SIGKILL)
        if run[0] == marks[1]:
            os._exit(0)
        if run[0] == marks[2]:
            Path("pids").write_text(f"{os.getpid()} {subprocess.Popen(['sleep', '300']).pid}")
            time.sleep(300)
        return {"sum": run.sum(), "q": [run[0], run[1]]}

    runs = simulate(fragile, rows=12, timeout=2, out="runs.h5", **where)
    expected = np.column_stack([x.sum(axis=1), x])
    expected[[2, 5, 8]] = np.nan
    np.testing.assert_array_equal(runs.read()[1], expected)
    assert runs.outputs == ("sum", "q_1", "q_2")
    assert pd.read_csv("runs.h5.work/failed.csv").reason.tolist() == [
        "was ended by the signal SIGKILL",
        "exited with status 0",
        "took longer than the timeout of 2 s",
    ]
    assert all_end("pids")


def test_ngspice_gives_the_same_runs_on_a_cluster_that_loses_a_worker_and_its_client(
    floodgate, cluster
):
    if not shutil.which("ngspice"):
        pytest.skip("ngspice is not installed")
    page = re.search(r"floodgate study (--command \"ngspice.*?) --w", PAGE.read_text(), re.DOTALL)
    command = ("simulate", *shlex.split(page[1].replace("\\\n", "")))
    on_dask = (*command, "--scheduler", cluster.scheduler_address, "--out", "runs.h5")
    # These are far more than even a quick machine makes before the client is killed.
    asked = 5000
    client = start("-m", "floodgate_torch", *on_dask, "--runs", asked)
    killed = []

    def kill_a_busy_worker():
        for pid in (nanny.pid for nanny in cluster.workers.values()):
            with suppress(psutil.Error):
                solvers = [p.pid for p in psutil.Process(pid).children() if p.name() == "ngspice"]
                if solvers and not killed:
                    os.kill(pid, signal.SIGKILL)
                    killed.extend(solvers)
        return killed

    def some_runs_are_stored():
        time.sleep(0.2)
        return Path("runs.h5").exists() and len(fg.Runs.open("runs.h5")) > 8

    # Looking through all processes is costly, so it waits until the runs have begun.
    wait_for(lambda: any(Path("runs.h5.work").glob("run*")), client)
    wait_for(kill_a_busy_worker, client)
    wait_for(some_runs_are_stored, client)
    client.kill()
    finish(client, -signal.SIGKILL)
    kept = len(fg.Runs.open("runs.h5"))
    assert kept < asked
    floodgate(*on_dask, "--runs", kept + 6)
    floodgate(*command, "--runs", len(fg.Runs.open("runs.h5")), "--workers", 2, "--out", "calm.h5")
    calm, disturbed = (np.hstack(fg.Runs.open(name).read()) for name in ("calm.h5", "runs.h5"))
    np.testing.assert_array_equal(disturbed, calm)
    assert np.isfinite(calm).all()
    Path("pids").write_text(str(killed[0]))
    assert all_end("pids")


def test_we_say_that_we_wait_for_workers_and_send_each_the_simulator_once(
    here, caplog, monkeypatch
):
    monkeypatch.setattr("floodgate_torch.simulators.workers._LOOK_SECONDS", 0.1)
    x = unit_inputs(30)
    table = np.random.default_rng(0).random(2**18)
    sizes = []
    write = TCP.write

    async def counted(*arguments, **options):
        sizes.append(await write(*arguments, **options))
        return sizes[-1]

    monkeypatch.setattr(TCP, "write", counted)
    with (
        LocalCluster(n_workers=0, processes=False, protocol="tcp", **LOOPBACK) as empty,
        Client(empty, set_as_default=False) as client,
        ThreadPoolExecutor(1) as pool,
    ):
        made = pool.submit(simulate, lambda x: x[0] + table[0], rows=30, executor=client)
        while "no_workers" not in logged(caplog) and not made.done():
            time.sleep(0.02)
        empty.scale(1)
        np.testing.assert_array_equal(made.result().read()[1][:, 0], x[:, 0] + table[0])
    assert table.nbytes < sum(sizes) < 3 * table.nbytes


def test_a_worker_starts_without_the_heavy_libraries():
    ours = ", ".join(f"floodgate_torch.simulators.{name}" for name in ("isolation", "programs"))
    loaded, _ = finish(start("-c", f"import sys, {ours}; print(*sys.modules)"))
    assert not {"torch", "scipy", "pandas"} & set(loaded.split())


def test_a_missing_dask_or_a_wrong_executor_is_named(floodgate, monkeypatch):
    unit_inputs(1)
    with refuses("concurrent.futures executor"):
        simulate(np.sum, rows=2, executor=2)
    monkeypatch.setitem(sys.modules, "distributed", None)
    monkeypatch.delitem(sys.modules, "floodgate_torch.simulators.dask_workers", raising=False)
    command = words("echo {a} {b}", 2, "--scheduler", "tcp://127.0.0.1:1")
    assert "pip install distributed" in floodgate(*command, status=2).err


def test_a_plain_call_stays_in_this_process_and_leaves_no_file(here):
    x = unit_inputs(6)
    seen = []
    runs = simulate(lambda run: seen.append(run) or run[0], rows=6)
    np.testing.assert_array_equal(seen, x)
    np.testing.assert_array_equal(runs.read()[1], x[:, :1])
    assert [path.name for path in here.iterdir()] == ["inputs.yaml"]


@pytest.mark.parametrize("how", [{}, {"vectorised": True}])
def test_many_quick_runs_go_in_batches_and_keep_their_order(here, how):
    x = unit_inputs(6000)
    with ThreadPoolExecutor(2) as pool:
        runs = simulate(lambda run: run * 2, rows=6000, executor=pool, **how)
    np.testing.assert_array_equal(np.hstack(runs.read()), np.hstack([x, 2 * x]))


def test_a_built_in_simulator_gives_the_same_runs_in_workers():
    x, y = fg.simulate(ISHIGAMI, rows=3000, workers=2, progress=False).read()
    np.testing.assert_array_equal(x, ISHIGAMI.inputs.sample(3000))
    np.testing.assert_array_equal(y, ISHIGAMI(x))


def test_a_case_with_formats_files_times_and_replicates_is_the_same_everywhere(here, where):
    x = unit_inputs(3).round(4).repeat(2, axis=0)
    write(case__in__deck="{a:7.4f}{b:7.4f}\n", case__peak="9\n")
    command = script(
        "cut -c1-7 in/deck > peak; b=$(cut -c8- in/deck)\n"
        "printf 't,q\\n0,%s\\n1.%s,%s' $b $3 $b > q"
    )
    files = {"folder": "case", "results": ["peak", "q"], "at": [0.5]}
    runs = simulate(command=command, rows=6, replicates=2, out="runs.h5", **files, **where)
    np.testing.assert_array_equal(np.hstack(runs.read()), np.hstack([x, x]))
    assert runs.block_size == 2
