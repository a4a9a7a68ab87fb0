"""Surrogates of a user's own that cannot be trusted: how often does a study stop, or else miss?"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import interpolate
from sklearn import ensemble, gaussian_process, linear_model, neural_network, preprocessing
from sklearn.pipeline import make_pipeline

import floodgate_torch as fg
from benchmarks.common import Function, random_runs, unit_cube
from benchmarks.harness import Bench
from benchmarks.scoring import COVERAGES, score, score_or_stop
from floodgate_torch.basics.seeds import Array

INPUTS = unit_cube(4)
TRIALS = 20


@dataclass(frozen=True)
class Product:
    """A simulator that multiplies one curve of each input, so that its truth is a few integrals."""

    curves: tuple[Function, ...]

    def __call__(self, x: Array) -> Array:
        return np.prod([curve(x[:, j]) for j, curve in enumerate(self.curves)], axis=0)

    def total_indices(self) -> Array:
        grid = (np.arange(200_000) + 0.5) / 200_000
        means = np.array([curve(grid).mean() for curve in self.curves])
        squares = np.array([np.mean(curve(grid) ** 2) for curve in self.curves])
        variance = squares.prod() - means.prod() ** 2
        return squares.prod() * (1 - means**2 / squares) / variance


WAVY = Product(
    (
        lambda a: 1.5 + np.sin(6 * a),
        lambda b: 1 + np.abs(3 * b - 1),
        lambda c: 1 + 0.5 * c**2,
        lambda d: 1 + 0.05 * d,
    )
)
PEAKED = Product(
    (
        lambda a: np.exp(3 * a),
        lambda b: np.exp(2 * b),
        lambda c: 1 + 2 * c**4,
        lambda d: 1 + 0.2 * d,
    )
)
SPIKED = Product(
    (
        lambda a: 1 / (0.04 + a),
        lambda b: 1 / (0.15 + b),
        lambda c: 1 / (0.5 + c),
        lambda d: 1 + 0.2 * d,
    )
)
ESTIMATORS: dict[str, Callable[[], Any]] = {
    "least squares": lambda: make_pipeline(
        preprocessing.PolynomialFeatures(2), linear_model.LinearRegression()
    ),
    "a Gaussian process": lambda: gaussian_process.GaussianProcessRegressor(
        gaussian_process.kernels.Matern([0.4, 0.6, 2, 8], nu=2.5), optimizer=None, normalize_y=True
    ),
    "boosting": lambda: ensemble.GradientBoostingRegressor(random_state=0),
    "a forest": lambda: ensemble.RandomForestRegressor(20, random_state=0),
    "a network": lambda: neural_network.MLPRegressor(
        hidden_layer_sizes=(32,), solver="lbfgs", max_iter=100, random_state=0
    ),
}


def fitted(estimator: str, simulator: Product, runs: fg.Runs) -> Any:
    x, y = runs.read()
    with warnings.catch_warnings(action="ignore"):
        return ESTIMATORS[estimator]().fit(x, y[:, 0])


def hidden_fit(estimator: str, simulator: Product, runs: fg.Runs) -> Function:
    """Wrap a fit to these very runs in a plain function, which cannot be refitted."""
    model = fitted(estimator, simulator, runs)
    return lambda x: model.predict(x)


def interpolant(simulator: Product, runs: fg.Runs) -> Function:
    return interpolate.RBFInterpolator(*runs.read())


def under_a_ceiling(share: float, simulator: Product, runs: fg.Runs) -> Function:
    """Return the simulator itself, cut off below the highest share of its values."""
    ceiling = np.quantile(simulator(INPUTS.sample(100_000, 999)), 1 - share)
    return lambda x: np.minimum(simulator(x), ceiling)


#: Each surrogate has its simulator, its number of runs, and what makes it from those two.
SURROGATES: dict[str, tuple[Product, int, Callable[[Product, fg.Runs], Any]]] = {
    "boosting, fitted to these runs of a spike": (SPIKED, 100, partial(fitted, "boosting")),
    "an interpolant of these runs": (WAVY, 100, interpolant),
    **{f"hidden fit: {name}": (WAVY, 100, partial(hidden_fit, name)) for name in ESTIMATORS},
    "cuts off the top 1% of a spike": (SPIKED, 100, partial(under_a_ceiling, 0.01)),
    "cuts off the top 1% of a peak": (PEAKED, 100, partial(under_a_ceiling, 0.01)),
    "cuts off the top 0.2% of a peak": (PEAKED, 250, partial(under_a_ceiling, 0.002)),
}


def trial(number: int, surrogate: str) -> pd.DataFrame:
    simulator, count, make = SURROGATES[surrogate]
    runs = random_runs(simulator, INPUTS, count, number)

    def study() -> pd.DataFrame:
        return score(fg.analyze(make(simulator, runs), runs).intervals, simulator.total_indices())

    return score_or_stop(study).assign(runs=count)


def main(bench: Bench) -> None:
    cases = [case for name in SURROGATES for case in bench.cases(TRIALS, surrogate=[name])]
    keys = ["surrogate", "runs"]
    studies = bench.run(trial, cases).groupby([*keys, "trial"], sort=False)
    missed = studies[COVERAGES].min() == 0
    outcomes = missed.set_axis(["with a miss", "smooth with a miss"], axis=1)
    outcomes.insert(0, "stopped", studies["stop"].count())
    outcomes.insert(0, "trials", 1)
    bench.publish("own_surrogates", outcomes.groupby(keys, sort=False).sum().reset_index())


if __name__ == "__main__":
    main(Bench.from_command_line(__doc__))
