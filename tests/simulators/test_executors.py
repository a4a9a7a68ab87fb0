"""`fg.simulate`: functions that crash or hang, on any executor and on a Dask cluster."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import floodgate_torch as fg
from floodgate_torch.simulators.callable_digest import callable_digest
from tests.cases import ISHIGAMI, ROOT, refuses
from tests.simulators.programs import all_end, calls, script, unit_law, words

simulate = partial(fg.simulate, inputs="inputs.yaml", progress=False)


@pytest.fixture(scope="module")
def cluster():
    loopback = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0}
    with LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as started:
        yield started


@pytest.fixture(params=["alone", "workers", "threads", "processes", "dask"])
def where(request):
    if request.param == "dask":
        with Client(request.getfixturevalue("cluster"), set_as_default=False) as client:
            yield {"executor": client.get_executor()}
    elif request.param in ("alone", "workers"):
        yield {"workers": 2} if request.param == "workers" else {}
    else:
        spawned = partial(ProcessPoolExecutor, mp_context=multiprocessing.get_context("spawn"))
        with (ThreadPoolExecutor if request.param == "threads" else spawned)(2) as pool:
            yield {"executor": pool}


def test_a_function_that_crashes_or_hangs_costs_one_run(here, where):
    x = unit_law(12)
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


def test_a_killed_dask_worker_loses_no_run_and_leaves_no_program(floodgate, cluster):
    x = unit_law(40)
    stall = (
        'cd "$HERE"; if [ $3 = 9 -a ! -e pids ]; then\n'
        "echo $$ > pids; echo $PPID > w; mv w worker; exec sleep 300; fi"
    )

    def kill_its_worker():
        deadline = time.monotonic() + 100
        while not Path("worker").exists() and time.monotonic() < deadline:
            time.sleep(0.02)
        os.kill(int(Path("worker").read_text()), signal.SIGKILL)

    killer = threading.Thread(target=kill_its_worker)
    killer.start()
    floodgate(*words(script(f"{stall}\necho $1 $2"), 40, "--scheduler", cluster.scheduler_address))
    killer.join()
    np.testing.assert_array_equal(fg.Runs.open("runs.h5").read()[1], x)
    assert calls().count(9) == 2
    assert all_end("pids")
    assert not Path("runs.h5.work").exists()


def test_the_example_gives_the_same_report_on_two_workers_and_on_dask(floodgate, cluster):
    pond = ROOT / "examples/pond"
    Path("quick.yaml").write_text("{split: {folds: 3}, model: {architecture: gp}}")
    command = (
        *("study", "--command", f"awk -f '{pond}/pond.awk' pond.in", "--results", "results.txt"),
        *("--template", pond / "pond.in", "--inputs", pond / "inputs.yaml", "--timeout", 2),
        *("--width", 0.2, "--config", "quick.yaml"),
    )
    floodgate(*command, "--workers", 2, "--out", "local")
    said = floodgate(*command, "--scheduler", cluster.scheduler_address, "--out", "dask").out
    assert "The width is reached" in said
    assert fg.Result.load("dask").intervals == fg.Result.load("local").intervals
    failed = Path("dask/runs.h5.work/failed.csv").read_text()
    assert "singular" in failed
    assert "timeout" in failed
    assert Path("dask/report.html").exists()


def test_a_missing_dask_or_a_wrong_executor_is_named(floodgate, monkeypatch):
    unit_law(1)
    with refuses("concurrent.futures executor"):
        simulate(np.sum, rows=2, executor=2)
    monkeypatch.setitem(sys.modules, "distributed", None)
    command = words("echo {a} {b}", 2, "--scheduler", "tcp://127.0.0.1:1")
    assert "pip install distributed" in floodgate(*command, status=2).err


def test_a_plain_call_stays_in_this_process_and_leaves_no_file(here):
    x, seen = unit_law(6), []
    runs = simulate(lambda run: seen.append(run) or run[0], rows=6)
    np.testing.assert_array_equal(seen, x)
    np.testing.assert_array_equal(runs.read()[1], x[:, :1])
    assert [path.name for path in here.iterdir()] == ["inputs.yaml"]


@pytest.mark.parametrize("how", [{}, {"vectorised": True}])
def test_many_quick_runs_go_in_batches_and_keep_their_order(here, how):
    x = unit_law(6000)
    with ThreadPoolExecutor(2) as pool:
        runs = simulate(lambda run: run * 2, rows=6000, executor=pool, **how)
    np.testing.assert_array_equal(np.hstack(runs.read()), np.hstack([x, 2 * x]))


def test_a_built_in_simulator_gives_the_same_runs_in_workers():
    x, y = fg.simulate(ISHIGAMI, rows=3000, workers=2, progress=False).read()
    np.testing.assert_array_equal(x, ISHIGAMI.inputs.sample(3000))
    np.testing.assert_array_equal(y, ISHIGAMI(x))


def test_a_function_object_with_another_constant_does_not_continue_a_file(here):
    def scaled(factor):
        return lambda run: factor * run[0]

    unit_law(1)
    simulate(scaled(2.0), rows=3, out="runs.h5")
    assert len(simulate(scaled(2.0), rows=5, out="runs.h5")) == 5
    with refuses("was edited"):
        simulate(scaled(3.0), rows=7, out="runs.h5")


def test_the_digest_follows_code_and_arguments_but_not_a_count_of_calls():
    count = 0

    def counting(run, power=2):
        nonlocal count
        count += 1
        return run**power

    before = callable_digest(counting)
    counting(1)
    assert callable_digest(counting) == before
    others = (
        partial(counting, power=3),
        partial(counting, power=4),
        lambda x: x + 1,
        lambda x: x - 1,
    )
    assert len({before, *map(callable_digest, others)}) == 5
