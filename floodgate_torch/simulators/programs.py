"""Running a user's program, each run in a folder of its own."""

import os
import shutil
import subprocess
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.platforms import shell_line
from floodgate_torch.basics.seeds import Array
from floodgate_torch.files.reading import read_lines
from floodgate_torch.files.writing import write_bytes, writing
from floodgate_torch.simulators.arguments import InputTypes
from floodgate_torch.simulators.command import RUN, STDERR, STDOUT, Command
from floodgate_torch.simulators.outcomes import Outcome
from floodgate_torch.simulators.outputs import Interrupted, RunFailed, Unclear, Wanted
from floodgate_torch.simulators.processes import Child
from floodgate_torch.simulators.results_files import excerpts, read_results
from floodgate_torch.simulators.sharing_cores import environment
from floodgate_torch.simulators.work_folder import UNFINISHED, run_folder

COMMAND_LOG = "command.log"
#: Of a longer log only the end is read.
_OUTPUT_BYTES = 2**24
#: The key of a job -> the sizes and times of its files when their digest was last right.
_unchanged: dict[str, list[tuple[int, int]]] = {}


@dataclass(frozen=True)
class Program:
    """Runs the command for one run at a time.

    Attributes:
        folder: Where the runs' folders go.
        code: The digest of the command's own files when the work began.
        job: The key of the job.
        threads: That each run may use.
    """

    command: Command
    inputs: tuple[str, ...]
    types: InputTypes
    wanted: Wanted
    folder: Path
    timeout: float | None
    code: str
    job: str
    threads: int | None

    def __call__(self, row: int, x: Array, expected: Sequence[str]) -> Outcome:
        """The folder is kept if the run fails, or if it is too early to tell."""
        self._require_unedited()
        values = self.values(row, x[0])
        words, folder = self.command.filled(values), self._prepared(row, values)
        try:
            self._run(words, folder)
            outcome = self._outcome(folder, expected)
        except RunFailed as failure:
            outcome = Outcome.failed(failure, expected)
        except Interrupted:
            shutil.rmtree(folder, ignore_errors=True)
            raise
        if expected and np.isfinite(outcome.y).all():
            shutil.rmtree(folder, ignore_errors=True)
        else:
            self._keep(folder, row, words)
        return outcome

    def values(self, row: int, x: Array) -> dict[str, Any]:
        """For the fields of one run."""
        return {RUN: row + 1} | dict(zip(self.inputs, self.types.run(x).tolist(), strict=True))

    def _require_unedited(self) -> None:
        files = self.command.own_files
        try:
            now = [(s.st_size, s.st_mtime_ns) for s in map(os.stat, files)]
            same = _unchanged.get(self.job) == now or self.command.digest(files) == self.code
        except OSError as error:
            raise FloodgateError(
                f"A worker cannot read {error.filename}. The finished runs are kept."
            ) from None
        if not same:
            raise FloodgateError(
                "The program, or a file that it is given, changed while it ran. The finished "
                "runs are kept. Repeat the command to see the ways to go on."
            )
        _unchanged[self.job] = now

    def _prepared(self, row: int, values: dict[str, Any]) -> Path:
        """A new name each time, as a worker that is thought dead may still be writing."""
        with writing(self.folder):
            folder = self.folder / f"{UNFINISHED}{row + 1}-{uuid.uuid4().hex[:8]}"
            folder.mkdir(parents=True)
            if self.command.case:
                self.command.case.copy_to(folder)
            for name in self.command.results:
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
            for template in self.command.templates:
                template.write(values, folder)
        return folder

    def _run(self, words: list[str], folder: Path) -> None:
        variables = environment(self.threads) | {"PWD": str(folder)}
        with (
            writing(folder),
            (folder / STDOUT).open("wb") as out,
            (folder / STDERR).open("wb") as err,
        ):
            streams = {"stdin": subprocess.DEVNULL, "stdout": out, "stderr": err}
            try:
                child = Child(words, self.job, variables, cwd=folder, **streams)
            except (OSError, ValueError) as error:
                raise RunFailed(f"could not be started: {error}") from None
        try:
            with child.within(self.timeout):
                status = child.process.wait()
        finally:
            child.close()
        # A solver may answer SIGTERM by writing what it has so far, and leaving with status 0.
        if status or child.timed_out:
            said = _last_line(folder / STDERR) or _last_line(folder / STDOUT)
            raise child.ending(self.timeout, said)

    def _outcome(self, folder: Path, expected: Sequence[str]) -> Outcome:
        texts = {name: self.text(folder, name) for name in self.command.results}
        try:
            return Outcome(*read_results(texts, self.wanted).named(self.wanted, expected))
        except Unclear as unclear:
            unclear.text = excerpts(texts)
            raise

    def text(self, folder: Path, name: str) -> str:
        if not (path := folder / name).is_file():
            raise RunFailed(f"wrote no {name}")
        if path.stat().st_size > _OUTPUT_BYTES:
            if name != STDOUT or not self.wanted.names:
                raise RunFailed(f"wrote more than {_OUTPUT_BYTES:,} bytes to {name}")
            return _end_of(path, _OUTPUT_BYTES).partition("\n")[2]
        try:
            return "\n".join(read_lines(path))
        except FloodgateError:
            raise RunFailed(f"wrote something other than lines of text to {name}") from None

    def _keep(self, folder: Path, row: int, words: list[str]) -> None:
        kept = run_folder(self.folder, row)
        shutil.rmtree(kept, ignore_errors=True)
        write_bytes(folder / COMMAND_LOG, f"{shell_line(words)}\n".encode(errors="replace"))
        with writing(kept):
            folder.rename(kept)


def _end_of(path: Path, size: int) -> str:
    with path.open("rb") as stream:
        stream.seek(max(0, path.stat().st_size - size))
        return stream.read().decode(errors="replace")


def _last_line(path: Path) -> str:
    lines = _end_of(path, 4096).strip().splitlines() if path.is_file() else []
    return lines[-1].strip()[:200] if lines else ""
