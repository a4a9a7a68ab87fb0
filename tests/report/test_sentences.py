"""What the first line, the advice and the pictures claim."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import floodgate_torch as fg
from floodgate_torch.report.live_log import LiveLog
from floodgate_torch.report.terminal import as_text
from floodgate_torch.results.record import Interval
from tests.cases import ISHIGAMI, NORMAL, cube, ishigami_runs, rough, runs_of

END = st.sampled_from([0, 1e-12, 0.001, 0.005, 0.008, 0.02, 0.3, 0.32, 0.9, 1])


@pytest.mark.parametrize(
    ("intervals", "sentence"),
    [
        ([(0.1, 0.9), (0, 0.6), (0, 0.5)], "too wide to rank the inputs of y."),
        ([(0.6, 0.7), (0.2, 0.3), (0, 0.1)], "a is ahead; then b; then c (at 95% confidence"),
        ([(0.4, 0.6), (0.3, 0.5), (0, 0.1)], "a and b are ahead of c (at 95% confidence in"),
        ([(0.4, 0.6), (0.2, 0.5), (0, 0.3)], "a is ahead of c at 95% confidence, but not of b."),
        ([(0.008, 0.02), (0, 0.005), (0, 0.001)], "a is ahead of b and c at 95% confidence. a"),
        ([(0.32, 0.35), (0.32, 0.34), (0.31, 0.34)], "the inputs matter about equally"),
    ],
)
def test_the_first_line_claims_only_the_order_that_the_intervals_show(intervals, sentence):
    rows = [
        Interval("y", n, "total", "anchored", sum(e) / 2, *e)
        for n, e in zip("abc", intervals, strict=True)
    ]
    assert sentence in repr(fg.Result("anchored", 0.05, 100, 100, rows)).splitlines()[0]


@given(
    st.lists(st.tuples(END, END).map(sorted), min_size=1, max_size=8),
    st.sampled_from(["total", "first", "shapley", "interaction"]),
)
def test_any_intervals_can_be_put_in_words(intervals, index):
    rows = [
        Interval("y", f"x{j}", index, "anchored", sum(e) / 2, *e) for j, e in enumerate(intervals)
    ]
    result = fg.Result("anchored", 0.05, 100, 100, rows)
    for text in (repr(result), result._repr_html_()):
        assert all(row.input in text for row in rows)


@pytest.mark.parametrize("width", range(30, 50))
def test_a_line_never_ends_between_a_flag_and_its_number(width):
    note = "Repeat the command with --width 0.012 --max-runs 202"
    rows = [Interval("y", "a", "total", "anchored", 0.5, 0.4, 0.6)]
    text = as_text(fg.Result("anchored", 0.05, 100, 100, rows, notes=[note]), width)
    assert "--width 0.012" in text
    assert "--max-runs 202" in text


def test_the_reader_meets_none_of_our_own_words(tmp_path):
    result = fg.analyze(rough, ishigami_runs(40, block_size=5), index="both", threshold=0.1)
    result.save_report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text().partition("<body>")[2].partition("How to repeat")[0]
    assert result.warnings
    for text in (repr(result), result._repr_html_(), re.sub("<[^>]*>", "", page)):
        # The methods are for specialists.
        plain = text.partition("We estimated")[0]
        assert not re.search(r"eps2|anchored|\bblocks?\b|\bfolds?\b|held-out", plain)
        assert not re.search(r"\blaws?\b|certain|\b[0-9a-f]{32}\b", text)


def test_the_runs_that_are_forecast_halve_the_width_for_a_fixed_surrogate():
    def close(x):
        return ISHIGAMI(x)[:, 0] + 0.1 * np.cos(3 * x[:, 0] + x[:, 2])

    before = fg.analyze(close, ishigami_runs(400)).width["y"]
    after = fg.analyze(close, ishigami_runs(400 + before.more_runs)).width["y"]
    assert after.mean / before.mean == pytest.approx(0.5, abs=0.1)


def test_a_main_effect_is_the_mean_given_the_input_under_dependence_too():
    def total(x):
        return x.sum(axis=1)

    runs = runs_of(total, cube(3, NORMAL, correlation=[("x1", "x2", 0.5)]), 200)
    glimpse = fg.analyze(total, runs, method="classic").glimpse
    for name, slope in {"x1": 1.5, "x3": 1}.items():
        curve = glimpse.curves["y"][name]
        np.testing.assert_allclose(curve.y, slope * np.array(curve.x), atol=0.03)
    np.testing.assert_allclose(glimpse.outputs["y"], runs.read()[1][:, 0])


def test_predictions_in_the_report_are_those_of_the_folds_that_never_saw_the_runs(folded):
    result = fg.analyze(folded.surrogate, folded.runs, method="classic")
    true, predicted = (
        np.array(each["y"]) for each in (result.glimpse.outputs, result.glimpse.predicted)
    )
    assert np.mean((true - predicted) ** 2) / true.var(ddof=1) == pytest.approx(
        result.surrogate_error["y"]
    )


def test_tensorboard_sees_the_intervals_narrow_before_the_analysis_ends(tmp_path):
    log, on_disk = LiveLog(tmp_path), []

    def watch(result):
        log(result)
        events = EventAccumulator(str(tmp_path / "analysis-live")).Reload()
        low, high = (events.Scalars(t)[-1].value for t in sorted(events.Tags()["scalars"])[0:3:2])
        on_disk.append(high - low)

    fg.analyze(rough, ishigami_runs(4000), chunk_size=250, watch=watch)
    log.close()
    assert len(on_disk) > 16
    assert on_disk[-1] < on_disk[15] < on_disk[0] / 2
