"""Mixtures, and copulas with inputs that are not continuous; and what is said of such inputs."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import floodgate_torch as fg
from tests.cases import NORMAL, UNIT, assert_holds, cube, refuses, runs_of

SOIL = {"weights": {"sand": 3, "silt": 2, "clay": 1}, "total": 100}
MIXED = fg.Inputs.from_dict({"rain": UNIT}, mixtures=[SOIL])
SLOPES = np.array([60, 1.0, 0, 3])
RHO = 0.7


def analysed(function, inputs, rows=400, **options):
    return fg.analyze(function, runs_of(function, inputs, rows), anchor_points=2**14, **options)


def test_shares_follow_the_dirichlet_distribution():
    x = MIXED.sample(20_000)[:, 1:]
    reference = stats.dirichlet([3, 2, 1])
    np.testing.assert_allclose(x.sum(axis=1), 100)
    np.testing.assert_allclose(np.cov(x.T / 100), reference.cov(), atol=1e-3)
    np.testing.assert_allclose(x.mean(axis=0) / 100, reference.mean(), atol=5e-3)


def indices_of_shares():
    """Return the total and the first-order indices of the linear function with `SLOPES`.

    The proportions of the other shares are Dirichlet, and independent of a share.
    """
    weights = np.array([3.0, 2, 1])
    slopes = 100 * SLOPES[1:]
    total = [SLOPES[0] ** 2 / 12]
    first = total.copy()
    for j, weight in enumerate(weights):
        rest = stats.dirichlet(np.delete(weights, j))
        others = np.delete(slopes, j)
        gap = slopes[j] - others @ rest.mean()
        variance = stats.beta(weight, 6 - weight).var()
        total.append(variance * (gap**2 + others @ rest.cov() @ others))
        first.append(variance * gap**2)
    whole = total[0] + slopes @ stats.dirichlet(weights).cov() @ slopes
    return np.array(total) / whole, np.array(first) / whole


@pytest.mark.parametrize(
    ("index", "truth"), [*zip(("total", "first"), indices_of_shares(), strict=False)]
)
def test_each_share_has_an_index(index, truth):
    assert_holds(analysed(lambda x: x @ SLOPES, MIXED, index=index), truth, 0.02)


def test_shares_that_miss_their_total_or_depend_on_more_are_refused():
    with refuses("do not add up to 100"):
        fg.Runs.from_arrays(MIXED.sample(30) * [1, 1, 1, 0.5], np.arange(30.0), MIXED)
    with refuses('"sand" is given more than one'):
        fg.Inputs.from_dict({"rain": UNIT}, mixtures=[SOIL], correlation=[("rain", "sand", 0.5)])


def test_a_draft_finds_rounded_shares_and_its_intervals_hold():
    x = MIXED.sample(200).round(2)
    inputs = fg.Inputs.from_data(pd.DataFrame(x, columns=MIXED.names))
    assert [mixture.names for mixture in inputs.mixtures] == [("sand", "silt", "clay")]
    result = fg.analyze(lambda x: x @ SLOPES, fg.Runs.from_arrays(x, x @ SLOPES, inputs))
    assert_holds(result, indices_of_shares()[0], 0.2)


def test_shares_that_are_not_dirichlet_stay_one_group():
    sizes = np.exp(cube(3, NORMAL, correlation=[("x1", "x2", 0.95)]).sample(300))
    inputs = fg.Inputs.from_data(
        pd.DataFrame(sizes / sizes.sum(1, keepdims=True), columns=[*"abc"])
    )
    assert (inputs.mixtures, inputs.joint[0].label) == ((), "a+b+c")


#: Each spec, its value at a normal score, and the scores at which that jumps or bends.
CENSORED = {
    "capped": (NORMAL | {"clip": [None, 0.5]}, lambda z: np.minimum(z, 0.5), [0.5]),
    "discrete": (
        {"dist": "discrete", "values": [0, 1, 4], "probabilities": [0.5, 0.25, 0.25]},
        lambda z: (z > 0) + 3.0 * (z > 0.6744897501960817),
        [0, 0.6744897501960817],
    ),
    "categorical": (
        {"dist": "categorical", "labels": ["wet", "dry"]},
        lambda z: 1.0 * (z > 0),
        [0],
    ),
}


def censored_pair(kind):
    """Return the inputs, and the total indices of a + b, by quadrature over b's score."""
    spec, value, cuts = CENSORED[kind]
    z = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)
    ends = [-np.inf, *cuts, np.inf]
    given_a = value(RHO * z[::10, None] + np.sqrt(1 - RHO**2) * z)
    hidden = [(low, high) for low, high in itertools.pairwise(ends) if kind != "capped" or low > 0]
    unknown = sum(np.ptp(stats.norm.cdf(pair)) * stats.truncnorm(*pair).var() for pair in hidden)
    variance = 1 + value(z).var() + 2 * RHO * np.mean(z * value(z))
    parts = [1 - RHO**2 + RHO**2 * unknown, given_a.var(axis=1).mean()]
    inputs = fg.Inputs.from_dict({"a": NORMAL, "b": spec}, correlation=[("a", "b", RHO)])
    return inputs, np.array(parts) / variance


@pytest.mark.parametrize("kind", CENSORED)
def test_a_correlated_input_that_is_not_continuous_keeps_its_index(kind):
    inputs, truth = censored_pair(kind)
    result = analysed(lambda x: x.sum(axis=1), inputs)
    np.testing.assert_allclose(result.to_frame().estimate, truth, atol=0.006)
    assert result.warnings == []


@pytest.mark.parametrize("kind", ["capped", "discrete"])
def test_a_draft_recovers_the_correlation_of_an_input_that_is_not_continuous(kind):
    inputs, truth = censored_pair(kind)
    x = inputs.sample(400)
    draft = fg.Inputs.from_data(pd.DataFrame(x, columns=inputs.names))
    assert (draft.joint, draft.correlation[0][2]) == ((), pytest.approx(RHO, abs=0.08))
    assert_holds(
        fg.analyze(lambda x: x.sum(1), fg.Runs.from_arrays(x, x.sum(1), draft)), truth, 0.2
    )


def test_twins_are_reported_together_and_never_both_fixed():
    twins = cube(3, NORMAL, correlation=[("x1", "x2", 0.95)])
    result = analysed(lambda x: x @ [1, 1, 0.7], twins, threshold=0.05)
    (group,) = result.dependent_groups
    assert (group.inputs, group.lower <= 3.9 / 4.39 <= group.upper) == (["x1", "x2"], True)
    assert f"{int(1000 * group.lower) / 10}% to" in " ".join(str(result).split())
    screening = result.screening["y"]
    assert screening.verdicts == {"x1": "redundant", "x2": "redundant", "x3": "matters"}
    assert not {"x1", "x2"} <= set(screening.negligible_set)


def test_a_truncated_lognormal_has_the_cut_density():
    spec = {"dist": "lognormal", "mu": 0.2, "sigma": 1, "low": 0.5, "high": 3}
    x = cube(1, spec).sample(4096, design="lhs", block_size=4096)
    density = stats.lognorm(1, 0, 1.2214)
    mean = integrate.quad(lambda t: t * density.pdf(t), 0.5, 3)[0] / np.diff(density.cdf([0.5, 3]))
    assert (x.min() > 0.5, x.max() < 3, x.mean()) == (True, True, pytest.approx(mean[0], abs=1e-3))


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="SciPy before 1.16")
def test_scipys_newer_objects_are_distributions():
    u = np.array([0.01, 0.3, 0.9])
    for variable in (
        stats.Normal(mu=2, sigma=3),
        stats.Uniform(a=1, b=4),
        stats.Binomial(n=9, p=0.4),
        stats.Normal() + 3,
        stats.truncate(stats.exp(stats.Normal()), lb=0.5, ub=4),
        2 * stats.make_distribution(stats.gamma)(a=3.0) + 1,
    ):
        stored = fg.Inputs.from_dict(cube(1, variable).to_dict()["inputs"])
        np.testing.assert_allclose(stored.marginals[0].quantile(u), variable.icdf(u), rtol=1e-5)


def test_salibs_older_triangle_and_its_infinite_bounds():
    bounds = [[4, 0.25], [0, np.inf, 1, 2]]
    problem = {"num_vars": 2, "names": ["a", "b"], "bounds": bounds}
    inputs = fg.Inputs.from_dict(problem | {"dists": ["triang", "truncnorm"]})
    expected = [stats.triang(0.25, 0, 4), stats.truncnorm(-0.5, 99, 1, 2)]
    u = np.array([0.1, 0.8])
    for marginal, true in zip(inputs.marginals, expected, strict=True):
        np.testing.assert_allclose(marginal.quantile(u), true.ppf(u))
