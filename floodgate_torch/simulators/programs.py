"""Running a user's program, with a folder for each run."""

import os
import shutil
import subprocess
import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.platforms import shell_line
from floodgate_torch.basics.seeds import Array
from floodgate_torch.files.reading import read_lines
from floodgate_torch.files.writing import write_bytes, writing
from floodgate_torch.simulators.command import RUN_FIELD, STDERR, STDOUT, Command
from floodgate_torch.simulators.functions import InputTypes
from floodgate_torch.simulators.outcomes import (
    Batch,
    Interrupted,
    Names,
    OutputRequest,
    RunFailed,
    UnclearOutput,
)
from floodgate_torch.simulators.output_text import excerpts, read_results
from floodgate_torch.simulators.processes import Child, RunLimits

#: The name of a run's folder starts with this while the run goes on.
RUNNING_PREFIX = "running-"
_COMMAND_LOG = "command.log"
#: Of a longer log, only the end is read.
_LARGEST_OUTPUT_BYTES = 2**24
#: For each job's key, the sizes and times of its files when their digest was last right.
_checked_stamps: dict[str, list[tuple[int, int]]] = {}


def run_folder(work_folder: Path, row: int) -> Path:
    """Return the place where the files of a failed run are kept."""
    return work_folder / f"run-{row + 1:06}"


@dataclass(frozen=True)
class Program:
    """A runner that runs a command, for one run at a time.

    Attributes:
        work_folder: Where the runs' folders go.
        digest: The command's digest when the work began.
    """

    command: Command
    inputs: Names
    types: InputTypes
    request: OutputRequest
    work_folder: Path
    digest: str
    limits: RunLimits

    def __call__(self, row: int, x: Array, expected: Names) -> Batch:
        """Make one run. Keep its folder if it fails, or if it is too early to tell."""
        self._require_unedited()
        values = self.field_values(row, x[0])
        words = self.command.filled(values)
        folder = self._new_folder(row, values)
        try:
            self._run(words, folder)
            batch = Batch(row, *self._read_outputs(folder, expected))
        except RunFailed as failure:
            batch = Batch.failed(row, expected, failure)
        except Interrupted:
            shutil.rmtree(folder, ignore_errors=True)
            raise
        if expected and np.isfinite(batch.y).all():
            shutil.rmtree(folder, ignore_errors=True)
        else:
            self._keep(folder, row, words)
        return batch

    def field_values(self, row: int, x: Array) -> dict[str, Any]:
        """Return the value of each field for one run, whose inputs are `x`, (inputs,)."""
        values = zip(self.inputs, self.types.one_run(x).tolist(), strict=True)
        return {RUN_FIELD: row + 1, **dict(values)}

    def read_file(self, folder: Path, name: str) -> str:
        """Return the text of a file that a run wrote."""
        path = folder / name
        if not path.is_file():
            raise RunFailed(f"wrote no {name}")
        if path.stat().st_size > _LARGEST_OUTPUT_BYTES:
            if name != STDOUT or not self.request.names:
                raise RunFailed(f"wrote more than {_LARGEST_OUTPUT_BYTES:,} bytes to {name}")
            return _end_of(path, _LARGEST_OUTPUT_BYTES).partition("\n")[2]
        try:
            return "\n".join(read_lines(path))
        except FloodgateError:
            raise RunFailed(f"wrote something other than lines of text to {name}") from None

    def _require_unedited(self) -> None:
        try:
            statuses = map(os.stat, self.command.simulator_files)
            stamps = [(status.st_size, status.st_mtime_ns) for status in statuses]
            is_untouched = _checked_stamps.get(self.limits.job_key) == stamps
            is_same = is_untouched or self.command.digest() == self.digest
        except OSError as error:
            raise FloodgateError(
                f"A worker cannot read {error.filename}. The finished runs are kept."
            ) from None
        if not is_same:
            raise FloodgateError(
                "The program, or a file that it is given, changed while it ran. The finished "
                "runs are kept. Repeat the command to see the ways to go on."
            )
        _checked_stamps[self.limits.job_key] = stamps

    def _new_folder(self, row: int, values: dict[str, Any]) -> Path:
        # Each try has a new name, as a worker that is thought dead may still be writing.
        folder = self.work_folder / f"{RUNNING_PREFIX}{row + 1}-{uuid.uuid4().hex[:8]}"
        with writing(self.work_folder):
            folder.mkdir(parents=True)
            if self.command.case:
                self.command.case.copy_to(folder)
            for name in self.command.results:
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
            for template in self.command.templates:
                template.write(values, folder)
        return folder

    def _run(self, words: list[str], folder: Path) -> None:
        with (
            writing(folder),
            (folder / STDOUT).open("wb") as stdout,
            (folder / STDERR).open("wb") as stderr,
        ):
            try:
                child = Child(
                    words,
                    self.limits,
                    folder,
                    stdin=subprocess.DEVNULL,
                    stdout=stdout,
                    stderr=stderr,
                )
            except (OSError, ValueError) as error:
                raise RunFailed(f"could not be started: {error}") from None
        try:
            with child.ended_after(self.limits.timeout):
                status = child.process.wait()
        finally:
            child.close()
        # A solver may answer SIGTERM by writing what it has so far, and leaving with status 0.
        if status or child.timed_out:
            raise child.failure(_last_line(folder / STDERR) or _last_line(folder / STDOUT))

    def _read_outputs(self, folder: Path, expected: Names) -> tuple[Names, Array]:
        texts = {name: self.read_file(folder, name) for name in self.command.results}
        try:
            return read_results(texts, self.request).matched(self.request, expected)
        except UnclearOutput as unclear:
            unclear.text = excerpts(texts)
            raise

    def _keep(self, folder: Path, row: int, words: list[str]) -> None:
        kept = run_folder(self.work_folder, row)
        shutil.rmtree(kept, ignore_errors=True)
        write_bytes(folder / _COMMAND_LOG, f"{shell_line(words)}\n".encode(errors="replace"))
        with writing(kept):
            folder.rename(kept)


def _end_of(path: Path, size: int) -> str:
    with path.open("rb") as stream:
        stream.seek(max(0, path.stat().st_size - size))
        return stream.read().decode(errors="replace")


def _last_line(path: Path) -> str:
    lines = _end_of(path, 4096).strip().splitlines() if path.is_file() else []
    return lines[-1].strip()[:200] if lines else ""
