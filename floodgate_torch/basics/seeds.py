"""Separate random streams from one seed, and hashes that stand in for random numbers."""

import zlib
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from floodgate_torch.basics.errors import FloodgateError

Array = NDArray[np.float64]
Hashes = NDArray[np.uint64]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]

#: The constants of SplitMix64 (Steele, Lea and Flood 2014).
GOLDEN = 0x9E3779B97F4A7C15
MIXING = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB))
#: Rows are hashed in pieces of this many words, which stay in the processor's cache.
_CACHED_WORDS = 2**14


def random_stream(seed: int, purpose: str, *position: int) -> np.random.Generator:
    """Return the random stream of one purpose, at an optional position such as a block.

    Each purpose has a separate stream. With a shared one, the redraws would copy the design.
    """
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or seed < 0:
        raise FloodgateError(f"seed must be a whole number, 0 or more, not {seed!r}.")
    key = (zlib.crc32(purpose.encode()), *position)
    return np.random.default_rng(np.random.SeedSequence(int(seed), spawn_key=key))


def derive_seed(seed: int, purpose: str, *position: int) -> int:
    """Derive a 63-bit seed for one purpose."""
    return int(random_stream(seed, purpose, *position).integers(2**63))


def mix_bits(values: Hashes) -> Hashes:
    """Scramble 64-bit words, one to one."""
    return _mix_in_place(values.copy(order="K"))


def _mix_in_place(words: Hashes) -> Hashes:
    shifted = np.empty_like(words)
    for shift, factor in MIXING:
        words ^= np.right_shift(words, np.uint64(shift), out=shifted)
        words *= np.uint64(factor)
    words ^= np.right_shift(words, np.uint64(31), out=shifted)
    return words


def uniform_by_position(positions: Indices, key: int) -> Array:
    """Give each position a number in (0, 1) that depends on nothing but it and the key."""
    words = mix_bits(positions.astype(np.uint64) * np.uint64(GOLDEN) + np.uint64(key))
    return ((words >> np.uint64(12)).astype(np.float64) + 0.5) * 2.0**-52


def fingerprints(values: Array) -> Hashes:
    """Hash each row of a (rows, columns) array to 64 bits.

    Checkpoints store these hashes, so their exact bits must never change.
    """
    return subset_fingerprints(values, [slice(None)])[0]


def subset_fingerprints(values: Array, subsets: Sequence[list[int] | slice]) -> Hashes:
    """Hash each row's values in each subset of the columns. The shape is (subsets, rows)."""
    rows, columns = np.shape(values)
    salts = np.arange(1, columns + 1, dtype=np.uint64)[:, None] * np.uint64(GOLDEN)
    sums = np.empty((len(subsets), rows), dtype=np.uint64)
    step = max(64, _CACHED_WORDS // max(1, columns))
    for start in range(0, rows, step):
        part = np.asarray(values[start : start + step], dtype=np.float64)
        # Adding zero turns -0.0 into 0.0.
        words = _mix_in_place(np.add(part.T, 0.0, order="C").view(np.uint64))
        words += salts
        _mix_in_place(words)
        for subset_sums, subset in zip(sums[:, start : start + step], subsets, strict=True):
            words[subset].sum(axis=0, out=subset_sums)
    return _mix_in_place(sums)
