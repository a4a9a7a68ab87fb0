"""Simulators, known indices and small steps that several studies share."""

import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import qmc

import floodgate_torch as fg
from benchmarks.harness import reference_folder
from floodgate_torch.basics.seeds import Array
from floodgate_torch.diagnostics.catalog import STOP_CODES
from floodgate_torch.simulators.simulator import Simulator

#: A function from inputs, (runs, inputs), to outputs.
Function = Callable[[Array], Array]
UNIT = {"dist": "uniform", "low": 0, "high": 1}
NORMAL = {"dist": "normal", "mean": 0, "sd": 1}
#: Hymod's indices on the Leaf River record come from 8 scrambled Sobol' replicates of 2^18
#: pick-freeze rows. Their standard errors are below 1e-4.
LEAF_TOTAL = np.array([0.1079, 0.0262, 0.6788, 0.0394, 0.6118])
LEAF_FIRST = np.array([0.0331, 0.0077, 0.2768, 0.0168, 0.2324])
#: Each input of the fishery has its range, and the total index that its authors estimated, with
#: the half-width of their 95% interval.
FISHERY = {
    "a": (0.002, 2, 0.248, 0.045),
    "b": (0.005, 1, 0.215, 0.038),
    "c": (0.2, 1, 0.010, 0.007),
    "d": (0.05, 0.2, 0.072, 0.016),
    "h": (0.001, 1, 0.006, 0.003),
    "K": (100, 5000, 0.027, 0.010),
    "m": (0.1, 1.5, 0.820, 0.084),
    "sigmaX": (0.001, 0.01, 0.003, 0.002),
    "sigmaY": (0.001, 0.01, 0.001, 0.001),
}


def leaf() -> Simulator:
    """Return Hymod on the Leaf River record."""
    return fg.simulator("hymod", forcing=reference_folder() / "hymod" / "LeafCatch.txt")


def unit_cube(inputs: int) -> fg.Inputs:
    return fg.Inputs.from_dict({f"x{column}": UNIT for column in range(inputs)})


def random_runs(function: Function, inputs: fg.Inputs, count: int, seed: int) -> fg.Runs:
    x = inputs.sample(count, seed)
    return fg.Runs.from_arrays(x, function(x), inputs)


def analyze(surrogate: Any, runs: fg.Runs, **options: Any) -> fg.Result:
    """Go on after a guard's false alarm, so that no trial is lost. `stops` counts those alarms."""
    return fg.analyze(surrogate, runs, accept=STOP_CODES, **options)


def fit_and_analyze(runs: fg.Runs, seed: int = 0, **options: Any) -> fg.Result:
    """Fit the default surrogate, and analyse the runs with it."""
    return analyze(fg.train(runs, seed, progress=False), runs, seed=seed, **options)


def even_draws(inputs: fg.Inputs, count: int, seed: int = 0, copies: int = 1) -> Array:
    """Draw independent inputs on scrambled Sobol' points, with some copies side by side."""
    # The offset keeps every point away from 0, whose quantile may be infinite.
    uniforms = qmc.Sobol(copies * len(inputs), rng=seed).random(count) + 2.0**-31
    pairs = zip(copies * inputs.marginals, uniforms.T, strict=True)
    return np.array([marginal.quantile(column) for marginal, column in pairs]).T


def total_indices(
    function: Function, inputs: fg.Inputs, points: int, sets: Iterable[Sequence[int]] | None = None
) -> Array:
    """Find true total indices by Jansen's formula, with none of the code under test.

    They are those of single inputs, unless some `sets` of columns are given.
    """
    x, others = np.hsplit(even_draws(inputs, points, seed=1, copies=2), 2)
    y = np.array(function(x))
    indices = []
    for columns in map(list, sets or [[column] for column in range(len(inputs))]):
        original = x[:, columns]
        x[:, columns] = others[:, columns]
        indices.append(np.mean((y - function(x)) ** 2) / 2 / y.var())
        x[:, columns] = original
    # The rule's own error can carry an index of nearly 1 past it.
    return np.minimum(indices, 1)


def relative_error(predicted: ArrayLike, true: ArrayLike) -> float:
    """Give the share of the variance that some predictions miss."""
    return float(np.mean((np.ravel(predicted) - np.ravel(true)) ** 2) / np.var(true))


def seconds_of(work: Callable[[], Any], clock: Callable[[], float] = time.perf_counter) -> float:
    start = clock()
    work()
    return clock() - start
