"""Tables whose cells have types: pandas frames, and the files that hold one."""

import json
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from importlib import import_module
from itertools import islice
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from floodgate_torch.basics import limits
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.files.compression import open_bytes
from floodgate_torch.importing.readers.header_levels import merged
from floodgate_torch.importing.readers.optional import damage_reported, extra_module
from floodgate_torch.importing.readers.table import Piece, Table
from floodgate_torch.inputs.column_roles import Role

#: R keeps these as plain numbers, of seconds or of days.
_R_TIMES = {
    kind: lambda numbers, _: np.ma.filled(np.ma.array(numbers, dtype=float), np.nan).astype("M8[s]")
    for kind in ("POSIXct", "Date", "difftime")
}


def _column(series: Any) -> NDArray[Any]:
    if series.dtype.kind in "mM":
        return np.asarray(series.astype("int64").where(series.notna()), dtype=np.float64)
    if series.dtype.kind in "fiub":
        return np.asarray(series.to_numpy(dtype=np.float64, na_value=np.nan))
    return np.where(series.isna().to_numpy(), np.array(None), series.to_numpy(dtype=object))


def _piece(frame: Any, start: int) -> Piece:
    columns = [_column(frame.iloc[:, j]) for j in range(frame.shape[1])]
    return Piece(columns, range(start + 1, start + len(frame) + 1))


def read_frame(frame: Any, place: str = "The frame", with_index: bool = False) -> Table:
    if not hasattr(frame, "iloc") or frame.ndim != 2:
        raise FloodgateError(
            f"Expected a pandas DataFrame or an xarray Dataset, not {type(frame).__name__}."
        )
    index = frame.index.tolist
    if with_index and any(name is not None for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)

    def pieces(size: int) -> Iterator[Piece]:
        return (_piece(frame.iloc[at : at + size], at) for at in range(0, len(frame), size))

    names, series = _names_of(list(frame.columns))
    unnamed = list(frame.columns) == list(range(frame.shape[1]))
    table = Table(place, len(names), None if unnamed else names, pieces, rows=len(frame))
    return replace(table, series=series, index=index, roles=_times(names, frame))


def _times(names: list[str], frame: Any) -> dict[str, Role]:
    return {
        n: Role.TIME for n, dtype in zip(names, frame.dtypes, strict=True) if dtype.kind in "mM"
    }


def _names_of(columns: list[Any]) -> tuple[list[str], dict[str, list[int]]]:
    if not all(isinstance(column, tuple) for column in columns):
        return [str(column).strip() for column in columns], {}
    lower = ["_".join(filter(None, map(str, column[1:]))) for column in columns]
    return merged([str(column[0]) for column in columns], lower)


def read_feather(path: Path) -> Table:
    feather = extra_module("pyarrow.feather", "parquet", path)
    limits.require_at_most(path.stat().st_size, limits.WHOLE_BYTES, "bytes", path)
    with damage_reported(path, "Feather"):
        return read_frame(feather.read_table(path).to_pandas(ignore_metadata=True), str(path))


def read_json(path: Path) -> Table:
    """Records, or the layouts "columns", "index", "split" and "table" of pandas."""
    import pandas as pd

    with damage_reported(path, "JSON"):
        text = _whole(path).decode("utf-8-sig").strip()
        try:
            content = json.loads(text)
        except json.JSONDecodeError:
            content = [json.loads(line) for line in text.splitlines() if line.strip()]
        if isinstance(content, dict) and {"columns", "data"} <= content.keys():
            frame = pd.DataFrame(content["data"], content.get("index"), content["columns"])
            return read_frame(frame, str(path))
        if isinstance(content, dict) and {"schema", "data"} <= content.keys():
            return read_frame(pd.DataFrame(content["data"]), str(path))
        frame = pd.DataFrame(content)
    nested = isinstance(content, dict) and all(isinstance(own, dict) for own in content.values())
    by_run = nested and _names_runs(frame.columns, frame.index)
    return read_frame(frame.T.infer_objects() if by_run else frame, str(path))


def _names_runs(outer: Any, inner: Any) -> bool:
    """Whether the outer keys are those of the runs, which are numbers, or else the more."""
    numbers = [all(str(key).lstrip("-").isdigit() for key in keys) for keys in (outer, inner)]
    return numbers[0] if numbers[0] != numbers[1] else len(outer) > len(inner)


def read_r(path: Path) -> list[Table]:
    """The data frames, matrices and vectors that have a row for each run, in lists and slots too.

    Tables that only repeat the same columns are batches of runs. No R code is run.
    """
    rdata, content = extra_module("rdata", "r", path), _whole(path)
    try:
        with warnings.catch_warnings(action="ignore"):
            kind = ".rda" if content.startswith(b"RD") else ".rds"
            parsed = rdata.parser.parse_data(content, extension=kind)
            _forget_r_code(parsed.object)
            found = rdata.conversion.convert(parsed, rdata.conversion.DEFAULT_CLASS_MAP | _R_TIMES)
    except Exception as error:  # The parser has no errors of its own.
        raise FloodgateError(f"{path} is not a whole R file of plain data ({error!r}).") from None
    frames = dict(_r_frames(found, "", 0))
    wide = [frame for frame in frames.values() if frame.shape[1] > 1] or list(frames.values())
    if not wide:
        raise FloodgateError(f"{path} holds no table. Save a data frame of the runs with saveRDS.")
    longest = max(wide, key=len)
    batches = [frame for frame in frames.values() if list(frame) == list(longest)]
    kept = {name: frame for name, frame in frames.items() if len(frame) == len(longest)}
    if len(batches) > 1 and all(list(frame) == list(longest) for frame in kept.values()):
        import pandas as pd

        return [read_frame(pd.concat(batches, ignore_index=True), str(path))]
    places = [f'{path}, table "{name}"' if len(kept) > 1 else str(path) for name in kept]
    return list(map(read_frame, kept.values(), places))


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


def _whole(path: Path) -> bytes:
    with open_bytes(path) as stream:
        parts = list(
            islice(iter(partial(stream.read, 2**20), b""), limits.WHOLE_BYTES // 2**20 + 1)
        )
    limits.require_at_most(sum(map(len, parts)), limits.WHOLE_BYTES, "bytes", path)
    return b"".join(parts)


def read_parquet(path: Path) -> Table:
    parquet, arrow = extra_module("pyarrow.parquet", "parquet", path), import_module("pyarrow")
    with damage_reported(path, "Parquet"), parquet.ParquetFile(path) as file:
        schema, rows = file.schema_arrow, file.metadata.num_rows
        names, empty = list(schema.names), schema.empty_table().to_pandas(ignore_metadata=True)

    def index() -> list[Any]:
        """pandas keeps a range in the metadata, and any other index in columns."""
        with damage_reported(path, "Parquet"):
            stored = schema.pandas_metadata["index_columns"]
            if isinstance(first := stored[0], dict):
                return list(range(first["start"], first["stop"], first["step"])[: rows + 1])
            columns = parquet.read_table(path, columns=stored).to_pydict().values()
            return [key if len(key) > 1 else key[0] for key in zip(*columns, strict=True)]

    def pieces(size: int) -> Iterator[Piece]:
        with damage_reported(path, "Parquet"), parquet.ParquetFile(path, pre_buffer=False) as file:
            held, batches = file.schema_arrow.empty_table(), file.iter_batches(size)
            for start in range(0, rows, size):
                while len(held) < min(size, rows - start):
                    held = arrow.concat_tables([held, arrow.Table.from_batches([next(batches)])])
                yield _piece(held.slice(0, size).to_pandas(ignore_metadata=True), start)
                held = held.slice(size)

    table = Table(str(path), len(names), names, pieces, rows=rows, roles=_times(names, empty))
    return replace(
        table, index=index if (schema.pandas_metadata or {}).get("index_columns") else None
    )
