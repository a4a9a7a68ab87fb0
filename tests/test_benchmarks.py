"""The long studies count rightly, and the manual shows their tables as they were measured."""

import numpy as np
import pandas as pd
import pytest

from benchmarks import harness, pages, scoring
from benchmarks.__main__ import study_names
from benchmarks.common import total_indices
from tests.cases import ISHIGAMI

BLOCKS = {
    block["name"]: block[0]
    for page in pages.DOCS.glob("*.md")
    for block in pages.BLOCK.finditer(page.read_text("utf-8"))
}


def scores_of(trials, misses):
    """Each trial has one answer, whose smooth interval misses in the first so many."""
    ends = np.array([[0.5], [0.1], [0.9], [0.4], [0.6]])
    truths = [0.7] * misses + [0.5] * (trials - misses)
    return pd.concat(
        scoring.score_ends(ends, truth, trial=number, group="all")
        for number, truth in enumerate(truths)
    )


def test_both_intervals_are_counted_side_by_side():
    table = scoring.summarise(scores_of(trials=20, misses=3), ["group"]).reset_index()
    assert pages.as_markdown(table).splitlines()[-1] == "| all | 20 | 100% (85%) | 0.80 (0.20) |"


def test_too_few_trials_give_widths_but_no_coverage():
    table = scoring.summarise(scores_of(trials=19, misses=3), ["group"]).reset_index()
    assert pages.as_markdown(table).splitlines()[-1] == "| all | 19 |  | 0.80 (0.20) |"


def test_a_single_miss_is_never_rounded_away():
    assert "99.9%" in pages.as_markdown(pd.DataFrame({"coverage": [0.99999]}))


def test_indices_by_quadrature_agree_with_a_closed_form():
    indices = total_indices(ISHIGAMI, ISHIGAMI.inputs, 2**14)
    assert indices == pytest.approx([0.5576, 0.4424, 0.2437], abs=2e-3)


def test_a_finished_trial_is_not_made_again(tmp_path, monkeypatch):
    monkeypatch.setattr(harness, "CACHE", tmp_path)
    monkeypatch.setenv("WORKERS", "1")
    made = []

    def trial(number):
        made.append(number)
        return {"square": number**2}

    bench = harness.Bench()
    bench.run(trial, bench.cases(2))
    assert list(bench.run(trial, bench.cases(3))["square"]) == [0, 1, 4]
    assert made == [0, 1, 2]


@pytest.mark.parametrize("name", BLOCKS)
def test_a_page_shows_a_table_as_it_is_in_the_results(name):
    assert BLOCKS[name] == pages.filled_block(name)


def test_the_list_of_studies_names_every_one():
    listing = (harness.HERE / "README.md").read_text("utf-8")
    assert [name for name in study_names() if f"| `{name}" not in listing] == []
