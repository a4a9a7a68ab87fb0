import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import floodgate_torch as fg
from floodgate_torch.studies import driver
from floodgate_torch.training import fit
from tests.cases import UNIT, cube
from tests.simulators.programs import script, unit_law

X = cube(3).sample(60, design="lhs", block_size=60)
FRAME = pd.DataFrame(X, columns=list("abc")).assign(y=X @ [4, 2, 1])
TRUTH = np.array([16, 4, 1]) / 21
QUICK = {"model": {"architecture": "polynomial"}, "split": {"folds": 3}}


@pytest.fixture
def work(here, monkeypatch):
    """A table and a quick config, and a record of the costly steps. Figures are left out."""
    FRAME.to_csv("runs.csv", index=False)
    Path("quick.yaml").write_text(str(QUICK))
    done = []

    def recorded(owner, name, step):
        function = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, **k: done.append(step) or function(*a, **k))

    recorded(fit, "train", "train")
    recorded(driver, "analyze_runs", "analyze")
    monkeypatch.setattr(driver, "draw_result", lambda *_: None)
    return done


def more_runs(name="more.csv", rows=20, seed=7, **columns):
    """Write a table of further runs of FRAME's simulator, and return it as an array."""
    x = cube(3).sample(rows, seed)
    frame = pd.DataFrame(x, columns=list("abc")).assign(y=x @ [4, 2, 1]).assign(**columns)
    frame.to_csv(name, index=False)
    return frame[[*"abc", "y"]].to_numpy()


def program(before=""):
    """Write FRAME's simulator as a script that logs its calls, and return the flags that run it."""
    unit_law(1, c=UNIT)
    sums = """awk "BEGIN { printf \\"%.17g\\", 4 * $1 + 2 * $2 + $4 }" """
    command = script(f"{before}\n{sums}") + " {c}"
    return "--command", command, "--inputs", "inputs.yaml", "--outputs", "y"


def stored(path):
    return np.hstack(fg.Runs.open(path).read())


def printed_commands(text):
    """The words of each command that a message prints, without the program's name."""
    lines = (line.strip() for line in text.splitlines())
    return [shlex.split(line)[1:] for line in lines if line.startswith("floodgate ")]
