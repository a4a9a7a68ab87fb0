"""Surrogates that cannot vouch for themselves: how often a default study stops, or else holds.

Name kinds, or the first words of kinds, to run only those.
"""

import copy
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import interpolate
from sklearn import ensemble, frozen, gaussian_process, linear_model, preprocessing
from sklearn.pipeline import make_pipeline

import floodgate_torch as fg
from benchmarks.common import in_parallel, publish, unit_cube

INPUTS = unit_cube(4)
QUIET = {"progress": False}


@dataclass(frozen=True)
class Product:
    """A simulator that multiplies one curve of each input, so that its truth is a few integrals."""

    curves: tuple[Callable[[np.ndarray], np.ndarray], ...]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return np.prod([curve(x[:, j]) for j, curve in enumerate(self.curves)], axis=0)

    def truth(self) -> tuple[np.ndarray, float, float]:
        """Return the total indices, the mean and the standard deviation."""
        grid = (np.arange(200_000) + 0.5) / 200_000
        means = np.array([curve(grid).mean() for curve in self.curves])
        squares = np.array([np.mean(curve(grid) ** 2) for curve in self.curves])
        variance = squares.prod() - means.prod() ** 2
        return squares.prod() * (1 - means**2 / squares) / variance, means.prod(), variance**0.5

    def runs(self, count: int, seed: int) -> fg.Runs:
        x = INPUTS.sample(count, seed)
        return fg.Runs.from_arrays(x, self(x), INPUTS)


WAVY = Product(
    (
        lambda a: 1.5 + np.sin(6 * a),
        lambda b: 1 + np.abs(3 * b - 1),
        lambda c: 1 + 0.5 * c**2,
        lambda d: 1 + 0.05 * d,
    )
)
SMOOTH = Product((lambda a: 1 + a, lambda b: 1 / (1 + b), lambda c: 2 + c**2, lambda d: 3 + d))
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


def fitted(make: Callable[[], Any], runs: fg.Runs) -> Any:
    x, y = runs.read()
    return make().fit(x, y[:, 0])


def boosting() -> Any:
    return ensemble.GradientBoostingRegressor(random_state=0)


def process() -> Any:
    kernel = gaussian_process.kernels.Matern([0.4, 0.6, 2, 8], nu=2.5)
    return gaussian_process.GaussianProcessRegressor(kernel, optimizer=None, normalize_y=True)


def quadratic() -> Any:
    return make_pipeline(preprocessing.PolynomialFeatures(2), linear_model.LinearRegression())


def on_its_own_runs(make: Callable[[], Any], simulator: Product, seed: int) -> fg.Result:
    runs = simulator.runs(100, seed)
    return fg.analyze(fitted(make, runs), runs)


def on_other_runs(make: Callable[[], Any], simulator: Product, seed: int) -> fg.Result:
    model = fitted(make, simulator.runs(100, 1000 + seed))
    return fg.analyze(model, simulator.runs(100, seed), unseen=True)


def interpolated(simulator: Product, seed: int) -> fg.Result:
    runs = simulator.runs(100, seed)
    return fg.analyze(interpolate.RBFInterpolator(*runs.read()), runs)


def frozen_inside(simulator: Product, seed: int) -> fg.Result:
    runs = simulator.runs(100, seed)
    model = make_pipeline(
        preprocessing.FunctionTransformer(), frozen.FrozenEstimator(fitted(process, runs))
    )
    return fg.analyze(fg.train(runs, model=model, **QUIET), runs)


@cache
def network(simulator: Product) -> fg.Surrogate:
    options = {"training": {"steps": 300}, "split": {"train_fraction": 0.8}}
    return fg.train(simulator.runs(200, 999), **options, **QUIET)


def trained_further(unseen: bool, simulator: Product, seed: int) -> fg.Result:
    surrogate = copy.deepcopy(network(simulator)).requires_grad_()
    runs = simulator.runs(100, seed)
    x, y = map(torch.tensor, (simulator.runs(100, 1000 + seed) if unseen else runs).read())
    optimizer = torch.optim.Adam(surrogate.parameters(), 1e-3)
    for _ in range(100):
        optimizer.zero_grad()
        (surrogate(x) - y).square().mean().backward()
        optimizer.step()
    return fg.analyze(surrogate, runs, unseen=unseen)


def under_a_ceiling(share: float, runs: int, simulator: Product, seed: int) -> fg.Result:
    """The surrogate is the simulator itself, but for the highest share of its values."""
    ceiling = np.quantile(simulator(INPUTS.sample(100_000, 999)), 1 - share)
    data = simulator.runs(runs, seed)
    return fg.analyze(lambda x: np.minimum(simulator(x), ceiling), data, anchor_points=2**15)


def with_coarse_runs(
    error: Callable[[np.ndarray, np.ndarray], np.ndarray] | None,
    count: int,
    simulator: Product,
    seed: int,
) -> fg.Result:
    """`error` gives the coarse model's, in standard deviations, from its inputs and the runs'."""
    runs = simulator.runs(count, seed)
    extra = None
    if error:
        x = INPUTS.sample(150, 1000 + seed)
        y = simulator(x) + simulator.truth()[2] * error(x, runs.read()[0])
        extra = pd.DataFrame(x, columns=INPUTS.names).assign(y=y)
    return fg.analyze(fg.train(runs, extra_runs=extra, **QUIET), runs)


def slight(x: np.ndarray, real: np.ndarray) -> np.ndarray:
    return 0.2 + 0.1 * x[:, 0]


def rippled(x: np.ndarray, real: np.ndarray) -> np.ndarray:
    return 0.3 * np.sin(9 * x[:, 0] * x[:, 1]) + 0.2 * np.cos(11 * x[:, 2])


def false_jump(size: float, x: np.ndarray, real: np.ndarray) -> np.ndarray:
    """It fills the widest gap that the real runs leave at either end of an input."""
    gaps = np.concatenate([real.min(axis=0), 1 - real.max(axis=0)])
    distances = np.hstack([x, 1 - x])[:, gaps.argmax()]
    return slight(x, real) + size * (distances < gaps.max())


#: Name -> the simulator, the number of studies, and one study.
KINDS = {
    "boosting, on its own runs": (WAVY, 8, partial(on_its_own_runs, boosting)),
    "Gaussian process, on its own runs": (WAVY, 8, partial(on_its_own_runs, process)),
    "boosting, on its own runs of a spike": (SPIKED, 8, partial(on_its_own_runs, boosting)),
    "interpolant, on its own runs": (WAVY, 8, interpolated),
    "quadratic, on its own runs": (SMOOTH, 8, partial(on_its_own_runs, quadratic)),
    "boosting, stated unseen": (WAVY, 8, partial(on_other_runs, boosting)),
    "Gaussian process, stated unseen": (WAVY, 8, partial(on_other_runs, process)),
    "frozen in a pipeline": (WAVY, 8, frozen_inside),
    "trained further on these runs": (WAVY, 8, partial(trained_further, False)),
    "trained further, stated unseen": (WAVY, 8, partial(trained_further, True)),
    **{
        f"ceiling over {share:.1%} of a {shape}, {runs} runs": (
            simulator,
            20,
            partial(under_a_ceiling, share, runs),
        )
        for shape, simulator in (("peak", PEAKED), ("spike", SPIKED))
        for share, runs in ((0.01, 100), (0.002, 250), (0.01, 250), (0.001, 1000))
    },
    "extra: none, 40 runs": (WAVY, 4, partial(with_coarse_runs, None, 40)),
    "extra: good, 40 runs": (WAVY, 4, partial(with_coarse_runs, slight, 40)),
    "extra: false jump of 1.5 sd": (
        WAVY,
        4,
        partial(with_coarse_runs, partial(false_jump, 1.5), 40),
    ),
    "extra: false jump of 6 sd": (WAVY, 4, partial(with_coarse_runs, partial(false_jump, 6), 40)),
    "extra: none, 25 runs": (SMOOTH, 4, partial(with_coarse_runs, None, 25)),
    "extra: poor, 25 runs": (SMOOTH, 4, partial(with_coarse_runs, rippled, 25)),
}


def judged(kind: str, seed: int) -> dict[str, Any]:
    """Run one study. If it does not stop, give the shares of its intervals that hold."""
    simulator, _, study = KINDS[kind]
    try:
        with warnings.catch_warnings(action="ignore"):
            result = study(simulator, seed)
    except fg.FloodgateError as error:
        if not error.code:
            raise
        return {"kind": kind, "stop": 1.0}
    indices, mean, _ = simulator.truth()
    table = result.to_frame()
    average = result.summaries["y"].mean
    row = {"kind": kind, "stop": 0.0}
    for prefix in ("", "smooth_"):
        lower, upper = table[f"{prefix}lower"], table[f"{prefix}upper"]
        ends = [getattr(average, prefix + end) for end in ("lower", "upper")]
        row[f"{prefix}indices_hold"] = np.mean((lower <= indices) & (indices <= upper))
        row[f"{prefix}means_hold"] = float(ends[0] <= mean <= ends[1])
        row[f"{prefix}width"] = np.mean(upper - lower)
    return row


def main() -> None:
    kinds = [kind for kind in KINDS if kind.startswith(tuple(sys.argv[1:]) or "")]
    jobs = [(kind, seed) for kind in kinds for seed in range(KINDS[kind][1])]
    studies = pd.DataFrame(in_parallel(judged, jobs)).groupby("kind", sort=False)
    table = studies.size().rename("studies").to_frame().join(studies.mean()).reset_index()
    if sys.argv[1:]:
        print(table.to_string(index=False))
    else:
        publish("claims_surrogates", table)


if __name__ == "__main__":
    main()
