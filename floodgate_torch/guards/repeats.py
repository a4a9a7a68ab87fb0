"""Runs in different blocks that share their inputs, and so are not independent."""

from collections.abc import Sequence

import numpy as np
from scipy import stats

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.seeds import Array, Hashes, Indices, fingerprints, subset_fingerprints
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import Wording
from floodgate_torch.guards.ties import Ties, chance_of_all
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.runs.store import RunStore, design_of, place_of, run_number

_KEPT = 2**17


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
        self.runs, self.blocks, self.rows, inputs = runs, design_of(runs).blocks, 0, runs.inputs
        columns = _continuous(inputs)
        # A pick-freeze row equals its partner outside one input, so in one of these subsets.
        parts = min(3, len(columns))
        subsets = [[j for i, j in enumerate(columns) if i % parts != p] for p in range(parts)]
        self.subsets = [list(range(len(inputs))), *filter(None, subsets)]
        self.ties = [_SmallestHashes() for _ in self.subsets]
        self.chances = [chance_of_all(head[j] for j in subset) for subset in self.subsets]

    def add(self, x: Array, y: Array, rows: Indices) -> None:
        for hashes, ties in zip(subset_fingerprints(x, self.subsets), self.ties, strict=True):
            # Only of runs that share all their inputs do the outputs count.
            ties.add(hashes, rows, y if ties is self.ties[0] else y[:, :0])
        self.rows += len(x)

    def require_independent_blocks(self) -> None:
        for chance, ties in zip(self.chances, self.ties, strict=True):
            later, earlier = (ties.rows[each] for each in ties.pairs())
            apart = self.blocks.of(later) != self.blocks.of(earlier)
            # The factor allows for correlated inputs, which tie more often than the product says.
            by_chance = 10 * len(ties.rows) * self.rows / 2 * chance
            if stats.poisson.sf(apart.sum() - 1, by_chance) > 1e-4:
                continue
            first = int(np.argmin(np.where(apart, later, later.max() + 1)))
            code = Code.REPEATED_RUNS if ties is self.ties[0] else Code.SCATTERED_BLOCKS
            raise refused(code, self.runs, int(earlier[first]), int(later[first]))

    def stochastic(self) -> bool:
        """Whether the same inputs gave different outputs, and not only because of rounding."""
        ties = self.ties[0]
        later, earlier = ties.pairs()
        differing = int((ties.outputs[later] != ties.outputs[earlier]).sum())
        by_rounding = len(ties.rows) * self.rows * self.chances[0] if self.subsets[1:] else 0
        return bool(differing and stats.poisson.sf(differing - 1, by_rounding) < 1e-3)


def refused(code: Wording, runs: RunStore, earlier: int, later: int) -> FloodgateError:
    first, second = run_number(runs, earlier), run_number(runs, later)
    return code.refusal(place=place_of(runs), first=first, second=second)
