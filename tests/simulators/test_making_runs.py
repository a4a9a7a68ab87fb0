"""`floodgate simulate` and `floodgate sample`."""

import inspect
import json
import sys
from functools import partial
from hashlib import sha256
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest

import floodgate_torch as fg
from floodgate_torch.options.runs import SimulateSettings
from floodgate_torch.simulators.plan import REPEAT, Revisit
from floodgate_torch.simulators.simulation import Simulation
from floodgate_torch.simulators.user_code import load_function
from tests.cases import ISHIGAMI, UNIT, refused_as, refuses
from tests.simulators.programs import killed_afterwards

FUNCTIONS = """
import pathlib, time
import numpy as np

def one(x):
    if x[0] > 0.9:
        raise ValueError("too steep")
    return {"sum": x[0] + x[1], "product": x[0] * x[1]}

def many(x):
    if (x[:, 0] > 0.9).any():
        raise ValueError("too steep")
    return {"sum": x.sum(axis=1), "product": x.prod(axis=1)}

def stalling(x):
    with open("calls", "a") as calls:
        calls.write(".")
    while pathlib.Path("stall").exists() and pathlib.Path("calls").stat().st_size > 100:
        pathlib.Path("stalled").touch()
        time.sleep(0.05)
    return x[0] + x[1]

def broken(x):
    return 1 / 0
"""
FLAGS = ("--inputs", "inputs.yaml", "--runs", 200, "--out", "runs.h5")


@pytest.fixture
def design(here, monkeypatch):
    Path("model.py").write_text(FUNCTIONS)
    Path("inputs.yaml").write_text(json.dumps({"inputs": {"a": UNIT, "b": UNIT}}))
    monkeypatch.setattr(sys, "path", sys.path.copy())
    yield fg.Inputs.from_file("inputs.yaml").sample(200)
    load_function.cache_clear()
    sys.modules.pop("model", None)


@pytest.mark.parametrize(("design", "size"), [("iid", 1), ("lhs", 16), ("sobol", 16)])
def test_more_runs_extend_a_file_and_other_runs_never_replace_it(floodgate, design, size):
    command = ("simulate", "ishigami", "--out", "r.h5", "--design", design, "--block-size", size)
    floodgate(*command, "--runs", 64)
    floodgate(*command, "--runs", 160)
    runs = fg.Runs.open("r.h5")
    x = ISHIGAMI.inputs.sample(160, design=design, block_size=size)
    np.testing.assert_array_equal(np.hstack(runs.read()), np.hstack([x, ISHIGAMI(x)]))
    assert runs.block_size == size
    before = Path("r.h5").read_bytes()
    assert "already" in floodgate(*command, "--runs", 32).err
    assert "in: seed" in floodgate(*command, "--runs", 320, "--seed", 1, status=2).err
    assert Path("r.h5").read_bytes() == before
    floodgate(*command, "--runs", 32, "--seed", 1, "--overwrite")
    assert len(fg.Runs.open("r.h5")) == 32


@pytest.mark.parametrize("how", [("model:one", "--workers", 2), ("model.py:many", "--vectorised")])
def test_a_run_that_raises_is_recorded_as_failed_and_the_others_go_on(floodgate, design, how):
    assert "The first raised ValueError: too steep" in floodgate("simulate", *how, *FLAGS).err
    runs = fg.Runs.open("runs.h5")
    expected = np.where(
        design[:, :1] > 0.9, np.nan, np.column_stack([design.sum(1), design.prod(1)])
    )
    np.testing.assert_array_equal(np.hstack(runs.read()), np.hstack([design, expected]))
    assert runs.outputs == ("sum", "product")
    with refuses("drop_failed=True"):
        fg.train(runs)


@pytest.mark.parametrize(
    ("name", "message"),
    [("model:broken", "ZeroDivisionError"), ("model:absent", "Cannot load model:absent")],
)
def test_a_function_that_cannot_work_leaves_no_file(floodgate, design, name, message):
    assert message in floodgate("simulate", name, *FLAGS, status=2).err
    assert not Path("runs.h5").exists()


def test_a_killed_simulation_keeps_its_finished_runs_and_continues(floodgate, design):
    Path("stall").touch()
    with killed_afterwards(("simulate", "model:stalling", *FLAGS), Path("stalled").exists):
        pass
    kept = len(fg.Runs.open("runs.h5"))
    assert kept == 100
    for name in ("stall", "calls"):
        Path(name).unlink()
    floodgate("simulate", "model:stalling", *FLAGS)
    assert Path("calls").stat().st_size == 200 - kept
    np.testing.assert_array_equal(fg.Runs.open("runs.h5").read()[1][:, 0], design.sum(axis=1))


def test_a_design_goes_out_and_comes_back_with_its_labels(floodgate):
    inputs = {"=a": UNIT, "soil": {"dist": "categorical", "labels": ["clay", "NA"]}}
    Path("inputs.yaml").write_text(json.dumps({"inputs": inputs}))
    blocks = ("--inputs", "inputs.yaml", "--block-size", 10)
    floodgate("sample", *blocks, "--runs", 100, "--design", "lhs", "--out", "design.csv")
    design = pd.read_csv("design.csv", keep_default_na=False, dtype=str)
    assert design.soil.value_counts().tolist() == [50, 50]
    design.assign(y=design.iloc[:, 0].astype(float) ** 2).to_csv("done.csv", index=False)
    floodgate("import", "done.csv", *blocks, "--out", "runs.h5")
    runs = fg.Runs.open("runs.h5")
    expected = runs.inputs.sample(100, design="lhs", block_size=10)
    np.testing.assert_array_equal(runs.read()[0], expected)


def test_an_edited_module_does_not_continue_its_file_unless_vouched_for(design):
    simulate = partial(fg.simulate, "edited:f", "inputs.yaml", out="runs.h5", isolate=False)
    Path("edited.py").write_text("def f(x):\n    from factors import k\n    return k * x[0]\n")
    Path("factors.py").write_text("k = 2\n")
    simulate(10)
    Path("factors.py").write_text('"""Said better."""\n\nk = (2)  # twice\n')
    simulate(20)
    Path("factors.py").write_text("k = 3\n")
    for rows in (20, 30):
        with refused_as("simulator_edited", runs=20):
            simulate(rows)
    simulate(30, same_simulator=True)
    x, y = simulate(40).read()
    np.testing.assert_allclose(y[:, 0] / x[:, 0], [2] * 20 + [3] * 20)


def test_the_digest_of_a_named_function_is_that_which_stored_files_hold(design):
    Path("pinned.py").write_text("K = 2\ndef f(x): return K * x[0]\n")
    runs = fg.simulate("pinned:f", "inputs.yaml", 1, isolate=False)
    source = sha256(b"K = 2\n\ndef f(x):\n    return K * x[0]").hexdigest()[:16]
    assert runs.provenance["simulator_code"] == f"2-{sha256(source.encode()).hexdigest()[:16]}"


@pytest.mark.parametrize("digest", [None, "0123456789abcdef", "2-0123456789abcdef"])
def test_a_file_whose_digest_cannot_be_checked_is_asked_about_once(design, digest):
    simulate = partial(fg.simulate, lambda x: x[0], "inputs.yaml", out="runs.h5")
    simulate(10)
    with h5py.File("runs.h5", "r+") as file:
        header = json.loads(file.attrs["header"])
        header["provenance"]["simulator_code"] = digest
        file.attrs["header"] = json.dumps(header)
    with refused_as("simulator_unchecked", runs=10):
        simulate(20)
    simulate(10, same_simulator=True)
    np.testing.assert_array_equal(simulate(20).read()[1][:, 0], design[:20, 0])


def test_the_keywords_of_simulate_are_the_declared_options(monkeypatch):
    declared = SimulateSettings.declared(but=["name", "runs", "inputs", "options"])
    parameters = inspect.signature(fg.simulate).parameters
    python_only = {
        "simulator",
        "inputs",
        "rows",
        "out",
        "executor",
        "isolate",
        "overwrite",
        "progress",
    }
    assert parameters.keys() == declared.keys() | python_only
    assert all(f"    {name}: " in fg.simulate.__doc__ for name in parameters)

    monkeypatch.setattr("floodgate_torch.simulators.simulate.make_runs", lambda chosen, *_: chosen)
    assert fg.simulate(rows=1, out="r.h5").model_dump() == SimulateSettings(runs=1).model_dump()
    others = {"template": ["t"], "results": ["r"], "outputs": ["y"], "at": [1.0], "timeout": 1.0}
    others |= dict.fromkeys(["command", "folder", "design", "scheduler"], "text")
    others |= dict.fromkeys(["vectorised", "retry_failed", "same_simulator"], True)
    others |= {"block_size": 2, "replicates": 3, "seed": 4, "workers": 5}
    assert fg.simulate(rows=1, out="r.h5", **others).model_dump(include=set(declared)) == others


def test_a_simulation_knows_what_is_done_and_whose_runs_a_file_holds(here):
    settings = SimulateSettings(name="ishigami", runs=8)
    with Simulation(settings, Path("r.h5")) as simulation:
        assert (simulation.holds_other_runs(), simulation.runs_planned()) == (False, 0)
        simulation.make(8)
        simulation.make(10, simulation.job.plan.then(Revisit(8, range(2), (REPEAT,))))
    with Simulation(settings, Path("r.h5")) as simulation:
        assert (simulation.runs_made(), simulation.runs_planned()) == (10, 10)
        x, _ = simulation.make(11).read()
    np.testing.assert_array_equal(x, ISHIGAMI.inputs.sample(9)[[*range(8), 0, 1, 8]])
    assert Simulation(SimulateSettings(name="borehole", runs=8), Path("r.h5")).holds_other_runs()
