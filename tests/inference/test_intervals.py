"""The formulas against closed forms. Wide confidence (alpha = 0.001) keeps chance out of it."""

import numpy as np
import pytest
from scipy import stats

import floodgate_torch as fg
from benchmarks import coverage, problems
from floodgate_torch.inference.bounds import Margin, panin, plugin
from floodgate_torch.inference.state import Terms
from tests.cases import (
    ISHIGAMI,
    NORMAL,
    assert_holds,
    cube,
    ends,
    ishigami_runs,
    refuses,
    rough,
    runs_of,
    told,
)

TRUE, FITTED = np.array([2.0, 1.0, 0.0]), np.array([1.5, 1.2, 0.4])


def linear_runs(rows):
    return runs_of(lambda x: x @ TRUE, cube(3, NORMAL), rows)


@pytest.mark.parametrize("k", [1, 5])
def test_the_terms_are_unbiased_at_any_k_and_bracket_the_index(k, device):
    """Lemmas 2.1 and 2.2. Here E[(y - E[f | Z])^2] is b_j^2 plus the other squared errors."""
    result = fg.analyze(
        lambda x: x @ FITTED, linear_runs(100_000), method="classic", k=k, device=device
    )
    errors = (TRUE - FITTED) ** 2
    expected = np.array(
        [[b**2 + errors.sum() - e, errors.sum(), 5] for b, e in zip(TRUE, errors, strict=True)]
    )
    standard_errors = np.sqrt(result.covariance.diagonal(axis1=1, axis2=2) / result.rows)
    assert (np.abs(result.means - expected) < 4 * standard_errors).all()
    assert_holds(result, TRUE**2 / 5, width=0.12)


@pytest.mark.parametrize("method", ["classic", "anchored"])
def test_the_width_is_eps2_plus_a_part_that_shrinks_with_the_root_of_n(method, device):
    """The target is a group, since a regression would narrow the gap of a single input."""
    fitted, excess = np.array([1.8, 1.1, 0.2]), []
    options = {"method": method, "k": 4, "device": device, "groups": {"two": ["x1", "x3"]}}
    for rows in (4000, 64_000):
        result = fg.analyze(lambda x: x @ fitted, linear_runs(rows), **options)
        assert result.surrogate_error["y"] == pytest.approx(0.09 / 5, rel=0.1)
        excess.append(np.diff(ends(result), axis=0)[0, 0] - result.surrogate_error["y"])
    assert excess[0] / excess[1] == pytest.approx(4, rel=0.2)


@pytest.mark.parametrize("block_size", [None, 20])
def test_anchored_holds_the_truth_and_is_far_narrower_than_classic(block_size, device):
    def good(x):
        return 0.9 * ISHIGAMI(x)[:, 0] + 0.1 * rough(x)

    runs = ishigami_runs(2000, block_size=block_size)
    anchored, classic = (
        fg.analyze(good, runs, method=m, device=device) for m in ("anchored", "classic")
    )
    assert_holds(anchored, ISHIGAMI.total_indices, width=0.01)
    assert classic.width["y"].mean > 6 * anchored.width["y"].smooth_mean
    np.testing.assert_array_equal(anchored.covariance, classic.covariance)


def test_the_surrogate_only_pass_sizes_itself_and_its_error_is_counted():
    runs = ishigami_runs(5000)
    capped, free = (
        fg.analyze(ISHIGAMI, runs, anchor_points=most, alpha=0.001) for most in (1024, None)
    )
    assert_holds(capped, ISHIGAMI.total_indices, width=0.4)
    assert capped.width["y"].step.action == "more_points"
    assert capped.width["y"].mean > 5 * free.width["y"].mean
    assert told(capped, "few_points")
    assert free.width["y"].smooth_mean < 2 * np.log(2 / 0.001) / 5000
    assert fg.analyze(rough, runs).provenance["anchor_points"] < free.provenance["anchor_points"]


def test_the_place_of_an_input_among_many_costs_no_precision(device):
    widths = []
    for first in (0, 57):

        def function(x, first=first):
            return ISHIGAMI(2 * np.pi * x[:, first : first + 3] - np.pi)

        options = {
            "targets": [f"x{first + j}" for j in (1, 2, 3)],
            "alpha": 0.001,
            "device": device,
        }
        result = fg.analyze(
            function, runs_of(function, cube(60), 4000), anchor_points=2**14, **options
        )
        assert_holds(result, ISHIGAMI.total_indices, width=0.04)
        widths.append(result.width["y"].mean)
    assert widths[1] < 1.5 * widths[0]


def test_plugin_misses_the_simulators_index_and_says_so_while_panin_holds_it():
    runs = linear_runs(30_000)
    narrow, wide = (
        fg.analyze(lambda x: x @ FITTED, runs, method=m, alpha=0.001) for m in ("plugin", "panin")
    )
    assert_holds(narrow, FITTED**2 / (FITTED @ FITTED), width=0.05)
    assert told(narrow, "plugin_method")
    assert_holds(wide, TRUE**2 / 5, width=1)


@pytest.mark.parametrize(("g", "m"), [(0.1, 0.01), (0.95, 0.02), (0.5, 0.3)])
def test_baseline_errors_equal_the_delta_method_by_finite_differences(g, m):
    def formulas(z):
        index, e = z[1] / z[4], np.sqrt(z[2] / z[3])
        reach = e * min(1, e + 2 * np.sqrt(index), e + 2 * np.sqrt(1 - index))
        return np.array([index - reach, index + reach, index, index])

    mean, covariance = (
        np.array([0, g, m, 1.1, 1]),
        np.cov(np.random.default_rng(0).normal(size=(5, 9))),
    )
    slopes = np.array([formulas(mean + h) - formulas(mean - h) for h in 1e-6 * np.eye(5)]) / 2e-6
    errors = np.sqrt(np.diag(slopes.T @ covariance @ slopes) / 400)
    terms = Terms(400, 400, mean[None, None], covariance[None, None], np.zeros(1))
    baselines = [method(terms, 0.05) for method in (panin, plugin)]
    np.testing.assert_allclose(np.ravel([bounds.ends for bounds in baselines]), formulas(mean))
    np.testing.assert_allclose(
        np.ravel([bounds.margins[Margin.SAMPLING] for bounds in baselines]),
        1.959964 * errors,
        rtol=1e-5,
    )


def test_pick_freeze_is_jansens_estimator_on_the_runs_that_it_makes():
    made = []

    def simulator(x):
        made.append(ISHIGAMI(x)[:, 0])
        return made[-1]

    result = fg.pick_freeze(simulator, ISHIGAMI.inputs, rows=4000, alpha=0.001)
    jansen = [np.mean((made[0] - other) ** 2) / 2 / made[0].var(ddof=1) for other in made[1:]]
    np.testing.assert_allclose(result.to_frame().estimate, jansen, rtol=1e-10)
    assert sum(map(len, made)) == result.provenance["simulator_runs"] == 16_000
    assert_holds(result, ISHIGAMI.total_indices, width=0.15)
    with refuses("not finite"):
        fg.pick_freeze(lambda x: x[:, 0] * np.nan, ISHIGAMI.inputs, rows=10)


@pytest.mark.parametrize("name", ["ishigami", "heavy-tailed", "correlated"])
@pytest.mark.parametrize("noise", [0.03, 0.3])
def test_a_slice_of_the_coverage_study_reaches_its_level(name, noise):
    known = problems.problem(name)
    designs = coverage.pools(known, 30_000)
    spread = designs["blocks"].read()[1].std()

    def surrogate(x):
        return np.ravel(known.function(x)) + noise * spread * np.sin(2 * x[:, 0] + x[:, 1])

    cells = [
        c
        for c in coverage.cells(known, surrogate, designs, (250,), 2**10)
        if c["method"] in coverage.MARGINS
    ]
    assert (
        min(c[question] for c in cells for question in ("total", "first", "group", "screening"))
        >= 0.93
    )
    assert max(c["width"] for c in cells) < 0.2 + noise


def test_a_surrogate_that_cuts_a_peak_short_is_not_trusted_for_its_mild_tails():
    known = problems.problem("corner peak")

    def flattened(x):
        y = known.function(x)
        return y / (1 + (y / 200) ** 2) ** 0.5

    designs = {"independent": coverage.pools(known, 100_000)["independent"]}
    scaled = next(coverage.cells(known, flattened, designs, (250,), 2**11))
    assert min(scaled["total"], scaled["first"]) >= 0.93, scaled


def test_few_blocks_get_students_quantile(without_regression):
    """The output has light tails, so that no tail margin is mixed in."""
    x = cube(2).sample(400)
    runs = fg.Runs.from_arrays(x, x @ [1, 1] + 0.1 * np.sin(9 * x[:, 1]), cube(2), block_size=100)
    narrow, wide = (
        fg.analyze(lambda x: x @ [1, 1], runs, alpha=alpha, anchor_points=2**17, margins="cautious")
        for alpha in (0.2, 0.02)
    )
    margins = [
        np.diff(ends(r), axis=0)[0, 1] - r.surrogate_error["y"] - 2 * np.log(2 / r.alpha) / 400
        for r in (narrow, wide)
    ]
    assert margins[1] / margins[0] == pytest.approx(
        stats.t.isf(0.01, 3) / stats.t.isf(0.1, 3), rel=0.1
    )
    assert told(wide, "few_runs", runs=400, sets=4)


def test_the_advice_follows_the_larger_cause_of_width():
    # A threshold at an index leaves something to settle.
    at_x3 = {"threshold": float(ISHIGAMI.total_indices[2])}
    poor = fg.analyze(rough, ishigami_runs(20_000), **at_x3).width["y"]
    good = fg.analyze(ISHIGAMI, ishigami_runs(200), **at_x3).width["y"]
    assert poor.step.action == "better_surrogate"
    assert (good.step.action, good.step.facts["runs"]) == ("more_runs", good.more_runs)
    assert poor.surrogate_share > 0.5 > 1e-9 > good.surrogate_share


def test_a_useless_surrogate_and_dominant_rows_are_warned_of():
    runs = ishigami_runs(500)
    useless = fg.analyze(lambda x: np.zeros(len(x)), runs)
    assert told(useless, "useless_surrogate")
    assert_holds(useless, ISHIGAMI.total_indices, width=1.01)
    x, y = runs.read()
    y[7] += 60
    assert told(fg.analyze(rough, fg.Runs.from_arrays(x, y, runs.inputs)), "rare_errors")
    assert not fg.analyze(rough, runs).warnings
