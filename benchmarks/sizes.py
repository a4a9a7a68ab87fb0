"""The width against the number of runs, at default settings. It should never grow."""

import pandas as pd

from benchmarks.common import in_parallel, publish
from benchmarks.few_runs import DESIGNS, Trial, cached_run, true_indices

PROBLEMS = ("hymod", "slanted jump", "ishigami")
#: Runs -> trials. The folds change at 500, and from 2,500 on Gaussian processes see only a part.
TRIALS = {100_000: 1, 11_000: 1, 2_600: 1, 500: 1, 300: 2, 100: 6, 50: 4, 20: 4}


def main() -> None:
    truths = dict(zip(PROBLEMS, in_parallel(true_indices, [(n,) for n in PROBLEMS]), strict=True))
    trials = [
        (Trial("eleven", name, runs, DESIGNS[0], seed), truths[name])
        for runs, count in TRIALS.items()
        for name in PROBLEMS
        for seed in range(count)
    ]
    rows = pd.DataFrame([row for part in in_parallel(cached_run, trials) for row in part])
    table = rows.groupby(["problem", "runs"])[
        ["width", "coverage", "smooth width", "smooth coverage"]
    ].mean()
    narrowest_before = table.width.groupby("problem").cummin().groupby("problem").shift()
    publish("sizes", table.assign(growth=table.width / narrowest_before).reset_index())


if __name__ == "__main__":
    main()
