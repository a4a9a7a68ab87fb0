"""Rounds of `next` and `add` on rough simulators: what they gain, and whether the intervals hold.

`gain` compares 40 of our runs with 40 random ones, after 200. `rounds` counts the coverage over
three rounds. Name a part to run only that. Every trial is a whole study in a folder, but makes
nothing for figures.
"""

import argparse
import json
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

import floodgate_torch as fg
from benchmarks.common import CACHE, in_parallel, publish, unit_cube
from floodgate_torch.basics.seeds import Array, derive_seed
from floodgate_torch.diagnostics.catalog import STOP_CODES, Code
from floodgate_torch.files.writing import write_bytes

FIRST_RUNS = 200
MORE_RUNS = 40
ROUNDS = 3
#: An input is small if its true total index is below this.
SMALL = 0.005
#: The true indices come from Monte Carlo, and are about this far off near 0.
TOLERANCE = 5e-4
#: The many trials of coverage take one cheap family, three folds and few fresh points.
SURROGATES: dict[str, dict[str, Any]] = {
    "default": {},
    "cheap": {
        "config": {"model": {"architecture": "polynomial"}, "split": {"folds": 3}},
        "anchor_points": 1024,
        "k": 4,
    },
}


def _faint(x: Array) -> Array:
    """Let every input after the sixth have a slight effect, which is not quite linear."""
    rest = x[:, 6:]
    return (rest + 0.2 * np.sin(9 * rest)) @ (0.15 * 0.88 ** np.arange(rest.shape[1]))


def _trend(x: Array) -> Array:
    return x[:, :6] @ [3, 2.2, 1.8, 1.5, 1.3, 1.1] + _faint(x)


def _wave(x: Array) -> Array:
    return _trend(x) + 1.0 * np.sin(25 * x[:, 0] * x[:, 3] + 4 * x[:, 4])


def _regimes(x: Array) -> Array:
    regime = np.floor(5 * (x[:, 1] + 0.6 * x[:, 2] + 0.4 * x[:, 5])) % 3
    return _trend(x) + 0.8 * regime


def _collapse(x: Array) -> Array:
    collapses = x[:, 1] + 0.25 * np.sin(14 * x[:, 2]) + 0.4 * x[:, 3] > 1.05
    return _trend(x) - 2.5 * collapses * (0.5 + x[:, 4])


def _skewed(x: Array) -> Array:
    return np.exp(0.45 * _trend(x)) * (1 + 0.28 * np.sign(np.sin(30 * x[:, 1] + 20 * x[:, 2])))


def _hidden(x: Array) -> Array:
    """Let one more input act only through the wave, so that the surrogate takes it to be small."""
    return _trend(x) + np.sin(25 * x[:, 0] * x[:, 3] + 4 * x[:, 12])


def _with_jump(chance: float, size: float, x: Array) -> Array:
    """Add a jump that hangs on the last two inputs, which otherwise do next to nothing."""
    return _wave(x) + size * (x[:, -2:] > 1 - chance**0.5).all(axis=1)


#: Each simulator has its function and its number of inputs.
ROUGH: dict[str, tuple[Callable[[Array], Array], int]] = {
    "wave": (_wave, 20),
    "regimes": (_regimes, 30),
    "collapse": (_collapse, 40),
    "skewed": (_skewed, 50),
    "hidden input": (_hidden, 20),
}
JUMPS = {
    "jump in 2%": (partial(_with_jump, 0.02, 7.5), 20),
    "jump in 5%": (partial(_with_jump, 0.05, 2.0), 20),
}
SIMULATORS = ROUGH | JUMPS


@cache
def truth(name: str) -> Array:
    function, inputs = SIMULATORS[name]
    first, second = np.random.default_rng(0).random((2, 2**17, inputs))
    y = function(first)
    steps = (y - function(np.where(mask, second, first)) for mask in np.eye(inputs, dtype=bool))
    return np.array([np.mean(step**2) / 2 / y.var() for step in steps])


@contextmanager
def _folder() -> Iterator[str]:
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch("floodgate_torch.studies.driver.draw_result"),
        mock.patch("floodgate_torch.analysis.analyze.attempted", return_value=None),
        mock.patch("floodgate_torch.training.fit.TrainingLog.started", return_value=mock.Mock()),
    ):
        yield folder


def _study(
    function: Callable[[Array], Array], inputs: int, runs: int, seed: int, **options: Any
) -> fg.Result:
    """Study the first runs of one endless random design."""
    cube = unit_cube(inputs)
    x = cube.sample(runs, derive_seed(seed, "next runs"))
    table = fg.Runs.from_arrays(x, function(x), cube)
    return fg.study(table, index="total", seed=seed, accept=STOP_CODES, progress=False, **options)


def _round(function: Callable[[Array], Array], folder: str) -> fg.Result:
    table = fg.next_runs(folder, MORE_RUNS)
    table["y"] = function(table.drop(columns="run").to_numpy())
    return fg.add_runs(folder, table, progress=False)


def _ends(result: fg.Result) -> Array:
    frame = result.to_frame()
    return frame[["lower", "upper", "smooth_lower", "smooth_upper"]].to_numpy().T


def _held(lower: Array, upper: Array, indices: Array) -> Array:
    return (lower <= indices + TOLERANCE) & (indices - TOLERANCE <= upper)


def _joined(result: fg.Result, kind: str) -> int:
    return sum(
        note.facts.get(kind, 0) for note in result.diagnostics if Code.RUNS_JOINED.matches(note)
    )


def gain(name: str, surrogate: str, seed: int) -> list[dict[str, Any]]:
    function, inputs = SIMULATORS[name]
    options = SURROGATES[surrogate]
    small = truth(name) < SMALL
    with _folder() as folder:
        before = _study(function, inputs, FIRST_RUNS, seed, out=folder, **options)
        ours = _round(function, folder)
    random = _study(function, inputs, FIRST_RUNS + MORE_RUNS, seed, **options)
    uppers = {
        label: _ends(result)[1, small].mean()
        for label, result in {"before": before, "ours": ours, "random": random}.items()
    }
    row = {"surrogate": surrogate, "simulator": name, "small inputs": int(small.sum())}
    row |= {"eps2": before.surrogate_error["y"], "pairs": _joined(ours, "pairs"), **uppers}
    return [row | {"coverage": _held(*_ends(ours)[:2], truth(name)).mean()}]


def rounds(name: str, surrogate: str, seed: int) -> list[dict[str, Any]]:
    """Give a row for each input, after the last round."""
    function, inputs = SIMULATORS[name]
    with _folder() as folder:
        first = _study(function, inputs, FIRST_RUNS, seed, out=folder, **SURROGATES[surrogate])
        *_, last = (_round(function, folder) for _ in range(ROUNDS))
    lower, upper, *smooth = _ends(last)
    notes = filter(Code.GUIDED_PAIRS.matches, last.diagnostics)
    redrawn = {input_name for note in notes for input_name in note.facts["inputs"]}
    columns = {
        "input": np.arange(inputs),
        "paired": [input_name in redrawn for input_name in last.inputs.names],
        "held before": _held(*_ends(first)[:2], truth(name)),
        "held": _held(lower, upper, truth(name)),
        "held if smooth": _held(*smooth, truth(name)),
        "small inputs' upper end": np.where(truth(name) < SMALL, upper, np.nan),
    }
    about = {"surrogate": surrogate, "simulator": name, "seed": seed}
    about |= {kind: _joined(last, kind) for kind in ("pairs", "random")}
    return pd.DataFrame(about | columns).to_dict("records")


PARTS = {"gain": gain, "rounds": rounds}
#: For each part and surrogate, the number of trials of each simulator.
TRIALS: dict[str, dict[str, dict[str, int]]] = {
    "gain": {
        "default": dict.fromkeys(["wave", "regimes", "collapse", "skewed"], 1),
        "cheap": dict.fromkeys(ROUGH, 2),
    },
    "rounds": {
        "default": {"jump in 2%": 1},
        "cheap": dict.fromkeys(ROUGH, 2) | dict.fromkeys(JUMPS, 19),
    },
}


def cached_trial(part: str, name: str, surrogate: str, seed: int) -> Any:
    path = CACHE / "next_runs" / f"{part} {name} {surrogate} {seed}.json"
    if not path.exists():
        write_bytes(path, json.dumps(PARTS[part](name, surrogate, seed)).encode())
    return json.loads(path.read_text())


def _coverage_table(rows: pd.DataFrame) -> pd.DataFrame:
    """Sum up the rounds. The jump's two inputs are counted apart, also where pairs redrew them."""
    keys = ["surrogate", "simulator"]
    means = ["pairs", "random", "small inputs' upper end", "held", "held if smooth"]
    table = rows.groupby(keys, sort=False)[means].mean()
    table.insert(0, "trials", rows.groupby(keys).seed.nunique())
    table["worst input"] = rows.groupby([*keys, "input"]).held.mean().groupby(keys).min()
    jump = rows[rows.simulator.isin(JUMPS) & (rows.input >= rows.simulator.map(_input_count) - 2)]
    for column in ("held before", "held", "held if smooth", "paired"):
        table[f"jump: {column}"] = jump.groupby(keys)[column].mean()
    table["jump: held if paired"] = jump[jump.paired].groupby(keys).held.mean()
    return table


def _input_count(name: str) -> int:
    return SIMULATORS[name][1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--scale", type=int, default=1, help="multiplies the trials")
    arguments = parser.parse_args()
    for part in arguments.parts:
        trials = [
            (part, name, surrogate, seed)
            for surrogate, counts in TRIALS[part].items()
            for name, count in counts.items()
            for seed in range(count * arguments.scale)
        ]
        rows = pd.DataFrame([row for rows in in_parallel(cached_trial, trials) for row in rows])
        if part == "rounds":
            table = _coverage_table(rows)
        else:
            by_simulator = rows.groupby(["surrogate", "simulator"], sort=False)
            table = by_simulator.mean().assign(trials=by_simulator.size())
        publish(f"next_runs_{part}", table.reset_index())


if __name__ == "__main__":
    main()
