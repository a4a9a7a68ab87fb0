"""Total indices that are precise enough get no more surrogate-only points."""

from pathlib import Path

import numpy as np
import pytest

import floodgate_torch as fg
from floodgate_torch.inference import estimates, resume_file
from floodgate_torch.inference.anchor_pass import AnchorPass
from tests.cases import assert_holds, cube, ends, runs_of

SLOPES = 0.6 ** np.arange(20)
OPTIONS = {"anchor_points": 2**15, "alpha": 0.001}


def waves(x):
    return np.sin(12 * np.pi * x) @ SLOPES


@pytest.fixture(scope="module")
def runs():
    return runs_of(lambda x: waves(x) + 0.003 * np.cos(14 * np.pi * x[:, 0]), cube(20), 2000)


def counted(runs, **options):
    rows = []
    result = fg.analyze(lambda x: rows.append(len(x)) or waves(x), runs, **OPTIONS, **options)
    return result, sum(rows)


def test_small_indices_stop_early_at_next_to_no_cost_in_width(runs, monkeypatch, device):
    result, evaluations = counted(runs, k=2, device=device)
    monkeypatch.setattr(estimates, "needs_no_points", lambda *_: np.zeros((1, 20), dtype=bool))
    unsettled, all_evaluations = counted(runs, k=2, device=device)
    shares = SLOPES**2 + 0.003**2 * (np.arange(20) == 0)
    assert_holds(result, shares / shares.sum(), width=0.05)
    assert evaluations < 0.7 * all_evaluations
    assert result.width["y"].mean < 1.03 * unsettled.width["y"].mean
    np.testing.assert_allclose(ends(result)[..., 0], ends(unsettled)[..., 0], atol=1e-12)


def test_a_resumed_pass_remembers_what_had_settled(runs, here, monkeypatch):
    whole, work = fg.analyze(waves, runs, **OPTIONS), AnchorPass._evaluate

    def interrupting(engine, job, points):
        if engine.settled and job.replicates[0]:
            raise KeyboardInterrupt
        return work(engine, job, points)

    monkeypatch.setattr(resume_file, "SECONDS_BETWEEN_SAVES", 1000)
    monkeypatch.setattr(AnchorPass, "_evaluate", interrupting)
    with pytest.raises(KeyboardInterrupt):
        fg.analyze(waves, runs, state_file="state", **OPTIONS)
    monkeypatch.setattr(AnchorPass, "_evaluate", work)
    assert Path("state").exists()
    assert fg.analyze(waves, runs, state_file="state", resume=True, **OPTIONS) == whole
