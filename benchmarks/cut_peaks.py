"""Coverage with held-out runs, when the surrogate cuts the corner peak short."""

from typing import Any

import numpy as np
import pandas as pd

from benchmarks import coverage, problems
from benchmarks.common import in_parallel, publish

#: The peak is over 500 high, and the output's standard deviation is 18.
CEILINGS = (50, 100, 200, 400)
CUTS = {"gradual": lambda y, ceiling: y / np.sqrt(1 + (y / ceiling) ** 2), "sharp": np.minimum}


def one(cut: str, ceiling: int) -> list[dict[str, Any]]:
    known = problems.problem("corner peak")
    designs = {"independent": coverage.pools(known, coverage.POOL)["independent"]}
    above = np.mean(designs["independent"].read()[1] > ceiling)
    case = {"cut": cut, "ceiling": ceiling, "share above": above}
    cells = coverage.cells(known, lambda x: CUTS[cut](known.function(x), ceiling), designs)
    return [case | cell for cell in cells]


def main() -> None:
    parts = in_parallel(one, [(cut, ceiling) for cut in CUTS for ceiling in CEILINGS])
    table = pd.DataFrame([row for part in parts for row in part]).drop(columns="design")
    publish("cut_peaks", table)
    worst = table.assign(worst=table[["total", "first"]].min(axis=1))
    print(worst.pivot_table("worst", ["cut", "method"], "n", "min"))


if __name__ == "__main__":
    main()
