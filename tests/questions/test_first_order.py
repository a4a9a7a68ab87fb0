"""First-order indices beside the total ones."""

import numpy as np
import pytest

import floodgate_torch as fg
from floodgate_torch.report.page import report_page
from floodgate_torch.results.views import overall
from tests.cases import ISHIGAMI, ishigami_runs, rough


def test_they_hold_are_stored_and_can_only_tighten_the_totals(here):
    runs = ishigami_runs(400)
    result = fg.analyze(rough, runs, first_order=True)
    alone = fg.analyze(rough, runs).intervals
    beside = result.first_order.intervals
    for total, plain, first in zip(result.intervals, alone, beside, strict=True):
        assert (total.lower, total.upper) == (max(plain.lower, first.lower), plain.upper)
    for row, truth in zip(result.first_order.intervals, ISHIGAMI.first_indices, strict=True):
        assert (row.index, row.lower <= truth <= row.upper < row.lower + 0.2) == ("first", True)
    result.save("result.json")
    assert fg.Result.load("result.json") == result
    assert ">first-order</th>" in report_page(result)


@pytest.mark.parametrize("outputs", [["q_t1", "q_t2", "q_t3", "q_t4"], ["p", "q", "r", "s"]])
def test_an_aggregate_has_them_too(outputs):
    x, sizes = ishigami_runs(400).read()[0], np.array([1, -2, 3, 4])
    runs = fg.Runs.from_arrays(x, ISHIGAMI(x) * sizes, ISHIGAMI.inputs, outputs=outputs)
    result = fg.analyze(lambda x: np.outer(rough(x), sizes), runs, first_order=True)
    first = overall(result).first_order.intervals
    for row, truth in zip(first, ISHIGAMI.first_indices, strict=True):
        assert row.lower <= truth <= row.upper < row.lower + 0.2


@pytest.mark.parametrize(("flags", "expected"), [((), True), (("--index", "total"), False)])
def test_a_command_finds_them_unless_an_index_is_named(
    floodgate, folded, flags, expected, monkeypatch
):
    monkeypatch.setattr("floodgate_torch.analysis.publishing.draw_result", lambda *_: None)
    floodgate("analyze", "--ckpt", folded.ckpt, "--out", "out", "--anchor-points", 1024, *flags)
    assert bool(fg.Result.load("out").first_order) is expected
