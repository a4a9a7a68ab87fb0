"""Parts of a result that several of its views share."""

from collections.abc import Collection
from dataclasses import replace
from typing import TypeVar

import numpy as np

from floodgate_torch.inputs.naming import TiedColumns, input_for_name
from floodgate_torch.results.record import (
    Aggregate,
    DependentGroup,
    Estimate,
    FirstOrder,
    Index,
    InputValue,
    Interval,
    ResultRecord,
    SeriesAggregates,
    Share,
)
from floodgate_torch.runs.outputs import UNNAMED, OutputSpec

#: With more outputs than this, a summary comes first.
FEW_OUTPUTS = 3
_MOST_PICTURED, _STEPS_PICTURED = 30, 3
MOST_SUBJECTS = 6
#: One output of a result, or of a view of one in which an aggregate stands as an output.
Subject = tuple[ResultRecord, str]
_Answer = TypeVar("_Answer", bound=Interval | Estimate | InputValue | Share | DependentGroup)


def as_smooth(answer: _Answer) -> _Answer:
    """The same answer with its smooth interval in `lower` and `upper`."""
    return replace(answer, lower=answer.smooth_lower, upper=answer.smooth_upper)  # type: ignore[arg-type]


def varying_outputs(result: ResultRecord) -> list[str]:
    """Derived ones first, as they were asked for by name. All outputs, if none varies."""
    constant = set(result.constant_outputs)
    ordered = dict.fromkeys([*result.derived, *result.outputs])
    return [name for name in ordered if name not in constant] or list(ordered)


def simulated_outputs(result: ResultRecord) -> list[str]:
    """Those that are not derived. Only they enter an aggregate."""
    return [name for name in result.outputs if name not in result.derived]


def has_many_outputs(result: ResultRecord) -> bool:
    """Whether their aggregate is shown first."""
    many = len(simulated_outputs(result)) > FEW_OUTPUTS
    return many or result.aggregation == "variance"


def mean_over_outputs(result: ResultRecord) -> list[Aggregate]:
    """Aggregates in which each output that varies counts the same; none for one output.

    Their ends are the means of the outputs' ends. The error of a mean is at most the mean of the
    errors, however they are correlated.
    """
    simulated = simulated_outputs(result)
    varying = set(simulated).difference(result.constant_outputs)
    asked: dict[tuple[str, Index], list[tuple[float, ...]]] = {}
    for own in result.intervals if len(simulated) > 1 else ():
        if own.output in varying:
            estimate = (own.lower + own.upper) / 2 if own.estimate is None else own.estimate
            asked.setdefault((own.input, own.index), []).append((estimate, *_four_ends(own)))
    return [
        Aggregate(name, index, result.method, *np.mean(values, axis=0).tolist())
        for (name, index), values in asked.items()
        if len(values) == len(varying)
    ]


def _four_ends(answer: Interval | DependentGroup) -> tuple[float, float, float, float]:
    return answer.lower, answer.upper, answer.smooth_lower, answer.smooth_upper


def compares_outputs(result: ResultRecord) -> bool:
    """Whether there is a figure across them. The cells of a map have their own."""
    series = main_series(result)
    return len(result.outputs) > 1 and not (series and series.grid)


def pictured_outputs(result: ResultRecord) -> list[str]:
    """Of a series, a few steps from along it."""
    names, constant = varying_outputs(result), set(result.constant_outputs)
    for series in result.series:
        steps = [name for name in series.outputs if name not in constant]
        middles = (np.arange(_STEPS_PICTURED) + 0.5) / _STEPS_PICTURED * len(steps)
        hidden = set(steps).difference(steps[int(at)] for at in middles if steps)
        names = [name for name in names if name not in hidden]
    return names[:_MOST_PICTURED]


def leading_inputs(
    result: ResultRecord, output: str, among: Collection[str], tied: TiedColumns
) -> list[str]:
    """Those with an estimate of 1% or more, the largest first. An interaction counts for both."""
    own = [i for i in result.intervals if i.output == output and (i.estimate or 0) >= 0.01]
    own.sort(key=lambda interval: -(interval.estimate or 0))
    names = (name for each in own for name in result.pairs.get(each.input, [each.input]))
    inputs = (input_for_name(name, tied) for name in names)
    return [name for name in dict.fromkeys(inputs) if name in among]


def main_series(result: ResultRecord) -> OutputSpec | None:
    """The one that holds most of the outputs, and so stands for the result."""
    count = len(simulated_outputs(result))
    return next((each for each in result.series if 2 * len(each.outputs) > count), None)


def aggregated_outputs(result: ResultRecord) -> list[str]:
    """Those behind the aggregates."""
    series = main_series(result) if result.aggregation == "variance" else None
    steps = set(series.outputs if series else simulated_outputs(result))
    return [name for name in varying_outputs(result) if name in steps]


def overall(result: ResultRecord) -> ResultRecord | None:
    """The aggregates, as the result of one output that stands for all."""
    # A result that an earlier release stored has none.
    whole = SeriesAggregates(result.aggregates or mean_over_outputs(result), result.aggregate_width)
    series = main_series(result) if result.aggregation == "variance" else None
    if series and result.series_aggregates:
        whole = result.series_aggregates[result.series.index(series)]
    elif not series:
        whole = replace(whole, dependent_groups=_mean_dependent_groups(result))
    return _as_one_output(result, whole, series) if whole.aggregates else None


def _mean_dependent_groups(result: ResultRecord) -> list[DependentGroup]:
    ends: dict[tuple[str, ...], list[tuple[float, ...]]] = {}
    for own in result.dependent_groups:
        if own.output not in (*result.constant_outputs, *result.derived):
            ends.setdefault((*own.inputs,), []).append(_four_ends(own))
    return [
        DependentGroup("", [*names], None, *np.mean(own, axis=0)) for names, own in ends.items()
    ]


def beside_overall(result: ResultRecord) -> list[Subject]:
    """Each other series as one output; and those that the aggregates leave out, or would hide."""
    main = main_series(result) if result.aggregation == "variance" else None
    pairs = zip(result.series_aggregates, result.series, strict=False)
    views = [_as_one_output(result, own, s) for own, s in pairs if own.aggregates and s is not main]
    steps = {name for each in result.series for name in each.outputs}
    apart = {*result.derived, *(each.name for each in result.cells)}
    named = [n for n in varying_outputs(result) if n in apart or (main and n not in steps)]
    found = [*((view, view.outputs[0]) for view in views), *((result, name) for name in named)]
    return sorted(found, key=lambda each: each[1] not in result.derived)


def leading_subjects(result: ResultRecord) -> list[Subject]:
    """Those that get a figure and a table for a paper. Derived outputs come first."""
    whole = overall(result) if has_many_outputs(result) else None
    found = [(result, name) for name in varying_outputs(result)]
    if whole:
        found = [(whole, whole.outputs[0]), *beside_overall(result)]
    return sorted(found, key=lambda each: each[1] not in result.derived)[:MOST_SUBJECTS]


def with_first_order(result: ResultRecord) -> ResultRecord:
    """With the first-order indices that are kept for the report among the intervals."""
    beside = result.first_order.intervals if result.first_order else []
    return replace(result, intervals=result.intervals + beside, first_order=None)


def _first_order_overall(result: ResultRecord, series: OutputSpec | None) -> list[Aggregate]:
    if not (first := result.first_order):
        return []
    if series:
        return first.aggregates if series is main_series(result) else []
    return mean_over_outputs(replace(result, intervals=first.intervals))


def _name_of_whole(result: ResultRecord, series: OutputSpec) -> str:
    labels = result.provenance.get("law", {}).get("labels", {})
    whose = "" if series.name == UNNAMED else f" of {labels.get(series.name, series.name)}"
    return f"the whole {'map' if series.grid else 'series'}{whose}"


def outputs_behind(result: ResultRecord, subject: str) -> list[str]:
    """List the outputs that an output or an aggregate stands for."""
    for series in result.series:
        if subject == _name_of_whole(result, series):
            return list(series.outputs)
    is_mean = result.aggregation == "equal" and not result.aggregates and len(result.outputs) == 1
    return list(result.summaries) if is_mean else [subject]


def _as_one_output(
    result: ResultRecord, whole: SeriesAggregates, series: OutputSpec | None
) -> ResultRecord:
    name = f"the {len(aggregated_outputs(result)):,} outputs on average"
    if series:
        name = _name_of_whole(result, series)
    errors = map(
        result.surrogate_error.get, series.outputs if series else simulated_outputs(result)
    )
    known = [error for error in errors if error is not None]
    first = [Interval(name, **vars(each)) for each in _first_order_overall(result, series)]
    return replace(
        result,
        first_order=FirstOrder(first, []),
        intervals=[Interval(name, **vars(each)) for each in whole.aggregates],
        surrogate_error={name: max(known)} if known else {},
        width={name: whole.width} if whole.width else {},
        dependent_groups=[replace(each, output=name) for each in whole.dependent_groups],
        convergence=[],
        screening={},
        aggregates=[],
        aggregation="variance" if series else "equal",
    )
