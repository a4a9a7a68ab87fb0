"""Runs on SALib's own design, analysed by SALib and by us."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from SALib.analyze import sobol as salib_analysis
from SALib.sample import sobol as salib_design

import floodgate_torch as fg
from benchmarks.common import analyze, in_parallel, publish, unit_cube
from floodgate_torch.basics.seeds import Array

INPUTS = unit_cube(6)
PROBLEM = {"num_vars": 6, "names": list(INPUTS.names), "bounds": 6 * [[0, 1]]}
#: The surrogate and the runs -> trials. The fixed surrogate is the simulator's smooth part.
TRIALS = {("fitted", 4096): 2, ("fitted", 1024): 5, ("fixed", 4096): 60, ("fixed", 512): 200}
#: Of the true indices, which come from Monte Carlo.
TOLERANCE = 1e-3


def _smooth(x: Array) -> Array:
    return np.sin(3 * x[:, 0]) + x[:, 1] * x[:, 2] + 0.5 * x[:, 3]


def _logistic_map(x: Array) -> Array:
    state, rate = 0.1 + 0.8 * x[:, 1], 3.8 + 0.2 * x[:, 0] - 0.02 * x[:, 2]
    for _ in range(60):
        state = rate * state * (1 - state)
    return state


def _collapses(x: Array) -> Array:
    return x[:, 0] + 0.15 * np.sin(14 * x[:, 1]) + 0.3 * x[:, 2] > 0.95


#: Name -> the simulator, and what a surrogate can learn of it.
SIMULATORS: dict[str, tuple[Callable[[Array], Array], ...]] = {
    "chaotic": (
        lambda x: _logistic_map(x) + 0.3 * x[:, 3] + 0.1 * x[:, 4],
        lambda x: 0.55 + 0.3 * x[:, 3] + 0.1 * x[:, 4],
    ),
    "a fast wave": (lambda x: _smooth(x) + 0.25 * np.sin(90 * x[:, 0] * (1 + x[:, 4])), _smooth),
    "a collapse": (
        lambda x: _smooth(x) - 2 * _collapses(x),
        lambda x: _smooth(x) - 1 - np.tanh(10 * (x[:, 0] + 0.3 * x[:, 2] - 0.95)),
    ),
}


@cache
def truth(name: str) -> Array:
    (a, b), simulator = np.random.default_rng(0).random((2, 2**21, 6)), SIMULATORS[name][0]
    y = simulator(a)
    steps = (y - simulator(np.where(own, b, a)) for own in np.eye(6, dtype=bool))
    return np.array([np.mean(step**2) / 2 / y.var() for step in steps])


def trial(name: str, surrogate: str, runs: int, seed: int) -> list[dict[str, Any]]:
    simulator, fixed = SIMULATORS[name]
    x = salib_design.sample(PROBLEM, runs // 8, calc_second_order=False, seed=seed)
    theirs = salib_analysis.analyze(
        PROBLEM, y := simulator(x), calc_second_order=False, seed=seed + 1
    )
    stored = fg.Runs.from_arrays(x, y, INPUTS)
    model = fg.train(stored, seed, progress=False) if surrogate == "fitted" else fixed
    result = analyze(model, stored, seed=seed, anchor_points=4096 if model is fixed else None)
    found = {
        "SALib": np.clip(theirs["ST"] + np.outer([-1, 1], theirs["ST_conf"]), 0, 1),
        "floodgate": result.to_frame()[["lower", "upper"]].to_numpy().T,
        "floodgate, smooth": result.to_frame()[["smooth_lower", "smooth_upper"]].to_numpy().T,
    }
    return [
        {"surrogate": surrogate, "runs": runs, "simulator": name, "tool": tool}
        | {"width": np.mean(upper - lower)}
        | dict(enumerate((lower <= truth(name) + TOLERANCE) & (truth(name) - TOLERANCE <= upper)))
        for tool, (lower, upper) in found.items()
    ]


def main() -> None:
    cases = [
        (name, *case, seed)
        for case, count in TRIALS.items()
        for name in SIMULATORS
        for seed in range(count)
    ]
    rows = pd.DataFrame([row for part in in_parallel(trial, cases) for row in part])
    table = rows.groupby(["surrogate", "runs", "simulator", "tool"], sort=False).mean()
    held = table[list(range(6))]
    table = table[["width"]].assign(coverage=held.mean(axis=1), worst=held.min(axis=1))
    publish("pairs", table.reset_index())


if __name__ == "__main__":
    main()
