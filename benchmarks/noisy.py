"""Whole studies of noisy simulators, with repeated runs."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

import floodgate_torch as fg
from benchmarks.common import Function, analyze, even_draws, total_indices, unit_cube
from benchmarks.harness import Bench, remembered
from benchmarks.scoring import score, summarise
from floodgate_torch.basics.seeds import Array, random_stream

INPUTS = unit_cube(5)
POINTS = 200
#: Each design has its number of repeated points, and the runs at each of those.
DESIGNS = {"every point 5 times": (200, 5), "20 of the points twice": (20, 2)}
#: Each simulator has so many trials of each design.
TRIALS = 7
TOLERANCE = 1e-4


class Noisy(NamedTuple):
    """A noisy simulator's mean, the variance of its noise, and how one run is drawn."""

    mean: Function
    noise: Function
    run: Callable[[Array, np.random.Generator], Array]


def _smooth(x: Array) -> Array:
    return np.sin(3 * x[:, 0]) * (1 + x[:, 1]) + 1.2 * x[:, 2] ** 2 + 0.3 * x[:, 3]


def _rate(x: Array) -> Array:
    return np.exp(1.4 * x[:, 0] + 0.9 * x[:, 1] * x[:, 2] + 0.4 * x[:, 3])


def _takes_off(x: Array) -> Array:
    return 1 - 1 / (1.05 + 4 * x[:, 0] * (0.3 + x[:, 1]))


def _size(x: Array) -> Array:
    return _takes_off(x) * (0.5 + x[:, 2])


SIMULATORS = {
    "normal": Noisy(
        _smooth,
        lambda x: np.full(len(x), 0.184),
        lambda x, rng: rng.normal(_smooth(x), 0.184**0.5),
    ),
    "counts": Noisy(_rate, _rate, lambda x, rng: rng.poisson(_rate(x))),
    "outbreaks that die out": Noisy(
        lambda x: _takes_off(x) * _size(x),
        lambda x: _takes_off(x) * (1 - _takes_off(x)) * _size(x) ** 2,
        lambda x, rng: (rng.random(len(x)) < _takes_off(x)) * _size(x),
    ),
}


@remembered
def truth(simulator: str) -> tuple[Array, float]:
    """Give the total indices of the mean response, and the noise's share of the variance."""
    mean, noise, _ = SIMULATORS[simulator]
    x = even_draws(INPUTS, 2**18)
    noise_share = noise(x).mean() / (noise(x).mean() + mean(x).var())
    return total_indices(mean, INPUTS, 2**18), noise_share


def trial(number: int, simulator: str, design: str) -> pd.DataFrame:
    repeated, times = DESIGNS[design]
    points = INPUTS.sample(POINTS, number)
    x = np.vstack([points, *[points[:repeated]] * (times - 1)])
    y = SIMULATORS[simulator].run(x, random_stream(number, simulator))
    runs = fg.Runs.from_arrays(x, y, INPUTS)
    surrogate = fg.train(runs, number, progress=False)
    of_runs = analyze(surrogate, runs, seed=number)
    of_means = analyze(surrogate, runs, seed=number, mean_response=True)
    indices, noise = truth(simulator)
    return pd.concat(
        [
            score(of_runs.intervals, (1 - noise) * indices, TOLERANCE, answer="total indices"),
            score(of_means.intervals, indices, TOLERANCE, answer="those of the mean response"),
            score([of_runs.noise["y"]], noise, TOLERANCE, answer="the noise's share"),
        ]
    )


def main(bench: Bench) -> None:
    rows = bench.run(trial, bench.cases(TRIALS, simulator=SIMULATORS, design=DESIGNS))
    bench.publish("noisy", summarise(rows, ["design", "answer"]).reset_index())


if __name__ == "__main__":
    main(Bench.from_command_line(__doc__))
