"""`result.json`."""

import json
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError

from floodgate_torch.basics import limits
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.diagnostics.catalog import uncoded_diagnostics
from floodgate_torch.files.reading import PathLike, existing, require_version
from floodgate_torch.files.writing import write_bytes
from floodgate_torch.results.record import ResultRecord, packed, unpacked

#: Version 2 added two kinds of index, version 3 narrower ranges and large maps, and version 4 the
#: smooth intervals.
FORMAT = 4
_KEYS_WITH_INTERVALS = (
    "intervals",
    "aggregates",
    "series_aggregates",
    "first_order",
    "dependent_groups",
    "convergence",
    "noise",
    "summaries",
    "within",
    "decisions",
)


def write_record(record: ResultRecord, path: PathLike) -> None:
    write_bytes(path, record_bytes(record))


def record_bytes(record: ResultRecord) -> bytes:
    content = {"format": FORMAT} | TypeAdapter(ResultRecord).dump_python(record, mode="json")
    content["covariance"] = content.pop("covariances")
    for width in filter(None, [*content["width"].values(), content["aggregate_width"]]):
        if width["step"] is None:
            del width["step"]
    for width in content["width"].values():
        if width["more_runs"] is None:
            del width["more_runs"]
    lines = (f" {_json(key)}: {_spread_out(value)}" for key, value in content.items())
    return ("{\n" + ",\n".join(lines) + "\n}\n").encode()


def read_record(path: PathLike) -> ResultRecord:
    """Read a file, or the `result.json` in a folder of results."""
    file = existing(Path(path, "result.json") if Path(path).is_dir() else path, "result file")
    limits.require_at_most(file.stat().st_size, limits.WHOLE_BYTES, "bytes", file)
    try:
        content = json.loads(file.read_bytes())
        require_version(content["format"], FORMAT, file)
        if content.pop("format") < 4:
            _add_smooth_ends(content)
        content["covariances"] = content.pop("covariance")
        record = TypeAdapter(ResultRecord).validate_python(content)
        if "diagnostics" in content:
            return record
        return replace(record, diagnostics=uncoded_diagnostics(record.notes, record.warnings))
    except (ValidationError, ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise FloodgateError(f"{file} is not a floodgate result, or it is damaged.") from None


def _add_smooth_ends(content: dict[str, Any]) -> None:
    """Before version 4 an answer had one interval, which now stands for both."""

    def visit(value: Any) -> None:
        if isinstance(value, list):
            for entry in value:
                visit(entry)
        elif isinstance(value, dict):
            # Outputs may be called "lower" and "upper" too, but their entries are no numbers.
            if "upper" in value and "lower" in value and not isinstance(value["lower"], dict):
                value.update(smooth_lower=value["lower"], smooth_upper=value["upper"])
            visit(list(value.values()))

    visit([content.get(key) for key in _KEYS_WITH_INTERVALS])
    for cells in content.get("cells", []):
        for key in ("intervals", "summaries"):
            cells[f"smooth_{key}"] = packed(unpacked(cells[key]).reshape(3, -1)[1:])


def _json(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False, allow_nan=False)


def _spread_out(value: Any) -> str:
    """JSON with a line for each entry, but none for each number within an entry."""
    entries: Iterable[str]
    if isinstance(value, dict) and value:
        entries, ends = (f"{_json(key)}: {_json(entry)}" for key, entry in value.items()), "{}"
    elif isinstance(value, list) and value:
        entries, ends = map(_json, value), "[]"
    else:
        return _json(value)
    return f"{ends[0]}\n  " + ",\n  ".join(entries) + f"\n {ends[1]}"
