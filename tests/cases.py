"""Small problems and helpers that several test files use."""

import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

import floodgate_torch as fg
from floodgate_torch.report.folder import write_numbers, write_pictures
from floodgate_torch.report.gallery import Gallery
from floodgate_torch.runs.store import RunStore, header_of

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


def succeeded(runs):
    return np.isfinite(runs.read()[1]).all(axis=1).sum()


def ends(result):
    return result.to_frame()[["lower", "upper"]].to_numpy().T


def smooth_ends(result):
    return result.to_frame()[["smooth_lower", "smooth_upper"]].to_numpy().T


def assert_holds(result, truth, width):
    """Both intervals hold the truth, and the smooth one is narrower than `width`."""
    lower, upper = smooth_ends(result)
    assert np.all((ends(result)[0] <= lower) & (upper <= ends(result)[1])), result
    assert np.all((lower <= np.add(truth, 1e-12)) & (np.subtract(truth, 1e-12) <= upper)), result
    assert np.max(upper - lower) < width


def refuses(text):
    return pytest.raises(fg.FloodgateError, match=text)


@contextmanager
def refused_as(code, **facts):
    with pytest.raises(fg.FloodgateError) as raised:
        yield
    assert (raised.value.code, facts.items() <= raised.value.facts.items()) == (code, True), (
        raised.value
    )


def told(owner, code, **facts):
    """The diagnostics of a result or of runs that have this code, and at least these facts."""
    found = (header_of(owner) if isinstance(owner, RunStore) else owner).diagnostics
    return [each for each in found if each.code == code and facts.items() <= each.facts.items()]


def logged(caplog):
    """The codes that were logged, in order."""
    return [record.code for record in caplog.records if hasattr(record, "code")]


def write_folder(result, folder):
    write_numbers(result, folder)
    write_pictures(result, folder, Gallery())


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
