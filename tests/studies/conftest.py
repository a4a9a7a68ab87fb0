import shlex
from functools import wraps
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import floodgate_torch as fg
from floodgate_torch.analysis import publishing
from floodgate_torch.studies import driver
from floodgate_torch.training import fit
from tests.cases import UNIT, cube
from tests.simulators.programs import script, unit_inputs

X = cube(3).sample(60, design="lhs", block_size=60)
FRAME = pd.DataFrame(X, columns=list("abc")).assign(y=X @ [4, 2, 1])
TRUTH = np.array([16, 4, 1]) / 21
QUICK = {"model": {"architecture": "polynomial"}, "split": {"folds": 3}}
#: These flags name FRAME's output and distributions. Drafting them would double a study's cost.
DECLARED = ("--outputs", "y", "--inputs", "declared.yaml")


@pytest.fixture
def work(here, monkeypatch):
    """Write a table and a quick config, and return a list that records each fit and analysis.

    No figure is drawn, of the result or of the fit.
    """
    FRAME.to_csv("runs.csv", index=False)
    Path("quick.yaml").write_text(str(QUICK))
    Path("declared.yaml").write_text(str({"inputs": dict.fromkeys("abc", UNIT)}))
    steps = []

    def record(module, name, step, **overrides):
        function = getattr(module, name)

        @wraps(function)
        def recording(*arguments, **options):
            steps.append(step)
            return function(*arguments, **options | overrides)

        monkeypatch.setattr(module, name, recording)

    record(fit, "train", "train", log_dir=None)
    record(driver, "analyze_runs", "analyze")
    monkeypatch.setattr(driver, "draw_result", lambda *_: None)
    monkeypatch.setattr(publishing, "draw_result", lambda *_: None)
    return steps


@pytest.fixture
def complete_without_figures(monkeypatch):
    """Let a result with no figures count as complete, so that it is not written again each time."""
    monkeypatch.setattr(driver, "_is_published", lambda *_: Path("s/result.csv").exists())


def more_runs(name="more.csv", rows=20, seed=7, **columns):
    """Write a table of further runs of FRAME's simulator, and return it as an array."""
    x = cube(3).sample(rows, seed)
    frame = pd.DataFrame(x, columns=list("abc")).assign(y=x @ [4, 2, 1]).assign(**columns)
    frame.to_csv(name, index=False)
    return frame[[*"abc", "y"]].to_numpy()


def program(before=""):
    """Write FRAME's simulator as a script that logs its calls, and return the flags that run it."""
    unit_inputs(1, c=UNIT)
    sums = """awk "BEGIN { printf \\"%.17g\\", 4 * $1 + 2 * $2 + $4 }" """
    command = script(f"{before}\n{sums}") + " {c}"
    return "--command", command, "--inputs", "inputs.yaml", "--outputs", "y"


def stored(path):
    return np.hstack(fg.Runs.open(path).read())


def printed_commands(text):
    """Return the words of each command that a message prints, without the program's name."""
    lines = (line.strip() for line in text.splitlines())
    return [shlex.split(line)[1:] for line in lines if line.startswith("floodgate ")]
