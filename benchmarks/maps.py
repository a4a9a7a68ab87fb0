"""Whole studies of a map, whose cells share a few fitted components."""

import numpy as np
import pandas as pd

import floodgate_torch as fg
from benchmarks.harness import Bench
from benchmarks.scoring import score_ends, summarise
from examples import make_warming as climate
from floodgate_torch.basics.seeds import Array
from floodgate_torch.results.answers import ENDS

RUNS = 60
SHAPE = (18, 24)
#: Each field has so many trials.
TRIALS = 10


def _with_a_front(x: Array, lat: Array, lon: Array) -> Array:
    """Add a sharp front that moves, which no few components follow."""
    position = 0.8 * np.radians(lat)[:, None] + 1 + 4 * x[:, :1, None]
    return climate.warming(x, lat, lon) + np.tanh(8 * (np.radians(lon) - position))


FIELDS = {"smooth": climate.warming, "with a moving front": _with_a_front}


def true_totals(field: str, lat: Array, lon: Array) -> Array:
    """Give each cell's total indices, (inputs, lat, lon), by a rule of Gauss and Legendre."""
    nodes, weights = zip(*(np.polynomial.legendre.leggauss(n) for n in (120, 8, 3)), strict=True)
    x = (np.stack(np.meshgrid(*nodes, indexing="ij"), axis=-1) + 1) / 2
    y = FIELDS[field](x.reshape(-1, 3), lat, lon).reshape(*x.shape[:3], len(lat), len(lon))
    weight = np.einsum("i,j,k->ijk", *weights)[..., None, None] / 8

    def variance_along(*axes: int) -> Array:
        mean = (weight * y).sum(axes, keepdims=True) / weight.sum(axes, keepdims=True)
        return (weight * (y - mean) ** 2).sum((0, 1, 2))

    return np.array([variance_along(axis) for axis in range(3)]) / variance_along(0, 1, 2)


def trial(number: int, field: str) -> pd.DataFrame:
    data = climate.dataset(RUNS, *SHAPE, number)
    lat = data["lat"].values
    lon = data["lon"].values
    data["warming"].values = FIELDS[field](climate.INPUTS.sample(RUNS, number), lat, lon)
    options = {"inputs": climate.INPUTS, "index": "total", "seed": number, "progress": False}
    cells = fg.study(data, outputs="warming", **options).to_xarray()
    ends = np.array([cells[f"warming_{end}"].values.ravel() for end in ENDS])
    return score_ends(ends, true_totals(field, lat, lon).ravel())


def main(bench: Bench) -> None:
    rows = bench.run(trial, bench.cases(TRIALS, field=FIELDS))
    rows = pd.concat([rows, rows.assign(field="both")])
    bench.publish("maps", summarise(rows, ["field"]).reset_index())


if __name__ == "__main__":
    main(Bench.from_command_line(__doc__))
