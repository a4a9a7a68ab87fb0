"""Designs: points in the unit cube that are independent, or come in independent blocks."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import scipy

from floodgate_torch.basics.errors import FloodgateError, unknown_name_error
from floodgate_torch.basics.seeds import Array, random_stream

DESIGNS = ("iid", "lhs", "sobol")
SOBOL_BITS = 30
_INDEPENDENT_TILE = 1024


@dataclass(frozen=True)
class Design:
    """An endless sequence of points, made in tiles. Any tile can be made without the others."""

    kind: str
    block_size: int
    seed: int

    @classmethod
    def for_runs(cls, runs: int, kind: str, block_size: int | None, seed: int) -> "Design":
        """Check the options. By default, blocks are small enough that there are many of them."""
        if kind not in DESIGNS:
            raise unknown_name_error("design", kind, DESIGNS)
        if not isinstance(runs, int | np.integer) or runs < 1:
            raise FloodgateError(f"The number of runs must be 1 or more, not {runs!r}.")
        if block_size is None:
            block_size = 1 if kind == "iid" else 2 ** int(np.log2(np.clip(runs / 100, 2, 128)))
        if kind == "iid" and block_size != 1:
            raise FloodgateError(
                "The design iid draws each run by itself, and takes no block size. Leave that "
                "out, or choose the design lhs or sobol."
            )
        if block_size < 1:
            raise FloodgateError(f"The block size must be 1 or more, not {block_size}.")
        if kind == "sobol" and block_size & (block_size - 1):
            raise FloodgateError(
                "For the design sobol, the block size must be a power of two, such as 64, but it "
                f"is {block_size}."
            )
        return cls(kind, block_size, seed)

    @property
    def tile(self) -> int:
        """The number of rows that one random stream makes."""
        return _INDEPENDENT_TILE if self.kind == "iid" else self.block_size

    def stream(self, tile: int) -> np.random.Generator:
        """Start the random stream of the tile with this number."""
        return random_stream(self.seed, f"design {self.kind}", self.block_size, tile)

    def points(self, tile: int, columns: int) -> Array:
        """Make the points of the tile with this number, strictly inside the cube."""
        rng = self.stream(tile)
        if self.kind == "iid":
            points = rng.random((self.tile, columns))
        elif self.kind == "lhs":
            points = scipy.stats.qmc.LatinHypercube(columns, rng=rng).random(self.tile)
        else:
            # Filling in the digits past Sobol's 30 bits keeps two blocks from sharing a value.
            points = _scipy_sobol(columns, rng).random(self.tile)
            points += rng.random(points.shape) * 2.0**-SOBOL_BITS
        return np.clip(points, 2.0**-53, 1 - 2.0**-53)


def _scipy_sobol(columns: int, rng: np.random.Generator) -> Any:
    """Start SciPy's scrambled Sobol' sequence, which spares a simulation the import of torch."""
    _load_sobol_tables()
    return scipy.stats.qmc.Sobol(columns, bits=SOBOL_BITS, rng=rng)


@cache
def _load_sobol_tables() -> None:
    # SciPy swallows Ctrl-C while it loads its tables, and goes on without them. Other threads than
    # the main one get no signals.
    with ThreadPoolExecutor(1) as pool:
        pool.submit(scipy.stats.qmc.Sobol, 1, bits=SOBOL_BITS).result()
