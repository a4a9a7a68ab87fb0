"""Writes beam.csv: a loaded cantilever, at 200 points of one Latin hypercube."""

from pathlib import Path

import pandas as pd

import floodgate_torch as fg

INPUTS = fg.Inputs.from_file(Path(__file__).with_name("beam.yaml"))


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
