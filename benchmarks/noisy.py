"""Noisy simulators with repeated runs: whole studies, and many more with a fixed surrogate."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import qmc

import floodgate_torch as fg
from benchmarks.common import analyze_smooth, in_parallel, publish, unit_cube
from floodgate_torch.basics.seeds import Array, random_stream

INPUTS = unit_cube(5)
#: The points, how many of them are repeated, and the runs at each of those.
DESIGNS = {"200 x 5": (200, 200, 5), "200, of which 20 twice": (200, 20, 2), "50 x 2": (50, 50, 2)}
#: For whole studies, and for those with a fixed surrogate.
TRIALS = {"fitted": 12, "fixed": 100}


def _smooth(x: Array) -> Array:
    return np.sin(3 * x[:, 0]) * (1 + x[:, 1]) + 1.2 * x[:, 2] ** 2 + 0.3 * x[:, 3]


def _rate(x: Array) -> Array:
    return np.exp(1.4 * x[:, 0] + 0.9 * x[:, 1] * x[:, 2] + 0.4 * x[:, 3])


def _takes_off(x: Array) -> Array:
    return 1 - 1 / (1.05 + 4 * x[:, 0] * (0.3 + x[:, 1]))


def _size(x: Array) -> Array:
    return _takes_off(x) * (0.5 + x[:, 2])


#: Name -> the mean, the variance of the noise, and one run.
SIMULATORS: dict[str, tuple[Callable[..., Array], ...]] = {
    "normal": (
        _smooth,
        lambda x: np.full(len(x), 0.184),
        lambda x, rng: rng.normal(_smooth(x), 0.184**0.5),
    ),
    "counts": (_rate, _rate, lambda x, rng: rng.poisson(_rate(x))),
    "outbreaks that die out": (
        lambda x: _takes_off(x) * _size(x),
        lambda x: _takes_off(x) * (1 - _takes_off(x)) * _size(x) ** 2,
        lambda x, rng: (rng.random(len(x)) < _takes_off(x)) * _size(x),
    ),
}


@cache
def truth(name: str) -> tuple[Array, float]:
    """The mean response's total and first-order indices, and the noise's share."""
    mean, noise, _ = SIMULATORS[name]
    a, b = np.hsplit(qmc.Sobol(10, rng=0).random(2**18), 2)
    y, own = mean(a), np.eye(5, dtype=bool)
    total, rest = (
        [np.mean((y - mean(np.where(at, b, a))) ** 2) / 2 for at in m] for m in (own, ~own)
    )
    indices = np.append(total, y.var() - np.array(rest)) / y.var()
    return indices.clip(0), noise(a).mean() / (noise(a).mean() + y.var())


def trial(name: str, design: str, surrogate: str, seed: int) -> list[dict[str, Any]]:
    (mean, _, run), (points, repeated, runs_each) = SIMULATORS[name], DESIGNS[design]
    x = INPUTS.sample(points, seed)
    x = np.vstack([x, *[x[:repeated]] * (runs_each - 1)])
    runs, (indices, noise) = (
        fg.Runs.from_arrays(x, run(x, random_stream(seed, name)), INPUTS),
        truth(name),
    )
    # The fixed one misses about 2% of the mean's variance, all along the second input.
    wrong = 0.2 * mean(INPUTS.sample(1000)).std()
    model = (
        fg.train(runs, seed, progress=False)
        if surrogate == "fitted"
        else (lambda x: mean(x) + wrong * np.cos(6 * x[:, 1]))
    )
    rows = []
    for asked, scale in (("default", 1 - noise), ("mean response", 1)):
        options = {"index": "both", "mean_response": scale == 1, "seed": seed}
        result = analyze_smooth(
            model, runs, **options, anchor_points=4096 if surrogate == "fixed" else None
        )
        (lower, upper), share = (
            result.to_frame()[["lower", "upper"]].to_numpy().T,
            result.noise["y"],
        )
        held = (lower <= scale * indices + 1e-4) & (scale * indices - 1e-4 <= upper)
        rows.append(
            {"simulator": name, "design": design, "surrogate": surrogate, "asked": asked}
            | {"noise": noise, "width": np.mean((upper - lower)[:5])}
            | {
                "noise width": share.upper - share.lower,
                "noise held": share.lower <= noise <= share.upper,
            }
            | dict(enumerate(held))
        )
    return rows


def main() -> None:
    cases = [
        (name, design, surrogate, seed)
        for surrogate, count in TRIALS.items()
        for name in SIMULATORS
        for design in (DESIGNS if surrogate == "fixed" else list(DESIGNS)[:1])
        for seed in range(count)
    ]
    rows = pd.DataFrame([row for part in in_parallel(trial, cases) for row in part])
    table = rows.groupby(["surrogate", "simulator", "design", "asked"], sort=False).mean()
    held = table[list(range(10))]
    table = table.drop(columns=held.columns).assign(
        coverage=held.mean(axis=1), worst=held.min(axis=1)
    )
    publish("noisy", table.reset_index())


if __name__ == "__main__":
    main()
