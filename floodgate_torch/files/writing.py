"""Writing files so that a failure never harms the one that was there."""

import csv
import errno
import io
import os
import re
import shutil
import uuid
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from itertools import chain, count
from pathlib import Path
from typing import TextIO

from filelock import FileLock, Timeout

from floodgate_torch.basics.command_line import format_option
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.names import spreadsheet_safe
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import Wording, log_diagnostics
from floodgate_torch.files.reading import PathLike

_SCRATCH_NAME = re.compile(r"\.(?P<name>.*)\.[0-9a-f]{8}\.(part|old)", re.DOTALL)


def error_number(error: OSError) -> int | None:
    """Return the system's number for an error. h5py may give it only inside the message."""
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
        is_full = number in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        way_out = "Free some space or write elsewhere." if is_full else "Choose another place."
        raise FloodgateError(f"Cannot write {path}: {reason}. {way_out}") from error


def require_writable(folder: PathLike) -> None:
    """Create a folder and try it out, so that long work does not end on a failed write."""
    with writing(folder):
        Path(folder).mkdir(parents=True, exist_ok=True)
        # The tempfile module will not do: on Windows it retries almost without end where
        # writing is denied.
        probe = _hidden_beside(Path(folder, "probe"), "part")
        try:
            probe.write_bytes(bytes(4096))
        finally:
            probe.unlink(missing_ok=True)


def require_room(path: PathLike, folder: Path, size: int) -> None:
    """Refuse a file of `size` bytes that its folder has no space for."""
    free = shutil.disk_usage(folder).free
    if size > free:
        raise FloodgateError(
            f"Cannot write {path}: it needs {size / 1e6:,.0f} MB, and {free / 1e6:,.0f} MB are "
            "free. Free some space or write elsewhere."
        )


def require_new(path: PathLike, overwrite: bool) -> None:
    """Refuse to replace a file unasked. Never suggest replacing one that may hold runs."""
    if Path(path).is_dir():
        raise FloodgateError(f"{path} is a folder. Give the name of a file.")
    if Path(path).exists() and not overwrite:
        way_out = f"pass {format_option(overwrite=True)} to replace it"
        if _is_hdf5(path):
            way_out = "move that file"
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
    scratch = _hidden_beside(target, "part")
    with writing(path):
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
            _flush_to_disk(scratch)
            os.replace(scratch, target)
            remove_leftovers(target.parent, [target.name])
        finally:
            scratch.unlink(missing_ok=True)


def write_bytes(path: PathLike, content: bytes) -> None:
    """Write a whole file, or leave the old one as it was."""
    with replacing(path) as scratch:
        scratch.write_bytes(content)


def write_together(folder: Path, contents: Mapping[str, bytes], stale: Iterable[str] = ()) -> None:
    """Write all of some files and remove the `stale` ones, or leave the folder as it was."""
    moves = []
    with ExitStack() as cleanup:
        for name, content in contents.items():
            path = folder / name
            require_new(path, overwrite=True)
            target = Path(os.path.realpath(path))
            scratch = _hidden_beside(target, "part")
            cleanup.callback(_remove, scratch)
            with writing(path):
                folder.mkdir(parents=True, exist_ok=True)
                scratch.write_bytes(content)
                _flush_to_disk(scratch)
            moves.append((scratch, target))
        stale_paths = [folder / name for name in stale]
        replaced = dict.fromkeys([target for _, target in moves] + stale_paths)
        removals = [(path, _hidden_beside(path, "old")) for path in replaced if path.is_file()]
        with writing(folder):
            # All the old files go before any new one comes, so that not even a kill mixes the two.
            _move_all(removals + moves)
            for parent in {path.parent for path in replaced}:
                remove_leftovers(parent, [path.name for path in replaced if path.parent == parent])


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
            pass  # The file system has no locks. Opening a runs file warns of that.
        try:
            yield
        finally:
            # Remove the lock's file while we hold it, or we could remove the next holder's.
            # Windows cannot remove an open file.
            if os.name != "posix":
                stack.close()
            _remove(lock)


def remove_leftovers(folder: Path, names: Collection[str] | None = None) -> None:
    """Remove the scratch files of a writer that was killed. No writer may still use them.

    With `names`, only the scratch files of the targets with these names go.
    """
    for path in folder.glob(".*"):
        scratch = _SCRATCH_NAME.fullmatch(path.name)
        if scratch and (names is None or any(name[:60] == scratch["name"] for name in names)):
            _remove(path)


def _hidden_beside(target: Path, ending: str) -> Path:
    """Make up a unique hidden name in the target's folder, which `remove_leftovers` knows."""
    return target.with_name(f".{target.name[:60]}.{uuid.uuid4().hex[:8]}.{ending}")


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


def _flush_to_disk(path: Path) -> None:
    with path.open("rb+") as stream:
        os.fsync(stream.fileno())


def write_csv(path: PathLike, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a CSV file in UTF-8, with numbers in full precision and no text that is a formula."""
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as stream:
        _write_rows(stream, header, rows)


def csv_bytes(header: Sequence[str], rows: Iterable[Sequence[object]]) -> bytes:
    """Return the content of the file that `write_csv` would write."""
    stream = io.StringIO(newline="")
    _write_rows(stream, header, rows)
    return stream.getvalue().encode()


def _write_rows(stream: TextIO, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerows(map(spreadsheet_safe, row) for row in chain([header], rows))
