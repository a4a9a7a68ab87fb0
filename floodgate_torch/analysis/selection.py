"""Which runs an analysis may use: those that succeeded, in blocks that the surrogate never saw."""

import numpy as np

from floodgate_torch.engine.stream import Rows
from floodgate_torch.errors import FloodgateError
from floodgate_torch.guards import succeeded
from floodgate_torch.runs.store import RunStore, place_of
from floodgate_torch.seeds import Array, Indices, Mask
from floodgate_torch.surrogates.scaling import spread
from floodgate_torch.surrogates.seen import RoundedCopies, SeenRuns

FEWEST_ROWS, FEWEST_BLOCKS = 20, 3
_PROBES = 32


class Selection:
    """Counts and describes the usable runs when shown all once, and reads them afterwards.

    Args:
        runs: All the runs.
        outputs: The columns of y that are analysed.
        seen: The surrogate's record, if it has one.
        columns: For each of the surrogate's inputs, its column in the runs.

    Attributes:
        rows, blocks, left_out: Usable runs, their blocks, and the runs in seen blocks.
        probe: The inputs of a few usable runs.
    """

    def __init__(
        self, runs: RunStore, outputs: list[int], seen: SeenRuns | None, columns: list[int]
    ):
        self.runs, self.outputs, self.seen, self.columns = runs, outputs, seen, columns
        self.copies = RoundedCopies(seen) if seen else None
        self.rows = self.blocks = self.left_out = self.matches = 0
        self.probe = np.empty((0, len(runs.inputs)))
        self.sample = np.empty((0, len(outputs)))
        self.lowest, self.highest = np.full((2, len(outputs)), [[np.inf], [-np.inf]])

    def _held(self, rows: Indices, x: Array) -> tuple[Mask, Mask]:
        """The runs that were seen, and those that share a block with one."""
        if self.seen is None:
            return np.zeros(len(x), dtype=bool), np.zeros(len(x), dtype=bool)
        held, blocks = self.seen.holds(x[:, self.columns], rows), rows // self.runs.block_size
        return held, np.isin(blocks, blocks[held]) if self.runs.block_size > 1 else held

    def take(self, rows: Indices, x: Array, y: Array, good: Mask) -> None:
        held, tainted = self._held(rows, x)
        usable = good & ~tainted
        self.matches += int(held.sum())
        self.left_out += int((good & tainted).sum())
        if not usable.any():
            return
        x, y = x[usable], y[usable]
        self.rows += len(x)
        self.blocks += int((np.diff(rows[usable] // self.runs.block_size) != 0).sum()) + 1
        self.lowest = np.minimum(self.lowest, y.min(axis=0))
        self.highest = np.maximum(self.highest, y.max(axis=0))
        self.probe = np.vstack([self.probe, x[: _PROBES - len(self.probe)]])
        # A thinned sample from all over the file, which may be sorted.
        every = max(1, len(self.runs) * len(self.outputs) // 2**16)
        self.sample = np.vstack([self.sample, y[::every]])
        if self.copies:
            self.copies.add(x[:, self.columns])

    @property
    def constant(self) -> Mask:
        return np.asarray(self.lowest == self.highest)

    def standardisation(self) -> tuple[Array, Array]:
        """Near the mean and the spread of each output."""
        centre = self.sample[0] + (self.sample - self.sample[0]).mean(axis=0)
        return centre, spread(np.vstack([self.sample, self.lowest, self.highest]))

    def require_enough(self) -> None:
        place = place_of(self.runs)
        if self.copies and self.copies.found():
            raise FloodgateError(
                f"{place} holds runs that the surrogate was trained on, with rounded inputs, so "
                "they cannot all be told from fresh ones. Analyse the original file, or train on "
                "this one."
            )
        if self.seen and self.seen.positional and self.matches < len(self.seen.hashes):
            raise FloodgateError(
                f"{place} is not the file that the surrogate was trained on, nor a longer one. "
                "All its inputs are discrete, so seen runs are known only by their position. If "
                "these runs are all fresh, pass lambda x: surrogate.predict(x) to fg.analyze."
            )
        if self.rows >= FEWEST_ROWS and self.blocks >= FEWEST_BLOCKS:
            return
        seen = ""
        if self.left_out:
            seen = f" after leaving out {self.left_out:,} that the surrogate has seen"
        raise FloodgateError(
            f"{place}: {self.rows:,} runs in {self.blocks:,} blocks remain{seen}, and at least "
            f"{FEWEST_ROWS} in {FEWEST_BLOCKS} blocks are needed. Make fresh runs (with another "
            "--seed), or train on fewer."
        )

    def read(self, start: int, stop: int) -> Rows:
        """The usable runs among some whole blocks."""
        x, y = self.runs.read(start, stop)
        rows, y = np.arange(start, start + len(x)), y[:, self.outputs]
        usable = succeeded(x, y) & ~self._held(rows, x)[1]
        return (rows, x, y) if usable.all() else (rows[usable], x[usable], y[usable])
