"""Put all the runs through every guard, in constant memory, before any costly work."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from hashlib import sha256

import numpy as np

from floodgate_torch.basics.command_line import format_option, repeat_command
from floodgate_torch.basics.errors import FloodgateError, quote_names
from floodgate_torch.basics.platforms import progress_bar
from floodgate_torch.basics.seeds import (
    Array,
    Indices,
    Mask,
    derive_seed,
    fingerprints,
    uniform_by_position,
)
from floodgate_torch.diagnostics.catalog import Code, reword
from floodgate_torch.diagnostics.diagnostic import Diagnostic
from floodgate_torch.guards.blocks import HEAD_ROWS, Repeats
from floodgate_torch.guards.design import can_regroup, require_independent_sample
from floodgate_torch.guards.distributions import DistributionChecks
from floodgate_torch.guards.failures import FailureCauses, FailurePatterns, succeeded
from floodgate_torch.guards.odd_inputs import (
    Locate,
    MissingLabels,
    clipping_stops,
    is_clipped,
    require_possible,
    rounding_warnings,
)
from floodgate_torch.guards.odd_outputs import blown_up_stops, failure_mark_stops, long_tail_notes
from floodgate_torch.guards.ties import input_ties, is_complete
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.runs.points import Points
from floodgate_torch.runs.store import RunStore, chunks, design_of, header_of, place_of, run_number

#: With fewer runs the check is over before a progress bar could be read.
_LONG_FILE = 500_000
#: The guards' sample holds about this many runs or values, but at least this many blocks.
_SAMPLE_RUNS = 2**15
_SAMPLE_VALUES = 2**20
_SAMPLE_BLOCKS = 100
_LARGEST_SAMPLED_BLOCK = 512
#: Runs that blew up are looked for in this many outputs.
_MOST_WATCHED_OUTPUTS = 200
_MOST_REMEMBERED = 64


@dataclass(frozen=True)
class CheckedRuns:
    """The verdict on runs that were not refused.

    Attributes:
        failed: The number of runs that will be skipped.
        digest: It changes if any value, the order, the distributions or the block size does.
        warnings: Stops, warnings and notes on the assumptions that the runs break.
    """

    failed: int
    digest: str
    warnings: tuple[Diagnostic, ...]


#: The latest verdicts, each under a hash of all that it depends on, so that none can be stale.
_remembered: dict[str, CheckedRuns] = {}


def check_runs(
    runs: RunStore,
    outputs: Sequence[int],
    *,
    drop_failed: bool = False,
    progress: bool = False,
    derived: Collection[str] = (),
) -> CheckedRuns:
    """Check the inputs and some outputs of runs.

    Import, training and analysis each call this. For the same runs the guards work only once in a
    process, and a later call just hashes the values.

    Args:
        runs: The runs, as `with_design` gives them.
        outputs: The columns of y to check.
        drop_failed: Go on without the runs that hold NaN or infinity.
        progress: Show a progress bar for a long file.
        derived: The outputs that are formulas of others, so that no value marks a failure there.

    Raises:
        FloodgateError: If no interval can rest on these runs. A stop is only returned.
    """
    if not len(runs):
        raise FloodgateError(
            f"{place_of(runs)} holds no finished runs. Finish the simulation first."
        )
    if isinstance(runs, Points):
        checked = check_runs(
            runs.source, outputs, drop_failed=drop_failed, progress=progress, derived=derived
        )
        # The noise is measured, and no longer a reason for doubt.
        warnings = (warning for warning in checked.warnings if not Code.NOISY.matches(warning))
        return replace(checked, warnings=tuple(warnings))

    drop_failed = drop_failed or header_of(runs).drop_failed
    digest, hash_of_failed = _hash_runs(runs, outputs)
    key = _short_hash(digest, hash_of_failed, drop_failed, sorted(derived), _context(runs, outputs))
    if earlier := _remembered.get(key):
        return _fresh_copy(earlier)

    guards = _Guards(runs, outputs)
    with progress_bar("Checking", len(runs), "runs", progress and len(runs) > _LONG_FILE) as bar:
        for rows, x, y, _ in output_chunks(runs, outputs):
            # The guards work down the columns.
            guards.add(rows, np.asfortranarray(x), y)
            bar.update(len(x))
    checked = CheckedRuns(guards.values.failed, digest, guards.verdict(drop_failed, derived))
    _remember(key, checked)
    return checked


def output_chunks(
    runs: RunStore, outputs: Sequence[int]
) -> Iterator[tuple[Indices, Array, Array, Mask]]:
    """Read all runs in whole blocks: their positions, x, these outputs, and which succeeded."""
    # The points of a noisy simulator are in memory already.
    parts = [(0, *runs.read())] if isinstance(runs, Points) else chunks(runs)
    for start, x, every_output in parts:
        y = every_output[:, outputs]
        yield np.arange(start, start + len(x)), x, y, succeeded(x, y)


def _hash_runs(runs: RunStore, outputs: Sequence[int]) -> tuple[str, int]:
    """Give the digest that files store, and a hash of the failed runs, which it leaves out."""
    of_succeeded = of_failed = 0
    for rows, x, y, has_values in output_chunks(runs, outputs):
        hashes = fingerprints(np.column_stack([x, y, rows]))
        of_succeeded += int(hashes[has_values].sum())
        of_failed += int(hashes[~has_values].sum())
    digest = _short_hash(runs.inputs.to_hashed_dict(), runs.block_size, of_succeeded % 2**64)
    return digest, of_failed % 2**64


def _short_hash(*parts: object) -> str:
    """Hash the text of some plain values. Files store such hashes, so the text must not change."""
    return sha256(" ".join(map(str, parts)).encode()).hexdigest()[:32]


def _context(runs: RunStore, outputs: Sequence[int]) -> tuple[object, ...]:
    """Gather all that the guards read of some runs, apart from what `_hash_runs` covers."""
    design = design_of(runs)
    starts = design.blocks.starts
    return (
        [runs.outputs[output] for output in outputs],
        design.kind,
        design.rows_per_draw,
        design.blocks.size,
        # NumPy would abridge the text of a long array.
        None if starts is None else starts.tolist(),
        _drawn_by_us(runs),
        _blown_up_at_import(runs),
    )


def _remember(key: str, checked: CheckedRuns) -> None:
    # The stop for a run that blew up names its file, and the same runs may turn up in another.
    if any(map(Code.BLOWN_UP.matches, checked.warnings)):
        return
    if len(_remembered) >= _MOST_REMEMBERED:
        _remembered.clear()
    _remembered[key] = _fresh_copy(checked)


def _fresh_copy(checked: CheckedRuns) -> CheckedRuns:
    """Copy the facts, which a caller could change, and word them for the shell or for Python."""
    return replace(checked, warnings=tuple(map(reword, checked.warnings)))


def _drawn_by_us(runs: RunStore) -> bool:
    return "simulator" in runs.provenance and not runs.inputs.has_sampler


def _blown_up_at_import(runs: RunStore) -> list[str]:
    """List the outputs for which the import has a stop already, with the line of the run."""
    stops = filter(Code.BLOWN_UP.matches, header_of(runs).diagnostics)
    return [stop.facts["output"] for stop in stops]


class ValueChecks:
    """Refuses impossible inputs, counts the failed runs, and tracks the range of the outputs.

    An import uses it too, while the line of each value is still known.

    Attributes:
        names: The inputs, and then the outputs.
        rows: The runs so far.
        failed: Those that hold NaN or infinity.
        lowest: Each output's least value in the other runs.
        highest: Each output's greatest value.
    """

    def __init__(self, inputs: Inputs, outputs: Sequence[str]) -> None:
        self.inputs = inputs
        self.outputs = outputs
        self.names = [*inputs.names, *outputs]
        self.rows = self.failed = 0
        self.lowest = np.full(len(outputs), np.inf)
        self.highest = np.full(len(outputs), -np.inf)
        self._patterns = FailurePatterns(len(outputs))
        self._lacks_values = np.zeros(len(self.names), dtype=bool)
        #: Where each output's least (-1) and greatest (1) value is.
        self._extreme_places: dict[tuple[int, int], str] = {}

    def add(self, x: Array, y: Array, locate_input: Locate, locate_output: Locate) -> Mask:
        """Take a chunk, and return which of its runs failed."""
        require_possible(self.inputs, x, locate_input)
        failed = ~succeeded(x, y)
        self.rows += len(x)
        self.failed += int(failed.sum())
        if failed.any():
            self._patterns.add(x, y, locate_output)
            self._lacks_values |= ~np.isfinite(np.hstack([x[failed], y[failed]])).all(axis=0)
            y = y[~failed]
        if len(y):
            self._track_extremes(np.flatnonzero(~failed), y, locate_output)
        return failed

    def _track_extremes(self, rows: Indices, y: Array, locate: Locate) -> None:
        for sign, extremes in ((-1, self.lowest), (1, self.highest)):
            for output, row in enumerate((sign * y[:, :_MOST_WATCHED_OUTPUTS]).argmax(axis=0)):
                if sign * y[row, output] > sign * extremes[output]:
                    self._extreme_places[output, sign] = locate(int(rows[row]))
        self.lowest = np.minimum(self.lowest, y.min(axis=0))
        self.highest = np.maximum(self.highest, y.max(axis=0))

    def require_no_failures(self, place: object, allowed: bool, in_any: bool = True) -> None:
        """Refuse the runs if all failed, or if some did and that is not `allowed`.

        Args:
            place: How the refusal names the runs.
            allowed: Whether the user has agreed to drop failed runs.
            in_any: Whether every output counts. If not, those that often fail alone are spared.
        """
        outputs = range(len(self.outputs)) if in_any else self._patterns.groups(self.rows)[0]
        failed, first = self._patterns.failed(outputs)
        if not failed or (allowed and failed < self.rows):
            return
        columns = [*range(len(self.inputs)), *np.add(outputs, len(self.inputs))]
        names = [self.names[column] for column in columns if self._lacks_values[column]]
        message = (
            f"{place}: {failed:,} of {self.rows:,} runs have no value for {quote_names(names)} "
            f"(first at {first.removeprefix(f'{place}, ')})."
        )
        if failed == self.rows:
            raise FloodgateError(f"{message} That leaves nothing to analyse.")
        raise FloodgateError(
            f"{message}\nRerun them, or pass {format_option(drop_failed=True)}; "
            "the indices then describe only the region where runs succeed:\n  "
            + repeat_command({"drop_failed": True})
        )

    def blown_up(self, sample: Array) -> list[Diagnostic]:
        """Give stops for up to three runs that blew up, judged by a sample, (runs, outputs)."""
        stops = []
        for (output, sign), place in sorted(self._extreme_places.items()):
            extreme = (self.lowest if sign < 0 else self.highest)[output]
            stops += blown_up_stops(self.outputs[output], sample[:, output], extreme, place)
        return stops[:3]


class _Guards:
    """The running state of every guard."""

    def __init__(self, runs: RunStore, outputs: Sequence[int]) -> None:
        self.runs = runs
        self.design = design_of(runs)
        head, _ = runs.read(0, HEAD_ROWS)
        head_ties = input_ties(runs.inputs, head)
        self.values = ValueChecks(runs.inputs, [runs.outputs[output] for output in outputs])
        self.distributions = DistributionChecks(runs.inputs, head, head_ties, self.design)
        self.failure_causes = FailureCauses(self.distributions)
        self.labels = MissingLabels(runs.inputs)
        self.repeats = Repeats(runs, head_ties)
        #: The block, x and y of some runs of each chunk.
        self.samples: list[tuple[Indices, Array, Array]] = []

    def add(self, rows: Indices, x: Array, y: Array) -> None:
        """Take a chunk of whole blocks."""

        def locate(row: int) -> str:
            return f"{place_of(self.runs)}, run {run_number(self.runs, rows[row])}"

        failed = self.values.add(x, y, locate, locate)
        self.labels.add(x)
        complete = is_complete(x)
        # A slice makes no copy.
        known = slice(None) if complete.all() else complete
        scores = self.distributions.add(rows[known], x[known])
        self.failure_causes.add(scores, failed[known], self.design.blocks.of(rows[known]))
        if failed.any():
            rows, x, y = rows[~failed], x[~failed], y[~failed]
        self.repeats.add(rows, x, y)
        self._sample(rows, x, y)

    def _sample(self, rows: Indices, x: Array, y: Array) -> None:
        """Keep whole blocks from all over the file, which may be sorted; all, if they are few."""
        block_size = self.design.blocks.size
        size = min(_SAMPLE_RUNS, _SAMPLE_VALUES / len(self.values.names))
        share = max(size, _SAMPLE_BLOCKS * block_size) / len(self.runs)
        blocks = self.design.blocks.of(rows)
        kept = uniform_by_position(blocks, derive_seed(0, "guards' sample")) < share
        # Huge blocks are thinned too, which can only hide what they share.
        thinning = uniform_by_position(rows, derive_seed(0, "guards' thinning"))
        kept &= thinning < _LARGEST_SAMPLED_BLOCK / block_size
        self.samples.append((blocks[kept], x[kept], y[kept]))

    def verdict(self, drop_failed: bool, derived: Collection[str]) -> tuple[Diagnostic, ...]:
        """Raise any refusal, and return the stops, warnings and notes."""
        self.values.require_no_failures(place_of(self.runs), allowed=drop_failed)
        blocks, x, y = map(np.concatenate, zip(*self.samples, strict=True))
        if self.design.kind == "training_only":
            return tuple(self._about_outputs(y, derived))
        if not can_regroup(len(self.runs), len(self.runs.inputs)):
            require_independent_sample(self.runs, x, blocks)
        self.repeats.require_independent_blocks()
        return (*self._about_inputs(x), *self._about_outputs(y, derived))

    def _about_inputs(self, sample: Array) -> list[Diagnostic]:
        ties = input_ties(self.runs.inputs, sample)
        gaps = [*self.labels.stops(), *rounding_warnings(ties)]
        if _drawn_by_us(self.runs):
            # A test of their distributions could only err.
            return gaps
        clipped = [j for j, column in enumerate(ties) if is_clipped(column)]
        return [
            *clipping_stops([ties[j] for j in clipped]),
            *self.distributions.departures(explained=clipped),
            *gaps,
        ]

    def _about_outputs(self, sample: Array, derived: Collection[str]) -> list[Diagnostic]:
        values = self.values
        blown_up = values.blown_up(sample)
        exempt = {*_blown_up_at_import(self.runs), *derived}
        diagnostics = [stop for stop in blown_up if stop.facts["output"] not in exempt]
        if not blown_up:
            diagnostics += long_tail_notes(values.outputs, sample)
        if values.failed:
            causes = self.failure_causes.input_names()
            code = Code.FAILURE_DEPENDS_ON_INPUTS if causes else Code.FAILED_RUNS
            diagnostics.append(code(failed=values.failed, runs=values.rows, inputs=causes))
        if self.repeats.shows_noise():
            diagnostics.append(Code.NOISY())
        simulated = [j for j, name in enumerate(values.outputs) if name not in derived]
        return diagnostics + failure_mark_stops(
            [values.outputs[j] for j in simulated],
            values.lowest[simulated],
            values.highest[simulated],
            sample[:, simulated],
        )
