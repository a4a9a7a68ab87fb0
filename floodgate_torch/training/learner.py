"""What fits a family of surrogates, and what it is given."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch

from floodgate_torch.basics.platforms import progress_bar
from floodgate_torch.basics.seeds import Array, Indices, derive_seed
from floodgate_torch.inference.threads import thread_pool
from floodgate_torch.report.training_log import TrainingLog
from floodgate_torch.runs.store import RunStore
from floodgate_torch.surrogates.devices import float64_device
from floodgate_torch.surrogates.predictor import Predictor
from floodgate_torch.training.folds import FoldRows, read_rows
from floodgate_torch.training.recipe import Recipe
from floodgate_torch.training.unit_runs import UnitRuns

#: Members of a stack are fitted on at most so many runs. Their matrices grow with the square.
MOST_STACKED_ROWS = 2000
INNER_FOLDS = 5


@dataclass(frozen=True)
class FitContext:
    """Where a fit runs, and where it reports and saves. None of it decides the outcome."""

    device: torch.device
    progress: bool
    log: TrainingLog | None
    resume_file: Path | None


@dataclass(frozen=True)
class RunCounts:
    """The runs that some model is fitted on, that only validate, and that are left alone."""

    train: int
    validation: int
    held_out: int
    in_one_fit: int


@dataclass(frozen=True)
class Validation:
    """How a model did on runs that it was not fitted on.

    Attributes:
        steps: The steps that it took.
        errors: Output -> eps2; None if the output is constant there.
        true, predicted: Some of those runs, (runs, outputs).
    """

    steps: int
    errors: dict[str, float | None]
    true: Array
    predicted: Array


@dataclass(frozen=True, eq=False)
class TrainingRuns:
    """All that one fold's model may see.

    Attributes:
        outputs: The columns of y that are fitted.
        info: That of the whole surrogate, which has the settings and the seed.
        sources: Those of extra runs. If there are any, the last input is each run's source.
    """

    runs: RunStore
    outputs: Sequence[int]
    rows: FoldRows
    fold: int
    info: dict[str, Any]
    context: FitContext
    sources: int = 0

    @property
    def seed(self) -> int:
        return derive_seed(self.info["seed"], "fold", self.fold)

    def arrays(self, most: int | None = None) -> tuple[Array, Array]:
        """x and y, in random order but with blocks together."""
        return read_rows(self.runs, self.rows.train[:most], self.outputs)

    @cached_property
    def inner_folds(self) -> Indices:
        return self.rows.ranks[:MOST_STACKED_ROWS] % INNER_FOLDS

    @cached_property
    def unit(self) -> UnitRuns:
        home = float64_device(self.context.device)
        return UnitRuns(self.runs.inputs, *self.arrays(MOST_STACKED_ROWS), home)


#: Name -> a predictor, and its errors on the first `MOST_STACKED_ROWS` runs, left out in turn.
Candidates = dict[str, tuple[Predictor, Array]]


class Learner:
    """Fits one family. It needs just `fit`; or `candidates`, if it has a cheaper way to those."""

    #: The name of a member that is too costly to fit more than once. In a stack, it must keep
    #: clear of the runs that `validate`, on which it is then weighed.
    fitted_once_as: ClassVar[str | None] = None
    #: A stack leaves it out for more inputs, or more outputs, than this.
    most_inputs: ClassVar[float] = math.inf
    most_outputs: ClassVar[float] = math.inf

    def __init__(self, recipe: Recipe, family: str) -> None:
        self.recipe, self.family = recipe, family

    def fit(self, runs: TrainingRuns) -> Predictor:
        raise NotImplementedError

    def candidates(
        self, folds: Sequence[TrainingRuns], so_far: Sequence[Candidates]
    ) -> list[Candidates]:
        """For each fold, what its stack may choose from, beside those that it has `so_far`."""
        fits = [(runs, self.fit(runs)) for runs in folds]
        return [{self.family: (fit, self.left_out_errors(runs, fit))} for runs, fit in fits]

    def left_out_errors(self, runs: TrainingRuns, fitted: Predictor) -> Array:
        """Give the errors of such a fit on the first runs, each left out; NaN where none is."""
        (x, y), inner = runs.arrays(MOST_STACKED_ROWS), runs.inner_folds
        for fold in np.unique(inner):
            kept = np.flatnonzero(inner != fold)
            rows = replace(runs.rows, train=runs.rows.train[kept], ranks=runs.rows.ranks[kept])
            predicted = self.fit(replace(runs, rows=rows))(torch.from_numpy(x[inner == fold]))
            y[inner == fold] = predicted.detach().numpy() - y[inner == fold]
        return y


def for_each_fold(
    folds: Sequence[TrainingRuns], work: Callable[[int], Candidates], label: str
) -> list[Candidates]:
    """The work on each fold's number among these, in several threads and with a progress bar."""
    context, found = folds[0].context, []
    with (
        thread_pool(float64_device(context.device).type == "cpu") as threads,
        progress_bar(label, len(folds), "folds", context.progress) as bar,
    ):
        for candidates in threads.map(work, range(len(folds))):
            found.append(candidates)
            bar.update()
    return found
