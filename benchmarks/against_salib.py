"""SALib beside us: on one budget of Hymod's runs, and on the very runs of SALib's design."""

import numpy as np
import pandas as pd
from SALib.analyze import sobol as salib_analysis
from SALib.sample import sobol as salib_design

import floodgate_torch as fg
from benchmarks.common import (
    LEAF_TOTAL,
    Function,
    fit_and_analyze,
    leaf,
    random_runs,
    total_indices,
    unit_cube,
)
from benchmarks.harness import Bench, remembered
from benchmarks.scoring import score, score_ends, summarise
from floodgate_torch.basics.seeds import Array

BUDGET = 448
BUDGET_TRIALS = 20
PAIRED_RUNS = 512
PAIRED_TRIALS = 7
CUBE = unit_cube(6)
#: The true indices of these rough simulators are known to about this.
TOLERANCE = 1e-3


def _smooth(x: Array) -> Array:
    return np.sin(3 * x[:, 0]) + x[:, 1] * x[:, 2] + 0.5 * x[:, 3]


def _logistic_map(x: Array) -> Array:
    state, rate = 0.1 + 0.8 * x[:, 1], 3.8 + 0.2 * x[:, 0] - 0.02 * x[:, 2]
    for _ in range(60):
        state = rate * state * (1 - state)
    return state


def _collapses(x: Array) -> Array:
    return x[:, 0] + 0.15 * np.sin(14 * x[:, 1]) + 0.3 * x[:, 2] > 0.95


SIMULATORS: dict[str, Function] = {
    "a fast wave": lambda x: _smooth(x) + 0.25 * np.sin(90 * x[:, 0] * (1 + x[:, 4])),
    "a collapse": lambda x: _smooth(x) - 2 * _collapses(x),
    "chaotic": lambda x: _logistic_map(x) + 0.3 * x[:, 3] + 0.1 * x[:, 4],
}


@remembered
def truth(simulator: str) -> Array:
    return total_indices(SIMULATORS[simulator], CUBE, 2**21)


def by_salib(function: Function, inputs: fg.Inputs, runs: int, seed: int) -> tuple[fg.Runs, Array]:
    """Return SALib's runs of uniform inputs, and its estimates with their ends, within [0, 1]."""
    bounds = [marginal.support for marginal in inputs.marginals]
    problem = {"num_vars": len(inputs), "names": inputs.names, "bounds": bounds}
    x = salib_design.sample(problem, runs // (len(inputs) + 2), calc_second_order=False, seed=seed)
    y = np.ravel(function(x))
    indices = salib_analysis.analyze(problem, y, calc_second_order=False, seed=seed + 1)
    ends = indices["ST"] + np.outer([0, -1, 1], indices["ST_conf"])
    return fg.Runs.from_arrays(x, y, inputs), ends.clip(0, 1)


def budget_trial(number: int, runs: int) -> pd.DataFrame:
    hymod = leaf()
    _, theirs = by_salib(hymod, hymod.inputs, runs, number)
    ours = fit_and_analyze(random_runs(hymod, hymod.inputs, runs, 100 + number), number).intervals
    return pd.concat(
        [
            score_ends(theirs, LEAF_TOTAL, tool="SALib"),
            score(ours, LEAF_TOTAL, tool="floodgate-torch"),
        ]
    )


def paired_trial(number: int, simulator: str, runs: int) -> pd.DataFrame:
    data, theirs = by_salib(SIMULATORS[simulator], CUBE, runs, number)
    ours = fit_and_analyze(data, number).intervals
    return pd.concat(
        [
            score_ends(theirs, truth(simulator), TOLERANCE, tool="SALib"),
            score(ours, truth(simulator), TOLERANCE, tool="floodgate-torch"),
        ]
    )


def main(bench: Bench) -> None:
    runs = [bench.size(PAIRED_RUNS, 128)]
    rows = bench.run(paired_trial, bench.cases(PAIRED_TRIALS, simulator=SIMULATORS, runs=runs))
    rows = pd.concat([rows, rows.assign(simulator="all three")])
    bench.publish("salib_pairs", summarise(rows, ["simulator", "tool"]).reset_index())

    rows = bench.run(budget_trial, bench.cases(BUDGET_TRIALS, runs=[bench.size(BUDGET, 56)]))
    bench.publish("salib_budget", summarise(rows, ["tool", "runs"]).reset_index())


if __name__ == "__main__":
    main(Bench.from_command_line(__doc__))
