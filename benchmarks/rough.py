"""Whole studies of 100 runs on two dozen awkward problems, of which half were never tuned on."""

import numpy as np
import pandas as pd

from benchmarks.common import in_parallel, publish
from benchmarks.few_runs import DESIGNS, Trial, cached_run, true_indices
from benchmarks.rough_formulas import JUDGING, TUNING

HALVES, RUNS, TRIALS = {"tuning": TUNING, "judging": JUDGING}, 100, 8


def main() -> None:
    names = [*TUNING, *JUDGING]
    truths = dict(zip(names, in_parallel(true_indices, [(name,) for name in names]), strict=True))
    trials = [
        (Trial(half, name, RUNS, DESIGNS[0], seed), truths[name])
        for half, own in HALVES.items()
        for name in own
        for seed in range(TRIALS)
    ]
    rows = pd.DataFrame([row for part in in_parallel(cached_run, trials) for row in part])
    scores = ["width", "coverage", "smooth width", "smooth coverage", "error", "warned"]
    table = rows.groupby(["family", "problem"], sort=False)[scores].mean().reset_index()
    publish("rough", table)
    for half, own in table.groupby("family"):
        widths = np.exp(np.log(own[["width", "smooth width"]]).mean())
        print(half, *widths, own.coverage.mean(), own["smooth coverage"].mean())


if __name__ == "__main__":
    main()
