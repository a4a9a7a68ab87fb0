"""Where the defaults change: the width and the time of each kind of fit, on Leaf River runs."""

import time
from typing import Any

import numpy as np
import pandas as pd

import floodgate_torch as fg
from benchmarks.common import in_parallel, leaf, publish

KINDS: dict[str, dict[str, Any]] = {
    "stack in folds": {"model": {"architecture": "stack"}, "split": {"folds": 5}},
    "network in folds": {"model": {"architecture": "mlp"}, "split": {"folds": 5}},
    "network, held out": {"split": {"train_fraction": 0.55}},
}
#: Runs -> the kinds that are tried. The slowest come first.
CASES = {2500: list(KINDS), 10_000: list(KINDS)[1:], 300: list(KINDS)}


def one(rows: int, kind: str) -> dict[str, Any]:
    hymod = leaf()
    x = hymod.inputs.sample(rows, 300)
    runs, start = fg.Runs.from_arrays(x, hymod(x), hymod.inputs), time.perf_counter()
    result = fg.analyze(fg.train(runs, progress=False, **KINDS[kind]), runs)
    return {
        "runs": rows,
        "kind": kind,
        "width": np.mean([each.upper - each.lower for each in result.intervals]),
        "eps2": result.surrogate_error["y"],
        "seconds": time.perf_counter() - start,
    }


def main() -> None:
    rows = in_parallel(one, [(rows, kind) for rows, kinds in CASES.items() for kind in kinds])
    publish("crossover", pd.DataFrame(rows).sort_values(["runs", "kind"]))


if __name__ == "__main__":
    main()
