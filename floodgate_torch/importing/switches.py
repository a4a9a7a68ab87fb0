"""Inputs that are empty while their switch is off. The simulator never reads them then."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from floodgate_torch.basics.seeds import Array, derive_seed, fingerprints, uniform_by_position
from floodgate_torch.inputs.marginals import Marginal

_MOST_LEVELS, _FEWEST_RUNS = 12, 5


@dataclass(frozen=True)
class Switch:
    """An input's `column`; that of the input which leaves it empty, and at which of its values."""

    column: int
    switch: int
    off: Array
    seen: Array

    def fill(self, x: Array, law: Marginal) -> int:
        """Draw the empty cells from the law, or like the other values. Returns their number."""
        empty = np.isnan(x[:, self.column]) & np.isin(x[:, self.switch], self.off)
        # Equal runs stay equal.
        keys = fingerprints(np.nan_to_num(x[empty])).view(np.int64)
        u, tied = (
            uniform_by_position(keys, derive_seed(0, "switch", self.column)),
            len(np.unique(self.seen)),
        )
        method: Any = (
            "linear" if tied > 0.7 * len(self.seen) and (self.seen % 1).any() else "inverted_cdf"
        )
        declared = law.law is not None and not law.labels
        x[empty, self.column] = (
            law.quantile(u) if declared else np.quantile(self.seen, u, method=method)
        )
        return int(empty.sum())


def switches_in(x: Array, y: Array) -> list[Switch]:
    """From some runs. Those with an empty input must have outputs, or they merely failed."""
    gaps, found = np.isnan(x), []
    for column in np.flatnonzero(gaps.any(axis=0)):
        empty = gaps[:, column]
        if min(empty.sum(), (~empty).sum()) < _FEWEST_RUNS or np.isfinite(y[empty]).mean() < 0.5:
            continue
        for switch in range(x.shape[1]):
            known, values = ~gaps[:, switch], x[:, switch]
            off, on = np.unique(values[empty & known]), np.unique(values[~empty & known])
            few = len(off) and len(off) + (len(on) if len(off) > 1 else 0) <= _MOST_LEVELS
            if few and known.all() and not np.isin(off, on).any():
                found.append(Switch(int(column), switch, off, x[~empty, column]))
                break
    return found
