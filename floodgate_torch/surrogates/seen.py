"""The record of the runs that a surrogate was fitted on. The method is void on those."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import torch
from numpy.typing import NDArray

from floodgate_torch.basics.seeds import Array, Hashes, Indices, fingerprints
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import Diagnostic
from floodgate_torch.inputs.joint import Inputs

PROBE_INPUTS = 32
#: In place of a fold: a run that every model saw, and one that none did.
SEEN_BY_ALL, FRESH = -1, -2
#: How far saving with four significant digits can move a value, as a share of itself.
_ROUNDING = 6e-4
#: Of its width, how far a row may pass the range of the runs with no warning.
_SLACK = 0.05


def needs_positions(inputs: Inputs) -> bool:
    """Whether fresh runs can equal seen ones by chance, so that values do not identify a run."""
    if not all(law.discrete for law in inputs.marginals):
        return False
    return bool(np.prod([(law.law.pmf(law.atoms) ** 2).sum() for law in inputs.marginals]) > 1e-15)


def identify(x: Array, rows: Indices, positional: bool) -> Hashes:
    """The hashes by which runs are known."""
    return fingerprints(np.column_stack([x, rows]) if positional else x)


@dataclass(frozen=True)
class SeenRuns:
    """Hashes of the inputs of every training and validation run.

    Attributes:
        hashes: Sorted and distinct.
        probe_inputs: A few of those runs in full, (probes, inputs), to recognise a rounded copy.
        positional: Whether a hash includes the run's position in its file.
        folds: For each hash, the fold whose model did not see it, or `SEEN_BY_ALL`. None if the
            surrogate was not cross-fitted.
        by_value: For another file, a record without positions. Only where rounding made runs tie.
        ranges: Each input's least and greatest value, (2, inputs). None before version 3.
    """

    hashes: Hashes
    probe_inputs: Array
    positional: bool
    folds: NDArray[np.int8] | None = None
    by_value: "SeenRuns | None" = None
    ranges: Array | None = None

    def extrapolation(self, inputs: Inputs, x: Array) -> list[Diagnostic]:
        """A warning, if some rows lie clearly beyond the runs, or outside the law's support."""
        tails, found = np.array([1, len(self.hashes)]) / (len(self.hashes) + 1), []
        outside = np.zeros(x.shape, dtype=bool)
        for j, law in enumerate(inputs.marginals):
            if self.ranges is None and law.law is None:
                continue
            low, high = law.quantile(tails) if self.ranges is None else self.ranges[:, j]
            slack = _SLACK * (high - low)
            # A range of several decades is left long before the values reach 0.
            skewed = low > 0 and np.median(self.probe_inputs[:, j]) < low + 0.2 * (high - low)
            below = low * (1 - (low / high) ** _SLACK) if skewed else slack
            least, most = np.clip([low - below, high + slack], *law.support)
            outside[:, j] = (x[:, j] < min(least, low)) | (x[:, j] > max(most, high))
            if outside[:, j].any():
                found.append(
                    (inputs.names[j], {"value": x[outside[:, j], j][0], "low": low, "high": high})
                )
        names, rows = [name for name, _ in found], outside.any(axis=1).sum()
        return [Code.EXTRAPOLATION(rows=rows, inputs=names, **first) for _, first in found[:1]]

    def suited_to(self, chunks: Iterable[Array]) -> "SeenRuns":
        """The record that can identify runs in the file whose inputs these are."""
        if self.by_value is None:
            return self
        start = matches = 0
        for x in chunks:
            matches += int((self.fold_of(x, np.arange(start, start + len(x))) != FRESH).sum())
            start += len(x)
        return self if matches == len(self.hashes) else self.by_value

    def fold_of(self, x: Array, rows: Indices) -> NDArray[np.int8]:
        """Each run's fold, `SEEN_BY_ALL` or `FRESH`, given its inputs and its place in the file."""
        hashes = identify(x, rows, self.positional)
        # Sorted keys search several times faster in a large record.
        order = hashes.argsort()
        places = np.searchsorted(self.hashes, hashes[order]).clip(max=len(self.hashes) - 1)
        recorded = SEEN_BY_ALL if self.folds is None else self.folds[places]
        found = np.empty(len(x), dtype=np.int8)
        found[order] = np.where(self.hashes[places] == hashes[order], recorded, FRESH)
        return found

    def to_plain(self) -> dict[str, Any]:
        return {
            "hashes": torch.from_numpy(self.hashes.view(np.int64)),
            "witnesses": torch.from_numpy(self.probe_inputs),
            "positional": self.positional,
            "folds": None if self.folds is None else torch.from_numpy(self.folds),
            "ranges": None if self.ranges is None else torch.from_numpy(self.ranges),
        } | ({"by_value": self.by_value.to_plain()} if self.by_value else {})

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any], inputs: int, models: int) -> "SeenRuns":
        hashes, probe_inputs = (
            plain["hashes"].cpu().numpy().view(np.uint64),
            plain["witnesses"].cpu().numpy(),
        )
        if not len(hashes) or (hashes[1:] <= hashes[:-1]).any():
            raise ValueError("the record of seen runs is empty or out of order")
        if not len(probe_inputs) or probe_inputs.shape[1:] != (inputs,):
            raise ValueError("the record of seen runs does not fit the inputs")
        folds = None if plain.get("folds") is None else plain["folds"].cpu().numpy()
        if folds is not None and (
            folds.shape != hashes.shape or not SEEN_BY_ALL <= folds.min() <= folds.max() < models
        ):
            raise ValueError("the record of seen runs does not fit the folds")
        by_value = None
        if "by_value" in plain:
            by_value = cls.from_plain(plain["by_value"], inputs, models)
        ranges = (
            None
            if plain.get("ranges") is None
            else plain["ranges"].cpu().numpy().reshape(2, inputs)
        )
        return cls(hashes, probe_inputs, bool(plain["positional"]), folds, by_value, ranges)


class Recorder:
    """Collects the runs of a fit, given the law and whether rounding makes runs tie by chance."""

    def __init__(self, inputs: Inputs, ties: bool) -> None:
        # For each way of knowing a run, with its position or without, the hashes so far.
        ways = [True] if needs_positions(inputs) else [True, False] if ties else [False]
        self._hashes: dict[bool, list[Hashes]] = {positional: [] for positional in ways}
        self._ranges = np.full((2, len(inputs)), [[np.inf], [-np.inf]])

    def add(self, x: Array, rows: Indices) -> None:
        self._ranges[0] = np.minimum(self._ranges[0], x.min(axis=0, initial=np.inf))
        self._ranges[1] = np.maximum(self._ranges[1], x.max(axis=0, initial=-np.inf))
        for positional, hashes in self._hashes.items():
            hashes.append(identify(x, rows, positional))

    def hashes(self) -> Hashes:
        return np.concatenate(next(iter(self._hashes.values())))

    def record(self, probe_inputs: Array, folds: Indices | None = None) -> SeenRuns:
        """Given each added run's fold, if there are folds."""
        record = None
        for positional, parts in reversed(self._hashes.items()):
            every = np.concatenate(parts)
            if folds is None:
                hashes, judges = np.unique(every), None
            else:
                hashes, first, inverse = np.unique(every, return_index=True, return_inverse=True)
                judges = folds[first].astype(np.int8)
                judges[inverse[judges[inverse] != folds]] = SEEN_BY_ALL
            record = SeenRuns(hashes, probe_inputs, positional, judges, record, self._ranges)
        return cast(SeenRuns, record)


class RoundedCopies:
    """Looks for seen runs whose last digits were lost, as in a file saved as text.

    A probe is also matched by chance when runs are dense. Decoys measure that: they take each
    input from a different probe, and stand a little aside.
    """

    def __init__(self, seen: SeenRuns) -> None:
        real = seen.probe_inputs
        spread = real.std(axis=0)
        reach = np.minimum(_ROUNDING * np.maximum(np.abs(real), spread), 0.02 * spread)
        rolled = (np.arange(len(real))[:, None] + np.arange(real.shape[1])) % len(real)
        self.reach = np.vstack([reach, np.take_along_axis(reach, rolled, axis=0)])
        self.points = np.vstack([real, np.take_along_axis(real, rolled, axis=0)])
        variety = [len(np.unique(column)) for column in real.T]
        self.column = int(np.argmax(variety))
        self.points[len(real) :, self.column] += 3 * self.reach[len(real) :, self.column]
        self.matched = np.zeros(len(self.points), dtype=bool)
        self.applies = not seen.positional and max(variety) > len(real) / 2

    def add(self, x: Array) -> None:
        """Take runs that the record does not hold."""
        order = x[:, self.column].argsort()
        keys = x[order, self.column]
        centres, reaches = self.points[:, self.column], self.reach[:, self.column]
        starts = np.searchsorted(keys, centres - reaches)
        stops = np.searchsorted(keys, centres + reaches, side="right")
        for point in np.flatnonzero(~self.matched & (stops > starts)):
            gaps = np.abs(x[order[starts[point] : stops[point]]] - self.points[point])
            self.matched[point] = (gaps <= self.reach[point]).all(axis=1).any()

    def found(self) -> bool:
        real, decoys = (int(half.sum()) for half in np.split(self.matched, 2))
        if not self.applies or not real:
            return False
        # With several inputs a chance match is all but impossible, so a few are proof.
        if not decoys and self.points.shape[1] >= 4:
            return real >= 2
        return bool(real - decoys > 3.3 * np.sqrt(real + decoys))
