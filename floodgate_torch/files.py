"""Writing files so that a failure never harms the one that was there."""

import errno
import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from floodgate_torch.errors import FloodgateError

PathLike = str | os.PathLike[str]


def existing(path: PathLike, kind: str) -> Path:
    """The path of a readable file, or an error that names what was looked for."""
    found = Path(path)
    if found.is_dir():
        raise FloodgateError(f"{found} is a folder, but a {kind} is expected.")
    if not found.is_file():
        raise FloodgateError(f"{found}: no such {kind}.")
    if not os.access(found, os.R_OK):
        raise FloodgateError(f"{found}: no permission to read this {kind}.")
    return found


def require_version(found: object, newest: int, place: object) -> None:
    """Refuse a stored format version that this release cannot read."""
    if not isinstance(found, int) or found < 1:
        raise FloodgateError(f"{place}: the format version {found!r} is not valid.")
    if found > newest:
        raise FloodgateError(
            f"{place} has format version {found}, and this floodgate-torch reads up to {newest}. "
            "Upgrade floodgate-torch."
        )


@contextmanager
def writing(path: PathLike) -> Iterator[None]:
    """Turn the system's refusal to write into a message about `path`."""
    try:
        yield
    except OSError as error:
        # h5py gives the number only inside its text.
        quoted = re.search(r"errno = (\d+)", str(error))
        number = int(quoted[1]) if quoted else error.errno
        reason = os.strerror(number) if number else str(error)
        full = number in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        way_out = "Free some space or write elsewhere." if full else "Choose another place."
        raise FloodgateError(f"Cannot write {path}: {reason}. {way_out}") from error


def require_writable(folder: PathLike) -> None:
    """Create a folder and try it out, so that long work does not end on a failed write."""
    with writing(folder):
        Path(folder).mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            probe.write(bytes(4096))


def require_room(path: PathLike, folder: Path, size: int) -> None:
    """Refuse a file of `size` bytes that its folder has no space for."""
    free = shutil.disk_usage(folder).free
    if size > free:
        raise FloodgateError(
            f"Cannot write {path}: it needs {size / 1e6:,.0f} MB, and {free / 1e6:,.0f} MB are "
            "free. Free some space or write elsewhere."
        )


def require_new(path: PathLike, overwrite: bool) -> None:
    """Refuse to replace a file unasked."""
    if Path(path).is_dir():
        raise FloodgateError(f"{path} is a folder. Give the name of a file.")
    if Path(path).exists() and not overwrite:
        raise FloodgateError(
            f"{path} exists already. Choose another name, "
            "or pass --overwrite (overwrite=True in Python) to replace it."
        )


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path beside `path`, and move it into place only on success."""
    target = Path(os.path.realpath(path))
    scratch = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.part")
    with writing(path):
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
            with scratch.open("rb+") as written:
                os.fsync(written.fileno())
            os.replace(scratch, target)
        finally:
            scratch.unlink(missing_ok=True)


def write_bytes(path: PathLike, content: bytes) -> None:
    """Write a whole file, or leave the old one as it was."""
    with replacing(path) as scratch:
        scratch.write_bytes(content)
