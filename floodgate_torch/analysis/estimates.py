"""What the two passes found."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from floodgate_torch.analysis.draft_error import DraftError
from floodgate_torch.basics.names import name_positions
from floodgate_torch.basics.seeds import Array, Indices, Mask
from floodgate_torch.inference.anchors import Anchors
from floodgate_torch.inference.intervals import Bounds, Margin, bounds
from floodgate_torch.inference.margins import MarginRule
from floodgate_torch.inference.paired import PairedTerms, with_pairs
from floodgate_torch.inference.state import State, Terms
from floodgate_torch.inference.unseen import with_unseen
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.options.analysis import AnalysisSettings
from floodgate_torch.questions.estimand import Estimand
from floodgate_torch.runs.outputs import OutputSpec, too_large_to_list


@dataclass(frozen=True)
class Estimates:
    """The passes' findings, and the outputs that they are about.

    Attributes:
        outputs: The outputs' names.
        scale: What each was divided by.
        constant: Which have one value in all the rows.
        inputs: The law.
        draft: The error of each index that is due to a drafted law.
        weights, series: Of those that vary, each of which has one more row in the findings.
        pairs: If the runs have any.
        noise: Its share of the variance that the indices divide by, if runs were repeated.
        extrapolated: The part of each index that comes from inputs beyond the range of the runs.
        no_variance: The outputs and series whose tails are too long for a variance.
        looks_noisy: Whether runs that have no repeats look noisy.
        rows: Those of the state that the outputs have.
        computed: The terms so far, by level.
    """

    estimand: Estimand
    state: State
    anchors: Anchors | None
    margins: MarginRule
    outputs: Sequence[str]
    scale: Array
    constant: Mask
    inputs: Inputs
    draft: DraftError | None = None
    weights: Array | None = None
    series: Sequence[OutputSpec] = ()
    pairs: PairedTerms | None = None
    noise: Array | None = None
    extrapolated: Array | None = None
    no_variance: Mask | None = None
    looks_noisy: bool = False
    rows: Indices | slice = field(default_factory=lambda: slice(None))
    computed: dict[int, Terms] = field(default_factory=dict)

    def of_outputs(self) -> "Estimates":
        """Those that a result lists."""
        names, rows = listed_rows(self.outputs, self.series)
        return self._rows(rows, names)

    def of_series(self, number: int) -> "Estimates":
        """The row of one series as a whole."""
        return self._rows(np.array([len(self.outputs) + number]), [""])

    def of_steps(self, series: OutputSpec) -> "Estimates":
        rows = np.array(name_positions(series.outputs, self.outputs, "output"))
        return self._rows(rows, series.outputs)

    def _rows(self, at: Indices, outputs: Sequence[str]) -> "Estimates":
        whole = len(self.series)
        return replace(
            self,
            anchors=self.anchors and _sliced(self.anchors, at),
            margins=_sliced(self.margins, at),
            outputs=outputs,
            scale=np.append(self.scale, np.full(whole, np.nan))[at],
            constant=np.append(self.constant, np.zeros(whole, dtype=bool))[at],
            draft=self.draft and _sliced(self.draft, at),
            pairs=self.pairs and _sliced(self.pairs, at),
            noise=None if self.noise is None else self.noise[at],
            extrapolated=None if self.extrapolated is None else self.extrapolated[at],
            no_variance=None if self.no_variance is None else self.no_variance[at],
            rows=at,
        )

    def terms(self, level: int = 0) -> Terms:
        if level not in self.computed:
            self.computed[level] = self.state.compute(level, self.weights)
        own: Terms = _sliced(self.computed[level], self.rows)
        return own

    def bounds(self, settings: AnalysisSettings, terms: Terms, statements: int = 1) -> Bounds:
        """The bounds from some of the terms, with alpha shared among so many statements."""
        alpha = settings.alpha / statements
        # Until the surrogate-only pass has begun, there are only the paper's own bounds.
        method = (
            "classic" if settings.method == "anchored" and not self.anchors else settings.method
        )
        found = bounds(method, terms, self.anchors, self.margins, alpha)
        if self.draft:
            found = self.draft.added_to(found, alpha, settings.allows_for_unseen)
        defined = found.defined & ~self.constant[:, None]
        if self.no_variance is not None:
            defined &= ~self.no_variance[:, None]
        found = replace(found, defined=defined, range=self.estimand.range)
        if self.noise is not None:
            noise = self.noise[:, None]
            index = found.surrogate_index * (1 - noise) + noise * self.estimand.holds_noise
            found = replace(found, noise=noise, surrogate_index=index)
        whole = terms.blocks == sum(level.count for level in self.state.levels.values())
        from_pairs_alone = np.zeros_like(found.ends)
        if self.pairs and self.anchors and whole:
            paired = with_pairs(found, self.pairs, terms, self.anchors, alpha)
            if self.noise is None:
                # Without repeats, the difference within a pair may be noise, and no input's effect.
                gain = np.maximum(paired.smooth.interval[0] - found.smooth.interval[0], 0)
                from_pairs_alone[0] = gain * (1 - self.estimand.holds_noise)
            if self.looks_noisy:
                paired = paired.widened(Margin.UNSEEN, from_pairs_alone)
                paired = replace(paired, surrogate_index=found.surrogate_index)
            found = paired
        if not settings.allows_for_unseen:
            return found
        found = with_unseen(found, terms, self.anchors, self.margins, alpha)
        if not self.looks_noisy:
            found = found.widened(Margin.UNCHECKED, from_pairs_alone)
        if self.extrapolated is not None:
            found = found.widened(Margin.UNCHECKED, self.extrapolated)
        return found


def listed_rows(outputs: Sequence[str], series: Sequence[OutputSpec]) -> tuple[list[str], Indices]:
    """The outputs of a result, and their rows in the state. A very large series is just one."""
    large = too_large_to_list(len(outputs), series)
    hidden = {name for each in large for name in each.outputs}
    rows = {each.name: len(outputs) + series.index(each) for each in large}
    rows |= {name: at for at, name in enumerate(outputs) if name not in hidden}
    return list(rows), np.array(list(rows.values()))


def _sliced(record: Any, at: Indices | slice) -> Any:
    """Every array of these records has the outputs on its first axis."""
    arrays = {name: own[at] for name, own in vars(record).items() if isinstance(own, np.ndarray)}
    return replace(record, **arrays)
