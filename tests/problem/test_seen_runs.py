"""The method is void on runs that the surrogate was fitted on."""

import numpy as np
import pytest

import floodgate_torch as fg
from floodgate_torch.surrogates.seen import FRESH
from tests.cases import HELD_OUT, ISHIGAMI, cube, folds_of, ishigami_runs, refuses, runs_of

FAST = {"method": "classic", "k": 1}
TINY = {"training": {"steps": 2}, "split": HELD_OUT, "progress": False}


@pytest.mark.parametrize(
    ("change", "seen", "rows"),
    [
        (lambda x: x, 1200, 800),
        (lambda x: x[::-1], 1200, 800),
        (lambda x: np.vstack([ISHIGAMI.inputs.sample(500, 9), x]), 1200, 1300),
        (lambda x: ISHIGAMI.inputs.sample(500, 9), 0, 500),
    ],
    ids=["copy", "reordered", "longer", "fresh"],
)
def test_seen_runs_are_left_out_and_counted(study, change, seen, rows):
    x = change(study.runs.read()[0])
    result = fg.analyze(study.ckpt, fg.Runs.from_arrays(x, ISHIGAMI(x), ISHIGAMI.inputs), **FAST)
    assert (result.left_out["seen"], result.rows) == (seen, rows)


def test_the_runs_left_out_are_whole_blocks_and_no_other_run_changes_the_fit():
    runs = ishigami_runs(400, block_size=10)
    x, y = runs.read()
    fit = fg.train(runs, **TINY)
    unseen = folds_of(fit, x) == FRESH
    assert set(unseen.reshape(40, 10).sum(axis=1)) == {0, 10}

    changed = y + 5 * unseen[:, None]
    again = fg.train(fg.Runs.from_arrays(x, changed, ISHIGAMI.inputs, block_size=10), **TINY)
    np.testing.assert_array_equal(again.predict(x), fit.predict(x))

    squared_errors = (y - fit.predict(x))[unseen] ** 2
    result = fg.analyze(fit, runs, **FAST)
    assert result.means[0][1] == pytest.approx(squared_errors.mean(), rel=1e-5)


def test_the_record_is_reached_behind_predict_and_the_lightning_module(study):
    module = fg.SurrogateModule.load_from_checkpoint(study.ckpt)
    for model in (study.surrogate.predict, module):
        assert fg.analyze(model, study.runs, **FAST).rows == 800


def test_too_few_unseen_runs_are_refused(study):
    with refuses("remain after leaving out .* another seed"):
        fg.analyze(study.surrogate, ishigami_runs(30))


@pytest.mark.parametrize("rounded", [lambda x: x.astype(np.float32), lambda x: x.round(5)])
def test_a_rounded_copy_is_refused(study, rounded):
    x, y = study.runs.read()
    with refuses("with rounded inputs"):
        fg.analyze(study.surrogate, fg.Runs.from_arrays(rounded(x), y, ISHIGAMI.inputs))


def test_discrete_runs_are_known_by_position():
    inputs = cube(3, {"dist": "integer", "low": 0, "high": 2})
    runs = runs_of(lambda x: x.sum(axis=1), inputs, 400)
    fit = fg.train(runs, **TINY)
    assert fg.analyze(fit, runs, **FAST).rows == 160
    with refuses("known only by their position"):
        fg.analyze(fit, fg.Runs.from_arrays(*(a[::-1] for a in runs.read()), inputs))


def test_a_surrogate_for_other_runs_is_refused(study):
    with refuses('does not match the runs.*"x1" is uniform'):
        fg.analyze(study.surrogate, runs_of(ISHIGAMI, cube(3), 100))
