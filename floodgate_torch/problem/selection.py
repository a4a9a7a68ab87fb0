"""Which runs an analysis may use: those that succeeded, in blocks that some fold never saw."""

from collections.abc import Collection
from functools import cached_property

import numpy as np
from scipy import stats

from floodgate_torch.basics.command_line import format_option
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.limits import FEWEST_BLOCKS, FEWEST_RUNS
from floodgate_torch.basics.seeds import Array, Indices, Mask, derive_seed, uniform_by_position
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.guards import succeeded
from floodgate_torch.inputs.cuts import NO_CUT, Cut
from floodgate_torch.inputs.joint import Inputs, without_distribution
from floodgate_torch.problem.selecting import Rows
from floodgate_torch.runs.points import Points
from floodgate_torch.runs.store import RunStore, design_of, place_of
from floodgate_torch.surrogates.family import spread
from floodgate_torch.surrogates.seen import FRESH, SEEN_BY_ALL, RoundedCopies, SeenRuns

_PROBES, _FEWEST_SAMPLED, _SAMPLE_ROWS, _SAMPLE_VALUES = 32, 100, 4000, 2**20


class Selection:
    """Counts and describes the usable runs when shown all once, and reads them afterwards.

    Args:
        runs: All the runs.
        outputs: The columns of y that are analysed.
        seen: The surrogate's record, if it has one.
        columns: For each of the surrogate's inputs, its column in the runs.
        folds: The number of its models.
        cut: Only runs within it count.
        events: The outputs that were derived as either true or false.

    Attributes:
        inputs: The law of the runs that count.
        sample: The outputs of some of them, from all over the file.
        rows, blocks, left_out: Usable runs, their blocks, and the runs in seen blocks.
        single_runs: As `rows`, but with each repeat of a point.
        fold_rows: The usable runs that each fold's model judges.
        trained_rows: Those that the other folds' models were fitted on.
        probe: The inputs of a few usable runs.
        drawn: Up to a few thousand usable runs, from all over the file.
        failed: The runs within the cut that have no output.
        input_range: The least and the greatest of each input in the usable runs, (2, inputs).
        plausible_laws: Other laws that fit the runs, kept from one question for the next.
    """

    def __init__(
        self,
        runs: RunStore,
        outputs: list[int],
        seen: SeenRuns | None,
        columns: list[int],
        folds: int,
        cut: Cut = NO_CUT,
        events: Collection[str] = (),
    ):
        self.runs, self.outputs, self.seen, self.columns = runs, outputs, seen, columns
        self.names = [runs.outputs[output] for output in outputs]
        self.cut = cut
        self.inputs = cut.restrict(runs.inputs)
        self._derived_events = np.isin(self.names, [*events])
        self._binary = np.ones(len(outputs), dtype=bool)
        self.failed = 0
        self.input_range = np.full((2, len(runs.inputs)), [[np.inf], [-np.inf]])
        self.lacks_law = bool(without_distribution(runs.inputs))
        self.plausible_laws: dict[int, Inputs] = {}
        self.grouping = design_of(runs).blocks
        self.copies = RoundedCopies(seen) if seen else None
        self.single_runs = self.rows = self.blocks = self.left_out = self.matches = (
            self.trained_rows
        ) = 0
        self.fold_rows = np.zeros(folds, dtype=np.int64)
        self.probe = np.empty((0, len(runs.inputs)))
        self.sample = np.empty((0, len(outputs)))
        self.drawn = Rows(self.fold_rows[:0], self.probe, self.sample, self.fold_rows[:0])
        self.lowest, self.highest = np.full((2, len(outputs)), [[np.inf], [-np.inf]])

    def _judges(self, rows: Indices, x: Array) -> tuple[Indices, Mask]:
        """For each run, a fold that saw none of its block, or `SEEN_BY_ALL`; and if it is known."""
        if self.seen is None:
            return np.zeros_like(rows), np.zeros(len(x), dtype=bool)
        recorded = self.seen.fold_of(x[:, self.columns], rows).astype(np.int64)
        known, count, block = recorded != FRESH, len(self.fold_rows), self.grouping.of(rows)
        highest, lowest = recorded, recorded
        if self.grouping.size > 1:
            starts, at = np.flatnonzero(np.diff(block, prepend=-1)), block - block[:1]
            highest = np.maximum.reduceat(recorded, starts)[at]
            lowest = np.minimum.reduceat(np.where(known, recorded, count), starts)[at]
        agreed = np.where(highest == lowest, highest, SEEN_BY_ALL)
        # Any fold may judge a fresh block, so they take turns.
        return np.where(highest == FRESH, block % count, agreed), known

    def take(self, rows: Indices, x: Array, y: Array, good: Mask) -> None:
        judges, known = self._judges(rows, x)
        within = self.cut.holds(x)
        self.failed += int((within & ~good).sum())
        good = good & within
        usable = good & (judges != SEEN_BY_ALL)
        self.matches += int(known.sum())
        self.left_out += int((good & ~usable).sum())
        if not usable.any():
            return
        if self.copies:
            self.copies.add(x[usable & ~known][:, self.columns])
        x, y = x[usable], y[usable]
        self.fold_rows += np.bincount(judges[usable], minlength=len(self.fold_rows))
        self.trained_rows += int((usable & known).sum())
        self.rows += len(x)
        counts = (
            self.runs.counts[np.ix_(rows[usable], self.outputs)]
            if isinstance(self.runs, Points)
            else None
        )
        self.single_runs += len(x) if counts is None else int(counts.min(axis=1).sum())
        self.blocks += int((np.diff(self.grouping.of(rows[usable])) != 0).sum()) + 1
        self.lowest = np.minimum(self.lowest, y.min(axis=0))
        self.highest = np.maximum(self.highest, y.max(axis=0))
        self.input_range[0] = np.minimum(self.input_range[0], x.min(axis=0))
        self.input_range[1] = np.maximum(self.input_range[1], x.max(axis=0))
        self._binary &= ((y == 0) | (y == 1)).all(axis=0)
        self.probe = np.vstack([self.probe, x[: _PROBES - len(self.probe)]])
        # A thinned sample from all over the file, which may be sorted.
        every = max(1, len(self.runs) // max(_FEWEST_SAMPLED, 2**16 // len(self.outputs)))
        self.sample = np.vstack([self.sample, y[::every]])
        wanted = min(_SAMPLE_ROWS, _SAMPLE_VALUES // (x.shape[1] + y.shape[1])) / len(self.runs)
        chosen = uniform_by_position(rows[usable], derive_seed(0, "sample of inputs")) < wanted
        self.drawn = self.drawn.followed_by(Rows(rows[usable], x, y, judges[usable]).taken(chosen))

    @property
    def draws(self) -> int:
        """Runs that share their inputs explore as little as one."""
        return max(1, self.rows // design_of(self.runs).rows_per_draw)

    @property
    def constant(self) -> Mask:
        return np.asarray(self.lowest == self.highest)

    @property
    def events(self) -> Mask:
        """The outputs that were derived as true or false, and those of just zeros and ones."""
        return np.asarray(self._derived_events | (self._binary & ~self.constant))

    @cached_property
    def standardisation(self) -> tuple[Array, Array]:
        """Near the mean and the spread of each output, once all the runs have been shown."""
        centre = self.sample[0] + (self.sample - self.sample[0]).mean(axis=0)
        return centre, spread(np.vstack([self.sample, self.lowest, self.highest]))

    def failed_share(self, alpha: float) -> float:
        """Clopper and Pearson's upper bound on the chance of a failure; 0 if no run failed."""
        if not self.failed:
            return 0.0
        return float(stats.beta.isf(alpha / 2, self.failed + 1, self.rows + self.left_out))

    def standardised_range(self) -> Array:
        """The least and the greatest of each output, (2, outputs)."""
        centre, scale = self.standardisation
        return np.asarray((np.stack([self.lowest, self.highest]) - centre) / scale)

    def require_enough(self, vouched: bool) -> None:
        """`vouched`: the user takes runs that the record cannot identify to be fresh."""
        place = place_of(self.runs)
        if self.copies and self.copies.detected():
            raise FloodgateError(
                f"{place} holds runs that the surrogate was trained on, with rounded inputs, so "
                "they cannot all be told from fresh ones. Analyse the original file, or train on "
                "this one."
            )
        positional = self.seen is not None and self.seen.positional and not vouched
        if self.seen and positional and self.matches < len(self.seen.hashes):
            raise FloodgateError(
                f"{place} is not the file that the surrogate was trained on, nor a longer one. "
                "All its inputs are discrete, so seen runs are known only by their position. If "
                "these runs are all fresh, pass lambda x: surrogate.predict(x) to fg.analyze."
            )
        if self.rows >= FEWEST_RUNS and self.blocks >= FEWEST_BLOCKS:
            return
        if self.cut.parts:
            raise Code.TOO_FEW_WITHIN.refusal(runs=self.rows, fewest=FEWEST_RUNS)
        seen = ""
        if self.left_out:
            seen = f" after leaving out {self.left_out:,} that the surrogate has seen"
        raise FloodgateError(
            f"{place}: {self.rows:,} runs in {self.blocks:,} independent sets remain{seen}, and at "
            f"least {FEWEST_RUNS} in {FEWEST_BLOCKS} are needed. Make fresh runs (with another "
            f"{format_option(seed=...)}), or train on fewer."
        )

    def read(self, start: int, stop: int) -> Rows:
        """The usable runs among some whole blocks."""
        x, y = self.runs.read(start, stop)
        rows, y = np.arange(start, start + len(x)), y[:, self.outputs]
        judges = self._judges(rows, x)[0]
        usable = succeeded(x, y) & self.cut.holds(x) & (judges != SEEN_BY_ALL)
        at = slice(None) if usable.all() else usable
        return Rows(rows[at], x[at], y[at], judges[at])
