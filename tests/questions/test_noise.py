"""Repeated runs of a noisy simulator, against closed forms."""

import numpy as np
import pytest

import floodgate_torch as fg
from floodgate_torch.inputs.independence import chain_memory
from floodgate_torch.report.page import report_page
from tests.cases import THREE_FOLDS, assert_holds, cube, refused_as, told

INPUTS, WEIGHTS = cube(3), np.array([3.0, 2, 0])
SIGNAL = WEIGHTS**2 / 12
#: The noise's standard deviation is 1.2 times the third input.
NOISE = 1.2**2 / 3
POLYNOMIAL = {"model": {"architecture": "polynomial"}, **THREE_FOLDS}


def mean(x):
    return x @ WEIGHTS


def noisy_runs(counts, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.permutation(INPUTS.sample(len(counts), seed).repeat(counts, axis=0))
    return fg.Runs.from_arrays(x, mean(x) + 1.2 * x[:, 2] * rng.normal(size=len(x)), INPUTS)


def analysed(runs, **options):
    return fg.analyze(lambda x: mean(x) + 0.1 * x[:, 2], runs, anchor_points=2048, **options)


@pytest.mark.parametrize("counts", [[4] * 1000, [1, 1, 2, 7] * 1000], ids=["alike", "unlike"])
@pytest.mark.parametrize("index", ["total", "first", "shapley"])
def test_the_noise_is_measured_and_taken_out_of_every_kind_of_index(counts, index):
    runs, whole = noisy_runs(counts), SIGNAL.sum() + NOISE
    result = analysed(runs, index=index)
    assert_holds(result, SIGNAL / whole, width=0.12)
    assert sum(row.estimate for row in result.intervals) == pytest.approx(
        1 - NOISE / whole, abs=0.03
    )
    noise = result.noise["y"]
    assert noise.lower < NOISE / whole < noise.upper < noise.lower + 0.09
    assert (result.rows, result.blocks) == (sum(counts), len(counts))
    assert told(result, "noise_share", inputs=["x3"])
    assert not result.warnings
    assert_holds(analysed(runs, index=index, mean_response=True), SIGNAL / SIGNAL.sum(), width=0.14)


def test_intervals_from_few_repeats_hold_at_their_level():
    held, whole = [], SIGNAL.sum() + NOISE
    for seed in range(30):
        result = analysed(noisy_runs([2] * 40 + [1] * 30, seed), seed=seed)
        truths = zip([*result.intervals, result.noise["y"]], [*SIGNAL, NOISE], strict=True)
        held.append([row.lower <= truth / whole <= row.upper for row, truth in truths])
    assert np.mean(held, axis=0).min() >= 0.9


def test_a_study_fits_the_means_and_its_folder_keeps_the_noise(here, monkeypatch):
    monkeypatch.setattr("floodgate_torch.analysis.publishing.draw_result", lambda *_: None)
    x, y = noisy_runs([3] * 120).read()
    y[:4] = np.nan
    runs = fg.Runs.from_arrays(x, np.hstack([y, 2 * y + 1]), INPUTS, drop_failed=True)
    config = {"model": {"architecture": "polynomial"}, "split": {"folds": 3}}
    result = fg.study(runs, out="s", config=config, progress=False)
    assert fg.load_surrogate("s/model.ckpt").info["train_runs"] == 120
    assert (result.rows, result.left_out["failed"]) == (356, 4)
    assert fg.Result.load("s").noise == result.noise
    assert result.noise["y1"].upper == pytest.approx(result.noise["y2"].upper)
    assert "Noise makes" in report_page(result)


def test_repeats_that_share_their_seeds_are_warned_of():
    x = np.tile(INPUTS.sample(60), (3, 1))
    y = mean(x) + np.repeat([0.3, -0.5, 0.1], 60) * (1 + x[:, 2])
    with refused_as("shared_seeds"):
        analysed(fg.Runs.from_arrays(x, y, INPUTS))


def test_without_repeats_noise_is_suspected_but_a_jump_is_not():
    runs = noisy_runs([1] * 200)
    with refused_as("no_repeats"):
        analysed(runs, mean_response=True)
    (note,) = told(fg.analyze(fg.train(runs, **POLYNOMIAL), runs), "likely_noise")
    assert len(set(note.facts["runs"].split(", "))) == 12
    x = runs.read()[0]
    jump = fg.Runs.from_arrays(x, mean(x) + 3 * (x[:, 0] + x[:, 1] > 1.2), INPUTS)
    result = fg.analyze(fg.train(jump, model={"architecture": "gp"}, **THREE_FOLDS), jump)
    assert result.surrogate_error["y"] > 0.02
    assert not told(result, "likely_noise")


def test_stacked_replicates_are_never_taken_for_a_chain():
    """Counted each time, one in a hundred orders looked like one."""
    assert {chain_memory(np.tile(cube(5).sample(200, seed), (8, 1))) for seed in range(100)} == {1}
