"""Writing and reading `result.json`, which holds a result's table as its documented views."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, field, fields, replace
from functools import cache
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, TypeAdapter

from floodgate_torch.basics import limits
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.files.reading import PathLike, existing, require_version
from floodgate_torch.migrations import migrate_result
from floodgate_torch.results.answers import (
    ALL_OUTPUTS,
    Aggregate,
    Answer,
    Decision,
    DependentGroup,
    FirstOrder,
    Interval,
    SeriesAggregates,
    Share,
    Summary,
    Within,
    five_numbers,
)
from floodgate_torch.results.record import ResultRecord

FORMAT = 4
#: The views stand for these fields of the record.
_NOT_STORED = {"answers", "series_widths", "narrowed", "original"}
#: An adapter takes longer to build than a small file takes to read.
_adapter = cache(TypeAdapter)


@dataclass(frozen=True)
class _StoredViews:
    """The keys of the file that show the table. Each is also an attribute of a result."""

    intervals: Annotated[list[Interval], Field(min_length=1)]
    aggregates: list[Aggregate] = field(default_factory=list)
    series_aggregates: list[SeriesAggregates] = field(default_factory=list)
    first_order: FirstOrder | None = None
    dependent_groups: list[DependentGroup] = field(default_factory=list)
    summaries: dict[str, Summary] = field(default_factory=dict)
    noise: dict[str, Share] = field(default_factory=dict)
    within: Within | None = None
    decisions: Decision | None = None
    other_answers: list[Answer] = field(default_factory=list)


def record_bytes(record: ResultRecord) -> bytes:
    """Encode a result as the content of its file."""
    lines = (f" {_json(key)}: {_spread_out(value)}" for key, value in _content_of(record).items())
    return ("{\n" + ",\n".join(lines) + "\n}\n").encode()


def _content_of(record: ResultRecord) -> dict[str, Any]:
    views = _StoredViews(*(getattr(record, view.name) for view in fields(_StoredViews)))
    metadata = _adapter(ResultRecord).dump_python(record, mode="json", exclude=_NOT_STORED)
    metadata["covariance"] = metadata.pop("covariances")
    return {
        "format": FORMAT,
        "warnings": record.warnings,
        "notes": record.notes,
        **_adapter(_StoredViews).dump_python(views, mode="json"),
        **metadata,
        "original": record.original and _content_of(record.original),
    }


def read_record(path: PathLike) -> ResultRecord:
    """Read a file of any version, or the `result.json` in a folder of results."""
    file = existing(Path(path, "result.json") if Path(path).is_dir() else path, "result file")
    limits.require_at_most(file.stat().st_size, limits.WHOLE_BYTES, "bytes", file)
    try:
        stored = json.loads(file.read_bytes())
        require_version(stored["format"], FORMAT, file)
        return _record_of(migrate_result(stored))
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise FloodgateError(f"{file} is not a floodgate result, or it is damaged.") from None


def _record_of(content: dict[str, Any]) -> ResultRecord:
    views = _adapter(_StoredViews).validate_python(content)
    fields_of_record = content | {
        "answers": [*_index_rows(views), *_further_rows(views), *views.other_answers],
        "series_widths": [series.width for series in views.series_aggregates],
        "narrowed": views.within and replace(views.within, variance_ratio={}),
        "covariances": content["covariance"],
        "original": content.get("original") and _record_of(migrate_result(content["original"])),
    }
    record: ResultRecord = _adapter(ResultRecord).validate_python(fields_of_record)
    return record


def _index_rows(views: _StoredViews) -> Iterator[Answer]:
    yield from (interval.as_answer() for interval in views.intervals)
    yield from (aggregate.as_answer() for aggregate in views.aggregates)
    yield from (group.as_answer() for group in views.dependent_groups)
    for place, series in enumerate(views.series_aggregates):
        yield from (aggregate.as_answer(series=place) for aggregate in series.aggregates)
        yield from (group.as_answer(place) for group in series.dependent_groups)
    if beside := views.first_order:
        yield from (interval.as_answer("index_beside") for interval in beside.intervals)
        yield from (aggregate.as_answer("index_beside") for aggregate in beside.aggregates)


def _further_rows(views: _StoredViews) -> Iterator[Answer]:
    for output, summary in views.summaries.items():
        yield _row("probability" if summary.event else "mean", summary.mean, output)
        yield _row("sd", summary.sd, output)
        for level, quantile in summary.quantiles.items():
            yield _row("quantile", quantile, output, kind=level)
    for output, share in views.noise.items():
        yield _row("noise", share, output)
    if views.within:
        for output, ratio in views.within.variance_ratio.items():
            yield _row("variance_ratio", ratio, output)
    if decision := views.decisions:
        kind = "lowest" if decision.minimize else "highest"
        yield _row("lead", decision.lead, decision.best, kind=kind)
        for option, chance in decision.probability_best.items():
            yield _row("probability_best", chance, option)
        for worth in decision.inputs:
            yield _row("worth_of_target", worth, target=worth.input)
        yield _row("worth_of_all", decision.all_inputs)


def _row(
    quantity: str, view: Any, output: str = ALL_OUTPUTS, target: str = "", kind: str = ""
) -> Answer:
    return Answer(quantity, output, target, *five_numbers(view), kind=kind)


def _json(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False, allow_nan=False)


def _spread_out(value: Any) -> str:
    """Encode JSON with a line for each entry, but none for each number within an entry."""
    if isinstance(value, dict) and value:
        entries = [f"{_json(key)}: {_json(entry)}" for key, entry in value.items()]
        return "{\n  " + ",\n  ".join(entries) + "\n }"
    if isinstance(value, list) and value:
        return "[\n  " + ",\n  ".join(map(_json, value)) + "\n ]"
    return _json(value)
