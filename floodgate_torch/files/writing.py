"""Writing files so that a failure never harms the one that was there."""

import errno
import glob
import os
import re
import shutil
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path

from filelock import FileLock, Timeout

from floodgate_torch.basics.command_line import format_option
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import Wording, log_diagnostics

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


def error_number(error: OSError) -> int | None:
    """h5py may give the system's number only inside its text."""
    quoted = re.search(r"errno = (\d+)", str(error))
    return int(quoted[1]) if quoted else error.errno


@contextmanager
def writing(path: PathLike) -> Iterator[None]:
    """Turn the system's refusal to write into a message about `path`."""
    try:
        yield
    except OSError as error:
        number = error_number(error)
        reason = os.strerror(number) if number else str(error)
        full = number in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        way_out = "Free some space or write elsewhere." if full else "Choose another place."
        raise FloodgateError(f"Cannot write {path}: {reason}. {way_out}") from error


def require_writable(folder: PathLike) -> None:
    """Create a folder and try it out, so that long work does not end on a failed write."""
    with writing(folder):
        Path(folder).mkdir(parents=True, exist_ok=True)
        # Not tempfile: on Windows it retries almost without end where writing is denied.
        probe = _beside(Path(folder, "probe"), "part")
        try:
            probe.write_bytes(bytes(4096))
        finally:
            probe.unlink(missing_ok=True)


def _beside(target: Path, ending: str) -> Path:
    """A hidden name in the same folder that nothing else has."""
    return target.with_name(f".{target.name[:60]}.{uuid.uuid4().hex[:8]}.{ending}")


def require_room(path: PathLike, folder: Path, size: int) -> None:
    """Refuse a file of `size` bytes that its folder has no space for."""
    free = shutil.disk_usage(folder).free
    if size > free:
        raise FloodgateError(
            f"Cannot write {path}: it needs {size / 1e6:,.0f} MB, and {free / 1e6:,.0f} MB are "
            "free. Free some space or write elsewhere."
        )


def require_new(path: PathLike, overwrite: bool) -> None:
    """Refuse to replace a file unasked. Replacing one that may hold runs is never suggested."""
    if Path(path).is_dir():
        raise FloodgateError(f"{path} is a folder. Give the name of a file.")
    if Path(path).exists() and not overwrite:
        replacing_it = f"pass {format_option(overwrite=True)} to replace it"
        way_out = "move that file" if _is_hdf5(path) else replacing_it
        raise FloodgateError(f"{path} exists already. Choose another name, or {way_out}.")


def require_no_runs(path: PathLike) -> None:
    """Refuse to put a checkpoint or a table in the place of runs, whatever the user allowed."""
    if _is_hdf5(path):
        raise Code.HOLDS_RUNS.refusal(place=path)


def _is_hdf5(path: PathLike) -> bool:
    with suppress(OSError), Path(path).open("rb") as stream:
        return stream.read(4) == b"\x89HDF"
    return False


def keep_aside(path: Path, code: Wording = Code.FILE_KEPT) -> Path:
    """Make room for a new file by renaming the user's to NAME-earlier-N, and tell the user."""
    names = (path.with_stem(f"{path.stem}-earlier-{number}") for number in count(1))
    with writing(path):
        kept = path.rename(next(name for name in names if not os.path.lexists(name)))
    log_diagnostics([code(place=path, kept=kept.name)])
    return kept


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path beside `path`, and move it into place only on success."""
    target = Path(os.path.realpath(path))
    scratch = _beside(target, "part")
    with writing(path):
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
            with scratch.open("rb+") as written:
                os.fsync(written.fileno())
            os.replace(scratch, target)
            remove_leftovers(target.parent, glob.escape(target.name[:60]))
        finally:
            scratch.unlink(missing_ok=True)


def write_bytes(path: PathLike, content: bytes) -> None:
    """Write a whole file, or leave the old one as it was."""
    with replacing(path) as scratch:
        scratch.write_bytes(content)


def write_together(folder: Path, contents: Mapping[str, bytes], stale: Iterable[str] = ()) -> None:
    """Write all of some files and remove the `stale` ones, or leave the folder as it was."""
    targets = {name: Path(os.path.realpath(folder / name)) for name in contents}
    scratch = {name: _beside(target, "part") for name, target in targets.items()}
    try:
        for name, content in contents.items():
            require_new(folder / name, overwrite=True)
            with writing(folder / name):
                folder.mkdir(parents=True, exist_ok=True)
                with scratch[name].open("wb") as stream:
                    stream.write(content)
                    stream.flush()
                    os.fsync(stream.fileno())
        old = [path for path in (*targets.values(), *(folder / n for n in stale)) if path.is_file()]
        aside = {path: _beside(path, "old") for path in old}
        with writing(folder):
            # All the old go before any new one comes, so that not even a kill mixes the two.
            _move_all([*aside.items(), *((scratch[name], targets[name]) for name in contents)])
            for path in (*aside, *targets.values()):
                remove_leftovers(path.parent, glob.escape(path.name[:60]))
    finally:
        for path in scratch.values():
            with suppress(OSError):
                path.unlink()


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    """Make every move, or take back those that were made."""
    with ExitStack() as undo:
        for source, target in moves:
            os.replace(source, target)
            undo.callback(os.replace, target, source)
        undo.pop_all()


@contextmanager
def locked(lock: Path, place: PathLike) -> Iterator[None]:
    """Keep other processes out of `place`, if its file system has locks."""
    with ExitStack() as stack:
        try:
            stack.enter_context(FileLock(lock, timeout=0))
        except (Timeout, FileNotFoundError, FileExistsError):
            # The last two mean that the holder has just removed the lock's folder.
            raise Code.IN_USE.refusal(place=place) from None
        except (OSError, NotImplementedError):
            pass  # Opening a runs file warns of that.
        try:
            yield
        finally:
            # While it is held, or this could remove the next holder's. Windows cannot do that.
            if os.name != "posix":
                stack.close()
            with suppress(OSError):
                lock.unlink(missing_ok=True)


def remove_leftovers(folder: Path, name: str = "*") -> None:
    """Remove the scratch files of a writer that was killed. No other may be at work on them."""
    for ending in ("part", "old"):
        for path in folder.glob(f".{name}.{'[0-9a-f]' * 8}.{ending}"):
            with suppress(OSError):
                path.unlink()
