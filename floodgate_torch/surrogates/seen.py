"""The record of the runs that a surrogate was fitted on. Those runs cannot judge it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray

from floodgate_torch.basics.seeds import Array, Hashes, Indices, fingerprints
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import Diagnostic
from floodgate_torch.inputs.joint import Inputs

#: So many runs are kept in full.
PROBE_INPUTS = 32
#: These stand in place of a fold, for a run that every model saw and for one that none did.
SEEN_BY_ALL = -1
FRESH = -2
#: Saving with four significant digits can move a value by this share of itself.
_ROUNDING = 6e-4
#: A row may pass the range of the runs by this share of its width, with no warning.
_SLACK = 0.05


def needs_positions(inputs: Inputs) -> bool:
    """Tell whether fresh runs can equal seen ones by chance, so that values identify no run."""
    if not all(marginal.discrete for marginal in inputs.marginals):
        return False
    tie_chances = [(marginal.pmf(marginal.atoms) ** 2).sum() for marginal in inputs.marginals]
    return bool(np.prod(tie_chances) > 1e-15)


def _identify(x: Array, rows: Indices, positional: bool) -> Hashes:
    return fingerprints(np.column_stack([x, rows]) if positional else x)


@dataclass(frozen=True)
class SeenRuns:
    """Hashes of the inputs of every training and validation run.

    Attributes:
        hashes: They are sorted and distinct.
        probe_inputs: A few of those runs in full, (probes, inputs), to recognise a rounded copy.
        positional: Whether a hash includes the run's position in its file.
        folds: For each hash, the fold whose model did not see it, or `SEEN_BY_ALL`. None if the
            surrogate was not cross-fitted.
        by_value: A record without positions, for other files. There is one only where rounding
            made runs tie.
        ranges: Each input's least and greatest value, (2, inputs). None before version 3.
    """

    hashes: Hashes
    probe_inputs: Array
    positional: bool
    folds: NDArray[np.int8] | None = None
    by_value: "SeenRuns | None" = None
    ranges: Array | None = None

    def fold_of(self, x: Array, rows: Indices) -> NDArray[np.int8]:
        """Give each run's fold, `SEEN_BY_ALL` or `FRESH`, from its inputs and its position."""
        hashes = _identify(x, rows, self.positional)
        # Sorted keys are several times faster to look up in a large record.
        order = hashes.argsort()
        places = np.searchsorted(self.hashes, hashes[order]).clip(max=len(self.hashes) - 1)
        recorded = SEEN_BY_ALL if self.folds is None else self.folds[places]
        folds = np.empty(len(x), dtype=np.int8)
        folds[order] = np.where(self.hashes[places] == hashes[order], recorded, FRESH)
        return folds

    def suited_to(self, chunks: Iterable[Array]) -> "SeenRuns":
        """Choose the record that can identify runs in a file, given its inputs chunk by chunk."""
        if self.by_value is None:
            return self
        start = matches = 0
        for x in chunks:
            matches += int((self.fold_of(x, np.arange(start, start + len(x))) != FRESH).sum())
            start += len(x)
        return self if matches == len(self.hashes) else self.by_value

    def of_fold(self, fold: int) -> "SeenRuns":
        """Give the record of just one fold's model, to which that fold's runs are fresh."""
        if self.folds is None:
            return self
        hashes = self.hashes[self.folds != fold]
        by_value = self.by_value and self.by_value.of_fold(fold)
        # A probe that is not in the record would be taken for a rounded copy.
        probes = self.probe_inputs
        if not self.positional:
            probes = probes[np.isin(fingerprints(probes), hashes)]
        return replace(self, hashes=hashes, probe_inputs=probes, folds=None, by_value=by_value)

    def for_heir(self, folds: int | None) -> "SeenRuns":
        """Give the record that a fit inherits, whose model k goes on from this one's model k.

        Args:
            folds: How many folds that fit has; None if it holds runs out.
        """
        kept = None
        if self.folds is not None and folds:
            kept = np.where(self.folds < folds, self.folds, np.int8(SEEN_BY_ALL))
        return replace(self, folds=kept, by_value=self.by_value and self.by_value.for_heir(folds))

    def joined(self, inherited: "SeenRuns") -> "SeenRuns":
        """Add an ancestor's runs. Positions count only if both records know runs by them."""
        if self.positional != inherited.positional:
            return (self.by_value or self).joined(inherited.by_value or inherited)
        folds = None
        if self.folds is not None:
            seen_by_all = np.full(len(inherited.hashes), SEEN_BY_ALL)
            folds = np.append(
                self.folds, seen_by_all if inherited.folds is None else inherited.folds
            )
        hashes, hash_folds = _distinct(np.append(self.hashes, inherited.hashes), folds)
        ends = np.vstack([ends for ends in (self.ranges, inherited.ranges) if ends is not None])
        return SeenRuns(
            hashes,
            np.unique(np.vstack([self.probe_inputs, inherited.probe_inputs]), axis=0),
            self.positional,
            hash_folds,
            self.by_value and inherited.by_value and self.by_value.joined(inherited.by_value),
            np.stack([ends.min(axis=0), ends.max(axis=0)]),
        )

    def extrapolation(self, inputs: Inputs, x: Array) -> Diagnostic | None:
        """Warn if some rows lie clearly beyond the runs, or outside an input's support."""
        # Without stored ranges, take the quantiles that so many runs would reach.
        tails = np.array([1, len(self.hashes)]) / (len(self.hashes) + 1)
        any_outside = np.zeros(len(x), dtype=bool)
        examples = {}
        for column, marginal in enumerate(inputs.marginals):
            if self.ranges is None and marginal.is_observed:
                continue
            low, high = marginal.quantile(tails) if self.ranges is None else self.ranges[:, column]
            slack = _SLACK * (high - low)
            # A range of several decades is left long before the values reach 0.
            skewed = low > 0 and np.median(self.probe_inputs[:, column]) < low + 0.2 * (high - low)
            slack_below = low * (1 - (low / high) ** _SLACK) if skewed else slack
            least, most = np.clip([low - slack_below, high + slack], *marginal.support)
            values = x[:, column]
            outside = (values < min(least, low)) | (values > max(most, high))
            if outside.any():
                any_outside |= outside
                example = {"value": values[outside][0], "low": low, "high": high}
                examples[inputs.names[column]] = example
        if not examples:
            return None
        names = list(examples)
        return Code.EXTRAPOLATION(rows=any_outside.sum(), inputs=names, **examples[names[0]])

    def to_plain(self) -> dict[str, Any]:
        """Give the record as a checkpoint stores it."""
        plain = {
            "hashes": torch.from_numpy(self.hashes.view(np.int64)),
            "witnesses": torch.from_numpy(self.probe_inputs),
            "positional": self.positional,
            "folds": None if self.folds is None else torch.from_numpy(self.folds),
            "ranges": None if self.ranges is None else torch.from_numpy(self.ranges),
        }
        return plain | ({"by_value": self.by_value.to_plain()} if self.by_value else {})

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any], inputs: int, models: int) -> Self:
        """Read a stored record, and check it against a surrogate's inputs and its folds' models."""

        def array(key: str) -> Any:
            return None if plain.get(key) is None else plain[key].cpu().numpy()

        hashes = array("hashes").view(np.uint64)
        if not len(hashes) or (hashes[1:] <= hashes[:-1]).any():
            raise ValueError("the record of seen runs is empty or out of order")
        probe_inputs = array("witnesses")
        if not len(probe_inputs) or probe_inputs.shape[1:] != (inputs,):
            raise ValueError("the record of seen runs does not fit the inputs")
        folds = array("folds")
        if folds is not None and (
            folds.shape != hashes.shape or folds.min() < SEEN_BY_ALL or folds.max() >= models
        ):
            raise ValueError("the record of seen runs does not fit the folds")
        by_value = (
            cls.from_plain(plain["by_value"], inputs, models) if "by_value" in plain else None
        )
        ranges = array("ranges")
        if ranges is not None:
            ranges = ranges.reshape(2, inputs)
        return cls(hashes, probe_inputs, bool(plain["positional"]), folds, by_value, ranges)


class Recorder:
    """Collects the runs of a fit, chunk by chunk.

    Args:
        ties: Whether rounding makes runs tie by chance. They are then recorded in both ways.
    """

    def __init__(self, inputs: Inputs, ties: bool) -> None:
        all_discrete = needs_positions(inputs)
        self.positional = all_discrete or ties
        ways = [True] if all_discrete else {False, ties}
        #: The hashes so far, with the runs' positions (True) or without them (False).
        self._hashes: dict[bool, list[Hashes]] = {positional: [] for positional in ways}
        self._ranges = np.full((2, len(inputs)), [[np.inf], [-np.inf]])

    def add(self, x: Array, rows: Indices) -> None:
        lowest, highest = self._ranges
        np.minimum(lowest, x.min(axis=0, initial=np.inf), out=lowest)
        np.maximum(highest, x.max(axis=0, initial=-np.inf), out=highest)
        for positional, hashes in self._hashes.items():
            hashes.append(_identify(x, rows, positional))

    def hashes(self) -> Hashes:
        """Give the hash by which each run so far is known in this file."""
        return np.concatenate(self._hashes[self.positional])

    def record(self, probe_inputs: Array, folds: Indices | None) -> SeenRuns:
        """Finish the record, given each added run's fold if there are folds."""

        def one_way(positional: bool, by_value: SeenRuns | None = None) -> SeenRuns:
            hashes, hash_folds = _distinct(np.concatenate(self._hashes[positional]), folds)
            return SeenRuns(hashes, probe_inputs, positional, hash_folds, by_value, self._ranges)

        return one_way(self.positional, one_way(False) if len(self._hashes) > 1 else None)


def _distinct(hashes: Hashes, folds: Indices | None) -> tuple[Hashes, NDArray[np.int8] | None]:
    """Sort the distinct hashes, with their folds. One in several folds was seen by every model."""
    if folds is None:
        # Sorting in place spares a copy, of what may be millions.
        hashes.sort()
        return hashes[np.append(True, hashes[1:] != hashes[:-1])], None
    distinct, first, places = np.unique(hashes, return_index=True, return_inverse=True)
    distinct_folds = folds[first].astype(np.int8)
    distinct_folds[places[distinct_folds[places] != folds]] = SEEN_BY_ALL
    return distinct, distinct_folds


class RoundedCopies:
    """Looks for seen runs whose last digits were lost, as in a file saved as text.

    A probe is also matched by chance when runs are dense. Decoys measure that: they take each
    input from a different probe, and stand a little aside.

    Attributes:
        points: The probes, and then as many decoys, (points, inputs).
        reach: How far rounding can have moved each of their values.
        column: The input with the most distinct values, by which runs are searched.
    """

    def __init__(self, seen: SeenRuns) -> None:
        probes = seen.probe_inputs
        count, inputs = probes.shape
        deviation = probes.std(axis=0)
        reach = np.minimum(_ROUNDING * np.maximum(np.abs(probes), deviation), 0.02 * deviation)
        rolled = (np.arange(count)[:, None] + np.arange(inputs)) % count
        self.reach = np.vstack([reach, np.take_along_axis(reach, rolled, axis=0)])
        self.points = np.vstack([probes, np.take_along_axis(probes, rolled, axis=0)])
        variety = [len(np.unique(values)) for values in probes.T]
        self.column = int(np.argmax(variety))
        self.points[count:, self.column] += 3 * self.reach[count:, self.column]
        self.matched = np.zeros(2 * count, dtype=bool)
        self.applies = not seen.positional and max(variety) > count / 2

    def add(self, x: Array) -> None:
        """Compare the points with some runs that the record does not hold."""
        order = x[:, self.column].argsort()
        keys = x[order, self.column]
        centres = self.points[:, self.column]
        reach = self.reach[:, self.column]
        starts = np.searchsorted(keys, centres - reach)
        stops = np.searchsorted(keys, centres + reach, side="right")
        for point in np.flatnonzero(~self.matched & (stops > starts)):
            gaps = np.abs(x[order[starts[point] : stops[point]]] - self.points[point])
            self.matched[point] = (gaps <= self.reach[point]).all(axis=1).any()

    def detected(self) -> bool:
        """Tell whether more probes were matched than chance explains."""
        probes, decoys = self.matched.reshape(2, -1).sum(axis=1).tolist()
        if not self.applies or not probes:
            return False
        # With several inputs a chance match is all but impossible, so a few are proof.
        if not decoys and self.points.shape[1] >= 4:
            return probes >= 2
        return probes - decoys > 3.3 * (probes + decoys) ** 0.5
