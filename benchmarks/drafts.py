"""How often intervals under drafted distributions hold the indices under the true ones.

Most trials have the simulator as its own surrogate. The draft's margin is then nearly the whole
interval, and nothing else can hide its faults.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
import pandas as pd
from scipy import special, stats

import floodgate_torch as fg
from benchmarks import problems
from benchmarks.common import NORMAL, UNIT, Function, analyze, fit_and_analyze
from benchmarks.harness import Bench, Case
from benchmarks.problems import Columns, Known, alike
from benchmarks.scoring import score, summarise, summarise_problems, worst
from floodgate_torch.basics.seeds import Array, derive_seed, random_stream
from floodgate_torch.inputs.marginals import Marginal

OBSERVED = {"dist": "observed"}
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


def _standard_deviation(marginal: Marginal) -> float:
    """Integrate over normal scores, which reach far into a long tail."""
    scores = np.linspace(-7.5, 7.5, 400_001)
    masses = special.softmax(-(scores**2) / 2)
    values = marginal.quantile(special.ndtr(scores))
    return float(np.sqrt(masses @ (values - masses @ values) ** 2))


def weighted_sum(*distributions: dict[str, object]) -> Known:
    """Add up the inputs, scaled so that their variances are 1, 2, 3 and so on."""
    inputs = fg.Inputs.from_dict({f"x{j + 1}": spec for j, spec in enumerate(distributions)})
    variances = np.arange(1.0, len(inputs) + 1)
    weights = np.sqrt(variances) / [_standard_deviation(marginal) for marginal in inputs.marginals]
    shares = variances / variances.sum()
    return Known(inputs, lambda x: x @ weights, lambda columns: shares[list(columns)].sum())


class TwoHumpsAndAVee:
    """x2 is |x1| plus noise, which no correlation shows, and x3 lies in [0, 1] or in [2, 3]."""

    def sample(self, rows: int, rng: np.random.Generator) -> Array:
        first, noise, third, fourth = rng.uniform(-1, 1, (4, rows))
        humps = (third + 1) / 2 + 2 * (rng.random(rows) < 0.5)
        return np.column_stack([first, np.abs(first) + noise / 4, humps, fourth])

    def redraw(self, x: Array, columns: Columns, rng: np.random.Generator) -> Array:
        raise NotImplementedError("The study only draws runs from this distribution.")


def no_standard_distribution() -> Known:
    given_the_others = np.array([1 / 3, 4 / 48, 13 / 12, 1 / 3])
    # The second input has this much of its variance from the first.
    shared = 4 / 12

    def total(columns: Columns) -> float:
        variance = given_the_others[list(columns)].sum() + shared * ({0, 1} <= set(columns))
        return variance / (given_the_others.sum() + shared)

    inputs = alike(4, OBSERVED, sampler=TwoHumpsAndAVee())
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
        raise NotImplementedError("The study only draws runs from this distribution.")


def normalised_uniforms() -> Known:
    """The output is the first share, plus a little of x1. The shares are not Dirichlet's."""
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
    variances = {(0,): slope**2 / 12, (1,): given_ratios.mean(), (1, 2, 3, 4): of_shares}
    of_another_share = np.mean(given_ratios * (ratios**2).mean(axis=1))

    def total(columns: Columns) -> float:
        variance = variances.get(tuple(columns), of_another_share)
        return float(variance / (variances[0,] + of_shares))

    inputs = alike(5, OBSERVED, sampler=NormalisedUniforms())
    return Known(inputs, lambda x: slope * x[:, 0] + x[:, 1], total)


def mixture() -> Known:
    """The output is the first share, which is Beta(3, 3), plus a uniform input."""
    weights = np.array([3.0, 2, 1])
    slope = 0.5
    inputs = fg.Inputs.from_dict({"x1": UNIT}, mixtures=[{"weights": {"x2": 3, "x3": 2, "x4": 1}}])
    of_shares = weights * (6 - weights) / 252
    # As another share changes, the first keeps its Beta-distributed part of the rest.
    through_the_first = of_shares[1:] * 12 / (6 - weights[1:]) / (7 - weights[1:])
    variances = [slope**2 / 12, of_shares[0], *through_the_first]

    def total(columns: Columns) -> float:
        return float(variances[columns[0]] / (variances[0] + variances[1]))

    return Known(inputs, lambda x: slope * x[:, 0] + x[:, 1], total)


def capped_and_correlated() -> Known:
    """The output is x1 + x3. The score of x2 has correlation 0.6 with x1, and is capped at 0.5."""
    rho = 0.6
    distributions = {"x1": NORMAL, "x2": NORMAL | {"clip": [None, 0.5]}, "x3": NORMAL}
    inputs = fg.Inputs.from_dict(distributions, correlation=[("x1", "x2", rho)])
    hidden = stats.norm.sf(0.5) * stats.truncnorm(0.5, np.inf).var()
    variances = {(0,): 1 - rho**2 + rho**2 * hidden, (1,): 0.0}

    def total(columns: Columns) -> float:
        return variances.get(tuple(columns), 1) / 2

    return Known(inputs, lambda x: x[:, 0] + x[:, 2], total)


_MAKERS: dict[str, Callable[[], Known]] = {
    "five skewed laws": lambda: weighted_sum(*SKEWED),
    "four bounded laws": lambda: weighted_sum(*BOUNDED),
    "discrete": lambda: weighted_sum(*DISCRETE),
    "no standard law": no_standard_distribution,
    "nearly uniform": lambda: weighted_sum({"dist": "beta", "a": 1.4, "b": 1.4}, UNIT, UNIT),
    "weakly correlated": weakly_correlated,
    "Pareto": lambda: weighted_sum(UNIT, UNIT, {"dist": "pareto", "shape": 5, "scale": 1.37}),
    "lognormal": lambda: weighted_sum(UNIT, UNIT, {"dist": "lognormal", "mu": 0, "sigma": 1}),
    "Student": lambda: weighted_sum(UNIT, UNIT, {"dist": "scipy", "name": "t", "args": [5]}),
    "mixture": mixture,
    "normalised uniforms": normalised_uniforms,
    "ten weakly correlated": all_weakly_correlated,
    "capped and correlated": capped_and_correlated,
}
NAMES = ("ishigami", "wing", "borehole", "heavy-tailed", "correlated", *_MAKERS)
#: The fixed surrogates miss these shares of the variance.
ERRORS = {"exact": 0, "rough": 0.05}
#: Each row of the table has its problems, runs, design and surrogate, and trials for each problem.
ROWS = [
    (NAMES, 100, "iid", "exact", 20),
    (NAMES, 100, "iid", "default", 2),
    (NAMES, 100, "iid", "rough", 2),
    (NAMES, 50, "iid", "exact", 4),
    (NAMES, 400, "iid", "exact", 3),
    (NAMES, 100, "lhs", "exact", 3),
    (["weakly correlated"], 100, "lhs", "exact", 20),
    (["ten weakly correlated"], 400, "iid", "exact", 20),
]


@cache
def problem(name: str) -> Known:
    return _MAKERS[name]() if name in _MAKERS else problems.problem(name)


def true_totals(name: str, targets: list[str]) -> Array:
    """Give the total indices of a draft's targets, some of which may be groups such as `x1+x2`."""
    known = problem(name)
    sets = [tuple(map(known.inputs.names.index, target.split("+"))) for target in targets]
    if known.exact_total is None and len(sets) == len(known.inputs):
        return problems.true_totals(name)
    return known.totals(sets)


def _with_error(known: Known, runs: fg.Runs, error: float, seed: int) -> Function:
    """Add a wave with some share of the variance to the simulator."""
    x, y = runs.read()
    rates = random_stream(seed, "error").normal(size=x.shape[1]) * 2 / x.std(axis=0)
    rates /= x.shape[1] ** 0.5
    height = np.sqrt(2 * error) * y.std()
    return lambda x: np.ravel(known.function(x)) + height * np.sin(x @ rates)


def trial(number: int, name: str, runs: int, design: str, surrogate: str) -> pd.DataFrame:
    known = problem(name)
    seed = derive_seed(number, f"a drafted law {name} {runs} {design}") % 2**31
    block_size = runs if design == "lhs" else None
    x = known.inputs.sample(runs, seed, design=design, block_size=block_size)
    draft = fg.Inputs.from_data(pd.DataFrame(x, columns=known.inputs.names))
    data = fg.Runs.from_arrays(x, np.ravel(known.function(x)), draft)
    if surrogate == "default":
        result = fit_and_analyze(data, seed)
    else:
        result = analyze(_with_error(known, data, ERRORS[surrogate], seed), data, seed=seed)
    return score(result.intervals, true_totals(name, [row.input for row in result.intervals]))


def _can_be_drawn(case: Case) -> bool:
    """A sampler draws no Latin hypercubes."""
    return case["design"] == "iid" or not problem(case["name"]).inputs.has_sampler


def main(bench: Bench) -> None:
    parts = []
    for names, runs, design, surrogate, trials in ROWS:
        cases = bench.cases(trials, name=names, runs=[runs], design=[design], surrogate=[surrogate])
        scores = bench.run(trial, list(filter(_can_be_drawn, cases)))
        parts.append(scores.assign(problems="all" if len(names) > 1 else names[0]))
    rows = pd.concat(parts).replace({"design": {"iid": "independent", "lhs": "Latin hypercube"}})
    keys = ["problems", "runs", "design", "surrogate"]
    table = summarise_problems(rows, keys, "name")
    bench.publish("drafts", table.join(worst(rows, keys, "name", "worst problem")).reset_index())
    bench.publish("drafts_by_problem", summarise(parts[0], ["name"]).reset_index())


if __name__ == "__main__":
    main(Bench.from_command_line(__doc__))
