"""Scrambled Sobol' sequences for the analysis, whose points are those of `scipy.stats.qmc.Sobol`.

That class costs the import of `scipy.stats`, and takes time in proportion to the points it skips.
Here the direction numbers (Joe and Kuo 2008) come from torch, and a point follows from its place.
"""

from functools import lru_cache
from typing import Self

import numpy as np
from numpy.typing import NDArray
from torch.quasirandom import SobolEngine

from floodgate_torch.basics.seeds import Array
from floodgate_torch.inputs.designs import SOBOL_BITS

_Words = NDArray[np.uint32]

#: The value of each binary digit of a coordinate, from the first.
_DIGIT_VALUES = 2 ** np.arange(SOBOL_BITS, dtype=np.uint32)[::-1]


@lru_cache(maxsize=8)
def _direction_digits(columns: int) -> NDArray[np.float32]:
    """Return the binary digits of the direction numbers, (columns, numbers, digits)."""
    numbers = SobolEngine(columns).sobolstate.numpy()
    return (numbers[..., None] & _DIGIT_VALUES > 0).astype(np.float32)


class SobolSequence:
    """A Sobol' sequence with a random linear scramble and digital shift (Matousek 1998)."""

    def __init__(self, columns: int, rng: np.random.Generator) -> None:
        (rng,) = rng.spawn(1)
        shift_digits = rng.integers(2, size=(columns, SOBOL_BITS), dtype=np.uint32)
        entries = rng.integers(2, size=(columns, SOBOL_BITS, SOBOL_BITS), dtype=np.uint32)
        scramble = np.tril(entries, -1).astype(np.float32) + np.eye(SOBOL_BITS, dtype=np.float32)
        digits = (_direction_digits(columns) @ scramble.transpose(0, 2, 1)).astype(np.uint32) & 1
        self._directions: _Words = np.ascontiguousarray((digits @ _DIGIT_VALUES).T)
        self._shift: _Words = shift_digits @ _DIGIT_VALUES[::-1]
        self._place = 0

    def fast_forward(self, count: int) -> Self:
        """Skip some points."""
        self._place += count
        return self

    def random(self, count: int) -> Array:
        """Return the next points, (count, columns)."""
        # The Gray code of a place marks the direction numbers that add up to its point. From one
        # place to the next, only the mark at the lowest set bit changes.
        gray_code = self._place ^ (self._place >> 1)
        marked = self._directions[gray_code & _DIGIT_VALUES[::-1] > 0]
        places = np.arange(self._place, self._place + count)
        steps = self._directions[np.frexp(places & -places)[1] - 1]
        steps[:1] = np.bitwise_xor.reduce(marked) ^ self._shift
        self._place += count
        return np.bitwise_xor.accumulate(steps, out=steps) * 2.0**-SOBOL_BITS
