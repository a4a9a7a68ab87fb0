"""HDF5 files that others wrote: plain ones, netCDF4 and MATLAB 7.3."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from floodgate_torch.basics import limits
from floodgate_torch.readers.conventions import decoded, text_lists
from floodgate_torch.readers.matlab import is_numeric_class, refuse_class
from floodgate_torch.readers.stored import (
    Container,
    Entry,
    Stored,
    as_texts,
    cf_texts,
    kind_of,
)
from floodgate_torch.runs.hdf5 import dataset as checked_dataset

_MOST_ENTRIES = 50_000
_PLACEHOLDER = "This is a netCDF dimension but not a netCDF variable"
_LINKS = ("DIMENSION_LIST", "REFERENCE_LIST")


def open_hdf5(file: h5py.File, matlab: bool, follow_links: bool) -> Container:
    found: dict[str, h5py.Dataset | None] = {}

    def visit(name: str, link: Any) -> None:
        limits.require_at_most(len(found), _MOST_ENTRIES, "arrays", file.filename)
        if name.startswith("#"):
            return
        if not isinstance(link, h5py.HardLink):
            found[name] = None
        elif isinstance(node := file[name], h5py.Dataset):
            found[name] = node

    file.visititems_links(visit)
    # The visit goes by name, but a file that knows the order of its arrays lists them in that.
    written = {name: at for at, name in enumerate(file["/"])}
    found = dict(sorted(found.items(), key=lambda item: written.get(item[0].partition("/")[0], 0)))
    arrays = {name: node for name, node in found.items() if node is not None and node.shape}
    axes = {name: _axes(node) for name, node in arrays.items()}
    netcdf = "_NCProperties" in file.attrs or any(
        "_Netcdf4Dimid" in a.attrs for a in arrays.values()
    )
    lengths: dict[str, int] = {}
    for name, node in arrays.items() if netcdf else ():
        if axes[name] and node.maxshape[0] is None:
            lengths[axes[name][0]] = max(node.shape[0], lengths.get(axes[name][0], 0))
    opener = _Opener(file, matlab, netcdf, follow_links, lengths)
    return {
        name: opener.entry(name, node, axes.get(name, ()))
        for name, node in found.items()
        if node is None or not _text(node, "NAME").startswith(_PLACEHOLDER)
    }


def _attributes(node: h5py.HLObject) -> dict[str, Any]:
    attributes = {}
    for key in node.attrs:
        with suppress(OSError, TypeError):
            if key not in _LINKS and not isinstance(value := node.attrs[key], h5py.Empty):
                attributes[key] = value
    return attributes


def _text(node: h5py.Dataset, key: str) -> str:
    return "".join(as_texts(node.attrs.get(key, "")))


def _axes(node: h5py.Dataset) -> tuple[str, ...]:
    """Each axis is known by the path of its dimension scale; by that of a text one, if it has."""
    if _text(node, "CLASS") == "DIMENSION_SCALE":
        return (node.name[1:], *[""] * (node.ndim - 1))
    names = []
    for references in node.attrs.get("DIMENSION_LIST", ()):
        scales = [node.file[reference] for reference in references]
        scales.sort(key=lambda scale: kind_of(scale.dtype) != "text")
        names.append((scales[0].name or "/")[1:] if scales else "")
    return tuple(names) if len(names) == node.ndim else ()


def _own_fill(node: h5py.Dataset) -> Any:
    """The value that its writer chose for what is never written. Zero is too common as data."""
    chosen = node.id.get_create_plist().fill_value_defined() == h5py.h5d.FILL_VALUE_USER_DEFINED
    return node.fillvalue if chosen and node.dtype.kind in "fiu" and node.fillvalue else None


@dataclass(frozen=True)
class _Opener:
    """`lengths` are those of netCDF's unlimited dimensions, which an array may fall short of."""

    file: h5py.File
    matlab: bool
    netcdf: bool
    follow_links: bool
    lengths: dict[str, int]

    def entry(self, name: str, node: h5py.Dataset | None, axes: tuple[str, ...]) -> Entry:
        entry = Entry(partial(self.open, name, axes))
        if node is None:
            return entry
        shape, kind = node.shape or (), kind_of(node.dtype)
        if self.matlab:
            shape, matlab_class = shape[::-1], _text(node, "MATLAB_class") or "double"
            kind = "numbers" if is_numeric_class(matlab_class) else "object"
            if matlab_class in ("char", "cell"):
                shape, kind = shape[:-1] if matlab_class == "char" else shape, "text"
        elif _holds_characters(node):
            shape, axes = shape[:-1], axes[:-1]
        if axes and axes[0] in self.lengths:
            shape = (self.lengths[axes[0]], *shape[1:])
        scale = _text(node, "CLASS") == "DIMENSION_SCALE"
        return Entry(entry.open, shape, kind, axes, scale, cf_texts(node.attrs))

    def open(self, name: str, axes: tuple[str, ...]) -> Stored:
        place = f'{self.file.filename}, array "{name}"'
        node = checked_dataset(
            self.file, name, self.follow_links, lambda n: _own_fill(n) is not None
        )
        if self.matlab:
            return _from_matlab(node, place)
        stored = Stored(node.shape, node.dtype, node.__getitem__, axes)
        if _holds_characters(node):
            return stored.joined_characters()
        if h5py.check_string_dtype(node.dtype):
            read = node.asstr("utf-8", "replace").__getitem__
            return replace(stored, dtype=np.dtype(object), read=read)
        codes = h5py.check_enum_dtype(node.dtype) or {}
        stored = replace(stored, meanings={float(code): label for label, code in codes.items()})
        fill = None if self.netcdf else _own_fill(node)
        stored = decoded(stored, _attributes(node), place, netcdf=self.netcdf, fill=fill)
        for group in (node.parent, self.file):
            nearby = {f"/{key}": names for key, names in text_lists(_attributes(group)).items()}
            stored = replace(stored, texts={**nearby, **stored.texts})
        rows = self.lengths.get(axes[0], 0) if axes else 0
        return _padded(stored, rows) if stored.shape and rows > stored.shape[0] else stored


def _holds_characters(node: h5py.Dataset) -> bool:
    return node.dtype == "S1" and node.ndim > 1 and node.shape[-1] > 0


def _padded(stored: Stored, rows: int) -> Stored:
    def read(at: tuple[slice, ...]) -> NDArray[Any]:
        values, wanted = stored.read(at), len(range(rows)[at[0]]) if at else rows
        return np.concatenate([values, np.full((wanted - len(values), *values.shape[1:]), np.nan)])

    return replace(stored, shape=(rows, *stored.shape[1:]), read=read)


def _from_matlab(node: h5py.Dataset, place: str) -> Stored:
    """MATLAB reverses the axes, and stores text, objects and even empty arrays as numbers."""
    kind = _text(node, "MATLAB_class") or "double"
    if node.attrs.get("MATLAB_empty"):
        return Stored.of(np.empty(0))
    if is_numeric_class(kind):
        return Stored(node.shape, node.dtype, node.__getitem__).reversed()
    limits.require_at_most(node.size, _MOST_ENTRIES * 100, "entries", place)
    if kind == "char":
        return Stored.of(np.array(_words(node), dtype=object))
    if kind == "cell" and h5py.check_ref_dtype(node.dtype):
        cells = [checked_dataset(node.file, node.file[ref].name) for ref in node[()].T.flat]
        if all(_text(c, "MATLAB_class") == "char" and c.size < _MOST_ENTRIES for c in cells):
            words = np.array(["".join(_words(cell)) for cell in cells], dtype=object)
            return Stored.of(words.reshape(node.shape[::-1]))
    refuse_class(place, kind)


def _words(node: h5py.Dataset) -> list[str]:
    rows = np.atleast_2d(node[()].T).astype("<u2")
    return [row.tobytes().decode("utf-16-le", "replace").strip(" \0") for row in rows]
