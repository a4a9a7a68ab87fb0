"""A narrower range, against SciPy's truncated distributions."""

import numpy as np
import pytest
from scipy import stats

import floodgate_torch as fg
from tests.cases import NORMAL, UNIT, assert_holds, cube, refused_as, refuses, runs_of
from tests.questions.closed_forms import judged

SOILS = {
    "dist": "categorical",
    "labels": ["clay", "loam, wet", "sand"],
    "probabilities": [0.2, 0.5, 0.3],
}
CLIPPED = np.maximum(stats.norm.ppf((np.arange(10**6) + 0.5) / 10**6), -0.5)
CLIPPED = CLIPPED[CLIPPED <= 1]


def total(x):
    return x.sum(axis=1)


@pytest.mark.parametrize(
    ("marginal", "part", "mean", "variance"),
    [
        (UNIT, "0.5:0.75", 0.625, 1 / 192),
        (UNIT, (-3, 0.5), 0.25, 1 / 48),
        (NORMAL, (0.2, None), *stats.truncnorm(0.2, np.inf).stats()),
        ({"dist": "loguniform", "low": 0.1, "high": 4}, ":1", *stats.loguniform(0.1, 1).stats()),
        (NORMAL | {"clip": [-0.5, None]}, ":1", CLIPPED.mean(), CLIPPED.var()),
        ({"dist": "integer", "low": 1, "high": 6}, "2:4", 3, 2 / 3),
        ({"dist": "integer", "low": 1, "high": 6}, "1,3", 2, 1),
        ({"dist": "integer", "low": 1, "high": 6}, {1, 3}, 2, 1),
        ({"dist": "integer", "low": 1, "high": 6}, [1, 3, 5], 3, 8 / 3),
        ({"dist": "categorical", "labels": [1, 2, 3]}, {1, 3}, 1, 1),
        (SOILS, ["Clay", "loam, wet"], 5 / 7, 10 / 49),
    ],
)
def test_the_answers_are_those_of_the_distribution_cut_to_the_range(marginal, part, mean, variance):
    inputs = fg.Inputs.from_dict({"a b": marginal, "c": UNIT})
    runs, whole = runs_of(total, inputs, 400), inputs.sample(10**6)[:, 0].var()
    result = fg.analyze(
        lambda x: total(x) + 0.01 * np.sin(9 * x[:, 1]), runs, within={"a b": part}, alpha=0.01
    )
    assert_holds(result, np.array([variance, 1 / 12]) / (variance + 1 / 12), width=0.06)
    assert judged(result.summaries["y"].mean, mean + 0.5)["held"]
    ratio = result.within.variance_ratio["y"]
    assert ratio.estimate == pytest.approx((variance + 1 / 12) / (whole + 1 / 12), rel=0.02)
    assert (result.within.of_runs, result.within.runs) == (400, result.rows)
    assert result.warnings == []


def test_our_surrogate_keeps_all_its_runs_and_only_those_in_the_range_judge_it():
    runs = runs_of(lambda x: x[:, 0] ** 3 + x[:, 1], cube(2), 120)
    fit = fg.train(runs, model={"architecture": "polynomial"}, split={"folds": 3}, progress=False)
    result, x = fg.analyze(fit, runs, within=["x1=0.5:", "x2=:0.8"]), runs.read()[0]
    inside, variance = int(((x[:, 0] >= 0.5) & (x[:, 1] <= 0.8)).sum()), 127 / 448 - (15 / 32) ** 2
    assert_holds(result, np.array([variance, 0.64 / 12]) / (variance + 0.64 / 12), width=0.01)
    assert (result.rows, result.blind_spot) == (inside, pytest.approx(np.log(20) / inside))
    assert f"{inside} of the 120 runs" in " ".join(repr(result).split())


def test_one_label_leaves_its_input_nothing_to_explain():
    runs = runs_of(total, fg.Inputs.from_dict({"soil": SOILS, "c": UNIT, "d": UNIT}), 200)
    result = fg.analyze(total, runs, within="soil=sand", index="shapley", anchor_points=4096)
    assert_holds(result, [0.5, 0.5], width=0.1)


def test_a_range_that_cannot_be_answered_is_refused():
    runs = runs_of(total, cube(3, correlation=[("x2", "x3", 0.5)]), 100)
    with refused_as("dependent_range", name="x2", others=["x3"]):
        fg.analyze(total, runs, within="x2=0:0.5")
    with refused_as("too_few_within", runs=int((runs.read()[0][:, 0] <= 0.1).sum())):
        fg.analyze(total, runs, within="x1=0:0.1")
    mistakes = {
        "x1=0.7:0.2": "lower end first",
        "x1=0.5": "lower end first",
        "x1=nan:1": "lower end",
    }
    mistakes |= {
        "x1=2:3": "none of which lies within",
        "y=0:1": "Unknown input",
        "x1": "NAME=VALUE",
    }
    for text, words in mistakes.items():
        with refuses(words):
            fg.analyze(total, runs, within=text)
