"""The design of some runs says how they were made, and so which of them are independent."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal

import numpy as np

from floodgate_torch.basics.seeds import Indices

DesignKind = Literal[
    "independent",
    "latin_hypercube",
    "sobol",
    "blocks",
    "saltelli",
    "replicated",
    "walks",
    "chain",
    "training_only",
]


@dataclass(frozen=True, eq=False)
class Blocks:
    """A division of the rows into consecutive blocks, whose rows depend on each other.

    Attributes:
        size: The number of rows in a block, or its mean if the blocks differ.
        starts: The first row of each block, if the blocks differ in size.
    """

    size: float = 1
    starts: Indices | None = None

    def of(self, rows: Indices) -> Indices:
        """Return the block of each row, counted from 0."""
        if self.starts is None:
            return rows // int(self.size)
        return np.searchsorted(self.starts, rows, side="right") - 1

    def count(self, rows: int) -> int:
        """Count the blocks that the first `rows` rows reach into."""
        return int(self.of(np.array(rows - 1))) + 1

    def spans(self, rows: int, most: int) -> list[tuple[int, int]]:
        """Cut `rows` rows into (start, stop) pairs of about `most` rows that split no block."""
        if self.starts is None:
            size = int(self.size)
            cuts = list(range(0, rows, max(1, most // size) * size))
        else:
            cuts = np.unique(self.starts[self.of(np.arange(0, rows, most))]).tolist()
        return list(pairwise([*cuts, rows]))


ONE_ROW_EACH = Blocks()


@dataclass(frozen=True, eq=False)
class RunDesign:
    """A design that `guards.with_design` recognised. It refuses other kinds, such as grids.

    Attributes:
        rows: The number of runs that it was recognised in. It does not hold for a longer file.
        blocks: The runs that depend on each other. A fold takes whole blocks.
        rows_per_draw: How many runs share their inputs, and so explore as little as one run.
        ties: Whether the inputs are so coarse that independent runs are often equal.
        origin: If the runs were regrouped, the row of each among the stored runs.
    """

    kind: DesignKind
    rows: int
    blocks: Blocks
    rows_per_draw: int = 1
    ties: bool = False
    origin: Indices | None = None

    def to_plain(self) -> dict[str, Any] | None:
        """Return the design as a file stores it. Runs are regrouped anew each time, so not that."""
        if self.origin is not None:
            return None
        return {key: getattr(self, key) for key in ("kind", "rows", "rows_per_draw", "ties")}

    @classmethod
    def from_plain(cls, stored: Mapping[str, Any], block_size: int) -> "RunDesign":
        """Restore what `to_plain` gave."""
        rows_per_draw = max(1, int(stored["rows_per_draw"]))
        blocks = Blocks(block_size)
        return cls(stored["kind"], stored["rows"], blocks, rows_per_draw, bool(stored["ties"]))
