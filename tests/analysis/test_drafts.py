"""What an analysis makes of a draft, a joint sample or a fixed parameter."""

from dataclasses import replace

import numpy as np
import pytest

import floodgate_torch as fg
from benchmarks import drafts
from tests.cases import NORMAL, UNIT, assert_holds, cube, ends, refuses, runs_of, told


def total(x):
    return x.sum(axis=1)


def test_the_margin_is_that_of_two_variances_and_a_correlation_and_goes_once_confirmed():
    x = cube(2, NORMAL).sample(400)
    draft = fg.Inputs.from_data(x)
    draft = replace(draft, draft=draft.draft.model_copy(update={"rivals": {}, "correlation": []}))
    doubted, confirmed = (
        fg.analyze(total, fg.Runs.from_arrays(x, total(x), inputs))
        for inputs in (draft, replace(draft, draft=None))
    )
    # S = v1 / (v1 + v2), and each v has a relative error of sqrt(2 / n). Skew adds a fifth.
    expected = 1.2 * 2 * 1.96 * 0.25 * np.sqrt(4 / 400)
    assert doubted.width["y"].smooth_mean == pytest.approx(expected, rel=0.35)
    assert_holds(doubted, [0.5, 0.5], width=0.18)
    # A correlation moves S by half its size, and may be that of the runs, give or take sqrt(1 / n).
    of_correlation = 1.2 * 1.96 * np.sqrt(np.corrcoef(x.T)[0, 1] ** 2 + 1 / 400)
    assert doubted.width["y"].mean == pytest.approx(np.hypot(expected, of_correlation), rel=0.35)
    assert confirmed.width["y"].smooth_mean < doubted.width["y"].smooth_mean / 4
    assert "draft" in repr(doubted)
    assert "draft" in doubted._repr_html_()
    assert "draft" not in repr(confirmed)


def test_a_slice_of_the_study_of_drafts_nears_its_level():
    """benchmarks/drafts.py has the whole study."""
    names = ("five skewed laws", "discrete", "no standard law")
    for surrogate, level in {"exact": 0.85, "rough": 0.95}.items():
        trials = [drafts.trial(0, name, 100, "iid", surrogate) for name in names]
        assert np.mean([trial["smooth coverage"].mean() for trial in trials]) >= level


def test_inputs_that_are_drawn_together_are_one_target():
    known = drafts.no_standard_distribution()
    x = known.inputs.sample(1500)
    runs = fg.Runs.from_arrays(x, known.function(x), fg.Inputs.from_data(x))
    result = fg.analyze(known.function, runs, index="both")
    assert [interval.input for interval in result.intervals[:3]] == ["x1+x2", "x3", "x4"]
    assert_holds(result, 2 * [known.total(columns) for columns in ((0, 1), (2,), (3,))], width=0.1)
    assert (
        len(result.warnings)
        == len(
            told(result, "joint_draft", inputs=["x1", "x2"])
            + told(result, "empirical_draft", inputs=["x3"])
        )
        == 2
    )
    with refuses('Ask for them together, as "x1\\+x2"'):
        fg.analyze(known.function, runs, targets=["x1"])


def test_a_draft_beside_an_observed_column_is_counted_too():
    x = cube(2, NORMAL).sample(300)
    drafted = fg.Inputs.from_data({"a": x[:, 0], "b": x[:, 1]}, known={"b": {"dist": "observed"}})
    widths = [
        np.ptp(ends(fg.analyze(total, fg.Runs.from_arrays(x, total(x), inputs))))
        for inputs in (drafted, replace(drafted, draft=None))
    ]
    assert widths[0] > 1.05 * widths[1]


@pytest.mark.parametrize("architecture", ["stack", "mlp"])
def test_a_fixed_parameter_reaches_the_simulator_and_gets_no_interval(architecture):
    runs = runs_of(
        lambda x: x[:, 0] * x[:, 1] + x[:, 2],
        fg.Inputs.from_dict({"a": UNIT, "g": 2, "b": UNIT}),
        60,
    )
    steps = {"steps": 200} if architecture == "mlp" else None
    surrogate = fg.train(
        runs,
        model={"architecture": architecture},
        training=steps,
        split={"folds": 3},
        progress=False,
    )
    assert_holds(fg.analyze(surrogate, runs, anchor_points=4096), [0.8, 0.2], width=0.2)


def test_histograms_count_the_runs_beside_what_the_distribution_expects():
    runs = runs_of(
        total, fg.Inputs.from_dict({"a": UNIT, "n": {"dist": "integer", "low": 1, "high": 4}}), 100
    )
    histograms, x = fg.analyze(total, runs, method="classic").histograms, runs.read()[0]
    assert histograms["a"].counts == np.histogram(x[:, 0], 10, (0, 1))[0].tolist()
    assert (histograms["a"].expected, histograms["n"].expected) == ([10] * 10, [25] * 4)
