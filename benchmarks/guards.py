"""How often each statistical guard fires on runs that do follow their law."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

import floodgate_torch as fg
from benchmarks.common import in_parallel, publish

GUARDS = {
    "marginal": "do not follow the declared law of",
    "dependence": "is not the declared one",
    "anchored": "varies differently",
    "failures": "failure depends on",
}
_UNIFORM = {"dist": "uniform", "low": 0, "high": 1}
_MIXED = {
    "a": {"dist": "lognormal", "mu": 0, "sigma": 0.7},
    "b": {"dist": "normal", "mean": 0, "sd": 1},
    "c": {"dist": "gamma", "shape": 2, "scale": 1},
    "d": {"dist": "integer", "low": 0, "high": 4},
    "e": {"dist": "categorical", "labels": ["p", "q", "r"], "probabilities": [0.7, 0.2, 0.1]},
}
#: Name -> inputs, rows, block size and studies.
CASES = {
    "5 inputs, 100 rows": (5, 100, 1, 1000),
    "5 mixed and correlated inputs, 1,000 rows": (0, 1000, 1, 1000),
    "5 inputs, 1,000 rows in Latin hypercubes": (5, 1000, 20, 500),
    "100 inputs, 2,000 rows": (100, 2000, 1, 300),
    "3 inputs, 2,000,000 rows": (3, 2_000_000, 1, 300),
}


def _function(x: np.ndarray) -> np.ndarray:
    return np.exp(2 * np.tanh(x[:, 0])) * (1 + x[:, 1]) + x[:, 2:].sum(axis=1)


def alarms(case: str, seeds: range) -> Counter[str]:
    """Whole analyses, with 1% of the runs failing at random."""
    width, rows, block, _ = CASES[case]
    inputs = fg.Inputs.from_dict(_MIXED, correlation=[("a", "b", 0.7), ("b", "c", -0.4)])
    if width:
        inputs = fg.Inputs.from_dict({f"x{j}": _UNIFORM for j in range(width)})
    counts: Counter[str] = Counter()
    for seed in seeds:
        x = inputs.sample(rows, seed, design="lhs" if block > 1 else "iid", block_size=block)
        y = np.where(np.random.default_rng(seed).random(rows) < 0.01, np.nan, _function(x))
        try:
            runs = fg.Runs.from_arrays(
                x, y, inputs, drop_failed=True, block_size=block if block > 1 else None
            )
            said = " ".join(
                fg.analyze(_function, runs, k=1, anchor_points=2048, seed=seed).warnings
            )
            fired = [guard for guard, words in GUARDS.items() if words in said]
            fired += ["pairing"] * (runs.block_size != block)
        except fg.FloodgateError:
            fired = ["pairing"]
        counts.update(fired + ["any"] * bool(fired))
    return counts


def main() -> None:
    rows: list[dict[str, Any]] = []
    for case, (*_, studies) in CASES.items():
        counts = sum(
            in_parallel(alarms, [(case, range(j, studies, 4)) for j in range(4)]), Counter()
        )
        rows.append(
            {"case": case, "studies": studies} | {g: counts[g] for g in (*GUARDS, "pairing", "any")}
        )
    publish("guards", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
