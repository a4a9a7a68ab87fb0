"""How often intervals under a drafted law hold the indices of the true law.

The surrogate is the simulator itself, or one that misses 5% of the variance. With the first, the
draft's margin is nearly the whole interval, and nothing else can hide its faults.
"""

import logging
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import floodgate_torch as fg
from benchmarks import problems
from benchmarks.common import analyze, in_parallel, publish
from benchmarks.problems import Columns, Known
from floodgate_torch.basics.seeds import Array, derive_seed, random_stream

#: Runs and design -> trials for each problem.
TRIALS = {(50, "iid"): 20, (100, "iid"): 20, (400, "iid"): 20, (100, "lhs"): 10}
#: Enough that the pass adds little beside the draft's margin.
POINTS = 2**13
UNIT = {"dist": "uniform", "low": 0, "high": 1}
SKEWED = [
    {"dist": "loguniform", "low": 0.013, "high": 2.7},
    {"dist": "lognormal", "mu": 0.3, "sigma": 0.37},
    {"dist": "gamma", "shape": 3.3, "scale": 1.7},
    {"dist": "weibull", "shape": 1.9, "scale": 7.3},
    {"dist": "gumbel", "loc": 11.3, "scale": 2.1},
]
BOUNDED = [
    {"dist": "triangular", "low": 1.13, "mode": 1.9, "high": 4.37},
    {"dist": "beta", "a": 2.2, "b": 4.7},
    {"dist": "truncnormal", "mean": 0.3, "sd": 1.1, "low": -1.37, "high": 2.71},
    {"dist": "uniform", "low": 0.137, "high": 0.911},
]
DISCRETE = [
    {"dist": "discrete", "values": [0, 1], "probabilities": [0.62, 0.38]},
    {"dist": "discrete", "values": [1, 2, 5], "probabilities": [0.2, 0.5, 0.3]},
    {"dist": "integer", "low": 1, "high": 6},
    UNIT,
]


def weighted_sum(laws: list[dict[str, Any]]) -> Known:
    """Of the standardised inputs, with variances of 1, 2, 3 and so on."""
    inputs = fg.Inputs.from_dict({f"x{j + 1}": law for j, law in enumerate(laws)})
    parts = np.arange(1.0, len(laws) + 1)
    weights = np.sqrt(parts) / [law.distribution.std() for law in inputs.marginals]
    return Known(inputs, lambda x: x @ weights, lambda at: parts[list(at)].sum() / parts.sum())


class TwoHumpsAndAVee:
    """x2 is |x1| plus noise, which no correlation shows, and x3 lies in [0, 1] or in [2, 3]."""

    def sample(self, rows: int, rng: np.random.Generator) -> Array:
        first, noise, third, fourth = rng.uniform(-1, 1, (4, rows))
        humps = (third + 1) / 2 + 2 * (rng.random(rows) < 0.5)
        return np.column_stack([first, np.abs(first) + noise / 4, humps, fourth])

    def redraw(self, x: Array, columns: Columns, rng: np.random.Generator) -> Array:
        raise NotImplementedError("The study only draws runs from this law.")


def no_standard_law() -> Known:
    # The variance that each leaves, given all the others; and that x2 has from x1.
    own, shared = np.array([1 / 3, 4 / 48, 13 / 12, 1 / 3]), 4 / 12

    def total(at: Columns) -> float:
        return (own[list(at)].sum() + shared * ({0, 1} <= set(at))) / (own.sum() + shared)

    laws = {f"x{j + 1}": {"dist": "observed"} for j in range(4)}
    inputs = fg.Inputs.from_dict(laws, sampler=TwoHumpsAndAVee())
    return Known(inputs, lambda x: x @ np.array([1.0, 2, 1, 1]), total)


def weakly_correlated() -> Known:
    matrix = np.eye(3)
    matrix[0, 1] = matrix[1, 0] = 0.25
    return problems.correlated_linear(np.ones(3), matrix)


def all_weakly_correlated() -> Known:
    """No single correlation stands out, but together they double the variance."""
    return problems.correlated_linear(np.ones(10), 0.12 + 0.88 * np.eye(10))


class NormalisedUniforms:
    """x1 is uniform, and x2 to x5 are uniform numbers divided by their sum."""

    def sample(self, rows: int, rng: np.random.Generator) -> Array:
        u = rng.random((rows, 5))
        return np.column_stack([u[:, 0], u[:, 1:] / u[:, 1:].sum(axis=1, keepdims=True)])

    def redraw(self, x: Array, columns: Columns, rng: np.random.Generator) -> Array:
        raise NotImplementedError("The study only draws runs from this law.")


def normalised_uniforms() -> Known:
    """The output is the first share, plus a little of x1. No Dirichlet law describes the shares."""
    slope = 0.15
    shares = NormalisedUniforms().sample(20_000, random_stream(0, "shares"))[:, 1:]
    ratios = shares[:, 1:] / shares[:, 1:].sum(axis=1, keepdims=True)
    # The density of the shares is proportional to the largest one to the power of -4.
    share = (np.arange(200) + 0.5) / 200
    largest = np.maximum(share, (1 - share) * ratios.max(axis=1, keepdims=True))
    density = (1 - share) ** 2 / largest**4
    density /= density.sum(axis=1, keepdims=True)
    given_ratios = density @ share**2 - (density @ share) ** 2
    of_shares = np.mean(density @ share**2) - 1 / 16
    parts = {(0,): slope**2 / 12, (1,): given_ratios.mean(), (1, 2, 3, 4): of_shares}
    of_another_share = np.mean(given_ratios * (ratios**2).mean(axis=1))

    def total(at: Columns) -> float:
        return float(parts.get(tuple(at), of_another_share) / (parts[0,] + of_shares))

    laws = {f"x{j + 1}": {"dist": "observed"} for j in range(5)}
    inputs = fg.Inputs.from_dict(laws, sampler=NormalisedUniforms())
    return Known(inputs, lambda x: slope * x[:, 0] + x[:, 1], total)


def mixture() -> Known:
    """The output is the first share, which is Beta(3, 3), plus a uniform input."""
    weights, slope = np.array([3.0, 2, 1]), 0.5
    inputs = fg.Inputs.from_dict({"x1": UNIT}, mixtures=[{"weights": {"x2": 3, "x3": 2, "x4": 1}}])
    own = weights * (6 - weights) / 252
    # As another share changes, the first keeps its Beta-distributed part of the rest.
    parts = [slope**2 / 12, own[0], *(own[1:] * 12 / (6 - weights[1:]) / (7 - weights[1:]))]

    def total(at: Columns) -> float:
        return float(parts[at[0]] / (parts[0] + parts[1]))

    return Known(inputs, lambda x: slope * x[:, 0] + x[:, 1], total)


def capped_and_correlated() -> Known:
    """The output is x1 + x3. The score of x2 has correlation 0.6 with x1, and is capped at 0.5."""
    normal, rho = {"dist": "normal", "mean": 0, "sd": 1}, 0.6
    laws = {"x1": normal, "x2": normal | {"clip": [None, 0.5]}, "x3": normal}
    hidden = stats.norm.sf(0.5) * stats.truncnorm(0.5, np.inf).var()
    totals = {(0,): 1 - rho**2 + rho**2 * hidden, (1,): 0.0}
    inputs = fg.Inputs.from_dict(laws, correlation=[("x1", "x2", rho)])
    return Known(inputs, lambda x: x[:, 0] + x[:, 2], lambda at: totals.get(tuple(at), 1) / 2)


OWN: dict[str, Callable[[], Known]] = {
    "five skewed laws": lambda: weighted_sum(SKEWED),
    "four bounded laws": lambda: weighted_sum(BOUNDED),
    "discrete": lambda: weighted_sum(DISCRETE),
    "no standard law": no_standard_law,
    "nearly uniform": lambda: weighted_sum([{"dist": "beta", "a": 1.4, "b": 1.4}, UNIT, UNIT]),
    "weakly correlated": weakly_correlated,
    "Pareto": lambda: weighted_sum([UNIT, UNIT, {"dist": "pareto", "shape": 5, "scale": 1.37}]),
    "lognormal": lambda: weighted_sum([UNIT, UNIT, {"dist": "lognormal", "mu": 0, "sigma": 1}]),
    "Student": lambda: weighted_sum([UNIT, UNIT, {"dist": "scipy", "name": "t", "args": [5]}]),
    "mixture": mixture,
    "normalised uniforms": normalised_uniforms,
    "ten weakly correlated": all_weakly_correlated,
    "capped and correlated": capped_and_correlated,
}
NAMES = ("ishigami", "wing", "borehole", "heavy-tailed", "correlated", *OWN)


@cache
def problem(name: str) -> Known:
    return OWN[name]() if name in OWN else problems.problem(name)


def trial(name: str, runs: int, design: str, number: int) -> dict[str, Any]:
    known, seed = (
        problem(name),
        derive_seed(number, f"a drafted law {name} {runs} {design}") % 2**31,
    )
    x = known.inputs.sample(runs, seed, design=design, block_size=runs if design == "lhs" else None)
    y, names = np.ravel(known.function(x)), known.inputs.names
    draft = fg.Inputs.from_data(pd.DataFrame(x, columns=names))
    waves = (
        random_stream(seed, "error").normal(size=len(names)) * 2 / x.std(axis=0) / len(names) ** 0.5
    )

    def both(x: Array) -> Array:
        exact = np.ravel(known.function(x))
        return np.column_stack([exact, exact + np.sqrt(0.1) * y.std() * np.sin(x @ waves)])

    data = fg.Runs.from_arrays(x, np.column_stack([y, y]), draft, outputs=["exact", "rough"])
    frame = analyze(both, data, seed=seed, anchor_points=POINTS).to_frame()
    truth = [known.total(tuple(map(names.index, label.split("+")))) for label in frame.input]
    for kind in ("", "smooth_"):
        lower, upper = frame[f"{kind}lower"], frame[f"{kind}upper"]
        frame[f"{kind}coverage"] = (lower <= np.add(truth, 1e-6)) & (np.add(truth, -1e-6) <= upper)
        frame[f"{kind}width"] = upper - lower
    measures = ["coverage", "width", "smooth_coverage", "smooth_width"]
    means = frame.groupby("output")[measures].mean().stack()
    same = [a.kind == b.kind for a, b in zip(draft.marginals, known.inputs.marginals, strict=True)]
    scores = {f"{measure}, {output}": value for (output, measure), value in means.items()}
    linked = bool(draft.correlation or draft.joint or draft.mixtures)
    return {"same family": np.mean(same), "dependence found": linked} | scores


def cell(name: str, runs: int, design: str) -> dict[str, Any]:
    trials = [trial(name, runs, design, number) for number in range(TRIALS[runs, design])]
    labels = {"problem": name, "runs": runs, "design": design, "trials": len(trials)}
    return labels | pd.DataFrame(trials).mean().to_dict()


def main() -> None:
    logging.disable(logging.WARNING)
    cells = [
        (name, runs, design)
        for name in NAMES
        for runs, design in TRIALS
        if design == "iid" or not problem(name).inputs.has_sampler
    ]
    publish("drafts", pd.DataFrame(in_parallel(cell, cells)))


if __name__ == "__main__":
    main()
