"""The coverage study, for Shapley effects and interactions."""

import argparse
import math
from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import torch

import floodgate_torch as fg
from benchmarks import problems
from benchmarks.common import in_parallel, publish
from benchmarks.coverage import MARGINS, SIZES, TRIALS, pools, surrogates
from benchmarks.problems import Known
from benchmarks.trials import Pool, Replicates, integrand_for
from floodgate_torch.basics.seeds import Array
from floodgate_torch.diagnostics.diagnostic import Kind
from floodgate_torch.options.analysis import DEFAULT_K
from floodgate_torch.questions.interactions import InteractionContrast
from floodgate_torch.questions.shapley import ShapleyContrast

POOL = 100_000
#: The error of the true indices that come from quadrature or from a table.
TOLERANCE = {"hymod": 2e-4, "borehole": 2e-6}
#: The sets to redraw, the kind of index, and its true values.
Question = tuple[list[tuple[int, ...]], Kind, Array]


def true_shapley(known: Known) -> Array:
    """By its definition, from the total index of every set."""
    d = len(known.inputs)
    totals = {(): 0.0, tuple(range(d)): 1.0}
    totals |= {s: known.total(s) for size in range(1, d) for s in combinations(range(d), size)}
    effects = np.zeros(d)
    for before, total in totals.items():
        for j in set(range(d)).difference(before):
            gain = totals[tuple(sorted((*before, j)))] - total
            effects[j] += gain / d / math.comb(d - 1, len(before))
    return effects


def question(known: Known, index: str) -> Question:
    d = len(known.inputs)
    singles, pairs = [(j,) for j in range(d)], list(combinations(range(d), 2))
    if index == "shapley":
        return singles, ShapleyContrast(), true_shapley(known)
    truth = [known.total((i,)) + known.total((j,)) - known.total((i, j)) for i, j in pairs]
    kind = InteractionContrast(torch.tensor([(*pair, d + j) for j, pair in enumerate(pairs)]).T)
    return [*singles, *pairs], kind, np.array(truth)


def cells(
    surrogate: Any, designs: dict[str, fg.Runs], question: Question, exact: bool, tolerance: float
) -> Iterator[dict[str, Any]]:
    (sets, kind, truth), rng, replicates = question, np.random.default_rng(0), None
    integrand = integrand_for(surrogate, designs["independent"], sets, 0, kind)
    for design, runs in designs.items():
        pool = Pool.of(integrand, runs, DEFAULT_K)
        # With an exact surrogate all error is the pass's, so trials must share few replicates.
        replicates = replicates or Replicates(
            integrand, pool, *((256, 2**10) if exact else (64, 2**11))
        )
        for size in SIZES:
            trials = pool.trials(size // runs.block_size, TRIALS, rng)
            for margins in MARGINS:
                lower, upper = replicates.anchored(trials, 1, rng, margins)[0]
                held = (lower <= truth + tolerance) & (truth - tolerance <= upper)
                scores = {"coverage": held.mean(axis=0).min(), "width": np.mean(upper - lower)}
                yield {"design": design, "n": size, "margins": margins} | scores


def one_problem(name: str, index: str) -> list[dict[str, Any]]:
    known, tolerance = problems.problem(name), TOLERANCE.get(name, 1e-12)
    asked, large, small = question(known, index), pools(known, POOL), pools(known, 10_000)
    return [
        {"problem": name, "surrogate": label} | cell
        for label, surrogate in surrogates(name).items()
        for cell in cells(
            surrogate, small if label == "exact" else large, asked, label == "exact", tolerance
        )
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("index", choices=["shapley", "interaction"])
    index = parser.parse_args().index
    # Dependent inputs have no interactions.
    names = [name for name in problems.NAMES if index == "shapley" or name != "correlated"]
    parts = in_parallel(one_problem, [(name, index) for name in names])
    table = pd.DataFrame([row for part in parts for row in part])
    publish(f"coverage_{index}", table)
    print(table.pivot_table("coverage", "problem", "margins", "min"))
    short = table[table.coverage < 0.93]
    print(f"Of {len(table)} cells, below 93%:\n{short.to_string() if len(short) else 'none'}")


if __name__ == "__main__":
    main()
