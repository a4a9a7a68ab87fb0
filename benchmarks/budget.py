"""One budget of Leaf River runs, training included: against SALib, and by split and by K."""

from typing import Any

import numpy as np
import pandas as pd
from SALib.analyze import sobol as salib_analysis
from SALib.sample import sobol as salib_design

import floodgate_torch as fg
from benchmarks.common import LEAF_TOTAL, in_parallel, leaf, publish
from benchmarks.trials import Pool, Replicates, integrand_for
from floodgate_torch.simulators.hymod import RANGES

BUDGETS, STUDIES, SALIB_STUDIES = (896, 7168), 20, 200
FRACTIONS, REDRAWS, FITS = (0.25, 0.4, 0.55, 0.7), (1, 2, 4, 8, 16, 50), 5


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


def by_floodgate(budget: int, seed: int) -> dict[str, Any]:
    """A whole study at the default settings."""
    runs = _runs(budget, 100 + seed)
    table = fg.analyze(fg.train(runs, seed, progress=False), runs, seed=seed).to_frame()
    return _score("floodgate", budget, table.estimate, table.lower, table.upper)


def choices(budget: int, fraction: float, seed: int) -> list[dict[str, Any]]:
    """One fit's mean width over 200 resampled sets of held-out runs, for each K."""
    fit = fg.train(
        _runs(budget, 200 + seed), seed, split={"train_fraction": fraction}, progress=False
    )
    fresh, rows = _runs(40_000, 1), []
    integrand, replicates = integrand_for(fit, fresh, [(j,) for j in range(5)], seed), None
    for k in REDRAWS if fraction == 0.55 else (16,):
        pool, rng = Pool.of(integrand, fresh, k), np.random.default_rng(seed)
        replicates = replicates or Replicates(integrand, pool, 20, 2**15)
        (ends,) = replicates.anchored(pool.trials(fit.info["held_out_runs"], 200, rng), k, rng)
        rows.append(
            {"budget": budget, "train": fraction, "k": k, "width": np.mean(ends[1] - ends[0])}
        )
    return rows


def main() -> None:
    scores = in_parallel(by_salib, [(b, seed) for b in BUDGETS for seed in range(SALIB_STUDIES)])
    scores += in_parallel(by_floodgate, [(b, seed) for b in BUDGETS for seed in range(STUDIES)])
    publish("budget", pd.DataFrame(scores).groupby(["budget", "tool"]).mean().reset_index())
    jobs = [(b, fraction, seed) for b in BUDGETS for fraction in FRACTIONS for seed in range(FITS)]
    table = pd.DataFrame([row for rows in in_parallel(choices, jobs) for row in rows])
    publish("choices", table.groupby(["budget", "train", "k"]).mean().reset_index())


if __name__ == "__main__":
    main()
