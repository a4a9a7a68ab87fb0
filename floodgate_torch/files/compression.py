"""Opening a file that may be compressed, without unpacking it to disk."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from floodgate_torch.basics import limits
from floodgate_torch.basics.errors import FloodgateError

_OPENERS: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ\x00": lzma.open,
}
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError)


def is_compressed(path: Path) -> bool:
    """Whether it is gzip, bzip2, xz, or a zip archive of one file."""
    with ExitStack() as stack:
        return _unpacking(path, stack) is not None


@contextmanager
def open_bytes(path: Path) -> Iterator[io.BufferedReader]:
    """The file's content, unpacked if need be."""
    with ExitStack() as stack:
        source = _unpacking(path, stack)
        yield stack.enter_context(
            path.open("rb") if source is None else io.BufferedReader(_Limited(source, path), 2**16)
        )


def _unpacking(path: Path, stack: ExitStack) -> Any:
    with path.open("rb") as stream:
        head = stream.read(16)
    with _damage_reported(path):
        if head.startswith(b"PK\x03\x04"):
            archive = stack.enter_context(zipfile.ZipFile(path))
            members = [
                member
                for member in archive.infolist()
                if not member.is_dir() and not member.filename.startswith("__MACOSX/")
            ]
            return stack.enter_context(archive.open(members[0])) if len(members) == 1 else None
        opener = next((each for mark, each in _OPENERS.items() if head.startswith(mark)), None)
        return opener and stack.enter_context(opener(path))


@contextmanager
def _damage_reported(path: Path) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise FloodgateError(
            f"{path} is truncated, damaged or locked ({error}). Copy it or make it again."
        ) from None


class _Limited(io.RawIOBase):
    """Stops a small file from unpacking to an endless one."""

    def __init__(self, source: Any, path: Path) -> None:
        self.source, self.path, self.done = source, path, 0
        self.most = max(limits.UNPACKED_BYTES, limits.UNPACKED_RATIO * path.stat().st_size)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        with _damage_reported(self.path):
            count = int(self.source.readinto(buffer))
        self.done += count
        if self.done > self.most:
            raise FloodgateError(
                f"{self.path} unpacks to more than the limit of {limits.UNPACKED_RATIO} times its "
                "size. If you trust it, unpack it first."
            )
        return count
