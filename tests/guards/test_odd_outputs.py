"""Outputs that mislead, and ranges that no run reaches, are named."""

import numpy as np
import pytest

import floodgate_torch as fg
from floodgate_torch.diagnostics.catalog import STOP_CODES
from tests.cases import UNIT, assert_holds, refuses, succeeded, told
from tests.guards.cases import INPUTS, TRUTH, designed, findings, linear, table
from tests.importing.test_finding_inputs import drafted

X = INPUTS.sample(300)
pytestmark = pytest.mark.usefixtures("here")


def read(y, inputs=INPUTS, **options):
    return drafted(table(X, y), inputs, **options)


def in_result(runs, code, **facts):
    return told(fg.analyze(linear, runs, method="classic", k=1, accept=STOP_CODES), code, **facts)


@pytest.mark.parametrize("values", [[-4.25e12], [8.5e4, 3e3]])
def test_a_run_that_blew_up_is_named_once_and_the_advice_removes_it(values):
    y = linear(X)
    y[40 : 40 + len(values)] = values
    (warning,) = in_result(read(y), "blown_up", value=values[0], place="runs.csv, line 42")
    mended = read(y, failed_values=warning.facts["failed_values"], drop_failed=True)
    assert (succeeded(mended), in_result(mended, "blown_up")) == (300 - len(values), [])


def test_a_long_tail_of_any_sign_is_noted_but_a_rare_event_is_not():
    (note,) = in_result(read(-np.exp(2 * linear(X))), "long_tail")
    assert "log" not in note.facts
    assert not in_result(read(1.0 * (linear(X) > np.quantile(linear(X), 0.96))), "long_tail")


def test_a_long_tail_is_offered_its_logarithm_whose_indices_then_hold():
    y = np.exp(2 * linear(X))
    assert in_result(read(y), "long_tail", log=["y"])
    assert "blown_up" not in findings(designed(X, y))
    runs = read(y, log=["y"])
    result = fg.analyze(lambda x: 2 * linear(x), runs, anchor_points=4096)
    assert (result.outputs, told(result, "long_tail")) == (("log(y)",), [])
    assert_holds(result, TRUTH, 0.02)
    assert not findings(designed(X))


def test_only_a_positive_output_has_a_logarithm():
    with refuses("is 0 in run 8"):
        read(np.where(np.arange(300) == 7, 0, linear(X)), log=["y"])
    with refuses('"z"'):
        read(linear(X), log=["z"])


@pytest.mark.parametrize(
    ("end", "key", "value"), [("upper", "high", 1.06), ("lower", "low", -0.06)]
)
def test_an_end_that_no_run_comes_near_is_named(end, key, value):
    inputs = fg.Inputs.from_dict({"x1": UNIT, "x2": UNIT | {key: value}, "x3": UNIT})
    facts = findings(designed(X, inputs=inputs))["range_not_reached"]
    assert (facts["input"], facts["end"], facts["declared"]) == ("x2", end, value)


@pytest.mark.parametrize(
    ("failed", "names"),
    [
        (X[:, 1] > 0.9, ["x2"]),
        (np.abs(X[:, 2] - 0.5) < 0.05, ["x3"]),
        ((X[:, 0] - 0.5) * (X[:, 2] - 0.5) > 0.1, ["x1", "x3"]),
        (np.arange(300) % 10 == 0, []),
    ],
    ids=["at an end", "in a band", "in two corners", "anywhere"],
)
def test_failures_that_cluster_name_the_inputs_that_predict_them(failed, names):
    runs = designed(X, np.where(failed, np.nan, linear(X)), drop_failed=True)
    code = "failure_depends_on_inputs" if names else "failed_runs"
    assert findings(runs)[code]["inputs"] == names


@pytest.mark.parametrize(
    ("change", "mark"),
    [
        (lambda x, y: np.where(x[:, 2] > 0.93, 0, 10 + y), "0"),
        (lambda x, y: np.where(x[:, 2] > 0.93, 0, y - 3), "0"),
        (lambda x, y: np.where(x[:, 2] > 0.97, 123.25, y), "123.25"),
        (lambda x, y: np.where(np.arange(400) == 7, -1, 10 + y), "-1"),
        (lambda x, y: np.where(np.arange(400) > 380, 0, y), "0"),
        (lambda x, y: np.maximum(y - 2, 0), None),
        (lambda x, y: y.round(), None),
        (lambda x, y: y.round(2), None),
    ],
)
def test_an_output_that_may_mark_a_crash_is_named_but_a_floor_is_not(change, mark):
    x = INPUTS.sample(400)
    facts = findings(designed(x, change(x, linear(x)))).get("failure_mark", {})
    assert facts.get("failed_values") == ([mark] if mark else None)
