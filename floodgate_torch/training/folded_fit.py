"""A fit by folds. It is shown the runs through `take`, gives its `counts`, and is `run`."""

from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import torch

from floodgate_torch.basics.platforms import process_rank
from floodgate_torch.basics.seeds import Array, fingerprints
from floodgate_torch.inference.ranks import process_group
from floodgate_torch.options.fitting import MOST_VALIDATION_RUNS
from floodgate_torch.report.training_log import TrainingLog
from floodgate_torch.results.record import plain_numbers
from floodgate_torch.runs.store import RunStore
from floodgate_torch.surrogates.checkpoint import FitRecord
from floodgate_torch.surrogates.scaling import spread
from floodgate_torch.surrogates.surrogate import Blueprint, Surrogate
from floodgate_torch.surrogates.tensor_files import read_tensors, write_tensors
from floodgate_torch.training.extra_choice import stacks_with_extra_runs
from floodgate_torch.training.extra_runs import ExtraRuns
from floodgate_torch.training.folds import Folds, read_rows
from floodgate_torch.training.learner import FitContext, RunCounts, TrainingRuns, Validation
from floodgate_torch.training.recipe import Recipe
from floodgate_torch.training.stacking import FoldFit, fitted_stacks

_SHOWN_RUNS = 1000


class FoldedFit:
    """A model for each fold. Under torchrun each process fits, and saves, folds of its own."""

    def __init__(
        self,
        runs: RunStore,
        outputs: Sequence[int],
        recipe: Recipe,
        seed: int,
        extra: ExtraRuns | None,
    ) -> None:
        self.runs, self.outputs, self.recipe, self.extra = runs, outputs, recipe, extra
        self.folds = Folds(runs, recipe.split, seed)
        self.take, rank = self.folds.take, process_rank()
        self.resume_suffix = f".{rank}" if rank else ""

    def counts(self) -> RunCounts:
        self.folds.deal()
        first = self.folds.rows_of(0)
        if self.recipe.split.folds:
            return RunCounts(len(self.folds.rows), 0, 0, len(first.train))
        return RunCounts(len(first.train), len(first.test), self.folds.held_out, len(first.train))

    def run(self, info: dict[str, Any], context: FitContext) -> tuple[Surrogate, Validation]:
        """Each process fits its share of the folds, and all of them get the whole surrogate."""
        path, stacks = context.resume_file, {}
        saved = read_tensors(path, "resume file") if path and path.exists() else {}
        finished = saved.get("stacks", {})
        with process_group(context.device, info["processes"] > 1) as ranks:
            left = [
                TrainingRuns(self.runs, self.outputs, self.folds.rows_of(n), n, info, context)
                for n in ranks.share(self.folds.count)
                if n not in finished
            ]
            for runs, fit in zip(left, self._fits(left), strict=True):
                stack = stacks[runs.fold] = fit.stack
                finished[runs.fold] = [stack.blueprint(), dict(stack.state_dict()), fit.steps]
                if path:
                    write_tensors(
                        path, {"floodgate": FitRecord(info).to_plain(), "stacks": finished}
                    )
            every = reduce(dict.__or__, ranks.gather(finished))
        blueprints, weights, counts = zip(*(every[n] for n in range(self.folds.count)), strict=True)
        law, model = self.runs.inputs.to_dict(), self.recipe.model
        blueprint = Blueprint(law=law, outputs=info["outputs"], model=model, folds=list(blueprints))
        with torch.random.fork_rng(devices=[]):
            surrogate = Surrogate(blueprint)
        for fold, own in enumerate(weights):
            surrogate.folds[fold].load_state_dict(own)
            # An estimator has no weights to restore it from.
            surrogate.folds[fold] = stacks.get(fold, surrogate.folds[fold])
        surrogate.record.seen = self.folds.seen(self._only_extra())
        return surrogate, self._validation(surrogate, sum(counts), context.log)

    def _fits(self, folds: list[TrainingRuns]) -> Iterable[FoldFit]:
        if self.extra and (extra := self.extra.apart_from(self.runs)):
            return stacks_with_extra_runs(self.recipe, folds, extra)
        return fitted_stacks(self.recipe, folds)

    def _only_extra(self) -> Array | None:
        """The inputs of those that are not among the study's own runs."""
        if self.extra is None:
            return None
        own = fingerprints(read_rows(self.runs, self.folds.rows, [])[0])
        return np.asarray(self.extra.x[~np.isin(fingerprints(self.extra.x), own)])

    @torch.no_grad()
    def _validation(self, surrogate: Surrogate, steps: int, log: TrainingLog | None) -> Validation:
        """Each model on its own fold, or on part of it if the folds are very large."""
        true, predicted, most = [], [], max(1, MOST_VALIDATION_RUNS // self.folds.count)
        for number, stack in enumerate(surrogate.folds):
            rows = self.folds.rows_of(number).test
            x, y = read_rows(self.runs, rows[:: -(-len(rows) // most)], self.outputs)
            true.append(y)
            predicted.append(stack(torch.from_numpy(x)).numpy())
        y, f = np.vstack(true), np.vstack(predicted)
        unit, varies, every = spread(y), np.ptp(y, axis=0) > 0, -(-len(y) // _SHOWN_RUNS)
        if log:
            misses = [np.mean(((a - b) / unit) ** 2) for a, b in zip(true, predicted, strict=True)]
            log.folds(misses, [stack.weights() for stack in surrogate.folds])
        eps2 = plain_numbers(np.where(varies, np.mean(((y - f) / unit) ** 2, axis=0), np.nan))
        errors = dict(zip(surrogate.outputs, eps2, strict=True))
        return Validation(steps, errors, y[::every], f[::every])

    def close(self) -> None:
        """Each fold's network closes its own files."""
