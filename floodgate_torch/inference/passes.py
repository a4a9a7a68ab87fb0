"""The pass over runs and the pass over fresh points.

Between them they own the threads, the processes, the device's memory and resuming, so that a
question only says what its terms are.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Protocol, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from floodgate_torch.basics.platforms import progress_bar
from floodgate_torch.basics.seeds import Array, Indices
from floodgate_torch.inference.kept_passes import KeptPasses
from floodgate_torch.inference.ranks import Ranks
from floodgate_torch.inference.resume_file import ResumeFile
from floodgate_torch.inputs.designs import SOBOL_BITS
from floodgate_torch.problem.selection import Rows, Selection
from floodgate_torch.runs.design import Blocks
from floodgate_torch.surrogates.devices import Threads, is_out_of_memory, sent_to

#: Besides at each doubling of the runs, a watcher gets about so many looks.
_LOOKS = 16
Piece = TypeVar("Piece")
Total = TypeVar("Total")


class _Divisible(Protocol):
    def __len__(self) -> int: ...

    def __getitem__(self, part: slice, /) -> Self: ...


_Job = TypeVar("_Job", bound=_Divisible)


class MemoryBackoff:
    """Goes on in halves when a device runs out of memory, and remembers the size that fitted.

    Random numbers go by position, so no answer depends on the size.
    """

    def __init__(self, largest: int = 2**62) -> None:
        self.largest = largest

    def evaluate(self, work: Callable[[_Job], Piece], jobs: Iterable[_Job]) -> list[Piece]:
        """Apply `work` to each job as a whole, or to consecutive parts of it if that fails."""
        pieces = []
        for job in jobs:
            start = 0
            while start < len(job):
                size = min(self.largest, len(job) - start)
                try:
                    pieces.append(work(job[start : start + size]))
                    start += size
                except RuntimeError as error:
                    if size == 1 or not is_out_of_memory(error):
                        raise
                    self.largest = -(-size // 2)
        return pieces


@dataclass(frozen=True)
class FoldRuns:
    """Whole blocks of runs that one fold's surrogate judges. Its length is the number of blocks.

    Attributes:
        positions: The runs' places in their file.
        x, y: Their inputs and outputs, (runs, inputs) and (runs, outputs).
        edges: Where each block starts among them, and where the last one ends.
        weights: What each run counts for, with the mean 1 over all the usable runs. It is None if
            all count alike.
    """

    positions: Indices
    x: Array
    y: Array
    fold: int
    edges: Indices
    weights: Array | None = None

    @classmethod
    def split(cls, rows: Rows, blocks: Blocks) -> list["FoldRuns"]:
        """Sort some whole blocks by the fold that judges them."""
        folds = np.flatnonzero(np.bincount(rows.folds)).tolist()
        parts = []
        for fold in folds:
            part = rows.taken(rows.folds == fold) if len(folds) > 1 else rows
            edges = np.flatnonzero(np.diff(blocks.of(part.positions), prepend=-1, append=-1))
            parts.append(cls(part.positions, part.x, part.y, fold, edges, part.weights))
        return parts

    def __len__(self) -> int:
        return len(self.edges) - 1

    def __getitem__(self, blocks: slice) -> "FoldRuns":
        edges = self.edges[blocks.start : blocks.stop + 1]
        runs = slice(edges[0], edges[-1])
        weights = None if self.weights is None else self.weights[runs]
        return FoldRuns(
            self.positions[runs], self.x[runs], self.y[runs], self.fold, edges - edges[0], weights
        )


@dataclass(frozen=True)
class FreshPoints:
    """The same stretch of several scrambled Sobol' sequences. Its length is that of the stretch.

    Attributes:
        drawn: The points, (sequences, points, coordinates).
        start: How many points of each sequence come before these.
    """

    drawn: Array
    start: int

    def __len__(self) -> int:
        return self.drawn.shape[1]

    def __getitem__(self, points: slice) -> "FreshPoints":
        return FreshPoints(self.drawn[:, points], self.start + points.start)

    def on(self, device: torch.device, coordinates: Indices | slice = slice(None)) -> Tensor:
        """Send some coordinates to a device, (coordinates, sequences * points)."""
        numbers = sent_to(device, np.concatenate(self.drawn).T[coordinates]).contiguous()
        # This is the middle of the finest cell, which is never 0.
        return numbers + 2.0 ** -(SOBOL_BITS + 1)


class Tally(Protocol[Total, Piece]):
    """What a pass over runs adds up."""

    def start(self, saved: Any) -> Total:
        """Return an empty total, or restore one from what `to_plain` gave."""

    def evaluate(self, runs: FoldRuns) -> Piece:
        """Find the terms of some runs. Several threads may call this at once."""

    def add(self, total: Total, pieces: Sequence[Piece]) -> Total:
        """Add the pieces of one chunk, with no wait for the device."""

    def require_finite(self, total: Total) -> None:
        """Refuse a total into which the surrogate has put NaN."""

    def to_plain(self, total: Total) -> Any:
        """Copy a total to the host, to save it or to send it to another process."""


@dataclass(frozen=True)
class Passes:
    """Runs the passes of one analysis. By default it works alone, in one thread, unsaved.

    Attributes:
        prefix: It starts the names of its passes in a resume file that two analyses share.
        kept: The passes of earlier questions, if a study keeps any.
    """

    threads: Threads = field(default_factory=Threads)
    ranks: Ranks = field(default_factory=Ranks)
    resume_file: ResumeFile = field(default_factory=ResumeFile)
    progress: bool = False
    prefix: str = ""
    kept: KeptPasses | None = None

    def recall(
        self, selection: Selection, arguments: Sequence[Any], compute: Callable[[], list[Array]]
    ) -> list[Array]:
        """Return what `compute` gives, or gave to an earlier question of the same study.

        The `arguments` name the pass, and hold all else that one question may change about it.
        A pass with no arguments is not kept.
        """
        if self.kept is None or not arguments:
            return compute()
        # One analysis may have several selections, as it does for a narrower range.
        runs = [selection.output_names, selection.run_count, selection.standardisation]
        return self.kept.recall([self.prefix, selection.inputs.to_dict(), runs, arguments], compute)

    def saved(self, name: str | None) -> Any:
        """Return what an interrupted analysis left of a pass, or None."""
        return name and self.resume_file.saved.get(self.prefix + name)

    def keeping(
        self, name: str | None, snapshot: Callable[[], Any]
    ) -> AbstractContextManager[Callable[[], None]]:
        """Save a pass now and then, as `ResumeFile.keeping` does."""
        return self.resume_file.keeping(name and self.prefix + name, snapshot)

    def in_the_background(self) -> "Passes":
        """Return passes that show no progress and save nothing, for work that is soon done."""
        return replace(self, resume_file=ResumeFile(), progress=False)

    def over_runs(
        self,
        selection: Selection,
        tally: Tally[Total, Piece],
        chunk_size: int,
        saved_as: str | None = None,
        watch: Callable[[Total], None] | None = None,
    ) -> list[Any]:
        """Stream the usable runs through a tally, and return every process's plain total.

        The host hardly ever waits, so it reads the next chunk while a GPU works on this one.

        Args:
            saved_as: Its name in the resume file. Only a pass with a name shows progress.
            watch: It is shown this process's total now and then.
        """
        run_count = len(selection.runs)
        blocks = selection.block_layout
        all_spans = blocks.spans(run_count, chunk_size)
        spans = [all_spans[number] for number in self.ranks.share(len(all_spans))]
        done, saved = self.saved(saved_as) or (0, None)
        total = tally.start(saved)
        # The count and the total change together, so that an interruption splits nothing.
        reached = (done, total)
        chunks = (FoldRuns.split(selection.read(*span), blocks) for span in spans[done:])
        evaluated = self.threads.map(partial(MemoryBackoff().evaluate, tally.evaluate), chunks)
        stride = -(-run_count // len(all_spans)) * self.ranks.size
        shown = self.progress and saved_as is not None

        def snapshot() -> list[Any]:
            return [reached[0], tally.to_plain(reached[1])]

        with (
            progress_bar(
                "Analysing", run_count, "runs", shown, min(run_count, done * stride)
            ) as bar,
            self.keeping(saved_as, snapshot) as save_if_due,
        ):
            for count, pieces in enumerate(evaluated, done + 1):
                total = tally.add(total, pieces)
                doubled = count.bit_count() == 1
                if doubled:
                    # A NaN stays in the total, so a look at each doubling finds it soon enough.
                    tally.require_finite(total)
                reached = (count, total)
                save_if_due()
                bar.update(min(run_count, count * stride) - bar.n)
                if watch and (doubled or count % max(1, len(spans) // _LOOKS) == 0):
                    watch(total)
            tally.require_finite(total)
        return self.ranks.gather(tally.to_plain(total))

    def over_points(
        self,
        jobs: Iterable[tuple[Callable[[FreshPoints], Piece], FreshPoints]],
        backoff: MemoryBackoff,
    ) -> Iterator[list[Piece]]:
        """Apply each job's function to its points, and yield its pieces in the jobs' order."""
        return self.threads.map(lambda job: backoff.evaluate(job[0], [job[1]]), jobs)
