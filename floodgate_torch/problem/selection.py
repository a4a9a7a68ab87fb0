"""Select the runs that an analysis may use.

A run is usable if it succeeded, has a weight under the distributions that are asked about, and is
in a block that some fold never saw.
"""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from floodgate_torch.basics.command_line import format_option
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.limits import FEWEST_BLOCKS, FEWEST_RUNS
from floodgate_torch.basics.seeds import Array, Indices, Mask, derive_seed, uniform_by_position
from floodgate_torch.guards import output_chunks, succeeded
from floodgate_torch.inputs.changes import Change
from floodgate_torch.inputs.joint import Inputs, without_distribution
from floodgate_torch.inputs.weights import Weights
from floodgate_torch.problem.matching import MatchedSurrogate
from floodgate_torch.problem.worth import Worth
from floodgate_torch.runs.design import Blocks
from floodgate_torch.runs.points import Points
from floodgate_torch.runs.store import RunStore, chunks, design_of, place_of
from floodgate_torch.surrogates.family import spread
from floodgate_torch.surrogates.seen import FRESH, SEEN_BY_ALL, RoundedCopies, SeenRuns

_PROBE_RUNS = 32
#: The sample of outputs holds about this many values, but at least this many runs.
_OUTPUT_SAMPLE_VALUES = 2**16
_OUTPUT_SAMPLE_FEWEST_RUNS = 100
#: The sample of whole runs holds at most about this many runs, and this many values.
_RUN_SAMPLE_RUNS = 4000
_RUN_SAMPLE_VALUES = 2**20


class Rows(NamedTuple):
    """Some runs: their positions in the file, x, y, and the fold whose model judges each.

    Their `weights` have the mean 1 over all the usable runs. They are None if all count alike.
    """

    positions: Indices
    x: Array
    y: Array
    folds: Indices
    weights: Array | None = None

    def taken(self, which: Indices | Mask | slice) -> "Rows":
        weights = None if self.weights is None else self.weights[which]
        return Rows(self.positions[which], self.x[which], self.y[which], self.folds[which], weights)


@dataclass(frozen=True)
class FoldAssignment:
    """The rule that says which fold's model judges each run.

    Attributes:
        seen: The surrogate's record of the runs that it was fitted on, if it has one.
        columns: For each of the surrogate's inputs, its column in the runs.
        folds: The number of the surrogate's models.
        blocks: The blocks of the runs. One fold judges a whole block.
    """

    seen: SeenRuns | None
    columns: list[int]
    folds: int
    blocks: Blocks

    def assign(self, rows: Indices, x: Array) -> tuple[Indices, Mask]:
        """Find the folds of the runs in some whole blocks.

        Returns:
            For each run, a fold that saw none of its block, or `SEEN_BY_ALL`; and whether the
            record holds the run.
        """
        if self.seen is None:
            return np.zeros_like(rows), np.zeros(len(x), dtype=bool)
        recorded_folds = self.seen.fold_of(x[:, self.columns], rows).astype(np.int64)
        recorded = recorded_folds != FRESH
        blocks = self.blocks.of(rows)
        highest = lowest = recorded_folds
        if self.blocks.size > 1:
            starts = np.flatnonzero(np.diff(blocks, prepend=-1))
            in_chunk = blocks - blocks[:1]
            highest = np.maximum.reduceat(recorded_folds, starts)[in_chunk]
            without_fresh = np.where(recorded, recorded_folds, self.folds)
            lowest = np.minimum.reduceat(without_fresh, starts)[in_chunk]
        agreed = np.where(highest == lowest, highest, SEEN_BY_ALL)
        # Any fold may judge a fresh block, so they take turns.
        return np.where(highest == FRESH, blocks % self.folds, agreed), recorded


@dataclass(frozen=True, eq=False)
class Selection:
    """The usable runs: how many they are, what they look like, and how to read them.

    Attributes:
        runs: All the runs, usable or not.
        output_columns: The columns of y that are analysed.
        worth: The weights of the usable runs, and their sums.
        checking_runs: So many runs of equal weight would leave as small a blind spot.
        assignment: Which fold judges each run.
        fold_counts: The number of usable runs that each fold judges, (folds,).
        fold_shares: Their share of the weight, (folds,).
        block_count: The number of blocks that hold usable runs.
        single_run_count: As `run_count`, but with every repeat of a point counted.
        trained_count: The usable runs that the other folds' models were fitted on.
        seen_count: The runs that are left out because every fold saw their block.
        failed_weight, seen_weight: The weight of the runs that have no output, and of those that
            are left out.
        input_range: The least and the greatest value of each input, (2, inputs).
        lowest: The least value of each output, (outputs,).
        highest: The greatest value of each output, (outputs,).
        events: Which outputs were derived as true or false, or hold just zeros and ones.
        probe_inputs: The inputs of the first few usable runs.
        output_sample: The outputs of some usable runs from all over the file, (runs, outputs).
        run_sample: Up to a few thousand usable runs from all over the file. Both samples are
            thinned so that they roughly follow `inputs`, and have no weights.
    """

    runs: RunStore
    output_columns: list[int]
    worth: Worth
    checking_runs: float
    assignment: FoldAssignment
    fold_counts: Indices
    fold_shares: Array
    block_count: int
    single_run_count: int
    trained_count: int
    seen_count: int
    failed_weight: float
    seen_weight: float
    input_range: Array
    lowest: Array
    highest: Array
    events: Mask
    probe_inputs: Array
    output_sample: Array
    run_sample: Rows

    @cached_property
    def output_names(self) -> list[str]:
        return [self.runs.outputs[column] for column in self.output_columns]

    @property
    def change(self) -> Change:
        """How the distributions that are asked about differ from those of the runs."""
        return self.worth.weights.change

    @cached_property
    def inputs(self) -> Inputs:
        """The distributions that are asked about."""
        return self.change.apply(self.runs.inputs)

    @property
    def lacks_distribution(self) -> bool:
        """Whether some input is only observed, so that it cannot be drawn afresh."""
        return bool(without_distribution(self.runs.inputs))

    @property
    def block_layout(self) -> Blocks:
        return self.assignment.blocks

    @property
    def run_count(self) -> int:
        """The number of usable runs."""
        return int(self.fold_counts.sum())

    @property
    def is_weighted(self) -> bool:
        """Whether some usable runs count for more than others."""
        return not self.worth.are_equal

    @property
    def efficiency(self) -> float:
        """The effective number of runs, as a share of the usable ones."""
        return self.worth.effective_runs / self.run_count

    @property
    def effective_draws(self) -> int:
        """The effective number of runs, if those that share their inputs count as one."""
        return max(1, int(self.worth.effective_runs) // design_of(self.runs).rows_per_draw)

    @property
    def draw_count(self) -> int:
        """The number of independent draws of equal weight that leave as small a blind spot."""
        return max(1, int(self.checking_runs) // design_of(self.runs).rows_per_draw)

    @property
    def constant(self) -> Mask:
        """Which outputs are the same in every usable run."""
        return np.asarray(self.lowest == self.highest)

    @cached_property
    def standardisation(self) -> tuple[Array, Array]:
        """A centre near the mean of each output, and a scale near its spread."""
        sample = self.output_sample
        # Subtract one run first, since an output may be 1e9 +- 1.
        centre = sample[0] + (sample - sample[0]).mean(axis=0)
        return centre, spread(np.vstack([sample, self.lowest, self.highest]))

    def standardised_range(self) -> Array:
        """Give the least and the greatest value of each standardised output, (2, outputs)."""
        centre, scale = self.standardisation
        return np.asarray((np.stack([self.lowest, self.highest]) - centre) / scale)

    def failed_share(self, alpha: float) -> float:
        """Bound the chance of a failure from above (Clopper and Pearson); 0 if no run failed."""
        if not self.failed_weight:
            return 0.0
        successes = self.worth.total + self.seen_weight
        runs_for_a_weight = self.checking_runs / self.worth.total
        failures = self.failed_weight * runs_for_a_weight
        return float(special.betainccinv(failures + 1, successes * runs_for_a_weight, alpha / 2))

    def read(self, start: int, stop: int) -> Rows:
        """Read the usable runs among some whole blocks."""
        x, y = self.runs.read(start, stop)
        y = y[:, self.output_columns]
        rows = np.arange(start, start + len(x))
        folds, _ = self.assignment.assign(rows, x)
        weights = self.worth.weights(x)
        usable = succeeded(x, y) & (weights > 0) & (folds != SEEN_BY_ALL)
        weights *= self.run_count / self.worth.total
        chunk = Rows(rows, x, y, folds, weights if self.is_weighted else None)
        return chunk if usable.all() else chunk.taken(usable)


def select_runs(
    runs: RunStore,
    surrogate: MatchedSurrogate,
    change: Change,
    derived_events: Collection[str] = (),
    alpha: float = 0.05,
) -> Selection:
    """Read all the runs once, in constant memory, and describe the usable ones.

    Args:
        runs: Runs that have passed the guards.
        surrogate: The surrogate that they are to judge.
        change: How the distributions that are asked about differ from those of the runs.
        derived_events: The names of the outputs that were derived as either true or false.
        alpha: The runs miss their blind spot with this chance.

    Raises:
        FloodgateError: If seen runs cannot be recognised, or too few runs are usable.
    """
    seen = surrogate.seen
    if seen:
        seen = seen.suited_to(x[:, surrogate.columns] for _, x, _ in chunks(runs))
    blocks = design_of(runs).blocks
    assignment = FoldAssignment(seen, surrogate.columns, len(surrogate.evaluators), blocks)
    tally = _Tally(runs, surrogate.outputs, change, assignment)
    for chunk in output_chunks(runs, surrogate.outputs):
        tally.add(*chunk)
    tally.require_recognised(user_vouches=not surrogate.ours)
    tally.require_enough()
    return tally.selection(derived_events, alpha)


class _Tally:
    """The running counts, ranges and samples behind a `Selection`, which explains their names."""

    def __init__(
        self, runs: RunStore, outputs: list[int], change: Change, assignment: FoldAssignment
    ) -> None:
        self.runs = runs
        self.outputs = outputs
        self.worth = Worth(runs, Weights(change, runs.inputs, len(runs)))
        self.assignment = assignment
        self.rounded_copies = RoundedCopies(assignment.seen) if assignment.seen else None
        #: The runs that the surrogate's record holds, usable or not.
        self.recorded_count = 0
        self.fold_counts = np.zeros(assignment.folds, dtype=np.int64)
        self.fold_weights = np.zeros(assignment.folds)
        self.block_count = self.single_run_count = 0
        self.trained_count = self.seen_count = 0
        self.failed_weight = self.seen_weight = 0.0
        self.input_range = _empty_range(len(runs.inputs))
        self.output_range = _empty_range(len(outputs))
        self.binary = np.ones(len(outputs), dtype=bool)
        self.probe_inputs = np.empty((0, len(runs.inputs)))
        self.output_samples: list[Array] = []
        self.run_samples: list[Rows] = []
        self.least_lots = np.empty(0)

    def add(self, rows: Indices, x: Array, y: Array, has_values: Mask) -> None:
        """Take a chunk of whole blocks."""
        folds, recorded = self.assignment.assign(rows, x)
        weights = self.worth.weights(x)
        candidates = has_values & (weights > 0)
        usable = candidates & (folds != SEEN_BY_ALL)
        self.recorded_count += int(recorded.sum())
        self.failed_weight += float(weights[~has_values].sum())
        self.seen_weight += float(weights[candidates & ~usable].sum())
        self.seen_count += int((candidates & ~usable).sum())
        self.trained_count += int((usable & recorded).sum())
        if not usable.any():
            return
        if self.rounded_copies:
            self.rounded_copies.add(x[usable & ~recorded][:, self.assignment.columns])
        self._count(rows[usable], folds[usable], weights[usable])
        kept = Rows(rows, x, y, folds).taken(usable)
        self._describe(kept.x, kept.y)
        self._sample(kept, weights[usable])

    def _count(self, rows: Indices, folds: Indices, weights: Array) -> None:
        self.worth.add(weights)
        self.fold_counts += np.bincount(folds, minlength=self.assignment.folds)
        self.fold_weights += np.bincount(folds, weights, minlength=self.assignment.folds)
        self.block_count += int((np.diff(self.assignment.blocks.of(rows)) != 0).sum()) + 1
        if isinstance(self.runs, Points):
            repeats = self.runs.counts[rows][:, self.outputs]
            self.single_run_count += int(repeats.min(axis=1).sum())
        else:
            self.single_run_count += len(rows)

    def _describe(self, x: Array, y: Array) -> None:
        self.input_range = _widened(self.input_range, x)
        self.output_range = _widened(self.output_range, y)
        self.binary &= ((y == 0) | (y == 1)).all(axis=0)
        missing_probes = _PROBE_RUNS - len(self.probe_inputs)
        self.probe_inputs = np.vstack([self.probe_inputs, x[:missing_probes]])

    def _sample(self, usable: Rows, weights: Array) -> None:
        """Add to both samples. They come from all over the file, because it may be sorted."""
        rows, x, y, _, _ = usable
        change = self.worth.weights.change
        # A run's chance goes by its weight, up to that of a typical one.
        lots = uniform_by_position(rows, derive_seed(0, "sample of inputs")) / weights
        if change.ranges or change.other:
            # Only a few of very many runs may count, and the samples must still get some.
            self.least_lots = np.sort(np.append(self.least_lots, lots))[:FEWEST_RUNS]
            lots = np.where(lots <= self.least_lots[-1], 0, lots)

        def chosen(size: int) -> Mask:
            return lots < min(1 / self.worth.weights.typical, size / len(self.runs))

        size = max(_OUTPUT_SAMPLE_FEWEST_RUNS, _OUTPUT_SAMPLE_VALUES // len(self.outputs))
        stride = max(1, len(self.runs) // size)
        # A view would keep the whole chunk in memory.
        self.output_samples.append(y[chosen(size)] if change.other else y[::stride].copy())
        size = min(_RUN_SAMPLE_RUNS, _RUN_SAMPLE_VALUES // (x.shape[1] + y.shape[1]))
        self.run_samples.append(usable.taken(chosen(size)))

    def require_recognised(self, user_vouches: bool) -> None:
        """Refuse a file in which seen runs could pass for fresh ones.

        Args:
            user_vouches: Whether the user takes runs that the record cannot identify to be fresh.
        """
        place = place_of(self.runs)
        if self.rounded_copies and self.rounded_copies.detected():
            raise FloodgateError(
                f"{place} holds runs that the surrogate was trained on, with rounded inputs, so "
                "they cannot all be told from fresh ones. Analyse the original file, or train on "
                "this one."
            )
        seen = self.assignment.seen
        if seen and seen.positional and not user_vouches and self.recorded_count < len(seen.hashes):
            raise FloodgateError(
                f"{place} is not the file that the surrogate was trained on, nor a longer one. "
                "All its inputs are discrete, so seen runs are known only by their position. If "
                "these runs are all fresh, pass lambda x: surrogate.predict(x) to fg.analyze."
            )

    def require_enough(self) -> None:
        self.worth.require_enough()
        run_count = int(self.fold_counts.sum())
        if run_count >= FEWEST_RUNS and self.block_count >= FEWEST_BLOCKS:
            return
        reason = ""
        if self.seen_count:
            reason = f" after leaving out {self.seen_count:,} that the surrogate has seen"
        raise FloodgateError(
            f"{place_of(self.runs)}: only {run_count:,} runs, in {self.block_count:,} independent "
            f"sets, remain{reason}. At least {FEWEST_RUNS} runs in {FEWEST_BLOCKS} sets are "
            f"needed. Make new runs (with another {format_option(seed=...)}), or train on fewer."
        )

    def selection(self, derived_events: Collection[str], alpha: float) -> Selection:
        names = [self.runs.outputs[column] for column in self.outputs]
        lowest, highest = self.output_range
        sampled = zip(*(rows[:4] for rows in self.run_samples), strict=True)
        return Selection(
            runs=self.runs,
            output_columns=self.outputs,
            worth=self.worth,
            checking_runs=self.worth.checking_runs(alpha),
            assignment=self.assignment,
            fold_counts=self.fold_counts,
            fold_shares=self.fold_weights / self.fold_weights.sum(),
            block_count=self.block_count,
            single_run_count=self.single_run_count,
            trained_count=self.trained_count,
            seen_count=self.seen_count,
            failed_weight=self.failed_weight,
            seen_weight=self.seen_weight,
            input_range=self.input_range,
            lowest=lowest,
            highest=highest,
            events=np.isin(names, list(derived_events)) | (self.binary & (lowest < highest)),
            probe_inputs=self.probe_inputs,
            output_sample=np.vstack(self.output_samples),
            run_sample=Rows(*map(np.concatenate, sampled)),
        )


def _empty_range(columns: int) -> Array:
    return np.full((2, columns), [[np.inf], [-np.inf]])


def _widened(ends: Array, values: Array) -> Array:
    """Widen a range, (2, columns), so that it holds some more values, (runs, columns)."""
    lowest = np.minimum(ends[0], values.min(axis=0))
    highest = np.maximum(ends[1], values.max(axis=0))
    return np.stack([lowest, highest])
