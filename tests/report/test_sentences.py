"""The first line, the tables and the advice claim only what the intervals show."""

import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

import floodgate_torch as fg
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.report.caveats import IF_SMOOTH
from floodgate_torch.report.drawings import rendered
from floodgate_torch.report.findings import finding
from floodgate_torch.report.page import report_page
from floodgate_torch.report.ranking import ranking_of
from floodgate_torch.report.scenes import scene_of
from floodgate_torch.report.sentences import screening_sentence
from floodgate_torch.report.terminal import as_text
from floodgate_torch.results.answers import Answer
from floodgate_torch.results.record import Screening
from tests.cases import ISHIGAMI, cube, ends, ishigami_runs, rough, smooth_ends
from tests.report.examples import QUICKLY, result_of

END = st.sampled_from([0, 1e-12, 0.001, 0.005, 0.008, 0.02, 0.3, 0.32, 0.9, 1])


def first_line(result):
    return as_text(result, width=1000).splitlines()[0]


@pytest.mark.parametrize(
    ("intervals", "sentence"),
    [
        ([(0.1, 0.9), (0, 0.6), (0, 0.5)], "too wide to rank the inputs"),
        (
            [(0.6, 0.7), (0.2, 0.3), (0, 0.1)],
            "a matters most; then b; then c (by total index, at 95%",
        ),
        ([(0.4, 0.6), (0.3, 0.5), (0, 0.1)], "a and b matter more than c ("),
        (
            [(0.4, 0.6), (0.2, 0.5), (0, 0.3)],
            "a matters more than c, but not clearly more than b (",
        ),
        ([(0.008, 0.02), (0, 0.005), (0, 0.001)], "no input is shown to matter"),
        ([(0.32, 0.35), (0.32, 0.34), (0.31, 0.34)], "the inputs matter about equally"),
        ([(0.01, 0.1), (0, 0.09), (0, 0.09)], "too wide to rank"),
        ([(0.9, 1), (0.006, 0.008), (0, 0.001)], "a matters more than the other 2 ("),
        (
            [(0.8, 0.9), (0.5, 0.6), (0.3, 0.55), (0.3, 0.4), (0, 0.1)],
            "a matters most; then b, c and d (with b above d); then e (",
        ),
    ],
)
def test_the_first_line_claims_only_the_order_that_the_intervals_show(intervals, sentence):
    assert sentence in first_line(result_of(intervals))
    assert IF_SMOOTH not in first_line(result_of(intervals)).lower()


def test_an_order_that_needs_the_smooth_intervals_states_their_condition():
    line = first_line(result_of([(0.3, 0.7, 0.5, 0.6), (0.2, 0.6, 0.3, 0.4)]))
    assert re.fullmatch(f"[^.]*a matters more than b[^.]*{IF_SMOOTH}. On that condition, .*", line)
    finer = result_of([(0.5, 0.7, 0.6, 0.65), (0.4, 0.6, 0.5, 0.55), (0, 0.1, 0, 0.05)])
    safe, _, conditional = finding(ranking_of(finer, "y")).text.lower().partition(IF_SMOOTH)
    assert ("a and b matter more" in safe, "a matters most; then b" in conditional) == (True, True)
    only_smooth = replace(result_of([(0.5, 0.6), (0.3, 0.4)]), allows_for_unseen=False)
    assert IF_SMOOTH in first_line(only_smooth).split(". ")[0]


def test_the_table_is_ranked_and_rounded_outwards():
    result = fg.analyze(rough, ishigami_runs(500), targets=["x3", "x1", "x2"], **QUICKLY)
    rows = [line.split() for line in repr(result).splitlines() if re.match(r"x\d  ", line)]
    assert [row[0] for row in rows] == ["x1", "x2", "x3"]
    outwards = (np.array([row[2:4] for row in rows], float) - ends(result).T[[1, 2, 0]]) * [-1, 1]
    assert ((outwards >= 0) & (outwards < 0.001)).all()
    smooth = smooth_ends(result).T[[1, 2, 0]]
    outwards = (np.array([row[4:7:2] for row in rows], float) - smooth) * [-1, 1]
    assert ((outwards >= 0) & (outwards <= 0.001)).all()


@pytest.mark.parametrize(
    ("ends", "shown"),
    [
        ((0.4117, 0.5276, 0.4617, 0.4776), "0.470 0.411 0.528 0.461 to 0.478"),
        ((0.2017, 0.7076, 0.2617, 0.6776), "0.47 0.20 0.71 0.26 to 0.68"),
        ((0, 0.0301, 0, 7e-13), "0.000 0.000 0.031 0.000 to 0.001"),
        ((0, 0.0301, 0, 0), "0.000 0.000 0.031 0.000 to 0.001"),
        ((0, 1, 0.02, 1), "- 0.00 1.00 0.02 to 1.00"),
    ],
)
def test_ends_are_rounded_outwards_to_at_most_three_decimals(ends, shown):
    (row,) = (
        line for line in repr(result_of([ends, (0.5, 0.9)])).splitlines() if line.startswith("a  ")
    )
    assert " ".join(row.split()[1:7]) == shown


@pytest.mark.parametrize(("lower", "named"), [(0.1, True), (-0.1, False), (None, False)])
@pytest.mark.usefixtures("no_figures")
def test_a_winner_needs_a_positive_lower_end_and_any_end_may_be_open(lower, named):
    lead = 1.0, lower, None, 0.9, 1.1
    unknown = [None] * 5
    result = result_of([(0.5, 0.6)])
    rows = [
        Answer("lead", "y", "", *lead, kind="highest"),
        *(Answer("probability_best", option, "", 0.5, 0.4, 0.6, 0.4, 0.6) for option in "yz"),
        Answer("worth_of_target", "", "a", 0.0, 0.0, None, 0.0, 0.1),
        Answer("worth_of_all", "", "", *unknown),
        Answer("mean", "y", "", *lead),
        Answer("sd", "y", "", *unknown),
        *(Answer("quantile", "y", "", *lead, kind=level) for level in ("0.05", "0.5", "0.95")),
    ]
    result = replace(result, answers=result.answers + rows)
    assert ("y has the highest mean" in first_line(result)) == named
    page = report_page(result)
    for text in (repr(result), result._repr_html_(), re.sub("<[^>]*>", "", page)):
        assert not re.search(r"\b(None|nan|inf)\b", text)
    assert rendered(scene_of(result, "summaries", None), ["svg"])
    lines = result.plot_decision(ax=Figure().subplots()).lines
    assert [len(line.get_xdata()) for line in lines if line.get_marker() == ">"] == [2]


def test_the_error_the_width_and_the_advice_belong_to_the_output_that_is_named():
    def simulator(x):
        return np.column_stack([x.sum(axis=1), x[:, 0] + 0.3 * np.sin(20 * x[:, 1])])

    def surrogate(x):
        return np.column_stack([x.sum(axis=1), x[:, 0]])

    x = cube(2).sample(100)
    runs = fg.Runs.from_arrays(x, simulator(x), cube(2), outputs=["easy", "hard"])
    result = fg.analyze(surrogate, runs, anchor_points=1024)
    (line,) = (line for line in as_text(result, 1000).splitlines() if "misses" in line)
    name, error, width = re.search(r"For (\w+),.* ([\d.]+)% .* ([\d.]+) wide", line).groups()
    assert float(error) == pytest.approx(100 * result.surrogate_error[name], abs=0.5)
    assert float(width) == pytest.approx(result.width[name].mean, abs=0.005)
    assert result.width[name].advice in " ".join(repr(result).split())


@given(
    st.lists(st.tuples(END, END).map(sorted), min_size=1, max_size=8),
    st.sampled_from(["total", "first", "shapley", "interaction"]),
)
def test_any_intervals_can_be_put_in_words(intervals, index):
    result = result_of(intervals, index)
    texts = [re.sub("<[^>]*>", "\n", result._repr_html_())]
    if "do not show" not in first_line(result):
        texts.append(repr(result))
    for text in texts:
        assert all(re.search(f"^{row.input}\\b", text, re.MULTILINE) for row in result.intervals)


def test_a_line_never_ends_between_a_flag_and_its_number():
    note = Code.UNCODED_NOTE(text="Repeat the command with --width 0.012 --max-runs 202")
    result = result_of([(0.4, 0.6)]).with_diagnostics([note])
    for width in range(30, 50):
        text = as_text(result, width)
        assert "--width 0.012" in text
        assert "--max-runs 202" in text


@pytest.mark.usefixtures("no_figures")
def test_the_reader_meets_none_of_our_inner_words():
    runs = ishigami_runs(40, block_size=5)
    result = fg.analyze(rough, runs, index="both", threshold=0.1, **QUICKLY)
    page = report_page(result).partition("<body>")[2].partition("How to repeat")[0]
    assert result.warnings
    for text in (repr(result), result._repr_html_(), re.sub("<[^>]*>", "", page)):
        # The methods are for specialists.
        plain = text.partition("We estimated")[0]
        assert not re.search(r"eps2|anchored|\bblocks?\b|\bfolds?\b|held-out", plain)
        assert not re.search(r"\blaws?\b|certain|\b[0-9a-f]{32}\b", text)


def test_an_undecided_input_is_given_with_the_interval_behind_its_verdict():
    verdicts = {"x1": "undecided", "x2": "matters"}
    screening = Screening(verdicts, {"x1": [0.0125, 0.6789], "x2": [0.2345, 0.9]}, [], None)
    result = result_of([(0.4, 0.6), (0.3, 0.5)])
    result = replace(result, screening={"y": screening}, settings={"threshold": 0.05})
    sentence = screening_sentence(result, "y")
    assert "0.012 to 0.679" in sentence
    assert "0.234" not in sentence


def test_the_runs_that_are_forecast_halve_the_width_for_a_fixed_surrogate():
    def close(x):
        return ISHIGAMI(x)[:, 0] + 0.1 * np.cos(3 * x[:, 0] + x[:, 2])

    before = fg.analyze(close, ishigami_runs(400)).width["y"]
    after = fg.analyze(close, ishigami_runs(400 + before.more_runs)).width["y"]
    assert after.mean / before.mean == pytest.approx(0.5, abs=0.1)
