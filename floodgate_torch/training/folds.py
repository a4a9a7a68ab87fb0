"""Which runs each fold's model is fitted on, and which it is judged on."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.limits import FEWEST_BLOCKS, FEWEST_RUNS
from floodgate_torch.basics.seeds import Array, Indices, Mask, random_stream
from floodgate_torch.options.fitting import MOST_VALIDATION_RUNS, SplitSettings
from floodgate_torch.runs.store import RunStore, chunks, design_of, place_of
from floodgate_torch.surrogates.seen import (
    PROBE_INPUTS,
    SEEN_BY_ALL,
    Recorder,
    SeenRuns,
)
from floodgate_torch.training.split import HELD_OUT, TRAIN, VALIDATION, Split

#: A fold's network validates on every tenth block of its runs, or every twentieth of many runs.
_VALIDATE_EVERY, _MANY_RUNS = 10, 2000


@dataclass(frozen=True)
class FoldRows:
    """Positions in the file.

    Attributes:
        train: The runs to fit on, in random order but with blocks together.
        ranks: Each one's block, counted from 0 in that order.
        test: The runs that the model must not see.
    """

    train: Indices
    ranks: Indices
    test: Indices

    @property
    def validates(self) -> Mask:
        """Which of the training runs choose a network's best step, and its weight in a stack."""
        every = _VALIDATE_EVERY * (2 if len(self.train) > _MANY_RUNS else 1)
        chosen = self.ranks % every == 0
        return chosen & (self.ranks <= self.ranks[chosen][:MOST_VALIDATION_RUNS].max())

    def roles(self, runs: int) -> Indices:
        """Every run's role in the fit of a network."""
        roles = np.full(runs, HELD_OUT)
        roles[self.train] = np.where(self.validates, VALIDATION, TRAIN)
        return roles


class Folds:
    """Is shown every chunk once through `take`, and then deals the runs out by whole blocks.

    With no folds in `split` there is one model, whose test runs are the validation runs.
    """

    def __init__(self, runs: RunStore, split: SplitSettings, seed: int) -> None:
        self.runs, self.seed, self.count = runs, seed, split.folds or 1
        self.split = None if split.folds else Split(runs, split, seed)
        self.recorder, self.held_out = Recorder(runs.inputs, design_of(runs).ties), 0
        self._taken: list[Indices] = []

    def take(self, rows: Indices, x: Array, y: Array, succeeded: Mask) -> None:
        used = succeeded & (self.split.roles(rows) != HELD_OUT) if self.split else succeeded
        self.held_out += int((succeeded & ~used).sum())
        self._taken.append(rows[used])
        self.recorder.add(x[used], rows[used])

    def deal(self) -> None:
        self.rows, blocks = np.concatenate(self._taken), design_of(self.runs).blocks
        # Runs that are known by one hash cannot be told apart, so they must share a fold.
        units = blocks.of(self.rows) if blocks.size > 1 else self.recorder.hashes()
        _, first, unit = np.unique(units, return_index=True, return_inverse=True)
        self._require_enough(len(first))
        self.order = random_stream(self.seed, "folds").permutation(len(first))[
            first.argsort().argsort()
        ][unit]
        if self.split:
            self.fold = (self.split.roles(np.arange(len(self.runs)))[self.rows] == TRAIN).astype(
                int
            )
            if self.fold.all() or self.fold.sum() < 2:
                raise FloodgateError(f"{place_of(self.runs)}: too few runs succeeded to train on.")
        else:
            self.fold = self.order % self.count

    def _require_enough(self, blocks: int) -> None:
        place, rows = place_of(self.runs), len(self.rows)
        if not self.split and (rows < FEWEST_RUNS or blocks < FEWEST_BLOCKS):
            raise FloodgateError(
                f"{place}: {rows:,} usable runs in {blocks:,} independent blocks are too few; at "
                f"least {FEWEST_RUNS} in {FEWEST_BLOCKS} are needed. Add runs."
            )
        if blocks < self.count:
            raise FloodgateError(
                f"{place}: {blocks:,} independent blocks cannot fill {self.count} folds. "
                f"Add runs, or set split: {{folds: {blocks}}}."
            )

    def rows_of(self, fold: int) -> FoldRows:
        train = np.flatnonzero(self.fold != fold)
        train = train[self.order[train].argsort(kind="stable")]
        ranks = np.unique(self.order[train], return_inverse=True)[1]
        return FoldRows(self.rows[train], ranks, self.rows[self.fold == fold])

    def seen(self, extra: Array | None) -> SeenRuns:
        """`extra` are the inputs of other runs, which every model saw."""
        folds = self.fold
        if extra is not None:
            self.recorder.add(extra, np.full(len(extra), -1))
            folds = np.append(folds, np.full(len(extra), SEEN_BY_ALL))
        chosen = random_stream(self.seed, "witnesses").permutation(self.rows)[:PROBE_INPUTS]
        probe_inputs = read_rows(self.runs, chosen, [])[0]
        return self.recorder.record(probe_inputs, None if self.split else folds)


def read_rows(runs: RunStore, rows: Indices, outputs: Sequence[int]) -> tuple[Array, Array]:
    """The inputs and the chosen outputs of some runs, in the order given."""
    found_x, found_y = np.empty((len(rows), len(runs.inputs))), np.empty((len(rows), len(outputs)))
    for start, x, y in chunks(runs):
        here = (rows >= start) & (rows < start + len(x))
        found_x[here], found_y[here] = x[rows[here] - start], y[rows[here] - start][:, outputs]
    return found_x, found_y
