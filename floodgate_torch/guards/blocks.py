"""Find the blocks of runs that depend on each other, from the values that they share.

`paired_block_size` compares neighbouring runs, `link_blocks` compares runs in any order, and
`Repeats` confirms in constant memory that no two blocks of a long file share a point.
"""

import math
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.seeds import (
    Array,
    Hashes,
    Indices,
    Mask,
    fingerprints,
    random_stream,
    subset_fingerprints,
)
from floodgate_torch.basics.statistics import poisson_at_least
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import Diagnostic, Wording
from floodgate_torch.guards.ties import Ties, chance_of_agreeing, equal_pairs, joint_codes
from floodgate_torch.inputs.independence import distinct_pairs
from floodgate_torch.inputs.joint import Inputs, copula_matrix
from floodgate_torch.runs.store import RunStore, design_of, place_of, run_number

#: Neighbours are compared in this many rows at the top of a file.
HEAD_ROWS = 4096
#: Rows that lie this far apart are neighbours.
_LAGS = (1, 2, 3)
#: Ties link blocks if they are this many times as common as by chance, at this level.
_EXCESS = 2
_LINK_LEVEL = 1e-6
#: Several inputs together identify a run once it has at most this many twins by chance.
_MOST_TWINS = 2
#: With fewer twins than this by chance, a run is identified so well that no more inputs are added.
_NO_TWINS = 0.01
_MOST_WINDOWS = 16
_MOST_HASHES = 2**17


def settle_block_size(
    inputs: Inputs, head: Array, rows: int, declared: int | None
) -> tuple[int, tuple[Diagnostic, ...]]:
    """Choose the block size to store, with a note if it is news to the user.

    Args:
        inputs: The inputs' distributions.
        head: The inputs of the first `HEAD_ROWS` runs.
        rows: The number of runs.
        declared: The block size that the user gave, if any.
    """
    paired = paired_block_size(inputs, head)
    if declared is None:
        return paired, (Code.PAIRED_RUNS(size=paired),) if paired > 1 else ()
    if not isinstance(declared, int | np.integer) or declared < 1:
        raise FloodgateError(f"The block size must be 1 or more, not {declared!r}.")
    if declared == rows and paired == 1:
        return 1, (Code.ONE_DESIGN(),)
    if declared % paired:
        raise FloodgateError(
            f"The runs share inputs in blocks of {paired}, but the block size is given as "
            f"{declared}. Leave it out, or give a multiple of {paired}."
        )
    if rows % declared:
        raise FloodgateError(
            f"The {rows:,} runs are not a whole number of blocks of {declared}. Correct the block "
            "size, or remove the runs of the last, incomplete block."
        )
    return int(declared), ()


def paired_block_size(inputs: Inputs, head: Array) -> int:
    """Find the size of the blocks whose neighbouring rows share values; 1 if there are none."""
    rows = len(head)
    if rows < 12:
        return 1
    # Ties in a sorted column come from the sorting.
    steps = np.diff(head, axis=0)
    unsorted = (steps < 0).any(axis=0) & (steps > 0).any(axis=0)
    x = head[:, unsorted & not_discrete(inputs)]
    if not x.size:
        return _walk_size(head)
    shuffled = x[random_stream(0, "chance ties").permutation(rows)]
    chance = np.mean([(shuffled[lag:] == shuffled[:-lag]).mean() for lag in _LAGS])
    shared = _shared_across_boundaries(x)
    excess = shared[1:].mean() - chance
    if excess < max(0.04, 2 * chance):
        return 1
    gaps = (shared[1:] == 0).sum()
    for size in range(2, rows // 3 + 1):
        between_blocks = shared[size::size]
        if between_blocks.mean() - chance < 0.05 * excess:
            # With far more gaps than this size explains, the blocks are smaller, and unequal.
            return size if gaps <= 1.5 * len(between_blocks) else 1
    return 1


def not_discrete(inputs: Inputs) -> Mask:
    """Tell which inputs have so many values that a tie in them is worth noticing."""
    return np.array([not marginal.discrete for marginal in inputs.marginals])


def _walk_size(x: Array) -> int:
    """Recognise a Morris design, in which each input changes once in a block, one at a time."""
    size = x.shape[1] + 1
    walks = x[: len(x) // size * size].reshape(-1, size, size - 1)
    changes = np.diff(walks, axis=1) != 0
    one_by_one = (changes.sum(axis=1) == 1).all() and (changes.sum(axis=2) == 1).all()
    return size if size > 2 and len(walks) >= 3 and one_by_one else 1


def _shared_across_boundaries(x: Array) -> Array:
    """For the top edge of each row, give the share of values that neighbours across it share."""
    total, pairs = np.zeros((2, len(x)))
    for lag in _LAGS:
        shared = (x[lag:] == x[:-lag]).mean(axis=1)
        for offset in range(1, lag + 1):
            total[offset : offset + len(shared)] += shared
            pairs[offset : offset + len(shared)] += 1
    return total / np.maximum(pairs, 1)


class _Key(NamedTuple):
    """Inputs that are compared together, and the chance that two independent runs agree in all."""

    columns: tuple[int, ...]
    chance: float


def link_blocks(
    inputs: Inputs, ties: Sequence[Ties], blocks: Indices, ignore: Collection[int] = ()
) -> Indices:
    """Merge blocks until those that remain share no more than chance allows.

    The rarest coincidences are tried first. Coarser ones then seldom have anything left to show.

    Args:
        inputs: The inputs' distributions.
        ties: Every input's values in the runs.
        blocks: Each run's block so far. This very array is returned if nothing is merged.
        ignore: The columns in which shared values link nothing.
    """
    columns = [j for j, column in enumerate(ties) if column.rate and j not in ignore]
    merged = False
    for key in sorted(_keys(inputs, ties, columns), key=lambda key: key.chance):
        holders, values = _holdings(ties, key, blocks)
        pairs = equal_pairs(np.bincount(values))
        expected = len(holders) ** 2 / 2 * key.chance
        if poisson_at_least(pairs, _EXCESS * expected) > _LINK_LEVEL:
            continue
        # The last row of a Saltelli block shares single inputs only. If these are coarse, linking
        # it would chain all blocks by chance, and leaving it apart costs little.
        coarse = len(holders) * key.chance * len(ties) > 0.3
        if merged and coarse and pairs - expected <= 0.4 * len(holders):
            continue
        blocks = merge_blocks(blocks, holders, values)
        merged = True
    return blocks


def merge_blocks(blocks: Indices, holders: Indices, values: Indices) -> Indices:
    """Join the blocks that hold the same value, where block `holders[i]` holds `values[i]`."""
    block_count = int(blocks.max()) + 1
    size = block_count + int(values.max()) + 1
    edges = np.ones(len(holders), dtype=bool)
    graph = scipy.sparse.coo_array((edges, (holders, block_count + values)), (size, size))
    _, components = scipy.sparse.csgraph.connected_components(graph, directed=False)
    return renumbered(components[blocks])


def renumbered(blocks: Indices) -> Indices:
    """Number the blocks from 0, in the order of their first runs."""
    _, first, inverse = np.unique(blocks, return_index=True, return_inverse=True)
    return first.argsort().argsort()[inverse]


def effective_blocks(blocks: Indices) -> float:
    """Give the number of equal blocks that would be worth as much as these."""
    return float(len(blocks) ** 2 / (np.bincount(blocks) ** 2.0).sum())


def _holdings(ties: Sequence[Ties], key: _Key, blocks: Indices) -> Indices:
    """Pair each block with each distinct value that it has in a key, (2, pairs)."""
    if len(key.columns) == 1:
        column = ties[key.columns[0]]
        # A pile links nothing.
        outside_piles = ~column.piled[column.codes]
        values = column.codes[outside_piles]
        blocks = blocks[outside_piles]
    else:
        values = joint_codes([ties[j] for j in key.columns])
    return distinct_pairs(blocks, values)


def _keys(inputs: Inputs, ties: Sequence[Ties], columns: list[int]) -> Iterator[_Key]:
    """List each continuous input, and sets of the inputs that are too coarse to identify a run."""
    runs = ties[0].runs
    for j in columns:
        if ties[j].continuous:
            outside_piles = ties[j].counts[~ties[j].piled].sum() / runs
            yield _Key((j,), ties[j].chance / outside_piles**2)
    if inputs.has_sampler:
        return
    coarse = [
        j
        for j in columns
        if not ties[j].marginal.is_observed and runs * ties[j].any_chance > _NO_TWINS
    ]
    # Inputs that a design varies together have equally many values, and so become neighbours.
    coarse.sort(key=lambda j: len(ties[j].values))
    windows = {}
    for start in range(0, len(coarse), max(1, math.ceil(len(coarse) / _MOST_WINDOWS))):
        rotated = coarse[start:] + coarse[:start]
        for length in range(2, len(coarse) + 1):
            window = tuple(sorted(rotated[:length]))
            chance = _joint_chance(inputs, ties, window)
            if runs * chance <= _MOST_TWINS:
                windows[window] = _Key(window, chance)
            if runs * chance < _NO_TWINS:
                break
    yield from windows.values()


def _joint_chance(inputs: Inputs, ties: Sequence[Ties], columns: Sequence[int]) -> float:
    """Give the chance that two runs agree in all these inputs. Correlation makes it likelier."""
    correlated, matrix = copula_matrix(inputs)
    among = np.isin(correlated, columns)
    crowding = np.linalg.det(matrix[np.ix_(among, among)]) ** -0.5
    uncorrelated = chance_of_agreeing(
        (ties[j] for j in columns), lambda column: max(column.any_chance, column.rate)
    )
    return float(crowding * uncorrelated)


class _SmallestHashes:
    """A sample of the rows with the smallest hashes, which keeps equal rows together.

    Attributes:
        kept: The hash, the position in the file and the outputs' hash of each row, (3, rows).
    """

    def __init__(self) -> None:
        self.ceiling = np.uint64(2**64 - 1)
        self.kept = np.empty((3, 0), dtype=np.uint64)

    def __len__(self) -> int:
        return self.kept.shape[1]

    def add(self, hashes: Hashes, rows: Indices, y: Array) -> None:
        low = hashes <= self.ceiling
        new = [hashes[low], rows[low].astype(np.uint64), fingerprints(y[low])]
        self.kept = np.hstack([self.kept, new])
        while len(self) > _MOST_HASHES:
            self.ceiling >>= np.uint64(1)
            self.kept = self.kept[:, self.kept[0] <= self.ceiling]

    def repeats(self) -> tuple[Indices, Indices, int]:
        """Pair each row that repeats an earlier one with the nearest such.

        Returns:
            The earlier rows, the later rows, and the number of pairs whose outputs differ.
        """
        hashes, rows, _ = self.kept
        hashes, rows, outputs = self.kept[:, np.lexsort((rows, hashes))]
        rows = rows.astype(np.int64)
        tied = np.flatnonzero(hashes[1:] == hashes[:-1])
        return rows[tied], rows[tied + 1], int((outputs[tied] != outputs[tied + 1]).sum())


class Repeats:
    """Looks, in constant memory, for rows in different blocks that share their inputs.

    Args:
        runs: The runs. Within one block they may share what they like.
        head_ties: The ties in the first rows, which show how often rounding makes values equal.
    """

    def __init__(self, runs: RunStore, head_ties: Sequence[Ties]) -> None:
        self.runs = runs
        self.rows = 0
        # A pick-freeze row equals its partner outside one input, and so in one of these subsets.
        columns = np.flatnonzero(not_discrete(runs.inputs))
        parts = min(3, len(columns))
        partial = [np.setdiff1d(columns, columns[part::parts]).tolist() for part in range(parts)]
        #: The sets of columns that are compared. The first holds all of them.
        self.subsets = [list(range(len(runs.inputs))), *filter(None, partial)]
        self.samples = [_SmallestHashes() for _ in self.subsets]
        self.chances = [chance_of_agreeing(head_ties[j] for j in subset) for subset in self.subsets]

    def add(self, rows: Indices, x: Array, y: Array) -> None:
        """Take a chunk of runs that succeeded."""
        for number, hashes in enumerate(subset_fingerprints(x, self.subsets)):
            # Outputs only matter where runs share all their inputs.
            self.samples[number].add(hashes, rows, y[:, :0] if number else y)
        self.rows += len(x)

    def require_independent_blocks(self) -> None:
        """Refuse the runs if different blocks share more points than chance allows."""
        blocks = design_of(self.runs).blocks
        for number, sample in enumerate(self.samples):
            earlier, later, _ = sample.repeats()
            apart = blocks.of(earlier) != blocks.of(later)
            # The factor allows for correlated inputs, which tie more often than the product says.
            expected = 10 * len(sample) * self.rows / 2 * self.chances[number]
            if poisson_at_least(apart.sum(), expected) > 1e-4:
                continue
            first = later[apart].argmin()
            code = Code.SCATTERED_BLOCKS if number else Code.REPEATED_RUNS
            raise repeat_refusal(code, self.runs, earlier[apart][first], later[apart][first])

    def shows_noise(self) -> bool:
        """Tell whether the same inputs gave different outputs, and not only through rounding."""
        sample = self.samples[0]
        _, _, differing = sample.repeats()
        by_rounding = len(sample) * self.rows * self.chances[0] if self.subsets[1:] else 0
        return bool(differing and poisson_at_least(differing, by_rounding) < 1e-3)


def repeat_refusal(code: Wording, runs: RunStore, earlier: int, later: int) -> FloodgateError:
    """Make a refusal that names two rows which share their inputs."""
    return code.refusal(
        place=place_of(runs), first=run_number(runs, earlier), second=run_number(runs, later)
    )
