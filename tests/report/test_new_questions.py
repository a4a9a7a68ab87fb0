"""A question that the report has never heard of shows in every medium by itself."""

import html
import re
from dataclasses import replace
from pathlib import Path

import pytest

import floodgate_torch as fg
from floodgate_torch.analysis.publishing import draw_result
from floodgate_torch.report.folder import write_numbers
from floodgate_torch.results.answers import Answer
from tests.cases import logged
from tests.report.examples import events_in, logged_text, result_of


def words_in_each_medium(result, tag):
    """Save a result here, load it, and read what each medium shows, without its markup."""
    write_numbers(result, Path())
    result = fg.Result.load(".")
    draw_result(result, Path(), Path("logs"))
    texts = {
        "terminal": repr(result),
        "notebook": result._repr_html_(),
        "TensorBoard": logged_text(events_in("logs/analysis"), tag),
        **{name: Path(name).read_text() for name in ("report.html", "indices.md", "indices.tex")},
    }
    assert r"\input{indices}" in Path("paper.tex").read_text()
    return {
        medium: " ".join(re.sub(r"<[^>]*>|[|&]", " ", html.unescape(text)).split())
        for medium, text in texts.items()
    }


@pytest.mark.usefixtures("here", "no_figures")
def test_rows_of_an_unknown_quantity_become_a_titled_table(caplog):
    result = result_of([(0.4, 0.6), (0.1, 0.3)])
    rows = [
        Answer("mean_slope", "y", "a", -1.5, -2.04, -1.01, -1.6, -1.4),
        Answer("mean_slope", "y", "b", None, 3.0, None, None, None),
    ]
    shown = words_in_each_medium(replace(result, answers=result.answers + rows), "mean_slope")
    for medium, words in shown.items():
        table = words.replace(" to ", " ").partition("Mean slope")[2]
        assert "y a -1.50 -2.1 -1.0 -1.60 -1.40" in table, medium
        assert "y b - 3.00000 open open open" in table, medium
    assert logged(caplog) == []


@pytest.mark.usefixtures("here")
def test_an_unknown_kind_of_index_is_ranked_and_not_called_a_share_of_the_variance(caplog):
    result = result_of([(0.4, 0.6), (0.1, 0.3)], index="entropy")
    for medium, words in words_in_each_medium(result, "intervals/y").items():
        assert re.search("[Ee]ntropy index of", words), medium
        assert "a 0.50 0.40" in words, medium
        assert "of the variance" not in words, medium
    assert "Entropy index" in Path("intervals.svg").read_text()
    assert logged(caplog) == []


def test_a_long_table_says_how_many_rows_the_terminal_leaves_out():
    result = result_of([(0.4, 0.6)])
    rows = [Answer("skew", "y", f"x{number}", 1, 0, 2, 0, 2) for number in range(30)]
    assert "... and 9 more." in repr(replace(result, answers=result.answers + rows))
