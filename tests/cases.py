"""Small problems and helpers that several test files use."""

import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import floodgate_torch as fg

ROOT = Path(__file__).parent.parent
ISHIGAMI = fg.simulator("ishigami")
QUICK = {"steps": 400}
HELD_OUT = {"train_fraction": 0.55}
THREE_FOLDS = {"split": {"folds": 3}, "progress": False}
UNIT = {"dist": "uniform", "low": 0, "high": 1}
NORMAL = {"dist": "normal", "mean": 0, "sd": 1}
HOSTILE = ["<script>alert(1)</script>", "$x^$", "a|b", "[red]c", "=1+1", "流量 Ω", "_*d*_"]


def cube(count, law=UNIT, **options):
    return fg.Inputs.from_dict({f"x{j + 1}": law for j in range(count)}, **options)


def runs_of(function, inputs, rows, seed=0, block_size=None):
    x = inputs.sample(rows, seed, design="lhs" if block_size else "iid", block_size=block_size)
    return fg.Runs.from_arrays(x, function(x), inputs, block_size=block_size)


def ishigami_runs(rows, seed=0, block_size=None):
    return runs_of(ISHIGAMI, ISHIGAMI.inputs, rows, seed, block_size)


def rough(x):
    """A surrogate of Ishigami with eps2 near 0.02."""
    return ISHIGAMI(x)[:, 0] + 0.7 * np.cos(3 * x[:, 0] + x[:, 2])


def folds_of(surrogate, x):
    return surrogate.seen.fold_of(x, np.arange(len(x))).astype(int)


def ends(result):
    return result.to_frame()[["lower", "upper"]].to_numpy().T


def assert_holds(result, truth, width):
    lower, upper = ends(result)
    assert np.all((lower <= np.add(truth, 1e-12)) & (np.subtract(truth, 1e-12) <= upper)), result
    assert np.max(upper - lower) < width


def refuses(text):
    return pytest.raises(fg.FloodgateError, match=text)


def warned(result, text):
    return [warning for warning in result.warnings if text in warning]


def start(*words, **options):
    """A real process of this interpreter."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, *map(str, words)], **pipes | options)


def finish(process, status=0):
    try:
        out, err = process.communicate(timeout=280)
    finally:
        process.kill()
    assert process.returncode == status, err
    return out, err


def wait_for(condition, process):
    deadline = time.monotonic() + 200
    while not condition():
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.02)
