"""`start=`: a fit goes on from another, and no run that an ancestor saw may judge it."""

import numpy as np
import pytest
import torch
from torch import nn

import floodgate_torch as fg
from benchmarks.common import relative_error
from floodgate_torch.surrogates.seen import FRESH, SEEN_BY_ALL
from tests.cases import (
    HELD_OUT,
    ISHIGAMI,
    ROOT,
    THREE_FOLDS,
    cube,
    folds_of,
    ishigami_runs,
    refused_as,
    refuses,
    runs_of,
)

BRIEF = {"training": {"steps": 6, "epochs": 1}, "progress": False}
FRESH_X = ISHIGAMI.inputs.sample(3000, 99)


def error_of(surrogate):
    return relative_error(surrogate.predict(FRESH_X), ISHIGAMI(FRESH_X))


def together(*parts):
    x, y = map(np.vstack, zip(*(runs.read() for runs in parts), strict=True))
    return fg.Runs.from_arrays(x, y, parts[0].inputs)


def test_a_network_goes_on_from_its_weights_and_the_earlier_one_is_left_as_it_is(study):
    before = study.surrogate.predict(FRESH_X)
    new = ishigami_runs(300, seed=1)
    further = fg.train(new, start=study.surrogate, split=HELD_OUT, **BRIEF)
    assert error_of(further) < 1.5 * error_of(study.surrogate)
    np.testing.assert_array_equal(study.surrogate.predict(FRESH_X), before)


def test_three_generations_remember_every_run_and_hold_out_only_new_ones(study, here):
    second, third = ishigami_runs(200, seed=1), ishigami_runs(200, seed=2)
    child = fg.train(second, start=study.ckpt, split=HELD_OUT, out="child.ckpt", **BRIEF)
    everything = together(third, second, study.runs)
    grandchild = fg.train(everything, start="child.ckpt", split={"train_runs": 100}, **BRIEF)
    x, _ = everything.read()
    fresh = [folds_of(fit, x) == FRESH for fit in (study.surrogate, child, grandchild)]
    # The three saw 1,200, 120 and 100 + 54 runs that no ancestor had seen.
    assert [int(mask.sum()) for mask in fresh] == [1200, 1080, 926]
    assert (fresh[2] <= fresh[1]).all()
    assert (fresh[1] <= fresh[0]).all()
    assert fg.analyze(grandchild, everything, method="classic").rows == 926
    assert grandchild.info["start"]["generation"] == 2


def test_runs_that_one_model_saw_train_in_every_fold_and_judge_none(study):
    child = fg.train(study.runs, start=study.surrogate, **BRIEF | THREE_FOLDS)
    x, _ = study.runs.read()
    seen_before = folds_of(study.surrogate, x) != FRESH
    np.testing.assert_array_equal(folds_of(child, x) == SEEN_BY_ALL, seen_before)
    assert sum(map(len, child.record.left_out.by_fold)) == 800


@pytest.mark.parametrize("model", [{"architecture": "polynomial"}, nn.Linear])
def test_no_ancestor_carries_a_folds_outputs_to_the_model_that_it_judges(model):
    old, new = ishigami_runs(60), ishigami_runs(30, seed=1)
    x, y = together(new, old).read()
    options = BRIEF if model is nn.Linear else {"progress": False}

    def lineage(y):
        first = fg.Runs.from_arrays(x[30:], y[30:], old.inputs)
        parent = fg.train(first, model=model, **options | THREE_FOLDS)
        return fg.train(fg.Runs.from_arrays(x, y, old.inputs), 5, start=parent, **options)

    child = lineage(y)
    folds = folds_of(child, x)
    assert np.bincount(folds).tolist() == [30, 30, 30]
    other = lineage(y + 5 * (folds == 1)[:, None])
    rows = torch.from_numpy(x)
    pairs = zip(child.folds, other.folds, strict=True)
    assert [torch.equal(one(rows), two(rows)) for one, two in pairs] == [False, True, False]


@pytest.mark.parametrize(
    ("split", "usable"), [({"folds": 3}, 54), ({"folds": 6}, 90), (HELD_OUT, 0)]
)
def test_an_old_run_keeps_its_fold_only_if_that_folds_model_has_an_heir(split, usable):
    old = ishigami_runs(90)
    parent = fg.train(old, split={"folds": 5}, **BRIEF)
    child = fg.train(ishigami_runs(60, seed=1), start=parent, split=split, **BRIEF)
    before, after = (folds_of(fit, old.read()[0]) for fit in (parent, child))
    assert ((after == before) | (after == SEEN_BY_ALL)).all()
    assert (after == before).sum() == usable


def test_a_stack_is_corrected_by_few_new_runs_and_is_saved_analysed_and_exported(folded, here):
    """The simulator has gained a simple term. Alone, 30 runs would leave most of it unknown."""

    def changed(x):
        return ISHIGAMI(x)[:, 0] + 2 * x[:, 2]

    new = runs_of(changed, ISHIGAMI.inputs, 30, seed=1)
    child = fg.train(new, start=folded.surrogate, out="child.ckpt", progress=False)
    loaded = fg.load_surrogate("child.ckpt")
    np.testing.assert_array_equal(loaded.predict(FRESH_X), child.predict(FRESH_X))
    corrected, uncorrected, alone = (
        relative_error(surrogate.predict(FRESH_X), changed(FRESH_X))
        for surrogate in (loaded, folded.surrogate, fg.train(new, **THREE_FOLDS))
    )
    assert corrected < min(uncorrected, alone) / 3
    result = fg.analyze(loaded, new, method="classic")
    missed = loaded.info["validation_error"]["y"]
    assert result.surrogate_error["y"] == pytest.approx(missed, rel=0.05)
    assert loaded.export("child.pt2")["difference"] < 1e-6


def test_a_module_keeps_its_frozen_layers_with_no_factory_given():
    def half_frozen(inputs, outputs):
        return nn.Sequential(nn.Linear(inputs, 4).requires_grad_(False), nn.Linear(4, outputs))

    options = BRIEF | {"split": {"train_runs": 50, "validation_runs": 200}}
    parent = fg.train(ishigami_runs(250), model=half_frozen, **options)
    child = fg.train(ishigami_runs(250, seed=1), start=parent, **options)
    before, after = (fit.folds[0].members["module"].network.module for fit in (parent, child))
    assert torch.equal(before[0].weight, after[0].weight)
    assert not torch.equal(before[1].weight, after[1].weight)
    assert child.info["module"] == "half_frozen"


def test_a_checkpoint_of_the_first_format_goes_on_in_whole_blocks():
    folder = ROOT / "tests/formats/1"
    child = fg.train(folder / "runs.h5", start=folder / "mlp.ckpt", **BRIEF | THREE_FOLDS)
    result = fg.analyze(child, folder / "runs.h5", method="classic")
    assert (result.left_out["seen"], result.rows) == (132, 108)


def test_discrete_runs_go_on_only_in_a_longer_file():
    inputs = cube(3, {"dist": "integer", "low": 0, "high": 5})
    old, new = (runs_of(lambda x: x.sum(axis=1), inputs, 90, seed) for seed in (0, 1))
    parent = fg.train(old, **BRIEF | THREE_FOLDS)
    with refused_as("cannot_start"):
        fg.train(together(new, old), start=parent, **BRIEF)
    longer = together(old, new)
    child = fg.train(longer, start=parent, **BRIEF)
    x, _ = longer.read()
    np.testing.assert_array_equal(folds_of(child, x)[:90], folds_of(parent, x[:90]))


def test_a_start_whose_runs_cannot_be_tracked_or_that_does_not_suit_is_refused(study):
    new = ishigami_runs(60, seed=1)
    x, y = study.runs.read()
    changed = fg.load_surrogate(study.ckpt)
    next(changed.parameters()).add_(1)
    for runs, options in [
        (new, {"start": changed}),
        (new, {"start": nn.Linear(3, 1)}),
        (new, {"model": {"width": 7}}),
        (new, {"extra_runs": new}),
        (fg.Runs.from_arrays(x.round(4).clip(-3.1415, 3.1415), y, new.inputs), {}),
        (fg.Runs.from_arrays(x, y, new.inputs, outputs=["z"]), {}),
        (runs_of(lambda x: x[:, 0], cube(2), 60), {}),
    ]:
        with refused_as("cannot_start"):
            fg.train(runs, **{"start": study.surrogate} | options)
    seen = folds_of(study.surrogate, x) != FRESH
    with refuses("0 runs are new"):
        fg.train(fg.Runs.from_arrays(x[seen], y[seen], new.inputs), start=study.surrogate)
