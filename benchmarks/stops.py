"""How often a study stops before its fit: on honest runs, and on runs that would mislead."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import optimize
from scipy.stats import qmc

import floodgate_torch as fg
from benchmarks.common import UNIT
from benchmarks.harness import Bench
from floodgate_torch.basics.seeds import Array, random_stream

NORMAL = {"dist": "normal", "mean": 10, "sd": 2}
CONTINUOUS: list[dict[str, Any]] = [
    UNIT,
    NORMAL,
    {"dist": "uniform", "low": -3.7, "high": 41.3},
    {"dist": "loguniform", "low": 0.001, "high": 10},
    {"dist": "lognormal", "mu": 0, "sigma": 0.7},
    {"dist": "triangular", "low": 0, "mode": 1, "high": 4},
    {"dist": "beta", "a": 2, "b": 5},
    {"dist": "gumbel", "loc": 5, "scale": 2},
]
DISCRETE: list[dict[str, Any]] = [
    {"dist": "integer", "low": 1, "high": 6},
    {"dist": "discrete", "values": [0.5, 1, 4], "probabilities": [0.3, 0.5, 0.2]},
    {"dist": "categorical", "labels": ["clay", "loam", "sand"]},
]
DESIGNS = ("random", "Latin hypercube", "Sobol'", "Saltelli")
SIZES = (30, 50, 100, 100, 300, 1000, 3000)
#: Each output is made from a signal with a mean near 0 and a standard deviation near 1.
OUTPUTS: dict[str, Callable[[Array], Array]] = {
    "smooth": lambda signal: 20 + signal,
    "skewed": lambda signal: np.exp(1.5 * signal),
    "floor": lambda signal: np.maximum(signal + 0.5, 0),
    "steep floor": lambda signal: np.sqrt(np.maximum(signal + 0.5, 0)),
    "ceiling": lambda signal: np.minimum(100, 95 + 5 * signal),
    "count": lambda signal: np.floor(5 * np.exp(signal)),
    "three digits": lambda signal: (5 + signal).round(2),
    "event": lambda signal: 1.0 * (signal > 0.5),
}
HONEST_TRIALS = {"declared": 300, "drafted": 100}
MISLEADING_TRIALS = 5


class Study(NamedTuple):
    """A table whose output is `y`, and the distributions that its maker would declare."""

    table: pd.DataFrame
    distributions: dict[str, Any]
    correlation: Any = None


class FitReached(BaseException):
    """The study has passed every guard. An ordinary exception would count as a failed fit."""


class NoFit:
    """An estimator that ends the study in place of fitting."""

    def fit(self, x: Array, y: Array) -> None:
        raise FitReached

    def predict(self, x: Array) -> Array:
        raise FitReached


def stop_of(study: Study, distributions: str) -> str | None:
    """Return the code with which the study stops, or None if it gets as far as its fit."""
    declared = fg.Inputs.from_dict(study.distributions, correlation=study.correlation)
    inputs = declared if distributions == "declared" else None
    try:
        with suppress(FitReached):
            fg.study(study.table, inputs=inputs, outputs=["y"], model=NoFit(), progress=False)
    except fg.FloodgateError as error:
        return error.code or "other"
    return None


def design_points(design: str, runs: int, inputs: int, rng: Generator) -> Array:
    """Give about so many points in the unit cube. A Saltelli design has at least 32 blocks."""
    if design == "random":
        return rng.random((runs, inputs))
    if design == "Latin hypercube":
        return np.asarray(qmc.LatinHypercube(inputs, rng=rng).random(runs))
    with warnings.catch_warnings(action="ignore"):
        if design == "Sobol'":
            return np.asarray(qmc.Sobol(inputs, rng=rng).random(runs))
        both = qmc.Sobol(2 * inputs, rng=rng).random(max(32, runs // (inputs + 2)))
    a, b = np.hsplit(both, 2)
    swapped = [np.where(np.arange(inputs) == column, b, a) for column in range(inputs)]
    return np.stack([a, *swapped, b], axis=1).reshape(-1, inputs)


def honest_study(number: int) -> Study:
    """Make runs that follow their distributions."""
    rng = random_stream(number, "an honest study")
    design = DESIGNS[number % len(DESIGNS)]
    count = int(rng.choice([2, 3, 4, 6, 10]))
    families = [[UNIT], CONTINUOUS, CONTINUOUS + DISCRETE][rng.integers(3)]
    chosen = [*rng.choice(np.array(CONTINUOUS[: len(families)]), 2)]
    chosen += [*rng.choice(np.array(families), count - 2)]
    distributions = {f"x{column + 1}": spec for column, spec in enumerate(chosen)}
    correlation = [("x1", "x2", 0.6)] if design == "random" and rng.random() < 0.3 else None
    inputs = fg.Inputs.from_dict(distributions, correlation=correlation)

    u = design_points(design, int(rng.choice(SIZES)), count, rng)
    x = np.column_stack([marginal.quantile(u[:, j]) for j, marginal in enumerate(inputs.marginals)])
    if correlation:
        x = inputs.sample(len(u), number)
    scores = (x - x.mean(axis=0)) / x.std(axis=0)
    signal = scores @ (rng.normal(size=count) * 0.7 ** np.arange(count))
    signal += 0.3 * np.tanh(scores[:, 0] * scores[:, 1])
    output = OUTPUTS[rng.choice(list(OUTPUTS))]

    table = pd.DataFrame(x, columns=inputs.names).assign(y=output(signal / signal.std()))
    for name, marginal in zip(inputs.names, inputs.marginals, strict=True):
        if marginal.labels:
            table[name] = np.take(marginal.labels, table[name].astype(int))
    if rng.random() < 0.15:
        table = table.sort_values(rng.choice(["x1", "y"]), ignore_index=True)
    return Study(table, distributions, correlation)


def _cube_study(x: Array, y: Array | None = None) -> Study:
    names = [f"x{column + 1}" for column in range(x.shape[1])]
    table = pd.DataFrame(x, columns=names).assign(y=bowl(x.T) if y is None else y)
    return Study(table, dict.fromkeys(names, UNIT))


def bowl(x: Array) -> Array:
    return 3 + 4 * (x[0] - 0.3) ** 2 + 2 * (x[1] - 0.6) ** 2 + np.sin(3 * x[2]) * x[3]


def short_range(rng: Generator) -> Study:
    return _cube_study(rng.random((100, 4)) * [0.7, 1, 1, 1])


def undeclared_correlation(rng: Generator) -> Study:
    inputs = fg.Inputs.from_dict(dict.fromkeys("abcd", UNIT), correlation=[("a", "b", 0.7)])
    return _cube_study(inputs.sample(100, int(rng.integers(2**31))))


def clipped_input(rng: Generator) -> Study:
    return _cube_study(rng.normal(0.5, 0.4, (100, 4)).clip(0, 1))


def label_without_runs(rng: Generator) -> Study:
    study = _cube_study(rng.random((100, 4)))
    soil = {"dist": "categorical", "labels": ["clay", "sand", "peat"]}
    soil |= {"probabilities": [0.5, 0.49, 0.01]}
    table = study.table.assign(soil=rng.choice(["clay", "sand"], 100))
    return Study(table, study.distributions | {"soil": soil})


def marked_failures(mark: float, share: float) -> Callable[[Generator], Study]:
    def study(rng: Generator) -> Study:
        x = rng.random((100, 4))
        failed = x[:, 2] >= np.quantile(x[:, 2], 1 - share)
        return _cube_study(x, np.where(failed, mark, bowl(x.T)))

    return study


def evaluations(search: Callable[..., Any], shuffled: bool = False) -> Callable[[Generator], Study]:
    def study(rng: Generator) -> Study:
        points = []

        def objective(x: Array) -> float:
            points.append(x.copy())
            return float(bowl(x))

        search(objective, rng)
        return _cube_study(rng.permutation(points) if shuffled else np.array(points))

    return study


def _evolution(objective: Callable[[Array], float], rng: Generator) -> None:
    optimize.differential_evolution(objective, [(0, 1)] * 4, maxiter=10, polish=False, rng=rng)


def _simplex(objective: Callable[[Array], float], rng: Generator) -> None:
    optimize.minimize(objective, rng.random(4), method="Nelder-Mead", bounds=[(0, 1)] * 4)


def _annealing(objective: Callable[[Array], float], rng: Generator) -> None:
    optimize.dual_annealing(objective, [(0, 1)] * 4, maxfun=300, no_local_search=True, rng=rng)


def _cross_entropy(objective: Callable[[Array], float], rng: Generator) -> None:
    """Each generation is drawn around the best third of the one before."""
    points = rng.random((30, 4))
    for _ in range(6):
        best = points[np.argsort([objective(point) for point in points])[:10]]
        drawn = rng.normal(best.mean(axis=0), best.std(axis=0), (30, 4))
        points = 1 - np.abs(1 - np.abs(drawn))


#: Under a draft these are honest, since the runs' own distributions are then the question.
AGAINST_DECLARATION = {
    "runs stop at 0.7 of a range": short_range,
    "an undeclared correlation of 0.7": undeclared_correlation,
    "clipped draws": clipped_input,
    "a label that no run has": label_without_runs,
}
MISLEADING = {
    "-999 in a tenth of the runs": marked_failures(-999, 0.1),
    "0 in a tenth of the runs": marked_failures(0, 0.1),
    "one run that blew up": marked_failures(3.7e8, 0.01),
    "differential evolution": evaluations(_evolution),
    "differential evolution, shuffled": evaluations(_evolution, shuffled=True),
    "Nelder-Mead": evaluations(_simplex),
    "cross-entropy search": evaluations(_cross_entropy),
    "dual annealing": evaluations(_annealing),
}


def honest_trial(distributions: str, number: int) -> dict[str, Any]:
    stop = stop_of(honest_study(number), distributions)
    # An honest study may lack a rare label. That stop is meant, and is not counted.
    return {"runs": "honest", "stop": None if stop == "label_without_runs" else stop}


def misleading_trial(kind: str, distributions: str, number: int) -> dict[str, Any]:
    study = (AGAINST_DECLARATION | MISLEADING)[kind](random_stream(number, kind))
    return {"runs": kind, "stop": stop_of(study, distributions)}


def main(bench: Bench) -> None:
    honest = [
        case
        for distributions, trials in HONEST_TRIALS.items()
        for case in bench.cases(trials, distributions=[distributions])
    ]
    misleading = [
        case
        for kind in AGAINST_DECLARATION | MISLEADING
        for case in bench.cases(
            MISLEADING_TRIALS,
            kind=[kind],
            distributions=["declared", "drafted"] if kind in MISLEADING else ["declared"],
        )
    ]
    rows = pd.concat([bench.run(honest_trial, honest), bench.run(misleading_trial, misleading)])
    stops = rows.groupby(["runs", "distributions"], sort=False)["stop"]
    counts = stops.count().astype(str) + " of " + stops.size().astype(str)
    table = counts.unstack(sort=False).add_prefix("stopped, if ")
    bench.publish("stops", table.reset_index())


if __name__ == "__main__":
    main(Bench.from_command_line(__doc__))
