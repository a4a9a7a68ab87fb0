"""`floodgate simulate` and `floodgate sample`."""

import json
import signal
import sys
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest

import floodgate_torch as fg
from floodgate_torch.simulators.named_functions import load_function
from tests.cases import ISHIGAMI, UNIT, finish, refuses, start, wait_for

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
OWN = ("--inputs", "inputs.yaml", "--runs", 200, "--out", "runs.h5")


@pytest.fixture
def own(here, monkeypatch):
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
    runs, x = fg.Runs.open("r.h5"), ISHIGAMI.inputs.sample(160, design=design, block_size=size)
    np.testing.assert_array_equal(np.hstack(runs.read()), np.hstack([x, ISHIGAMI(x)]))
    assert runs.block_size == size
    before = Path("r.h5").read_bytes()
    assert "already" in floodgate(*command, "--runs", 32).err
    assert "differ in: seed" in floodgate(*command, "--runs", 320, "--seed", 1, status=2).err
    assert Path("r.h5").read_bytes() == before
    floodgate(*command, "--runs", 32, "--seed", 1, "--overwrite")
    assert len(fg.Runs.open("r.h5")) == 32


@pytest.mark.parametrize(
    "how", [("model:one",), ("model.py:many", "--vectorised"), ("model:one", "--workers", 2)]
)
def test_a_run_that_raises_is_recorded_as_failed_and_the_others_go_on(floodgate, own, how):
    assert "The first raised ValueError: too steep" in floodgate("simulate", *how, *OWN).err
    runs = fg.Runs.open("runs.h5")
    expected = np.where(own[:, :1] > 0.9, np.nan, np.column_stack([own.sum(1), own.prod(1)]))
    np.testing.assert_array_equal(np.hstack(runs.read()), np.hstack([own, expected]))
    assert runs.outputs == ("sum", "product")
    with refuses("drop_failed=True"):
        fg.train(runs)


@pytest.mark.parametrize(
    ("name", "message"),
    [("model:broken", "ZeroDivisionError"), ("model:absent", "Cannot load model:absent")],
)
def test_a_function_that_cannot_work_leaves_no_file(floodgate, own, name, message):
    assert message in floodgate("simulate", name, *OWN, status=2).err
    assert not Path("runs.h5").exists()


def test_a_killed_simulation_keeps_its_finished_runs_and_continues(floodgate, own):
    Path("stall").touch()
    process = start("-m", "floodgate_torch", "simulate", "model:stalling", *OWN)
    wait_for(Path("stalled").exists, process)
    process.kill()
    finish(process, -signal.SIGKILL)
    kept = len(fg.Runs.open("runs.h5"))
    assert kept == 100
    for name in ("stall", "calls"):
        Path(name).unlink()
    floodgate("simulate", "model:stalling", *OWN)
    assert Path("calls").stat().st_size == 200 - kept
    np.testing.assert_array_equal(fg.Runs.open("runs.h5").read()[1][:, 0], own.sum(axis=1))


def test_a_design_goes_out_and_comes_back_with_its_labels(floodgate):
    laws = {"=a": UNIT, "soil": {"dist": "categorical", "labels": ["clay", "NA"]}}
    Path("inputs.yaml").write_text(json.dumps({"inputs": laws}))
    blocks = ("--inputs", "inputs.yaml", "--block-size", 10)
    floodgate("sample", *blocks, "--runs", 100, "--design", "lhs", "--out", "design.csv")
    design = pd.read_csv("design.csv", keep_default_na=False, float_precision="round_trip")
    assert design.soil.value_counts().tolist() == [50, 50]
    design.assign(y=design.iloc[:, 0] ** 2).to_csv("done.csv", index=False)
    floodgate("import", "done.csv", *blocks, "--out", "runs.h5")
    runs = fg.Runs.open("runs.h5")
    expected = runs.inputs.sample(100, design="lhs", block_size=10)
    np.testing.assert_array_equal(runs.read()[0], expected)


def test_an_edited_function_does_not_continue_its_file_unless_vouched_for(own, floodgate):
    def simulate(runs, *more, status=0):
        return floodgate("simulate", "edited:f", *OWN[:3], runs, *OWN[4:], *more, status=status)

    Path("edited.py").write_text("def f(x):\n    from factors import k\n    return k * x[0]\n")
    Path("factors.py").write_text("k = 2\n")
    simulate(10)
    Path("factors.py").write_text('"""Said better."""\n\nk = (2)  # twice\n')
    simulate(20)
    Path("factors.py").write_text("k = 3\n")
    for runs in (20, 30):
        assert "--same-simulator" in simulate(runs, status=2).err
    assert len(fg.Runs.open("runs.h5")) == 20
    simulate(30, "--same-simulator")
    simulate(40)
    x, y = fg.Runs.open("runs.h5").read()
    np.testing.assert_allclose(y[:, 0] / x[:, 0], [2] * 20 + [3] * 20)


def test_a_file_with_no_record_of_the_code_is_continued_with_a_note(own, floodgate):
    Path("older.py").write_text("def f(x):\n    return x[0]\n")
    floodgate("simulate", "older:f", *OWN[:3], 10, *OWN[4:])
    with h5py.File("runs.h5", "r+") as file:
        header = json.loads(file.attrs["header"])
        del header["provenance"]["simulator_code"]
        file.attrs["header"] = json.dumps(header)
    assert "taken as unchanged" in floodgate("simulate", "older:f", *OWN).err
    assert len(fg.Runs.open("runs.h5")) == 200
