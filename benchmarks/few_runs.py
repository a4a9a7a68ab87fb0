"""Whole studies of 50 to 300 runs at default settings, beside two other tools on the same runs."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

import floodgate_torch as fg
from benchmarks import peers, problems
from benchmarks.common import fit_and_analyze
from benchmarks.harness import Bench, Case, remembered
from benchmarks.problems import CLIFFS, FEW_RUNS, THREE_MORE, true_summaries, true_totals
from benchmarks.rough_formulas import JUDGING
from benchmarks.scoring import (
    COVERAGES,
    score,
    score_ends,
    summarise,
    summarise_problems,
    worst,
)
from floodgate_torch.basics.seeds import Array, derive_seed

FOURTEEN = (*FEW_RUNS, *THREE_MORE)
INDEPENDENT = "independent"
HYPERCUBE = "one Latin hypercube"
#: Each set of studies has its problems, its runs, their design, and the trials of each problem.
SETS = [
    ("the fourteen", FOURTEEN, 50, INDEPENDENT, 3),
    ("the fourteen", FOURTEEN, 100, INDEPENDENT, 20),
    ("the fourteen", FOURTEEN, 100, HYPERCUBE, 2),
    ("the fourteen", FOURTEEN, 300, INDEPENDENT, 2),
    ("twelve awkward ones, never tuned on", tuple(JUDGING), 100, INDEPENDENT, 3),
]
CLIFF_TRIALS = 20
PEER_TRIALS = 6
PEERS = {
    "OpenTURNS' polynomial chaos, with a bootstrap": peers.polynomial_chaos,
    "SALib on a scikit-learn Gaussian process": peers.gaussian_process,
}
#: An input that does nothing is easy to cover, so coverage is also given for indices above this.
MATTERS = 0.01


def drawn(number: int, problem: str, runs: int, design: str) -> tuple[fg.Runs, int]:
    """Return a trial's runs and its seed. No two trials share their points."""
    known = problems.problem(problem)
    seed = derive_seed(number, f"{problem} {runs} {design}") % 2**31
    options = {"design": "lhs", "block_size": runs} if design == HYPERCUBE else {}
    x = known.inputs.sample(runs, seed, **options)
    return fg.Runs.from_arrays(x, np.ravel(known.function(x)), known.inputs), seed


def our_trial(number: int, problem: str, runs: int, design: str) -> pd.DataFrame:
    result = fit_and_analyze(*drawn(number, problem, runs, design))
    indices = score(result.intervals, true_totals(problem), answer="total indices")
    if problem not in FOURTEEN:
        return indices
    summary = result.summaries["y"]
    answers = [summary.mean, summary.sd, *summary.quantiles.values()]
    names = ["mean", "standard deviation", *["quantiles"] * len(summary.quantiles)]
    return pd.concat([indices, score(answers, *true_summaries(problem), answer=names)])


@remembered
def peer_ends(number: int, problem: str, tool: str) -> Array:
    runs, seed = drawn(number, problem, 100, INDEPENDENT)
    x, y = runs.read()
    return PEERS[tool](runs.inputs, x, y[:, 0], seed)


def peer_trial(number: int, problem: str, tool: str) -> pd.DataFrame:
    return score_ends(peer_ends(number, problem, tool), true_totals(problem))


def _cases(
    bench: Bench, trials: int, names: Iterable[str], runs: int = 100, design: str = INDEPENDENT
) -> list[Case]:
    return bench.cases(trials, problem=names, runs=[runs], design=[design])


def publish_sets(bench: Bench) -> pd.DataFrame:
    """Publish the tables of the `SETS`, and return the scores of all their total indices."""
    rows = pd.concat(
        bench.run(our_trial, _cases(bench, trials, names, runs, design)).assign(problems=label)
        for label, names, runs, design, trials in bench.size(SETS, SETS[1:2])
    )
    # Each call of `run` numbers its trials from 0.
    rows["trial"] = rows.groupby(["problem", "runs", "design", "number"]).ngroup()
    indices = rows.query("answer == 'total indices'")
    keys = ["problems", "runs", "design"]
    bench.publish("few_runs_sets", summarise_problems(indices, keys, "problem").reset_index())
    bench.publish("few_runs_widths", summarise(indices, [*keys, "problem"]).reset_index())

    usual = "problem in @FOURTEEN and runs == 100 and design == @INDEPENDENT"
    usual_indices = indices.query(usual)
    table = summarise(usual_indices, ["problem"])
    table.insert(0, "inputs", usual_indices.groupby("problem")["place"].nunique())
    lowest = worst(usual_indices, ["problem"], "place", "worst input")
    bench.publish("few_runs", table.join(lowest).reset_index())

    summaries = rows.query(f"{usual} and answer != 'total indices'")
    table = summarise(summaries, ["answer"])[["trials", *COVERAGES]]
    lowest = worst(summaries, ["answer"], "problem", "worst problem")
    bench.publish("few_runs_summaries", table.join(lowest).reset_index())
    return usual_indices


def publish_tools(bench: Bench, ours: pd.DataFrame) -> None:
    ours = ours.query("problem in @FEW_RUNS and number < @PEER_TRIALS")
    theirs = [
        bench.run(peer_trial, bench.cases(PEER_TRIALS, problem=FEW_RUNS, tool=[tool]))
        for tool in PEERS
    ]
    rows = pd.concat([ours.assign(tool="floodgate-torch"), *theirs])
    table = summarise_problems(rows, ["tool"], "problem")
    that_matter = summarise(rows.query("truth > @MATTERS"), ["tool"])
    for name in COVERAGES:
        table[f"{name} of indices above {MATTERS}"] = that_matter[name]
    errors = rows.groupby(["tool", "trial"])["error"].mean()
    table["mean error of the estimate"] = errors.groupby("tool").mean()
    bench.publish("few_runs_tools", table.reset_index())


def publish_cliffs(bench: Bench) -> None:
    rows = bench.run(our_trial, _cases(bench, CLIFF_TRIALS, CLIFFS))
    last_input = rows[rows["place"] == rows["place"].max()]
    bench.publish("few_runs_cliffs", summarise(last_input, ["problem"]).reset_index())


def main(bench: Bench) -> None:
    publish_tools(bench, publish_sets(bench))
    publish_cliffs(bench)


if __name__ == "__main__":
    main(Bench.from_command_line(__doc__))
