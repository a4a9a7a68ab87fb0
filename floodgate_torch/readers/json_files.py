"""JSON files: a table in one of its usual layouts, or arrays under their names."""

import json
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.readers.arrays import container_tables
from floodgate_torch.readers.frames import read_frame, whole_file
from floodgate_torch.readers.optional import damage_reported
from floodgate_torch.readers.stored import Entry, Stored
from floodgate_torch.readers.table import ReadOptions, Table


def read_json(path: Path, options: ReadOptions) -> list[Table]:
    """Read records, a layout of pandas, or arrays, which are chosen as those of any container."""
    with damage_reported(path, "JSON"):
        text = whole_file(path).decode("utf-8-sig").strip()
        try:
            content = json.loads(text)
        except json.JSONDecodeError:
            content = [json.loads(line) for line in text.splitlines() if line.strip()]
        if (frame := _as_frame(content, options)) is not None:
            wanted = [*options.names, *options.ignore, *options.keep]
            return [read_frame(frame, str(path), wanted=wanted)]
        container = {name: _entry(values, name, path) for name, values in _lists(content)}
    return container_tables(container, options, path)


def _as_frame(content: Any, options: ReadOptions) -> Any:
    """Return the one table that the content is, or None if it is a collection of arrays."""
    import pandas as pd

    if not isinstance(content, dict):
        return pd.DataFrame(content)
    if {"columns", "data"} <= content.keys():
        return pd.DataFrame(content["data"], content.get("index"), content["columns"])
    if {"schema", "data"} <= content.keys():
        return pd.DataFrame(content["data"])
    parts = list(content.values())
    lists = [values for _, values in _lists(content)]
    if lists and (options.x or options.y):
        return None
    if all(isinstance(part, dict) for part in parts) and (not lists or _share_keys(parts)):
        frame = pd.DataFrame(content)
        return frame.T.infer_objects() if _names_runs(frame.columns, frame.index) else frame
    records = [values for values in lists if isinstance(values[0], dict)]
    if len(records) == 1 and sum(len(values) == len(records[0]) for values in lists) == 1:
        return pd.DataFrame(records[0])
    are_columns = len(set(map(len, lists))) == 1 and not any(isinstance(p, dict) for p in parts)
    if are_columns and not any(isinstance(values[0], list) for values in lists):
        return pd.DataFrame(content)
    if not lists:
        raise ValueError("it holds no list of runs")
    return None


def _share_keys(parts: list[dict[str, Any]]) -> bool:
    return len(set().union(*parts)) < sum(map(len, parts))


def _names_runs(outer: Any, inner: Any) -> bool:
    """Whether the outer keys are those of the runs, which are numbers, or else the more."""
    numbers = [all(str(key).lstrip("-").isdigit() for key in keys) for keys in (outer, inner)]
    return numbers[0] if numbers[0] != numbers[1] else len(outer) > len(inner)


def _lists(content: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, list[Any]]]:
    """Yield each list that is not empty, under its keys joined by slashes."""
    for key, value in content.items():
        if isinstance(value, dict):
            yield from _lists(value, f"{prefix}{key}/")
        elif isinstance(value, list) and value:
            yield prefix + key, value


def _entry(values: list[Any], name: str, path: Path) -> Entry:
    """Describe a list as an array. One that is no array is an error only if it is chosen."""
    import pandas as pd

    if all(isinstance(value, dict) for value in values):
        return Entry.of(Stored.of(np.asarray(pd.json_normalize(values).to_records(index=False))))
    cells = np.array(values, dtype=object)
    if any(isinstance(cell, list | dict) for cell in cells.flat):
        return Entry(partial(_refuse_uneven, name, path), cells.shape, "other")
    has_text = any(isinstance(cell, str) for cell in cells.flat)
    return Entry.of(Stored.of(cells if has_text else cells.astype(np.float64)))


def _refuse_uneven(name: str, path: Path) -> Stored:
    raise FloodgateError(
        f'{path}: the rows of "{name}" differ in length. Fill the short ones with null.'
    )
