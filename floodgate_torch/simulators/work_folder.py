"""The folder beside a runs file: runs that ended out of turn, and the record of failed ones."""

import base64
import csv
import json
import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.files.reading import require_version
from floodgate_torch.files.writing import (
    csv_bytes,
    require_new,
    require_writable,
    write_bytes,
    writing,
)
from floodgate_torch.runs.file import folder_for, sole_writer
from floodgate_torch.simulators.outcomes import Batch, Outcome

FORMAT = 1
#: Starts the name of a run's folder while it runs.
UNFINISHED = "running-"
#: A run that took longer is worth a wait for the disk itself, and not just for the system.
WORTH_A_SYNC = 1.0
_FAILURE_COLUMNS = ("run", "reason")


def run_folder(folder: Path, row: int) -> Path:
    return folder / f"run-{row + 1:06}"


class WorkFolder:
    """Holds `finished.jsonl`, `failed.csv` and the folders of runs. docs/formats.md has them."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.finished, self.failed = path / "finished.jsonl", path / "failed.csv"
        #: Is there while a command that started afresh is unfinished.
        self.overwriting = path / "overwriting"

    def read_finished(self) -> tuple[dict[str, Any], list[Batch]]:
        """What made the runs, and the runs. A last line that a kill cut short is passed over."""
        lines = self.finished.read_bytes().split(b"\n")[:-1] if self.finished.exists() else []
        try:
            made_by, *entries = [json.loads(line) for line in lines] or [{"format": FORMAT}]
            require_version(made_by.pop("format"), FORMAT, self.finished)
            return made_by, [_batch(entry) for entry in entries]
        except (ValueError, TypeError, LookupError, AttributeError, RecursionError):
            raise FloodgateError(
                f"{self.finished} is damaged. Remove it, and the runs that it held are made again."
            ) from None

    def write_finished(self, made_by: Mapping[str, Any], batches: list[Batch]) -> None:
        if batches:
            first = json.dumps({"format": FORMAT, **made_by}).encode() + b"\n"
            write_bytes(self.finished, b"".join([first, *map(_line, batches)]))
        else:
            self.finished.unlink(missing_ok=True)

    def add_finished(self, made_by: Mapping[str, Any], batch: Batch) -> None:
        if not self.finished.exists():
            self.write_finished(made_by, [batch])
            return
        with writing(self.finished), self.finished.open("ab") as stream:
            stream.write(_line(batch))
            if batch.seconds > WORTH_A_SYNC:
                stream.flush()
                os.fsync(stream.fileno())

    def reasons(self) -> dict[int, str]:
        """Row -> why it last failed."""
        if not self.failed.exists():
            return {}
        with self.failed.open(encoding="utf-8", errors="replace", newline="") as stream:
            rows = [row for line in stream for row in csv.reader([line[:10_000]])]
        return {int(row[0]) - 1: row[1] for row in rows if len(row) == 2 and row[0].isdecimal()}

    def add_reasons(self, reasons: Mapping[int, str]) -> None:
        header, _, rows = _failure_table(reasons).partition(b"\n")
        with writing(self.failed), self.failed.open("ab") as stream:
            stream.write(rows if stream.tell() else header + b"\n" + rows)

    def write_reasons(self, reasons: Mapping[int, str]) -> None:
        if reasons:
            write_bytes(self.failed, _failure_table(reasons))
        else:
            self.failed.unlink(missing_ok=True)

    def remove_run(self, row: int) -> None:
        shutil.rmtree(run_folder(self.path, row), ignore_errors=True)

    def clear(self) -> None:
        """Remove what earlier runs left, and nothing else."""
        self.write_reasons({})
        self.write_finished({}, [])
        self.remove_folders("run-[0-9]*")

    def remove_folders(self, pattern: str) -> None:
        for folder in self.path.glob(pattern):
            shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def working_beside(runs_file: Path) -> Iterator[WorkFolder]:
    """Lock a runs file and yield its folder, which is removed afterwards if it is empty."""
    work = WorkFolder(folder_for(runs_file))
    require_new(runs_file, overwrite=True)
    require_writable(runs_file.parent)
    with sole_writer(runs_file):
        require_writable(work.path)
        try:
            yield work
        finally:
            work.remove_folders(f"{UNFINISHED}[0-9]*")
            with suppress(OSError):
                work.path.rmdir()


def _failure_table(reasons: Mapping[int, str]) -> bytes:
    rows = [(row + 1, " ".join(reason.split())[:1000]) for row, reason in sorted(reasons.items())]
    return csv_bytes(_FAILURE_COLUMNS, [(n, t.encode(errors="replace").decode()) for n, t in rows])


def _line(batch: Batch) -> bytes:
    outcome = batch.outcome
    entry = {
        "start": batch.start,
        "rows": len(outcome.y),
        "outputs": outcome.outputs,
        "y": base64.b64encode(outcome.y.astype("<f8").tobytes()).decode(),
        "reasons": outcome.reasons,
        "seconds": batch.seconds,
    }
    return json.dumps(entry).encode() + b"\n"


def _batch(entry: dict[str, Any]) -> Batch:
    outputs, start, rows = tuple(map(str, entry["outputs"])), int(entry["start"]), entry["rows"]
    y = np.frombuffer(base64.b64decode(entry["y"]), "<f8").reshape(rows, len(outputs))
    reasons = {int(at): str(reason) for at, reason in entry["reasons"].items()}
    if start < 0 or rows < 1 or (not outputs and rows != len(reasons)):
        raise ValueError
    return Batch(start, Outcome(outputs, y, reasons), float(entry["seconds"]))
