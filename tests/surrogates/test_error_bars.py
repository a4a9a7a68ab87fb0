"""Conformal intervals of predictions, against their definition and against fresh runs."""

import copy

import numpy as np
import pytest
import torch

import floodgate_torch as fg
from floodgate_torch.surrogates.error_bars import LeftOutErrors
from tests.cases import ISHIGAMI, ROOT, folds_of, refused_as, refuses

X = ISHIGAMI.inputs.sample(2000, 5)


def test_with_folds_the_ends_are_those_of_cv_plus(folded):
    surrogate = fg.load_surrogate(folded.ckpt)
    x, y = folded.runs.read()
    folds = folds_of(surrogate, x)

    def by_fold(rows):
        return np.stack([stack(torch.tensor(rows))[:, 0] for stack in surrogate.folds])

    errors = np.abs(by_fold(x)[folds, np.arange(90)] - y[:, 0])[:, None]
    centres = by_fold(X[:50])[folds]
    predicted = surrogate.predict(X[:50], alpha=0.1)
    # Barber and others (2021), equation 11: the 9th and the 82nd of 90, as 0.1 * 91 is 9.1.
    np.testing.assert_allclose(
        predicted.lower[:, 0], np.sort(centres - errors, axis=0)[8], atol=1e-7
    )
    np.testing.assert_allclose(
        predicted.upper[:, 0], np.sort(centres + errors, axis=0)[81], atol=1e-7
    )
    np.testing.assert_array_equal(predicted.value, surrogate.predict(X[:50]))


def test_with_held_out_runs_they_hold_about_their_share_of_fresh_runs(study):
    _, lower, upper = study.surrogate.predict(X, alpha=0.2)
    y = ISHIGAMI(X)
    # The share has a standard deviation of 0.04, from 100 validation runs.
    assert np.mean((lower <= y) & (y <= upper)) == pytest.approx(0.8, abs=0.1)


def test_each_output_has_its_own_width_and_a_large_map_keeps_few_runs():
    errors = np.arange(1.0, 100)[:, None] * [1, -1e-60]
    lower, upper = LeftOutErrors.of([errors]).interval(torch.zeros(1, 1, 2).double(), 0.05)
    np.testing.assert_allclose(torch.cat([lower, upper]), [[-95, -95e-60], [95, 95e-60]])
    many = LeftOutErrors.of([np.broadcast_to(1.0, (50, 2**17))] * 2)
    assert [len(fold) for fold in many.by_fold] == [20, 20]


def test_a_level_that_the_runs_cannot_vouch_for_is_refused_with_one_that_they_can(folded):
    with refused_as("few_left_out_errors", runs=90, needed=99, least=0.011):
        folded.surrogate.predict(X[:1], alpha=0.01)
    assert np.isfinite(folded.surrogate.predict(X[:1], alpha=0.011)).all()
    for alpha in (0, 0.95, np.nan):
        with refuses("alpha=0.05"):
            folded.surrogate.predict(X[:1], alpha=alpha)


def test_an_old_checkpoint_or_changed_weights_give_no_error_bars(study):
    old = fg.load_surrogate(ROOT / "tests/formats/3/stack.ckpt")
    changed = copy.deepcopy(study.surrogate)
    next(changed.parameters()).add_(0.1)
    for surrogate in (old, changed):
        with refused_as("no_left_out_errors"):
            surrogate.predict(surrogate.seen.probe_inputs, alpha=0.1)


def test_a_checkpoint_whose_errors_do_not_fit_is_refused(folded, here):
    content = torch.load(folded.ckpt)
    content["floodgate"]["left_out"].pop()
    torch.save(content, "bad.ckpt")
    with refuses("not a whole floodgate checkpoint"):
        fg.load_surrogate("bad.ckpt")
