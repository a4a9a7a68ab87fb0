"""The files of NumPy, without their pickles, and those of MATLAB up to version 7."""

import math
import shutil
import tempfile
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from floodgate_torch.basics import limits
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.files.reading import damage_reported
from floodgate_torch.files.writing import require_room, writing
from floodgate_torch.readers.arrays import (
    Container,
    StoredArray,
    array_of_list,
    array_place,
    kind_of,
)


def open_npy(path: Path) -> StoredArray:
    """Open a `.npy` file. It is mapped anew for each piece, so that no pages stay in memory."""
    return StoredArray.of(
        _mapped(path, path), source=lambda slices: np.array(_mapped(path, path)[slices])
    )


def _mapped(path: Path, place: object) -> NDArray[Any]:
    try:
        return np.asarray(np.load(path, mmap_mode="r", allow_pickle=False))
    except (ValueError, OSError, EOFError, OverflowError, SyntaxError) as error:
        raise FloodgateError(
            f"{place} is truncated, or holds Python objects, which are never loaded ({error})."
        ) from None


def open_npz(path: Path, stack: ExitStack) -> Container:
    """List the arrays in a zip archive, which may have none."""
    with damage_reported(path, "zip"):
        archive = stack.enter_context(zipfile.ZipFile(path))
    return {
        member.filename.removesuffix(".npy"): _archived_array(archive, member, stack)
        for member in archive.infolist()
        if member.filename.endswith(".npy")
    }


def _archived_array(
    archive: zipfile.ZipFile, member: zipfile.ZipInfo, stack: ExitStack
) -> StoredArray:
    """Describe an array from its header. It is unpacked to disk when first read, to be streamed."""
    place = array_place(archive.filename, member.filename.removesuffix(".npy"))
    with damage_reported(place, "NumPy"), archive.open(member) as stream:
        is_short = npy.read_magic(stream) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_short else npy.read_array_header_2_0
        shape, _, dtype = read_header(stream)

    @cache
    def unpacked() -> Path:
        if member.file_size > limits.UNPACKED_RATIO * member.compress_size:
            limits.require_at_most(member.file_size, limits.WHOLE_BYTES, "bytes unpacked", place)
        copy = Path(stack.enter_context(tempfile.TemporaryDirectory()), "array.npy")
        require_room(copy, copy.parent, member.file_size)
        with damage_reported(place, "NumPy"), writing(copy), copy.open("wb") as target:
            shutil.copyfileobj(stack.enter_context(archive.open(member)), target)
        return copy

    return StoredArray(
        shape,
        lambda slices: np.array(_mapped(unpacked(), place)[slices]),
        "other" if dtype.hasobject else kind_of(dtype),
        dtype.names or (),
    )


def open_matlab(path: Path) -> Container:
    """Read a MATLAB file of version 5 to 7 whole. The fields of structs are named by paths."""
    from pymatreader import read_mat, whosmat

    with damage_reported(path, "MATLAB"), warnings.catch_warnings(action="ignore"):
        try:
            listed = whosmat(path)
        except TypeError:
            # SciPy cannot list a file that holds a string or a table, but can load the rest of it.
            size = path.stat().st_size
            limits.require_at_most(size, limits.UNPACKED_BYTES, "bytes beside an object", path)
            listed = []
        values = sum(math.prod(shape) for _, shape, kind in listed if kind != "sparse")
        limits.require_at_most(8 * values, limits.WHOLE_BYTES, "bytes", path)
        variables = read_mat(path)
    for name, shape, kind in listed:
        if kind == "struct" and math.prod(shape) > max(shape):
            variables[name] = None  # Of a matrix of structs, pymatreader gives only a part.
    return dict(_matlab_arrays(variables, "", path))


def _matlab_arrays(
    struct: dict[str, Any], prefix: str, path: Path
) -> Iterator[tuple[str, StoredArray]]:
    for key, value in struct.items():
        if key.startswith("__"):
            continue  # It is SciPy's account of the file.
        # SciPy loses the name of an object, and pymatreader presents its insides as a struct.
        name = prefix + ("unnamed object" if key == "None" else key)
        place = array_place(path, name)
        if isinstance(value, dict) and not ("_TypeSystem" in value or {"s2", "arr"} <= set(value)):
            yield from _matlab_arrays(value, f"{name}/", path)
        elif isinstance(value, list):
            cells = [np.nan if getattr(cell, "size", 1) == 0 else cell for cell in value]
            yield name, array_of_list(cells, place)
        elif isinstance(value, np.ndarray) or np.isscalar(value):
            # pymatreader drops the axes of length 1, but a column can be named only if it has two.
            values = np.asarray(value)
            yield name, StoredArray.of(values if values.ndim > 1 else values.reshape(-1, 1))
        else:
            yield name, matlab_object(place, "table, string, matrix of structs or other object")


def matlab_object(place: str, matlab_class: str) -> StoredArray:
    """Stand in for what only MATLAB can read."""
    return StoredArray(
        kind="matlab object",
        refusal=f"{place} is a MATLAB {matlab_class}, which only MATLAB can read. Save a numeric "
        "matrix or a struct of columns, or export a table with writetable.",
    )
