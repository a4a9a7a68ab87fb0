"""One round of `next` and `add` on rough simulators: what it gains, and whether intervals hold.

Every trial is a whole study in a folder, at default settings.
"""

import tempfile

import numpy as np
import pandas as pd

import floodgate_torch as fg
from benchmarks.common import Function, fit_and_analyze, random_runs, total_indices, unit_cube
from benchmarks.harness import Bench, remembered
from benchmarks.scoring import COVERAGES, score, summarise
from floodgate_torch.basics.seeds import Array, derive_seed
from floodgate_torch.diagnostics.catalog import STOP_CODES

FIRST_RUNS = 200
MORE_RUNS = 40
#: An input is small if its true total index is below this.
SMALL = 0.005
#: The true indices come from quadrature, and are about this far off near 0.
TOLERANCE = 5e-4


def _faint(x: Array) -> Array:
    """Let every input after the sixth have a slight effect, which is not quite linear."""
    rest = x[:, 6:]
    return (rest + 0.2 * np.sin(9 * rest)) @ (0.15 * 0.88 ** np.arange(rest.shape[1]))


def _trend(x: Array) -> Array:
    return x[:, :6] @ [3, 2.2, 1.8, 1.5, 1.3, 1.1] + _faint(x)


def _wave(x: Array) -> Array:
    return _trend(x) + 1.0 * np.sin(25 * x[:, 0] * x[:, 3] + 4 * x[:, 4])


def _regimes(x: Array) -> Array:
    regime = np.floor(5 * (x[:, 1] + 0.6 * x[:, 2] + 0.4 * x[:, 5])) % 3
    return _trend(x) + 0.8 * regime


def _collapse(x: Array) -> Array:
    collapses = x[:, 1] + 0.25 * np.sin(14 * x[:, 2]) + 0.4 * x[:, 3] > 1.05
    return _trend(x) - 2.5 * collapses * (0.5 + x[:, 4])


def _skewed(x: Array) -> Array:
    return np.exp(0.45 * _trend(x)) * (1 + 0.28 * np.sign(np.sin(30 * x[:, 1] + 20 * x[:, 2])))


def _hidden(x: Array) -> Array:
    """Let one more input act only through the wave, so that the surrogate takes it to be small."""
    return _trend(x) + np.sin(25 * x[:, 0] * x[:, 3] + 4 * x[:, 12])


def _rare_jump(x: Array) -> Array:
    """Jump by 4 sd in 2% of the runs, by the last two inputs, which do little else."""
    return _wave(x) + 7.5 * (x[:, -2:] > 1 - 0.02**0.5).all(axis=1)


#: Each simulator has its function and its number of inputs.
ROUGH: dict[str, tuple[Function, int]] = {
    "a fast wave": (_wave, 20),
    "regimes": (_regimes, 30),
    "a collapse": (_collapse, 40),
    "skewed, with jumps": (_skewed, 50),
    "an input that acts only through a wave": (_hidden, 20),
}
JUMP = "a rare jump"
SIMULATORS = ROUGH | {JUMP: (_rare_jump, 20)}
ROUGH_TRIALS = 4
JUMP_TRIALS = 20
#: In so many trials of each rough simulator, our runs are compared with random ones.
COMPARED_TRIALS = 2


@remembered
def truth(simulator: str) -> Array:
    function, inputs = SIMULATORS[simulator]
    return total_indices(function, unit_cube(inputs), 2**17)


def _scores(result: fg.Result, simulator: str, stage: str) -> pd.DataFrame:
    uppers = [row.upper for row in result.intervals]
    return score(result.intervals, truth(simulator), TOLERANCE, upper=uppers, stage=stage)


def trial(number: int, simulator: str) -> pd.DataFrame:
    function, inputs = SIMULATORS[simulator]

    def first_runs(count: int) -> fg.Runs:
        """With more runs, the same seed extends the same design."""
        return random_runs(function, unit_cube(inputs), count, derive_seed(number, "next runs"))

    with tempfile.TemporaryDirectory() as folder:
        options = {"index": "total", "seed": number, "accept": STOP_CODES, "progress": False}
        before = fg.study(first_runs(FIRST_RUNS), out=folder, **options)
        table = fg.next_runs(folder, MORE_RUNS)
        table["y"] = function(table.drop(columns="run").to_numpy())
        after = fg.add_runs(folder, table, progress=False)
    stages = {f"after {FIRST_RUNS} runs": before, f"with {MORE_RUNS} of ours": after}
    if simulator in ROUGH and number < COMPARED_TRIALS:
        more_random = fit_and_analyze(first_runs(FIRST_RUNS + MORE_RUNS), number)
        stages[f"with {MORE_RUNS} random ones"] = more_random
    return pd.concat(_scores(result, simulator, stage) for stage, result in stages.items())


def main(bench: Bench) -> None:
    cases = bench.cases(ROUGH_TRIALS, simulator=ROUGH)
    cases += bench.size(bench.cases(JUMP_TRIALS, simulator=[JUMP]), [])
    rows = bench.run(trial, cases)
    compared = rows[(rows["number"] < COMPARED_TRIALS) | (rows["simulator"] == JUMP)]
    small = compared[compared["truth"] < SMALL]
    table = small.pivot_table("upper", "simulator", "stage", sort=False)
    table.insert(0, "trials", small.groupby("simulator")["trial"].nunique())
    bench.publish("next_runs_gain", table.reset_index())

    after = rows[rows["stage"] == f"with {MORE_RUNS} of ours"]
    jump = after[after["simulator"] == JUMP]
    its_own_inputs = jump[jump["place"] >= SIMULATORS[JUMP][1] - 2]
    groups = [
        after[after["simulator"] != JUMP].assign(intervals="all, of the first five simulators"),
        jump.assign(intervals="all, with the rare jump"),
        its_own_inputs.assign(intervals="those of the jump's two inputs"),
    ]
    table = summarise(pd.concat(groups), ["intervals"])[["trials", *COVERAGES]]
    bench.publish("next_runs", table.reset_index())


if __name__ == "__main__":
    main(Bench.from_command_line(__doc__))
