"""Tables whose cells have types: pandas frames, and the files that hold one."""

import json
import warnings
from collections.abc import Iterator
from functools import partial
from importlib import import_module
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from floodgate_torch.basics import limits
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.files.compression import open_bytes
from floodgate_torch.importing.readers.header_levels import merged
from floodgate_torch.importing.readers.optional import damage_reported, extra_module
from floodgate_torch.importing.readers.table import Piece, Table


def _column(series: Any) -> NDArray[Any]:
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
    if with_index and any(name is not None for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)

    def pieces(size: int) -> Iterator[Piece]:
        return (_piece(frame.iloc[at : at + size], at) for at in range(0, len(frame), size))

    names, series = _names_of(list(frame.columns))
    unnamed = list(frame.columns) == list(range(frame.shape[1]))
    return Table(
        place, len(names), None if unnamed else names, pieces, rows=len(frame), series=series
    )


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
    """Records, or the layouts "columns", "index" and "split" of pandas."""
    import pandas as pd

    with damage_reported(path, "JSON"):
        text = _whole(path).decode("utf-8-sig").strip()
        try:
            content = json.loads(text)
        except json.JSONDecodeError:
            content = [json.loads(line) for line in text.splitlines() if line.strip()]
        if isinstance(content, dict) and {"columns", "data"} <= content.keys():
            return read_frame(pd.DataFrame(content["data"], columns=content["columns"]), str(path))
        frame = pd.DataFrame(content)
    by_run = all(str(name).isdigit() for name in frame.columns) and frame.shape[1] > len(frame)
    return read_frame(frame.T.infer_objects() if by_run else frame, str(path))


def read_r(path: Path) -> Table:
    """One data frame or matrix, as `saveRDS` or `save` wrote it. No R code is run."""
    import pandas as pd

    rdata, content = extra_module("rdata", "r", path), _whole(path)
    try:
        with warnings.catch_warnings(action="ignore"):
            kind = ".rda" if content.startswith(b"RD") else ".rds"
            found = rdata.conversion.convert(rdata.parser.parse_data(content, extension=kind))
    except Exception as error:  # The parser has no errors of its own.
        raise FloodgateError(f"{path} is not a whole R file of plain data ({error!r}).") from None
    objects = found if isinstance(found, dict) else {"": found}
    tables = [each for each in objects.values() if getattr(each, "ndim", 0) == 2]
    if len(tables) != 1:
        raise FloodgateError(
            f"{path} holds {len(tables)} tables. Save one data frame of the runs with saveRDS."
        )
    frame = tables[0].to_pandas() if hasattr(tables[0], "dims") else pd.DataFrame(tables[0])
    return read_frame(frame.reset_index(drop=True), str(path))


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
        names, rows = list(file.schema_arrow.names), file.metadata.num_rows

    def pieces(size: int) -> Iterator[Piece]:
        with damage_reported(path, "Parquet"), parquet.ParquetFile(path, pre_buffer=False) as file:
            held, batches = file.schema_arrow.empty_table(), file.iter_batches(size)
            for start in range(0, rows, size):
                while len(held) < min(size, rows - start):
                    held = arrow.concat_tables([held, arrow.Table.from_batches([next(batches)])])
                yield _piece(held.slice(0, size).to_pandas(ignore_metadata=True), start)
                held = held.slice(size)

    return Table(str(path), len(names), names, pieces, rows=rows)
