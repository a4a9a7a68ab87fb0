"""Analyses in which each run is judged by the fold that never saw it."""

from pathlib import Path

import numpy as np
import pytest
import torch

import floodgate_torch as fg
from benchmarks.problems import problem
from floodgate_torch.inference import resume_file
from floodgate_torch.inference.anchor_pass import AnchorPass
from floodgate_torch.inference.row_tally import RowTally
from floodgate_torch.surrogates.devices import using_threads
from tests.cases import (
    ISHIGAMI,
    NORMAL,
    THREE_FOLDS,
    UNIT,
    assert_holds,
    cube,
    ends,
    folds_of,
    ishigami_runs,
    refuses,
    runs_of,
)

FAST = {"method": "classic", "k": 1}
POLYNOMIAL = {"model": {"architecture": "polynomial"}, **THREE_FOLDS}


def squared_errors(fit, x, folds):
    by_fold = np.stack([model(torch.from_numpy(x)).numpy() for model in fit.folds])
    return (by_fold[folds, np.arange(len(x))] - ISHIGAMI(x)) ** 2


@pytest.mark.parametrize(
    "change",
    [
        lambda x: x,
        lambda x: x[::-1],
        lambda x: x[::2],
        lambda x: np.vstack([ISHIGAMI.inputs.sample(31, 9), x]),
    ],
    ids=["copy", "reordered", "shorter", "longer"],
)
def test_every_run_is_used_and_judged_by_its_own_fold(folded, change):
    x = change(folded.runs.read()[0]).copy()
    result = fg.analyze(folded.ckpt, fg.Runs.from_arrays(x, ISHIGAMI(x), ISHIGAMI.inputs), **FAST)
    recorded = folds_of(folded.surrogate, x)
    folds = np.where(recorded < 0, np.arange(len(x)) % 3, recorded)
    assert (result.rows, result.left_out["seen"]) == (len(x), 0)
    assert result.means[0][1] == pytest.approx(squared_errors(folded.surrogate, x, folds).mean())


def test_a_block_that_every_fold_saw_part_of_is_left_out(folded):
    x, y = folded.runs.read()
    pairs = folds_of(folded.surrogate, x).reshape(-1, 2)
    runs = fg.Runs.from_arrays(x, y, ISHIGAMI.inputs, block_size=2)
    result = fg.analyze(folded.surrogate, runs, **FAST)
    assert result.left_out["seen"] == 2 * (pairs[:, 0] != pairs[:, 1]).sum() > 0


def test_a_rounded_copy_is_refused(folded):
    x, y = folded.runs.read()
    with refuses("with rounded inputs"):
        fg.analyze(folded.surrogate, fg.Runs.from_arrays(x.round(5), y, ISHIGAMI.inputs))


def test_discrete_runs_are_known_by_position_and_later_ones_are_used():
    def function(x):
        return x @ [2, 1, 0]

    inputs = cube(3, {"dist": "integer", "low": 0, "high": 2})
    fit = fg.train(runs_of(function, inputs, 60), **POLYNOMIAL)
    result = fg.analyze(fit, runs_of(function, inputs, 90), alpha=0.001)
    assert result.rows == 90
    assert_holds(result, [0.8, 0.2, 0], width=0.01)


def test_many_later_runs_narrow_the_intervals_down_to_the_surrogates_error(folded):
    few, many = (fg.analyze(folded.surrogate, ishigami_runs(rows), k=2) for rows in (90, 9000))
    assert_holds(few, ISHIGAMI.total_indices, width=0.5)
    assert_holds(many, ISHIGAMI.total_indices, width=1.5 * many.surrogate_error["y"] + 0.02)
    assert many.width["y"].mean < few.width["y"].mean / 2


def test_groups_first_order_indices_and_screening_hold_with_dependent_inputs(device):
    known = problem("correlated")
    runs = runs_of(known.function, known.inputs, 90)
    options = {"index": "both", "groups": {"pair": ["x1", "x2"]}, "threshold": 0.1}
    result = fg.analyze(fg.train(runs, **THREE_FOLDS), runs, device=device, **options)
    total = [known.total(columns) for columns in ((0, 1), (2,), (3,))]
    first = [1 - known.total(columns) for columns in ((2, 3), (0, 1, 3), (0, 1, 2))]
    assert_holds(result, total + first, width=0.15)
    assert list(result.screening["y"].verdicts.values()) == ["matters", "matters", "negligible"]


def test_some_of_many_outputs_can_be_analysed_in_any_order(device):
    weights = np.array([[1.0, 0, 3], [1, 2, 1]])
    runs = runs_of(lambda x: x @ weights, cube(2), 60)
    fit = fg.train(runs, **THREE_FOLDS)
    result = fg.analyze(fit, runs, outputs=["y3", "y1"], alpha=0.001, device=device)
    assert_holds(result, [0.9, 0.1, 0.5, 0.5], width=0.02)


def test_a_column_with_no_distribution_and_a_users_sampler_work_with_folds():
    class Independent:
        def sample(self, rows, rng):
            return rng.normal(size=(rows, 2))

        def redraw(self, x, columns, rng):
            return rng.normal(size=(len(x), len(columns)))

    runs = runs_of(lambda x: x @ [1, 2], cube(2, NORMAL, sampler=Independent()), 300)
    result = fg.analyze(fg.train(runs, **POLYNOMIAL), runs, alpha=0.001, anchor_points=2**15)
    assert_holds(result, [0.2, 0.8], width=0.1)
    x = cube(2).sample(900)
    runs = fg.Runs.from_arrays(x, x @ [1, 2], {"a": UNIT, "weather": {"dist": "observed"}})
    assert_holds(fg.analyze(fg.train(runs, **POLYNOMIAL), runs, alpha=0.001), [0.2], width=0.1)


def test_chunks_and_threads_change_nothing(folded, device):
    options = {"anchor_points": 2048, "device": device}
    with using_threads(2):
        chunked = fg.analyze(folded.surrogate, folded.runs, chunk_size=7, **options)
    expected = fg.analyze(folded.surrogate, folded.runs, **options)
    np.testing.assert_allclose(ends(chunked), ends(expected), atol=1e-9)


@pytest.mark.parametrize(
    ("owner", "step", "calls"), [(RowTally, "evaluate", 8), (AnchorPass, "_evaluate", 3)]
)
def test_a_resumed_analysis_equals_a_whole_one(here, monkeypatch, folded, owner, step, calls):
    options, work, count = {"chunk_size": 10, "anchor_points": 2048}, getattr(owner, step), []
    whole = fg.analyze(folded.surrogate, folded.runs, **options)

    def interrupting(*arguments):
        count.append(1)
        if len(count) == calls:
            raise KeyboardInterrupt
        return work(*arguments)

    monkeypatch.setattr(resume_file, "SECONDS_BETWEEN_SAVES", 1000)
    monkeypatch.setattr(owner, step, interrupting)
    with pytest.raises(KeyboardInterrupt):
        fg.analyze(folded.surrogate, folded.runs, state_file="state", **options)
    assert Path("state").exists()
    assert (
        fg.analyze(folded.surrogate, folded.runs, state_file="state", resume=True, **options)
        == whole
    )


def test_fifty_runs_go_from_a_table_to_a_report(floodgate):
    x = cube(3).sample(50).round(6)
    np.savetxt("runs.csv", np.column_stack([x, x @ [4, 2, 1]]), "%.6f", ",", header="x1,x2,x3,y")
    Path("inputs.yaml").write_text(str(cube(3).to_dict()))
    floodgate("import", "runs.csv", "--inputs", "inputs.yaml", "--out", "runs.h5")
    assert "cross-fitted on 50 runs, in 10 folds" in floodgate("train", "--data", "runs.h5").out
    assert "Runs: 50, in 10 folds" in floodgate("info", "models/runs.ckpt").out
    shown = floodgate("analyze", "--ckpt", "models/runs.ckpt", "--alpha", 0.01).out
    result = fg.Result.load("results/runs")
    assert_holds(result, np.array([16, 4, 1]) / 21, width=0.03)
    assert result.warnings == []
    for text in (shown, Path("results/runs/report.html").read_text(), result._repr_html_()):
        assert "from 50 runs" in text
        assert "may have missed up to 9.3% of the input space" in " ".join(text.split())
