"""From the merged state to the fields of a result."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from floodgate_torch.analysis.diagnostics import (
    FEW_BLOCKS,
    law_warnings,
    output_warnings,
    pairs_notes,
    points_notes,
    size_warnings,
)
from floodgate_torch.analysis.estimates import Estimates
from floodgate_torch.analysis.result import Result
from floodgate_torch.analysis.screening import Screen
from floodgate_torch.analysis.widths import WaysToNarrow, mean_of, widths
from floodgate_torch.basics.seeds import Array
from floodgate_torch.inference.intervals import PAPER_TERMS, Bounds, surrogate_error
from floodgate_torch.inference.state import Terms
from floodgate_torch.options.analysis import AnalysisSettings
from floodgate_torch.questions.estimand import Estimand
from floodgate_torch.results.record import (
    ENDS,
    Aggregate,
    DependentGroup,
    Interval,
    Screening,
    SeriesAggregates,
    Stage,
    plain_numbers,
)
from floodgate_torch.results.views import main_series, mean_over_outputs
from floodgate_torch.runs.outputs import OutputSpec, too_large_to_list

#: A part of the runs with fewer than this is left out of the convergence.
_FEWEST_STAGE_ROWS = 50


def to_result(
    every: Estimates,
    settings: AnalysisSettings,
    series: Sequence[OutputSpec] = (),
    screen: Screen | None = None,
    ways: WaysToNarrow | None = None,
    derived: Mapping[str, str] | None = None,
) -> Result:
    """With no `ways`, there is no advice."""
    estimates, estimand = every.of_outputs(), every.estimand
    series = [each for each in series if each not in too_large_to_list(len(every.outputs), series)]
    terms, outputs, anchors = estimates.terms(), estimates.outputs, estimates.anchors
    found = estimates.bounds(settings, terms)
    errors = plain_numbers(np.where(estimates.constant, np.nan, surrogate_error(terms)))
    means, covariances = _paper_moments(terms, estimand.places, estimates.scale)
    result = replace(
        provisional(every, settings),
        surrogate_error=dict(zip(outputs, errors, strict=True)),
        width=dict(zip(outputs, widths(found, estimand.places, ways), strict=True)) if ways else {},
        convergence=_convergence(estimates, settings),
        screening=_screening(estimates, terms, screen, settings) if screen else {},
        means=plain_numbers(means),
        covariances=plain_numbers(covariances),
        constant_outputs=np.array(outputs)[estimates.constant].tolist(),
        series=list(series),
        series_aggregates=[_series_aggregates(every, each, settings, ways) for each in series],
        pairs=estimand.pairs,
        derived=dict(derived or {}),
        dependent_groups=_dependent_groups(found, outputs, estimand),
    )
    return with_aggregates(result).with_diagnostics(
        [
            *(law_warnings(estimand, terms, anchors, estimates.inputs) if anchors else []),
            *size_warnings(settings.method, terms, estimates.margins.draws(terms)),
            *output_warnings(estimates, terms, found),
            *estimand.diagnostics,
            *pairs_notes(found, estimand),
            *(points_notes(found, anchors, terms.rows) if anchors else []),
        ]
    )


def provisional(every: Estimates, settings: AnalysisSettings) -> Result:
    """Only the intervals."""
    estimates = every.of_outputs()
    terms, questions, method = estimates.terms(), every.estimand.questions, settings.method
    values = every.estimand.answers(estimates.bounds(settings, terms)).reshape(len(ENDS), -1).T
    labels = [(name, q.target, q.index) for name in estimates.outputs for q in questions]
    intervals = [
        Interval(*at, method, *own) for at, own in zip(labels, plain_numbers(values), strict=True)
    ]
    result = Result(method, settings.alpha, terms.rows, terms.blocks, intervals)
    return replace(result, allows_for_unseen=settings.allows_for_unseen)


def _series_aggregates(
    every: Estimates, series: OutputSpec, settings: AnalysisSettings, ways: WaysToNarrow | None
) -> SeriesAggregates:
    if series not in every.series:
        return SeriesAggregates()
    whole, estimand = every.of_series(every.series.index(series)), every.estimand
    found = whole.bounds(settings, whole.terms())
    answers = zip(estimand.questions, plain_numbers(estimand.answers(found)[:, 0].T), strict=True)
    aggregates = [Aggregate(q.target, q.index, settings.method, *own) for q, own in answers]
    width = widths(found, estimand.places, ways)[0] if ways else None
    return SeriesAggregates(aggregates, width, _dependent_groups(found, [series.name], estimand))


def _dependent_groups(
    found: Bounds, outputs: Sequence[str], estimand: Estimand
) -> list[DependentGroup]:
    values = found.values
    return [
        DependentGroup(output, members, *plain_numbers(values[:, j, place]))
        for j, output in enumerate(outputs)
        for place, members in estimand.together.items()
    ]


def with_aggregates(result: Result) -> Result:
    """Those of the main series, or else the mean over the outputs."""
    for series, own in zip(result.series, result.series_aggregates, strict=True):
        if series is main_series(result) and own.aggregates:
            return replace(
                result, aggregates=own.aggregates, aggregation="variance", aggregate_width=own.width
            )
    if not (aggregates := mean_over_outputs(result)):
        return result
    aside = {*result.constant_outputs, *result.derived}
    varying = [own for name, own in result.width.items() if name not in aside]
    width = mean_of(varying) if varying else None
    return replace(result, aggregates=aggregates, aggregation="equal", aggregate_width=width)


def _convergence(estimates: Estimates, settings: AnalysisSettings) -> list[Stage]:
    stages, levels = [], estimates.state.levels
    for level in sorted(levels, reverse=True):
        terms = estimates.terms(level)
        enough = terms.rows >= _FEWEST_STAGE_ROWS and terms.blocks >= FEW_BLOCKS
        if enough or level == min(levels):
            answers = estimates.estimand.answers(estimates.bounds(settings, terms))
            stages.append(Stage(terms.rows, *answers[1:].reshape(4, -1).tolist()))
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
