"""Declared distributions: their specs, their files, their designs and their redraws."""

import json

import numpy as np
import pytest
import torch
from ruamel.yaml import YAML
from SALib.sample import latin
from scipy import stats

import floodgate_torch as fg
from floodgate_torch.inputs.factors import Factor
from floodgate_torch.inputs.inputs_file import format_inputs_file
from floodgate_torch.inputs.joint import inputs_from_stored
from floodgate_torch.inputs.redraws import Redraws, hashed_uniforms
from tests.cases import NORMAL, UNIT, assert_holds, cube, logged, refuses, runs_of

#: Each distribution, with its mean and standard deviation from a textbook.
DISTRIBUTIONS = [
    ({"dist": "uniform", "low": 2, "high": 8}, 5, 3**0.5),
    ({"dist": "loguniform", "low": 1, "high": np.e}, np.e - 1, 0.4920),
    ({"dist": "normal", "mean": 3, "sd": 2}, 3, 2),
    ({"dist": "truncnormal", "mean": 0, "sd": 1, "low": 0}, 0.7979, 0.6028),
    ({"dist": "lognormal", "mean": 5, "sd": 2}, 5, 2),
    ({"dist": "lognormal", "mu": 0, "sigma": 0.5}, 1.1331, 0.6039),
    ({"dist": "triangular", "low": 0, "mode": 3, "high": 3}, 2, 0.5**0.5),
    ({"dist": "beta", "a": 2, "b": 2, "low": 1, "high": 3}, 2, 0.2**0.5),
    ({"dist": "gamma", "shape": 4, "scale": 3}, 12, 6),
    ({"dist": "gamma", "mean": 4, "sd": 1}, 4, 1),
    ({"dist": "weibull", "shape": 2, "scale": 1}, 0.8862, 0.4633),
    ({"dist": "gumbel", "mean": 10, "sd": 3}, 10, 3),
    ({"dist": "integer", "low": 1, "high": 6}, 3.5, (35 / 12) ** 0.5),
    ({"dist": "discrete", "values": [7, -1]}, 3, 4),
    ({"dist": "categorical", "labels": ["a", "b"], "probabilities": [0.2, 0.8]}, 0.8, 0.4),
    (stats.expon(scale=2), 2, 2),
    (stats.poisson(4), 4, 2),
    (stats.rv_histogram(([1, 1], [0, 1, 2]), density=True), 1, 3**-0.5),
]


@pytest.mark.parametrize(("declared", "mean", "sd"), DISTRIBUTIONS)
def test_samples_and_redraws_follow_the_stored_distribution(declared, mean, sd, device):
    stored = json.dumps(fg.Inputs.from_dict({"v": declared, "w": UNIT}).to_dict())
    inputs = inputs_from_stored(json.loads(stored))
    x = inputs.sample(2**15, design="sobol", block_size=2**15)
    grid = ((torch.arange(2**15, device=device).double() + 0.5) / 2**15).expand(2, 1, -1)
    (redrawn,) = Redraws(inputs, [[0]], device).redraw(torch.as_tensor(x, device=device), grid, 0)
    for values in (x[:, 0], redrawn.values[0].cpu().numpy()):
        assert values.mean() == pytest.approx(mean, abs=2e-3 * sd)
        assert values.std() == pytest.approx(sd, rel=3e-3)


@pytest.mark.parametrize(
    ("declared", "message"),
    [
        ({"dist": "uniform", "low": 2, "high": 1}, "must be below"),
        ({"dist": "normal", "mean": 0, "std": 1}, r"takes \(mean, sd\)"),
        ({"dist": "normal", "mean": 0, "sd": -1}, "positive"),
        ({"dist": "gaussian"}, "Unknown dist"),
        ({"dist": "uniform", "low": "a", "high": 1}, "finite number"),
        ({"dist": "categorical", "labels": ["a", "b"], "probabilities": [1, 1]}, "add up to 2"),
        ([0, 1], "frozen scipy.stats"),
    ],
)
def test_a_bad_distribution_names_its_input(declared, message):
    with refuses(f'Input "v".*{message}'):
        fg.Inputs.from_dict({"v": declared})


@pytest.mark.parametrize("design", ["lhs", "sobol"])
def test_each_block_is_stratified_and_more_rows_extend_the_design(design):
    x = cube(3).sample(64, 5, design=design, block_size=16)
    strata = np.sort((x.reshape(4, 16, 3) * 16).astype(int), axis=1)
    assert (strata == np.arange(16)[:, None]).all()
    assert len(np.unique(x)) == x.size
    assert (cube(3).sample(20, 5, design=design, block_size=16) == x[:20]).all()


def test_hashed_uniforms_are_uniform_and_unrelated(device):
    u = (
        hashed_uniforms(torch.arange(20_000, device=device), 3, 2, 12345)
        .flatten(0, 1)
        .cpu()
        .numpy()
    )
    assert stats.kstest(u.ravel(), "uniform").pvalue > 1e-3
    assert np.abs(np.corrcoef([*u[:, 1:], *u[:, :-1]]) - np.eye(12)).max() < 0.03


@pytest.mark.parametrize("columns", [[0], [0, 2]])
def test_copula_redraws_have_the_conditional_normal_distribution(columns, device):
    matrix = np.array([[1, 0.7, 0.2], [0.7, 1, -0.3], [0.2, -0.3, 1]])
    point = np.array([0.5, -1.0, 2.0])
    rest = np.setdiff1d(range(3), columns)
    slope = matrix[np.ix_(columns, rest)] @ np.linalg.inv(matrix[np.ix_(rest, rest)])
    covariance = matrix[np.ix_(columns, columns)] - slope @ matrix[np.ix_(rest, columns)]
    redraws = Redraws(cube(3, NORMAL, correlation=matrix), [columns], device)
    u = hashed_uniforms(torch.arange(1, device=device), 3, 100_000, 1)
    redrawn = next(redraws.redraw(torch.as_tensor(point[None], device=device), u, 0))
    values = redrawn.values[redrawn.targets[0].slot_index, :, 0].cpu().numpy()
    np.testing.assert_allclose(values.mean(axis=1), slope @ point[rest], atol=0.01)
    np.testing.assert_allclose(np.cov(values), covariance.squeeze(), atol=0.015)


def test_impossible_correlations_are_refused():
    with refuses("not positive definite"):
        cube(3, correlation=[("x1", "x2", 0.9), ("x2", "x3", 0.9), ("x1", "x3", -0.9)])


def test_a_salib_problem_gives_the_distributions_that_salib_samples():
    bounds = [[1, 3], [1, 100], [2, 0.5], [0.3, 0.8], [0, 3, 1, 2], [1, 5, 0.25], [2, 3, 1]]
    dists = ["unif", "logunif", "norm", "lognorm", "truncnorm", "triang", "weibull"]
    problem = {"num_vars": 7, "names": dists, "bounds": bounds, "dists": dists}
    ours = fg.Inputs.from_dict(problem).sample(4000, design="lhs", block_size=4000)
    theirs = latin.sample(problem, 4000, seed=1)
    assert stats.ks_2samp(ours, theirs).statistic.max() < 1e-3


@pytest.mark.parametrize("separator", [",", "\t", " "])
def test_a_salib_parameter_file_gives_distributions_and_groups(tmp_path, separator):
    text = "# name low high\na 0 1 g\nb 2 0.5 g norm\nc -1 1 NA\n".replace(" ", separator)
    (tmp_path / "p.txt").write_text(text)
    inputs = fg.Inputs.from_file(tmp_path / "p.txt")
    assert inputs.groups == {"g": ["a", "b"]}
    assert inputs.to_dict()["inputs"]["b"] == {"dist": "normal", "mean": 2, "sd": 0.5}


def test_yaml_keeps_the_species_no_and_small_numbers(tmp_path):
    (tmp_path / "i.yaml").write_text("inputs:\n  NO: {dist: uniform, low: 1e-3, high: 1}", "utf-16")
    assert fg.Inputs.from_file(tmp_path / "i.yaml").to_dict()["inputs"]["NO"]["low"] == 0.001


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("inputs: {a: 1, a: 2}", "duplicate key"),
        ("inputs: !!python/object/apply:os.getcwd []", "not valid YAML"),
        ("inputs: " + "[" * 40 + "]" * 40, "levels of nesting"),
        ("#" * 1_000_001, "bytes, and the limit"),
        (
            "a0: &a0 [1]\n" + "".join(f"a{j + 1}: &a{j + 1} [{f'*a{j},' * 9}]\n" for j in range(9)),
            "values, and the limit",
        ),
    ],
    ids=["duplicate", "code", "deep", "long", "aliases"],
)
def test_a_bad_yaml_file_is_refused(tmp_path, text, message):
    (tmp_path / "i.yaml").write_text(text)
    with refuses(message):
        fg.Inputs.from_file(tmp_path / "i.yaml")


@pytest.mark.parametrize(
    ("oldest", "sections"),
    [
        (1, {"correlation": [["a", "b", 0.5]], "groups": {"both": ["a", "b"]}}),
        (2, {"inputs": {"a": NORMAL | {"clip": [0, None]}}}),
        (2, {"draft": {"runs": 20, "inputs": ["a"]}}),
        (3, {"inputs": {"a": {"dist": "lognormal", "mu": 0, "sigma": 1, "high": 3}}}),
        (3, {"inputs": {"a": UNIT, "b": stats.poisson(3)}, "correlation": [["a", "b", 0.5]]}),
        (4, {"units": {"a": "m"}}),
        (5, {"tied": {"a": ["a_ft"]}}),
    ],
)
def test_files_get_the_newest_format_and_hashes_keep_the_oldest(oldest, sections):
    inputs = inputs_from_stored({"inputs": {"a": UNIT, "b": UNIT}} | sections)
    assert YAML(typ="safe").load(format_inputs_file(inputs))["format"] == 5
    stored = inputs.to_dict()
    assert stored.pop("format") == 5
    label = [("format", oldest)] if oldest > 1 else []
    assert list(inputs.to_hashed_dict().items()) == [*label, *stored.items()]


def test_too_many_inputs_are_refused():
    with refuses("5,001 inputs, and the limit"):
        cube(5001)


def test_a_file_of_inputs_in_a_legacy_encoding_is_read_with_a_warning(tmp_path, caplog):
    (tmp_path / "inputs.txt").write_text("Température,0,1", "cp1252")
    assert fg.Inputs.from_file(tmp_path / "inputs.txt").names == ("Température",)
    assert logged(caplog) == ["legacy_encoding_of_settings"]


def test_a_new_kind_of_factor_needs_only_to_draw_and_to_redraw():
    class Opposites(Factor):
        def draw(self, u, rng):
            return np.column_stack([u[:, 0], 1 - u[:, 0]])

        def redraw(self, x, members, u, rng):
            return self.draw(u, rng) if len(members) == 2 else x[:, members]

    def function(x):
        return x[:, 0] + 2 * x[:, 1]

    inputs = cube(3)
    vars(inputs)["factors"] = (Opposites(("x1", "x3"), [0, 2]),)
    runs = runs_of(function, inputs, 200)
    for index, truth in {"shapley": [0.1, 0.8, 0.1], "both": [0, 0.8, 0, 0.2, 0.8, 0.2]}.items():
        result = fg.analyze(function, runs, index=index, anchor_points=2**16)
        assert_holds(result, truth, width=0.02)
