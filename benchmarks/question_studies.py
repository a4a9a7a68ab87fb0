"""Whole studies at default settings of an event, of a decision, and of maps. Name some, or none."""

import json
import sys
import tempfile
from contextlib import chdir
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import interpolate, stats
from scipy.stats import qmc

import floodgate_torch as fg
from benchmarks import problems
from benchmarks.common import analyze_smooth, in_parallel, publish
from benchmarks.questions import Row, judged
from benchmarks.scale import measured
from examples import make_treatments as treatments
from examples import make_warming as climate
from floodgate_torch.basics.seeds import Array
from floodgate_torch.results.answers import QUANTILES

TRIALS = 6


def _points(inputs: fg.Inputs, power: int, seed: int) -> Array:
    u = qmc.Sobol(len(inputs), rng=seed).random_base2(power).T + 2.0**-31
    return np.column_stack(
        [law.quantile(own) for law, own in zip(inputs.marginals, u, strict=True)]
    )


@cache
def _event_truth(name: str) -> tuple[float, float, Array]:
    """The limit that a fifth of all runs exceed, the mean, and that event's total indices."""
    # Hymod is slow, and its intervals are far wider than the error of fewer points.
    known, power = problems.problem(name), 17 if name == "hymod" else 21
    x, other = _points(known.inputs, power, 0), known.inputs.sample(2**power, 99)
    y = np.ravel(known.function(x))
    limit, columns = np.quantile(y, 0.8), np.eye(x.shape[1], dtype=bool)
    moved = (np.ravel(known.function(np.where(own, other, x))) > limit for own in columns)
    return (
        float(limit),
        y.mean(),
        np.array([np.mean(own != (y > limit)) / 2 / 0.16 for own in moved]),
    )


def event(name: str, seed: int) -> Row:
    known, (limit, mean, totals) = problems.problem(name), _event_truth(name)
    x = known.inputs.sample(300, seed)
    runs = fg.Runs.from_arrays(x, y := np.ravel(known.function(x)), known.inputs)
    result = analyze_smooth(fg.train(runs, seed, progress=False), runs, derive=f"high=y > {limit}")
    indices = pd.DataFrame(map(judged, result.intervals[len(totals) :], totals))
    chance, own = (
        judged(result.summaries["high"].mean, 0.2),
        judged(result.summaries["y"].mean, mean),
    )
    counting = stats.binomtest(int((y > limit).sum()), len(y)).proportion_ci(method="wilson")
    return {
        "problem": name,
        "index width": indices.width.mean(),
        "indices held": indices.held.mean(),
        "probability, times narrower": np.ptp(counting) / chance["width"],
        "probability held": chance["held"],
        "mean, times narrower": np.ptp(stats.ttest_1samp(y, 0).confidence_interval())
        / own["width"],
        "mean held": own["held"],
    }


def events() -> pd.DataFrame:
    jobs = [(name, seed) for name in ("borehole", "ishigami", "hymod") for seed in range(TRIALS)]
    return pd.DataFrame(in_parallel(event, jobs)).groupby("problem").mean().reset_index()


def of_one_problem(name: str, trials: int = 10) -> list[Row]:
    """The truth is from 8 replicates of 2^16 points, and is granted three standard errors."""
    known, found = problems.problem(name), []
    values = np.array([np.ravel(known.function(_points(known.inputs, 16, j))) for j in range(8)])
    limit = np.quantile(values, 0.8)
    each = [
        values.mean(1),
        values.std(1),
        *np.quantile(values, QUANTILES, 1),
        (values > limit).mean(1),
    ]
    truths = list(zip(np.mean(each, 1), 3 * stats.sem(each, 1), strict=True))
    for seed in range(trials):
        x = known.inputs.sample(100, seed)
        runs = fg.Runs.from_arrays(x, np.ravel(known.function(x)), known.inputs)
        surrogate = fg.train(runs, seed, progress=False)
        own, high = analyze_smooth(surrogate, runs, derive=f"high=y > {limit}").summaries.values()
        answers = {"mean": own.mean, "sd": own.sd, **own.quantiles, "probability": high.mean}
        held = (
            judged(a, t, slack=s)["held"]
            for a, (t, s) in zip(answers.values(), truths, strict=True)
        )
        found.append({"problem": name, **dict(zip(answers, held, strict=True))})
    return found


def summaries() -> pd.DataFrame:
    """Their coverage with folds, at 100 runs."""
    parts = in_parallel(of_one_problem, [(name,) for name in problems.FEW_RUNS])
    return (
        pd.DataFrame(row for part in parts for row in part).groupby("problem").mean().reset_index()
    )


@cache
def _true_worth() -> Array:
    """Each input's EVPPI: 512 of its quantiles, each with 4,096 even draws of the others."""
    x, found = _points(treatments.INPUTS, 12, 0), []
    for j, law in enumerate(treatments.INPUTS.marginals):
        fixed = (
            np.where(np.arange(6) == j, v, x) for v in law.quantile((np.arange(512) + 0.5) / 512)
        )
        means = np.array([treatments.net_benefits(own).mean(axis=0) for own in fixed])
        found.append(means.max(axis=1).mean() - means.mean(axis=0).max())
    return np.array(found)


def _by_splines(seed: int) -> list[float]:
    """The method of Strong, Oakley and Brennan (2014): smooth each option's gain over one input."""
    x = treatments.INPUTS.sample(200, seed)
    y, found = treatments.net_benefits(x), []
    for column in stats.zscore(x).T:
        knots = np.r_[[column.min()] * 4, np.quantile(column, [1 / 3, 2 / 3]), [column.max()] * 4]
        order = column.argsort()
        fitted = interpolate.make_lsq_spline(column[order], (y - y[:, :1])[order], knots)(column)
        found.append(fitted.max(axis=1).mean() - fitted.mean(axis=0).max())
    return found


def one_decision(seed: int) -> list[Any]:
    x = treatments.INPUTS.sample(200, seed)
    runs = fg.Runs.from_arrays(
        x, treatments.net_benefits(x), treatments.INPUTS, outputs=treatments.OPTIONS
    )
    surrogate = fg.train(runs, seed, progress=False)
    return list(
        analyze_smooth(surrogate, runs, decide=treatments.OPTIONS, seed=seed).decisions.inputs
    )


def decision() -> pd.DataFrame:
    truth, found = _true_worth(), in_parallel(one_decision, [(seed,) for seed in range(TRIALS)])
    ours = pd.DataFrame(
        {"input": e.input} | judged(e, t) for own in found for e, t in zip(own, truth, strict=True)
    )
    table = ours.groupby("input", sort=False)[["width", "held"]].mean().assign(truth=truth)
    splines = np.quantile([_by_splines(seed) for seed in range(500)], [0.025, 0.975], axis=0)
    return table.assign(**{"spread of splines": np.ptp(splines, axis=0)}).reset_index()


def _front(x: Array, lat: Array, lon: Array) -> Array:
    """The same with a sharp front that moves, which no few components follow."""
    position = 0.8 * np.radians(lat)[:, None] + 1 + 4 * x[:, :1, None]
    return np.asarray(climate.warming(x, lat, lon) + np.tanh(8 * (np.radians(lon) - position)))


def one_map(kind: str, seed: int) -> Row:
    """Against a product rule of Gauss and Legendre."""
    data, field = (
        climate.dataset(120, 30, 80, seed),
        {"smooth": climate.warming, "front": _front}[kind],
    )
    lat, lon = data.lat.values, data.lon.values
    data.warming.values = field(climate.INPUTS.sample(120, seed), lat, lon)
    found = fg.study(
        data, outputs="warming", inputs=climate.INPUTS, seed=seed, margins="scaled", progress=False
    ).to_xarray()
    nodes, weights = zip(*(np.polynomial.legendre.leggauss(n) for n in (120, 8, 3)), strict=True)
    x = (np.stack(np.meshgrid(*nodes, indexing="ij"), axis=-1) + 1) / 2
    y = field(x.reshape(-1, 3), lat, lon).reshape(*x.shape[:3], len(lat), len(lon))
    weight = np.einsum("i,j,k->ijk", *weights)[..., None, None] / 8

    def variance(axes: Any) -> Array:
        mean = (weight * y).sum(axes, keepdims=True) / weight.sum(axes, keepdims=True)
        return np.asarray((weight * (y - mean) ** 2).sum((0, 1, 2)))

    parts, whole = np.array([variance(j) for j in range(3)]), variance((0, 1, 2))
    area = np.cos(np.radians(lat))[:, None]
    overall, truth = (parts * area).sum((1, 2)) / (whole * area).sum(), parts / whole
    lower, upper, ends = (
        found.warming_lower[0],
        found.warming_upper[0],
        found.warming_overall[1:, 0].values,
    )
    return {
        "field": kind,
        "cells held": float(((lower <= truth + 1e-9) & (truth - 1e-9 <= upper)).mean()),
        "width": float((upper - lower).mean()),
        "aggregates held": np.mean((ends[0] <= overall) & (overall <= ends[1])),
        "their width": np.mean(ends[1] - ends[0]),
    }


def maps() -> pd.DataFrame:
    jobs = [(kind, seed) for kind in ("smooth", "front") for seed in range(4)]
    return pd.DataFrame(in_parallel(one_map, jobs)).groupby("field").mean().reset_index()


def cost() -> pd.DataFrame:
    return _costs({"one output": None, "43,200 cells": (120, 360), "10,000 steps": (1, 10_000)})


def growth() -> pd.DataFrame:
    return _costs({"43,200 cells": (120, 360), "432,000 cells": (400, 1080)})


def _costs(shapes: dict[str, tuple[int, int] | None]) -> pd.DataFrame:
    """Whole commands, with declared distributions. With no shape, one cell is the output."""
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        Path("law.yaml").write_text(json.dumps(climate.INPUTS.to_dict()))
        rows = []
        for number, (case, shape) in enumerate(shapes.items()):
            data = climate.dataset(120, *shape or (4, 2)).squeeze(drop=True)
            (data if shape else data.isel(lat=2, lon=1, drop=True)).to_netcdf(f"{number}.nc")
            rows.append(
                measured(
                    case, f"study {number}.nc --inputs law.yaml --outputs warming --out {number}"
                )
            )
    return pd.DataFrame(rows)


PARTS = {part.__name__: part for part in (events, summaries, decision, maps, cost, growth)}


def main() -> None:
    for name in sys.argv[1:] or PARTS:
        publish(f"studies_of_{name}", PARTS[name]())


if __name__ == "__main__":
    main()
