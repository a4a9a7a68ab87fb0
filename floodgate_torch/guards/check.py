"""One cheap look at all the runs before costly work, through every guard."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from hashlib import sha256

import numpy as np

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.platforms import progress_bar
from floodgate_torch.basics.seeds import (
    Array,
    Indices,
    Mask,
    derive_seed,
    fingerprints,
    uniform_by_position,
)
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import Diagnostic
from floodgate_torch.guards.blocks import HEAD_ROWS
from floodgate_torch.guards.coarse_inputs import clipped, clipping_warnings, rounding_warnings
from floodgate_torch.guards.design import fits_in_memory, require_independent_sample
from floodgate_torch.guards.failure_links import FailureLinks
from floodgate_torch.guards.labels import MissingLabels
from floodgate_torch.guards.law import LawChecks
from floodgate_torch.guards.odd_outputs import long_tails, mark_warnings
from floodgate_torch.guards.repeats import Repeats
from floodgate_torch.guards.ties import survey
from floodgate_torch.guards.values import ValueChecks, succeeded
from floodgate_torch.runs.points import Points
from floodgate_torch.runs.store import RunStore, chunks, design_of, header_of, place_of, run_number

#: Receives each chunk: positions in the file, x, the chosen outputs, and which runs succeeded.
Visitor = Callable[[Indices, Array, Array, Mask], None]
#: With fewer runs the look is over before a progress bar could be read.
_LONG_FILE = 500_000
_SAMPLE_ROWS, _SAMPLE_VALUES, _SAMPLE_BLOCKS, _LARGEST_BLOCK = 2**15, 2**20, 100, 512


@dataclass(frozen=True)
class CheckedRuns:
    """What the look found.

    Attributes:
        failed: Runs that will be skipped.
        digest: Changes if any value, the order, the law or the block size does.
        warnings: Assumptions of the method that the runs break.
    """

    failed: int
    digest: str
    warnings: tuple[Diagnostic, ...]


def check_runs(
    runs: RunStore,
    outputs: Sequence[int],
    *,
    drop_failed: bool = False,
    visit: Visitor | None = None,
    progress: bool = False,
    derived: Collection[str] = (),
) -> CheckedRuns:
    """Check runs `with_design` for some outputs. Raises on anything that must stop the work.

    The `derived` outputs are formulas of others, so no value of theirs can mark a failed run.
    """
    if not len(runs):
        raise FloodgateError(f"{place_of(runs)} holds no finished runs.")
    if isinstance(runs, Points):
        checked = check_runs(
            runs.source, outputs, drop_failed=drop_failed, progress=progress, derived=derived
        )
        if visit:
            x, y = runs.read()
            visit(np.arange(len(x)), x, y[:, outputs], succeeded(x, y[:, outputs]))
        # The noise is measured, and no longer a reason for doubt.
        kept = tuple(each for each in checked.warnings if not Code.NOISY.matches(each))
        return replace(checked, warnings=kept)
    guards = _Guards(runs, outputs)
    with progress_bar("Checking", len(runs), "runs", progress and len(runs) > _LONG_FILE) as bar:
        for start, x, every_output in chunks(runs):
            rows, y = np.arange(start, start + len(x)), every_output[:, outputs]
            # The guards work down the columns.
            good = guards.add(rows, np.asfortranarray(x), y)
            if visit:
                visit(rows, x, y, good)
            bar.update(len(x))
    guards.require_usable(drop_failed or header_of(runs).drop_failed)
    return CheckedRuns(guards.values.failed, guards.digest(), guards.warnings(derived))


def output_chunks(
    runs: RunStore, outputs: Sequence[int]
) -> Iterator[tuple[Indices, Array, Array, Mask]]:
    """Read all runs in whole blocks: their positions, x, these outputs, and which succeeded."""
    # The points of a noisy simulator are in memory already.
    parts = [(0, *runs.read())] if isinstance(runs, Points) else chunks(runs)
    for start, x, every_output in parts:
        y = every_output[:, outputs]
        yield np.arange(start, start + len(x)), x, y, succeeded(x, y)


class _Guards:
    """Every guard's running state."""

    def __init__(self, runs: RunStore, outputs: Sequence[int]) -> None:
        self.runs, self.place = runs, place_of(runs)
        head, _ = runs.read(0, HEAD_ROWS)
        ties = survey(runs.inputs, head)
        self.values = ValueChecks(runs.inputs, [runs.outputs[output] for output in outputs])
        self.law = LawChecks(runs.inputs, head, ties, design_of(runs))
        self.failure_links = FailureLinks(self.law)
        self.labels = MissingLabels(runs.inputs)
        self.repeats = Repeats(runs, ties)
        self.sample = _Sample(runs, len(outputs))
        self.hash_sum, self.only_trains = 0, design_of(runs).kind == "training_only"

    def add(self, rows: Indices, x: Array, y: Array) -> Mask:
        """Take a chunk, and return which of its runs succeeded."""

        def locate(row: int) -> str:
            return f"{self.place}, run {run_number(self.runs, rows[row])}"

        failed = self.values.add(x, y, locate, locate)
        complete = np.isfinite(x).all(axis=1)
        known = slice(None) if complete.all() else complete
        scores = self.law.add(x[known], rows[known])
        self.failure_links.add(scores, failed[known], design_of(self.runs).blocks.of(rows[known]))
        self.labels.add(x)
        good = ~failed
        rows, x, y = (rows[good], x[good], y[good]) if failed.any() else (rows, x, y)
        self.repeats.add(x, y, rows)
        self.sample.add(rows, x, y)
        self.hash_sum += int(fingerprints(np.column_stack([x, y, rows])).sum(dtype=np.uint64))
        return good

    def require_usable(self, drop_failed: bool) -> None:
        self.values.require_no_failures(self.place, allowed=drop_failed)
        if self.only_trains:
            return
        if not fits_in_memory(self.runs):
            blocks, x, _ = self.sample.whole()
            require_independent_sample(self.runs, x, blocks)
        self.repeats.require_independent_blocks()

    def warnings(self, derived: Collection[str]) -> tuple[Diagnostic, ...]:
        _, x, y = self.sample.whole()
        values = self.values
        # An import knows the line of such a run too.
        told = [
            d.facts["output"] for d in header_of(self.runs).diagnostics if Code.BLOWN_UP.matches(d)
        ]
        blown_up = values.blown_up(y)
        at = [j for j, name in enumerate(values.outputs) if name not in derived]
        simulated = [values.outputs[j] for j in at]
        return (
            *([] if self.only_trains else self._about_inputs(x)),
            *(each for each in blown_up if each.facts["output"] not in (*told, *derived)),
            *([] if blown_up else long_tails(values.outputs, y)),
            *values.failure_warnings(self.failure_links.causes()),
            *([Code.NOISY()] if self.repeats.stochastic() else []),
            *mark_warnings(simulated, values.lowest[at], values.highest[at], y[:, at]),
        )

    def _about_inputs(self, sample: Array) -> list[Diagnostic]:
        inputs = self.runs.inputs
        ties = survey(inputs, sample)
        gaps = [*self.labels.stops(), *rounding_warnings(ties)]
        if "simulator" in self.runs.provenance and not inputs.has_sampler:
            # We drew these runs ourselves, so a test of their distributions could only err.
            return gaps
        piled = clipped(ties)
        return [*clipping_warnings([ties[j] for j in piled]), *self.law.departures(piled), *gaps]

    def digest(self) -> str:
        described = f"{self.runs.inputs.to_dict()} {self.runs.block_size} {self.hash_sum % 2**64}"
        return sha256(described.encode()).hexdigest()[:32]


class _Sample:
    """Whole blocks from all over a file, which may be sorted: all of them, if they are few."""

    def __init__(self, runs: RunStore, outputs: int) -> None:
        self.blocks = design_of(runs).blocks
        rows = min(_SAMPLE_ROWS, _SAMPLE_VALUES / (len(runs.inputs) + outputs))
        self.share = max(rows, _SAMPLE_BLOCKS * self.blocks.size) / len(runs)
        self.parts: list[tuple[Indices, Array, Array]] = []

    def add(self, rows: Indices, x: Array, y: Array) -> None:
        blocks = self.blocks.of(rows)
        kept = uniform_by_position(blocks, derive_seed(0, "guards' sample")) < self.share
        # Huge blocks are thinned too, which can only hide what they share.
        kept &= (
            uniform_by_position(rows, derive_seed(0, "guards' thinning"))
            < _LARGEST_BLOCK / self.blocks.size
        )
        self.parts.append((blocks[kept], x[kept], y[kept]))

    def whole(self) -> tuple[Indices, Array, Array]:
        """Each kept run's block, inputs and outputs."""
        blocks, x, y = map(np.concatenate, zip(*self.parts, strict=True))
        return blocks, x, y
