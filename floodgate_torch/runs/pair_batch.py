"""Guided pairs, as a runs file holds them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from floodgate_torch.basics.seeds import Array, Hashes, Indices


@dataclass(frozen=True, eq=False)
class PairBatch:
    """New runs that each repeat an old run, picked with a known chance, with one group redrawn.

    Attributes:
        group: The names of the inputs that were redrawn.
        pool, chances: The fingerprint of each run that could be picked, and its chance in one pick.
        picked: The old run of each pair, as a place in the pool.
        x, y: The new runs, (pairs, inputs) and (pairs, outputs). A missing output is NaN.
    """

    group: tuple[str, ...]
    pool: Hashes
    chances: Array
    picked: Indices
    x: Array
    y: Array

    def to_plain(self) -> dict[str, Any]:
        """Return the batch as values that JSON holds."""
        arrays = {name: getattr(self, name).tolist() for name in ("pool", "chances", "picked", "x")}
        y = np.where(np.isfinite(self.y), self.y.astype(object), np.array(None))
        return {"group": self.group, **arrays, "y": y.tolist()}

    @classmethod
    def from_plain(cls, stored: Mapping[str, Any], inputs: int, outputs: int) -> "PairBatch":
        """Restore what `to_plain` gave, for runs with so many inputs and outputs."""
        pool = np.array(stored["pool"], dtype=np.uint64)
        picked = np.array(stored["picked"], dtype=np.int64)
        chances = np.array(stored["chances"], dtype=np.float64).reshape(pool.shape)
        if not ((chances > 0).all() and picked.min() >= 0 and picked.max() < len(pool)):
            raise ValueError("the pairs do not fit their pool")
        x = np.array(stored["x"], dtype=np.float64).reshape(len(picked), inputs)
        y = np.array(stored["y"], dtype=np.float64).reshape(len(picked), outputs)
        return cls(tuple(map(str, stored["group"])), pool, chances, picked, x, y)
