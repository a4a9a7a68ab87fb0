"""JSON and R files, which are read whole and may hold their runs at any depth."""

import json
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from typing import Any, Literal

import numpy as np

from floodgate_torch.basics import limits
from floodgate_torch.basics.command_line import format_option
from floodgate_torch.basics.errors import FloodgateError, quote_names, unknown_name_error
from floodgate_torch.basics.names import NameIndex, normalize_name
from floodgate_torch.files.reading import damage_reported, read_whole
from floodgate_torch.readers.array_choice import USUAL_PAIRS
from floodgate_torch.readers.array_tables import container_tables
from floodgate_torch.readers.arrays import array_of_list, array_place
from floodgate_torch.readers.frames import import_extra, read_frame
from floodgate_torch.readers.table import ReadOptions, Table


def read_json(path: Path, options: ReadOptions) -> list[Table]:
    """Read records, JSON lines, a layout of pandas, or arrays under their names.

    `pandas.read_json` would have to be told the layout, and it rounds numbers.
    """
    with damage_reported(path, "JSON"):
        text = read_whole(path).decode("utf-8-sig")
        try:
            content = json.loads(text)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            content = [json.loads(line) for line in re.split("[\r\n]", text) if line.strip()]
        frame = _json_frame(content, wants_arrays=bool(options.x or options.y))
        if frame is not None:
            wanted = [*options.names, *options.ignore, *options.keep]
            return [read_frame(frame, str(path), wanted=wanted)]
        container = {
            name: array_of_list(values, array_place(path, name))
            for name, values in _json_lists(content)
        }
    if not container:
        raise FloodgateError(
            f"{path} holds no list of runs. Save a list with one object for each run, or one list "
            "for each column."
        )
    return container_tables(container, options, path)


def _json_frame(content: Any, wants_arrays: bool) -> Any:
    """Return the one table that the content is, or None if it is a collection of arrays."""
    import pandas as pd

    if not isinstance(content, dict):
        return pd.DataFrame(content)
    if {"columns", "data"} <= content.keys():
        return pd.DataFrame(content["data"], content.get("index"), content["columns"])
    if {"schema", "data"} <= content.keys():
        return pd.DataFrame(content["data"])
    lists = [values for _, values in _json_lists(content)]
    if lists and wants_arrays:
        return None
    mappings = [part for part in content.values() if isinstance(part, dict)]
    share_keys = len(set().union(*mappings)) < sum(map(len, mappings))
    if len(mappings) == len(content) and (share_keys or not lists):
        frame = pd.DataFrame(content)
        return frame.T.infer_objects() if _has_runs_as_columns(frame) else frame
    lengths = list(map(len, lists))
    records = [values for values in lists if isinstance(values[0], dict)]
    if len(records) == 1 and lengths.count(len(records[0])) == 1:
        return pd.DataFrame(records[0])
    has_matrices = any(isinstance(values[0], list) for values in lists)
    if len(set(lengths)) == 1 and not mappings and not has_matrices:
        return pd.DataFrame(content)
    return None


def _has_runs_as_columns(frame: Any) -> bool:
    """Tell on which side the runs are: where the keys are numbers, or else where they are more."""
    numbered_columns, numbered_rows = (
        all(str(key).lstrip("-").isdigit() for key in keys) for keys in (frame.columns, frame.index)
    )
    if numbered_columns != numbered_rows:
        return numbered_columns
    return len(frame.columns) > len(frame)


def _json_lists(content: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, list[Any]]]:
    """Yield each list that is not empty, under its keys joined by slashes."""
    for key, value in content.items():
        if isinstance(value, dict):
            yield from _json_lists(value, f"{prefix}{key}/")
        elif isinstance(value, list) and value:
            yield prefix + key, value


def read_r(path: Path, options: ReadOptions) -> list[Table]:
    """Read the data frames, matrices and vectors that have a row for each run. No R code is run.

    They may stand in lists and slots.
    """
    frames = dict(_r_frames(_load_r(path)))
    if not frames:
        raise FloodgateError(f"{path} holds no table. Save a data frame of the runs with saveRDS.")
    if options.x or options.y:
        return _chosen_r_tables(frames, options, path)
    longest = max(frames.values(), key=lambda frame: (frame.shape[1] > 1, len(frame)))
    fitting = {name: frame for name, frame in frames.items() if len(frame) == len(longest)}
    # Of two tables with the same columns, one may be a pilot, a backup or another experiment.
    if sum(list(frame) == list(longest) for frame in frames.values()) == 1:
        if len(fitting) == 1:
            return [read_frame(longest, str(path))]
        headers = [NameIndex(map(str, frame)) for frame in fitting.values()]
        without_outputs = sum(not any(map(h.find, options.outputs or ())) for h in headers)
        if options.inputs or options.partial or (options.outputs and without_outputs < 2):
            return [_r_table(frames, name, path) for name in fitting]
    # The order of a workspace is not the user's, so it does not show which holds the inputs.
    by_name = {normalize_name(name.rpartition("$")[2]): name for name in fitting}
    for x, y in USUAL_PAIRS:
        if x in by_name and y in by_name:
            return [
                _r_table(frames, by_name[x], path, "x"),
                _r_table(frames, by_name[y], path, "y"),
            ]
    raise _cannot_choose(frames, path)


def _chosen_r_tables(frames: dict[str, Any], options: ReadOptions, path: Path) -> list[Table]:
    """Read the named objects. If only `x` names any, they hold the whole runs."""
    x = _find_r_objects(frames, options.x)
    y = _find_r_objects(frames, options.y)
    if not x and not options.partial:
        raise _cannot_choose(frames, path)
    role: Literal["x"] | None = "x" if y or options.partial else None
    inputs = [_r_table(frames, name, path, role) for name in x]
    return inputs + [_r_table(frames, name, path, "y") for name in y]


def _r_table(
    frames: dict[str, Any], name: str, path: Path, role: Literal["x", "y"] | None = None
) -> Table:
    return replace(read_frame(frames[name], f'{path}, table "{name}"'), role=role, chosen=True)


def _find_r_objects(frames: dict[str, Any], typed_names: Sequence[str]) -> list[str]:
    """Find each object by its whole name or its last part. A list stands for all that it holds."""
    objects = []
    for typed in typed_names:
        matches = [name for name in frames if f"{name}$".startswith(f"{typed}$")]
        endings = [name for name in frames if name.endswith(f"${typed}")]
        if not matches and len(endings) != 1:
            raise unknown_name_error("object of R:", typed, frames)
        objects += matches or endings
    return objects


def _cannot_choose(frames: dict[str, Any], path: Path) -> FloodgateError:
    return FloodgateError(
        f"{path} holds the objects {quote_names(frames, 20)}. Name those of the inputs and the "
        f"outputs with {format_option(x='NAME')} and {format_option(y='NAME')}, or one table of "
        f"whole runs with {format_option(x='NAME')} alone."
    )


def _load_r(path: Path) -> Any:
    rdata = import_extra("rdata", "r", path)
    content = read_whole(path)
    times = dict.fromkeys(("POSIXct", "Date", "difftime"), _r_times)
    with damage_reported(path, "R"), warnings.catch_warnings(action="ignore"):
        extension = ".rda" if content.startswith(b"RD") else ".rds"
        parsed = rdata.parser.parse_data(content, extension=extension)
        _forget_r_code(parsed.object)
        return rdata.conversion.convert(parsed, rdata.conversion.DEFAULT_CLASS_MAP | times)


def _r_times(numbers: Any, attributes: Any) -> Any:
    """Mark R's times as times. It keeps them as plain numbers, of seconds or of days."""
    return np.ma.array(numbers, dtype=float).filled(np.nan).astype("M8[s]")


def _forget_r_code(node: Any) -> None:
    """Replace functions and calls by NULL, since they cannot always be converted."""
    if node.info.type.name in ("CLO", "LANG", "ENV", "BCODE", "PROM", "EXTPTR"):
        node.info.type = type(node.info.type).NILVALUE
        node.value = node.attributes = None
    parts = node.value if isinstance(node.value, list | tuple) else ()
    for part in (*parts, node.attributes):
        if isinstance(part, type(node)):
            _forget_r_code(part)


def _r_frames(value: Any, name: str = "", depth: int = 0) -> Iterator[tuple[str, Any]]:
    """Yield each table or vector as a frame, named by its way through the lists and the slots."""
    import pandas as pd

    if isinstance(value, SimpleNamespace):
        value = vars(value)
    elif isinstance(value, list):
        headers = {tuple(part) if isinstance(part, pd.DataFrame) else () for part in value}
        # `lapply` leaves batches of runs in a list with no names.
        are_batches = len(headers) == 1 and all(headers)
        value = pd.concat(value, ignore_index=True) if are_batches else dict(enumerate(value, 1))
    elif hasattr(value, "dims") and value.ndim <= 2:
        value = value.to_pandas()  # An array with names along its axes comes from xarray.
    if isinstance(value, dict) and depth < limits.CONFIG_DEPTH:
        for key, part in value.items():
            yield from _r_frames(part, f"{name}${key}".lstrip("$"), depth + 1)
    elif getattr(value, "ndim", 0) == 2:
        yield name, pd.DataFrame(value)
    elif getattr(value, "ndim", 0) == 1 and len(value) > 1:
        yield name, pd.Series(value).to_frame(name.rpartition("$")[2] or 0)
