"""Coverage with held-out runs, when the surrogate cuts the corner peak short."""

from typing import Any

import numpy as np
import pandas as pd

import floodgate_torch as fg
from benchmarks import coverage, problems
from benchmarks.common import in_parallel, publish
from benchmarks.trials import covers

#: The peak is over 500 high, and the output's standard deviation is 18.
CEILINGS = (50, 100, 200, 400)
TRIALS = 25
CUTS = {"gradual": lambda y, ceiling: y / np.sqrt(1 + (y / ceiling) ** 2), "sharp": np.minimum}


def one(cut: str, ceiling: int) -> list[dict[str, Any]]:
    known = problems.problem("corner peak")
    designs = {"independent": coverage.pools(known, coverage.POOL)["independent"]}
    above = np.mean(designs["independent"].read()[1] > ceiling)
    case = {"cut": cut, "ceiling": ceiling, "share above": above}
    cells = coverage.cells(known, lambda x: CUTS[cut](known.function(x), ceiling), designs)
    return [case | cell for cell in cells]


def warned(ceiling: int, runs: int) -> dict[str, Any]:
    """Whole analyses with the sharp cut: how often an interval misses, and then with no warning."""
    known, outcomes = problems.problem("corner peak"), []
    truth = np.array([known.total((j,)) for j in range(len(known.inputs))])
    for seed in range(TRIALS):
        x = known.inputs.sample(runs, seed)
        stored = fg.Runs.from_arrays(x, known.function(x), known.inputs)
        result = fg.analyze(lambda x: np.minimum(known.function(x), ceiling), stored, seed=seed)
        held = covers(result.to_frame()[["lower", "upper"]].to_numpy().T, truth).all()
        outcomes.append(
            (not held, not held and "flat_surrogate" in [d.code for d in result.diagnostics])
        )
    misses, told = np.sum(outcomes, axis=0)
    return {
        "ceiling": ceiling,
        "runs": runs,
        "studies": TRIALS,
        "misses": misses,
        "of them warned": told,
    }


def main() -> None:
    cases = [(ceiling, runs) for ceiling in CEILINGS for runs in (100, 250, 1000)]
    publish("cut_peaks_warned", pd.DataFrame(in_parallel(warned, cases)))
    parts = in_parallel(one, [(cut, ceiling) for cut in CUTS for ceiling in CEILINGS])
    table = pd.DataFrame([row for part in parts for row in part]).drop(columns="design")
    publish("cut_peaks", table)
    worst = table.assign(worst=table[["total", "first"]].min(axis=1))
    print(worst.pivot_table("worst", ["cut", "method"], "n", "min"))


if __name__ == "__main__":
    main()
