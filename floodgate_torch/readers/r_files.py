"""R's saved objects and workspaces. No R code is run."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from floodgate_torch.basics import limits
from floodgate_torch.basics.command_line import format_option
from floodgate_torch.basics.errors import FloodgateError, quote_names, unknown_name_error
from floodgate_torch.basics.names import NameIndex, normalize_name
from floodgate_torch.readers.array_choice import USUAL_NAMES
from floodgate_torch.readers.frames import read_frame, whole_file
from floodgate_torch.readers.optional import extra_module
from floodgate_torch.readers.table import ReadOptions, Table

#: R keeps these as plain numbers, of seconds or of days.
_R_TIMES = {
    kind: lambda numbers, _: np.ma.filled(np.ma.array(numbers, dtype=float), np.nan).astype("M8[s]")
    for kind in ("POSIXct", "Date", "difftime")
}


def read_r(path: Path, options: ReadOptions) -> list[Table]:
    """Read the data frames, matrices and vectors that have a row for each run.

    They may stand in lists and slots. Tables that only repeat the same columns are batches of runs.
    """
    frames = dict(_r_frames(_parsed(path), "", 0))
    if not frames:
        raise FloodgateError(f"{path} holds no table. Save a data frame of the runs with saveRDS.")
    if options.x or options.y:
        return _chosen_tables(frames, options.x, options.y, path, options.partial)
    wide = [frame for frame in frames.values() if frame.shape[1] > 1] or list(frames.values())
    longest = max(wide, key=len)
    batches = [frame for frame in frames.values() if list(frame) == list(longest)]
    kept = {name: frame for name, frame in frames.items() if len(frame) == len(longest)}
    if len(batches) > 1 and all(list(frame) == list(longest) for frame in kept.values()):
        import pandas as pd

        return [read_frame(pd.concat(batches, ignore_index=True), str(path))]
    if len(kept) == 1:
        return [read_frame(longest, str(path))]
    headers = [NameIndex(map(str, frame)) for frame in kept.values()]
    without_outputs = sum(not any(map(each.find, options.outputs or ())) for each in headers)
    if options.inputs or options.partial or (options.outputs and without_outputs < 2):
        return [read_frame(frame, f'{path}, table "{name}"') for name, frame in kept.items()]
    # The order of a workspace is not the user's, so it does not show which holds the inputs.
    by_name = {normalize_name(name.rpartition("$")[2]): name for name in kept}
    for x, y in USUAL_NAMES:
        if x in by_name and y in by_name:
            return _chosen_tables(kept, [by_name[x]], [by_name[y]], path, partial=False)
    raise _cannot_choose(list(kept), path)


def _chosen_tables(
    frames: dict[str, Any], x: Sequence[str], y: Sequence[str], path: Path, partial: bool
) -> list[Table]:
    """Read the named objects. If just one side is named, the other is the only one that fits."""
    x, y = ([each for name in names for each in _objects(frames, name)] for names in (x, y))
    if not (x and y) and not partial:
        rows = len(frames[(x or y)[0]])
        rest = [name for name in frames if name not in (*x, *y) and len(frames[name]) == rows]
        if len(rest) > 1:
            raise _cannot_choose(list(frames), path)
        if not rest:
            return [replace(_table(frames, name, path), chosen=True) for name in x or y]
        x, y = x or rest, y or rest
    inputs = [replace(_table(frames, name, path), role="x", chosen=True) for name in x]
    outputs = [replace(_table(frames, name, path), role="y", chosen=True) for name in y]
    return inputs + outputs


def _table(frames: dict[str, Any], name: str, path: Path) -> Table:
    return read_frame(frames[name], f'{path}, table "{name}"')


def _objects(frames: dict[str, Any], typed: str) -> list[str]:
    """Find an object by its whole name or its last part, or all the objects in a list."""
    matches = [name for name in frames if name == typed or name.startswith(f"{typed}$")]
    endings = [name for name in frames if name.endswith(f"${typed}")]
    if not matches and len(endings) != 1:
        raise unknown_name_error("object of R:", typed, frames)
    return matches or endings


def _cannot_choose(names: Sequence[str], path: Path) -> FloodgateError:
    return FloodgateError(
        f"{path} holds the objects {quote_names(names, 20)}. Name those of the inputs and the outputs "
        f"with {format_option(x='NAME')} and {format_option(y='NAME')}."
    )


def _parsed(path: Path) -> Any:
    rdata = extra_module("rdata", "r", path)
    content = whole_file(path)
    try:
        with warnings.catch_warnings(action="ignore"):
            kind = ".rda" if content.startswith(b"RD") else ".rds"
            parsed = rdata.parser.parse_data(content, extension=kind)
            _forget_r_code(parsed.object)
            return rdata.conversion.convert(parsed, rdata.conversion.DEFAULT_CLASS_MAP | _R_TIMES)
    except Exception as error:  # The parser has no errors of its own.
        raise FloodgateError(f"{path} is not a whole R file of plain data ({error!r}).") from None


def _forget_r_code(node: Any) -> None:
    """Functions and calls beside the tables cannot always be converted, and become NULL."""
    if node.info.type.name in ("CLO", "LANG", "ENV", "BCODE", "PROM", "EXTPTR"):
        node.info.type, node.value, node.attributes = type(node.info.type).NILVALUE, None, None
    parts = node.value if isinstance(node.value, list | tuple) else ()
    for part in (each for each in (*parts, node.attributes) if isinstance(each, type(node))):
        _forget_r_code(part)


def _r_frames(value: Any, name: str, depth: int) -> Iterator[tuple[str, Any]]:
    """Each with its way through the lists and the slots."""
    import pandas as pd

    parts = vars(value) if isinstance(value, SimpleNamespace) else value
    parts = dict(enumerate(value, 1)) if isinstance(value, list) else parts
    if isinstance(parts, dict):
        for key, own in parts.items() if depth < limits.CONFIG_DEPTH else ():
            yield from _r_frames(own, f"{name}${key}".lstrip("$"), depth + 1)
    elif getattr(value, "ndim", 0) == 2:
        yield name, value.to_pandas() if hasattr(value, "dims") else pd.DataFrame(value)
    elif getattr(value, "ndim", 0) == 1 and len(value) > 1:
        column = value.to_pandas() if hasattr(value, "dims") else pd.Series(value)
        yield name, column.to_frame(name.rpartition("$")[2] or 0)
