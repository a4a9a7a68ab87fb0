"""Which consecutive rows form each independent block."""

from dataclasses import dataclass

import numpy as np

from floodgate_torch.seeds import Indices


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
