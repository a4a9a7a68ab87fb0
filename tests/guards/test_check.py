"""Impossible values, wrong distributions, failures and repeats are named, and honest runs pass."""

import numpy as np
import pytest

import floodgate_torch as fg
from floodgate_torch.diagnostics.catalog import STOP_CODES
from tests.cases import assert_holds, cube, refused_as, refuses, runs_of, told
from tests.guards.cases import INPUTS, designed, findings


def simulator(x):
    return x @ [3.0, 2.0, 1.0]


def analysed(x, y=None, accept=None, **options):
    runs = fg.Runs.from_arrays(x, simulator(x) if y is None else y, INPUTS, **options)
    return fg.analyze(simulator, runs, anchor_points=2048, accept=accept)


def test_a_value_outside_the_support_names_its_column_and_row():
    x = INPUTS.sample(50)
    x[17, 1] = 1.2
    with refuses('row 17 .*"x2" is 1.2'):
        designed(x)


def test_a_wrong_marginal_is_named_by_both_tests():
    x = INPUTS.sample(3000)
    x[:, 1] = 0.1 + 0.8 * x[:, 1]
    result = analysed(x, accept=STOP_CODES)
    assert told(result, "wrong_distribution", inputs=["x2"])
    assert told(result, "surrogate_varies_otherwise", targets=["x2"])


@pytest.mark.parametrize("shape", ["trend", "disc"])
def test_undeclared_dependence_names_the_pair(shape):
    x = cube(3, correlation=[("x1", "x3", 0.3)] if shape == "trend" else None).sample(2000)
    if shape == "disc":
        x = x[np.hypot(x[:, 0] - 0.5, x[:, 2] - 0.5) < 0.5]
    assert findings(designed(x))["wrong_dependence"]["inputs"] == ["x1", "x3"]


def test_failed_runs_stop_the_work_unless_dropped_and_then_the_result_says_so():
    x = INPUTS.sample(1000)
    y = np.where(np.arange(1000) % 20 == 3, np.inf, simulator(x))
    with refuses(r'50 of 1,000 runs have no value for "y" \(first at row 3'):
        analysed(x, y)
    result = analysed(x, y, drop_failed=True)
    assert (result.rows, result.left_out["failed"]) == (950, 50)
    assert told(result, "failed_runs")


@pytest.mark.filterwarnings("error")
def test_infinite_outputs_in_neighbouring_runs_raise_no_warning_of_numpy():
    x = INPUTS.sample(100)
    y = simulator(x)
    y[10:12] = np.inf
    assert findings(designed(x, y, drop_failed=True))["failed_runs"]["failed"] == 2


def test_an_undeclared_sentinel_is_pointed_out():
    x = INPUTS.sample(200)
    with refused_as("failure_mark", failed_values=["-9999"]):
        analysed(x, np.where(x[:, 0] > 0.98, -9999, simulator(x)))


def test_scattered_repeats_are_refused():
    x = INPUTS.sample(500)
    with refused_as("repeated_runs", first="1", second="501"):
        designed(np.vstack([x, x[:5]]))


def test_with_too_few_repeats_each_interval_spans_the_noise_and_that_is_explained():
    x = np.vstack([INPUTS.sample(2000), INPUTS.sample(5)])
    result = analysed(x, simulator(x) + np.random.default_rng(0).normal(0, 0.5, len(x)))
    assert result.blocks == 2000
    assert told(result, "noisy")
    signal = np.array([9, 4, 1]) / 12
    for truth in (signal, signal + 0.25):
        assert_holds(result, truth / (signal.sum() + 0.25), width=0.32)


def test_sorting_by_an_input_raises_no_alarm():
    x = INPUTS.sample(6000).round(3)
    assert analysed(x[x[:, 0].argsort()]).warnings == []


def test_a_hundred_inputs_raise_no_alarm():
    runs = runs_of(lambda x: x.sum(axis=1), cube(100), 500)
    assert fg.analyze(lambda x: x.sum(axis=1), runs, k=1, anchor_points=1024).warnings == []


def test_false_alarms_of_the_guards_are_rare():
    """A rate of 1% passes this 98 times in 100, and one of 5% only 6 times."""
    inputs = cube(5)
    alarms = 0
    for seed in range(200):
        x = inputs.sample(100, seed)
        y = np.where(np.arange(100) % 20, simulator(x[:, :3]), np.nan)
        alarms += list(findings(designed(x, y, inputs, drop_failed=True))) != ["failed_runs"]
    assert alarms <= 5


def test_whole_analyses_add_no_frequent_false_alarm():
    def curved(x):
        return np.exp(2 * np.tanh(x[:, 0])) * (1 + x[:, 1]) + x[:, 2:].sum(axis=1)

    suspicions = {"failure_depends_on_inputs", "slight_departure", *STOP_CODES}
    suspicions |= {"paired_runs", "regrouped_runs", "chained_runs"}
    options = {"k": 1, "anchor_points": 2048, "accept": STOP_CODES}
    alarms = 0
    for seed in range(30):
        x = cube(5).sample(100, seed)
        y = np.where(np.random.default_rng(seed).random(100) < 0.01, np.nan, curved(x))
        runs = fg.Runs.from_arrays(x, y, cube(5), drop_failed=True)
        result = fg.analyze(curved, runs, seed=seed, **options)
        alarms += any(diagnostic.code in suspicions for diagnostic in result.diagnostics)
    assert alarms <= 1
