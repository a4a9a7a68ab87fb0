"""Time and peak memory of the commands, at one and at ten million rows, and on wide problems."""

import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import chdir
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import floodgate_torch as fg
from benchmarks.common import publish, seconds_of

UNIT = {"dist": "uniform", "low": 0, "high": 1}
FUNCTIONS = """
import numpy as np

def narrow(x):
    return np.sin(3 * x) @ 0.8 ** np.arange(x.shape[1]) + 2 * x[:, 0] * x[:, 1]

def many(x):
    return np.sin(3 * x[:, :, None] + np.linspace(0, 3, 100)).sum(axis=1)
"""
# A process inherits its parent's peak, so the one that measures must be small itself.
MEASURE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=sys.stderr)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def measured(case: str, command: str) -> dict[str, Any]:
    words = [sys.executable, "-c", MEASURE, sys.executable, "-m", "floodgate_torch"]
    start = time.perf_counter()
    kilobytes = int(subprocess.check_output(words + command.split()))
    seconds = time.perf_counter() - start
    return {"case": case, "command": command.split()[0], "seconds": seconds, "MB": kilobytes / 1e3}


def simulating(function: str, inputs: int, rows: int, out: str, seed: int = 0) -> str:
    Path("law.yaml").write_text(json.dumps({"inputs": {f"x{j}": UNIT for j in range(inputs)}}))
    flags = f"--inputs law.yaml --runs {rows} --seed {seed} --out {out}"
    return f"simulate functions:{function} --vectorised {flags}"


def long_files() -> list[dict[str, Any]]:
    """Both files are analysed by one surrogate, which saw neither."""
    rows = []
    measured("", simulating("narrow", 5, 20_000, "small.h5", seed=1))
    measured("", "train --config network.yaml --data small.h5 --out small.ckpt")
    for count in (10**6, 10**7):
        case = f"{count:,} rows"
        rows.append(measured(case, simulating("narrow", 5, count, f"{count}.h5")))
        runs = fg.Runs.open(f"{count}.h5")
        for start in range(0, count, 10**5):
            x, y = runs.read(start, start + 10**5)
            frame = pd.DataFrame(x, columns=runs.inputs.names).assign(y=y)
            frame.to_csv(f"{count}.csv", mode="a", header=not start, index=False)
        rows += [
            measured(case, f"import {count}.csv --inputs law.yaml --out imported-{count}.h5"),
            {
                "case": case,
                "command": "pandas",
                "seconds": seconds_of(partial(pd.read_csv, f"{count}.csv")),
            },
            measured(case, f"train --data {count}.h5"),
            measured(case, f"analyze --ckpt small.ckpt --data {count}.h5"),
        ]
        os.remove(f"{count}.csv")
    return rows


def wide_files() -> list[dict[str, Any]]:
    cases = {"1,000 inputs": ("narrow", 1000, 10_000), "100 outputs": ("many", 10, 50_000)}
    rows = []
    for case, (function, inputs, count) in cases.items():
        commands = (
            simulating(function, inputs, count, f"{inputs}.h5"),
            f"train --config network.yaml --data {inputs}.h5",
            f"analyze --ckpt models/{inputs}.ckpt",
        )
        rows += [measured(f"{case}, {count:,} rows", command) for command in commands]
        rows[-1]["eps2"] = max(fg.Result.load(f"results/{inputs}").surrogate_error.values())
    return rows


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        Path("functions.py").write_text(FUNCTIONS)
        Path("network.yaml").write_text("model: {architecture: mlp}")
        rows = long_files() + wide_files()
    publish("scale", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
