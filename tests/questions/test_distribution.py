"""The Cramer-von Mises index, against its closed form for normal pairs."""

import numpy as np
import pytest

import floodgate_torch as fg
from tests.cases import NORMAL, assert_holds, cube, refuses, runs_of, smooth_ends, told

SLOPES = np.array([1.0, 0.6, 0.0])
QUICK = {"index": "distribution", "anchor_points": 4096}


def of_normal_pair(squared_correlation):
    return 3 / np.pi * np.arcsin((1 + np.asarray(squared_correlation)) / 2) - 0.5


TRUTH = of_normal_pair(SLOPES**2 / (SLOPES @ SLOPES))


def skewed(x):
    return np.exp(2 * x @ SLOPES)


def poor(x):
    return x[:, 0] + 0.3 * x[:, 2]


@pytest.fixture(scope="module")
def runs():
    return runs_of(skewed, cube(3, NORMAL), 200)


@pytest.fixture(scope="module")
def result(runs):
    return fg.analyze(lambda x: skewed(x) * (1 + 0.1 * np.sin(9 * x[:, 2])), runs, **QUICK)


def test_it_holds_for_a_very_skewed_output_and_is_stored(result, here):
    assert_holds(result, TRUTH, 0.1)
    assert set(result.to_frame()["index"]) == {"distribution"}
    result.save("result.json")
    assert fg.Result.load("result.json") == result


def test_it_holds_with_a_poor_surrogate(runs):
    assert_holds(fg.analyze(poor, runs, **QUICK), TRUTH, 0.3)


def test_a_rising_transform_changes_nothing(runs):
    x, y = runs.read()
    logged = fg.Runs.from_arrays(x, np.log(y), runs.inputs)
    expected = smooth_ends(fg.analyze(poor, runs, **QUICK))
    np.testing.assert_allclose(smooth_ends(fg.analyze(poor, logged, **QUICK)), expected)


def test_the_other_answers_are_of_the_output_itself(runs):
    result = fg.analyze(poor, runs, **QUICK)
    plain = fg.analyze(poor, runs, anchor_points=4096)
    assert result.surrogate_error == pytest.approx(plain.surrogate_error)
    assert result.summaries["y"].mean.estimate == pytest.approx(
        plain.summaries["y"].mean.estimate, rel=0.05
    )


def test_for_an_event_it_is_the_first_order_index():
    def both_high(x):
        return 1.0 * ((x[:, 0] > 0.3) & (x[:, 1] > 0.5))

    chances = np.array([0.7, 0.5])
    truth = (1 / chances - 1) / (1 / chances.prod() - 1)
    assert_holds(fg.analyze(both_high, runs_of(both_high, cube(2), 400), **QUICK), truth, 0.15)


def test_noise_counts_as_part_of_the_distribution():
    inputs = cube(3, NORMAL)
    x = inputs.sample(150).repeat(2, axis=0)
    y = x @ SLOPES + 0.8 * np.random.default_rng(0).normal(size=len(x))
    result = fg.analyze(lambda x: x @ SLOPES, fg.Runs.from_arrays(x, y, inputs), **QUICK)
    assert result.noise
    assert_holds(result, of_normal_pair(SLOPES**2 / (SLOPES @ SLOPES + 0.64)), 0.25)


def test_a_series_and_a_constant_output():
    def outputs(x):
        return np.column_stack([skewed(x), -x @ SLOPES, (x @ SLOPES) ** 3, 0 * x[:, 0]])

    inputs = cube(3, NORMAL)
    x = inputs.sample(100)
    runs = fg.Runs.from_arrays(x, outputs(x), inputs, outputs=["q_t1", "q_t2", "q_t3", "idle"])
    result = fg.analyze(outputs, runs, **QUICK)
    assert told(result, "constant_output")
    assert [row.estimate for row in result.intervals[-3:]] == [None] * 3
    for row, truth in zip(result.aggregates, TRUTH, strict=True):
        assert row.smooth_lower <= truth + 1e-12 <= row.smooth_upper < row.smooth_lower + 0.15


def test_too_many_outputs_are_refused():
    inputs = cube(2)
    x = inputs.sample(60)
    runs = fg.Runs.from_arrays(x, np.outer(x[:, 0], np.arange(1, 40)), inputs)
    with refuses("at most 32 outputs"):
        fg.analyze(lambda x: np.outer(x[:, 0], np.arange(1, 40)), runs, **QUICK)
