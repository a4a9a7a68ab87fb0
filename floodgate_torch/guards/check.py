"""One cheap look at all the runs before costly work, through every guard."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from hashlib import sha256

import numpy as np

from floodgate_torch.errors import FloodgateError
from floodgate_torch.guards.blocks import HEAD_ROWS, paired_block_size
from floodgate_torch.guards.law import LawChecks
from floodgate_torch.guards.repeats import STOCHASTIC, Repeats
from floodgate_torch.guards.values import ValueChecks
from floodgate_torch.progress import progress_bar
from floodgate_torch.runs.store import RunStore, chunks, header_of, place_of
from floodgate_torch.seeds import Array, Indices, Mask, fingerprints

#: Receives each chunk: positions in the file, x, the chosen outputs, and which runs succeeded.
Visitor = Callable[[Indices, Array, Array, Mask], None]
#: With fewer runs the look is over before a progress bar could be read.
_LONG_FILE = 500_000


@dataclass(frozen=True)
class CheckedRuns:
    """What the look found.

    Attributes:
        failed: Runs that will be skipped.
        digest: Changes if any value, the order, the law or the block size does.
        warnings: Assumptions of the method that the runs break.
        rows_per_draw: How many runs share their inputs, as in a Saltelli design.
    """

    failed: int
    digest: str
    warnings: tuple[str, ...]
    rows_per_draw: int


def check_runs(
    runs: RunStore,
    outputs: Sequence[int],
    *,
    drop_failed: bool = False,
    visit: Visitor | None = None,
    progress: bool = False,
) -> CheckedRuns:
    """Check the runs for the given outputs. Raises on anything that must stop the work."""
    if not len(runs):
        raise FloodgateError(f"{place_of(runs)} holds no finished runs.")
    guards = _Guards(runs, outputs)
    with progress_bar("Checking", len(runs), "runs", progress and len(runs) > _LONG_FILE) as bar:
        for start, x, every_output in chunks(runs):
            rows, y = np.arange(start, start + len(x)), every_output[:, outputs]
            succeeded = guards.add(rows, x, y)
            if visit:
                visit(rows, x, y, succeeded)
            bar.update(len(x))
    guards.require_usable(drop_failed or header_of(runs).drop_failed)
    return CheckedRuns(
        guards.values.failed, guards.digest(), guards.warnings(), guards.law.rows_per_draw
    )


class _Guards:
    """Every guard's running state."""

    def __init__(self, runs: RunStore, outputs: Sequence[int]) -> None:
        self.runs, self.place = runs, place_of(runs)
        head, _ = runs.read(0, HEAD_ROWS)
        self.values = ValueChecks(runs.inputs, [runs.outputs[output] for output in outputs])
        # Latin hypercubes and Sobol' blocks are more even than independent rows; paired ones less.
        self.law = LawChecks(runs.inputs, head, paired_block_size(runs.inputs, head))
        self.repeats = Repeats(runs.inputs, runs.block_size, head)
        self.hash_sum = 0

    def add(self, rows: Indices, x: Array, y: Array) -> Mask:
        """Take a chunk, and return which of its runs succeeded."""

        def locate(row: int) -> str:
            return f"{self.place}, run {rows[row] + 1:,}"

        failed = self.values.add(x, y, locate, locate)
        known, good = np.isfinite(x).all(axis=1), ~failed
        self.law.add(x[known], rows[known], failed[known])
        self.repeats.add(x[good], y[good], rows[good])
        self.hash_sum += int(fingerprints(np.column_stack([x, y, rows])[good]).sum(dtype=np.uint64))
        return good

    def require_usable(self, drop_failed: bool) -> None:
        self.values.require_no_failures(self.place, allowed=drop_failed)
        self.repeats.require_independent_blocks(self.place)

    def warnings(self) -> tuple[str, ...]:
        warnings = self.law.marginal_warnings() + self.law.dependence_warnings()
        warnings += self.values.failure_warnings(self.law.failure_causes())
        if self.repeats.stochastic():
            warnings.append(STOCHASTIC)
        return (*warnings, *self.values.failure_mark_warnings())

    def digest(self) -> str:
        described = f"{self.runs.inputs.to_dict()} {self.runs.block_size} {self.hash_sum % 2**64}"
        return sha256(described.encode()).hexdigest()[:32]
