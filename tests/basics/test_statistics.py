"""Our quick statistics agree with `scipy.stats`, also at the edges of their ranges."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from floodgate_torch.basics import statistics

TAILS = np.array([1e-12, 1e-4, 0.025, 0.5, 0.9])
SCORES = np.array([-3.0, -1e-17, 0.0, 0.4, 7.0, 300.0, np.inf, np.nan])
FREEDOM = np.array([[1], [2.5], [31], [10**6]])


def test_tails_and_quantiles_are_those_of_scipy():
    assert_allclose(statistics.normal_pdf(SCORES), stats.norm.pdf(SCORES))
    assert_allclose(statistics.normal_isf(TAILS), stats.norm.isf(TAILS))
    assert_allclose(statistics.t_isf(TAILS, FREEDOM), stats.t.isf(TAILS, FREEDOM))
    assert_allclose(statistics.t_isf(TAILS, np.inf), stats.norm.isf(TAILS))
    assert_allclose(statistics.t_sf(SCORES, FREEDOM), stats.t.sf(SCORES, FREEDOM))
    assert_allclose(statistics.chi2_isf(TAILS, FREEDOM), stats.chi2.isf(TAILS, FREEDOM))
    assert_allclose(statistics.chi2_sf(SCORES, FREEDOM), stats.chi2.sf(SCORES, FREEDOM))
    assert_allclose(statistics.chi2_cdf(SCORES, FREEDOM), stats.chi2.cdf(SCORES, FREEDOM))


@pytest.mark.parametrize("chance", [0.0, 0.01, 0.5, 1.0])
@pytest.mark.parametrize("trials", [0, 1, 40])
def test_binomial_tails_are_those_of_scipy(trials, chance):
    counts = np.arange(-2, trials + 3)
    reference = stats.binom(trials, chance)
    assert_allclose(statistics.binomial_at_least(counts, trials, chance), reference.sf(counts - 1))
    assert_allclose(statistics.binomial_at_most(counts, trials, chance), reference.cdf(counts))


@pytest.mark.parametrize("mean", [0.0, 1e-9, 3.0])
@pytest.mark.parametrize("count", [0, 1, 20])
def test_poisson_tails_are_those_of_scipy(count, mean):
    assert_allclose(statistics.poisson_at_least(count, mean), stats.poisson.sf(count - 1, mean))


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("levels", [1, 4, 10**9])
def test_ranks_are_those_of_scipy(levels, axis):
    values = np.random.default_rng(0).integers(levels, size=(30, 5))
    below, up_to = statistics.rank_ranges(values, axis)
    assert_array_equal(below + 1, stats.rankdata(values, "min", axis=axis))
    assert_array_equal(up_to, stats.rankdata(values, "max", axis=axis))
    spoilt = values.astype(float)
    spoilt[3, 2] = np.nan
    spoilt[4:6, 3] = np.inf
    for ranked in (values, values > 1, spoilt, values[:0]):
        assert_array_equal(statistics.rankdata(ranked, axis), stats.rankdata(ranked, axis=axis))


def test_descriptions_of_samples_are_those_of_scipy():
    first, second = counts = np.random.default_rng(0).poisson(4, (2, 50))
    assert_allclose(statistics.correlation(first, second), stats.pearsonr(first, second)[0])
    assert_allclose(statistics.rank_correlation(first, second), stats.spearmanr(first, second)[0])
    assert np.isnan(statistics.rank_correlation(first, np.ones(50)))
    assert_allclose(statistics.skew(first), stats.skew(first))
    assert_allclose(statistics.equal_counts_statistic(counts), stats.chisquare(counts, axis=1)[0])
