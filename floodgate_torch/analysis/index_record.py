"""From the estimates of the indices to a record."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import Any, TypeVar

import numpy as np

from floodgate_torch.analysis.advice import WaysToNarrow, mean_width, with_next_steps
from floodgate_torch.analysis.doubts import FEW_BLOCKS, FEW_ROWS
from floodgate_torch.basics.names import name_positions
from floodgate_torch.basics.seeds import Array
from floodgate_torch.diagnostics.diagnostic import Diagnostic
from floodgate_torch.inference.bounds import PAPER_TERMS, surrogate_error
from floodgate_torch.inference.engine import Engine
from floodgate_torch.inference.estimates import Estimates
from floodgate_torch.problem.problem import Problem
from floodgate_torch.questions.indices import IndexKind
from floodgate_torch.questions.question import Analysis
from floodgate_torch.questions.summaries import Summaries
from floodgate_torch.results.answers import ALL_OUTPUTS, ENDS, Width, plain_numbers
from floodgate_torch.results.arrays import on_grid
from floodgate_torch.results.record import Cells, ResultRecord, Stage, packed
from floodgate_torch.results.views import main_series, mean_over_outputs
from floodgate_torch.runs.outputs import OutputSpec, too_large_to_list

_Record = TypeVar("_Record", bound=ResultRecord)


def provisional_record(
    indices: IndexKind, listed: Estimates, outputs: Sequence[str]
) -> ResultRecord:
    """Record just the intervals. The estimates have one row for each of the `outputs`."""
    settings = listed.settings
    terms = listed.terms()
    answers = indices.answers(indices.values(listed.bounds()), outputs)
    return ResultRecord(
        settings.method,
        settings.alpha,
        terms.rows,
        terms.blocks,
        answers,
        allows_for_unseen=settings.allows_for_unseen,
    )


def outputs_record(
    indices: IndexKind, listed: Estimates, outputs: Sequence[str], scale: Array
) -> ResultRecord:
    """Record the intervals with what describes them. Each output was divided by its `scale`."""
    record = provisional_record(indices, listed, outputs)
    terms = listed.terms()
    errors = np.where(listed.constant, np.nan, surrogate_error(listed.of_variance.terms()))
    with np.errstate(over="ignore", invalid="ignore"):
        unit = scale[:, None, None] ** 2
        means = terms.mean[:, indices.places] @ PAPER_TERMS.T * unit
        covariances = PAPER_TERMS @ terms.covariance[:, indices.places] @ PAPER_TERMS.T
        covariances *= unit[..., None] ** 2
    return replace(
        record,
        answers=record.answers + indices.joint_answers(listed.bounds(), outputs),
        surrogate_error=dict(zip(outputs, plain_numbers(errors), strict=True)),
        convergence=_convergence(indices, listed),
        screening=indices.verdicts(listed, outputs),
        means=plain_numbers(means.reshape(-1, 3)),
        covariances=plain_numbers(covariances.reshape(-1, 3, 3)),
        constant_outputs=list(compress(outputs, listed.constant)),
        pairs=indices.pairs,
    )


def _convergence(indices: IndexKind, estimates: Estimates) -> list[Stage]:
    levels = sorted(estimates.state.levels, reverse=True)
    stages = []
    for level in levels:
        terms = estimates.terms(level)
        if level == levels[-1] or (terms.rows >= FEW_ROWS and terms.blocks >= FEW_BLOCKS):
            _, *ends = indices.values(estimates.bounds(level)).reshape(len(ENDS), -1).tolist()
            stages.append(Stage(terms.rows, *ends))
    return stages


def index_record(
    problem: Problem, engine: Engine, indices: IndexKind, estimates: Estimates, ways: WaysToNarrow
) -> ResultRecord:
    """Record the indices of the outputs and of each series, with their widths."""
    outputs = list(engine.listed_rows)
    listed = estimates.select(engine.listed_rows.values())
    # Pooled terms have no unit. They are those of a whole series, or of an output's events.
    scale = np.full(len(estimates.constant), np.nan)
    if not estimates.of_outputs:
        scale[: len(engine.selection.output_names)] = engine.selection.standardisation[1]
    record = outputs_record(indices, listed, outputs, scale[list(engine.listed_rows.values())])
    widths = ways.widths(listed.bounds(), indices.places)
    large = too_large_to_list(len(engine.selection.output_names), problem.series)
    listed_series = [series for series in problem.series if series not in large]
    answers = list(record.answers)
    series_widths: list[Width | None] = []
    for place, series in enumerate(listed_series):
        if series not in engine.series:
            series_widths.append(None)
            continue
        bounds = estimates.select([engine.row_of(series)]).bounds()
        answers += indices.answers(indices.values(bounds), [ALL_OUTPUTS], series=place)
        answers += indices.joint_answers(bounds, [series.name], place)
        series_widths += ways.widths(bounds, indices.places)
    return replace(
        record,
        answers=answers,
        width=dict(zip(outputs, widths, strict=True)),
        series=listed_series,
        series_widths=series_widths,
        derived=problem.derived,
    )


def cells_of(series: OutputSpec, indices: IndexKind, analysis: Analysis) -> Cells:
    """Pack the indices, the mean and the sd of each cell of a large map or series."""
    rows = name_positions(series.outputs, analysis.engine.selection.output_names, "output")
    estimates = analysis.indices.select(rows)
    intervals = indices.values(estimates.bounds())
    intervals[:, estimates.constant] = np.nan
    summaries = Summaries(analysis, series.outputs).values(analysis.settings.alpha)
    parts = intervals[:3], summaries[:3], intervals[3:], summaries[3:]
    texts = (packed(on_grid(series, part.swapaxes(1, 2))) for part in parts)
    return Cells(series.name, series.layout[0], *texts)


def completed(record: _Record, further_diagnostics: Sequence[Diagnostic] = ()) -> _Record:
    """Add what follows from a record as a whole: its aggregates, and whether its runs suffice."""
    record = with_next_steps(with_aggregates(record))
    return record.with_diagnostics([*record.diagnostics, *further_diagnostics])


def with_aggregates(record: _Record) -> _Record:
    """Add the aggregates of the main series, or else the mean over the outputs."""
    main = main_series(record)
    of_main = record.series_aggregates[record.series.index(main)] if main else None
    described: dict[str, Any]
    if of_main and of_main.aggregates:
        aggregates = of_main.aggregates
        described = {"aggregation": "variance", "aggregate_width": of_main.width}
    elif aggregates := mean_over_outputs(record, record.intervals):
        aside = {*record.constant_outputs, *record.derived}
        widths = [width for name, width in record.width.items() if name not in aside]
        width = mean_width(widths) if widths else None
        described = {"aggregation": "equal", "aggregate_width": width}
    else:
        return record
    answers = record.answers + [aggregate.as_answer() for aggregate in aggregates]
    return replace(record, answers=answers, **described)
