"""Does the number of runs that the advice asks for halve the width? Each study is run again."""

from typing import Any

import numpy as np
import pandas as pd

import floodgate_torch as fg
from benchmarks import problems
from benchmarks.common import analyze_smooth, in_parallel, publish

RUNS = 100


def studied(name: str, rows: int) -> Any:
    """With more rows, the same seed extends the same runs."""
    known = problems.problem(name)
    x = known.inputs.sample(rows, 77)
    runs = fg.Runs.from_arrays(x, np.ravel(known.function(x)), known.inputs)
    return analyze_smooth(fg.train(runs, progress=False), runs).width["y"]


def rerun(name: str) -> dict[str, Any]:
    before = studied(name, RUNS)
    row = {"problem": name, "width": before.mean, "more runs": before.more_runs}
    if before.step.action != "more_runs":
        return row | {"more runs": None}
    return row | {"ratio": studied(name, RUNS + before.more_runs).mean / before.mean}


def main() -> None:
    names = (*problems.FEW_RUNS, *problems.THREE_MORE)
    table = pd.DataFrame(in_parallel(rerun, [(name,) for name in names]))
    publish("forecast", table)
    print(table.ratio.describe())


if __name__ == "__main__":
    main()
