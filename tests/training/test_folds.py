"""Cross-fitting: no model learns from its own fold, and the fit resumes."""

import shutil
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import torch
from sklearn.linear_model import LinearRegression
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import floodgate_torch as fg
from floodgate_torch.options.fitting import SplitSettings, choose_recipe
from floodgate_torch.surrogates.seen import FRESH
from floodgate_torch.training import fit as fit_module
from floodgate_torch.training import stacking
from floodgate_torch.training.folds import Folds, read_rows
from tests.cases import (
    HELD_OUT,
    ISHIGAMI,
    ROOT,
    THREE_FOLDS,
    cube,
    folds_of,
    ishigami_runs,
    refuses,
    runs_of,
)

SHORT = {"training": {"steps": 3}}
POLYNOMIAL = {"model": {"architecture": "polynomial"}}


@pytest.mark.parametrize(
    "options",
    [SHORT, SHORT | {"model": {"architecture": "stack"}}],
    ids=["network", "stack with a network"],
)
def test_a_folds_outputs_leave_no_trace_in_its_own_model(monkeypatch, options):
    monkeypatch.setattr(stacking, "FEWEST_RUNS_FOR_A_NETWORK", 0)
    runs = ishigami_runs(60)
    x, y = runs.read()
    first = fg.train(runs, **THREE_FOLDS, **options)
    y[folds_of(first, x) == 1] = np.random.default_rng(0).normal(500, 100, (20, 1))
    second = fg.train(fg.Runs.from_arrays(x, y, runs.inputs), **THREE_FOLDS, **options)
    points = torch.from_numpy(runs.inputs.sample(50, 9))
    same = [
        torch.equal(a(points), b(points)) for a, b in zip(first.folds, second.folds, strict=True)
    ]
    assert same == [False, True, False]


@pytest.mark.parametrize(("inputs", "rows"), [(3, 210), (9, 177)], ids=["in stages", "in float32"])
def test_kernels_that_are_tuned_side_by_side_learn_nothing_from_each_other(inputs, rows):
    x = cube(inputs).sample(rows)
    y = np.abs(x[:, 0] - x[:, 1]) + np.random.default_rng(0).normal(0, 0.1, rows)
    first = fg.train(fg.Runs.from_arrays(x, y, cube(inputs)), **THREE_FOLDS)
    in_fold = folds_of(first, x) == 1
    y[in_fold] = np.exp(5 * x[in_fold, 2])
    second = fg.train(fg.Runs.from_arrays(x, y, cube(inputs)), **THREE_FOLDS)
    points = torch.from_numpy(cube(inputs).sample(50, 9))
    torch.testing.assert_close(first.folds[1](points), second.folds[1](points), rtol=0, atol=1e-9)
    assert not torch.allclose(first.folds[0](points), second.folds[0](points))


def test_runs_that_are_held_out_leave_no_trace_and_all_others_are_on_record():
    x, y = ishigami_runs(200).read()
    first = fg.train(fg.Runs.from_arrays(x, y, ISHIGAMI.inputs), split=HELD_OUT, **SHORT)
    seen = first.seen.fold_of(x, np.arange(len(x))) != FRESH
    assert seen.sum() == first.info["train_runs"] + first.info["validation_runs"] < len(x)
    assert np.isin(first.seen.probe_inputs, x[seen]).all()
    y[~seen] = np.random.default_rng(0).normal(0, 9, y[~seen].shape)
    second = fg.train(fg.Runs.from_arrays(x, y, ISHIGAMI.inputs), split=HELD_OUT, **SHORT)
    np.testing.assert_array_equal(first.predict(x[seen]), second.predict(x[seen]))
    assert first.info["validation_error"] == second.info["validation_error"]


def test_the_split_for_one_network_takes_few_bytes_for_each_training_run():
    rows = 1_000_000
    runs = runs_of(lambda x: x, cube(1), rows)
    tracemalloc.start()
    try:
        folds = Folds(runs, [0], SplitSettings(train_runs=rows - 20_000), 0, shuffle=False)
        folds.training_rows(0)
        folds.seen(None)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    # A run has its row and its hash, which is there three times while the record is made.
    assert peak < 5 * 8 * rows


def test_folds_are_even_and_keep_blocks_whole_and_failed_runs_out():
    x, y = ishigami_runs(120, block_size=8).read()
    y[5] = np.nan
    runs = fg.Runs.from_arrays(x, y, ISHIGAMI.inputs, block_size=8, drop_failed=True)
    fit = fg.train(runs, model={"architecture": "polynomial"}, split={"folds": 5}, progress=False)
    folds = folds_of(fit, x)
    assert folds[5] < 0
    folds[5] = folds[4]
    assert (folds.reshape(15, 8) == folds[::8, None]).all()
    assert np.bincount(folds).tolist() == [24] * 5
    assert fit.info["train_runs"] == fg.analyze(fit, runs, method="classic", k=1).rows == 119


def test_runs_that_tie_by_chance_share_a_fold_and_are_all_used():
    x = cube(2).sample(300).round(1)
    runs = fg.Runs.from_arrays(x, x.sum(axis=1), cube(2))
    fit = fg.train(runs, model={"architecture": "polynomial"}, **THREE_FOLDS)
    assert fg.analyze(fit, runs, method="classic", k=1).rows == 300


def test_the_surrogate_is_the_mean_of_its_folds_and_knows_their_error(folded):
    x, y = folded.runs.read()
    fit = folded.surrogate
    by_fold = np.stack([model(torch.from_numpy(x)).numpy() for model in fit.folds])
    np.testing.assert_allclose(fit.predict(x), by_fold.mean(axis=0), rtol=1e-12)
    left_out = by_fold[folds_of(fit, x), np.arange(len(x))]
    assert fit.info["validation_error"]["y"] == pytest.approx(
        np.mean((left_out - y) ** 2) / y.var()
    )


@pytest.mark.parametrize(
    ("rows", "sections", "architecture", "folds"),
    [
        (50, {}, "stack", 10),
        (1000, {}, "stack", 5),
        (20_000, {}, "stack", 5),
        (500_001, {}, "mlp", None),
        (20_000, {"split": {"folds": 4}}, "stack", 4),
        (5000, {"model": {"width": 8}}, "mlp", 5),
        (20_000, {"model": {"width": 8}}, "mlp", None),
        (500_001, {"model": LinearRegression()}, "estimator", 5),
        (50, {"split": HELD_OUT}, "mlp", None),
        (50, {"split": {"validation_runs": 10}}, "mlp", None),
        (50, {"model": {"width": 8}}, "mlp", 5),
        (50, {"training": {"outputs": ["y"]}}, "stack", 10),
        (50, {"model": {"architecture": "gp"}, "split": HELD_OUT}, "gp", None),
    ],
)
def test_the_defaults_follow_the_number_of_runs_and_yield_to_settings(
    rows, sections, architecture, folds
):
    recipe = choose_recipe(rows, rows, **sections)
    assert (recipe.model.architecture, recipe.split.folds) == (architecture, folds)


@pytest.mark.parametrize(
    ("rows", "block_size", "options", "message"),
    [
        (19, None, {}, "19 usable runs.* add runs"),
        (40, 20, {"split": {"folds": 3}}, "in 2 independent sets"),
        (40, 10, {"split": {"folds": 5}}, r"cannot fill 5 folds.*\{folds: 4\}"),
        (40, None, {"split": {"folds": 2}}, "folds is 2"),
        (40, None, {"split": {"folds": 5, "train_runs": 9}}, '"train_runs" holds runs out'),
        (40, None, {"model": {"architecture": "gp", "width": 3}}, "a setting of networks"),
    ],
)
def test_folds_that_cannot_be_made_are_refused(rows, block_size, options, message):
    with refuses(message):
        fg.train(ishigami_runs(rows, block_size=block_size), **options)


@pytest.mark.parametrize("options", [POLYNOMIAL, SHORT], ids=["polynomial", "network"])
def test_a_resumed_fit_repeats_no_finished_fold_and_equals_a_whole_one(here, monkeypatch, options):
    runs = ishigami_runs(45)
    saved = []
    save = fit_module.write_tensors
    whole = fg.train(runs, **THREE_FOLDS, **options)

    def interrupting(path, content):
        save(path, content)
        saved.append(sorted(content["stacks"]))
        if len(saved) == 1:
            raise KeyboardInterrupt

    monkeypatch.setattr(fit_module, "write_tensors", interrupting)
    with pytest.raises(KeyboardInterrupt):
        fg.train(runs, out="fit.ckpt", **THREE_FOLDS, **options)
    with refuses("holds an interrupted fit"):
        fg.train(runs, out="fit.ckpt", **THREE_FOLDS, **options)
    resumed = fg.train(runs, out="fit.ckpt", resume=True, **THREE_FOLDS, **options)
    assert saved == [[0], [0, 1], [0, 1, 2]]
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)
    assert [path.name for path in here.iterdir()] == ["fit.ckpt"]


def test_a_checkpoint_of_version_1_is_never_replaced_unasked(here):
    first = ROOT / "tests/formats/1"
    shutil.copy(first / "mlp.ckpt", "old.ckpt")
    with refuses("exists already"):
        fg.train(first / "runs.h5", 3, out="old.ckpt", model={"width": 8, "depth": 2})
    assert Path("old.ckpt").read_bytes() == (first / "mlp.ckpt").read_bytes()


@pytest.mark.parametrize("rows", [[], [69_999, 3, 65_536, 65_535, 3]])
def test_scattered_rows_are_read_in_the_order_given(rows):
    runs = runs_of(lambda x: x * [1, -1], cube(2), 70_000)
    x, y = runs.read()
    some_x, some_y = read_rows(runs, [1], np.array(rows, dtype=int))
    np.testing.assert_array_equal(some_x, x[rows])
    np.testing.assert_array_equal(some_y, y[rows][:, [1]])


def test_tensorboard_gets_the_likelihood_and_each_folds_error_and_weights(tmp_path):
    fg.train(runs_of(np.exp, cube(1), 30), log_dir=tmp_path, **THREE_FOLDS)
    events = EventAccumulator(str(tmp_path / "train")).Reload()
    (tag,) = (tag for tag in events.Tags()["scalars"] if "likelihood" in tag)
    losses = [event.value for event in events.Scalars(tag)]
    assert losses == sorted(losses, reverse=True)
    assert losses[-1] < losses[0] - 1
    assert [e.step for e in events.Scalars("by fold/eps2 on the runs left out")] == [1, 2, 3]
    weights = [
        e.value for tag in events.Tags()["scalars"] if "weight" in tag for e in events.Scalars(tag)
    ]
    assert sum(weights) == pytest.approx(3)
    assert events.Tags()["images"] == ["fit/predicted against true"]
