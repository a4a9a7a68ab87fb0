"""`floodgate study --simulator` makes runs in rounds, and says why it stops."""

import shlex
from pathlib import Path

import numpy as np
import pytest

import floodgate_torch as fg
from floodgate_torch.results.answers import Answer, Interval
from floodgate_torch.results.record import ResultRecord
from floodgate_torch.studies.rounds import SimulatedRuns
from floodgate_torch.studies.stopping import Goal, noise_share
from tests.cases import ISHIGAMI, assert_holds, told
from tests.simulators.programs import calls, script, unit_inputs

STUDY = ("study", "--config", "quick.yaml", "--out", "s")
pytestmark = pytest.mark.usefixtures("work", "complete_without_figures")


def widths(result):
    return np.array([row.upper - row.lower for row in result.intervals])


def test_runs_are_added_until_the_budget_or_the_width_and_it_says_which(floodgate, monkeypatch):
    command = (*STUDY, "--simulator", "ishigami", "--width", 0.15, "--index", "total")
    command += ("--anchor-points", 2048)
    said = floodgate(*command, "--max-runs", 60)
    assert "50 runs, the widest interval is" in said.err
    assert "more runs are likely needed for a width of 0.15" in said.err
    assert told(fg.Result.load("s"), "budget_spent", budget=60, goal=0.15)
    assert fg.Result.load("s").provenance["stopping"]["reached"] is False
    with monkeypatch.context() as interrupted:
        interrupted.setattr(SimulatedRuns, "needs_more", lambda *_: exit(130))
        floodgate(*command, status=130)
    assert told(fg.Result.load("s"), "study_unfinished")
    floodgate(*command)
    result = fg.Result.load("s")
    assert told(result, "width_reached")
    assert 60 < result.rows < 1000
    assert widths(result).max() <= 0.15
    for row, truth in zip(result.intervals, ISHIGAMI.total_indices, strict=True):
        assert row.lower <= truth <= row.upper
    np.testing.assert_array_equal(
        fg.Runs.open("s/runs.h5").read()[0], ISHIGAMI.inputs.sample(result.rows)
    )
    made = {path: path.stat().st_mtime_ns for path in map(Path, ("s/model.ckpt", "s/result.json"))}
    floodgate(*command)
    assert {path: path.stat().st_mtime_ns for path in made} == made


def test_the_smooth_width_is_offered_when_it_is_far_cheaper(floodgate):
    unit_inputs(1)
    Path("models.py").write_text("def plane(x):\n    return 2 * x[0] + x[1]")
    command = (*STUDY, "--simulator", "models:plane", "--inputs", "inputs.yaml", "--width", 0.02)
    command += ("--index", "total", "--anchor-points", 2048)
    printed = floodgate(*command, "--max-runs", 60).out
    result = fg.Result.load("s")
    # The blind spot alone takes 3 / width runs.
    assert told(result, "budget_spent")[0].facts["needed"] > 3 / 0.02
    (offer,) = told(result, "smooth_is_cheaper", already=True)
    assert f"\n  {offer.facts['command']}\n" in printed
    floodgate(*shlex.split(offer.facts["command"])[1:], "--derive", "over=y > 5")
    result = fg.Result.load("s")
    assert (result.rows, result.allows_for_unseen) == (60, False)
    assert told(result, "width_partly_reached", outputs=["over"])
    assert result.provenance["stopping"]["reached"] is False


def test_a_mistake_in_the_question_costs_no_run(floodgate):
    unit_inputs(1)
    command = (*STUDY, "--command", script("echo $1"), "--inputs", "inputs.yaml")
    assert "--width" in floodgate(*command, status=2).err
    assert "width is 5" in floodgate(*command, "--width", 5, status=2).err
    assert '"c"' in floodgate(*command, "--width", 0.1, "--targets", "c", status=2).err
    assert "either reads" in floodgate(*command, "--width", 0.1, "inputs.yaml", status=2).err
    assert "exactly one simulator" in floodgate(*STUDY, "--width", 0.1, status=2).err
    assert "needs runs" in floodgate(*STUDY, status=2).err
    assert calls() == []


def record(width, rows, noise=(), **fields):
    intervals = [Interval("y", "a", "total", "anchored", 0.5, *[0.25, 0.25 + width] * 2)]
    intervals.append(Interval("flat", "a", "total", "anchored", None, 0.0, 1.0, 0.0, 1.0))
    answers = [interval.as_answer() for interval in intervals]
    if noise:
        answers.append(Answer("noise", "y", "", *noise))
    return ResultRecord("anchored", 0.05, rows, rows, answers, constant_outputs=["flat"], **fields)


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


@pytest.mark.parametrize(("points", "following"), [(388, 800), (200, None)])
def test_a_noisy_study_gives_up_only_once_its_points_have_their_repeats(points, following):
    result = record(0.7, points, noise=(0.3, 0.0, 1.0, 0.0, 1.0))
    assert Goal(width=0.01, max_runs=5000).next_runs(400, result) == following


@pytest.mark.parametrize(("upper", "counted"), [(0.45, 0.05), (0.06, 0.0)])
def test_noise_is_passed_over_only_if_it_is_surely_slight(upper, counted):
    result = record(0.4, 388, noise=(0.05, 0.0, 1.0, 0.003, upper), surrogate_error={"y": 0.26})
    assert noise_share(result) == counted


MODELS = """
import numpy as np

rng = np.random.default_rng(0)

def noisy(x):
    return 3 * x[0] + x[1] + rng.normal(0, 0.6)

def rough(x):
    return 3 * x[0] + x[1] + np.sin(2000 * np.pi * x[1])
"""


def studied(floodgate, name, *flags):
    unit_inputs(1)
    Path("models.py").write_text(MODELS)
    # Not vectorised, as the noise would then hang on how the clock cuts the batches.
    simulator = ("--simulator", f"models:{name}", "--inputs", "inputs.yaml")
    floodgate(*STUDY, *simulator, "--index", "total", "--anchor-points", 2048, *flags)
    return fg.Result.load("s"), fg.Runs.open("s/runs.h5")


def test_noise_is_noticed_and_repeated_and_a_hopeless_width_is_given_up(floodgate):
    result, runs = studied(floodgate, "noisy", "--width", 0.01, "--max-runs", 5000)
    whole = 10 / 12 + 0.36
    assert result.noise["y"].lower < 0.36 / whole < result.noise["y"].upper
    assert_holds(result, np.array([9, 1]) / 12 / whole, width=0.4)
    (note,) = told(result, "out_of_reach")
    assert 300 <= len(runs) < 1000
    assert result.blocks < 0.7 * len(runs)
    assert note.facts["needed"] > 50_000
    before = np.hstack(runs.read())
    reachable = 1.1 * max(widths(result)) * (len(runs) / 3000) ** 0.5
    result, more = studied(floodgate, "noisy", "--width", reachable, "--max-runs", 5000)
    assert told(result, "width_reached")
    np.testing.assert_array_equal(np.hstack(more.read(0, len(runs))), before)


def test_roughness_is_distinguished_from_noise_and_gets_pairs(floodgate):
    result, runs = studied(floodgate, "rough", "--width", 0.2)
    assert told(result, "guided_pairs")
    assert result.noise["y"].smooth_upper == 0
    assert result.surrogate_error["y"] > 0.3
    wave = 1 / 12 + 0.5 - 1 / (1000 * np.pi)
    assert_holds(result, np.array([0.75, wave]) / (0.75 + wave), width=0.2)
    assert len(runs) < result.provenance["stopping"]["runs"] < 3000


def test_replicates_are_part_of_the_design_and_give_the_mean_response(floodgate):
    flags = ("--max-runs", 300, "--mean-response")
    result, runs = studied(floodgate, "noisy", *flags, "--replicates", 3)
    np.testing.assert_array_equal(runs.read()[0], runs.inputs.sample(100).repeat(3, axis=0))
    assert_holds(result, [0.9, 0.1], width=0.35)
    assert "--replicates" in floodgate(*STUDY, "--simulator", "ishigami", *flags, status=2).err
