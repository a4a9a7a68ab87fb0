"""Storing runs as they end, in any order, into a file that has them in the design's order."""

from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from floodgate_torch.basics.errors import quote_names
from floodgate_torch.basics.seeds import Array
from floodgate_torch.runs.file import Appender, Header, appending, read_header
from floodgate_torch.runs.file import create_runs_file as create_runs_file
from floodgate_torch.runs.store import chunk_rows
from floodgate_torch.simulators.continuing import identity
from floodgate_torch.simulators.job import SimulationJob
from floodgate_torch.simulators.outcomes import Batch, Outcome
from floodgate_torch.simulators.outputs import RunFailed, Unclear, in_order
from floodgate_torch.simulators.work_folder import WORTH_A_SYNC, WorkFolder

Span = tuple[int, int]


class Collector:
    """Each batch is on disk when `add` returns: in the file, or else in the work folder.

    The file holds only an unbroken start of the design, because quick runs are no random sample.
    It is made, or replaced if the work starts `afresh`, once the first good run in that order has
    shown the outputs.

    Attributes:
        outputs: Their names; none until the file is made.
        waiting: First row -> a batch that ended before an earlier one.
        failures: Row -> reason, for the runs that failed since the work began.
        unclear: Row -> why, for those of them whose output was unclear.
    """

    def __init__(
        self,
        job: SimulationJob,
        path: Path,
        runs: int,
        work: WorkFolder,
        stack: ExitStack,
        afresh: bool,
    ) -> None:
        self.job, self.path, self.runs, self.work, self.stack = job, path, runs, work, stack
        self.outputs: tuple[str, ...] = ()
        self.waiting: dict[int, Batch] = {}
        self.failures: dict[int, str] = {}
        self.unclear: dict[int, Unclear] = {}
        self.file: Appender | None = None
        self._made_by = identity(job)
        if not afresh:
            self._open(read_header(path)[0])
        elif job.kind == "built-in":
            self._create(job.asked)

    @property
    def stored(self) -> int:
        return self.file.rows if self.file else 0

    def take_over(self, earlier: list[Batch]) -> None:
        """The batches that an interrupted job left in the work folder."""
        self.waiting = {batch.start: batch for batch in earlier if batch.start >= self.stored}
        self._store_waiting()
        self.rewrite_waiting()

    def rewrite_waiting(self) -> None:
        self.work.write_finished(self._made_by, list(self.waiting.values()))

    def missing(self) -> list[Span]:
        """The stretches of rows that have not been run."""
        spans, at = [], self.stored
        for start in sorted(self.waiting):
            spans.append((at, min(start, self.runs)))
            at = self.waiting[start].stop
        return [(start, stop) for start, stop in [*spans, (at, self.runs)] if start < stop]

    def failed_rows(self) -> list[int]:
        """Those in the file that lack a value."""
        step, rows = chunk_rows(len(self.outputs) or 1), []
        for start in range(0, self.stored, step):
            y = self.file.y[start : min(start + step, self.stored)]  # type: ignore[union-attr]
            rows += (start + np.flatnonzero(~np.isfinite(y).all(axis=1))).tolist()
        return rows

    def first_failures(self) -> list[Batch]:
        """While there is no file: the failed batches with which the design starts."""
        leading, at = [], 0
        while at in self.waiting and not self.waiting[at].outcome.gave_numbers:
            leading.append(self.waiting[at])
            at = leading[-1].stop
        return leading

    def add(self, batch: Batch) -> None:
        if unclear := batch.outcome.unclear:
            place = next(at for at, why in batch.outcome.reasons.items() if why == str(unclear))
            self.unclear[batch.start + place] = unclear
        if self.file and batch.start < self.stored:
            self._replace(self.file, batch)
            return
        if self.file is None or batch.start != self.stored:
            self.work.add_finished(self._made_by, batch)
        self.waiting[batch.start] = batch
        self._store_waiting()

    def _store_waiting(self) -> None:
        if self.file is None:
            leading = self.first_failures()
            if first_good := self.waiting.get(leading[-1].stop if leading else 0):
                self._create(first_good.outcome.outputs)
        while self.file and (batch := self.waiting.get(self.stored)):
            if batch.stop > self.file.room:
                break  # Of a larger job, which this one leaves alone.
            y = self._judged(batch)
            self.file.append(self.job.rows(batch.start, batch.stop), y)
            del self.waiting[batch.start]
            if batch.seconds > WORTH_A_SYNC:
                self.file.sync()

    def _replace(self, file: Appender, batch: Batch) -> None:
        """A second try that gives fewer values than the first does not replace it."""
        new, old = self._judged(batch), file.y[batch.start : batch.stop]
        better = np.isfinite(new).sum(axis=1) >= np.isfinite(old).sum(axis=1)
        file.replace(batch.start, np.where(better[:, None], new, old))

    def _judged(self, batch: Batch) -> Array:
        """Its values under the file's outputs. Failures are recorded, and the rest tidied away."""
        outcome = batch.outcome
        try:
            y = in_order(outcome.outputs, outcome.y, self.outputs)
        except RunFailed as failure:
            unfit = Outcome.failed(failure, self.outputs, len(outcome.y))
            self.unclear |= {batch.start: unfit.unclear} if unfit.unclear else {}
            y, outcome = unfit.y, Outcome(self.outputs, unfit.y, unfit.reasons | outcome.reasons)
        reasons = {batch.start + at: reason for at, reason in reasons_of(self.outputs, y, outcome)}
        if reasons:
            self.work.add_reasons(reasons)
            self.failures |= reasons
        elif self.job.kind == "program":
            self.work.remove_run(batch.start)
        return y

    def _create(self, outputs: tuple[str, ...]) -> None:
        header = self.job.header(self.runs, outputs)
        create_runs_file(self.path, header, self.runs)
        self._open(header)

    def _open(self, header: Header) -> None:
        self.outputs = header.outputs
        self.file = self.stack.enter_context(appending(self.path, header.appended))


def reasons_of(outputs: tuple[str, ...], y: Array, outcome: Outcome) -> Iterator[tuple[int, str]]:
    """For each row of `y` that lacks a value, the reason."""
    lacking = ~np.isfinite(y)
    for at in sorted({*np.flatnonzero(lacking.any(axis=1)).tolist(), *outcome.reasons}):
        names = (name for name, lacks in zip(outputs, lacking[at], strict=True) if lacks)
        yield at, outcome.reasons.get(at) or f"gave no finite number for {quote_names(names, 3)}"
