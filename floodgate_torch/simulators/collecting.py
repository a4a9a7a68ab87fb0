"""Which runs are done: those in the runs file, and those that wait in the folder beside it.

docs/formats.md describes the folder's files.
"""

import base64
import csv
import json
import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.seeds import Array
from floodgate_torch.files.reading import require_version
from floodgate_torch.files.writing import (
    csv_bytes,
    require_new,
    require_writable,
    write_bytes,
    writing,
)
from floodgate_torch.runs.file import (
    Appender,
    Header,
    appending,
    create_runs_file,
    folder_for,
    read_header,
    sole_writer,
)
from floodgate_torch.runs.store import chunk_rows
from floodgate_torch.simulators.job import SimulationJob
from floodgate_torch.simulators.outcomes import Batch, Names, RunFailed, UnclearOutput, in_order
from floodgate_torch.simulators.programs import RUNNING_PREFIX, run_folder
from floodgate_torch.simulators.workers import Span

_FORMAT = 1
#: A batch that took longer is worth a wait for the disk itself, and not just for the system.
_SYNC_SECONDS = 1.0


class WorkFolder:
    """The folder beside a runs file.

    Attributes:
        finished: The file of the batches that ended out of turn.
        failed: The table of the failed runs and their reasons.
        overwriting: A file that is there while a command that started afresh is unfinished.
    """

    def __init__(self, runs_file: Path) -> None:
        self.runs_file = runs_file
        self.path = folder_for(runs_file)
        self.finished = self.path / "finished.jsonl"
        self.failed = self.path / "failed.csv"
        self.overwriting = self.path / "overwriting"

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other writers from the runs file. Afterwards, remove the folder if it is empty."""
        require_new(self.runs_file, overwrite=True)
        require_writable(self.runs_file.parent)
        with sole_writer(self.runs_file):
            require_writable(self.path)
            try:
                yield
            finally:
                self._remove_folders(f"{RUNNING_PREFIX}[0-9]*")
                with suppress(OSError):
                    self.path.rmdir()

    def read_finished(self) -> tuple[dict[str, Any], list[Batch]]:
        """Return the identity of the job that made the batches, and the batches."""
        # A last line that a kill cut short has no line end, and is passed over.
        lines = self.finished.read_bytes().split(b"\n")[:-1] if self.finished.exists() else []
        if not lines:
            return {}, []
        try:
            identity, *entries = map(json.loads, lines)
            require_version(identity.pop("format"), _FORMAT, self.finished)
            return identity, list(map(_decoded, entries))
        except (ValueError, TypeError, LookupError, AttributeError, RecursionError):
            raise FloodgateError(
                f"{self.finished} is damaged. Remove it, and the runs that it held are made again."
            ) from None

    def write_finished(self, identity: Mapping[str, Any], batches: list[Batch]) -> None:
        if batches:
            first_line = json.dumps({"format": _FORMAT, **identity}).encode() + b"\n"
            write_bytes(self.finished, b"".join([first_line, *map(_encoded, batches)]))
        else:
            self.finished.unlink(missing_ok=True)

    def add_finished(self, identity: Mapping[str, Any], batch: Batch) -> None:
        if not self.finished.exists():
            self.write_finished(identity, [batch])
            return
        with writing(self.finished), self.finished.open("ab") as stream:
            stream.write(_encoded(batch))
            if batch.seconds > _SYNC_SECONDS:
                stream.flush()
                os.fsync(stream.fileno())

    def read_reasons(self) -> dict[int, str]:
        """Return why each failed run last failed, by its row."""
        if not self.failed.exists():
            return {}
        with self.failed.open(encoding="utf-8", errors="replace", newline="") as stream:
            # Lines are read singly, so that one that a kill cut short swallows no others.
            rows = [row for line in stream for row in csv.reader([line[:10_000]])]
        return {int(row[0]) - 1: row[1] for row in rows if len(row) == 2 and row[0].isdecimal()}

    def write_reasons(self, reasons: Mapping[int, str]) -> None:
        if reasons:
            write_bytes(self.failed, _reasons_table(reasons))
        else:
            self.failed.unlink(missing_ok=True)

    def add_reasons(self, reasons: Mapping[int, str]) -> None:
        table = _reasons_table(reasons)
        with writing(self.failed), self.failed.open("ab") as stream:
            stream.write(table.partition(b"\n")[2] if stream.tell() else table)

    def accept(self, batch: Batch, outputs: Names) -> Batch:
        """Put a batch under these outputs. Record its failures, or remove its program's folder."""
        try:
            batch = replace(batch, outputs=outputs, y=in_order(batch.outputs, batch.y, outputs))
        except RunFailed as mismatch:
            unfit = Batch.failed(batch.start, outputs, mismatch, len(batch.y))
            batch = replace(unfit, failures=unfit.failures | batch.failures)
        if reasons := batch.reasons():
            self.add_reasons(reasons)
        else:
            shutil.rmtree(run_folder(self.path, batch.start), ignore_errors=True)
        return batch

    def clear(self) -> None:
        """Remove what earlier runs left, and nothing else."""
        self.failed.unlink(missing_ok=True)
        self.finished.unlink(missing_ok=True)
        self._remove_folders("run-[0-9]*")

    def _remove_folders(self, pattern: str) -> None:
        for folder in self.path.glob(pattern):
            shutil.rmtree(folder, ignore_errors=True)


def _reasons_table(reasons: Mapping[int, str]) -> bytes:
    rows = [
        (row + 1, " ".join(reason.split())[:1000].encode(errors="replace").decode())
        for row, reason in sorted(reasons.items())
    ]
    return csv_bytes(("run", "reason"), rows)


def _encoded(batch: Batch) -> bytes:
    entry = {
        "start": batch.start,
        "rows": len(batch.y),
        "outputs": batch.outputs,
        "y": base64.b64encode(batch.y.astype("<f8").tobytes()).decode(),
        "reasons": {row - batch.start: str(failure) for row, failure in batch.failures.items()},
        "seconds": batch.seconds,
    }
    return json.dumps(entry).encode() + b"\n"


def _decoded(entry: dict[str, Any]) -> Batch:
    start = int(entry["start"])
    rows = entry["rows"]
    outputs = tuple(map(str, entry["outputs"]))
    y = np.frombuffer(base64.b64decode(entry["y"]), "<f8").reshape(rows, len(outputs))
    failures = {start + int(offset): RunFailed(why) for offset, why in entry["reasons"].items()}
    if start < 0 or rows < 1 or (not outputs and rows != len(failures)):
        raise ValueError
    return Batch(start, outputs, y, failures, float(entry["seconds"]))


class Collector:
    """Stores batches that end in any order into a file that has them in the design's order.

    Each batch is on disk when `add` returns: in the file, or else in the work folder. The file
    holds only an unbroken start of the design, because quick runs are no random sample.

    Args:
        identity: What the job's runs depend on, for the work folder to record.
        runs: How many runs the file is to hold.
        stack: Closes the file.
        afresh: Whether to make a new file. That waits until the first good run in the design's
            order has shown the outputs.

    Attributes:
        outputs: The outputs' names. There are none until the file is made.
        waiting: The batches that ended before an earlier one, by their first row.
        reasons: Why each run failed that was stored since the work began, by its row.
        unclear: The runs since then whose output was unclear, stored or not, by their row.
    """

    def __init__(
        self,
        job: SimulationJob,
        identity: Mapping[str, Any],
        runs: int,
        work: WorkFolder,
        stack: ExitStack,
        afresh: bool,
    ) -> None:
        self.runs = runs
        self.outputs: Names = ()
        self.waiting: dict[int, Batch] = {}
        self.reasons: dict[int, str] = {}
        self.unclear: dict[int, UnclearOutput] = {}
        self._job = job
        self._identity = identity
        self._work = work
        self._stack = stack
        self._file: Appender | None = None
        if not afresh:
            self._open(read_header(work.runs_file)[0])
        elif job.kind == "built-in":
            self._create(job.asked)

    @property
    def stored(self) -> int:
        return self._file.rows if self._file else 0

    def take_over(self, batches: list[Batch]) -> None:
        """Adopt the batches that an interrupted job left in the work folder."""
        self.waiting = {batch.start: batch for batch in batches if batch.start >= self.stored}
        self._store_waiting()
        self.rewrite_waiting()

    def rewrite_waiting(self) -> None:
        """Drop from the work folder the batches that are now in the file."""
        self._work.write_finished(self._identity, list(self.waiting.values()))

    def missing(self) -> list[Span]:
        """List the stretches of rows that have not been run."""
        starts = sorted(self.waiting)
        gap_starts = [self.stored, *(self.waiting[start].stop for start in starts)]
        gap_stops = [min(start, self.runs) for start in [*starts, self.runs]]
        gaps = zip(gap_starts, gap_stops, strict=True)
        return [(start, stop) for start, stop in gaps if start < stop]

    def failed_rows(self) -> list[int]:
        """List the rows in the file that lack a value."""
        if self._file is None:
            return []
        rows = []
        size = chunk_rows(len(self.outputs))
        for start in range(0, self.stored, size):
            y = self._file.y[start : min(start + size, self.stored)]
            rows += (start + np.flatnonzero(~np.isfinite(y).all(axis=1))).tolist()
        return rows

    def leading_failures(self) -> list[Batch]:
        """While there is no file, list the failed batches with which the design starts."""
        leading = []
        batch = self.waiting.get(0)
        while batch and not batch.gave_numbers:
            leading.append(batch)
            batch = self.waiting.get(batch.stop)
        return leading

    def add(self, batch: Batch) -> None:
        self._note_unclear(batch)
        if self._file and batch.start < self.stored:
            self._replace(self._file, batch)
            return
        if self._file is None or batch.start != self.stored:
            self._work.add_finished(self._identity, batch)
        self.waiting[batch.start] = batch
        self._store_waiting()

    def _note_unclear(self, batch: Batch) -> None:
        for row, failure in batch.failures.items():
            if isinstance(failure, UnclearOutput):
                self.unclear[row] = failure

    def _store_waiting(self) -> None:
        if self._file is None:
            leading = self.leading_failures()
            if first_good := self.waiting.get(leading[-1].stop if leading else 0):
                self._create(first_good.outputs)
        # A batch beyond the file's room belongs to a larger job, which this one leaves alone.
        while (
            self._file
            and (batch := self.waiting.get(self.stored))
            and batch.stop <= self._file.room
        ):
            self._file.append(self._job.rows(batch.start, batch.stop), self._accept(batch))
            del self.waiting[batch.start]
            if batch.seconds > _SYNC_SECONDS:
                self._file.sync()

    def _replace(self, file: Appender, batch: Batch) -> None:
        """Store a second try, unless it gave fewer values than the first."""
        new = self._accept(batch)
        old = file.y[batch.start : batch.stop]
        is_better = np.isfinite(new).sum(axis=1) >= np.isfinite(old).sum(axis=1)
        file.replace(batch.start, np.where(is_better[:, None], new, old))

    def _accept(self, batch: Batch) -> Array:
        """Return its values under the file's outputs, and note its failures."""
        batch = self._work.accept(batch, self.outputs)
        self._note_unclear(batch)
        self.reasons |= batch.reasons()
        return batch.y

    def _create(self, outputs: Names) -> None:
        header = self._job.header(self.runs, outputs)
        create_runs_file(self._work.runs_file, header, self.runs)
        self._open(header)

    def _open(self, header: Header) -> None:
        self.outputs = header.outputs
        self._file = self._stack.enter_context(appending(self._work.runs_file, header.appended))
