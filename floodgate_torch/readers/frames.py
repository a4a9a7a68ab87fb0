"""Tables whose cells have types: pandas frames, and the files that hold one."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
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
from floodgate_torch.inputs.column_roles import Role
from floodgate_torch.readers.header_levels import merged
from floodgate_torch.readers.nested_cells import flattened, holds_nested_cells
from floodgate_torch.readers.optional import damage_reported, extra_module
from floodgate_torch.readers.table import Piece, Table


def _column(series: Any) -> NDArray[Any]:
    if series.dtype.kind in "mM":
        return np.asarray(series.astype("int64").where(series.notna()), dtype=np.float64)
    if series.dtype.kind in "fiub":
        return np.asarray(series.to_numpy(dtype=np.float64, na_value=np.nan))
    return np.where(series.isna().to_numpy(), np.array(None), series.to_numpy(dtype=object))


def _piece(frame: Any, start: int) -> Piece:
    columns = [_column(frame.iloc[:, j]) for j in range(frame.shape[1])]
    return Piece(columns, range(start + 1, start + len(frame) + 1))


def read_frame(
    frame: Any, place: str = "The frame", with_index: bool = False, wanted: Sequence[str] = ()
) -> Table:
    """Present a frame as a table. `wanted` are the names that the user gave to any columns."""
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
    if holds_nested_cells(frame):
        frame, series = flattened(frame.set_axis(names, axis=1), place, wanted)
        names = list(frame.columns)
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


def whole_file(path: Path) -> bytes:
    """Return the unpacked bytes of a file that cannot be streamed."""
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
        if any(map(arrow.types.is_nested, schema.types)):
            limits.require_at_most(path.stat().st_size, limits.WHOLE_BYTES, "bytes", path)
            return read_frame(file.read().to_pandas(), str(path), with_index=True)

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
