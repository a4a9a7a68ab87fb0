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
from floodgate_torch.files.decoding import read_lines
from floodgate_torch.files.writing import write_bytes, writing
from floodgate_torch.simulators.command import RUN, STDERR, STDOUT, Command
from floodgate_torch.simulators.outcomes import Outcome
from floodgate_torch.simulators.output_text import read_outputs
from floodgate_torch.simulators.outputs import RunFailed
from floodgate_torch.simulators.placeholders import filled, value_texts
from floodgate_torch.simulators.processes import Child
from floodgate_torch.simulators.work_folder import UNFINISHED, run_folder

#: Of a longer log only the end is read.
_OUTPUT_BYTES = 2**24
#: The key of a job -> the sizes and times of its files when their digest was last right.
_unchanged: dict[str, list[tuple[int, int]]] = {}


@dataclass(frozen=True)
class Program:
    """Runs the command for one run at a time.

    Attributes:
        inputs, whole: The inputs' names, and which are discrete.
        asked: The outputs that the user named.
        folder: Where the runs' folders go.
        code: The command's digest when the work began.
        job: The key of the job.
        environment: Variables to set where they are not set.
    """

    command: Command
    inputs: tuple[str, ...]
    whole: tuple[bool, ...]
    asked: tuple[str, ...]
    folder: Path
    timeout: float | None
    code: str
    job: str
    environment: dict[str, str]

    def __call__(self, row: int, x: Any, expected: Sequence[str]) -> Outcome:
        """The folder is kept if the run fails, or if it is too early to tell."""
        self._require_unedited()
        texts = dict(zip(self.inputs, value_texts(x[0], self.whole), strict=True))
        values = {RUN: str(row + 1)} | texts
        words = [filled(word, values) for word in self.command.words]
        folder = self._prepared(row, values)
        try:
            self._run(words, folder)
            outcome = Outcome(
                *read_outputs(self._text(folder), self.asked).named(self.asked, expected)
            )
        except RunFailed as failure:
            outcome = Outcome.failed(str(failure), expected)
        if expected and np.isfinite(outcome.y).all():
            shutil.rmtree(folder, ignore_errors=True)
        else:
            self._keep(folder, row, words)
        return outcome

    def _require_unedited(self) -> None:
        try:
            now = [(s.st_size, s.st_mtime_ns) for s in map(os.stat, self.command.files)]
            same = _unchanged.get(self.job) == now or self.command.digest() == self.code
        except OSError as error:
            raise FloodgateError(
                f"A worker cannot read {error.filename}. The finished runs are kept."
            ) from None
        if not same:
            raise FloodgateError(
                "The program, or a file that the command names, changed while it ran. The finished "
                "runs are kept. Repeat the command to see the ways to go on."
            )
        _unchanged[self.job] = now

    def _prepared(self, row: int, values: dict[str, str]) -> Path:
        """A new name each time, as a worker that is thought dead may still be writing."""
        with writing(self.folder):
            folder = self.folder / f"{UNFINISHED}{row + 1}-{uuid.uuid4().hex[:8]}"
            (folder / (self.command.results or STDOUT)).parent.mkdir(parents=True, exist_ok=True)
            for template in self.command.templates:
                try:
                    content = filled(template.text, values).encode(
                        template.encoding, "surrogateescape"
                    )
                except UnicodeError:
                    raise FloodgateError(
                        f"{template.names[0]} cannot hold a label. Save it as UTF-8."
                    ) from None
                for name in template.names:
                    (folder / name).write_bytes(content)
                    (folder / name).chmod(template.mode)
        return folder

    def _run(self, words: list[str], folder: Path) -> None:
        variables = self.environment | dict(os.environ) | {"PWD": str(folder)}
        with (
            writing(folder),
            (folder / STDOUT).open("wb") as out,
            (folder / STDERR).open("wb") as err,
        ):
            streams = {"stdin": subprocess.DEVNULL, "stdout": out, "stderr": err}
            try:
                child = Child(words, self.job, cwd=folder, env=variables, **streams)
            except (OSError, ValueError) as error:
                raise RunFailed(f"could not be started: {error}") from None
        try:
            with child.within(self.timeout):
                status = child.process.wait()
        finally:
            child.close()
        if status:
            said = _last_line(folder / STDERR) or _last_line(folder / STDOUT)
            raise RunFailed(child.ending(self.timeout) + (f', after "{said}"' if said else ""))

    def _text(self, folder: Path) -> str:
        name = self.command.results or STDOUT
        path = folder / name
        if not path.is_file():
            raise RunFailed(f"wrote no {name}")
        if path.stat().st_size > _OUTPUT_BYTES:
            if self.command.results or not self.asked:
                raise RunFailed(f"wrote more than {_OUTPUT_BYTES:,} bytes to {name}")
            return _end_of(path, _OUTPUT_BYTES).partition("\n")[2]
        try:
            return "\n".join(read_lines(path))
        except FloodgateError:
            raise RunFailed(f"wrote something other than lines of text to {name}") from None

    def _keep(self, folder: Path, row: int, words: list[str]) -> None:
        kept = run_folder(self.folder, row)
        shutil.rmtree(kept, ignore_errors=True)
        write_bytes(folder / "command.log", f"{shell_line(words)}\n".encode(errors="replace"))
        with writing(kept):
            folder.rename(kept)


def _end_of(path: Path, size: int) -> str:
    with path.open("rb") as stream:
        stream.seek(max(0, path.stat().st_size - size))
        return stream.read().decode(errors="replace")


def _last_line(path: Path) -> str:
    lines = _end_of(path, 4096).strip().splitlines() if path.is_file() else []
    return lines[-1].strip()[:200] if lines else ""
