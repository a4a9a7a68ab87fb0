"""Joining the results of outputs that were analysed apart, since they fail in different runs."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import TypeVar

from floodgate_torch.analysis.index_record import completed
from floodgate_torch.diagnostics.catalog import Code, reword
from floodgate_torch.results.answers import ALL_OUTPUTS, ENDS, Answer
from floodgate_torch.results.record import ResultRecord, Stage
from floodgate_torch.results.views import series_with_most, simulated_outputs
from floodgate_torch.runs.outputs import OutputSpec

_Record = TypeVar("_Record", bound=ResultRecord)
#: These fields have an entry for each output, interval or series, and so join when results merge.
_LISTS = ("effects", "means", "covariances", "constant_outputs", "series", "series_widths", "cells")
_MAPPINGS = ("surrogate_error", "width", "screening", "pairs", "derived")
_OF_A_DECISION = ("lead", "probability_best", "worth_of_target", "worth_of_all")


def merge_results(results: Sequence[_Record]) -> _Record:
    """Join some results, of which the first has the most runs."""
    return reduce(_merged, results)


def _merged(main: _Record, other: _Record) -> _Record:
    joined = {name: getattr(main, name) + getattr(other, name) for name in _LISTS}
    joined |= {name: getattr(main, name) | getattr(other, name) for name in _MAPPINGS}
    outputs = len(simulated_outputs(main) + simulated_outputs(other))
    leading = series_with_most(joined["series"], outputs)
    added = [
        row if row.series is None else replace(row, series=row.series + len(main.series))
        for row in _lasting_answers(other, leading)
        if not (main.decisions and row.quantity in _OF_A_DECISION)
    ]
    diagnostics = [
        *main.diagnostics,
        Code.ANALYSED_APART(outputs=other.outputs, runs=other.rows, screened=bool(main.screening)),
        *(reword(diagnostic, only_for=other.outputs) for diagnostic in other.diagnostics),
    ]
    both = replace(
        main,
        **joined,
        answers=_lasting_answers(main, leading) + added,
        aggregation=None,
        aggregate_width=None,
        diagnostics=diagnostics,
        convergence=[_joined_stage(stage, main, other) for stage in main.convergence],
        blind_spot=max(main.blind_spot or 0, other.blind_spot or 0),
        original=main.original and other.original and _merged(main.original, other.original),
    )
    return completed(both)


def _lasting_answers(part: ResultRecord, leading: OutputSpec | None) -> list[Answer]:
    """Drop a part's aggregates. Its first-order ones stay if they are of the `leading` series."""
    outdated = ["index"] if leading in part.series else ["index", "index_beside"]
    return [
        row
        for row in part.answers
        if row.quantity not in outdated or row.output != ALL_OUTPUTS or row.series is not None
    ]


def _joined_stage(stage: Stage, main: ResultRecord, other: ResultRecord) -> Stage:
    """Extend a stage with the other result's stage at the nearest share of its runs."""
    share = stage.rows / main.rows
    nearest = min(other.convergence, key=lambda theirs: abs(theirs.rows / other.rows - share))
    return Stage(stage.rows, *(getattr(stage, end) + getattr(nearest, end) for end in ENDS[1:]))
