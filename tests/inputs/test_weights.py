"""The weights of runs under other distributions, against SciPy's densities."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import floodgate_torch as fg
from floodgate_torch.inputs.changes import Change
from floodgate_torch.inputs.inputs_file import format_inputs_file
from floodgate_torch.inputs.other_file import under_as_text
from floodgate_torch.inputs.weights import Weights
from tests.cases import NORMAL, UNIT, cube, refused_as, refuses

SOILS = {"dist": "categorical", "labels": ["clay", "loam", "sand"]}
DIE = {"dist": "integer", "low": 1, "high": 6}
SHARES = {"weights": {"p": 2, "q": 3, "r": 1}, "total": 100}
LINKED = cube(3, NORMAL, correlation=[("x1", "x2", 0.5)])


def weights_for(inputs, under, within=None):
    return Weights(Change.parsed(within, under_as_text(under), inputs), inputs, 400)


def alone(distribution):
    return fg.Inputs.from_dict({"a": distribution})


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (stats.uniform(), stats.beta(2, 5)),
        (stats.uniform(1e9, 10), stats.triang(0.2, 1e9 + 2, 5)),
        (stats.norm(), stats.norm(0.5, 0.7)),
        (stats.norm(), stats.uniform(-1, 1.5)),
        (stats.loguniform(1e-12, 1), stats.lognorm(2, scale=1e-6)),
        (stats.randint(1, 7), stats.binom(4, 0.3, loc=1)),
        (stats.poisson(4), stats.poisson(3)),
    ],
)
def test_a_weight_is_the_ratio_of_the_two_densities(old, new):
    x = alone(old).sample(500)
    density = "pdf" if hasattr(old, "pdf") else "pmf"
    expected = getattr(new, density)(x[:, 0]) / getattr(old, density)(x[:, 0])
    weights = weights_for(alone(old), {"a": new})(x)
    np.testing.assert_allclose(weights, expected, rtol=0.01, atol=1e-3)
    assert not weights[expected == 0].any()


def test_labels_may_be_fewer_and_in_another_order():
    other = {"dist": "categorical", "labels": ["Sand", "clay"], "probabilities": [0.8, 0.2]}
    weights = weights_for(alone(SOILS), {"a": other})
    np.testing.assert_allclose(weights(np.array([[0.0], [1], [2]])), [0.6, 0, 2.4])


def test_runs_that_pile_up_at_an_end_are_weighted_by_the_mass_there():
    weights = weights_for(
        alone(NORMAL | {"clip": [0, 1]}), {"a": NORMAL | {"mean": 0.5, "clip": [0, 1]}}
    )
    tail = stats.norm.cdf(-0.5)
    expected = [tail / 0.5, np.exp(0.125), tail / stats.norm.sf(1)]
    np.testing.assert_allclose(weights(np.array([[0], [0.5], [1]])), expected, rtol=0.005)


def test_a_list_of_values_gives_weights_without_its_chance_gaps():
    values = stats.beta(2, 2).rvs(2000, random_state=0)
    x = np.linspace(0.15, 0.85, 200)[:, None]
    weights = weights_for(alone(UNIT), {"a": {"dist": "empirical", "values": values}})
    np.testing.assert_allclose(weights(x), stats.beta(2, 2).pdf(x[:, 0]), rtol=0.25)


def test_a_correlated_input_keeps_its_copula_and_a_correlation_can_change():
    x = LINKED.sample(300)
    old = stats.multivariate_normal([0, 0, 0], [[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]]).pdf(x)
    narrower = [[0.64, 0.4, 0], [0.4, 1, 0], [0, 0, 1]]
    weights = weights_for(LINKED, {"x1": stats.norm(0.3, 0.8)})
    new = stats.multivariate_normal([0.3, 0, 0], narrower).pdf(x)
    np.testing.assert_allclose(weights(x), new / old, rtol=0.01)
    weights = weights_for(LINKED, {"correlation": [["x2", "x1", 0], ["x2", "x3", -0.3]]})
    new = stats.multivariate_normal([0, 0, 0], [[1, 0, 0], [0, 1, -0.3], [0, -0.3, 1]]).pdf(x)
    np.testing.assert_allclose(weights(x), new / old, rtol=1e-6)


def test_a_mixture_takes_new_weights():
    inputs = fg.Inputs.from_dict({"a": UNIT}, mixtures=[SHARES])
    x = inputs.sample(100)
    weights = weights_for(inputs, {"mixtures": [SHARES | {"weights": {"r": 2, "p": 3, "q": 3}}]})
    shares = x[:, 1:].T / 100
    expected = stats.dirichlet([3, 3, 2]).pdf(shares) / stats.dirichlet([2, 3, 1]).pdf(shares)
    np.testing.assert_allclose(weights(x), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("old", "new", "within", "outside"),
    [
        (UNIT, stats.uniform(0, 1.25), None, 0.2),
        (UNIT, stats.norm(0.5, 0.25), None, 2 * stats.norm.sf(2)),
        (UNIT, stats.norm(0.5, 0.25), ["a=0:1"], 0),
        (UNIT, NORMAL | {"clip": [0, 1]}, None, 0.5 + stats.norm.sf(1)),
        (DIE, DIE | {"high": 8}, None, 0.25),
        (DIE, UNIT, None, 1),
    ],
)
def test_the_mass_where_no_run_can_lie_is_found(old, new, within, outside):
    weights = weights_for(alone(old), {"a": new}, within)
    assert weights.outside_share == pytest.approx(outside, abs=1e-6)


def test_runs_miss_most_where_the_weights_are_largest():
    weights = weights_for(alone(NORMAL), {"a": stats.norm(1)})
    # Three of 300 runs are expected above the 99% quantile of the original distribution.
    assert weights.missed_share(3, 300) == pytest.approx(
        stats.norm(1).sf(stats.norm.isf(0.01)), rel=0.01
    )


def test_an_edited_copy_of_a_drafted_file_changes_just_what_was_edited(here):
    x = LINKED.sample(200)
    drafted = fg.Inputs.from_data(dict(zip(LINKED.names, x.T, strict=True)))
    lines = format_inputs_file(drafted).splitlines()
    edited = [
        "  x3: {dist: uniform, low: -1, high: 1}" if "  x3:" in line else line for line in lines
    ]
    Path("other.yaml").write_text("\n".join(edited))
    change = Change.parsed(None, "other.yaml", drafted)
    assert (list(change.marginals), change.correlation) == (["x3"], ())
    assert change.other.draft.inputs == ["x1", "x2"]


def test_changes_that_weights_cannot_make_are_refused():
    mixed = fg.Inputs.from_dict(
        {"a": UNIT, "die": DIE, "soil": SOILS, "seen": {"dist": "observed"}},
        correlation=[("a", "die", 0.4)],
        mixtures=[SHARES],
    )
    with refused_as("dependent_under", name="a", others=["die"]):
        weights_for(mixed, {"a": stats.beta(2, 2)})
    with refused_as("dependent_under", name="p", others=["q", "r"]):
        weights_for(mixed, {"p": UNIT})
    with refused_as("dependent_under", name="p"):
        weights_for(mixed, {"mixtures": [SHARES | {"total": 1}]})
    with refused_as("correlation_unstated", correlation=0.5):
        weights_for(LINKED, {"x1": UNIT, "x2": UNIT})
    with refused_as("nothing_changed"):
        weights_for(LINKED, LINKED)
    with refused_as("dependent_range", name="x3"):
        weights_for(LINKED, {"correlation": [["x2", "x3", 0.2]]}, ["x3=0:"])
    for under in ({"seen": UNIT}, {"soil": DIE}):
        with refuses(next(iter(under))):
            weights_for(mixed, under)
    mistakes = {
        "x9": {"x9": UNIT},
        "low": {"x3": UNIT | {"low": 2}},
        "groups": {"inputs": {"x3": UNIT}, "groups": {"g": ["x1", "x2"]}},
        "corelation": {"inputs": {"x3": UNIT}, "corelation": []},
        "mixtures": {"mixtures": 3},
        "missing.yaml": "missing.yaml",
    }
    for named, under in mistakes.items():
        with refuses(named):
            weights_for(LINKED, under)
