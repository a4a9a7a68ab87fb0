"""Tables whose cells have types: pandas frames, Parquet and Feather files, and workbooks."""

import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from importlib import import_module
from itertools import chain, compress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from floodgate_torch.basics import limits
from floodgate_torch.basics.command_line import format_option
from floodgate_torch.basics.errors import FloodgateError, quote_names, unknown_name_error
from floodgate_torch.basics.names import normalize_name
from floodgate_torch.files.reading import damage_reported
from floodgate_torch.inputs.column_roles import Role
from floodgate_torch.readers.cells import detect_numbers
from floodgate_torch.readers.header import Line, find_heading, fit_to_width, merge_levels
from floodgate_torch.readers.table import Piece, ReadOptions, Table, resized, sliced

#: The keys, and the positions counting from 1, that lead to one value of a row.
_Route = tuple[str | int, ...]
_NESTED = (Mapping, list, tuple, np.ndarray)
_HEAD_ROWS = 200


def import_extra(module: str, extra: str, path: Path) -> Any:
    """Import a library that only some files need, or say which extra installs it."""
    try:
        return import_module(module)
    except ImportError:
        raise FloodgateError(
            f"Reading {path} needs an extra: pip install 'floodgate-torch[{extra}]'."
        ) from None


def read_frame(
    frame: Any, place: str = "The frame", with_index: bool = False, wanted: Sequence[str] = ()
) -> Table:
    """Present a pandas frame as a table.

    Args:
        frame: Its index gives the key of each row. Nested values in its cells get a column each.
        place: How messages name it.
        with_index: Whether an index that has a name is a column too.
        wanted: The names that the user gave to any columns.
    """
    if not hasattr(frame, "iloc") or frame.ndim != 2:
        raise FloodgateError(
            f"Expected a pandas DataFrame or an xarray Dataset, not {type(frame).__name__}."
        )
    index = frame.index
    if with_index and any(name is not None for name in index.names):
        frame = frame.reset_index(allow_duplicates=True)
    names, series = _column_names(list(frame.columns))
    is_unnamed = list(frame.columns) == list(range(len(names)))
    objects = (column for _, column in frame.items() if column.dtype == object)
    if any(isinstance(cell, _NESTED) for column in objects for cell in column):
        frame, series = _flattened(frame.set_axis(names, axis=1), place, wanted)
        names = list(frame.columns)
    is_time = [dtype.kind in "mM" for dtype in frame.dtypes]
    return Table(
        place,
        len(names),
        None if is_unnamed else names,
        sliced(len(frame), lambda rows: _columns(frame.iloc[rows])),
        rows=len(frame),
        series=series,
        roles=dict.fromkeys(compress(names, is_time), Role.TIME),
        index=index.tolist,
    )


def _columns(frame: Any) -> list[NDArray[Any]]:
    """Convert numbers and times to float64, and all else to objects with None for a gap."""
    columns = []
    for _, column in frame.items():
        if column.dtype.kind in "mM":
            column = column.astype("int64").where(column.notna())
        if column.dtype.kind in "fiub":
            columns.append(column.to_numpy(np.float64, na_value=np.nan))
        else:
            columns.append(np.where(column.isna(), np.array(None), column.to_numpy(object)))
    return columns


def _column_names(labels: list[Any]) -> tuple[list[str], dict[str, list[int]]]:
    """Return a name for each column, and the series among labels of several levels."""
    if not all(isinstance(label, tuple) for label in labels):
        return [str(label).strip() for label in labels], {}
    lower = ["_".join(filter(None, map(str, label[1:]))) for label in labels]
    return merge_levels([str(label[0]) for label in labels], lower)


def _flattened(frame: Any, place: str, wanted: Sequence[str]) -> tuple[Any, dict[str, list[int]]]:
    """Give each nested value a column. `json_normalize` would leave lists, and reorder the rest.

    Returns:
        The new frame, and for each key that leads to several columns, their positions.
    """
    import pandas as pd

    cells: dict[_Route, dict[int, Any]] = {}
    for name, column in frame.items():
        columns_before = len(cells)
        for row, cell in enumerate(column):
            for route, value in _single_values(cell, (name,)):
                cells.setdefault(route, {})[row] = value
            limits.require_at_most(len(cells), limits.COLUMNS, "columns", place)
        if len(cells) == columns_before:
            cells[name,] = {}
    series: dict[str, list[int]] = {}
    for position, route in enumerate(cells):
        for key in dict.fromkeys(step for step in route[:-1] if isinstance(step, str)):
            series.setdefault(key, []).append(position)
    flat = pd.DataFrame(dict(enumerate(cells.values())), index=range(len(frame)))
    return flat.set_axis(_shortest_names(list(cells), wanted), axis=1), series


def _single_values(cell: Any, route: _Route) -> Iterator[tuple[_Route, Any]]:
    """Yield the single values in a cell. A gap may stand for a whole list, so it yields none."""
    if isinstance(cell, Mapping):
        for key, part in cell.items():
            yield from _single_values(part, (*route, str(key)))
    elif isinstance(cell, _NESTED):
        for position, part in enumerate(cell, 1):
            yield from _single_values(part, (*route, position))
    elif cell is not None and not (isinstance(cell, float) and np.isnan(cell)):
        yield route, cell


def _shortest_names(routes: Sequence[_Route], wanted: Sequence[str]) -> list[str]:
    """Give each route the shortest name that no other has, or a longer one that is `wanted`."""
    choices = [_possible_names(route) for route in routes]
    uses = Counter(name for names in choices for name in set(names))
    typed = set(map(normalize_name, wanted))
    chosen = []
    for names in choices:
        unique = [name for name in names if uses[name] == 1] or names[-1:]
        chosen.append(next((name for name in unique if normalize_name(name) in typed), unique[0]))
    return chosen


def _possible_names(route: _Route) -> list[str]:
    """List a route's names, from the shortest to the longest.

    >>> _possible_names(("stages", 1, "rate", 2))
    ['rate', 'rate_2', 'stages_1.rate_2']
    """
    steps = [f".{step}" if isinstance(step, str) else f"_{step}" for step in route]
    last_key = max(position for position, step in enumerate(steps) if step[0] == ".")
    return [steps[last_key][1:], "".join(steps[last_key:])[1:], "".join(steps)[1:]]


def read_feather(path: Path) -> Table:
    """Read a Feather file whole. A stored index is a column."""
    feather = import_extra("pyarrow.feather", "parquet", path)
    limits.require_at_most(path.stat().st_size, limits.WHOLE_BYTES, "bytes", path)
    with damage_reported(path, "Feather"):
        return read_frame(feather.read_table(path).to_pandas(ignore_metadata=True), str(path))


def read_parquet(path: Path) -> Table:
    """Stream a Parquet file, or read it whole if it has nested values."""
    import pandas as pd

    parquet = import_extra("pyarrow.parquet", "parquet", path)
    with damage_reported(path, "Parquet"), parquet.ParquetFile(path) as file:
        schema = file.schema_arrow
        if any(column_type.num_fields for column_type in schema.types):
            limits.require_at_most(path.stat().st_size, limits.WHOLE_BYTES, "bytes", path)
            return read_frame(pd.read_parquet(path), str(path), with_index=True)
        table = read_frame(schema.empty_table().to_pandas(ignore_metadata=True), str(path))
        rows = file.metadata.num_rows

    def batches(size: int) -> Iterator[Piece]:
        start = 1
        with damage_reported(path, "Parquet"), parquet.ParquetFile(path, pre_buffer=False) as file:
            for batch in file.iter_batches(size):
                frame = batch.to_pandas(ignore_metadata=True)
                yield Piece(_columns(frame), range(start, start + len(frame)))
                start += len(frame)

    def stored_index() -> list[Any]:
        with damage_reported(path, "Parquet"):
            return list(pd.read_parquet(path, columns=[]).index)

    has_index = (schema.pandas_metadata or {}).get("index_columns")
    return replace(
        table,
        rows=rows,
        pieces=lambda size: resized(batches(size), size),
        index=stored_index if has_index else None,
    )


def read_workbook(path: Path, options: ReadOptions) -> Table:
    """Read one sheet of an xlsx file. Formulas are never evaluated; their saved values are read."""
    import pandas as pd

    with damage_reported(path, "xlsx"), warnings.catch_warnings(action="ignore"):
        with zipfile.ZipFile(path) as archive:
            if "[Content_Types].xml" not in archive.namelist():
                raise FloodgateError(f"{path} is an archive of several files. Unpack it first.")
            size = sum(member.file_size for member in archive.infolist())
        limits.require_at_most(size, limits.WHOLE_BYTES, "bytes unpacked", path)
        import_extra("openpyxl", "xlsx", path)
        with pd.ExcelFile(path, engine="openpyxl") as workbook:
            sheet = _choose_sheet(workbook, options.sheet, path)
            place = f'{path}, sheet "{sheet}"'
            cells = _sheet_cells(workbook, sheet)
            _require_calculated(workbook.book[sheet], path, place)

    lines = [
        Line(number, row, is_comment=str(row[0]).lstrip().startswith("# "))
        for number, row in enumerate(cells.tolist(), 1)
        if any(str(cell).strip() for cell in row)
    ]
    heading = find_heading(lines[:_HEAD_ROWS], options.names, place)
    body = [line for line in lines if line.number >= heading.start and not line.is_comment]
    first_cells = (cell for line in body[:_HEAD_ROWS] for cell in line.cells)
    numbers = detect_numbers(first_cells, options.decimal, place)
    rows = [fit_to_width(line.cells, heading.width, place, line.number) for line in body]
    values = np.array(rows, dtype=object)
    values[values == ""] = None
    whole = Piece(list(values.T), [line.number for line in body])
    return Table(
        place,
        heading.width,
        heading.names,
        lambda size: resized([whole], size),
        numbers=numbers,
        notes=heading.notes,
        series=heading.series,
    )


def _sheet_cells(workbook: Any, sheet: str, rows: int | None = None) -> NDArray[Any]:
    """Return a sheet's cells as they are, (rows, columns), with "" for an empty one."""
    frame = workbook.parse(sheet, header=None, dtype=object, na_filter=False, nrows=rows)
    return np.asarray(frame, dtype=object)


def _choose_sheet(workbook: Any, name: str | None, path: Path) -> str:
    """Return the sheet that the user named, or else the only one that holds a table."""
    sheets: list[str] = workbook.sheet_names
    if name is not None:
        if name not in sheets:
            raise unknown_name_error(f"sheet of {path}:", name, sheets)
        return name
    filled = [
        sheet
        for sheet in sheets
        if (_sheet_cells(workbook, sheet, _HEAD_ROWS) != "").any(axis=1).sum() > 2
    ]
    # What the user cannot see is read only by name, or if there is nothing else.
    visible = [sheet for sheet in filled if workbook.book[sheet].sheet_state == "visible"]
    candidates = visible or filled or sheets[:1]
    if len(candidates) > 1:
        raise FloodgateError(
            f"{path} has the sheets {quote_names(candidates)}. "
            f"Choose one with {format_option(sheet=...)}."
        )
    return candidates[0]


def _require_calculated(sheet: Any, path: Path, place: str) -> None:
    """Refuse a formula with no saved value, whose empty cell would pass for a failed run."""
    import pandas as pd

    with pd.ExcelFile(path, engine="openpyxl", engine_kwargs={"data_only": False}) as workbook:
        written = workbook.book[sheet.title]
        written.reset_dimensions()  # Some programs declare a wrong size.
        formulas = {cell.coordinate for row in written for cell in row if cell.data_type == "f"}
    for cell in chain.from_iterable(sheet if formulas else ()):
        # A formula whose result is the empty text has the type of text.
        is_empty = cell.value is None and cell.data_type == "n"
        if is_empty and getattr(cell, "coordinate", None) in formulas:
            raise FloodgateError(
                f"{place}: the formula in {cell.coordinate} was never calculated, so the file "
                "holds no value for it. Open the file in a spreadsheet program and save it."
            )
