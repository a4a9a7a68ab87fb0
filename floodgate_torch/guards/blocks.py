"""Finding the blocks of a paired design from the values that neighbouring runs share."""

import numpy as np

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.seeds import Array, random_stream
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import Diagnostic
from floodgate_torch.inputs.joint import Inputs

#: Rows at the top of a file in which neighbours are compared.
HEAD_ROWS = 4096
_LAGS = (1, 2, 3)


def paired_block_size(inputs: Inputs, head: Array) -> int:
    """The size of the blocks whose neighbouring rows share coordinates; 1 if there are none."""
    rows = len(head)
    if rows < 12:
        return 1
    # Ties in a sorted column come from the sorting.
    steps = np.diff(head, axis=0)
    ordered = ~np.asarray((steps < 0).any(axis=0) & (steps > 0).any(axis=0))
    varied = [j for j, law in enumerate(inputs.marginals) if not (ordered[j] or law.discrete)]
    if not varied:
        return _walk_size(head)
    x = head[:, varied]
    shuffled = x[random_stream(0, "chance ties").permutation(rows)]
    chance = np.mean([(shuffled[lag:] == shuffled[:-lag]).mean() for lag in _LAGS])
    across = _shared_across_boundaries(x)
    excess = across[1:].mean() - chance
    if excess < max(0.04, 2 * chance):
        return 1
    gaps = (across[1:] == 0).sum()
    for size in range(2, rows // 3 + 1):
        if across[size::size].mean() - chance < 0.05 * excess:
            # Far more gaps than this size explains: the blocks are smaller, and unequal.
            return size if gaps <= 1.5 * len(across[size::size]) else 1
    return 1


def _walk_size(x: Array) -> int:
    """Discrete inputs tie by chance, but in a Morris design each changes once, one at a time."""
    size = x.shape[1] + 1
    walks = x[: len(x) // size * size].reshape(-1, size, size - 1)
    changes = np.diff(walks, axis=1) != 0
    each_once = (changes.sum(axis=1) == 1).all() and (changes.sum(axis=2) == 1).all()
    return size if size > 2 and len(walks) >= 3 and each_once else 1


def _shared_across_boundaries(x: Array) -> Array:
    """For each row, the share of values that agree between rows just above it and just below."""
    across, pairs = np.zeros((2, len(x)))
    for lag in _LAGS:
        shared = (x[lag:] == x[:-lag]).mean(axis=1)
        for offset in range(1, lag + 1):
            across[offset : offset + len(shared)] += shared
            pairs[offset : offset + len(shared)] += 1
    across[1:] /= pairs[1:]
    return across


def settle_block_size(
    inputs: Inputs, head: Array, rows: int, declared: int | None
) -> tuple[int, tuple[Diagnostic, ...]]:
    """The block size to store, from the declared one and the rows, and a note if it is news."""
    found = paired_block_size(inputs, head)
    if declared is None:
        return found, (Code.PAIRED_RUNS(size=found),) if found > 1 else ()
    if not isinstance(declared, int | np.integer) or declared < 1:
        raise FloodgateError(f"The block size must be 1 or more, not {declared!r}.")
    if declared == rows and found == 1:
        return 1, (Code.ONE_DESIGN(),)
    if declared % found:
        raise FloodgateError(
            f"The runs share inputs in blocks of {found}, but the block size is given as "
            f"{declared}. Leave it out, or give a multiple of {found}."
        )
    if rows % declared:
        raise FloodgateError(f"{rows:,} runs are not a whole number of blocks of {declared}.")
    return int(declared), ()
