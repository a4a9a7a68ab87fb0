"""Studies that add runs until their intervals are narrow enough: do those intervals then hold?"""

import tempfile
from dataclasses import replace

import pandas as pd

import floodgate_torch as fg
from benchmarks import problems
from benchmarks.harness import Bench
from benchmarks.scoring import score, summarise
from floodgate_torch.basics.seeds import derive_seed
from floodgate_torch.simulators.job import Objects
from floodgate_torch.studies.driver import run_study
from floodgate_torch.studies.folder import StudyFolder
from floodgate_torch.studies.request import StudyRequest
from floodgate_torch.studies.rounds import SimulatedRuns

WIDTH = 0.3
MOST_RUNS = 300
#: A study of the heavy-tailed problem costs as much as several of the others together.
PROBLEMS = [name for name in problems.FEW_RUNS if name != "heavy-tailed"]
#: Each problem has so many trials.
TRIALS = 2


def study_until_narrow(known: problems.Known, seed: int) -> fg.Result:
    """Do what `floodgate study --width` does, for a function that has no importable name."""
    request = replace(StudyRequest.checked({}, {"seed": seed}, None, None), progress=False)
    simulating = {"vectorised": True, "seed": seed}
    goal = {"width": WIDTH, "max_runs": MOST_RUNS}
    objects = Objects(known.function, known.inputs)
    with tempfile.TemporaryDirectory() as folder:
        return run_study(SimulatedRuns(request, simulating, goal, StudyFolder(folder), objects))


def trial(number: int, problem: str) -> pd.DataFrame:
    seed = derive_seed(number, f"stopping {problem}") % 2**31
    result = study_until_narrow(problems.problem(problem), seed)
    return score(result.intervals, problems.true_totals(problem), runs=result.rows)


def main(bench: Bench) -> None:
    rows = bench.run(trial, bench.cases(TRIALS, problem=PROBLEMS)).assign(goal=WIDTH)
    studies = rows.groupby("trial")[["runs", "width"]].max()
    table = summarise(rows, ["goal"])
    table["reached the goal"] = (studies["width"] <= WIDTH).sum()
    table["runs, in the median"] = studies["runs"].median()
    table["most runs"] = studies["runs"].max()
    bench.publish("stopping", table.reset_index())


if __name__ == "__main__":
    main(Bench.from_command_line(__doc__))
