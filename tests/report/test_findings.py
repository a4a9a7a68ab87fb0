"""The opening sentences name the leaders, and say nothing that the intervals do not show."""

import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

from floodgate_torch.report.caveats import IF_SMOOTH
from floodgate_torch.report.findings import finding
from floodgate_torch.report.methods import methods_paragraph
from floodgate_torch.report.page import report_page
from floodgate_torch.report.paper import paper_files
from floodgate_torch.report.ranking import ranking_of
from floodgate_torch.report.terminal import as_text
from floodgate_torch.results.answers import Effect, Estimate
from floodgate_torch.runs.outputs import Grid, series
from tests.cases import refuses
from tests.report.examples import result_of, without_tags

pytestmark = pytest.mark.usefixtures("no_figures")
TARGETS = [f"x{number}" for number in range(43)]
END = st.sampled_from([0, 0.001, 0.008, 0.02, 0.05, 0.1, 0.3, 0.32, 0.6, 1])
#: Four ends are drawn in order, and the inner two are the smooth ones.
INTERVAL = st.lists(END, min_size=4, max_size=4).map(lambda ends: np.sort(ends)[[0, 3, 1, 2]])


def with_first_order(totals, firsts, outputs=("y",)):
    result = result_of(totals, targets=TARGETS, outputs=outputs)
    beside = result_of(firsts, "first", TARGETS, outputs).answers
    rows = [replace(row, quantity="index_beside") for row in beside]
    return replace(result, answers=result.answers + rows)


def effect_of(name, direction, lower, upper):
    change = Estimate((lower + upper) / 2, lower - 1, upper + 1, lower, upper)
    return Effect("y", name, [0, 1], [1, 2], [0.5, 1.5], [1.5, 2.5], direction, change)


@pytest.fixture
def ensemble():
    """The surrogate is poor, so only the smooth first-order intervals of 43 inputs are narrow."""
    firsts = [(0, 0.5, 0, 0.03)] * 43
    firsts[20] = (0.1, 0.7, 0.2, 0.3)
    firsts[30] = (0, 0.6, 0.1, 0.22)
    result = with_first_order([(0, 0.7)] * 43, firsts)
    effects = [effect_of("x20", "falls", -12, -8), effect_of("x30", "rises", -1, 5)]
    return replace(result, effects=effects, surrogate_error={"y": 0.28})


def test_narrow_first_order_intervals_name_the_leaders_and_their_directions(ensemble):
    words = finding(ranking_of(ensemble, "y"))
    assert re.fullmatch(
        f"[^.]*2 of the 43 inputs lead[^.]*first-order[^.]*{IF_SMOOTH}:", words.opening
    )
    falling, rising, others = words.items
    assert re.match(r"x20 alone explains 20% to 30%.* y falls \(by 8.0 to 12.0 ", falling)
    # The interval of its change holds zero, so it gets no amount.
    assert re.fullmatch("x30 alone explains 10% to 22%.* y rises", rising)
    assert others.endswith("alone explains at most 3.0%")
    assert re.search("28% .* unexplained.* order of x20 and x30.* total index.* 41 ", words.closing)


def test_the_leaders_open_the_terminal_and_the_page_and_the_rest_are_folded(ensemble):
    text = repr(ensemble)
    assert re.findall(r"^x\d+", text, re.MULTILINE)[:2] == ["x20", "x30"]
    assert "35 more inputs: first-order index at most 0.500 (0.030 if smooth)" in text
    assert max(map(len, text.splitlines())) <= 100
    shown, _, folded = report_page(ensemble).partition('<details class="rest">')
    assert shown.index("x20") < shown.index("<h2>")
    rows = [
        re.findall(r'"row"><bdi>(x\d+)', part) for part in (shown, folded.split("</details>")[0])
    ]
    assert (len(rows[0]), sorted(rows[0] + rows[1])) == (8, sorted(TARGETS))
    assert folded.count('class="band" d="M') == 2
    ax = ensemble.plot(ax=Figure().subplots(), top=2)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["x20", "x30"]


def test_a_figure_of_effects_draws_each_band_and_an_old_curve_has_none(ensemble):
    for ax, trend in zip(ensemble.plot_effects().axes, ["falls", "rises"], strict=True):
        (band,) = ax.collections[0].get_paths()
        assert set(map(tuple, band.vertices)) == {(0, 0.5), (0, 1.5), (1, 1.5), (1, 2.5)}
        assert ax.get_title("right") == trend
    old = replace(ensemble, effects=[Effect("y", "x20", [0, 1], [1, 2])])
    assert old.plot_effects().axes[0].collections[0].get_paths() == []
    assert "no interval" in report_page(old)
    assert not re.search("rises|falls", repr(old))
    with refuses("no curves"):
        replace(ensemble, effects=[]).plot_effects()


@pytest.mark.parametrize(("gap", "is_said"), [(0.1, True), (-0.1, False)])
def test_two_labels_are_told_apart_only_if_their_bands_are(ensemble, gap, is_said):
    inputs = {"inputs": {"x20": {"dist": "categorical", "labels": ["clay", "silt", "sand"]}}}
    effect = Effect("y", "x20", [0, 2], [3, 1], [2 + gap, 0], [4, 2])
    result = replace(ensemble, effects=[effect], provenance={"law": inputs})
    assert ('higher for "clay" than for "sand"' in finding(ranking_of(result, "y")).text) == is_said


def test_an_input_that_acts_only_with_others_is_not_passed_over():
    totals = [(0.1, 0.9), (0.1, 0.9), (0.2, 0.8)]
    result = with_first_order(totals, [(0, 1, 0.4, 0.5), (0, 1, 0, 0.01), (0, 1, 0, 0.01)])
    assert re.search(r"together.* x2 \(20% to 80%\)", finding(ranking_of(result, "y")).brief)


def test_total_indices_that_are_narrow_keep_the_ranking():
    totals = [(0.01, 0.03), (0.01, 0.03), (0.19, 0.21)]
    result = with_first_order(totals, [(0.76, 0.8), (0.76, 0.8), (0.19, 0.21)])
    assert re.search("x2 matters.*by total index", finding(ranking_of(result, "y")).opening)


def test_a_bound_on_the_others_does_not_cover_inputs_that_were_not_asked_about(ensemble):
    some = replace(ensemble, settings={"targets": TARGETS})
    assert "analysed" in finding(ranking_of(some, "y")).others


def test_an_output_about_which_nothing_is_known_gets_one_line():
    known = result_of([(0.5, 0.6), (0.1, 0.2)])
    unknown = result_of([(0, 1), (0, 0.9)], outputs=["vague"])
    result = replace(known, answers=known.answers + unknown.answers)
    assert len([line for line in repr(result).splitlines() if "vague" in line]) == 1
    assert repr(result).count("smooth interval\n") == 1


def test_each_of_a_few_unlike_outputs_gets_its_finding_before_their_mean():
    result = result_of([(0.5, 0.6), (0.1, 0.2)], outputs="pqrst")
    for text in (repr(result), without_tags(report_page(result))):
        assert re.findall(r"For (\w+)", text)[:6] == [*"pqrst", "the"]


@given(st.lists(st.tuples(INTERVAL, INTERVAL), min_size=1, max_size=16))
def test_every_share_and_every_lead_is_true_of_the_intervals_that_it_names(intervals):
    result = with_first_order(*zip(*intervals, strict=True))
    words = finding(ranking_of(result, "y"))
    is_smooth = IF_SMOOTH in words.opening
    ends = {}
    for verb, rows in {"involved": result.intervals, "alone": result.first_order.intervals}.items():
        pairs = [
            (row.smooth_lower, row.smooth_upper) if is_smooth else (row.lower, row.upper)
            for row in rows
        ]
        ends[verb] = dict(zip(TARGETS, 100 * np.array(pairs), strict=False))
    for item in words.items:
        verb = re.search("involved|alone", item)[0]
        assert ("by first-order" in words.opening) == (verb == "alone") or len(intervals) == 1
        numbers = [float(number) for number in re.findall(r"([\d.]+)%", item)]
        named = {point.target: ends[verb][point.target] for point in words.points}
        others = [upper for name, (_, upper) in ends[verb].items() if name not in named]
        if item == words.others:
            assert max(others) <= numbers[0] + 1e-9
        else:
            lower, upper = named[item.split()[0]]
            assert numbers[0] - 1e-9 <= lower <= upper <= numbers[1] + 1e-9
            assert not re.search(r"inputs leads? \(", words.opening) or lower > max(others)
        for ahead, behind in re.findall(
            r"(x\d+) matters (?:more than|most; then) (x\d+)", words.opening
        ):
            assert ends[verb][ahead][0] > ends[verb][behind][1]


def test_the_distribution_index_is_no_share_of_the_variance_and_cites_its_source():
    result = result_of([(0.4, 0.6), (0.1, 0.3)], index="distribution")
    files = paper_files(result, {})
    for text in (as_text(result, 1000), report_page(result), files["indices.md"].decode()):
        assert "of the variation of the whole distribution" in text
        assert not re.search("% of the variance|shares of the variance", text)
    assert "Gamboa" in methods_paragraph(result)
    key = re.search(rb"\\cite\{(gamboa\w+)", files["methods.tex"])[1]
    assert key in files["references.bib"]


def test_a_cell_of_a_map_is_named_by_its_coordinates():
    grid = Grid(["lat", "lon"], [[-30, 30], [0, 90, 180]], ["", ""])
    cells = {1.0: "heat2", 2.0: "heat3", 3.0: "heat4", 5.0: "heat6"}
    result = result_of([(0.5, 0.6), (0.1, 0.2)], outputs=cells.values())
    heat = series("heat", "cell", cells.items(), grid)
    page = report_page(replace(result, series=[heat]))
    assert "For heat at lat 30, lon 0," in page
    assert not re.search(r"heat\d", page)
