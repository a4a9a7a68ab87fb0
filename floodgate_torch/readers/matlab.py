"""MATLAB's files up to version 7. Version 7.3 is HDF5."""

import math
import warnings
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
from scipy import io

from floodgate_torch.basics import limits
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.readers.stored import Container, Entry, Stored, as_texts

_DAMAGE = (ValueError, TypeError, OSError, IndexError, zlib.error, io.matlab.MatReadError)
_NESTED, _DEEPEST = ("char", "cell", "struct"), 8


def is_numeric_class(kind: str) -> bool:
    return kind in ("double", "single", "logical") or "int" in kind


def refuse_class(place: str, kind: str) -> NoReturn:
    raise FloodgateError(
        f"{place} is a MATLAB {kind}, which only MATLAB can read. Save a numeric matrix or a "
        "struct of columns, or export a table with writetable."
    )


def open_matlab(path: Path) -> Container:
    def guarded(read: Callable[[], Any]) -> Any:
        try:
            with warnings.catch_warnings(action="ignore"):
                return read()
        except _DAMAGE as error:
            raise FloodgateError(
                f"{path} is not a whole MATLAB file, or holds a table or another object that only "
                f"MATLAB can read ({error}). Export a table with writetable."
            ) from None

    def values(name: str, shape: tuple[int, ...]) -> Any:
        place = f'{path}, array "{name}"'
        limits.require_at_most(8 * math.prod(shape), limits.WHOLE_BYTES, "bytes", place)
        return guarded(lambda: io.loadmat(path, variable_names=[name], appendmat=False)[name])

    def numbers(name: str, shape: tuple[int, ...]) -> Stored:
        return Stored.of(values(name, shape))

    container: Container = {}
    try:
        listed = guarded(lambda: io.whosmat(path, appendmat=False))
    except FloodgateError:
        # SciPy cannot list a file that holds a string or a table, but can load the rest of it.
        limits.require_at_most(
            path.stat().st_size, limits.UNPACKED_BYTES, "bytes beside an object", path
        )
        for name, value in guarded(lambda: io.loadmat(path, appendmat=False)).items():
            if isinstance(value, io.matlab.MatlabOpaque):
                name, _, kind = (
                    as_texts([*value.flat[0]][:3]) if name == "None" else (name, "", "object")
                )
                container[name] = Entry(
                    partial(refuse_class, f'{path}, array "{name}"', kind), (), "object"
                )
            elif not name.startswith("__"):
                container |= dict(_parts(name, value, f'{path}, array "{name}"'))
        return container
    for name, shape, kind in listed:
        place = f'{path}, array "{name}"'
        if is_numeric_class(kind) and not name.startswith("__"):
            container[name] = Entry(partial(numbers, name, shape), shape)
        elif kind in _NESTED:
            container |= dict(_parts(name, values(name, shape), place))
        elif not name.startswith("__"):
            container[name] = Entry(partial(refuse_class, place, kind), shape, "object")
    return container


def _parts(name: str, value: Any, place: str) -> Iterator[tuple[str, Entry]]:
    """A struct's fields under their paths, and a cell array of single values as one array."""
    if isinstance(value, np.ndarray) and value.dtype.names and name.count("/") < _DEEPEST:
        for key in value.dtype.names:
            inner = value[key].flat[0] if value.size == 1 else value[key]
            yield from _parts(f"{name}/{key}", inner, place)
        return
    if isinstance(value, np.ndarray) and value.dtype == object:
        cells = [np.ravel(cell) for cell in value.flat]
        if all(cell.size <= 1 and cell.dtype.kind in "Ufiub" for cell in cells):
            plain = [cell[0] if cell.size else np.nan for cell in cells]
            words = any(isinstance(cell, str) for cell in plain)
            value = np.array(plain, dtype=object if words else float).reshape(value.shape)
        else:
            value = None
    if isinstance(value, np.ndarray) and not value.dtype.names:
        yield name, Entry.of(Stored.of(value))
    else:
        yield name, Entry(partial(refuse_class, place, "cell or object"), (), "other")
