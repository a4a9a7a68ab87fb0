"""An answer under other distributions stands beside the original one, and every file says so."""

from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest

import floodgate_torch as fg
from floodgate_torch.report.caveats import IF_SMOOTH
from floodgate_torch.report.comparison import compared, moves_sentence
from floodgate_torch.results.answers import Changed, Under
from tests.cases import UNIT, cube, write_folder
from tests.report.examples import result_of


def under(new_intervals, original_intervals):
    """Make a result for a narrower uniform distribution of x1, of which x3 has no new index."""
    other = fg.Inputs.from_dict({"x1": UNIT | {"high": 0.5}, "x2": UNIT, "x3": UNIT})
    changes = Under({"x1": Changed("", "")}, 47.2, 100, 0, other.to_dict())
    targets = ["x1", "x2", "x3"]
    return replace(
        result_of(new_intervals, targets=targets),
        under=changes,
        original=result_of([*original_intervals, (0, 0.1)], targets=targets),
        provenance={"law": cube(3).to_dict()},
    )


@pytest.mark.usefixtures("here")
def test_both_answers_and_the_worth_of_the_runs_are_in_every_medium():
    write_folder(under([(0.1, 0.2), (0.7, 0.9)], [(0.5, 0.6), (0.3, 0.8)]), Path())
    result = fg.Result.load(".")
    assert result.original.to_frame().upper.tolist() == [0.6, 0.8, 0.1]
    texts = [repr(result), *(Path(name).read_text() for name in ("report.html", "methods.md"))]
    for text in (" ".join(text.split()) for text in texts):
        assert "uniform from 0 to 0.5 in place of uniform from 0 to 1" in text
        assert " 47" in text
    row = "| x1 | 0.150 | 0.100 to 0.200 | 0.100 to 0.200 | 0.550 | 0.500 to 0.600 |"
    assert row in Path("indices.md").read_text().split("\n\n")[1]
    assert "| uniform from 0 to 1 | uniform from 0 to 0.5 |" in Path("distributions.md").read_text()
    assert pd.read_csv("answers.csv").query("quantity == 'original_index'").upper[0] == 0.6
    for figure in ("under.svg", "intervals.svg"):
        assert "other distributions of x1" in Path(figure).read_text()


@pytest.mark.parametrize(
    ("new", "claim", "needs_condition"),
    [
        ((0.1, 0.2), "x1 is 10% to 20%, down from 50% to 60%", False),
        ((0.55, 0.9, 0.7, 0.8), "x1 is 70% to 80%, up from 50% to 60%", True),
        ((0.55, 0.9), "do not show", False),
    ],
)
def test_a_change_is_claimed_only_where_the_intervals_lie_apart(new, claim, needs_condition):
    result = under([new, (0.3, 0.4)], [(0.5, 0.6), (0.3, 0.4)])
    sentence = moves_sentence(compared(result, "y"))
    assert claim in sentence
    assert (IF_SMOOTH in sentence, "x2" in sentence) == (needs_condition, False)
