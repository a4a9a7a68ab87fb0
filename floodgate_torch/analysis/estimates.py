"""What the two passes found."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from floodgate_torch.analysis.draft_error import with_draft
from floodgate_torch.analysis.questions import Plan
from floodgate_torch.analysis.settings import AnalysisSettings
from floodgate_torch.engine.anchors import Anchors
from floodgate_torch.engine.intervals import Bounds, bounds
from floodgate_torch.engine.margins import Margins
from floodgate_torch.engine.state import State, Terms
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.seeds import Array, Mask


@dataclass(frozen=True)
class Estimates:
    """The passes' findings, and the outputs that they are about.

    Attributes:
        outputs: The outputs' names.
        scale: What each was divided by.
        constant: Which have one value in all the rows.
        inputs: The law.
        draft: The error of each index that is due to a drafted law, (outputs, questions).
        weights: If the outputs are one series. The findings then have one more row, for all of it.
        first: The row of the state that the first output has.
    """

    state: State
    anchors: Anchors | None
    margins: Margins
    outputs: Sequence[str]
    scale: Array
    constant: Mask
    inputs: Inputs
    draft: Array | None = None
    weights: Array | None = None
    first: int = 0

    def of_outputs(self) -> "Estimates":
        """Without the row of the series."""
        return self._rows(0, self.outputs, self.constant)

    def of_series(self) -> "Estimates":
        """That row alone."""
        return self._rows(len(self.outputs), [""], np.array([self.constant.all()]))

    def _rows(self, first: int, outputs: Sequence[str], constant: Mask) -> "Estimates":
        at = slice(first, first + len(outputs))
        return replace(
            self,
            anchors=self.anchors and _sliced(self.anchors, at),
            margins=_sliced(self.margins, at),
            outputs=outputs,
            constant=constant,
            draft=None if self.draft is None else self.draft[at],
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
        return replace(found, defined=found.defined & ~self.constant[:, None])


def _sliced(record: Any, at: slice) -> Any:
    """Every array of these records has the outputs on its first axis."""
    arrays = {name: own[at] for name, own in vars(record).items() if isinstance(own, np.ndarray)}
    return replace(record, **arrays)


def answers(found: Bounds, plan: Plan) -> Array:
    """Estimate, lower and upper end, (3, outputs, questions).

    A first-order index is 1 minus the total index of all the other inputs.
    """
    first = np.array([question.index == "first" for question in plan.questions])
    shares = plan.questions[0].index == "shapley"
    estimate = _adding_up(found.estimate, *found.interval) if shares else found.estimate
    values = np.concatenate([estimate[None], found.interval])[:, :, plan.places]
    return np.where(first, 1 - values[[0, 2, 1]], values)


def _adding_up(estimate: Array, lower: Array, upper: Array) -> Array:
    """Shares moved towards one end of their intervals, in proportion, until they add up to 1."""
    lacking = 1 - estimate.sum(axis=1, keepdims=True)
    room = np.where(lacking > 0, upper, lower) - estimate
    total = room.sum(axis=1, keepdims=True)
    return estimate + room * np.clip(lacking / np.where(total, total, 1), 0, 1)
