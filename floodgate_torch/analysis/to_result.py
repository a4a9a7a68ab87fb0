"""From the merged state to the fields of a result."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from floodgate_torch.analysis import advice, doubts
from floodgate_torch.analysis.advice import Prospects
from floodgate_torch.analysis.estimates import Estimates, answers
from floodgate_torch.analysis.questions import Plan
from floodgate_torch.analysis.result import Result
from floodgate_torch.analysis.screening import Screen
from floodgate_torch.analysis.settings import AnalysisSettings
from floodgate_torch.engine.intervals import PAPER_TERMS, Bounds, surrogate_error
from floodgate_torch.engine.state import Terms
from floodgate_torch.results.record import Aggregate, Interval, Screening, Stage, plain_numbers
from floodgate_torch.results.views import mean_over_outputs
from floodgate_torch.seeds import Array

#: A part of the runs with fewer than this is left out of the convergence.
_FEWEST_STAGE_ROWS = 50


def to_result(
    every: Estimates,
    plan: Plan,
    settings: AnalysisSettings,
    screen: Screen | None = None,
    prospects: Prospects | None = None,
) -> Result:
    """With no `prospects`, there is no advice."""
    estimates = every.of_outputs()
    terms, outputs, anchors = estimates.terms(), estimates.outputs, estimates.anchors
    found = estimates.bounds(settings, terms)
    errors = plain_numbers(np.where(estimates.constant, np.nan, surrogate_error(terms)))
    widths = advice.widths(found, plan.places, prospects) if prospects else []
    means, covariances = _paper_moments(terms, plan.places, estimates.scale)
    result = Result(
        settings.method,
        settings.alpha,
        terms.rows,
        terms.blocks,
        _intervals(found, outputs, plan, settings.method),
        surrogate_error=dict(zip(outputs, errors, strict=True)),
        warnings=_warnings(estimates, terms, found, plan, settings.method),
        notes=[*plan.notes, *(advice.anchor_notes(found, anchors, terms.rows) if anchors else [])],
        width=dict(zip(outputs, widths, strict=False)),
        convergence=_convergence(estimates, plan, settings),
        screening=_screening(estimates, terms, screen, settings) if screen else {},
        means=plain_numbers(means),
        covariances=plain_numbers(covariances),
        constant_outputs=np.array(outputs)[estimates.constant].tolist(),
    )
    if every.weights is None:
        return with_mean_over_outputs(result)
    whole = every.of_series()
    pooled = whole.bounds(settings, whole.terms())
    return replace(
        result,
        aggregates=[_aggregate(i) for i in _intervals(pooled, [""], plan, settings.method)],
        aggregation="variance",
        aggregate_width=advice.widths(pooled, plan.places, prospects)[0] if prospects else None,
    )


def provisional(every: Estimates, plan: Plan, settings: AnalysisSettings) -> Result:
    """Only the intervals so far."""
    estimates = every.of_outputs()
    terms = estimates.terms()
    intervals = _intervals(
        estimates.bounds(settings, terms), estimates.outputs, plan, settings.method
    )
    return Result(settings.method, settings.alpha, terms.rows, terms.blocks, intervals)


def with_mean_over_outputs(result: Result) -> Result:
    if not (aggregates := mean_over_outputs(result)):
        return result
    widths = [own for name, own in result.width.items() if name not in result.constant_outputs]
    width = advice.mean_of(widths) if widths else None
    return replace(result, aggregates=aggregates, aggregation="equal", aggregate_width=width)


def _aggregate(own: Interval) -> Aggregate:
    return Aggregate(own.input, own.index, own.method, own.estimate, own.lower, own.upper)


def _intervals(found: Bounds, outputs: Sequence[str], plan: Plan, method: str) -> list[Interval]:
    labels = [(name, q.target, q.index) for name in outputs for q in plan.questions]
    values = plain_numbers(answers(found, plan).reshape(3, -1).T)
    return [Interval(*at, method, *own) for at, own in zip(labels, values, strict=True)]


def _warnings(
    estimates: Estimates, terms: Terms, found: Bounds, plan: Plan, method: str
) -> list[str]:
    anchors, names = estimates.anchors, estimates.outputs
    return [
        *(doubts.law_warnings(plan, terms, anchors, estimates.inputs) if anchors else []),
        *doubts.size_warnings(method, terms, estimates.margins.draws(terms)),
        *doubts.output_warnings(
            names,
            terms,
            estimates.state.largest_errors[: len(names)],
            found,
            estimates.constant,
            estimates.margins.cross_fitted,
            in_a_series=estimates.weights is not None,
        ),
    ]


def _convergence(estimates: Estimates, plan: Plan, settings: AnalysisSettings) -> list[Stage]:
    stages, levels = [], estimates.state.levels
    for level in sorted(levels, reverse=True):
        terms = estimates.terms(level)
        enough = terms.rows >= _FEWEST_STAGE_ROWS and terms.blocks >= doubts.FEW_BLOCKS
        if enough or level == min(levels):
            _, lower, upper = answers(estimates.bounds(settings, terms), plan).reshape(3, -1)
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
