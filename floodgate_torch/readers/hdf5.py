"""HDF5 files that others wrote: plain ones, netCDF4, MATLAB 7.3 and the frames of pandas."""

import re
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import cache
from operator import itemgetter
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from floodgate_torch.basics import limits
from floodgate_torch.basics.errors import FloodgateError, quote_names
from floodgate_torch.readers.array_files import matlab_object
from floodgate_torch.readers.arrays import Container, StoredArray, array_place, as_texts, kind_of
from floodgate_torch.readers.netcdf import RULES, NameLists, interpreted, name_lists, open_netcdf
from floodgate_torch.runs.hdf5 import dataset as checked_dataset
from floodgate_torch.runs.hdf5 import reading as reading_hdf5

_MOST_ARRAYS = 50_000
_MOST_LETTERS = 5_000_000
_MATLAB_NUMBERS = re.compile(r"double|single|logical|u?int\d+|")
_PANDAS_BLOCK = re.compile(r"(.*)/block\d+_values")


def open_hdf5(path: Path, stack: ExitStack, is_matlab: bool, follow_links: bool) -> Container:
    """List the arrays of an HDF5 file. One that lies in another file needs `follow_links`."""
    file = stack.enter_context(reading_hdf5(path))
    nodes = _datasets_and_links(file)
    lists_of = cache(lambda group: name_lists(_attributes(file[group])))
    container = {}
    for name, node in nodes.items():
        place = array_place(path, name)
        try:
            node = checked_dataset(file, name, follow_links, _marks_gaps)
            if is_matlab:
                container[name] = _matlab_array(node, place)
            else:
                outer = lists_of("/") | lists_of("/" + name.rpartition("/")[0])
                container[name] = _plain_array(node, place, outer)
        except FloodgateError as error:
            unread = StoredArray() if node is None else StoredArray.of(node, axes=_axes(node))
            container[name] = replace(unread, refusal=str(error))
    datasets = [node for node in nodes.values() if node is not None]
    if "_NCProperties" in file.attrs or any("_Netcdf4Dimid" in node.attrs for node in datasets):
        links = [name for name, node in nodes.items() if node is None]
        # Where h5py and netCDF share one HDF5 library, it refuses a second, locking handle.
        file.close()
        return _netcdf_variables(path, stack, container, links)
    return _pandas_columns(container, path) or container


def _netcdf_variables(
    path: Path, stack: ExitStack, container: Container, links: list[str]
) -> Container:
    """Open a netCDF4 file whose HDF5 arrays have been checked, and carry their refusals over.

    The netCDF library follows every link as it opens a file, so one refused link refuses all.
    """
    for name in links:
        if container[name].refusal:
            raise FloodgateError(container[name].refusal)
    variables = open_netcdf(path, stack)
    for name, variable in variables.items():
        # A variable is stored under another name if an unrelated dimension has the same one.
        renamed = re.sub(r"[^/]+$", r"_nc4_non_coord_\g<0>", name)
        stored = container.get(renamed) or container.get(name)
        refusal = (
            stored.refusal
            if stored
            else f"{array_place(path, name)} is only a link to an array, and is not read. Save the "
        )
        "array itself in the file."
        variables[name] = replace(variable, refusal=refusal)
    return variables


def _datasets_and_links(file: h5py.File) -> dict[str, h5py.Dataset | None]:
    """List the datasets, and the links as None, without following any."""
    nodes: dict[str, h5py.Dataset | None] = {}

    def visit(name: str, link: Any) -> None:
        limits.require_at_most(len(nodes), _MOST_ARRAYS, "arrays", file.filename)
        if name.startswith("#"):
            return  # MATLAB keeps the contents of its cells there.
        if not isinstance(link, h5py.HardLink):
            nodes[name] = None
        elif isinstance(node := file[name], h5py.Dataset):
            nodes[name] = node

    file.visititems_links(visit)
    # The visit goes by name, but a file that knows the order of its arrays lists them in that.
    ranks = {name: rank for rank, name in enumerate(file["/"])}
    return dict(sorted(nodes.items(), key=lambda item: ranks.get(item[0].partition("/")[0], 0)))


def _marks_gaps(node: h5py.Dataset) -> bool:
    """Tell whether its writer chose a value for what is never written. Zero is too often data."""
    is_chosen = node.id.get_create_plist().fill_value_defined() == h5py.h5d.FILL_VALUE_USER_DEFINED
    return bool(is_chosen and node.dtype.kind in "fiu" and node.fillvalue)


def _plain_array(node: h5py.Dataset, place: str, outer: NameLists) -> StoredArray:
    raw = StoredArray.of(node, axes=_axes(node), is_coordinate=node.is_scale)
    attributes = _attributes(node)
    if _marks_gaps(node):
        marks = as_texts(attributes.get("missing_value", []))
        attributes["missing_value"] = [*marks, *as_texts(node.fillvalue)]
    # Outside netCDF, whole numbers such as 65535 are no default fill.
    is_plain_data = node.dtype.kind in "iu" and not attributes.keys() & RULES
    array = interpreted(
        raw, node.dtype, attributes, place, h5py.check_enum_dtype(node.dtype), outer
    )
    return replace(array, source=raw.source) if is_plain_data else array


def _attributes(node: h5py.HLObject) -> dict[str, Any]:
    """Read the attributes that can be read, but not the references between arrays and scales."""
    attributes = {}
    for key in set(node.attrs) - {"DIMENSION_LIST", "REFERENCE_LIST"}:
        with suppress(OSError, TypeError):
            if not isinstance(value := node.attrs[key], h5py.Empty):
                attributes[key] = value
    return dict(sorted(attributes.items()))


def _axes(node: h5py.Dataset) -> tuple[str, ...]:
    """Name each axis by the path of its dimension scale, and of several by one that holds text."""
    if node.is_scale:
        return (node.name[1:], *[""] * (node.ndim - 1))
    names = []
    for references in node.attrs.get("DIMENSION_LIST", ()):
        scales = [node.file[reference] for reference in references]
        scales.sort(key=lambda scale: kind_of(scale.dtype) != "text")
        names.append((scales[0].name or "/")[1:] if scales else "")
    return tuple(names) if len(names) == node.ndim else ()


def _matlab_array(node: h5py.Dataset, place: str) -> StoredArray:
    """Undo MATLAB's storage: it reverses the axes, and keeps text and objects as numbers too.

    pymatreader would load whole arrays, follow links and give the insides of objects as data.
    """
    matlab_class = _matlab_class(node)
    if node.attrs.get("MATLAB_empty"):
        return StoredArray((0,))
    if _MATLAB_NUMBERS.fullmatch(matlab_class):
        return StoredArray.of(node).transposed(range(node.ndim)[::-1])
    if matlab_class == "char":
        return StoredArray.of(np.array(_words(node, place), dtype=object))
    if matlab_class == "cell" and h5py.check_ref_dtype(node.dtype):
        limits.require_at_most(node.size, _MOST_LETTERS, "cells", place)

        def word(reference: h5py.Reference) -> str:
            cell = checked_dataset(node.file, node.file[reference].name)
            if _matlab_class(cell) != "char":
                raise FloodgateError(matlab_object(place, "cell").refusal)
            return "".join(_words(cell, place))

        references = StoredArray.of(node).transposed(range(node.ndim)[::-1])
        return references.converted(np.vectorize(word, otypes=[object]))
    return matlab_object(place, matlab_class)


def _matlab_class(node: h5py.Dataset) -> str:
    return "".join(as_texts(node.attrs.get("MATLAB_class", "")))


def _words(node: h5py.Dataset, place: str) -> list[str]:
    """Read each row of one of MATLAB's character arrays."""
    limits.require_at_most(node.size, _MOST_LETTERS, "letters", place)
    rows = np.atleast_2d(node[()].T).astype("<u2")
    return [row.tobytes().decode("utf-16-le", "replace").strip(" \0") for row in rows]


def _pandas_columns(container: Container, path: Path) -> Container:
    """Split the frames that `to_hdf` wrote into an array for each column and one for the index.

    `pandas.read_hdf` would load pickles from the file. Any other file gives no arrays.
    """
    if any(name.endswith("/_i_table/index/abounds") for name in container):
        raise FloodgateError(
            f'{path} is in the "table" format of pandas, which keeps its names in pickles, and '
            'those are never loaded. Save it with format="fixed", or as Parquet or CSV.'
        )
    frames: dict[str, Container] = {}
    for match in filter(None, map(_PANDAS_BLOCK.fullmatch, container)):
        block, group = match.group(0, 1)
        items = block.removesuffix("values") + "items"
        if not {items, f"{group}/axis0", f"{group}/axis1"} <= container.keys():
            return {}
        names = as_texts(container[items].read())
        values = container[block]
        if len(values.shape) != 2:
            raise FloodgateError(
                f"{path}: pandas keeps the column {quote_names(names)} in a pickle, which is never "
                "loaded. Save the frame as Parquet or CSV."
            )
        for position, name in enumerate(names):
            frames.setdefault(group, {})[name] = values.converted(
                itemgetter(np.s_[:, position]),
                shape=values.shape[:1],
                axes=(f"{group}/axis1",),
                name_lists={},
            )
    arrays = {}
    for group, columns in frames.items():
        for name in filter(columns.__contains__, as_texts(container[f"{group}/axis0"].read())):
            # A slash would be taken for the end of a group, so a sign that looks alike stands in.
            arrays[f"{group}/{name.replace('/', '∕')}"] = columns[name]
        arrays[f"{group}/axis1"] = replace(container[f"{group}/axis1"], is_coordinate=True)
    return arrays
