"""From the merged state to the fields of a result."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from floodgate_torch.analysis import advice, doubts
from floodgate_torch.analysis.draft_error import with_draft
from floodgate_torch.analysis.questions import Plan
from floodgate_torch.analysis.result import Result
from floodgate_torch.analysis.screening import Screen
from floodgate_torch.analysis.settings import AnalysisSettings
from floodgate_torch.engine.anchors import Anchors
from floodgate_torch.engine.intervals import PAPER_TERMS, Bounds, bounds, surrogate_error
from floodgate_torch.engine.margins import Margins
from floodgate_torch.engine.state import State, Terms
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.results.record import Interval, Screening, Stage, plain_numbers
from floodgate_torch.seeds import Array, Mask

#: A part of the runs with fewer than this is left out of the convergence.
_FEWEST_STAGE_ROWS = 50


@dataclass(frozen=True)
class Estimates:
    """What the two passes found, and the outputs that it is about.

    Attributes:
        outputs: The outputs' names.
        scale: What each was divided by.
        constant: Which have one value in all the rows.
        inputs: The law.
        draft: The error of each index that is due to a drafted law, (outputs, sets).
    """

    state: State
    anchors: Anchors | None
    margins: Margins
    outputs: Sequence[str]
    scale: Array
    constant: Mask
    inputs: Inputs
    draft: Array | None = None

    def bounds(self, settings: AnalysisSettings, terms: Terms, statements: int = 1) -> Bounds:
        """The bounds from some of the terms, with alpha shared among so many statements."""
        alpha = settings.alpha / statements
        found = bounds(settings.method, terms, self.anchors, self.margins, alpha)
        found = with_draft(found, self.draft, alpha)
        return replace(found, defined=found.defined & ~self.constant[:, None])


def to_result(
    estimates: Estimates, plan: Plan, settings: AnalysisSettings, screen: Screen | None = None
) -> Result:
    terms, outputs, anchors = estimates.state.compute(), estimates.outputs, estimates.anchors
    found = estimates.bounds(settings, terms)
    errors = plain_numbers(np.where(estimates.constant, np.nan, surrogate_error(terms)))
    widths = advice.width_split(
        found, settings.method, plan.places, terms.rows, estimates.margins.cross_fitted
    )
    means, covariances = _paper_moments(terms, plan.places, estimates.scale)
    return Result(
        settings.method,
        settings.alpha,
        terms.rows,
        terms.blocks,
        _intervals(found, outputs, plan, settings.method),
        surrogate_error=dict(zip(outputs, errors, strict=True)),
        warnings=_warnings(estimates, terms, found, plan, settings.method),
        notes=advice.anchor_notes(found, anchors, terms.rows) if anchors else [],
        width=dict(zip(outputs, widths, strict=True)),
        convergence=_convergence(estimates, plan, settings),
        screening=_screening(estimates, terms, screen, settings) if screen else {},
        means=plain_numbers(means),
        covariances=plain_numbers(covariances),
    )


def _answers(found: Bounds, plan: Plan) -> Array:
    """Estimate, lower and upper end, (3, intervals).

    A first-order index is 1 minus the total index of all the other inputs.
    """
    first = np.array([question.index == "first" for question in plan.questions])
    values = np.concatenate([found.estimate[None], found.interval])[:, :, plan.places]
    return np.where(first, 1 - values[[0, 2, 1]], values).reshape(3, -1)


def _intervals(found: Bounds, outputs: Sequence[str], plan: Plan, method: str) -> list[Interval]:
    labels = [(name, q.target, q.index) for name in outputs for q in plan.questions]
    answers = plain_numbers(_answers(found, plan).T)
    return [Interval(*at, method, *values) for at, values in zip(labels, answers, strict=True)]


def _warnings(
    estimates: Estimates, terms: Terms, found: Bounds, plan: Plan, method: str
) -> list[str]:
    worst, anchors = np.asarray(estimates.state.worst), estimates.anchors
    return [
        *(doubts.law_warnings(plan, terms, anchors, estimates.inputs) if anchors else []),
        *doubts.size_warnings(method, terms, estimates.margins.draws(terms)),
        *doubts.output_warnings(
            estimates.outputs,
            terms,
            worst,
            found,
            estimates.constant,
            estimates.margins.cross_fitted,
        ),
    ]


def _convergence(estimates: Estimates, plan: Plan, settings: AnalysisSettings) -> list[Stage]:
    stages, levels = [], estimates.state.levels
    for level in sorted(levels, reverse=True):
        terms = estimates.state.compute(level)
        enough = terms.rows >= _FEWEST_STAGE_ROWS and terms.blocks >= doubts.FEW_BLOCKS
        if enough or level == min(levels):
            _, lower, upper = _answers(estimates.bounds(settings, terms), plan)
            stages.append(Stage(terms.rows, lower.tolist(), upper.tolist()))
    return stages


def _screening(
    estimates: Estimates, terms: Terms, screen: Screen, settings: AnalysisSettings
) -> dict[str, Screening]:
    together = estimates.bounds(settings, terms, screen.statements).interval
    return {name: screen.verdicts(j, together[:, j]) for j, name in enumerate(estimates.outputs)}


def _paper_moments(terms: Terms, places: Sequence[int], scale: Array) -> tuple[Array, Array]:
    """Means, (intervals, 3), and covariances, (intervals, 3, 3), of (Mz, M, V) in units of y."""
    with np.errstate(over="ignore", invalid="ignore"):
        unit = scale[:, None, None] ** 2
        means = terms.mean[:, places] @ PAPER_TERMS.T * unit
        covariance = PAPER_TERMS @ terms.covariance[:, places] @ PAPER_TERMS.T
        covariance *= unit[..., None] ** 2
    return means.reshape(-1, 3), covariance.reshape(-1, 3, 3)
