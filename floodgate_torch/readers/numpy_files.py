"""NumPy's `.npy` and `.npz`, without their pickles."""

import shutil
import tempfile
import zipfile
import zlib
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from floodgate_torch.basics import limits
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.files.writing import require_room, writing
from floodgate_torch.readers.stored import Container, Entry, Stored, kind_of

_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError)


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

    @cache
    def unpack(number: int, member: zipfile.ZipInfo) -> Stored:
        place, copy = f'{path}, array "{member.filename[:-4]}"', folder / f"{number}.npy"
        if member.file_size > 200 * member.compress_size:
            limits.require_at_most(member.file_size, limits.WHOLE_BYTES, "bytes unpacked", place)
        require_room(copy, folder, member.file_size)
        try:
            with writing(folder), archive.open(member) as source, copy.open("wb") as target:
                shutil.copyfileobj(source, target)
        except _DAMAGE as error:
            raise FloodgateError(f"{place} is damaged ({error}).") from None
        return open_npy(copy, place)

    return {
        member.filename[:-4]: Entry(partial(unpack, number, member), *_described(archive, member))
        for number, member in enumerate(archive.infolist())
        if member.filename.endswith(".npy")
    }


def _described(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> tuple[tuple[int, ...], str]:
    """The shape and the kind of an array, from its header alone."""
    try:
        with archive.open(member) as stream:
            first = npy.read_magic(stream) == (1, 0)
            shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(
                stream
            )
    except (*_DAMAGE, ValueError, SyntaxError, OSError):
        return (), "numbers"  # Opening it will say what is wrong.
    return shape, "other" if dtype.hasobject else kind_of(dtype)
