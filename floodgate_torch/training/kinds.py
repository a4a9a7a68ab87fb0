"""The two kinds of fit. Each is shown the runs through `take`, gives its `counts`, and is `run`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from floodgate_torch.engine.ranks import process_group
from floodgate_torch.errors import FloodgateError
from floodgate_torch.platforms import process_rank
from floodgate_torch.runs.store import RunStore, place_of
from floodgate_torch.surrogates.surrogate import Surrogate
from floodgate_torch.training.cross_fit import cross_fit
from floodgate_torch.training.data import RunsData, Split
from floodgate_torch.training.fold_fit import FoldFitter
from floodgate_torch.training.folds import Folds
from floodgate_torch.training.network_fit import FitContext, Validation, fit_network, network_module
from floodgate_torch.training.recipe import Recipe


@dataclass(frozen=True)
class RunCounts:
    """The runs that some model is fitted on, that only validate, and that are left alone."""

    train: int
    validation: int
    held_out: int
    in_one_fit: int


class HeldOutFit:
    """One network. Under torchrun all processes take part in each of its steps."""

    resume_suffix = ""

    def __init__(self, runs: RunStore, outputs: Sequence[int], recipe: Recipe, seed: int) -> None:
        self.runs = runs
        self.data = RunsData(runs, outputs, Split(runs, recipe.split, seed).roles, seed)
        self.take, self.close = self.data.take, self.data.close

    def counts(self) -> RunCounts:
        train, validation = self.data.train.rows, self.data.validation.rows
        if train < 2 or not validation:
            raise FloodgateError(f"{place_of(self.runs)}: too few runs succeeded to train on.")
        return RunCounts(train, validation, self.data.held_out, train)

    def run(self, info: dict[str, Any], context: FitContext) -> tuple[Surrogate, Validation]:
        module = network_module(self.runs.inputs, self.data, info)
        return module.surrogate, fit_network(module, self.data, context)


class FoldedFit:
    """A model for each fold. Under torchrun each process fits, and saves, folds of its own."""

    def __init__(self, runs: RunStore, outputs: Sequence[int], recipe: Recipe, seed: int) -> None:
        self.runs, self.outputs, self.recipe = runs, outputs, recipe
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
        fitter = FoldFitter(self.runs, self.outputs, self.folds, self.recipe, info, context)
        with process_group(context.device, info["processes"] > 1) as ranks:
            return cross_fit(fitter, ranks)

    def close(self) -> None:
        """Each fold's network closes its own files."""
