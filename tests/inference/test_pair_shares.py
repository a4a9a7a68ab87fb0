"""The share of the error that guided pairs find, against closed forms."""

import numpy as np
import pytest

from floodgate_torch.inference.pair_shares import (
    PairSample,
    ShareSums,
    error_weights,
    pair_terms,
    picked_runs,
)

RUNS = 200
PAIRS = 40


def sums_of(error, rng, guide=None, fails=None):
    """Pick runs by the errors of `guide`, and redraw the second of two inputs."""
    x = rng.random((RUNS, 2))
    errors = error(x)[None]
    weights = error_weights((guide or error)(x)[None])[0]
    chances = weights / weights.sum()
    picked = picked_runs(chances, PAIRS, rng)
    partners = np.column_stack([x[picked, 0], rng.random(PAIRS)])
    new_errors = np.where(fails(partners) if fails else False, np.nan, error(partners))
    terms = pair_terms(errors, picked, new_errors[None])
    return ShareSums.of([PairSample(np.arange(RUNS), chances, errors**2, picked, terms, PAIRS)])


def waves(x):
    """Its mean square is 1/2 + 1/8, of which the second input has a fifth."""
    return np.sin(2 * np.pi * x[:, 0]) + 0.5 * np.sin(2 * np.pi * x[:, 1])


def jump(x):
    """A jump of 2 in 5% of the runs adds 0.19 to the mean square of 1/2."""
    return np.sin(2 * np.pi * x[:, 0]) + 2 * ((x[:, 1] > 0.95) - 0.05)


def test_each_run_is_picked_as_often_as_its_chance_says():
    chances = np.array([0.62, 0.25, 0.1, 0.03])
    rng = np.random.default_rng(0)
    picks = np.array([picked_runs(chances, 10, rng) for _ in range(2000)])
    counts = (picks[..., None] == np.arange(4)).sum(axis=1)
    assert np.abs(counts - 10 * chances).max() < 1
    np.testing.assert_allclose(counts.mean(axis=0), 10 * chances, atol=0.04)
    # The start of the list is a fair sample too, since the rest may never come back.
    np.testing.assert_allclose(np.bincount(picks[:, 0]) / 2000, chances, atol=0.03)


@pytest.mark.parametrize(
    ("error", "guide", "truth", "usual_upper"),
    [
        (waves, None, 0.2, 0.5),
        (jump, None, 0.19 / 0.69, 0.65),
        (waves, lambda x: x[:, 1] ** 3, 0.2, 0.9),
    ],
    ids=["waves", "a rare jump", "the odds of another fit"],
)
def test_the_estimate_is_unbiased_and_the_interval_holds(error, guide, truth, usual_upper):
    rng = np.random.default_rng(1)
    shares = [sums_of(error, rng, guide).share(0.05) for _ in range(300)]
    estimate, lower, upper, smooth_lower, smooth_upper = np.array(shares)[..., 0].T
    assert estimate.mean() == pytest.approx(truth, rel=0.07)
    assert np.mean((smooth_lower <= truth) & (truth <= smooth_upper)) > 0.94
    assert np.all((lower <= smooth_lower) & (smooth_upper <= upper))
    assert np.median(upper) < usual_upper


def test_pairs_that_show_nothing_leave_their_blind_spot():
    # With equal errors, all 40 picks miss a share p of the runs with the chance exp(-40 p).
    share = sums_of(lambda x: np.sign(x[:, 0] - 0.5), np.random.default_rng(2)).share(0.05)
    assert share.smooth_upper < 1e-12
    assert share.upper == pytest.approx(np.log(40) / PAIRS)


def test_runs_that_fail_where_the_effect_is_do_not_hide_it():
    rng = np.random.default_rng(3)
    failing = [sums_of(jump, rng, fails=lambda x: x[:, 1] > 0.95).estimate for _ in range(200)]
    assert np.mean(failing) > 0.19 / 0.69


def test_a_missing_run_counts_at_least_as_much_as_any_error_within_the_pool():
    errors = np.linspace(-3, 3, 61)[None]
    picked, new = (grid.ravel() for grid in np.meshgrid(np.arange(61), errors[0]))
    missing = pair_terms(errors, picked, np.full((1, len(new)), np.nan))
    assert np.all(pair_terms(errors, picked, new[None]) <= missing * (1 + 1e-12))
