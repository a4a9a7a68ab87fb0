"""Whole studies of 50 to 300 runs at default settings, with new runs and a new fit each time."""

import argparse
import json
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import floodgate_torch as fg
from benchmarks import peers, problems
from benchmarks.common import CACHE, analyze, in_parallel, publish
from floodgate_torch.basics.seeds import Array, derive_seed
from floodgate_torch.files.writing import write_bytes

DESIGNS = ("independent", "one Latin hypercube")
#: The runs and their design -> trials for each problem.
TRIALS = {(50, DESIGNS[0]): 4, (100, DESIGNS[0]): 6, (100, DESIGNS[1]): 3, (300, DESIGNS[0]): 2}
CLIFF_TRIALS, PEER_TRIALS = 20, 6
PEERS = {"OpenTURNS chaos": peers.polynomial_chaos, "SALib on a GP": peers.gaussian_process}
#: The error of the true indices that come from quadrature.
TOLERANCE = 1e-6
#: Inputs that do nothing are easy to cover, so coverage is also given for indices above this.
MATTERS = 0.01


class Trial(NamedTuple):
    family: str
    problem: str
    runs: int
    design: str
    seed: int
    tool: str = "floodgate"


def trials(scale: float) -> Iterator[Trial]:
    def seeds(count: int) -> range:
        return range(max(1, round(scale * count)))

    for (runs, design), count in TRIALS.items():
        for family, names in (("eleven", problems.FEW_RUNS), ("three more", problems.THREE_MORE)):
            for name in names:
                yield from (Trial(family, name, runs, design, seed) for seed in seeds(count))
    for name in problems.FEW_RUNS:
        for tool in PEERS:
            yield from (Trial("eleven", name, 100, DESIGNS[0], s, tool) for s in seeds(PEER_TRIALS))
    for name in problems.CLIFFS:
        yield from (Trial("cliff", name, 100, DESIGNS[0], s) for s in seeds(CLIFF_TRIALS))


def true_indices(name: str) -> Array:
    known = problems.problem(name)
    return np.array([known.total((j,)) for j in range(len(known.inputs))])


def run(trial: Trial, truth: Array) -> list[dict[str, Any]]:
    """A row for the tool. On a cliff, it is about the cliff's input alone."""
    known = problems.problem(trial.problem)
    # No two trials share their points, whatever their problem.
    seed = derive_seed(trial.seed, f"{trial.problem} {trial.runs} {trial.design}") % 2**31
    design = {} if trial.design == DESIGNS[0] else {"design": "lhs", "block_size": trial.runs}
    x = known.inputs.sample(trial.runs, seed, **design)
    y = np.ravel(known.function(x))
    if trial.tool in PEERS:
        return [trial._asdict() | _scores(PEERS[trial.tool](known.inputs, x, y, seed), truth)]
    runs = fg.Runs.from_arrays(x, y, known.inputs)
    surrogate = fg.train(runs, seed, progress=False)
    on_cliff = trial.family == "cliff"
    result = analyze(surrogate, runs, seed=seed, targets=["x4"] if on_cliff else None)
    truth = truth[3:] if on_cliff else truth
    frame = result.to_frame()
    smooth = _scores(frame[["estimate", "smooth_lower", "smooth_upper"]].to_numpy().T, truth)
    return [
        trial._asdict()
        | _scores(frame[["estimate", "lower", "upper"]].to_numpy().T, truth)
        | {"smooth width": smooth["width"], "smooth coverage": smooth["coverage"]}
        | {"warned": bool(result.warnings)}
    ]


def cached_run(trial: Trial, truth: Array) -> Any:
    """A study that was interrupted, or is asked for more trials, repeats none."""
    path = CACHE / "few_runs" / f"{' '.join(map(str, trial))}.json"
    if not path.exists():
        write_bytes(path, json.dumps(run(trial, truth)).encode())
    return json.loads(path.read_text())


def _scores(values: Array, truth: Array) -> dict[str, float]:
    estimate, lower, upper = values
    held, large = (lower <= truth + TOLERANCE) & (truth - TOLERANCE <= upper), truth > MATTERS
    return {
        "width": np.mean(upper - lower),
        "coverage": held.mean(),
        "coverage above 0.01": held[large].mean() if large.any() else np.nan,
        "error": np.mean(np.abs(estimate - truth)),
    }


def summary(table: pd.DataFrame) -> pd.DataFrame:
    """Over the problems: the geometric mean of the widths, and plain means of the rest."""
    groups = table[table.family != "cliff"].groupby(["family", "tool", "runs", "design"])
    means = groups[["coverage", "coverage above 0.01", "smooth coverage", "error", "warned"]].mean()
    widths = groups[["width", "smooth width"]].agg(lambda widths: np.exp(np.log(widths).mean()))
    return means.join(widths).assign(worst=groups.coverage.min(), trials=groups.trials.sum())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1, help="multiplies the numbers of trials")
    planned = sorted(trials(parser.parse_args().scale), key=lambda trial: trial.seed)
    names = list(dict.fromkeys(trial.problem for trial in planned))
    truths = dict(zip(names, in_parallel(true_indices, [(name,) for name in names]), strict=True))
    parts = in_parallel(cached_run, [(trial, truths[trial.problem]) for trial in planned])
    rows = pd.DataFrame([row for part in parts for row in part]).astype({"warned": float})
    groups = rows.drop(columns="seed").groupby(["family", "problem", "runs", "design", "tool"])
    table = groups.mean().assign(trials=groups.size()).reset_index()
    publish("few_runs", table)
    publish("few_runs_summary", summary(table).reset_index())
    print(table[table.family == "cliff"].to_string(index=False))


if __name__ == "__main__":
    main()
