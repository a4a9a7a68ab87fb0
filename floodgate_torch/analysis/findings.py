"""From the merged state to the fields of a result."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from floodgate_torch.analysis import advice
from floodgate_torch.analysis.questions import Plan
from floodgate_torch.analysis.result import Result
from floodgate_torch.analysis.screening import Screen
from floodgate_torch.analysis.selection import FEWEST_ROWS
from floodgate_torch.engine.anchors import Anchors
from floodgate_torch.engine.intervals import PAPER_TERMS, Bounds, bounds, surrogate_error
from floodgate_torch.engine.state import State, Terms
from floodgate_torch.results.record import Interval, Stage, plain_numbers
from floodgate_torch.seeds import Array, Mask


@dataclass(frozen=True)
class Findings:
    """Both passes' outcome, and what is needed to read it.

    Attributes:
        outputs: The outputs' names.
        scale: What each was divided by.
        constant: Which have one value in all the rows.
    """

    method: str
    alpha: float
    plan: Plan
    screen: Screen | None
    outputs: Sequence[str]
    scale: Array
    constant: Mask
    state: State
    anchors: Anchors | None

    def _bounds(self, terms: Terms, alpha: float) -> Bounds:
        found = bounds(self.method, terms, self.anchors, alpha)
        return replace(found, defined=found.defined & ~self.constant[:, None])

    def _answers(self, found: Bounds) -> Array:
        """Estimate, lower and upper end, (3, intervals).

        A first-order index is 1 minus the total index of all the other inputs.
        """
        places = [question.place for question in self.plan.questions]
        first = np.array([question.index == "first" for question in self.plan.questions])
        values = np.concatenate([found.estimate[None], found.interval])[:, :, places]
        return np.where(first, 1 - values[[0, 2, 1]], values).reshape(3, -1)

    def _convergence(self) -> list[Stage]:
        stages = []
        for level in sorted(self.state.levels, reverse=True):
            terms = self.state.compute(level)
            enough = terms.rows >= 2.5 * FEWEST_ROWS and terms.blocks >= advice.FEW_BLOCKS
            if enough or level == min(self.state.levels):
                _, lower, upper = self._answers(self._bounds(terms, self.alpha))
                stages.append(Stage(terms.rows, lower.tolist(), upper.tolist()))
        return stages

    def result(self) -> Result:
        terms, questions = self.state.compute(), self.plan.questions
        found, places = self._bounds(terms, self.alpha), [q.place for q in questions]
        labels = [(name, q.target, q.index) for name in self.outputs for q in questions]
        answers = plain_numbers(self._answers(found).T)
        worst = np.asarray(self.state.worst)
        warnings = advice.anchor_warnings(self.plan, terms, self.anchors) if self.anchors else []
        warnings += advice.size_warnings(self.method, terms)
        warnings += advice.output_warnings(self.outputs, terms, worst, found, self.constant)
        screening = {}
        if self.screen:
            together = self._bounds(terms, self.alpha / self.screen.statements).interval
            screening = {
                name: self.screen.verdicts(j, together[:, j]) for j, name in enumerate(self.outputs)
            }
        with np.errstate(over="ignore", invalid="ignore"):
            unit = self.scale[:, None, None] ** 2
            means = terms.mean[:, places] @ PAPER_TERMS.T * unit
            covariance = PAPER_TERMS @ terms.covariance[:, places] @ PAPER_TERMS.T
            covariance *= unit[..., None] ** 2
        eps2 = plain_numbers(np.where(self.constant, np.nan, surrogate_error(terms)))
        widths = advice.width_split(found, self.method, places)
        return Result(
            self.method,
            self.alpha,
            terms.rows,
            terms.blocks,
            [
                Interval(*at, self.method, *values)
                for at, values in zip(labels, answers, strict=True)
            ],
            surrogate_error=dict(zip(self.outputs, eps2, strict=True)),
            warnings=warnings,
            notes=advice.anchor_notes(found, self.anchors) if self.anchors else [],
            width=dict(zip(self.outputs, widths, strict=True)),
            convergence=self._convergence(),
            screening=screening,
            means=plain_numbers(means.reshape(-1, 3)),
            covariances=plain_numbers(covariance.reshape(-1, 3, 3)),
        )
