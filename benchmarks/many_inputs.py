"""What the default `mlp` misses when there are many inputs, and on Hymod and CBM-Z.

Each fit has 3,800 training runs and 200 for validation, as one fold of 5,000 runs has. The first
word names the code that is measured, and its rows are replaced in the table. So another release is
measured by running this with that release first on the path.
"""

import sys
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import floodgate_torch as fg
from benchmarks.common import CACHE, RESULTS, in_parallel, leaf, publish, relative_error
from floodgate_torch.basics.seeds import Array
from floodgate_torch.simulators.simulator import Simulator

SEEDS = 2
_DRAWS = 7000
_FRESH = 3000


def waves(x: Array) -> Array:
    """The network's penalty was tuned on this one, with 100 inputs from -1 to 1."""
    return np.sin(3 * x) @ 0.9 ** np.arange(x.shape[1]) + np.abs(x[:, 0] - x[:, 1] * x[:, 2])


def kinks(x: Array) -> Array:
    """Sobol' G, whose factors matter less and less."""
    idleness = np.arange(1, x.shape[1] + 1) ** 1.5
    return np.prod((np.abs(4 * x - 2) + idleness) / (1 + idleness), axis=1)


def chain(x: Array) -> Array:
    """Each input interacts with the next."""
    terms = np.tanh(2 * x[:, :-1] + x[:, 1:]) + x[:, :-1] * x[:, 1:]
    return terms @ 0.85 ** np.arange(terms.shape[1])


def slants(x: Array) -> Array:
    """Every input matters alike, through three directions. No sparse network suits it."""
    directions = np.random.default_rng(0).normal(size=(x.shape[1], 3))
    first, second, third = (x @ directions / np.sqrt(x.shape[1] / 3)).T
    return np.sin(1.5 * first) + second * third


def on_cube(function: Callable[[Array], Array], count: int, low: int) -> tuple[object, fg.Inputs]:
    uniform = {"dist": "uniform", "low": low, "high": 1}
    return function, fg.Inputs.from_dict({f"x{j}": uniform for j in range(count)})


def built_in(simulator: Callable[[], Simulator]) -> tuple[object, fg.Inputs]:
    made = simulator()
    return made, made.inputs


#: Each name's simulator with its inputs, and its number of training runs.
PROBLEMS = {
    "waves, from -1 to 1": (partial(on_cube, waves, 100, -1), 3800),
    "waves, from 0 to 1": (partial(on_cube, waves, 100, 0), 3800),
    "waves, few runs": (partial(on_cube, waves, 30, -1), 760),
    "kinks": (partial(on_cube, kinks, 50, 0), 3800),
    "chain": (partial(on_cube, chain, 80, -1), 3800),
    "slants": (partial(on_cube, slants, 100, -1), 3800),
    "CBM-Z": (partial(built_in, partial(fg.simulator, "cbmz")), 3800),
    "Hymod": (partial(built_in, leaf), 3800),
}


def one(name: str, seed: int) -> dict[str, object]:
    make, train_runs = PROBLEMS[name]
    simulator, inputs = make()
    x = inputs.sample(_DRAWS, 5)
    stored = CACHE / f"many-inputs-{name}.npy"
    if not stored.exists():
        CACHE.mkdir(exist_ok=True)
        np.save(stored, simulator(x))
    order = np.random.default_rng(seed).permutation(_DRAWS)
    x = x[order]
    y = np.load(stored)[order]
    split = {"train_runs": train_runs, "validation_runs": train_runs // 19}
    used = sum(split.values())
    runs = fg.Runs.from_arrays(x[:used], y[:used], inputs)
    fit = fg.train(runs, seed, model={"architecture": "mlp"}, split=split, progress=False)
    return {
        "simulator": name,
        "inputs": len(inputs),
        "training runs": train_runs,
        "seed": seed,
        "eps2": relative_error(fit.predict(x[-_FRESH:]), y[-_FRESH:]),
    }


def main(code: str = "now") -> None:
    jobs = [(name, seed) for seed in range(SEEDS) for name in PROBLEMS]
    table = pd.DataFrame(in_parallel(one, jobs)).assign(code=code)
    published = RESULTS / "many_inputs.csv"
    if published.exists():
        others = pd.read_csv(published, dtype={"code": str}).query("code != @code")
        table = pd.concat([others, table])
    publish("many_inputs", table.sort_values(["simulator", "code", "seed"]))


if __name__ == "__main__":
    main(*sys.argv[1:])
