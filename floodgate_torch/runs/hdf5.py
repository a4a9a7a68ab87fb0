"""Opening an HDF5 file that someone else may have written."""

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

#: How Lustre, NFS and GPFS mounts say that they cannot lock. 524 is the kernel's own ENOTSUPP.
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, 524)
#: A larger array must not be nearly all gaps, or a tiny file could declare any amount of work.
_SMALL_BYTES = 2**26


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
        if (handle := _own_handle(path)) is None:
            raise
        return h5py.File(handle.reopen())


def _own_handle(path: Path) -> Any:
    """A handle by which this process has the file open already, if there is one."""
    for handle in h5py.h5f.get_obj_ids(types=h5py.h5f.OBJ_FILE):
        with suppress(OSError, ValueError, RuntimeError, NotImplementedError):
            if os.path.samestat(os.fstat(handle.get_vfd_handle()), path.stat()):
                return handle
    return None


def open_for_update(path: Path) -> h5py.File:
    """Open a file to write into it: with a lock, if its file system has locks."""
    try:
        return h5py.File(path, "r+")
    except BlockingIOError:
        raise Code.IN_USE.refusal(place=path) from None
    except OSError as error:
        if _own_handle(path) is not None:
            raise FloodgateError(f"{path} is open elsewhere in this program. Close it.") from None
        if "lock" not in str(error) or error_number(error) not in _NO_LOCKS:
            raise
    log_diagnostics([Code.NO_LOCKS(place=path)])
    return h5py.File(path, "r+", locking=False)


def dataset(
    file: h5py.File,
    name: str,
    follow_links: bool = False,
    marks_gaps: Callable[[h5py.Dataset], bool] = lambda _: False,
) -> h5py.Dataset:
    """An array within the limits, in this file unless allowed, and whole unless it `marks_gaps`."""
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
        _require_filters(found, place)
        size = math.prod(found.chunks) * found.dtype.itemsize
        limits.require_at_most(size, limits.WHOLE_BYTES, "bytes in one HDF5 chunk", place)
        needed = math.prod(-(-n // c) for n, c in zip(found.shape, found.chunks, strict=True))
        complete = found.id.get_num_chunks() >= needed
    else:
        complete = found.id.get_storage_size() >= found.nbytes
    modest = found.nbytes <= max(_SMALL_BYTES, 100 * found.id.get_storage_size())
    if not complete and not (modest and marks_gaps(found)):
        raise FloodgateError(
            f"{place} declares the shape {found.shape}, but part of it was never written."
        )
    return found


def _require_filters(found: h5py.Dataset, place: str) -> None:
    """Without its filter an array cannot be read, though the file is whole."""
    settings = found.id.get_create_plist()
    for number, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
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
