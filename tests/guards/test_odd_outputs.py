"""Outputs that mislead, and ranges that no run reaches, are named."""

import numpy as np
import pandas as pd
import pytest

import floodgate_torch as fg
from floodgate_torch.diagnostics.catalog import STOP_CODES
from tests.cases import UNIT, assert_holds, refuses, succeeded, told
from tests.guards.test_designs import INPUTS, TRUTH, linear
from tests.importing.test_finding_inputs import drafted

X = INPUTS.sample(300)
pytestmark = pytest.mark.usefixtures("here")


def read(y, inputs=INPUTS, **options):
    return drafted(pd.DataFrame(X, columns=INPUTS.names).assign(y=y), inputs, **options)


def said(runs, code, **facts):
    return told(fg.analyze(linear, runs, method="classic", k=1, accept=STOP_CODES), code, **facts)


@pytest.mark.parametrize("values", [[-4.25e12], [8.5e4, 3e3]])
def test_a_run_that_blew_up_is_named_once_and_the_advice_removes_it(values):
    y = linear(X)
    y[40 : 40 + len(values)] = values
    (warning,) = said(read(y), "blown_up", value=values[0], place="runs.csv, line 42")
    mended = read(y, failed_values=warning.facts["failed_values"], drop_failed=True)
    assert (succeeded(mended), said(mended, "blown_up")) == (300 - len(values), [])


def test_a_long_tail_is_offered_its_logarithm_whose_indices_then_hold():
    y = np.exp(2 * linear(X))
    assert said(runs := read(y), "long_tail", log=["y"])
    assert not said(runs, "blown_up")
    runs = read(y, log=["y"])
    result = fg.analyze(lambda x: 2 * linear(x), runs, anchor_points=4096)
    assert (result.outputs, told(result, "long_tail")) == (("log(y)",), [])
    assert_holds(result, TRUTH, 0.02)
    assert not said(read(linear(X)), "long_tail")


def test_only_a_positive_output_has_a_logarithm():
    with refuses("is 0 in run 8"):
        read(np.where(np.arange(300) == 7, 0, linear(X)), log=["y"])
    with refuses('"z"'):
        read(linear(X), log=["z"])


@pytest.mark.parametrize(
    ("end", "key", "value"), [("upper", "high", 1.06), ("lower", "low", -0.06)]
)
def test_an_end_that_no_run_comes_near_is_named(end, key, value):
    law = fg.Inputs.from_dict({"x1": UNIT, "x2": UNIT | {key: value}, "x3": UNIT})
    assert said(read(linear(X), law), "range_not_reached", input="x2", end=end, declared=value)
    assert not said(read(linear(X)), "range_not_reached")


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
    runs = read(np.where(failed, np.nan, linear(X)), drop_failed=True)
    found = said(runs, "failure_depends_on_inputs")
    assert [name for warning in found for name in warning.facts["inputs"]] == names
