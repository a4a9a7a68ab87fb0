"""The margins of `anchored`, and what the surrogate-only pass finds for them."""

import numpy as np
import pytest
import torch
from scipy import stats

import floodgate_torch as fg
from floodgate_torch.inference.anchor_pass import AnchorPass, Centring
from floodgate_torch.inference.anchors import REPLICATES, fold_anchors, fold_means, fold_points
from floodgate_torch.inference.integrand import Integrand
from floodgate_torch.inference.passes import Passes
from floodgate_torch.inputs.redraws import Redraws
from floodgate_torch.surrogates.user_models import outside_evaluator
from tests.cases import (
    ISHIGAMI,
    NORMAL,
    assert_holds,
    cube,
    ends,
    ishigami_runs,
    refused_as,
    refuses,
    rough,
    runs_of,
    told,
)

CPU = torch.device("cpu")


def test_the_folds_anchors_jackknife_and_share_beyond_equal_their_closed_forms():
    """Fold k predicts a_k x1 + x2 + c_k, for standard normal inputs."""
    slopes, shifts, shares = np.array([[1.0, 1.2, 0.9], [0, 0.2, -0.1], [0.5, 0.3, 0.2]])
    evaluators = [
        outside_evaluator(lambda x, a=a, c=c: a * x[:, 0] + x[:, 1] + c, CPU, 2, 1, [0])
        for a, c in zip(slopes, shifts, strict=True)
    ]
    inputs, one, count = cube(2, NORMAL), torch.ones(1, 1).double(), 2**14

    def sums(folds, points):
        integrand = Integrand(folds, Redraws(inputs, [(0,)], CPU), 0 * one, one, 0)
        centring = Centring(np.zeros(1), np.array([[-np.inf], [2.0]]))
        engine = AnchorPass(Passes(), integrand, centring, range(REPLICATES))
        sum(engine.extend(points))
        return np.stack([total.numpy() for _, total in engine.done.values()])

    first, every = sums(evaluators[:1], count), sums(evaluators, fold_points(count, 1))
    anchors = fold_anchors(
        fold_means(first / count, every / fold_points(count, 1)), count, shares, 4, inputs
    )
    variances = slopes**2 + 1
    pooled = shares @ (variances + shifts**2) - (shares @ shifts) ** 2
    np.testing.assert_allclose(anchors.mean[0, 0], [shares @ slopes**2, pooled], rtol=2e-3)
    assert anchors.jackknife.item() == pytest.approx(
        np.std(slopes**2 / variances) * 2**0.5, rel=0.01
    )
    z = (2 - shifts) / np.sqrt(variances)
    beyond = variances * ((1 + z**2) * stats.norm.sf(z) - z * stats.norm.pdf(z))
    assert anchors.beyond.item() == pytest.approx(shares @ beyond / pooled, rel=0.02)


@pytest.mark.parametrize(
    ("options", "margins"),
    [
        ({}, "cautious"),
        ({"method": "classic"}, "scaled"),
        ({"method": "classic", "threshold": 0.1}, "cautious"),
        ({"threshold": 0.1, "margins": "scaled"}, "scaled"),
    ],
)
def test_margins_are_cautious_but_for_a_baseline_or_if_they_are_named(options, margins):
    result = fg.analyze(rough, ishigami_runs(100), anchor_points=1024, **options)
    assert result.settings["margins"] == margins
    with refuses("margins is 'wide'"):
        fg.analyze(rough, ishigami_runs(100), margins="wide")


def test_the_estimate_is_the_surrogates_own_index_moved_into_the_interval(without_regression):
    runs = runs_of(lambda x: x @ [2, 1], cube(2, NORMAL), 300)
    near = fg.analyze(lambda x: x @ [2, 1] + 0.5 * np.cos(9 * x[:, 1]), runs).to_frame()
    np.testing.assert_allclose(near.estimate, np.array([4, 1.125]) / 5.125, atol=0.01)
    far = fg.analyze(lambda x: x @ [2, 1.6], runs_of(lambda x: x @ [2, 1], cube(2, NORMAL), 9000))
    assert far.intervals[0].estimate == far.intervals[0].smooth_lower > 4 / (4 + 1.6**2)


def test_the_blind_spot_counts_independent_draws():
    x = ishigami_runs(200).read()[0]
    for rows in (x, np.repeat(x, 3, axis=0)):
        runs = fg.Runs.from_arrays(rows, ISHIGAMI(rows), ISHIGAMI.inputs)
        share = fg.analyze(rough, runs, method="classic", alpha=0.1).blind_spot
        assert (1 - share) ** 200 == pytest.approx(0.1, rel=0.02)


def corner_peak(x):
    return 1 / np.prod([0.05, 0.1, 0.3] + x, axis=1)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_surrogate_that_cuts_a_long_tail_where_the_runs_do_not_vouch_for_it_is_stopped(sign):
    def flat(x):
        return sign * np.minimum(corner_peak(x), 100)

    options = {"anchor_points": 1024, "k": 1}
    rising = runs_of(lambda x: sign * corner_peak(x), cube(3), 100)
    with refused_as("tail_cut_off", end="ceiling" if sign > 0 else "floor"):
        fg.analyze(flat, rising, **options)
    assert told(fg.analyze(flat, rising, accept="tail_cut_off", **options), "tail_cut_off")
    assert not told(fg.analyze(flat, runs_of(flat, cube(3), 2000), **options), "flat_surrogate")
    assert not told(fg.analyze(lambda x: x[:, 0].round(2), rising, **options), "flat_surrogate")


def test_a_ceiling_on_a_short_tail_is_only_warned_of_as_the_interval_allows_for_it():
    runs = runs_of(lambda x: x @ [2, 1], cube(2), 100)
    result = fg.analyze(lambda x: np.minimum(x @ [2, 1], 2.6), runs, anchor_points=4096)
    assert told(result, "flat_surrogate", end="ceiling")
    assert_holds(result, [0.8, 0.2], width=0.3)


def test_with_folds_a_nearly_exact_surrogate_pays_little_for_the_tails():
    slopes = np.array([0.8, 0.5])
    runs = runs_of(lambda x: np.exp(x @ slopes), cube(2, NORMAL), 90)
    fit = fg.train(runs, model={"architecture": "gp"}, split={"folds": 3}, progress=False)
    truth = (np.exp(slopes @ slopes) - np.exp(slopes[::-1] ** 2)) / np.expm1(slopes @ slopes)
    result = fg.analyze(fit, runs)
    assert_holds(result, truth, width=0.03)
    assert np.ptp(ends(result), axis=0).min() > 0.1


@pytest.mark.parametrize("seed", range(3))
def test_an_exact_surrogate_still_pays_for_an_inputs_long_tail(seed):
    """The polynomial is exact in the runs, and flat far out."""
    tail = stats.pareto(6)
    inputs = fg.Inputs.from_dict({"a": NORMAL, "b": tail})
    runs = runs_of(lambda x: x[:, 0] + x[:, 1] / tail.std(), inputs, 90, seed)
    fit = fg.train(runs, model={"architecture": "polynomial"}, split={"folds": 3}, progress=False)
    result = fg.analyze(fit, runs)
    assert_holds(result, [0.5, 0.5], width=0.3)
    assert result.summaries["y"].sd.smooth_lower < 2**0.5 < result.summaries["y"].sd.smooth_upper


def test_many_held_out_runs_that_check_well_pay_little_for_the_tails():
    slopes = np.array([0.5, 0.3])
    runs = runs_of(lambda x: np.exp(x @ slopes), cube(2, NORMAL), 4000)

    def surrogate(x):
        return np.exp(x @ slopes) + 0.02 * np.sin(5 * x[:, 0])

    truth = (np.exp(slopes @ slopes) - np.exp(slopes[::-1] ** 2)) / np.expm1(slopes @ slopes)
    cautious = np.ptp(ends(fg.analyze(surrogate, runs, margins="cautious")), axis=0)
    assert_holds(fg.analyze(surrogate, runs), truth, width=0.5 * cautious.min())
