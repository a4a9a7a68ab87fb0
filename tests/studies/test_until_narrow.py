"""`floodgate study --simulator`."""

from pathlib import Path

import numpy as np
import pytest

import floodgate_torch as fg
from floodgate_torch.results.record import Interval, ResultRecord
from floodgate_torch.studies import until_narrow
from floodgate_torch.studies.rounds import Goal
from tests.cases import ISHIGAMI, told
from tests.simulators.programs import calls, script, unit_law

STUDY = ("study", "--config", "quick.yaml", "--out", "s")


@pytest.fixture(autouse=True)
def _quick(here):
    Path("quick.yaml").write_text("{split: {folds: 3}, model: {architecture: polynomial}}")


def widths(result):
    return np.array([row.upper - row.lower for row in result.intervals])


def test_runs_are_added_until_the_budget_or_the_width_and_it_says_which(floodgate, monkeypatch):
    command = (*STUDY, "--simulator", "ishigami", "--width", 0.05)
    said = floodgate(*command, "--max-runs", 60)
    assert "50 runs: the widest interval is" in said.err
    assert "more runs are likely needed for 0.05" in said.err
    assert told(fg.Result.load("s"), "budget_spent", budget=60, goal=0.05)
    assert fg.Result.load("s").provenance["stopping"]["reached"] is False
    with monkeypatch.context() as interrupted:
        interrupted.setattr(until_narrow, "_round_line", lambda *_: exit(130))
        floodgate(*command, status=130)
    assert told(fg.Result.load("s"), "study_unfinished")
    floodgate(*command)
    result = fg.Result.load("s")
    assert told(result, "width_reached")
    assert 60 < result.rows < 1000
    assert widths(result).max() <= 0.05
    for row, truth in zip(result.intervals, ISHIGAMI.total_indices, strict=True):
        assert row.lower <= truth <= row.upper
    np.testing.assert_array_equal(
        fg.Runs.open("s/runs.h5").read()[0], ISHIGAMI.inputs.sample(result.rows)
    )
    made = {path: path.stat().st_mtime_ns for path in map(Path, ("s/model.ckpt", "s/result.json"))}
    floodgate(*command)
    assert {path: path.stat().st_mtime_ns for path in made} == made


def test_a_mistake_in_the_question_costs_no_run(floodgate):
    unit_law(1)
    command = (*STUDY, "--command", script("echo $1"), "--inputs", "inputs.yaml")
    assert "--width" in floodgate(*command, status=2).err
    assert "width is 5" in floodgate(*command, "--width", 5, status=2).err
    assert '"c"' in floodgate(*command, "--width", 0.1, "--targets", "c", status=2).err
    assert "either reads" in floodgate(*command, "--width", 0.1, "inputs.yaml", status=2).err
    assert "Name one simulator" in floodgate(*STUDY, "--width", 0.1, status=2).err
    assert "needs a table" in floodgate(*STUDY, status=2).err
    assert calls() == []


def record(width, rows):
    intervals = [Interval("y", "a", "total", "anchored", 0.5, 0.25, 0.25 + width)]
    intervals.append(Interval("flat", "a", "total", "anchored", None, 0.0, 1.0))
    return ResultRecord("anchored", 0.05, rows, rows, intervals, constant_outputs=["flat"])


@pytest.mark.parametrize(
    ("width", "runs", "good", "following"),
    [
        (0.0625, 100, 100, None),
        (0.063, 100, 100, 120),
        (0.7, 100, 100, 200),
        (0.7, 400, 400, 500),
        (0.7, 500, 500, None),
        (0.01, 55, 40, 66),
    ],
)
def test_rounds_grow_geometrically_within_the_budget(width, runs, good, following):
    assert Goal(width=0.0625, max_runs=500).next_runs(runs, record(width, good)) == following
