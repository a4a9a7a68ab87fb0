"""Gaussian processes, polynomials and their stack, against other libraries and closed forms."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import optimize, special, stats
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Matern

import floodgate_torch as fg
from floodgate_torch.options.families import FAMILIES
from floodgate_torch.surrogates import kernel_tuning
from floodgate_torch.surrogates.families import gp, product, ridge
from floodgate_torch.surrogates.families.gp import group_numbers
from floodgate_torch.surrogates.families.polynomial import basis_values, orthonormal_recurrence
from floodgate_torch.surrogates.kernels import KernelMatrix, ProfileLikelihood
from floodgate_torch.surrogates.positions import unwarp, warp, warp_with_log_slope
from floodgate_torch.surrogates.surrogate import member_weights
from floodgate_torch.training import stacking
from floodgate_torch.training.stacking import needed_weights, simplex_weights, with_unseen_errors
from tests.cases import HELD_OUT, ISHIGAMI, NORMAL, THREE_FOLDS, UNIT, cube, runs_of

RNG = np.random.default_rng(0)
Z = RNG.random((1, 3, 12))
H = RNG.normal(size=(1, 12, 2))
SHARE = 0.3
RATE = 2.0
NUGGET = 0.01
KERNEL = [torch.tensor(part, dtype=torch.float64) for part in (Z, [SHARE], [RATE], [NUGGET])]
THEIRS = (1 - SHARE) * RBF(0.5**0.5) + SHARE * Matern((3 / RATE) ** 0.5, nu=1.5)


def one_stack(train_runs):
    """The settings for a single stack, which costs a third of three folds."""
    return {"model": {"architecture": "stack"}, "split": {"train_runs": train_runs}}


def fitted(function, inputs, rows, **options):
    """The surrogate, and each output's eps2 on fresh runs."""
    fit = fg.train(runs_of(function, inputs, rows), **THREE_FOLDS | options)
    x = inputs.sample(2000, 9)
    y = function(x).reshape(len(x), -1)
    return fit, np.mean((fit.predict(x) - y) ** 2, axis=0) / y.var(axis=0)


def test_the_likelihood_is_scipys_at_the_best_constant_and_variance():
    matrix = THEIRS(Z[0].T) + NUGGET * np.eye(12)
    inverse = np.linalg.inv(matrix)
    expected = []
    for h in H[0].T:
        centred = h - (inverse @ h).sum() / inverse.sum()
        normal = stats.multivariate_normal(cov=matrix * (centred @ inverse @ centred) / 12)
        expected.append(-normal.logpdf(centred) - 6 * np.log(2 * np.pi * np.e))
    assert ProfileLikelihood.apply(*KERNEL, torch.tensor(H)).item() == pytest.approx(
        np.mean(expected)
    )


def test_the_likelihoods_gradient_equals_finite_differences():
    arguments = [part.clone().requires_grad_() for part in (*KERNEL, torch.tensor(H))]
    assert torch.autograd.gradcheck(ProfileLikelihood.apply, arguments)


def test_the_likelihood_and_its_gradient_are_nearly_the_same_in_float32():
    def with_gradients(dtype):
        coordinates, *others = (part.clone().requires_grad_() for part in KERNEL)
        loss = ProfileLikelihood.apply(coordinates.to(dtype), *others, torch.tensor(H))
        return loss.double(), *torch.autograd.grad(loss.sum(), [coordinates, *others])

    single = with_gradients(torch.float32)
    torch.testing.assert_close(single, with_gradients(torch.float64), rtol=1e-3, atol=1e-3)


def test_leaving_one_out_equals_refitting_with_scikit_learn():
    kernel = KernelMatrix(*KERNEL)
    h = torch.tensor(H)
    coefficients, mean = kernel.solve(h)
    refitted = [
        GaussianProcessRegressor(ConstantKernel() * THEIRS, alpha=NUGGET, optimizer=None)
        .fit(np.delete(Z[0].T, run, 0), np.delete((h - mean)[0].numpy(), run, 0))
        .predict(Z[0].T[[run]])[0]
        for run in range(12)
    ]
    np.testing.assert_allclose((kernel.leave_one_out(h, coefficients) - mean)[0], refitted)


def test_a_kernel_of_many_runs_equals_that_of_scikit_learn():
    """The kernel of 600 runs is large enough to be made in several pieces."""
    z = np.random.default_rng(0).random((1, Z.shape[1], 600))
    factor = KernelMatrix(torch.tensor(z), *KERNEL[1:]).factor[0]
    np.testing.assert_allclose(factor @ factor.T, THEIRS(z[0].T) + NUGGET * np.eye(600))


def test_a_singular_kernel_gives_nan_and_no_error():
    twice = KERNEL[0].repeat(1, 1, 2), *KERNEL[1:3], -KERNEL[3], torch.tensor(H).repeat(1, 2, 1)
    assert ProfileLikelihood.apply(*twice).isnan().all()


@pytest.mark.parametrize("strength", [-6.0, 0.0, 2.0])
def test_a_warp_keeps_its_ends_and_has_its_slope_and_its_inverse(strength):
    t = torch.linspace(0, 1, 11, dtype=torch.float64, requires_grad=True)
    strength = torch.tensor(strength, dtype=torch.float64)
    h = warp(t, strength)
    np.testing.assert_allclose(h.detach()[[0, -1]], [0, 1], atol=1e-12)
    (slopes,) = torch.autograd.grad(h.sum(), t)
    torch.testing.assert_close(warp_with_log_slope(t, strength), (h, slopes.log()))
    torch.testing.assert_close(unwarp(h, strength), t)


def test_a_uniform_input_gets_legendres_polynomials():
    grid = (torch.arange(100_000, dtype=torch.float64)[None] + 0.5) / 100_000
    recurrence = orthonormal_recurrence(cube(1), grid)
    values = basis_values(grid[:, ::997], recurrence, torch.tensor([False]))[0]
    degrees = np.arange(1, 15)[:, None]
    legendre = special.eval_sh_legendre(degrees, grid[0, ::997].numpy()) * np.sqrt(2 * degrees + 1)
    np.testing.assert_allclose(values, legendre, atol=1e-4)


def test_weights_undo_opposite_errors_and_leave_out_a_poor_member():
    good, poor = np.random.default_rng(0).normal(size=(2, 50))
    weights = simplex_weights(np.column_stack([1e-9 * good, -3e-9 * good, poor]))
    np.testing.assert_allclose(weights, [0.75, 0.25, 0])
    assert simplex_weights(np.column_stack([good, 0 * good])).tolist() == [0, 1]


def test_weights_are_those_of_scipys_least_squares_without_negative_weights(monkeypatch):
    monkeypatch.setattr(stacking, "_LEAST_WEIGHT", 0)
    rng = np.random.default_rng(0)
    for _ in range(20):
        errors = rng.normal(size=(30, 1)) + rng.normal(size=(30, 5)) * rng.random(5)
        # The least of |E w|^2 + (sum w - 1)^2 lies in the same direction as that on the simplex.
        expected, _ = optimize.nnls(np.vstack([errors, np.ones(5)]), np.append(np.zeros(30), 1))
        np.testing.assert_allclose(simplex_weights(errors), expected / expected.sum(), atol=1e-8)


def test_a_near_copy_of_a_member_is_dropped_and_a_different_member_stays():
    first, second, third = np.linalg.qr(np.random.default_rng(0).normal(size=(50, 3)))[0].T
    errors = np.column_stack([first, first + 0.05 * third, second])
    assert simplex_weights(with_unseen_errors(errors, 0.2)).all()
    weights = needed_weights(errors, 0.2)
    assert np.count_nonzero(weights[:2]) == 1
    assert weights[2] == pytest.approx(0.5, abs=0.01)


def test_outputs_that_are_alike_share_a_group():
    sources = torch.tensor(np.random.default_rng(0).normal(size=(40, 3)))
    y = torch.cat([torch.ones(40, 1), sources, -2 * sources + 1], dim=1)
    groups = group_numbers(y, 3)[1:]
    assert groups[:3].tolist() == groups[3:].tolist()
    assert sorted(groups[:3].tolist()) == [0, 1, 2]


@pytest.mark.parametrize(
    ("function", "inputs", "member"),
    [
        (ISHIGAMI, ISHIGAMI.inputs, "polynomial"),
        (lambda x: np.exp(x @ [0.8, 0.5, 0.3]), cube(3, NORMAL), "bent_gp"),
        (lambda x: -np.exp(x @ [0.8, 0.5, 0.3]), cube(3, NORMAL), "bent_gp"),
    ],
)
def test_the_stack_takes_the_member_that_suits(function, inputs, member):
    fit, errors = fitted(function, inputs, 130, **one_stack(120))
    assert errors < 1e-4
    assert member_weights(fit)[member] > 0.9
    assert np.abs(fit.predict([[1e3] * 3])) < 1e6


def test_a_network_joins_the_stack_where_it_is_better(monkeypatch):
    def crease(x):
        return np.abs(x.sum(axis=1))

    monkeypatch.setattr(stacking, "FEWEST_RUNS_FOR_A_NETWORK", 0)
    monkeypatch.setitem(FAMILIES, "ridge", replace(FAMILIES["ridge"], stacked=False))
    sections = {
        "model": {"architecture": "stack"},
        "training": {"steps": 300},
        "split": {"train_runs": 200},
    }
    fit, errors = fitted(crease, cube(8, NORMAL), 260, **sections)
    assert member_weights(fit)["network"] > 0.7
    assert errors < 0.02


@pytest.mark.parametrize(
    ("member", "function", "missed"),
    [
        ("ridge", lambda x: np.sin(x @ [6, 4, 2.5, 0]), 1e-3),
        ("ridge", lambda x: np.maximum(np.exp(x @ [1, 0.7, -0.5, 0.3]) - 2.5, 0), 1e-3),
        ("product", lambda x: np.prod(3 * np.abs(x - 0.4) + [0, 0.3, 1, 2], axis=1), 0.01),
    ],
    ids=["a slanted wave", "mostly at a floor", "a product of kinks"],
)
def test_each_family_wins_where_it_is_meant_to(member, function, missed):
    fit, errors = fitted(function, cube(4), 100, **one_stack(85))
    assert member_weights(fit)[member] > 0.8
    assert errors < missed


def test_a_ridge_process_admits_to_directions_that_it_fitted_to_noise(monkeypatch):
    seen = []
    monkeypatch.setattr(
        stacking, "simplex_weights", lambda errors: simplex_weights(seen.append(errors) or errors)
    )
    # With so weak a prior, the directions do fit the noise.
    monkeypatch.setattr(ridge, "_PENALTY", 0.1)
    x = cube(20).sample(75)
    y = np.random.default_rng(0).normal(size=75)
    for most in (ridge._MOST_INFLATION, 1):
        monkeypatch.setattr(ridge, "_MOST_INFLATION", most)
        fg.train(
            fg.Runs.from_arrays(x, y, cube(20)), model={"architecture": "ridge"}, **THREE_FOLDS
        )
    assert np.mean(np.square(seen[:3])) > 2 * np.mean(np.square(seen[3:]))


@pytest.mark.parametrize("architecture", ["gp", "polynomial", "ridge"])
def test_labels_decades_and_extreme_units_need_no_tuning(architecture):
    declared = {
        "rate": {"dist": "loguniform", "low": 1e-8, "high": 1},
        "big": UNIT | {"low": 1e9 - 1, "high": 1e9 + 1},
        "kind": {"dist": "categorical", "labels": ["a", "b", "c"]},
        "count": {"dist": "integer", "low": 0, "high": 3},
    }

    def function(x):
        y = (
            np.log10(x[:, 0]) * np.array([1, -2, 3])[x[:, 2].astype(int)]
            + (x[:, 1] - 1e9) * x[:, 3]
        )
        return np.column_stack([1e9 + y, 1e-12 * y])

    options = one_stack(80) | {"model": {"architecture": architecture}}
    assert fitted(function, fg.Inputs.from_dict(declared), 90, **options)[1].max() < 1e-3


def test_three_inputs_are_found_among_a_hundred():
    _, errors = fitted(
        lambda x: np.exp(x[:, 7]) + x[:, 40] * x[:, 99], cube(100), 70, **one_stack(60)
    )
    assert errors < 1e-3


def test_noise_is_not_fitted():
    x = cube(3).sample(150)
    fresh = cube(3).sample(2000, 9)
    y = np.sin(3 * x[:, 0]) + x[:, 1] + np.random.default_rng(0).normal(0, 0.2, 150)
    fit = fg.train(fg.Runs.from_arrays(x, y, cube(3)), **THREE_FOLDS)
    assert (
        np.mean((fit.predict(fresh)[:, 0] - np.sin(3 * fresh[:, 0]) - fresh[:, 1]) ** 2)
        < 0.2**2 / 5
    )


def test_two_hundred_outputs_share_a_few_kernels():
    def series(x):
        return (1 + x[:, :1]) * np.sin(np.linspace(0.1, 3, 200) * (1 + x[:, 1:2]))

    fit, errors = fitted(series, cube(3), 80, model={"architecture": "stack"}, split=HELD_OUT)
    assert errors.max() < 1e-3
    members = fit.folds[0].members
    kernels = [len(members[name].function.scales) for name in ("gp", "bent_gp") if name in members]
    assert max(kernels) <= 32


def test_an_output_that_piles_up_at_zero_is_never_predicted_below_it():
    fit, _ = fitted(lambda x: np.maximum(0, x.sum(axis=1) - 1), cube(2), 50, **one_stack(40))
    assert fit.predict(cube(2).sample(2000, 9)).min() == 0


def test_a_kernel_settles_by_itself_whatever_else_is_in_its_batch(monkeypatch):
    x = cube(3).sample(50)
    y = np.column_stack([np.random.default_rng(0).normal(size=50), np.exp(x @ [2, 1, 0.5])])
    runs = fg.Runs.from_arrays(x, y, cube(3), outputs=["noise", "smooth"])
    monkeypatch.setattr(gp._OutputGroup, "least_gain", 0.05)
    options = one_stack(40) | {"model": {"architecture": "gp"}, "progress": False}
    alone = fg.train(runs, training={"outputs": ["noise"]}, **options)
    together = fg.train(runs, **options)
    assert alone.info["steps"] < together.info["steps"]
    np.testing.assert_allclose(alone.predict(x)[:, 0], together.predict(x)[:, 0], atol=1e-6)


def test_a_kernel_that_plainly_loses_is_dropped_and_the_winner_is_as_it_would_have_been(
    monkeypatch,
):
    runs = runs_of(lambda x: np.exp(4 * x[:, 0] + x[:, 1] ** 2), cube(2), 45)
    tuned = []
    likelihood = ProfileLikelihood.apply
    monkeypatch.setattr(
        ProfileLikelihood, "apply", lambda *batch: tuned.append(len(batch[0])) or likelihood(*batch)
    )

    def fit():
        tuned.clear()
        surrogate = fg.train(runs, model={"architecture": "gp"}, **THREE_FOLDS)
        return surrogate.predict(cube(2).sample(50, 1)), sum(tuned)

    predicted, work = fit()
    monkeypatch.setattr(kernel_tuning, "_BEHIND", np.inf)
    with_both, all_work = fit()
    assert work < 0.75 * all_work
    np.testing.assert_allclose(predicted, with_both, rtol=1e-4)


def test_a_jump_that_the_first_runs_lack_is_fitted_as_if_all_runs_came_at_once(monkeypatch):
    x = cube(2).sample(140)
    options = one_stack(130) | {"model": {"architecture": "gp"}, "progress": False}
    smooth = np.sin(2 * x[:, 0]) + x[:, 1] ** 2
    orders = []
    monkeypatch.setattr(
        stacking, "through_components", lambda runs, _: orders.append(runs.rows) or (runs, None)
    )
    fg.train(fg.Runs.from_arrays(x, smooth, cube(2)), **options)
    runs = fg.Runs.from_arrays(x, smooth + (np.arange(140) == orders[0][-1]), cube(2))
    fresh = cube(2).sample(200, 9)
    in_stages = fg.train(runs, **options).predict(fresh)
    monkeypatch.setattr(kernel_tuning, "_FEWEST_RUNS", 1000)
    at_once = fg.train(runs, **options).predict(fresh)
    np.testing.assert_allclose(in_stages, at_once, atol=0.01)


def test_a_product_that_falls_behind_is_no_candidate(monkeypatch):
    members = []
    monkeypatch.setattr(
        stacking,
        "needed_weights",
        lambda errors, unseen: members.append(errors.shape[1]) or needed_weights(errors, unseen),
    )
    for trials in (product._TRIALS, {}):
        monkeypatch.setattr(product, "_TRIALS", trials)
        fitted(lambda x: np.abs(x @ [1, -1, 0.5]), cube(3), 60, **one_stack(50))
    assert members == [4, 5]


def test_unseen_errors_share_the_weight_among_near_equals_but_not_with_a_far_worse_member():
    shared, apart = np.linalg.qr(np.random.default_rng(0).normal(size=(50, 2)))[0].T
    errors = np.column_stack([shared, shared + 0.2 * apart, 10 * shared])
    np.testing.assert_allclose(simplex_weights(errors), [1, 0, 0])
    # Beyond the shared error the first two have variances of 0.5 and of 0.04 + 0.5 * 1.04.
    expected = np.array([0.56, 0.5, 0]) / 1.06
    np.testing.assert_allclose(simplex_weights(with_unseen_errors(errors, 0.5)), expected)


def test_a_slant_through_fifty_inputs_is_not_fitted_to_its_noise():
    """The yardstick is least squares, which knows that the function is linear."""
    rng = np.random.default_rng(0)
    slopes = rng.normal(size=50)
    x = cube(50).sample(110)
    y = x @ slopes + rng.normal(size=110)
    fit = fg.train(fg.Runs.from_arrays(x, y, cube(50)), progress=False, **one_stack(100))
    fresh = cube(50).sample(2000, 9)
    least_squares_error = 51 / (100 - 50 - 2)
    assert np.mean((fit.predict(fresh)[:, 0] - fresh @ slopes) ** 2) < 1.2 * least_squares_error
