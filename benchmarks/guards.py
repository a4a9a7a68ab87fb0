"""How often each statistical guard fires on runs that do follow their law."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import floodgate_torch as fg
from benchmarks.common import in_parallel, publish
from floodgate_torch.diagnostics.catalog import STOP_CODES

GUARDS = {
    "wrong_distribution": "marginal",
    "wrong_dependence": "dependence",
    "surrogate_varies_otherwise": "anchored",
    "failure_depends_on_inputs": "failures",
    "clipped_inputs": "piles",
    "failure_mark": "marks",
    "blown_up": "marks",
    "range_not_reached": "marginal",
    "slight_departure": "marginal",
}
_UNIFORM = {"dist": "uniform", "low": 0, "high": 1}
_MIXED = {
    "a": {"dist": "lognormal", "mu": 0, "sigma": 0.7},
    "b": {"dist": "normal", "mean": 0, "sd": 1},
    "c": {"dist": "gamma", "shape": 2, "scale": 1},
    "d": {"dist": "integer", "low": 0, "high": 4},
    "e": {"dist": "categorical", "labels": ["p", "q", "r"], "probabilities": [0.7, 0.2, 0.1]},
}


class Case(NamedTuple):
    """`inputs` of 0 is the mixed law, and -5 five discrete ones. `step` rounds the values."""

    inputs: int
    rows: int
    studies: int
    block: int = 1
    step: float = 0


CASES = {
    "5 inputs, 100 rows": Case(5, 100, 500),
    "5 mixed and correlated inputs, 1,000 rows": Case(0, 1000, 500),
    "5 inputs, 1,000 rows in Latin hypercubes": Case(5, 1000, 300, block=20),
    "5 discrete inputs, 300 rows": Case(-5, 300, 300),
    "3 inputs in steps of 0.1, 400 rows": Case(3, 400, 300, step=0.1),
    "3 inputs in steps of 0.25, 60 rows": Case(3, 60, 300, step=0.25),
    "10 inputs in steps of 0.01, 1,000 rows": Case(10, 1000, 300, step=0.01),
    "5 mixed inputs in steps of 0.001, 5,000 rows": Case(0, 5000, 100, step=0.001),
    "100 inputs, 2,000 rows": Case(100, 2000, 100),
    "3 inputs, 2,000,000 rows": Case(3, 2_000_000, 20),
}


def _function(x: np.ndarray) -> np.ndarray:
    return np.exp(2 * np.tanh(x[:, 0])) * (1 + x[:, 1]) + x[:, 2:].sum(axis=1)


def alarms(case: str, seeds: range) -> Counter[str]:
    """Whole analyses, with 1% of the runs failing at random."""
    width, rows, _, block, step = CASES[case]
    inputs = fg.Inputs.from_dict(_MIXED, correlation=[("a", "b", 0.7), ("b", "c", -0.4)])
    if width:
        law = _UNIFORM if width > 0 else _MIXED["d"]
        inputs = fg.Inputs.from_dict({f"x{j}": law for j in range(abs(width))})
    counts: Counter[str] = Counter()
    for seed in seeds:
        x = inputs.sample(rows, seed, design="lhs" if block > 1 else "iid", block_size=block)
        x = (x / step).round() / (1 / step) if step else x
        y = np.where(np.random.default_rng(seed).random(rows) < 0.01, np.nan, _function(x))
        try:
            runs = fg.Runs.from_arrays(
                x, y, inputs, drop_failed=True, block_size=block if block > 1 else None
            )
            result = fg.analyze(
                _function, runs, k=1, anchor_points=2048, seed=seed, accept=STOP_CODES
            )
            codes = {each.code for each in result.diagnostics}
            fired = list({guard for code, guard in GUARDS.items() if code in codes})
            fired += ["design"] * bool(codes & {"paired_runs", "regrouped_runs", "chained_runs"})
        except fg.FloodgateError:
            fired = ["design"]
        counts.update(fired + ["any"] * bool(fired))
    return counts


def main() -> None:
    rows: list[dict[str, Any]] = []
    for case, (_, _, studies, *_) in CASES.items():
        counts = sum(
            in_parallel(alarms, [(case, range(j, studies, 4)) for j in range(4)]), Counter()
        )
        rows.append(
            {"case": case, "studies": studies}
            | {g: counts[g] for g in (*GUARDS.values(), "design", "any")}
        )
    publish("guards", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
