"""CPU time and peak memory of whole commands on one thread, up to ten million runs and on maps."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import chdir
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.csv

from benchmarks.common import unit_cube
from benchmarks.harness import HERE, Bench
from examples import make_warming as climate

INPUTS = unit_cube(5)
SIZES = (10**6, 10**7)
#: The network that analyses both files is fitted to so many other runs.
TRAINING_RUNS = 20_000
#: Training on the long files is cut to so many steps, which changes its time but not its memory.
SHORT_TRAINING = {"training": {"steps": 100}}
MAP_RUNS = 120
MAPS = ((12, 36), (120, 360))
#: A process inherits its parent's peak of memory, so this small one starts each command.
MEASURE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=sys.stderr)
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1000)
"""


def measured(case: str, command: str) -> dict[str, Any]:
    program = [sys.executable, "-c", MEASURE, sys.executable, "-m", "floodgate_torch"]
    variables = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": str(HERE.parent)}
    seconds, megabytes = subprocess.check_output(program + command.split(), env=variables).split()
    labels = {"data": case, "command": command.split()[0]}
    return labels | {"CPU seconds": float(seconds), "peak memory, MB": float(megabytes)}


def imported(count: int) -> dict[str, Any]:
    """Write so many runs as a CSV file, and import them into COUNT.h5."""
    x = INPUTS.sample(count, seed=count)
    y = np.sin(3 * x) @ 0.8 ** np.arange(len(INPUTS)) + 2 * x[:, 0] * x[:, 1]
    table = pyarrow.table([*x.T, y], names=[*INPUTS.names, "y"])
    pyarrow.csv.write_csv(table, "runs.csv")
    return measured(f"{count:,} runs", f"import runs.csv --inputs inputs.yaml --out {count}.h5")


def long_files(bench: Bench) -> Iterator[dict[str, Any]]:
    Path("inputs.yaml").write_text(json.dumps(INPUTS.to_dict()))
    Path("short.yaml").write_text(json.dumps(SHORT_TRAINING | {"model": {"architecture": "mlp"}}))
    Path("network.yaml").write_text(json.dumps({"model": {"architecture": "mlp"}}))
    training_runs = bench.size(TRAINING_RUNS, 300)
    imported(training_runs)
    config = bench.size("network.yaml", "short.yaml")
    measured("", f"train --config {config} --data {training_runs}.h5 --out network.ckpt")
    for count in bench.size(SIZES, [200]):
        case = f"{count:,} runs"
        yield imported(count)
        yield measured(case, f"train --config short.yaml --data {count}.h5")
        yield measured(case, f"analyze --ckpt network.ckpt --data {count}.h5")


def maps(bench: Bench) -> Iterator[dict[str, Any]]:
    Path("climate.yaml").write_text(json.dumps(climate.INPUTS.to_dict()))
    runs = bench.size(MAP_RUNS, 30)
    for rows, columns in bench.size(MAPS, [(3, 4)]):
        cells = rows * columns
        climate.dataset(runs, rows, columns).to_netcdf(f"{cells}.nc")
        command = f"study {cells}.nc --inputs climate.yaml --outputs warming --out map-{cells}"
        yield measured(f"{runs} runs of a map of {cells:,} cells", command)


def main(bench: Bench) -> None:
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        rows = [*long_files(bench), *maps(bench)]
    bench.publish("scale", pd.DataFrame(rows))


if __name__ == "__main__":
    main(Bench.from_command_line(__doc__))
