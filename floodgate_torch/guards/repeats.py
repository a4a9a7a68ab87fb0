"""Runs in different blocks that share their inputs, and so are not independent."""

from collections.abc import Sequence

import numpy as np
from scipy import stats

from floodgate_torch.errors import FloodgateError
from floodgate_torch.guards.ties import Ties
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.runs.store import RunStore, blocks_of, place_of, run_number
from floodgate_torch.seeds import Array, Hashes, Indices, fingerprints, subset_fingerprints

_KEPT = 2**17
STOCHASTIC = (
    "The same inputs gave different outputs, so the simulator is stochastic (or an input is "
    "missing). Each interval then spans two values: the share of the variance that the input "
    "causes through the mean response, and that share plus the noise's. No surrogate can "
    "narrow it further."
)


def _continuous(inputs: Inputs) -> list[int]:
    return [j for j, law in enumerate(inputs.marginals) if not law.discrete]


class _SmallestHashes:
    """The rows with the smallest hashes. Equal rows hash alike, so they are kept together."""

    def __init__(self) -> None:
        self.ceiling = np.uint64(2**64 - 1)
        self.hashes = np.empty(0, dtype=np.uint64)
        self.rows = np.empty(0, dtype=np.int64)
        self.outputs = np.empty(0, dtype=np.uint64)

    def add(self, hashes: Hashes, rows: Indices, y: Array) -> None:
        low = np.flatnonzero(hashes <= self.ceiling)
        self.hashes = np.concatenate([self.hashes, hashes[low]])
        self.rows = np.concatenate([self.rows, rows[low]])
        self.outputs = np.concatenate([self.outputs, fingerprints(y[low])])
        while len(self.hashes) > _KEPT:
            self.ceiling >>= np.uint64(1)
            kept = self.hashes <= self.ceiling
            self.hashes, self.rows = self.hashes[kept], self.rows[kept]
            self.outputs = self.outputs[kept]

    def pairs(self) -> tuple[Indices, Indices]:
        """Each kept row that repeats an earlier one, and the nearest such, as positions."""
        order = np.lexsort((self.rows, self.hashes))
        tied = np.flatnonzero(self.hashes[order][1:] == self.hashes[order][:-1])
        return order[tied + 1], order[tied]


class Repeats:
    """Looks, in constant memory, for rows in different blocks that share their inputs.

    Args:
        runs: The runs. Within one block they may share what they like.
        head: The ties in the first rows, which show how often rounding makes values equal.
    """

    def __init__(self, runs: RunStore, head: Sequence[Ties]) -> None:
        self.runs, self.blocks, self.rows, inputs = runs, blocks_of(runs), 0, runs.inputs
        columns = _continuous(inputs)
        # A pick-freeze row equals its partner outside one input, so in one of these subsets.
        parts = min(3, len(columns))
        subsets = [[j for i, j in enumerate(columns) if i % parts != p] for p in range(parts)]
        self.subsets = [list(range(len(inputs))), *filter(None, subsets)]
        self.ties = [_SmallestHashes() for _ in self.subsets]
        self.chance = np.array([each.any_chance for each in head])

    def add(self, x: Array, y: Array, rows: Indices) -> None:
        for hashes, ties in zip(subset_fingerprints(x, self.subsets), self.ties, strict=True):
            ties.add(hashes, rows, y)
        self.rows += len(x)

    def require_independent_blocks(self) -> None:
        for subset, ties in zip(self.subsets, self.ties, strict=True):
            later, earlier = (ties.rows[each] for each in ties.pairs())
            apart = self.blocks.of(later) != self.blocks.of(earlier)
            # The factor allows for correlated inputs, which tie more often than the product says.
            by_chance = 10 * len(ties.rows) * self.rows / 2 * self.chance[subset].prod()
            if stats.poisson.sf(apart.sum() - 1, by_chance) > 1e-4:
                continue
            first = int(np.argmin(np.where(apart, later, later.max() + 1)))
            pair = int(earlier[first]), int(later[first])
            if ties is self.ties[0]:
                raise repeats_refused(self.runs, *pair)
            raise FloodgateError(
                f"{place_of(self.runs)}: some runs share most inputs with others "
                f"({_example(self.runs, *pair)}), as in a Saltelli or one-at-a-time design, but do "
                "not stand together in equal blocks. Put the rows of each block next to each "
                "other, or keep only one row of each."
            )

    def stochastic(self) -> bool:
        """Whether the same inputs gave different outputs, and not only because of rounding."""
        ties = self.ties[0]
        later, earlier = ties.pairs()
        differing = int((ties.outputs[later] != ties.outputs[earlier]).sum())
        by_rounding = len(ties.rows) * self.rows * self.chance.prod() if self.subsets[1:] else 0
        return bool(differing and stats.poisson.sf(differing - 1, by_rounding) < 1e-3)


def repeats_refused(runs: RunStore, earlier: int, later: int) -> FloodgateError:
    return FloodgateError(
        f"{place_of(runs)}: some runs repeat the inputs of others "
        f"({_example(runs, earlier, later)}), so they are not independent. Import them again with "
        "--drop-repeats, which keeps the first."
    )


def _example(runs: RunStore, earlier: int, later: int) -> str:
    return f"for example runs {run_number(runs, earlier)} and {run_number(runs, later)}"
