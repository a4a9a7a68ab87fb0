"""From the estimates of the indices to a record, and from several records to one."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any, TypeVar

import numpy as np

from floodgate_torch.analysis.advice import WaysToNarrow, mean_width, with_next_steps
from floodgate_torch.analysis.doubts import FEW_BLOCKS, FEW_ROWS
from floodgate_torch.basics.names import name_positions
from floodgate_torch.basics.seeds import Array
from floodgate_torch.diagnostics.catalog import Code, reword
from floodgate_torch.diagnostics.diagnostic import Diagnostic
from floodgate_torch.inference.bounds import PAPER_TERMS, surrogate_error
from floodgate_torch.inference.engine import Engine
from floodgate_torch.inference.estimates import Estimates
from floodgate_torch.problem.problem import Problem
from floodgate_torch.questions.indices import IndexKind
from floodgate_torch.questions.question import Analysis
from floodgate_torch.questions.summaries import Summaries
from floodgate_torch.results.answers import ALL_OUTPUTS, ENDS, Answer, Width, plain_numbers
from floodgate_torch.results.arrays import on_grid
from floodgate_torch.results.record import Cells, ResultRecord, Stage, packed
from floodgate_torch.results.views import main_series, mean_over_outputs
from floodgate_torch.runs.outputs import OutputSpec, too_large_to_list

_Record = TypeVar("_Record", bound=ResultRecord)
#: These fields have an entry for each output, interval or series, and so join when results merge.
_LISTS = ("means", "covariances", "constant_outputs", "series", "series_widths", "cells")
_MAPPINGS = ("surrogate_error", "width", "screening", "pairs", "derived")


def provisional_record(
    indices: IndexKind, estimates: Estimates, rows: Mapping[str, int]
) -> ResultRecord:
    """Record just the intervals of the named `rows`."""
    listed = estimates.select(list(rows.values()))
    settings = estimates.settings
    terms = listed.terms()
    answers = indices.answers(indices.values(listed.bounds()), list(rows))
    return ResultRecord(
        settings.method,
        settings.alpha,
        terms.rows,
        terms.blocks,
        answers,
        allows_for_unseen=settings.allows_for_unseen,
    )


def outputs_record(
    indices: IndexKind, estimates: Estimates, rows: Mapping[str, int], scale: Array
) -> ResultRecord:
    """Record the intervals of the named `rows`, with what describes them.

    `scale` is what each row of the estimates was divided by.
    """
    record = provisional_record(indices, estimates, rows)
    outputs = list(rows)
    listed = estimates.select(list(rows.values()))
    terms = listed.terms()
    errors = np.where(listed.constant, np.nan, surrogate_error(terms))
    with np.errstate(over="ignore", invalid="ignore"):
        unit = scale[listed.rows, None, None] ** 2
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
        constant_outputs=[outputs[row] for row in np.flatnonzero(listed.constant)],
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
    rows = engine.listed_rows
    # The terms of a series as a whole have no unit.
    scale = np.append(engine.selection.standardisation[1], np.full(len(engine.series), np.nan))
    record = outputs_record(indices, estimates, rows, scale)
    widths = ways.widths(estimates.select(list(rows.values())).bounds(), indices.places)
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
        width=dict(zip(rows, widths, strict=True)),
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
    answers = [row for row in record.answers if not _is_aggregate(row)]
    answers += [aggregate.as_answer() for aggregate in aggregates]
    return replace(record, answers=answers, **described)


def _is_aggregate(row: Answer, quantity: str = "index") -> bool:
    return row.quantity == quantity and row.output == ALL_OUTPUTS and row.series is None


def merge_results(results: Sequence[_Record]) -> _Record:
    """Join the results of outputs that were analysed apart. The first has the most runs."""
    return reduce(_merged, results)


def _merged(main: _Record, other: _Record) -> _Record:
    theirs = [
        row if row.series is None else replace(row, series=row.series + len(main.series))
        for row in other.answers
        if not _is_aggregate(row, "index_beside") and not _is_repeated(row, main)
    ]
    joined = {name: getattr(main, name) + getattr(other, name) for name in _LISTS}
    joined |= {name: getattr(main, name) | getattr(other, name) for name in _MAPPINGS}
    diagnostics = [
        *main.diagnostics,
        Code.ANALYSED_APART(outputs=other.outputs, runs=other.rows, screened=bool(main.screening)),
        *(reword(diagnostic, only_for=other.outputs) for diagnostic in other.diagnostics),
    ]
    both = replace(
        main,
        **joined,
        answers=main.answers + theirs,
        diagnostics=diagnostics,
        convergence=[_joined_stage(stage, main, other) for stage in main.convergence],
        blind_spot=max(main.blind_spot or 0, other.blind_spot or 0),
    )
    return completed(both)


def _is_repeated(row: Answer, main: ResultRecord) -> bool:
    """Tell whether a row is about the decision, when the main result answers that too."""
    of_decision = ("lead", "probability_best", "worth_of_target", "worth_of_all")
    return main.decisions is not None and row.quantity in of_decision


def _joined_stage(stage: Stage, main: ResultRecord, other: ResultRecord) -> Stage:
    """Extend a stage with the other result's stage at the nearest share of its runs."""
    share = stage.rows / main.rows
    nearest = min(other.convergence, key=lambda theirs: abs(theirs.rows / other.rows - share))
    return Stage(stage.rows, *(getattr(stage, end) + getattr(nearest, end) for end in ENDS[1:]))
