"""How some runs were made, and so which of them are independent."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from floodgate_torch.basics.seeds import Indices


@dataclass(frozen=True, eq=False)
class Blocks:
    """Blocks of one size, or of any sizes.

    Attributes:
        size: The rows in each; their mean if they differ.
        starts: Each block's first row, if they differ.
    """

    size: float = 1
    starts: Indices | None = None

    def of(self, rows: Indices) -> Indices:
        """The block of each row, counted from 0."""
        if self.starts is None:
            return rows // int(self.size)
        return np.searchsorted(self.starts, rows, side="right") - 1

    def count(self, rows: int) -> int:
        """How many the first so many rows reach into."""
        return int(self.of(np.array(rows - 1))) + 1

    def spans(self, rows: int, most: int) -> list[tuple[int, int]]:
        """So many rows, cut into stretches of about `most` that split no block."""
        if self.starts is None:
            cuts = list(range(0, rows, max(1, most // int(self.size)) * int(self.size)))
        else:
            cuts = np.unique(self.starts[self.of(np.arange(0, rows, most))]).tolist()
        return list(zip(cuts, [*cuts[1:], rows], strict=False))


ONE_ROW_EACH = Blocks()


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
class RunDesign:
    """What `guards.with_design` found. It refuses the other kinds, such as grids.

    Attributes:
        rows: The runs that it was found in.
        blocks: Those that depend on each other. A fold takes whole ones.
        rows_per_draw: How many runs share their inputs, and so explore as little as one.
        ties: Whether the inputs are so coarse that independent runs are often equal.
        origin: If the runs were regrouped, each one's place among the stored ones.
    """

    kind: DesignKind
    rows: int
    blocks: Blocks
    rows_per_draw: int = 1
    ties: bool = False
    origin: Indices | None = None

    def to_plain(self) -> dict[str, Any] | None:
        """None if the runs were regrouped, which is done anew each time."""
        kept = ("kind", "rows", "rows_per_draw", "ties")
        return {key: getattr(self, key) for key in kept} if self.origin is None else None

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any], block_size: int) -> "RunDesign":
        shared = max(1, int(plain["rows_per_draw"]))
        return cls(plain["kind"], plain["rows"], Blocks(block_size), shared, bool(plain["ties"]))
