"""Runs that differ in one target, on a simulator with a part that no surrogate learns."""

import numpy as np
import pytest

import floodgate_torch as fg
from tests.cases import UNIT, assert_holds, cube, ends, told

INPUTS = cube(4)
#: The wave along the first input has a variance of 1/2, and the second input's line one of 3/4.
TRUTH = np.array([0.5, 0.75, 1 / 12, 0]) / (1.25 + 1 / 12)


def smooth(x):
    return 3 * x[:, 1] + x[:, 2]


def simulator(x):
    return smooth(x) + np.sin(2000 * np.pi * x[:, 0])


def saltelli(count, seed=0, step=None):
    a, b = np.random.default_rng(seed).random((2, count, 4))
    b = b if step is None else (a + step) % 1
    return np.stack([a, *(np.where(swapped, b, a) for swapped in np.eye(4)), b], axis=1).reshape(
        -1, 4
    )


def analysed(x, y=None, surrogate=smooth, **options):
    runs = fg.Runs.from_arrays(x, simulator(x) if y is None else y, INPUTS, drop_failed=True)
    return fg.analyze(surrogate, runs, anchor_points=4096, **options)


@pytest.mark.parametrize("index", ["total", "first"])
def test_pairs_close_the_gap_in_any_order_and_with_failed_runs(index):
    x = np.random.default_rng(1).permutation(saltelli(1000))
    y = np.where(np.arange(len(x)) % 50, simulator(x), np.nan)
    result = analysed(x, y, index=index)
    assert result.surrogate_error["y"] > 0.35
    assert_holds(result, TRUTH, width=0.1)
    assert told(result, "pairs_used", targets=list(INPUTS.names))


def test_they_are_no_wider_than_jansens_estimator_even_with_a_misleading_surrogate():
    x = saltelli(1000)
    y = simulator(x).reshape(-1, 6)
    terms = (y[:, :1] - y[:, 1:5]) ** 2 / 2 / y[:, [0, 5]].var()
    jansen = 2 * 1.96 * terms.std(axis=0) / 1000**0.5
    result = analysed(x, surrogate=lambda x: 2 * x[:, 3] + x[:, 1])
    assert_holds(result, TRUTH, width=jansen.max() * 1.1)
    assert np.ptp(ends(result), axis=0)[3] < 0.01


def test_intervals_from_few_pairs_hold_at_their_level(monkeypatch):
    monkeypatch.setattr("floodgate_torch.analysis.analyze.QUESTIONS", [])
    lower, upper = np.stack([ends(analysed(saltelli(40, s), seed=s)) for s in range(40)], axis=1)
    assert ((lower <= TRUTH) & (upper >= TRUTH)).mean(axis=0).min() >= 0.9


@pytest.mark.parametrize("step", [0.001, 0.5, 0.2])
def test_a_fixed_step_is_no_redraw(step):
    result = analysed(saltelli(200, step=step))
    assert not told(result, "pairs_used")
    assert_holds(result, TRUTH, width=0.8)


def test_repeats_take_the_noise_out_of_pairs_and_a_series_pools_them():
    x = saltelli(500).repeat(2, axis=0)
    noise = np.random.default_rng(0).normal(0, 0.7, (len(x), 3))
    y = (simulator(x)[:, None] + noise) * [1, 2, 3]
    runs = fg.Runs.from_arrays(x, y, INPUTS, outputs=["q_t1", "q_t2", "q_t3"])
    result = fg.analyze(
        lambda x: np.outer(smooth(x), [1, 2, 3]),
        runs,
        mean_response=True,
        alpha=0.001,
        anchor_points=4096,
    )
    assert_holds(result, np.tile(TRUTH, 3), width=0.3)
    for row, truth in zip(result.aggregates, TRUTH, strict=True):
        assert row.smooth_lower <= truth <= row.smooth_upper < row.smooth_lower + 0.2


def test_pairs_are_not_used_when_a_few_repeats_understate_the_noise():
    x = saltelli(200)
    y = smooth(x) + np.random.default_rng(0).normal(0, 0.6, len(x))
    again = y[:72:6] + 0.3 * (-1) ** np.arange(12)
    result = analysed(np.vstack([x, x[:72:6]]), np.append(y, again))
    assert not told(result, "pairs_used")
    assert_holds(result, np.array([0, 9, 1, 0]) / 12 / (10 / 12 + 0.36), width=0.7)


def test_pairs_that_may_hold_noise_are_warned_of_unless_some_input_shows_none():
    x = saltelli(200)
    assert told(
        analysed(x, smooth(x) + np.random.default_rng(0).normal(0, 0.6, len(x))), "noise_in_pairs"
    )
    assert not analysed(x).warnings


def test_a_group_with_a_discrete_input_has_no_pairs_as_a_kept_value_looks_like_a_redrawn_one():
    inputs = fg.Inputs.from_dict({"a": UNIT, "b": UNIT, "c": UNIT, "n": UNIT | {"dist": "integer"}})
    x = saltelli(35)
    x[:, 3] = x[:, 3].round()
    runs = fg.Runs.from_arrays(x, simulator(x) + x[:, 3], inputs)
    result = fg.analyze(smooth, runs, groups={"both": ["a", "n"]}, anchor_points=1024)
    assert told(result, "pairs_used", targets=["b", "c"])
