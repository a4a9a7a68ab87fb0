"""Smooth first-order intervals, which a regression on each input frees of the surrogate's error."""

import numpy as np
import pytest

import floodgate_torch as fg
from tests.cases import NORMAL, UNIT, assert_holds, cube, ends, runs_of, smooth_ends

QUICK = {"index": "first", "anchor_points": 2048}


def ripple(x):
    """It has the variance 1/2, and no main effect."""
    return np.sin(2 * np.pi * (9 * x[:, -2] + 7 * x[:, -1]))


def rough(x):
    return 3 * x[:, 0] + (x[:, 1] > 0.4) + ripple(x)


PARTS = np.array([0.75, 0.24, 0, 0, 0])
TRUTH = PARTS / (PARTS.sum() + 0.5)


def line(x):
    return 3 * x[:, 0]


@pytest.fixture(scope="module")
def runs():
    return runs_of(rough, cube(5), 400)


@pytest.mark.parametrize("surrogate", [line, lambda x: 0 * x[:, 0], lambda x: -5 * x[:, 2]])
def test_they_hold_and_are_narrow_however_poor_the_surrogate(runs, surrogate):
    result = fg.analyze(surrogate, runs, **QUICK)
    assert_holds(result, TRUTH, 0.3)
    assert smooth_ends(result)[1, 2:].max() < 0.08
    assert ends(result)[1].min() > 0.5 / (PARTS.sum() + 0.5)


def test_they_hold_as_often_as_they_claim():
    """Each output is a trial, with noise of its own."""
    inputs = cube(3)
    x = inputs.sample(150)
    noise = np.random.default_rng(0).normal(size=(150, 100))
    y = (3 * x[:, 0] + (x[:, 1] > 0.4))[:, None] + 0.5**0.5 * noise
    runs = fg.Runs.from_arrays(
        x, y, inputs, outputs=[f"{a}{b}" for a in "abcdefghij" for b in "klmnopqrst"]
    )
    result = fg.analyze(lambda x: np.tile(line(x)[:, None], 100), runs, **QUICK)
    lower, upper = smooth_ends(result).reshape(2, 100, 3)
    assert np.all(np.mean((lower <= TRUTH[:3]) & (TRUTH[:3] <= upper), axis=0) >= 0.9)


def test_each_index_bounds_the_other(runs):
    result = fg.analyze(line, runs, index="both", anchor_points=2048)
    (total_lower, first_lower), (total_upper, first_upper) = ends(result).reshape(2, 2, 5)
    assert np.all((first_lower <= total_lower) & (first_upper <= total_upper))
    # The surrogate lacks the step, so only the regression can show that it matters.
    assert 0.05 < total_lower[1] < TRUTH[1]


def test_a_total_index_is_not_estimated_below_the_first_order_one():
    runs = runs_of(lambda x: x @ [2, 1], cube(2, NORMAL), 2000)
    result = fg.analyze(lambda x: x @ [2, 1.6], runs, anchor_points=2048)
    assert result.intervals[0].estimate == pytest.approx(0.8, abs=0.02)


def test_a_dependent_inputs_total_index_is_not_raised():
    inputs = cube(2, NORMAL, correlation=[("x1", "x2", 0.9)])
    runs = runs_of(lambda x: x[:, 0], inputs, 300)
    result = fg.analyze(lambda x: 0.6 * x[:, 0], runs, index="both", anchor_points=2048)
    assert_holds(result, [0.19, 0, 1, 0.81], 0.4)


def test_only_the_safe_interval_holds_a_wave_that_no_one_resolves():
    def wave(x):
        return line(x) + np.sin(300 * x[:, 1])

    runs = runs_of(wave, cube(3), 300)
    assert smooth_ends(fg.analyze(line, runs, **QUICK))[1, 1] < 0.1
    assert ends(fg.analyze(line, runs, **QUICK))[1, 1] > 0.4


@pytest.mark.parametrize("frequency", [60, 3000])
def test_a_wave_that_the_surrogate_knows_is_kept(frequency):
    def wave(x):
        return line(x) + np.sin(frequency * x[:, 1])

    runs = runs_of(lambda x: wave(x) + ripple(x), cube(4), 300)
    assert_holds(fg.analyze(wave, runs, **QUICK), np.array([0.75, 0.5, 0, 0]) / 1.75, 0.6)


def test_labels_counts_and_long_tails():
    inputs = fg.Inputs.from_dict(
        {
            "kind": {"dist": "categorical", "labels": list("abc")},
            "count": {"dist": "integer", "low": 0, "high": 99},
            "size": {"dist": "loguniform", "low": 1, "high": np.exp(12)},
            "a": UNIT,
            "b": UNIT,
        }
    )

    def simulator(x):
        return 1.5 * (x[:, 0] == 1) + x[:, 1] / 50 + np.log(x[:, 2]) / 6 + ripple(x)

    parts = np.array([0.5, 9999 / 12 / 2500, 1 / 3, 0, 0])
    result = fg.analyze(lambda x: x[:, 1] / 50, runs_of(simulator, inputs, 500), **QUICK)
    assert_holds(result, parts / (parts.sum() + 0.5), 0.25)


def test_blocks():
    result = fg.analyze(line, runs_of(rough, cube(5), 400, block_size=20), **QUICK)
    assert_holds(result, TRUTH, 0.25)


@pytest.mark.parametrize("mean_response", [False, True])
def test_repeats(mean_response):
    inputs = cube(5)
    x = inputs.sample(300).repeat(2, axis=0)
    y = rough(x) + np.random.default_rng(0).normal(size=len(x))
    runs = fg.Runs.from_arrays(x, y, inputs)
    result = fg.analyze(line, runs, mean_response=mean_response, **QUICK)
    assert_holds(result, PARTS / (PARTS.sum() + 0.5 + (not mean_response)), 0.35)


def test_a_series_as_a_whole(runs):
    x = runs.read()[0]
    y = np.column_stack([rough(x), 2 * rough(x), ripple(x)])
    series = fg.Runs.from_arrays(x, y, runs.inputs, outputs=["q_t1", "q_t2", "q_t3"])
    result = fg.analyze(lambda x: np.outer(line(x), [1, 2, 0]), series, **QUICK)
    truth = 5 * PARTS / (5 * PARTS.sum() + 3)
    for row, index in zip(result.aggregates, truth, strict=True):
        assert row.smooth_lower <= index <= row.smooth_upper < row.smooth_lower + 0.2


def test_the_chunk_size_and_the_units_change_nothing(runs):
    x, y = runs.read()
    moved = fg.Runs.from_arrays(x, 1e9 + y, runs.inputs)
    result = fg.analyze(lambda x: 1e9 + line(x), moved, chunk_size=37, **QUICK)
    expected = smooth_ends(fg.analyze(line, runs, **QUICK))
    np.testing.assert_allclose(smooth_ends(result), expected, atol=1e-5)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_worth_of_knowing_one_input(sign):
    def options(x):
        return sign * np.column_stack(
            [0 * x[:, 0] + x[:, 3], 4 * (x[:, 0] - 0.6) + ripple(x) + x[:, 3]]
        )

    def surrogate(x):
        return sign * np.column_stack([x[:, 3], 2 * (x[:, 0] - 0.7) + x[:, 3]])

    inputs = cube(4)
    x = inputs.sample(600)
    runs = fg.Runs.from_arrays(x, options(x), inputs, outputs=["wait", "act"])
    result = fg.analyze(
        surrogate, runs, decide=["wait", "act"], minimize=sign < 0, anchor_points=1024
    )
    for worth, truth in zip(result.decisions.inputs, [4 * 0.4**2 / 2, 0, 0, 0], strict=True):
        assert worth.lower <= worth.smooth_lower <= truth <= worth.smooth_upper <= worth.upper
    idle = result.decisions.inputs[1]
    assert idle.smooth_upper < idle.upper / 4
