"""A Python simulator is the same however it is run."""

import importlib
import multiprocessing
import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import pytest

import floodgate_torch as fg
from floodgate_torch.simulators.user_code import load_function
from tests.cases import finish, refused_as, start
from tests.simulators.programs import all_end, script, unit_inputs

simulate = partial(fg.simulate, inputs="inputs.yaml", progress=False)
PHYSICS = """
import random, tempfile, threading
import numpy as np

GRAVITY, TABLE, SOLVER, MISSING = 9.8, {"drag": 1}, None, object()
SCRATCH, LOCK, rng = tempfile.mkdtemp(), threading.Lock(), np.random.default_rng(1)
random.seed(1)

class Air:
    density = 1

def lift():
    return 1

def gain():
    return getattr(gain, "factor", 1)

def weight(x, table=TABLE, marker=MISSING):
    with LOCK:
        same, solved = marker is MISSING, bool(SOLVER)
        return [GRAVITY * x[0], table["drag"], Air.density, lift() * gain(), same, solved]

LICENCE = None

def licensed(x):
    global LICENCE
    LICENCE = LICENCE or threading.Lock()
    return 1

def scratch(x):
    return SCRATCH == open("scratch").read()

def draws(source=np.random.default_rng(3)):
    while True:
        yield source.normal()

STREAM = draws()

def noise(x, legacy=np.random.RandomState(2)):
    return [rng.normal(), legacy.rand(), rng.spawn(1)[0].normal(), next(STREAM), random.random()]
"""
SCRIPT = """
import multiprocessing
import floodgate_torch as fg

def double(value):
    return 2 * value

def model(x):
    with multiprocessing.get_context("fork" if x[0] > 0.9 else "spawn").Pool(1) as pool:
        return pool.map(double, x.tolist())

if __name__ == "__main__":
    fg.simulate(model, "inputs.yaml", rows=2, timeout=100, out="runs.h5")
"""


@pytest.fixture
def physics(here, monkeypatch):
    Path("physics.py").write_text(PHYSICS)
    monkeypatch.syspath_prepend(here)
    monkeypatch.setenv("TMPDIR", str(here))
    monkeypatch.setattr("tempfile.tempdir", None)
    unit_inputs(1)
    yield importlib.import_module("physics")
    del sys.modules["physics"]
    load_function.cache_clear()


def test_truth_values_and_integers_arrive_as_such(here):
    switch, sizes = (
        {"dist": "categorical", "labels": labels} for labels in ([False, True], [2, 8])
    )
    count = {"dist": "integer", "low": 1, "high": 9}
    unit_inputs(1, on=switch, size=sizes, n=count)
    x, y = simulate(lambda x: [x[2] is True, x[3] << 1, len(range(x[4]))], rows=9).read()
    assert y.tolist() == [[on, 16 if size else 4, n] for _, _, on, size, n in x]
    # Texts in the function's code change nothing about what it is given.
    x, y = simulate(lambda x: [x[2] is True, x[3] * 2, len(["True", "8"])], rows=9).read()
    assert y.tolist() == [[on, 16 if size else 4, 2] for _, _, on, size, _ in x]
    unit_inputs(1, size={"dist": "categorical", "labels": ["2", "8"]})
    x, y = simulate(lambda x: x[2] == "8", rows=9).read()
    np.testing.assert_array_equal(y[:, 0], x[:, 2])
    unit_inputs(1, n=count)

    def model(x):
        _, _, n = x
        return [len(range(n)), len(range(x[1:][1])), np.exp(x).sum(), (x / 2)[2], x.sum()]

    x, y = simulate(model, rows=9).read()
    expected = [x[:, 2], x[:, 2], np.exp(x).sum(axis=1), x[:, 2] / 2, x.sum(axis=1)]
    np.testing.assert_allclose(y.T, expected)


@pytest.mark.parametrize("vectorised", [False, True])
@pytest.mark.parametrize("form", [lambda y: y, lambda y: (y,), lambda y: {"y": y}])
def test_a_masked_value_is_a_failed_run(here, vectorised, form):
    a = unit_inputs(12)[:, 0]

    def model(x):
        return form(np.ma.masked_greater(x[..., :1], 0.7).sum(axis=-1))

    runs = simulate(model, rows=12, vectorised=vectorised, out="runs.h5")
    np.testing.assert_array_equal(runs.read()[1][:, 0], np.where(a > 0.7, np.nan, a))


def test_a_function_gives_a_series_at_differing_times(here):
    x = unit_inputs(5)

    def model(x):
        t = np.linspace(0, 1, 3 + int(20 * x[1]))
        return {"t": t, "depth": x[0] * t}

    runs = simulate(model, rows=5, at=[0.3, 1])
    np.testing.assert_allclose(runs.read()[1], x[:, :1] * [0.3, 1])


def test_no_two_runs_share_random_numbers_wherever_and_whenever_they_are_made(physics):
    shared = simulate("physics:noise", rows=8, workers=2).read()[1]
    assert len(np.unique(shared)) == shared.size
    for rows in (4, 8):
        continued = simulate(importlib.reload(physics).noise, rows=rows, out="runs.h5").read()[1]
    np.testing.assert_array_equal(continued[:, :4], shared[:, :4])
    rng = np.random.default_rng()
    sent = simulate(lambda x: time.sleep(0.05) or rng.normal(), rows=12, workers=2).read()[1]
    assert len(np.unique(sent)) == 12


def test_settings_made_before_the_call_reach_another_process(physics):
    physics.GRAVITY = 1.6
    physics.TABLE["drag"] = 2
    physics.Air.density = 3
    physics.lift = lambda: 4
    physics.gain.factor = 2
    x, y = simulate(physics.weight, rows=2, timeout=60).read()
    assert y.tolist() == [[1.6 * a, 2, 3, 8, True, False] for a in x[:, 0]]
    Path("scratch").write_text(physics.SCRATCH)
    assert simulate(physics.scratch, rows=1, timeout=60).read()[1] == 0
    physics.SOLVER = physics.LOCK
    with refused_as("setting_lost", name="physics.SOLVER"):
        simulate(physics.weight, rows=2, timeout=60)


def test_what_a_function_sets_up_for_itself_is_set_up_again_in_another_process(physics):
    physics.licensed([0])
    assert simulate(physics.licensed, rows=1, timeout=60).read()[1] == 1


@pytest.mark.parametrize("named", [False, True])
def test_a_changed_setting_is_another_simulator(physics, named):
    model = "physics:weight" if named else lambda x: physics.weight(x)
    run = partial(simulate, model, out="runs.h5", isolate=False)
    run(rows=2)
    physics.GRAVITY = 1.6
    with refused_as("simulator_edited"):
        run(rows=4)
    physics.GRAVITY = 9.8
    run(rows=4)


def test_a_script_whose_function_uses_multiprocessing(here):
    x = unit_inputs(2)
    assert sorted(x[:, 0] > 0.9) == [False, True]
    Path("script.py").write_text(SCRIPT)
    finish(start("script.py"))
    np.testing.assert_array_equal(fg.Runs.open("runs.h5").read()[1], 2 * x)


def test_a_crash_that_leaves_a_helper_is_not_waited_for(here):
    x = unit_inputs(3)

    def model(x):
        if x[0] > 0.9:
            if not (helper := os.fork()):
                os.setsid()
                time.sleep(3000)
            Path("pids").write_text(str(helper))
            os._exit(1)
        return x[0]

    y = simulate(model, rows=3, isolate=True, out="runs.h5").read()[1][:, 0]
    np.testing.assert_array_equal(y, np.where(x[:, 0] > 0.9, np.nan, x[:, 0]))
    assert all_end("pids")


def test_a_reused_pool_holds_no_lock_of_ours_and_limits_its_threads(here, monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr("floodgate_torch.simulators.workers.usable_cores", lambda: 6)
    unit_inputs(1)
    unbound = '[ "$OMPI_MCA_hwloc_base_binding_policy" = none ]'
    run = partial(simulate, command=script(f"{unbound} && echo $OMP_NUM_THREADS"), out="runs.h5")
    with ThreadPoolExecutor(3) as pool:
        run(rows=1, executor=pool)
    with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:
        assert run(rows=2, executor=pool).read()[1].tolist() == [[2], [3]]
        h5py.File("runs.h5", "r+").close()
