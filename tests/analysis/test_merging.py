"""Outputs that were analysed apart, and then joined in one result."""

import numpy as np
import pytest

import floodgate_torch as fg
from floodgate_torch.analysis.merging import merge_results
from floodgate_torch.results.views import overall
from tests.cases import cube, told


def series_result(name, steps, slopes, rows, **options):
    """Analyse a series whose every step has the indices slopes^2 / sum(slopes^2)."""

    def simulator(x):
        return np.outer(x @ slopes, np.arange(1, steps + 1))

    x = cube(len(slopes)).sample(rows)
    outputs = [f"{name}_t{step}" for step in range(steps)]
    runs = fg.Runs.from_arrays(x, simulator(x), cube(len(slopes)), outputs=outputs)
    return fg.analyze(simulator, runs, anchor_points=2048, **options)


@pytest.mark.parametrize(
    ("other_steps", "truth"), [(3, [0.9, 0.1]), (4, [0.5, 0.5]), (5, [0.1, 0.9])]
)
def test_the_aggregates_of_both_kinds_are_those_of_the_series_with_most_outputs(
    other_steps, truth, tmp_path
):
    main = series_result("p", 4, [3, 1], 200, first_order=True)
    other = series_result("q", other_steps, [1, 3], 100, first_order=True)
    both = merge_results([main, other])
    whole = overall(both)
    for intervals in (whole.intervals, whole.first_order.intervals):
        np.testing.assert_allclose([row.estimate for row in intervals], truth, atol=0.01)
    assert both.intervals == main.intervals + other.intervals
    assert both.summaries == main.summaries | other.summaries
    assert [series.aggregates for series in both.series_aggregates] == [
        main.aggregates,
        other.aggregates,
    ]
    assert both.convergence[-1].upper == [row.upper for row in both.intervals]
    assert both.blind_spot == other.blind_spot
    assert told(both, "analysed_apart", runs=100)
    both.save(tmp_path / "result.json")
    assert fg.Result.load(tmp_path) == both


def test_parts_with_no_target_in_common_have_no_aggregates():
    """Each part chooses its pairs for itself, if there are too many interactions to ask for."""
    main, other = (
        series_result(name, 3, [3, 1], 100, targets=[target], method="classic")
        for name, target in (("p", "x1"), ("q", "x2"))
    )
    both = merge_results([main, other])
    assert (both.aggregates, both.aggregation, both.aggregate_width) == ([], None, None)
    assert "q_t2" in repr(both)
