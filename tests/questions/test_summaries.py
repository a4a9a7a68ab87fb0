"""Means, standard deviations and quantiles, against closed forms and the runs' own intervals."""

import numpy as np
import pytest
from scipy import stats

import floodgate_torch as fg
from floodgate_torch.inference.means import MeanSums, corrected_mean
from tests.cases import NORMAL, cube, runs_of, told
from tests.questions.closed_forms import INPUTS, PROBLEMS, judged

QUICK = {"anchor_points": 1024, "k": 1}


def summary(surrogate, runs, **options):
    return fg.analyze(surrogate, runs, **QUICK | options).summaries["y"]


def all_of(statistics, mean, sd, quantile):
    pairs = [
        (statistics.mean, mean),
        (statistics.sd, sd),
        *((q, quantile(float(p))) for p, q in statistics.quantiles.items()),
    ]
    verdicts = [judged(*pair) for pair in pairs]
    assert [verdict["held"] for verdict in verdicts] == [True] * 5, statistics
    return np.array([verdict["width"] for verdict in verdicts])


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("block_size", [None, 10])
def test_a_good_surrogate_narrows_them_all_and_a_useless_one_costs_little(name, block_size):
    known = PROBLEMS[name]
    runs, (mean, variance, _) = runs_of(known.function, INPUTS, 600, 1, block_size), known.truth()
    good, useless = (
        all_of(summary(surrogate, runs, alpha=0.01), mean, variance**0.5, known.quantile)
        for surrogate in (lambda x: known.function(x) + 1e-3 * np.sin(x[:, 2]), lambda x: x[:, 2])
    )
    assert (good < useless / 2).all()
    student = np.ptp(stats.ttest_1samp(runs.read()[1][:, 0], 0).confidence_interval(0.99))
    assert useless[0] < 1.3 * student


@pytest.mark.parametrize("missed", [0.01, 0.02, 0.03, 0.05, 0.1, 0.3])
def test_an_event_that_the_surrogate_underrates_is_held_at_every_rate_of_misses(missed):
    """Exactly, over the binomial count of the runs that it misjudges."""
    counts, runs = np.arange(60), np.arange(100)[:, None]
    f = np.broadcast_to(runs >= 70, (100, 60)).astype(float)
    sums = MeanSums(f + (runs < counts), f, np.ones(100), 100, points=np.full((16, 60), 0.3))
    _, lower, upper = corrected_mean(sums, 0.05, binary=True)
    assert (
        stats.binom.pmf(counts, 100, missed)
        @ (abs(0.3 + missed - (lower + upper) / 2) <= (upper - lower) / 2)
        > 0.945
    )


def test_under_a_draft_a_mean_is_no_better_known_than_its_inputs():
    x = cube(2, NORMAL).sample(200)
    inputs = fg.Inputs.from_data({"x1": x[:, 0], "x2": x[:, 1]})
    statistics = summary(lambda x: x.sum(axis=1), fg.Runs.from_arrays(x, x.sum(axis=1), inputs))
    width = all_of(statistics, 0, 2**0.5, stats.norm(0, 2**0.5).ppf)[0]
    assert 0.75 < width / (2 * 1.96 * 0.1) < 1.3


def test_runs_that_fail_in_one_region_are_summarised_by_themselves():
    def simulator(x):
        return np.where(x[:, 0] < 0.6, x[:, 0], np.nan)

    x = cube(2).sample(500)
    runs = fg.Runs.from_arrays(x, simulator(x), cube(2), drop_failed=True)
    result = fg.analyze(lambda x: x[:, 0], runs, **QUICK)
    all_of(result.summaries["y"], 0.3, 0.6 / 12**0.5, lambda level: 0.6 * level)
    assert told(result, "summaries_from_runs")


@pytest.mark.parametrize("mean_response", [False, True])
def test_repeats_are_summarised_one_by_one(mean_response):
    x = cube(2, NORMAL).sample(300).repeat(4, axis=0)
    y = x[:, 0] + np.random.default_rng(0).standard_normal(len(x))
    runs = fg.Runs.from_arrays(x, y, cube(2, NORMAL))
    statistics = summary(lambda x: x[:, 0], runs, mean_response=mean_response, alpha=0.01)
    assert all_of(statistics, 0, 2**0.5, stats.norm(0, 2**0.5).ppf)[:2].max() < 0.2


def test_an_output_that_is_mostly_zero_has_that_for_its_lower_quantiles():
    runs = runs_of(lambda x: np.maximum(x[:, 0] - 0.7, 0), cube(2), 200)
    quantiles = summary(lambda x: x[:, 1], runs).quantiles
    np.testing.assert_allclose(
        [*vars(quantiles["0.05"]).values(), *vars(quantiles["0.5"]).values()], 0, atol=1e-12
    )


def test_few_runs_and_a_useless_surrogate_leave_a_far_quantile_open():
    statistics = summary(
        lambda x: x[:, 1], runs_of(lambda x: x[:, 0], cube(2), 40), margins="cautious"
    )
    assert (statistics.quantiles["0.05"].lower, statistics.quantiles["0.95"].upper) == (None, None)


def test_a_column_of_zeros_and_ones_gets_a_probability_and_units_change_nothing():
    runs = runs_of(lambda x: x[:, 0] > 0.97, cube(2), 100)
    statistics = summary(lambda x: 0 * x[:, 0], runs)
    exact = stats.binomtest(int(runs.read()[1].sum()), 100).proportion_ci()
    assert (statistics.event, statistics.mean.upper) == (True, pytest.approx(exact.high, abs=0.012))
    small, large = (
        summary(
            lambda x, a=a, b=b: a + b * x[:, 0] ** 2,
            runs_of(lambda x, a=a, b=b: a + b * x[:, 0], cube(2), 100),
        )
        for a, b in ((0, 1e-12), (1e9, 1))
    )
    np.testing.assert_allclose(
        np.array([*vars(small.sd).values()]) * 1e12, [*vars(large.sd).values()], rtol=1e-4
    )


def test_runs_that_lack_the_tail_are_not_preferred_for_their_narrow_interval():
    """An exact surrogate knows that the mean is 1, and the runs put it at 0.5 +- 0.06."""
    y = np.linspace(0, 1, 100)[:, None]
    sums = MeanSums(y, y, np.ones(100), 100, points=np.ones((16, 1)))
    estimate, lower, upper = corrected_mean(sums, 0.05, doubt=0.3)[:, 0]
    assert estimate == pytest.approx(1)
    assert lower < 1 < upper


def test_a_probability_is_not_taken_from_runs_that_the_surrogate_shows_to_be_unlucky():
    # The surrogate judges every run rightly, but a draft makes its own interval the wider one.
    happens = (np.arange(100) < 33).astype(float)[:, None]
    points = np.full((16, 1), 0.5)
    draft = np.full((32, 1), 0.07)
    sums = MeanSums(happens, happens, np.ones(100), 100, points=points, draft=draft)
    _, lower, upper = corrected_mean(sums, 0.05, binary=True)[:, 0]
    assert lower < 0.5 < upper
