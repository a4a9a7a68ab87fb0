"""Studies that add runs until a width is reached: their coverage there, and the runs they spend."""

import argparse
import json
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import floodgate_torch as fg
from benchmarks import problems
from benchmarks.common import CACHE, in_parallel, publish
from benchmarks.few_runs import TOLERANCE, true_indices
from floodgate_torch.basics.seeds import Array, derive
from floodgate_torch.files.writing import write_bytes
from floodgate_torch.simulators.job_maker import Objects
from floodgate_torch.studies.folder import StudyFolder
from floodgate_torch.studies.request import StudyRequest
from floodgate_torch.studies.rounds import FIRST_RUNS, Goal, widest
from floodgate_torch.studies.until_narrow import run_until_narrow

#: For each problem, a width that 50 to 150 runs reach.
WIDTHS = {
    "hymod": 0.3,
    "ishigami": 0.05,
    "sobol_g": 0.1,
    "borehole": 0.02,
    "heavy-tailed": 0.2,
    "discontinuous": 0.3,
    "corner peak": 0.3,
    "wing": 0.02,
    "piston": 0.05,
    "dyke": 0.3,
    "sparse30": 0.1,
}
MOST_RUNS, TRIALS = 450, 4
#: Fixed sizes are tried from 50 up, in steps of this factor.
STEP = 1.15


def trial(name: str, number: int, truth: Array) -> dict[str, Any]:
    known, seed = problems.problem(name), derive(number, f"stopping {name}") % 2**31
    goal = Goal(width=WIDTHS[name], max_runs=MOST_RUNS)
    request = replace(StudyRequest.checked({}, {"seed": seed}, None, None), progress=False)
    objects = Objects(known.function, known.inputs)
    with tempfile.TemporaryDirectory() as folder:
        flags = {"vectorised": True, "seed": seed}
        result = run_until_narrow(
            request, flags, goal, StudyFolder(Path(folder), Path(folder, "logs")), objects
        )
        x, y = fg.Runs.open(Path(folder, "runs.h5")).read()
    lower, upper = result.to_frame()[["lower", "upper"]].to_numpy().T
    return {
        "problem": name,
        "reached": goal.is_met(result),
        "runs": len(x),
        "fixed": smallest_fixed_size(x, y, known.inputs, WIDTHS[name], seed),
        "coverage": np.mean((lower <= truth + TOLERANCE) & (truth - TOLERANCE <= upper)),
    }


def smallest_fixed_size(x: Array, y: Array, inputs: fg.Inputs, width: float, seed: int) -> int:
    """With hindsight: the fewest of these very runs whose study would have been narrow enough."""
    size = FIRST_RUNS
    while (size := round(size * STEP)) < len(x):
        runs = fg.Runs.from_arrays(x[:size], y[:size], inputs)
        if widest(fg.analyze(fg.train(runs, seed, progress=False), runs, seed=seed)) <= width:
            return size
    return len(x)


def cached_trial(name: str, number: int, truth: Array) -> Any:
    path = CACHE / "stopping" / f"{name} {number}.json"
    if not path.exists():
        write_bytes(path, json.dumps(trial(name, number, truth)).encode())
    return json.loads(path.read_text())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=TRIALS, help="for each problem")
    truths = dict(zip(WIDTHS, in_parallel(true_indices, [(n,) for n in WIDTHS]), strict=True))
    numbers = range(parser.parse_args().trials)
    table = pd.DataFrame(
        in_parallel(cached_trial, [(n, j, truths[n]) for j in numbers for n in WIDTHS])
    )
    publish("stopping", table := table.assign(ratio=table.runs / table.fixed))
    print(table.groupby("problem").mean(), table.describe(), sep="\n")


if __name__ == "__main__":
    main()
