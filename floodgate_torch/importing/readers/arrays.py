"""Choosing arrays in a container, and presenting each as a table."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from floodgate_torch.errors import FloodgateError, listing, unknown
from floodgate_torch.importing.readers.containers import Container, Stored
from floodgate_torch.importing.readers.table import Piece, ReadOptions, Table
from floodgate_torch.names import NameIndex, folded

_USUAL = (("x", "y"), ("inputs", "outputs"))


def _column(values: NDArray[Any], place: str) -> NDArray[Any]:
    if values.dtype.kind in "fiub":
        return values.astype(np.float64)
    if values.dtype.kind == "S":
        return np.char.decode(values, "utf-8", "replace").astype(object)
    if values.dtype.kind in "UO":
        return values.astype(object)
    raise FloodgateError(f"{place} holds values of type {values.dtype}, not real numbers or text.")


def array_table(
    stored: Stored, place: str, name: str | None, role: Literal["x", "y"] | None = None
) -> Table:
    """Runs lie along the first axis, and any further axes are flattened into columns."""
    if not stored.shape or not math.prod(stored.shape):
        raise FloodgateError(f"{place} has the shape {stored.shape}, so it holds no runs.")
    if len(stored.shape) == 2 and stored.shape[0] == 1:
        stored = stored.reversed()  # MATLAB's row vector.
    rows, fields = stored.shape[0], stored.dtype.names
    if fields and (len(stored.shape) > 1 or any(stored.dtype[f].shape for f in fields)):
        raise FloodgateError(f"{place} is complex or nested. Save plain real arrays.")
    width = len(fields) if fields else math.prod(stored.shape[1:])

    def pieces(size: int) -> Iterator[Piece]:
        for start in range(0, rows, size):
            values = stored.read((slice(start, min(rows, start + size)),))
            columns = [values[f] for f in fields] if fields else values.reshape(len(values), -1).T
            lines = range(start + 1, start + len(values) + 1)
            yield Piece([_column(column, place) for column in columns], lines)

    names = list(fields) if fields else [name] if name and width == 1 else None
    return Table(place, width, names, pieces, role=role, stem=name or "y", rows=rows)


def _find(container: Container, name: str, place: object) -> str:
    if name.strip("/") in container:
        return name.strip("/")
    raise unknown(f"array in {place}:", name, container)


def _last(name: str) -> str:
    return name.rsplit("/", 1)[-1]


def _called(names: Sequence[str], arrays: Sequence[str]) -> list[str]:
    """The arrays that stand for any of the names, in the container's order."""
    index = NameIndex(map(_last, arrays))
    return [arrays[at] for at in sorted({at for name in names for at in index.find(name)})]


def _choose(container: Container, options: ReadOptions, place: object) -> tuple[list[str], ...]:
    """The arrays of inputs and of outputs: as told, by the inputs' names, or by custom."""
    x, y = ([_find(container, name, place) for name in names] for names in (options.x, options.y))
    x = x or _called(options.names[: options.inputs], [a for a in container if a not in y])
    y = y or _called(options.names[options.inputs :], [a for a in container if a not in x])
    by_name = {folded(name): name for name in container}
    for first, second in _USUAL:
        if first in by_name and second in by_name and by_name[second] not in x:
            x, y = x or [by_name[first]], y or [by_name[second]]
    rest = [name for name in container if name not in x]
    if x and not y and len(rest) == 1:
        y = rest
    if not x or not y:
        raise FloodgateError(
            f"{place} holds the arrays {listing(container, 20)}. "
            "Name those of the inputs and the outputs with --x NAME and --y NAME."
        )
    return x, y


def container_tables(container: Container, options: ReadOptions, place: object) -> list[Table]:
    if len(container) == 1 and not (options.x and options.y):
        ((name, load),) = container.items()
        return [array_table(load(), f'{place}, array "{name}"', _last(name))]
    x, y = _choose(container, options, place)
    tables: list[Table] = []
    roles: Sequence[tuple[Literal["x", "y"], list[str]]] = (("x", x), ("y", y))
    for role, names in roles:
        for name in names:
            stored, where = container[name](), f'{place}, array "{name}"'
            if role == "x":
                turned = len(x) == 1 and stored.shape[:1] == (options.inputs,) != stored.shape[1:]
            else:
                turned = stored.shape[:1] != (tables[0].rows,) == stored.shape[-1:]
            turned = turned and len(stored.shape) == 2
            table = array_table(stored.reversed() if turned else stored, where, _last(name), role)
            # The name of the one array of inputs, or a plain y, is no column's name.
            plain = len(x) == 1 if role == "x" else folded(name) in ("y", "outputs")
            if plain and not stored.dtype.names:
                table.names, table.stem = None, "y"
            if turned:
                table.notes.append(f"{where} has one column for each run.")
            tables.append(table)
    return tables
