"""First-order intervals, bands, directions and the index of the distribution, in whole studies.

Name parts to run only those: rough, real, ensembles, distribution, worth.
"""

import sys
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import floodgate_torch as fg
from benchmarks.common import (
    CACHE,
    FISHERY,
    LEAF_FIRST,
    analyze,
    in_parallel,
    leaf,
    publish,
    reference_folder,
)
from benchmarks.ensembles import ENSEMBLES, ensemble_runs
from benchmarks.many_input_formulas import FORMULAS, true_curve, true_first_order
from floodgate_torch.basics.seeds import Array
from floodgate_torch.results.answers import ends_of

#: The options of the fit and of the analysis. The quick ones allow for many more trials.
SETTINGS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "default": ({}, {"first_order": True}),
    "quick": (
        {"model": {"architecture": "polynomial"}},
        {"index": "first", "anchor_points": 1024, "k": 2},
    ),
}
TRIALS = {"quick": 40, "default": 4}
#: One simulator is the hardest to cover, and another is known not to be covered.
_OTHER_TRIALS = {("wave", "default"): 20, ("fast wave", "quick"): 10}
#: The true indices are known to about this.
_TOLERANCE = 2e-4
_NORMAL = {"dist": "normal", "mean": 0, "sd": 1}


def studied(runs: fg.Runs, name: str, settings: str, **options: Any) -> fg.Result:
    fitting, analysis = SETTINGS[settings]
    path = CACHE / "first_order" / f"{name} {settings}.ckpt"
    surrogate = fg.train(runs, **fitting, out=path, progress=False)
    return analyze(surrogate, runs, **analysis | options)


def first_order_of(result: fg.Result) -> list[Any]:
    return result.first_order.intervals if result.first_order else result.intervals


def judged(answers: list[Any], truth: Array) -> dict[str, Any]:
    """Compare some intervals with the truth, one by one."""
    _, lower, upper, smooth_lower, smooth_upper = ends_of(answers)
    return {
        "smooth width": smooth_upper - smooth_lower,
        "smooth coverage": (smooth_lower - _TOLERANCE <= truth)
        & (truth <= smooth_upper + _TOLERANCE),
        "width": upper - lower,
        "coverage": (lower - _TOLERANCE <= truth) & (truth <= upper + _TOLERANCE),
    }


def summary(trials: list[dict[str, Any]]) -> dict[str, float]:
    """Average each measure over the trials and the inputs."""
    row = {"trials": len(trials)}
    for key in trials[0]:
        values = np.hstack([trial[key] for trial in trials])
        row[key] = values.mean() if len(values) else np.nan
    worst = np.mean([trial["smooth coverage"] for trial in trials], axis=0).min()
    return row | {"worst input": worst}


def rough_trial(name: str, settings: str, seed: int, truth: Array) -> dict[str, Any]:
    formula = FORMULAS[name]
    x = formula.inputs.sample(250, seed)
    runs = fg.Runs.from_arrays(x, formula.simulate(x), formula.inputs)
    result = studied(runs, f"{name} {seed}", settings)
    held = []
    wrong = []
    for effect in result.effects:
        curve = true_curve(formula, formula.inputs.names.index(effect.input), np.array(effect.x))
        held.append((effect.lower <= curve) & (curve <= effect.upper))
        if effect.direction:
            wrong.append(not _has_direction(curve, effect.direction))
    return judged(first_order_of(result), truth) | {
        "eps2": result.surrogate_error["y"],
        "whole bands held": [np.all(values) for values in held],
        "values held": np.hstack(held),
        "directions given": len(wrong),
        "directions wrong": wrong,
    }


def _has_direction(curve: Array, direction: str) -> bool:
    """A curve may turn back by a quarter of its range, and must by a twentieth to do neither."""
    rise = (curve - np.minimum.accumulate(curve)).max()
    fall = (np.maximum.accumulate(curve) - curve).max()
    if direction == "neither":
        return bool(min(rise, fall) > max(rise, fall) / 20)
    return bool(fall < rise / 4 if direction == "rises" else rise < fall / 4)


def rough() -> None:
    rows = []
    for settings, count in TRIALS.items():
        for name in FORMULAS:
            truth = true_first_order(name)
            seeds = range(_OTHER_TRIALS.get((name, settings), count))
            trials = in_parallel(rough_trial, [(name, settings, seed, truth) for seed in seeds])
            rows.append({"simulator": name, "settings": settings} | summary(trials))
    publish("first_order_rough", pd.DataFrame(rows))


def binned_first_order(x: Array, y: Array) -> Array:
    """Estimate each input's index from very many runs, by an analysis of variance in bins."""
    bins = round(len(y) ** 0.4)
    indices = []
    for column in x.T:
        within = np.mean([part.var(ddof=1) for part in np.array_split(y[column.argsort()], bins)])
        indices.append(max(0, 1 - within / y.var(ddof=1)))
    return np.array(indices)


@cache
def large_set(name: str) -> tuple[Array, Array, fg.Inputs]:
    """Give the inputs, one output and the distributions of a large set of independent runs."""
    if name == "fishery":
        folder = reference_folder() / "runs" / "fishery"
        x, y = (
            np.loadtxt(folder / file, delimiter=",")
            for file in ("param_values.csv", "collapse_days.csv")
        )
        # The first and the last run of each block of Saltelli's design are independent.
        independent = np.isin(np.arange(len(x)) % 11, [0, 10])
        ranges = {
            key: {"dist": "uniform", "low": row[0], "high": row[1]} for key, row in FISHERY.items()
        }
        return x[independent], y[independent, 0], fg.Inputs.from_dict(ranges)
    simulator = leaf() if name == "hymod" else fg.simulator("cbmz")
    path = CACHE / "first_order" / f"{name}.h5"
    runs = (
        fg.Runs.open(path) if path.exists() else fg.simulate(simulator, rows=_POOLS[name], out=path)
    )
    x, y = runs.read()
    return x, y[:, -1 if name == "hymod" else runs.outputs.index("O3_final")], runs.inputs


_POOLS = {"hymod": 2000, "cbmz": 10_000}
_SUBSETS = {"hymod": 100, "cbmz": 250, "fishery": 100}


def real_trial(name: str, settings: str, number: int) -> dict[str, Any]:
    x, y, inputs = large_set(name)
    truth = LEAF_FIRST if name == "hymod" else binned_first_order(x, y)
    subset = np.random.default_rng(0).permutation(len(x)).reshape(-1, _SUBSETS[name])[number]
    result = studied(
        fg.Runs.from_arrays(x[subset], y[subset], inputs), f"{name} {number}", settings
    )
    return judged(first_order_of(result), truth) | {"eps2": result.surrogate_error["y"]}


def real() -> None:
    rows = []
    for name, size in _SUBSETS.items():
        # The runs are made here, since one process at a time may do that.
        large_set(name)
        counts = {"default": 2, "quick": 20} if name == "cbmz" else {"default": 20}
        for settings, count in counts.items():
            trials = in_parallel(real_trial, [(name, settings, number) for number in range(count)])
            rows.append({"simulator": name, "runs": size, "settings": settings} | summary(trials))
    publish("first_order_real", pd.DataFrame(rows))


def ensemble_rows(name: str) -> list[dict[str, Any]]:
    result = studied(ensemble_runs(name), name, "default")
    rows = []
    for output in result.outputs:
        answers = [row for row in first_order_of(result) if row.output == output]
        _, lower, upper, smooth_lower, smooth_upper = ends_of(answers)
        rows.append(
            {
                "ensemble": name,
                "output": output,
                "eps2": result.surrogate_error[output],
                "smooth width": np.mean(smooth_upper - smooth_lower),
                "width": np.mean(upper - lower),
            }
        )
    return rows


def ensembles() -> None:
    rows = in_parallel(ensemble_rows, [(name,) for name in ENSEMBLES])
    frame = pd.DataFrame([row for of_ensemble in rows for row in of_ensemble])
    overall = {"ensemble": "geometric mean"} | dict(frame.iloc[:, 2:].apply(stats.gmean))
    publish("first_order_ensembles", pd.concat([frame, pd.DataFrame([overall])]))


#: Each is a rising function of a sum of three normal inputs, with these slopes, and of some noise.
_SLOPES = np.array([1.0, 0.6, 0.2])
_SKEWED: dict[str, tuple[Callable[[Array], Array], float]] = {
    "exp(2 z)": (lambda z: np.exp(2 * z), 0.0),
    "sinh(3 z), noisy": (lambda z: np.sinh(3 * z), 0.5),
}


def distribution_trial(name: str, seed: int) -> dict[str, Any]:
    transform, noise = _SKEWED[name]
    inputs = fg.Inputs.from_dict(dict.fromkeys("abc", _NORMAL))
    x = inputs.sample(200, seed)
    y = transform(x @ _SLOPES + noise * np.random.default_rng(seed).normal(size=len(x)))
    options = {"index": "distribution", "first_order": False}
    result = studied(fg.Runs.from_arrays(x, y, inputs), f"{name} {seed}", "default", **options)
    squared_correlations = _SLOPES**2 / (_SLOPES @ _SLOPES + noise**2)
    return judged(result.intervals, 3 / np.pi * np.arcsin((1 + squared_correlations) / 2) - 0.5)


def distribution() -> None:
    rows = [
        {"output": name}
        | summary(in_parallel(distribution_trial, [(name, seed) for seed in range(20)]))
        for name in _SKEWED
    ]
    publish("distribution", pd.DataFrame(rows))


def worth_trial(name: str, seed: int, level: float, truth: Array) -> dict[str, Any]:
    formula = FORMULAS[name]
    x = formula.inputs.sample(250, seed)
    y = np.column_stack([formula.simulate(x), level + 0.1 * (x[:, -1] - 0.5)])
    runs = fg.Runs.from_arrays(x, y, formula.inputs, outputs=["act", "wait"])
    targets = formula.inputs.names[: len(truth)]
    result = studied(runs, f"worth {name} {seed}", "quick", decide=["act", "wait"], targets=targets)
    measures = judged(result.decisions.inputs, truth)
    return measures | {key: measures[key] / y[:, 0].std() for key in ("width", "smooth width")}


def worth() -> None:
    """Choose between a rough benefit, and a steady one that is a fifth of its spread lower."""
    rows = []
    levels = (np.arange(200) + 0.5) / 200
    for name in ("jagged", "regimes", "wave"):
        formula = FORMULAS[name]
        benefits = formula.simulate(formula.inputs.sample(2**16))
        level = benefits.mean() - benefits.std() / 5
        curves = [true_curve(formula, column, levels) for column in range(12)]
        truth = np.array([np.maximum(level - curve, 0).mean() for curve in curves])
        trials = in_parallel(worth_trial, [(name, seed, level, truth) for seed in range(30)])
        rows.append({"simulator": name} | summary(trials))
    publish("first_order_worth", pd.DataFrame(rows))


def main() -> None:
    parts = {part.__name__: part for part in (rough, real, ensembles, distribution, worth)}
    for name in sys.argv[1:] or parts:
        parts[name]()


if __name__ == "__main__":
    main()
