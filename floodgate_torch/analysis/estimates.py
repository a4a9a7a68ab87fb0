"""What the two passes found."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from floodgate_torch.analysis.draft_error import with_draft
from floodgate_torch.analysis.estimands.estimand import Estimand
from floodgate_torch.basics.seeds import Array, Mask
from floodgate_torch.engine.anchors import Anchors
from floodgate_torch.engine.intervals import Bounds, bounds
from floodgate_torch.engine.margins import MarginRule
from floodgate_torch.engine.paired import PairedTerms, with_pairs
from floodgate_torch.engine.state import State, Terms
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.options.analysis import AnalysisSettings
from floodgate_torch.runs.outputs import OutputSpec


@dataclass(frozen=True)
class Estimates:
    """The passes' findings, and the outputs that they are about.

    Attributes:
        outputs: The outputs' names.
        scale: What each was divided by.
        constant: Which have one value in all the rows.
        inputs: The law.
        draft: The error of each index that is due to a drafted law, (outputs, questions).
        weights, series: Of those that vary, each of which has one more row in the findings.
        pairs: If the runs have any.
        noise: Its share of the variance that the indices divide by, if runs were repeated.
        first: The row of the state that the first output has.
    """

    estimand: Estimand
    state: State
    anchors: Anchors | None
    margins: MarginRule
    outputs: Sequence[str]
    scale: Array
    constant: Mask
    inputs: Inputs
    draft: Array | None = None
    weights: Array | None = None
    series: Sequence[OutputSpec] = ()
    pairs: PairedTerms | None = None
    noise: Array | None = None
    first: int = 0

    def of_outputs(self) -> "Estimates":
        """Without the rows of the series."""
        return self._rows(0, self.outputs, self.constant)

    def of_series(self, number: int) -> "Estimates":
        """One such row alone."""
        return self._rows(len(self.outputs) + number, [""], np.array([False]))

    def _rows(self, first: int, outputs: Sequence[str], constant: Mask) -> "Estimates":
        at = slice(first, first + len(outputs))
        return replace(
            self,
            anchors=self.anchors and _sliced(self.anchors, at),
            margins=_sliced(self.margins, at),
            outputs=outputs,
            constant=constant,
            draft=None if self.draft is None else self.draft[at],
            pairs=self.pairs and _sliced(self.pairs, at),
            noise=None if self.noise is None else self.noise[at],
            first=first,
        )

    def terms(self, level: int = 0) -> Terms:
        every = self.state.compute(level, self.weights)
        own: Terms = _sliced(every, slice(self.first, self.first + len(self.outputs)))
        return own

    def bounds(self, settings: AnalysisSettings, terms: Terms, statements: int = 1) -> Bounds:
        """The bounds from some of the terms, with alpha shared among so many statements."""
        alpha = settings.alpha / statements
        # Until the surrogate-only pass has begun, there are only the paper's own bounds.
        method = (
            "classic" if settings.method == "anchored" and not self.anchors else settings.method
        )
        found = with_draft(
            bounds(method, terms, self.anchors, self.margins, alpha), self.draft, alpha
        )
        defined = found.defined & ~self.constant[:, None]
        found = replace(found, defined=defined, range=self.estimand.range)
        if self.noise is not None:
            noise = self.noise[:, None]
            index = found.surrogate_index * (1 - noise) + noise * self.estimand.holds_noise
            found = replace(found, noise=noise, surrogate_index=index)
        whole = terms.blocks == sum(level.count for level in self.state.levels.values())
        if self.pairs and self.anchors and whole:
            return with_pairs(found, self.pairs, terms, self.anchors, alpha)
        return found


def _sliced(record: Any, at: slice) -> Any:
    """Every array of these records has the outputs on its first axis."""
    arrays = {name: own[at] for name, own in vars(record).items() if isinstance(own, np.ndarray)}
    return replace(record, **arrays)
