"""A draft's intervals hold where the runs only hint at their true distributions."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import floodgate_torch as fg
from benchmarks import drafts
from benchmarks.combined_studies import Combination, KnownStudy
from floodgate_torch.basics.seeds import random_stream
from floodgate_torch.inputs.independence import correlated_as_a_whole, find_dependence
from tests.cases import NORMAL, cube, ends, smooth_ends


def total(x):
    return x.sum(axis=1)


def analysed(function, x, inputs=None, **options):
    runs = fg.Runs.from_arrays(x, function(x), inputs or fg.Inputs.from_data(x))
    return fg.analyze(function, runs, anchor_points=2048, **options)


def correlated_normals(count, correlation, runs):
    matrix = correlation + (1 - correlation) * np.eye(count)
    x = random_stream(0, "normals").multivariate_normal(np.zeros(count), matrix, runs)
    return x, matrix


def test_many_weak_correlations_are_drafted_together():
    x, matrix = correlated_normals(10, 0.12, 100)
    result = analysed(total, x)
    lower, upper = smooth_ends(result)
    truth = 1 / np.linalg.inv(matrix)[0, 0] / matrix.sum()
    assert np.mean((lower <= truth) & (truth <= upper)) >= 0.9
    sd = result.summaries["y"].sd
    assert sd.smooth_lower <= matrix.sum() ** 0.5 <= sd.smooth_upper


def test_two_runs_at_opposite_corners_link_no_inputs():
    for seed in range(5):
        x = np.vstack([cube(8).sample(50, seed), np.zeros(8), np.ones(8)])
        rng = random_stream(seed, "ties")
        assert np.triu(find_dependence(x, rng).linked).sum() < 3
        assert not correlated_as_a_whole(x, rng)


def test_correlations_that_a_draft_leaves_out_are_allowed_for():
    x, matrix = correlated_normals(5, 0.15, 100)
    draft = fg.Inputs.from_data(x)
    draft = replace(draft, correlation=(), draft=draft.draft.model_copy(update={"correlation": []}))
    result = analysed(total, x, draft)
    lower, upper = ends(result)
    truth = 1 / np.linalg.inv(matrix)[0, 0] / matrix.sum()
    assert np.all((lower <= truth) & (truth <= upper))
    assert np.any(smooth_ends(result)[0] > truth)


def test_a_latin_hypercube_does_not_pay_for_chance_correlations():
    def width(x, inputs=None):
        return np.diff(ends(analysed(total, x, inputs)), axis=0).mean()

    hypercube = cube(4).sample(400, design="lhs", block_size=400)
    declared = width(hypercube, cube(4))
    stratified = width(hypercube)
    random = width(cube(4).sample(400))
    assert stratified < 1.1 * declared
    assert random > 1.5 * declared


@pytest.mark.parametrize("seed", [1, 2])
def test_uniforms_divided_by_their_sum_are_not_taken_for_dirichlet_shares(seed):
    shares = drafts.problem("normalised uniforms").inputs.sample(100, seed)[:, 1:]
    draft = fg.Inputs.from_data(shares)
    assert (draft.mixtures, len(draft.joint[0].names)) == ((), 4)


def test_the_interval_of_such_shares_holds_for_their_group():
    known = drafts.problem("normalised uniforms")
    result = analysed(known.function, known.inputs.sample(100))
    assert [interval.input for interval in result.intervals] == ["x2+x3+x4+x5", "x1"]
    lower, upper = smooth_ends(result)
    assert lower[0] <= known.total((1, 2, 3, 4)) <= upper[0]


def test_the_chance_correlations_of_small_sobol_blocks_neither_link_inputs_nor_stop_a_study(
    floodgate, monkeypatch
):
    monkeypatch.setattr("floodgate_torch.studies.driver.draw_result", lambda *_: None)
    features = ("mixture", "some", "sobol blocks", "scalar", "first", "csv", "shell", "alone")
    # In this study's 20 blocks of 8, a declared input has a correlation of 0.32 with one share.
    study = KnownStudy(Combination(("triangular", "gumbel"), *features, "nothing"), 47)
    assert np.corrcoef(study.table["C:N"], study.table["w"])[0, 1] > 0.3
    study.table.to_csv("runs.csv", index=False)
    pd.Series(study.law()).to_json("inputs.json")
    floodgate(
        *("study", "runs.csv", "--inputs", "inputs.json", "--outputs", "y", "--block-size", 8),
        *("--index", "first", "--anchor-points", 2048, "--config", quick_config(), "--out", "out"),
    )
    result = fg.Result.load("out")
    assert [interval.input for interval in result.intervals] == study.names
    for interval in result.intervals:
        truth = study.index("first", ["y"], {interval.input})
        assert interval.smooth_lower <= truth <= interval.smooth_upper


def quick_config():
    pd.Series({"model": {"architecture": "polynomial"}, "split": {"folds": 3}}).to_json("fit.json")
    return "fit.json"


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    "distribution",
    [stats.beta(0.8, 0.9, 1e5, 1e10), stats.triang(0.2), stats.halfnorm(), stats.gamma(6)],
    ids=["beta", "triangular", "half-normal", "gamma"],
)
def test_a_draft_keeps_the_sign_of_runs_that_lie_close_to_zero(distribution, sign):
    x = sign * distribution.rvs((100, 2), random_state=random_stream(0, "signs"))
    draft = fg.Inputs.from_data(x)
    assert (sign * draft.sample(50_000) >= 0).all()


def test_a_normal_input_far_from_zero_is_not_truncated():
    x = cube(1, NORMAL | {"mean": 6}).sample(400)
    assert fg.Inputs.from_data(x).marginals[0].kind == "normal"
