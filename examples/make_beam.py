"""Writes beam.csv: a loaded cantilever, at 200 points of one Latin hypercube."""

from pathlib import Path

import pandas as pd

import floodgate_torch as fg

#: In newtons, metres and pascals.
INPUTS = fg.Inputs.from_dict(
    {
        "load": {"dist": "uniform", "low": 800, "high": 1200},
        "length": {"dist": "uniform", "low": 1.8, "high": 2.2},
        "width": {"dist": "normal", "mean": 0.05, "sd": 0.002},
        "depth": {"dist": "normal", "mean": 0.1, "sd": 0.005},
        "modulus": {"dist": "uniform", "low": 190e9, "high": 210e9},
    }
)


def beam_table() -> pd.DataFrame:
    x = INPUTS.sample(200, design="lhs", block_size=200)
    load, length, width, depth, modulus = x.T
    return pd.DataFrame(x, columns=INPUTS.names).assign(
        stress=6 * load * length / (width * depth**2),
        deflection=4 * load * length**3 / (modulus * width * depth**3),
    )


if __name__ == "__main__":
    path = Path(__file__).with_name("beam.csv")
    beam_table().to_csv(path, index_label="run", float_format="%.6g")
