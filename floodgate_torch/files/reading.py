"""Finding a user's file, and reading its bytes or its lines, unpacked and decoded."""

import bz2
import gzip
import io
import lzma
import os
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Any, TextIO

from floodgate_torch.basics import limits
from floodgate_torch.basics.command_line import format_option
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import log_diagnostics

PathLike = str | os.PathLike[str]

#: The encoding of a file that is not Unicode. Numbers read the same in every such code page.
LEGACY = "cp1252"
_WIDE_ENCODINGS = ["utf_16", "utf_32", "utf_16_le", "utf_16_be"]

#: By the bytes that a compressed file starts with.
_UNPACKERS: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\x00": lzma.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
}


def existing(path: PathLike, kind: str) -> Path:
    """Return the path of a readable file, or raise an error that names the `kind` of file."""
    path = Path(path)
    if path.is_dir():
        raise FloodgateError(f"{path} is a folder, but a {kind} is expected.")
    if not path.is_file():
        raise FloodgateError(
            f"{path}: there is no such {kind}. Check the name, and the folder that you are in."
        )
    if not os.access(path, os.R_OK):
        raise FloodgateError(f"{path}: you have no permission to read this {kind}.")
    return path


def packaged_folder(name: str) -> Path:
    """Find a folder that comes with the package: inside it in a wheel, beside it in a checkout."""
    package = Path(str(files("floodgate_torch")))
    return next(path for path in (package / name, package.parent / name) if path.is_dir())


def or_example(path: Path) -> Path:
    """Resolve `examples/NAME` to the package's example, unless the user has a file there."""
    if path.exists() or path.parts[:1] != ("examples",):
        return path
    packaged = packaged_folder("examples").joinpath(*path.parts[1:])
    return packaged if packaged.exists() else path


def require_version(version: object, newest: int, place: object) -> None:
    """Refuse a stored format version that this release cannot read."""
    if not isinstance(version, int) or version < 1:
        raise FloodgateError(
            f"{place}: the format version is {version!r}, but it must be a whole number from 1 to "
            f"{newest}."
        )
    if version > newest:
        raise FloodgateError(
            f"{place} has format version {version}, and this floodgate-torch reads up to {newest}. "
            "Upgrade floodgate-torch."
        )


@contextmanager
def damage_reported(place: object, kind: str) -> Iterator[None]:
    """Turn a library's failure to read a file of some `kind` into a message for the user."""
    try:
        yield
    except (FloodgateError, ImportError):
        raise
    except Exception as error:  # On damaged bytes, parsers raise errors of every type.
        raise FloodgateError(
            f"{place} is not a whole {kind} file, and may be truncated or damaged ({error}). "
            "Copy it or make it again."
        ) from error


def is_compressed(path: Path) -> bool:
    """Tell whether a file is gzip, bzip2, xz, or a zip archive of one file."""
    with ExitStack() as stack:
        return _open_compressed(path, stack) is not None


@contextmanager
def open_bytes(path: Path) -> Iterator[io.BufferedReader]:
    """Open a file's content. A compressed file is unpacked as it is read, and never to disk."""
    with ExitStack() as stack:
        unpacked = _open_compressed(path, stack)
        if unpacked is None:
            yield stack.enter_context(path.open("rb"))
        else:
            yield io.BufferedReader(_LimitedStream(unpacked, path), 2**16)


def read_whole(path: Path) -> bytes:
    """Return all the unpacked bytes of a file that cannot be streamed."""
    content = io.BytesIO()
    with open_bytes(path) as stream:
        while content.write(stream.read(2**20)):
            limits.require_at_most(content.tell(), limits.WHOLE_BYTES, "bytes", path)
    return content.getvalue()


def _open_compressed(path: Path, stack: ExitStack) -> Any:
    """Return a stream of the unpacked bytes, or None if the file is not compressed."""
    with path.open("rb") as stream:
        head = stream.read(16)
    for signature, unpacker in _UNPACKERS.items():
        if head.startswith(signature):
            return stack.enter_context(unpacker(path))
    if not head.startswith(b"PK\x03\x04"):
        return None
    with damage_reported(path, "zip"):
        archive = stack.enter_context(zipfile.ZipFile(path))
        members = [
            name
            for name in archive.namelist()
            if not name.endswith("/") and not name.startswith("__MACOSX/")
        ]
        return stack.enter_context(archive.open(members[0])) if len(members) == 1 else None


class _LimitedStream(io.RawIOBase):
    """Unpacked bytes, up to a limit that stops a small file from unpacking to an endless one."""

    def __init__(self, source: Any, path: Path) -> None:
        self.source = source
        self.path = path
        self.bytes_left = max(limits.UNPACKED_BYTES, limits.UNPACKED_RATIO * path.stat().st_size)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        with damage_reported(self.path, "compressed"):
            count: int = self.source.readinto(buffer)
        self.bytes_left -= count
        if self.bytes_left < 0:
            raise FloodgateError(
                f"{self.path} unpacks to more than the limit of {limits.UNPACKED_RATIO} times its "
                "size. If you trust it, unpack it first."
            )
        return count


def detect_encoding(path: Path) -> str:
    """Return the form of Unicode that a text file is in, or else `LEGACY`."""
    with open_bytes(path) as stream:
        sample = stream.read(4096)
        is_wide = b"\0" in sample
        # The first letter beyond ASCII may come late, as in a remark on one run.
        while not is_wide and (sample := sample + stream.readline(2**22)).isascii():
            sample = stream.read(2**16)
            if not sample:
                return "utf-8"

    from charset_normalizer import from_bytes

    # Valid UTF-8 is never chance, but a few letters of it can look likelier in a code page. So no
    # code page is a candidate. Tables are unlike prose, so no amount of "mess" rejects them.
    candidates = _WIDE_ENCODINGS if is_wide else ["utf_8"]
    match = from_bytes(sample, cp_isolation=candidates, threshold=100).best()
    if match is None and is_wide:
        raise FloodgateError(
            f"{path} is neither text nor in a format that floodgate reads. Save the table as CSV."
        )
    return LEGACY if match is None else match.encoding.replace("_", "-")


@contextmanager
def open_text(path: Path, encoding: str) -> Iterator[TextIO]:
    """Open a file that may be compressed as text, in which every line ends with a newline."""
    try:
        "".encode(encoding)
    except LookupError:
        raise FloodgateError(
            f'The encoding "{encoding}" is unknown. Usual ones are utf-8, cp1252 and utf-16.'
        ) from None
    try:
        with open_bytes(path) as content, io.TextIOWrapper(content, encoding) as stream:
            yield stream
    except UnicodeError as error:
        raise FloodgateError(
            f"{path} is not valid {encoding} text. Save it as UTF-8, or name its encoding "
            f"with {format_option(encoding=...)} when importing."
        ) from error


def numbered_lines(stream: TextIO, path: Path, first: int = 1) -> Iterator[tuple[int, str]]:
    """Yield numbers and lines, without their ends, byte-order marks or DOS's end-of-file mark."""
    lines = iter(partial(stream.readline, limits.LINE_CHARACTERS + 1), "")
    for number, line in enumerate(lines, first):
        if len(line) > limits.LINE_CHARACTERS:
            raise FloodgateError(
                f"{path}, line {number}: the line is longer than the limit of "
                f"{limits.LINE_CHARACTERS:,} characters. Check that the file is a table."
            )
        yield number, line.rstrip("\n\x1a").lstrip("\ufeff")


def read_lines(path: Path, encoding: str | None = None) -> list[str]:
    """Return the lines of a small text file, without their ends."""
    with open_text(path, encoding or detect_encoding(path)) as stream:
        return [line for _, line in numbered_lines(stream, path)]


def declared_lines(path: Path) -> list[str]:
    """Read a file of distributions or settings, and warn if its names may have been garbled."""
    encoding = detect_encoding(path)
    lines = read_lines(path, encoding)
    doubtful = [line.strip()[:60] for line in lines if not line.partition("#")[0].isascii()]
    if encoding == LEGACY and doubtful:
        log_diagnostics(
            [Code.LEGACY_ENCODING_OF_SETTINGS(place=path, encoding=LEGACY, line=doubtful[0])]
        )
    return lines
