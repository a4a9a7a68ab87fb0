"""Files of named arrays: NumPy, MATLAB, HDF5 and netCDF4."""

import math
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray
from scipy import io

from floodgate_torch import limits
from floodgate_torch.errors import FloodgateError
from floodgate_torch.files import require_room, writing
from floodgate_torch.runs import hdf5

#: What netCDF writes where nothing was stored, by type.
_NETCDF_FILLS = {
    "f": 9.969209968386869e36,
    "i2": -32767,
    "i4": -2147483647,
    "i8": -9223372036854775806,
    "u2": 65535,
    "u4": 4294967295,
}
_MOST_ENTRIES = 50_000


@dataclass(frozen=True)
class Stored:
    """An array on disk. `read` takes a tuple of slices."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[[tuple[slice, ...]], NDArray[Any]]

    def reversed(self) -> "Stored":
        """The same array with its axes in the opposite order."""

        def read(at: tuple[slice, ...]) -> NDArray[Any]:
            whole = at + (slice(None),) * (len(self.shape) - len(at))
            return self.read(whole[::-1]).T

        return Stored(self.shape[::-1], self.dtype, read)


#: Name -> a function that opens that array. An array is checked only if it is used.
Container = dict[str, Callable[[], Stored]]


def open_npy(path: Path, place: object) -> Stored:
    def mapped() -> NDArray[Any]:
        try:
            return np.asarray(np.load(path, mmap_mode="r", allow_pickle=False))
        except (ValueError, OSError, EOFError, OverflowError, SyntaxError) as error:
            raise FloodgateError(
                f"{place} is truncated, or holds Python objects, which are never loaded ({error})."
            ) from None

    # Mapped anew for each piece, so that the pages already read do not stay in memory.
    return Stored(mapped().shape, mapped().dtype, lambda at: np.array(mapped()[at]))


def open_npz(path: Path, stack: ExitStack) -> Container:
    archive = stack.enter_context(zipfile.ZipFile(path))
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))

    def unpack(number: int, member: zipfile.ZipInfo) -> Stored:
        place, copy = f'{path}, array "{member.filename[:-4]}"', folder / f"{number}.npy"
        if member.file_size > 200 * member.compress_size:
            limits.require_at_most(member.file_size, limits.WHOLE_BYTES, "bytes unpacked", place)
        require_room(copy, folder, member.file_size)
        try:
            with writing(folder), archive.open(member) as source, copy.open("wb") as target:
                shutil.copyfileobj(source, target)
        except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
            raise FloodgateError(f"{place} is damaged ({error}).") from None
        return open_npy(copy, place)

    members = enumerate(archive.infolist())
    return {m.filename[:-4]: partial(unpack, j, m) for j, m in members if m.filename[-4:] == ".npy"}


def open_matlab5(path: Path) -> Container:
    def guarded(read: Callable[[], Any]) -> Any:
        try:
            return read()
        except (
            ValueError,
            TypeError,
            OSError,
            IndexError,
            zlib.error,
            io.matlab.MatReadError,
        ) as e:
            raise FloodgateError(f"{path} is not a whole MATLAB file ({e}).") from None

    def load(name: str, shape: tuple[int, ...], kind: str) -> Stored:
        place = f'{path}, array "{name}"'
        if kind not in ("double", "single", "logical") and "int" not in kind:
            raise FloodgateError(f"{place} is a MATLAB {kind}. Save it as a numeric matrix.")
        limits.require_at_most(8 * math.prod(shape), limits.WHOLE_BYTES, "bytes", place)
        values = guarded(lambda: io.loadmat(path, variable_names=[name], appendmat=False)[name])
        return Stored(values.shape, values.dtype, values.__getitem__)

    entries = guarded(lambda: io.whosmat(path, appendmat=False))
    return {entry[0]: partial(load, *entry) for entry in entries}


def open_hdf5(file: h5py.File, matlab: bool, follow_links: bool) -> Container:
    def load(name: str) -> Stored:
        found = hdf5.dataset(file, name, follow_links)
        dtype = np.dtype(object) if h5py.check_string_dtype(found.dtype) else found.dtype
        netcdf = "_NCProperties" in file.attrs or "DIMENSION_LIST" in found.attrs
        stored = Stored(found.shape, dtype, partial(_unpacked, found, netcdf))
        return stored.reversed() if matlab else stored

    names: list[str] = []

    def visit(name: str, link: Any) -> None:
        limits.require_at_most(len(names), _MOST_ENTRIES, "arrays", file.filename)
        hard = isinstance(link, h5py.HardLink)
        if not name.startswith("#") and (not hard or isinstance(file[name], h5py.Dataset)):
            names.append(name)

    file.visititems_links(visit)
    return {name: partial(load, name) for name in names}


def _unpacked(found: h5py.Dataset, netcdf: bool, at: tuple[slice, ...]) -> NDArray[Any]:
    """Values with the fill, scale and offset of the CF conventions, which h5py ignores."""
    if h5py.check_string_dtype(found.dtype):
        return np.asarray(found.asstr(errors="replace")[at])
    raw = np.asarray(found[at])
    if raw.dtype.kind not in "fiu":
        return raw
    fills = [
        v for key in ("_FillValue", "missing_value") for v in np.ravel(found.attrs.get(key, []))
    ]
    usual = _NETCDF_FILLS.get("f" if raw.dtype.kind == "f" else raw.dtype.str[1:])
    if not fills and usual is not None and raw.itemsize > 1 + (raw.dtype.kind == "f"):
        fills = [usual] if netcdf or raw.dtype.kind == "f" else []
    try:
        values = np.where(
            np.isin(raw, np.array(fills).astype(raw.dtype)), np.nan, raw.astype(float)
        )
        scale, offset = (
            float(np.ravel(found.attrs.get(key, default))[0])
            for key, default in (("scale_factor", 1.0), ("add_offset", 0.0))
        )
    except (ValueError, TypeError, IndexError):
        raise FloodgateError(
            f'{found.file.filename}, array "{found.name}": its fill, scale or offset is no number.'
        ) from None
    return values * scale + offset
