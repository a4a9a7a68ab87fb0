"""Studies that add runs until a width is reached: their coverage there, and the runs they spend.

They aim at the smooth width, where the surrogate and not the blind spot decides the cost.
"""

import argparse
import json
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import floodgate_torch as fg
from benchmarks import noisy, pairs, problems
from benchmarks.common import CACHE, analyze_smooth, in_parallel, publish
from benchmarks.few_runs import TOLERANCE, true_indices
from floodgate_torch.basics.seeds import Array, derive_seed
from floodgate_torch.files.writing import write_bytes
from floodgate_torch.simulators.job import Objects
from floodgate_torch.studies.driver import run_study
from floodgate_torch.studies.folder import StudyFolder
from floodgate_torch.studies.request import StudyRequest
from floodgate_torch.studies.rounds import SimulatedRuns
from floodgate_torch.studies.stopping import FIRST_RUNS, Goal, largest_width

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
MOST_RUNS, TRIALS = 450, 1
#: Widths that take some 1,000 runs: by fresh runs, by pairs and by repeats; and one out of reach.
CAMPAIGNS = (("hymod", 0.035), ("chaotic", 0.25), ("normal", 0.11), ("normal", 0.01))
#: Fixed sizes are tried from 50 up, in steps of this factor.
STEP = 1.15


def _study(objects: Objects, goal: Goal, seed: int) -> tuple[fg.Result, Array, Array]:
    question = {"seed": seed, "margins": "scaled"}
    request = replace(StudyRequest.checked({}, question, None, None), progress=False)
    with tempfile.TemporaryDirectory() as folder:
        flags = {"vectorised": True, "seed": seed}
        place = StudyFolder(Path(folder))
        result = run_study(SimulatedRuns(request, flags, dict(goal), place, objects))
        return result, *fg.Runs.open(Path(folder, "runs.h5")).read()


def campaign(name: str, width: float) -> dict[str, Any]:
    """With the default budget."""
    if name in noisy.SIMULATORS:
        indices, noise = noisy.truth(name)
        run = partial(noisy.SIMULATORS[name][2], rng=np.random.default_rng(0))
        objects, truth = Objects(run, noisy.INPUTS), indices[:5] * (1 - noise)
    elif name in pairs.SIMULATORS:
        objects, truth = Objects(pairs.SIMULATORS[name][0], pairs.INPUTS), pairs.truth(name)
    else:
        known = problems.problem(name)
        objects, truth = Objects(known.function, known.inputs), true_indices(name)
    result, x, _ = _study(objects, Goal(width=width), 0)
    lower, upper = result.to_frame()[["lower", "upper"]].to_numpy().T
    codes = [each.code for each in result.diagnostics]
    return {
        "problem": name,
        "goal": width,
        "ending": codes[0],
        "runs": len(x),
        "points": result.blocks,
        "repeats": len(x) - len(np.unique(x, axis=0)),
        "widest": largest_width(result),
        "coverage": np.mean((lower <= truth + 1e-4) & (truth - 1e-4 <= upper)),
    }


def trial(name: str, number: int, truth: Array) -> dict[str, Any]:
    known, seed = problems.problem(name), derive_seed(number, f"stopping {name}") % 2**31
    goal = Goal(width=WIDTHS[name], max_runs=MOST_RUNS)
    result, x, y = _study(Objects(known.function, known.inputs), goal, seed)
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
        if (
            largest_width(analyze_smooth(fg.train(runs, seed, progress=False), runs, seed=seed))
            <= width
        ):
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
    publish("stopping_campaigns", pd.DataFrame(in_parallel(campaign, CAMPAIGNS)))
    truths = dict(zip(WIDTHS, in_parallel(true_indices, [(n,) for n in WIDTHS]), strict=True))
    numbers = range(parser.parse_args().trials)
    table = pd.DataFrame(
        in_parallel(cached_trial, [(n, j, truths[n]) for j in numbers for n in WIDTHS])
    )
    publish("stopping", table := table.assign(ratio=table.runs / table.fixed))
    print(table.groupby("problem").mean(), table.describe(), sep="\n")


if __name__ == "__main__":
    main()
