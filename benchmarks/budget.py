"""One budget of Leaf River runs, training included, against SALib."""

from typing import Any

import numpy as np
import pandas as pd
from SALib.analyze import sobol as salib_analysis
from SALib.sample import sobol as salib_design

import floodgate_torch as fg
from benchmarks.common import LEAF_TOTAL, analyze, in_parallel, leaf, publish
from floodgate_torch.simulators.hymod import RANGES

#: Runs -> whole studies of ours.
BUDGETS, SALIB_STUDIES = {7168: 2, 896: 6}, 200


def _score(tool: str, budget: int, estimate: Any, lower: Any, upper: Any) -> dict[str, Any]:
    return {
        "budget": budget,
        "tool": tool,
        "width": np.mean(upper - lower),
        "coverage": np.mean((lower <= LEAF_TOTAL) & (upper >= LEAF_TOTAL)),
        "error": np.mean(np.abs(estimate - LEAF_TOTAL)),
    }


def by_salib(budget: int, seed: int) -> dict[str, Any]:
    """Its intervals are clipped to [0, 1], as ours are."""
    problem = {"num_vars": 5, "names": list(RANGES), "bounds": list(RANGES.values())}
    x = salib_design.sample(problem, budget // 7, calc_second_order=False, seed=seed)
    found = salib_analysis.analyze(problem, leaf()(x)[:, 0], calc_second_order=False, seed=seed + 1)
    index, margin = found["ST"], found["ST_conf"]
    return _score("SALib", budget, index, *np.clip([index - margin, index + margin], 0, 1))


def _runs(budget: int, seed: int) -> fg.Runs:
    hymod = leaf()
    x = hymod.inputs.sample(budget, seed)
    return fg.Runs.from_arrays(x, hymod(x), hymod.inputs)


def by_floodgate(budget: int, seed: int) -> list[dict[str, Any]]:
    """A whole study at the default settings."""
    runs = _runs(budget, 100 + seed)
    table = analyze(fg.train(runs, seed, progress=False), runs, seed=seed).to_frame()
    return [
        _score("floodgate", budget, table.estimate, table.lower, table.upper),
        _score("floodgate, smooth", budget, table.estimate, table.smooth_lower, table.smooth_upper),
    ]


def main() -> None:
    scores = in_parallel(by_salib, [(b, seed) for b in BUDGETS for seed in range(SALIB_STUDIES)])
    ours = in_parallel(by_floodgate, [(b, seed) for b in BUDGETS for seed in range(BUDGETS[b])])
    scores += [score for study in ours for score in study]
    publish("budget", pd.DataFrame(scores).groupby(["budget", "tool"]).mean().reset_index())


if __name__ == "__main__":
    main()
