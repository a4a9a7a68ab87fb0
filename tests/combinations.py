"""Every pair of features, with a stub learner. Two files share the studies, for two cores."""

import logging
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import floodgate_torch as fg
from benchmarks.combinations import (
    after_one_more_round,
    judged,
    judged_further,
    missing_from_report,
    run,
)
from benchmarks.combined_studies import DISTRIBUTION_ERROR, A, KnownStudy, all_pairs
from floodgate_torch.report import drawings, folder, tensorboard
from tests import stub_learner
from tests.cases import logged, told

COMBINATIONS = all_pairs(seed=0)
FITTING = {"model": {"architecture": "quadratic"}, "split": {"folds": 3}}


def check_surrogates():
    """Whatever the study was like, its checkpoints give error bars and slopes."""
    checkpoints = list(Path("out").glob("*.ckpt"))
    assert checkpoints
    for surrogate in map(fg.load_surrogate, checkpoints):
        x = surrogate.seen.probe_inputs[:2]
        value, lower, upper = surrogate.predict(x, alpha=0.1)
        assert ((lower <= value) & (value <= upper)).all()
        assert torch.func.jacrev(surrogate)(torch.tensor(x[0])).isfinite().all()


def check_study(combination, monkeypatch, caplog):
    """Of some thousand intervals at this level, none should miss."""
    study, fits = KnownStudy(combination, seed=COMBINATIONS.index(combination)), []
    stub_learner.register(monkeypatch)
    fitting = stub_learner.Quadratic.fit
    counted = staticmethod(lambda runs: fits.append(1) or fitting(runs))
    monkeypatch.setattr(stub_learner.Quadratic, "fit", counted)
    if study.seed % 12:
        # Each figure is built. Laying it out and encoding it is much of the time.
        monkeypatch.setattr(drawings, "render", lambda draw, *_: {"svg": draw() and b"<svg/>"})
        monkeypatch.setattr(folder, "_figure_files", lambda *_: [])
        monkeypatch.setattr(tensorboard, "add_figure", lambda *_: None)
    if combination.is_refused:
        with pytest.raises(fg.FloodgateError):
            run(study, FITTING)
        assert not fits
        return
    try:
        with caplog.at_level(logging.WARNING):
            result = run(study, FITTING, alpha=0.0001, anchor_points=2048)
    except fg.FloodgateError as error:
        # A draft may link the input to others by chance, and it can then not change by itself.
        law = fg.Runs.open("out/runs.h5").inputs
        linked = law.draft and any(A in factor.names for factor in law.factors)
        assert linked and re.search(r"\[dependent_(range|under)]", str(error)), error  # noqa: PT017, PT018
        return
    assert not (missing := missing_from_report(study, result)), missing
    check_surrogates()
    lower, truth, upper, estimate = np.array(list(judged(study, result, smooth=True))).T
    safe_lower, _, safe_upper, _ = np.array(list(judged(study, result, smooth=False))).T
    assert ((safe_lower <= lower) & (upper <= safe_upper)).all()
    assert (safe_upper - safe_lower > upper - lower).any() == result.allows_for_unseen
    # With so few runs and a heavy tail the paper's own interval does miss, as its warning says.
    slack = 0.1 if told(result, "few_runs_for_classic") else 1e-6
    slack += DISTRIBUTION_ERROR * (combination.question == "distribution")
    assert ((lower <= truth + slack) & (truth - slack <= upper)).all(), (truth, result)
    if result.first_order:
        beside = replace(result, answers=[row.as_answer() for row in result.first_order.intervals])
        low, first, high, _ = np.array(list(judged(study, beside, smooth=True))).T
        assert ((low <= first + slack) & (first - slack <= high)).all(), (low, first, high)
    low, value, high = np.array(list(judged_further(study, result, smooth=True))).T
    assert ((low <= value + 1e-5) & (value - 1e-5 <= high)).all(), (low, value, high)
    assert np.mean(upper - lower) < (0.7 if result.within or result.under else 0.5)
    # Samplers and random orders gain nothing from Sobol' points, of which there are few here.
    precise = combination.dependence != "sampler" and combination.question != "shapley"
    # Nor does the share of noise, which only the runs show.
    precise &= combination.design != "noisy"
    if precise and combination.declared == "all" and result.method == "anchored":
        np.testing.assert_allclose(estimate, truth, atol=0.05)
    assert "picture_failed" not in logged(caplog)
    warnings = [r.getMessage() for r in caplog.records if r.levelno >= logging.WARNING]
    assert len(warnings) == len(set(warnings)) or combination.entry == "steps"
    if study.seed % 10 == 1 and (later := after_one_more_round(study)):
        lower, truth, upper, _ = np.array(list(judged(study, later, smooth=True))).T
        assert told(later, "runs_joined")
        assert ((lower <= truth + slack) & (truth - slack <= upper)).all(), (truth, later)
