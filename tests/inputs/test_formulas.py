"""Our distributions and their fits agree with SciPy's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from floodgate_torch.inputs import estimators
from floodgate_torch.inputs.marginals import build_marginal

LEVELS = np.array([1e-12, 1e-5, *np.linspace(0.013, 0.987, 40), 1 - 1e-5])
CONTINUOUS = [
    ({"dist": "uniform", "low": -2, "high": 5}, stats.uniform(-2, 7)),
    ({"dist": "loguniform", "low": 1e-3, "high": 5}, stats.loguniform(1e-3, 5)),
    ({"dist": "normal", "mean": 3, "sd": 0.2}, stats.norm(3, 0.2)),
    ({"dist": "lognormal", "mu": 1, "sigma": 0.7}, stats.lognorm(0.7, scale=np.e)),
    ({"dist": "pareto", "shape": 2.5, "scale": 3, "loc": -1}, stats.pareto(2.5, -1, 3)),
    ({"dist": "beta", "a": 0.6, "b": 3, "low": 0, "high": 4}, stats.beta(0.6, 3, 0, 4)),
    ({"dist": "gamma", "shape": 2.2, "scale": 3, "loc": 1}, stats.gamma(2.2, 1, 3)),
    ({"dist": "weibull", "shape": 1.7, "scale": 3}, stats.weibull_min(1.7, 0, 3)),
    ({"dist": "gumbel", "loc": 10, "scale": 3}, stats.gumbel_r(10, 3)),
    ({"dist": "scipy", "name": "t", "args": [4, 1, 2]}, stats.t(4, 1, 2)),
    *(
        (
            {"dist": "triangular", "low": 1, "mode": 1 + 4 * peak, "high": 5},
            stats.triang(peak, 1, 4),
        )
        for peak in (0, 0.25, 1)
    ),
    *(
        (
            {"dist": "truncnormal", "mean": 1, "sd": 2, "low": 1 + 2 * low, "high": 1 + 2 * high},
            stats.truncnorm(low, high, 1, 2),
        )
        for low, high in [(-1, 2), (0, np.inf), (-np.inf, 0), (-3, -1), (2, 3), (50, np.inf)]
    ),
]
DISCRETE = [
    ({"dist": "integer", "low": -2, "high": 4}, stats.randint(-2, 5)),
    (
        {"dist": "discrete", "values": [2.5, -1, 4], "probabilities": [0.1, 0.6, 0.3]},
        stats.rv_discrete(values=([2.5, -1, 4], [0.1, 0.6, 0.3])),
    ),
    ({"dist": "constant", "value": 2.5}, stats.rv_discrete(values=([2.5], [1]))),
]


@pytest.mark.parametrize(("spec", "reference"), CONTINUOUS)
def test_a_continuous_family_has_the_values_of_scipy(spec, reference):
    ours = build_marginal("a", spec).distribution
    assert ours.support() == pytest.approx(reference.support())
    levels = [0, *LEVELS, 1, np.nan]
    assert_allclose(ours.ppf(levels), reference.ppf(levels), rtol=1e-12)
    # In the far upper tail of a truncated normal distribution, SciPy loses digits.
    levels.remove(1e-12)
    assert_allclose(ours.isf(levels), reference.isf(levels), rtol=1e-8)
    values = [-30, *reference.ppf(LEVELS[1:]), 200]
    assert_allclose(ours.logpdf(values), reference.logpdf(values), rtol=1e-9, atol=1e-12)
    values += [-np.inf, *reference.support(), np.inf, np.nan]
    assert_allclose(ours.cdf(values), reference.cdf(values), rtol=1e-7)


@pytest.mark.parametrize(("spec", "reference"), DISCRETE)
def test_a_discrete_family_has_the_values_of_scipy(spec, reference):
    ours = build_marginal("a", spec).distribution
    assert ours.support() == reference.support()
    assert_allclose(ours.ppf(LEVELS), reference.ppf(LEVELS))
    assert_allclose(ours.isf(LEVELS), reference.isf(LEVELS))
    values = [-np.inf, *np.arange(-4, 6, 0.5), np.inf, np.nan]
    assert_allclose(ours.cdf(values), reference.cdf(values))
    assert_allclose(ours.pmf(values), reference.pmf(values))


@pytest.mark.parametrize("shape", [0.3, 1, 8, 500])
def test_the_likeliest_parameters_are_those_of_scipy(shape):
    rng = np.random.default_rng(0)
    values = rng.gamma(shape, 1 / shape, 60)
    assert_allclose(estimators.likeliest_gamma(values), stats.gamma.fit(values, floc=0)[::2], 1e-6)
    assert_allclose(estimators.likeliest_gumbel(values), stats.gumbel_r.fit(values), 1e-6)
    weibull = stats.weibull_min.fit(values, floc=0)[::2]
    assert_allclose(estimators.likeliest_weibull(values), weibull, 1e-3)
    shares = rng.beta(shape, 2, 60)
    beta = stats.beta.fit(shares, floc=0, fscale=1)[:2]
    assert_allclose(estimators.likeliest_beta(shares), beta, 1e-6)


@pytest.mark.parametrize("highest_mean", [6, 0.5])
def test_the_widest_spacings_are_those_that_scipy_finds_within_the_limits(highest_mean):
    points = np.sort(np.random.default_rng(0).normal(1, 2, 50))

    def levels(parameters):
        mean, log_sd = parameters
        return special.ndtr((points - mean) / np.exp(log_sd))

    def cost(parameters):
        return -np.log(np.diff(levels(parameters), prepend=0, append=1)).sum()

    bounds = np.array([[-6, highest_mean], [0, 6]])
    start = np.array([0.0, 2.0])
    ours = estimators.widest_spacings(levels, np.ones(51), start, tuple(bounds.T))
    assert_allclose(ours, optimize.minimize(cost, start, bounds=bounds).x, atol=0.02)
