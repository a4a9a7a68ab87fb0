"""Which outputs stand for a result, and its aggregates seen as if they were outputs."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from floodgate_torch.results.answers import (
    Aggregate,
    Answer,
    DependentGroup,
    Effect,
    Estimate,
    InputValue,
    Interval,
    SeriesAggregates,
    Share,
    five_numbers,
)
from floodgate_torch.results.record import ResultRecord
from floodgate_torch.runs.outputs import UNNAMED, OutputSpec

#: With more outputs than this, a summary comes first.
FEW_OUTPUTS = 3
#: At most so many outputs or aggregates get a figure and a table for a paper.
MOST_SUBJECTS = 6
_MOST_PICTURED_OUTPUTS = 30
_PICTURED_STEPS = 3
#: One output of a result, or of a view of one in which an aggregate stands as an output.
Subject = tuple[ResultRecord, str]
_WithEnds = TypeVar(
    "_WithEnds", bound=Answer | Interval | Estimate | InputValue | Share | DependentGroup
)


def as_smooth(answer: _WithEnds) -> _WithEnds:
    """Return the same answer with its smooth interval in `lower` and `upper`."""
    return replace(answer, lower=answer.smooth_lower, upper=answer.smooth_upper)  # type: ignore[arg-type]


def varying_outputs(result: ResultRecord) -> list[str]:
    """List the outputs that vary, or all if none does. Derived ones were asked for, and lead."""
    constant = set(result.constant_outputs)
    ordered = dict.fromkeys([*result.derived, *result.outputs])
    return [name for name in ordered if name not in constant] or list(ordered)


def simulated_outputs(result: ResultRecord) -> list[str]:
    """List the outputs that are not derived. Only they enter an aggregate."""
    return [name for name in result.outputs if name not in result.derived]


def has_many_outputs(result: ResultRecord) -> bool:
    """Tell whether the aggregate of the outputs is shown first."""
    return len(simulated_outputs(result)) > FEW_OUTPUTS or result.aggregation == "variance"


def compares_outputs(result: ResultRecord) -> bool:
    """Tell whether a figure compares the outputs. The cells of a map have one of another kind."""
    series = main_series(result)
    return len(result.outputs) > 1 and not (series and series.grid)


def pictured_outputs(result: ResultRecord) -> list[str]:
    """List the outputs that get scatter plots. A series gives a few steps from along it."""
    constant = set(result.constant_outputs)
    hidden: set[str] = set()
    for series in result.series:
        steps = [name for name in series.outputs if name not in constant]
        middles = (np.arange(_PICTURED_STEPS) + 0.5) / _PICTURED_STEPS * len(steps)
        hidden |= set(steps).difference(steps[int(middle)] for middle in middles if steps)
    names = [name for name in varying_outputs(result) if name not in hidden]
    return names[:_MOST_PICTURED_OUTPUTS]


def effects_on(result: ResultRecord, output: str) -> list[Effect]:
    """List how the leading inputs act on one output, from the largest effect."""
    return [effect for effect in result.effects if effect.output == output]


def main_series(result: ResultRecord) -> OutputSpec | None:
    """Find the series that holds most of the outputs, and so stands for the result."""
    return series_with_most(result.series, len(simulated_outputs(result)))


def series_with_most(series: Iterable[OutputSpec], outputs: int) -> OutputSpec | None:
    """Find the series that holds more than half of so many outputs."""
    return next((spec for spec in series if 2 * len(spec.outputs) > outputs), None)


def _aggregated_series(result: ResultRecord) -> OutputSpec | None:
    return main_series(result) if result.aggregation == "variance" else None


def aggregated_outputs(result: ResultRecord) -> list[str]:
    """List the outputs behind the result's aggregates."""
    series = _aggregated_series(result)
    behind = set(series.outputs if series else simulated_outputs(result))
    return [name for name in varying_outputs(result) if name in behind]


def mean_over_outputs(result: ResultRecord, intervals: Sequence[Interval]) -> list[Aggregate]:
    """Aggregate some of a result's intervals so that each output that varies counts the same.

    The ends are the means of the outputs' ends, since the error of a mean is at most the mean of
    the errors, however they are correlated. One output has no aggregates.
    """
    simulated = simulated_outputs(result)
    if len(simulated) < 2:
        return []
    varying = set(simulated).difference(result.constant_outputs)
    numbers = defaultdict(list)
    for row in intervals:
        if row.output in varying:
            estimate = (row.lower + row.upper) / 2 if row.estimate is None else row.estimate
            numbers[row.input, row.index].append((estimate, *five_numbers(row)[1:]))
    return [
        Aggregate(target, index, result.method, *np.mean(values, axis=0).tolist())
        for (target, index), values in numbers.items()
        if len(values) == len(varying)
    ]


def overall(result: ResultRecord) -> ResultRecord | None:
    """View the aggregates as the result of one output that stands for all."""
    series = _aggregated_series(result)
    if series and result.series_aggregates:
        whole = result.series_aggregates[result.series.index(series)]
    else:
        # A result of format 1 was stored without aggregates.
        aggregates = result.aggregates or mean_over_outputs(result, result.intervals)
        groups = [] if series else _mean_dependent_groups(result)
        whole = SeriesAggregates(aggregates, result.aggregate_width, groups)
    return _as_one_output(result, whole, series) if whole.aggregates else None


def is_aggregate_view(result: ResultRecord) -> bool:
    """Tell whether this is a view in which an aggregate stands as the only output."""
    return result.aggregation is not None and not result.aggregates


def _mean_dependent_groups(result: ResultRecord) -> list[DependentGroup]:
    ends = defaultdict(list)
    for group in result.dependent_groups:
        if group.output not in (*result.constant_outputs, *result.derived):
            ends[tuple(group.inputs)].append(five_numbers(group)[1:])
    return [
        DependentGroup("", list(members), None, *np.mean(values, axis=0))
        for members, values in ends.items()
    ]


def beside_overall(result: ResultRecord) -> list[Subject]:
    """List every other series as one output, and the outputs that the aggregates would hide."""
    main = _aggregated_series(result)
    subjects = []
    for whole, series in zip(result.series_aggregates, result.series, strict=False):
        if whole.aggregates and series is not main:
            view = _as_one_output(result, whole, series)
            subjects.append((view, view.outputs[0]))
    steps = {name for series in result.series for name in series.outputs}
    not_aggregated = {*result.derived, *(cells.name for cells in result.cells)}
    single = [name for name in varying_outputs(result) if name not in steps]
    # A mean over a few unlike outputs says less than each of them does.
    shows_all = main or len(set(single) - not_aggregated) <= MOST_SUBJECTS
    subjects += [(result, name) for name in single if shows_all or name in not_aggregated]
    return _derived_first(result, subjects)


def leading_subjects(result: ResultRecord) -> list[Subject]:
    """List the outputs and aggregates that get a figure and a table for a paper."""
    whole = overall(result) if has_many_outputs(result) else None
    if whole:
        subjects = [(whole, whole.outputs[0]), *beside_overall(result)]
    else:
        subjects = [(result, name) for name in varying_outputs(result)]
    return _derived_first(result, subjects)[:MOST_SUBJECTS]


def original_of(result: ResultRecord, subject: str) -> ResultRecord | None:
    """Find the answer about an output or an aggregate under the runs' own distributions."""
    original = result.original
    if original is None or subject in original.outputs:
        return original
    return next((view for view, name in leading_subjects(original) if name == subject), None)


def _derived_first(result: ResultRecord, subjects: Iterable[Subject]) -> list[Subject]:
    return sorted(subjects, key=lambda subject: subject[1] not in result.derived)


def outputs_behind(result: ResultRecord, subject: str) -> list[str]:
    """List the outputs that an output or an aggregate stands for."""
    for series in result.series:
        if subject == _name_of_whole(result, series):
            return list(series.outputs)
    is_mean = result.aggregation == "equal" and not result.aggregates and len(result.outputs) == 1
    return list(result.summaries) if is_mean else [subject]


def _name_of_whole(result: ResultRecord, series: OutputSpec) -> str:
    labels = result.provenance.get("law", {}).get("labels", {})
    whose = "" if series.name == UNNAMED else f" of {labels.get(series.name, series.name)}"
    return f"the whole {'map' if series.grid else 'series'}{whose}"


def _first_order_overall(result: ResultRecord, series: OutputSpec | None) -> list[Aggregate]:
    if not result.first_order:
        return []
    if series:
        return result.first_order.aggregates if series is main_series(result) else []
    return mean_over_outputs(result, result.first_order.intervals)


def _as_one_output(
    result: ResultRecord, whole: SeriesAggregates, series: OutputSpec | None
) -> ResultRecord:
    """View the aggregates of a series, or else those of all outputs, as one output's intervals."""
    if series:
        name = _name_of_whole(result, series)
        behind: Sequence[str] = series.outputs
    else:
        name = f"the {len(aggregated_outputs(result)):,} outputs on average"
        behind = simulated_outputs(result)
    errors = [error for error in map(result.surrogate_error.get, behind) if error is not None]
    indices = [
        *(aggregate.as_answer() for aggregate in whole.aggregates),
        *(first.as_answer("index_beside") for first in _first_order_overall(result, series)),
        *(group.as_answer() for group in whole.dependent_groups),
    ]
    others = [
        row
        for row in result.answers
        if row.quantity not in ("index", "index_beside", "joint_index") or row.series is not None
    ]
    return replace(
        result,
        answers=[*(replace(row, output=name) for row in indices), *others],
        surrogate_error={name: max(errors)} if errors else {},
        width={name: whole.width} if whole.width else {},
        convergence=[],
        screening={},
        aggregation="variance" if series else "equal",
    )
