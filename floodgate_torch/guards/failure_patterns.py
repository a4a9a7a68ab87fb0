"""Which outputs fail together, so that one that often fails need not cost the others their runs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from floodgate_torch.basics.seeds import Mask
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import Diagnostic
from floodgate_torch.runs.store import RunStore, chunks

#: Outputs share their runs if that costs none of them more than this share of all runs.
_TOLERATED = 0.05
#: Past so many patterns, a further one counts as the failure of all outputs.
_MOST_PATTERNS = 4096


class FailurePatterns:
    """Counts the runs by which of their outputs have no value."""

    def __init__(self, outputs: int) -> None:
        self.outputs = outputs
        #: Pattern -> its runs, and where the first is. In the order in which they were met.
        self.found: dict[bytes, tuple[int, str]] = {}

    def add(self, missing: Mask, locate: Callable[[int], str]) -> None:
        """Take a chunk, (runs, outputs)."""
        if not len(rows := np.flatnonzero(missing.any(axis=1))):
            return
        _, first, counts = np.unique(missing[rows], axis=0, return_index=True, return_counts=True)
        for row, count in sorted(zip(rows[first].tolist(), counts.tolist(), strict=True)):
            key = missing[row].tobytes()
            if key not in self.found and len(self.found) >= _MOST_PATTERNS:
                key = np.ones(self.outputs, dtype=bool).tobytes()
            before, place = self.found.get(key) or (0, locate(row))
            self.found[key] = before + count, place

    def _table(self) -> tuple[Mask, np.ndarray]:
        patterns = np.frombuffer(b"".join(self.found), dtype=bool).reshape(-1, self.outputs)
        return patterns, np.array([count for count, _ in self.found.values()], dtype=np.int64)

    def failed(self, outputs: Sequence[int]) -> tuple[int, str]:
        """The runs that lack any of these outputs, and where the first is."""
        patterns, counts = self._table()
        hit = np.asarray(patterns[:, outputs].any(axis=1))
        places = [place for (_, place), own in zip(self.found.values(), hit, strict=True) if own]
        return int(counts[hit].sum()), "".join(places[:1])

    def cohorts(self, rows: int) -> list[list[int]]:
        """Sets of outputs that can share their runs, the most complete first."""
        if not self.found:
            return [list(range(self.outputs))]
        patterns, counts = self._table()
        left, cohorts = np.argsort(counts @ patterns, kind="stable").tolist(), []
        while left:
            lost, cohort = patterns[:, left[0]], []
            most = counts @ lost + _TOLERATED * rows
            for output in left:
                if counts @ (lost | patterns[:, output]) <= most:
                    lost = lost | patterns[:, output]
                    cohort.append(output)
            cohorts.append(sorted(cohort))
            left = np.array(left)[~np.isin(left, cohort)].tolist()
        return cohorts


@dataclass(frozen=True)
class Cohort:
    """Outputs that share their runs, and how many of the runs lack one of them."""

    outputs: list[int]
    names: list[str]
    failed: int


def output_cohorts(runs: RunStore) -> list[Cohort]:
    """The most complete first."""
    patterns = FailurePatterns(len(runs.outputs))
    for _, x, y in chunks(runs) if len(runs.outputs) > 1 else ():
        patterns.add(~np.isfinite(y) | ~np.isfinite(x).all(axis=1, keepdims=True), str)
    return [
        Cohort(own, [runs.outputs[output] for output in own], patterns.failed(own)[0])
        for own in patterns.cohorts(len(runs))
    ]


def set_aside_warnings(cohorts: Sequence[Cohort], rows: int) -> list[Diagnostic]:
    names = [name for cohort in cohorts for name in cohort.names]
    return [
        Code.OUTPUT_SET_ASIDE(outputs=names, failed=first.failed, several=len(names) > 1, runs=rows)
        for first in cohorts[:1]
    ]
