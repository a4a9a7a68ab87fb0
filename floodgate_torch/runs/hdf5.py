"""Open an HDF5 file that someone else may have written, without trusting what it declares."""

import errno
import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import h5py

from floodgate_torch.basics import limits
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.platforms import shell_line
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import log_diagnostics
from floodgate_torch.files.writing import error_number

#: Lustre, NFS and GPFS mounts give these errors if they cannot lock. 524 is the kernel's ENOTSUPP.
_CANNOT_LOCK = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, 524)
#: A larger array must not be nearly all gaps, or a tiny file could declare any amount of work.
_SMALL_BYTES = 2**26
_MOST_SOFT_LINKS = 16


@contextmanager
def reading(path: Path) -> Iterator[h5py.File]:
    """Open a file for reading, with no lock, and report damage as a user's error."""
    if not h5py.is_hdf5(path):
        raise FloodgateError(
            f"{path} is not an HDF5 file. To turn a table into a runs file, use `floodgate import`."
        )
    try:
        with _open_for_reading(path) as file:
            yield file
    except (OSError, KeyError, RuntimeError) as error:
        if "open for write" in str(error):
            raise FloodgateError(
                f"{path} is marked as open for writing. Wait for the program that writes it to "
                f"close it. If that program has died, run: h5clear -s {shell_line([path])}"
            ) from error
        raise FloodgateError(
            f"{path} is truncated or damaged ({error}). Copy it or make it again."
        ) from error


def _open_for_reading(path: Path) -> h5py.File:
    try:
        return h5py.File(path, "r", locking=False)
    except OSError:
        # HDF5 refuses to open a file again with other flags, but shares the handle that it has.
        handle = _handle_in_this_process(path)
        if handle is None:
            raise
        return h5py.File(handle.reopen())


def _handle_in_this_process(path: Path) -> Any:
    """Return a handle by which this process already has the file open, or None."""
    for handle in h5py.h5f.get_obj_ids(types=h5py.h5f.OBJ_FILE):
        with suppress(OSError, ValueError, RuntimeError, NotImplementedError):
            if os.path.samestat(os.fstat(handle.get_vfd_handle()), path.stat()):
                return handle
    return None


def open_for_update(path: Path) -> h5py.File:
    """Open a file to write into it, with a lock if its file system has locks."""
    try:
        return h5py.File(path, "r+")
    except BlockingIOError:
        raise Code.IN_USE.refusal(place=path) from None
    except OSError as error:
        if _handle_in_this_process(path) is not None:
            raise FloodgateError(f"{path} is open elsewhere in this program. Close it.") from None
        if "lock" not in str(error) or error_number(error) not in _CANNOT_LOCK:
            raise
    log_diagnostics([Code.NO_LOCKS(place=path)])
    return h5py.File(path, "r+", locking=False)


def dataset(
    file: h5py.File,
    name: str,
    follow_links: bool = False,
    marks_gaps: Callable[[h5py.Dataset], bool] = lambda _: False,
) -> h5py.Dataset:
    """Return an array of the file, once it is known to be safe to read.

    Args:
        follow_links: Whether its values may lie in other files.
        marks_gaps: Says whether the unwritten parts of an array read as missing values. If they
            do not, they would read as zeros, so the array must be whole.
    """
    place = f'{file.filename}, array "{name}"'
    array = file.get(name) if follow_links else _get_within_file(file, name, place)
    if not isinstance(array, h5py.Dataset) or array.shape is None:
        raise FloodgateError(f"{place} does not exist.")
    limits.require_at_most(max(array.shape, default=1), limits.RUNS, "entries on one axis", place)
    if array.is_virtual or array.external:
        if not follow_links:
            raise _points_elsewhere(place)
        _require_virtual_sources(array, place)
        return array
    if array.chunks:
        _require_filters(array, place)
        chunk_bytes = math.prod(array.chunks) * array.dtype.itemsize
        limits.require_at_most(chunk_bytes, limits.WHOLE_BYTES, "bytes in one HDF5 chunk", place)
    is_modest = array.nbytes <= max(_SMALL_BYTES, 100 * array.id.get_storage_size())
    if not _is_fully_written(array) and not (is_modest and marks_gaps(array)):
        raise FloodgateError(
            f"{place} declares the shape {array.shape}, but part of it was never written. Let the "
            "program that writes it finish, or make the file again."
        )
    return array


def _is_fully_written(array: h5py.Dataset) -> bool:
    if not array.chunks:
        return bool(array.id.get_storage_size() >= array.nbytes)
    axes = zip(array.shape, array.chunks, strict=True)
    return bool(array.id.get_num_chunks() >= math.prod(-(-size // step) for size, step in axes))


def _require_filters(array: h5py.Dataset, place: str) -> None:
    """Name a missing compression filter, since HDF5 would make a whole file look damaged."""
    properties = array.id.get_create_plist()
    for number, _, _, name in map(properties.get_filter, range(properties.get_nfilters())):
        if not h5py.h5z.filter_avail(number):
            with suppress(ImportError):
                import_module("hdf5plugin")
        if not h5py.h5z.filter_avail(number):
            raise FloodgateError(
                f"{place} is compressed with the HDF5 filter {number} "
                f"({name.decode(errors='replace')[:40] or 'unnamed'}), which is not installed. "
                "Run: pip install hdf5plugin"
            )


def _points_elsewhere(place: str) -> FloodgateError:
    return FloodgateError(
        f"{place} points at other files, which are read only on request. If you trust them, use "
        "`floodgate import --follow-links`."
    )


def _get_within_file(file: h5py.File, name: str, place: str) -> h5py.HLObject | None:
    """Walk a path one link at a time, since a soft link can lead through an external one."""
    node = file
    parts = name.split("/")
    soft_links = 0
    while parts:
        part = parts.pop(0)
        if part in ("", "."):
            continue
        link = node.get(part, getlink=True) if isinstance(node, h5py.Group) else None
        if link is None or soft_links > _MOST_SOFT_LINKS:
            return None
        if isinstance(link, h5py.ExternalLink):
            raise _points_elsewhere(place)
        if isinstance(link, h5py.SoftLink):
            if link.path.startswith("/"):
                node = file
            parts = link.path.split("/") + parts
            soft_links += 1
        else:
            node = node[part]
    return node


def _require_virtual_sources(array: h5py.Dataset, place: str) -> None:
    """Refuse a virtual array with a missing source, which would read as zeros."""
    if not array.is_virtual:
        return
    home = Path(array.file.filename)
    for source in array.virtual_sources():
        path = home if source.file_name == "." else home.parent / source.file_name
        if not path.is_file():
            raise FloodgateError(f"{place} needs {path}, which is missing.")
        with reading(path) as other:
            dataset(other, source.dset_name)
