"""Opening an HDF5 file that someone else may have written."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py

from floodgate_torch import limits
from floodgate_torch.errors import FloodgateError


@contextmanager
def reading(path: Path) -> Iterator[h5py.File]:
    """Open a file for reading, with no lock, and report damage as a user's error."""
    if not h5py.is_hdf5(path):
        raise FloodgateError(
            f"{path} is not an HDF5 file. To turn a table into a runs file, use `floodgate import`."
        )
    try:
        with h5py.File(path, "r", locking=False) as file:
            yield file
    except (OSError, KeyError, RuntimeError) as error:
        raise FloodgateError(
            f"{path} is truncated or damaged ({error}). Copy it or make it again."
        ) from error


def dataset(file: h5py.File, name: str, follow_links: bool = False) -> h5py.Dataset:
    """An array that is all there, within the limits, and in this file unless allowed."""
    place = f'{file.filename}, array "{name}"'
    found = file.get(name) if follow_links else _without_leaving(file, name, place)
    if not isinstance(found, h5py.Dataset) or found.shape is None:
        raise FloodgateError(f"{place} does not exist.")
    limits.require_at_most(max(found.shape, default=1), limits.RUNS, "entries on one axis", place)
    if found.is_virtual or found.external:
        if not follow_links:
            raise _points_elsewhere(place)
        _require_sources(found, place)
        return found
    if found.chunks:
        size = math.prod(found.chunks) * found.dtype.itemsize
        limits.require_at_most(size, limits.WHOLE_BYTES, "bytes in one HDF5 chunk", place)
        needed = math.prod(-(-n // c) for n, c in zip(found.shape, found.chunks, strict=True))
        complete = found.id.get_num_chunks() >= needed
    else:
        complete = found.id.get_storage_size() >= found.nbytes
    if not complete:
        raise FloodgateError(
            f"{place} declares the shape {found.shape}, but part of it was never written."
        )
    return found


def _points_elsewhere(place: str) -> FloodgateError:
    return FloodgateError(
        f"{place} points at other files, which are not read unasked. "
        "If you trust them, use `floodgate import --follow-links`."
    )


def _without_leaving(file: h5py.File, name: str, place: str) -> h5py.HLObject | None:
    """Walk a path one link at a time, since a soft link can lead through an external one."""
    node, parts, hops = file, name.split("/"), 0
    while parts:
        part = parts.pop(0)
        if part in ("", "."):
            continue
        link = node.get(part, getlink=True) if isinstance(node, h5py.Group) else None
        if link is None or hops > 16:
            return None
        if isinstance(link, h5py.ExternalLink):
            raise _points_elsewhere(place)
        if isinstance(link, h5py.SoftLink):
            node = file if link.path.startswith("/") else node
            parts, hops = link.path.split("/") + parts, hops + 1
        else:
            node = node[part]
    return node


def _require_sources(found: h5py.Dataset, place: str) -> None:
    """A missing virtual source would read as zeros."""
    for source in found.virtual_sources() if found.is_virtual else ():
        home = Path(found.file.filename)
        path = home if source.file_name == "." else home.parent / source.file_name
        if not path.is_file():
            raise FloodgateError(f"{place} needs {path}, which is missing.")
        with reading(path) as other:
            dataset(other, source.dset_name)
