"""Fitting each fold's model, with all that it learns taken from the other folds' runs."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits
from torch import Tensor

from floodgate_torch.engine.threads import thread_pool
from floodgate_torch.guards import succeeded
from floodgate_torch.progress import progress_bar
from floodgate_torch.runs.output_series import series_of
from floodgate_torch.runs.store import RunStore, chunks, header_of
from floodgate_torch.seeds import Array, derive
from floodgate_torch.surrogates.blend import Blend
from floodgate_torch.surrogates.components import Components
from floodgate_torch.surrogates.devices import float64_home
from floodgate_torch.surrogates.scaled_network import ScaledNetwork
from floodgate_torch.surrogates.scaling import spread
from floodgate_torch.surrogates.surrogate import FoldModel
from floodgate_torch.training.data import RunsData
from floodgate_torch.training.folds import FoldRows, Folds, read_rows
from floodgate_torch.training.kernel_module import STEPS, KernelModule
from floodgate_torch.training.network_fit import FitContext, fit_network, network_module
from floodgate_torch.training.recipe import FEWEST_RUNS_FOR_A_NETWORK, Recipe
from floodgate_torch.training.stacking import BlendFit, simplex_weights
from floodgate_torch.training.trainer import run_trainer

#: A blend is fitted on at most so many of a fold's runs. Its matrices grow with their square.
MOST_BLEND_RUNS = 3000
#: A stack tries no network where its blend already misses less of the variance than this.
_GOOD_ENOUGH = 1e-3
#: Up to so many steps, fitting each costs little, and lets each have its own bend and terms.
_SHORT_SERIES = 32


@dataclass(frozen=True)
class FoldFitter:
    """Fits the models of some folds.

    Attributes:
        outputs: The columns of y that are fitted.
        info: That of the whole surrogate.
    """

    runs: RunStore
    outputs: Sequence[int]
    folds: Folds
    recipe: Recipe
    info: dict[str, Any]
    context: FitContext

    def fit(self, numbers: Sequence[int]) -> Iterator[tuple[int, FoldModel, int]]:
        """Yield each fold's number, its model on the CPU, and the steps that it took."""
        if self.recipe.network_only:
            for number in numbers:
                neural, steps = self._network(number, self.folds.rows_of(number))
                yield number, FoldModel(None, neural), steps
            return
        views = [self._through_components(number) for number in numbers]
        fits = [
            own._blend_fit(self.folds.rows_of(n))
            for (own, _), n in zip(views, numbers, strict=True)
        ]
        tuning_steps = STEPS if any(fit.problems for fit in fits) else 0
        for number, view, (blend, errors) in zip(numbers, views, self._blends(fits), strict=True):
            model, steps = view[0]._with_network_if_better(number, blend.cpu(), errors)
            yield number, FoldModel(model.blend, model.neural, view[1]), tuning_steps + steps

    @cached_property
    def _is_long_series(self) -> bool:
        names = [self.runs.outputs[output] for output in self.outputs]
        found = series_of(self.runs, names) if len(names) > _SHORT_SERIES else []
        return sum(len(series.outputs) for series in found) > _SHORT_SERIES

    def _through_components(self, number: int) -> tuple["FoldFitter", Components | None]:
        """A fitter of the sizes of a few components of the fold's training runs; or itself."""
        if not self._is_long_series:
            return self, None
        y = read_rows(self.runs, self.folds.rows_of(number).train[:MOST_BLEND_RUNS], self.outputs)[
            1
        ]
        with threadpool_limits(1, "blas"):
            if (found := Components.of(y)) is None:
                return self, None
        (components, to_sizes), mean = found, found[0].mean.numpy()

        def read(start: int, stop: int) -> tuple[Array, Array]:
            x, y = self.runs.read(start, stop)
            return x, np.einsum("ro,oc->rc", y[:, self.outputs] - mean, to_sizes)

        names = [f"component {j + 1}" for j in range(to_sizes.shape[1])]
        runs = RunStore(replace(header_of(self.runs), outputs=tuple(names)), len(self.runs), read)
        training = self.info["training"] | {"outputs": None, "output_weights": {}}
        info, context = (
            self.info | {"outputs": names, "training": training},
            replace(self.context, log=None),
        )
        return replace(
            self, runs=runs, outputs=range(len(names)), info=info, context=context
        ), components

    def _blend_fit(self, rows: FoldRows) -> BlendFit:
        x, y = read_rows(self.runs, rows.train[:MOST_BLEND_RUNS], self.outputs)
        architecture, home = str(self.recipe.model.architecture), float64_home(self.context.device)
        return BlendFit(architecture, self.runs.inputs, x, y, rows.ranks[:MOST_BLEND_RUNS], home)

    def _blends(self, fits: Sequence[BlendFit]) -> list[tuple[Blend, Array]]:
        home, log = float64_home(self.context.device), self.context.log
        problems = [problem for fit in fits for problem in fit.problems]
        total, label = (STEPS if problems else 0) + len(fits), "Training"
        with (
            thread_pool(home.type == "cpu") as threads,
            progress_bar(label, total, "steps", self.context.progress and bool(fits)) as bar,
        ):

            def report(loss: float) -> None:
                bar.update()
                if log:
                    log.kernel_step(loss)

            tuned: Iterator[Tensor] = iter(())
            if problems:
                module = KernelModule(problems, threads, report)
                run_trainer(module, STEPS, home)
                tuned = iter(module.best)
            jobs, blends = [(fit, [next(tuned) for _ in fit.problems]) for fit in fits], []
            for blend in threads.map(lambda job: job[0].blend(job[1]), jobs):
                blends.append(blend)
                bar.update()
        return blends

    def _with_network_if_better(
        self, number: int, blend: Blend, errors: Array
    ) -> tuple[FoldModel, int]:
        """Weigh a network against the blend, given the blend's `errors` on runs left out."""
        rows = self.folds.rows_of(number)
        if self.recipe.model.architecture != "stack" or len(self.runs) < FEWEST_RUNS_FOR_A_NETWORK:
            return FoldModel(blend, None), 0
        x, y = read_rows(self.runs, rows.train[: len(errors)], self.outputs)
        unit, chosen = spread(y), rows.validates[: len(errors)]
        if np.mean((errors / unit) ** 2, axis=0).max() < _GOOD_ENOUGH:
            return FoldModel(blend, None), 0
        neural, steps = self._network(number, rows)
        with torch.no_grad():
            rival = neural(torch.from_numpy(x[chosen])).numpy() - y[chosen]
        both = np.stack([errors[chosen] / unit, rival / unit], axis=-1).swapaxes(0, 1)
        kept = torch.tensor([simplex_weights(own)[0] for own in both], dtype=torch.float64)
        blend.mix.weights *= kept
        return FoldModel(blend, neural if (kept < 1).any() else None), steps

    def _network(self, number: int, rows: FoldRows) -> tuple[ScaledNetwork, int]:
        seed, roles = derive(self.info["seed"], "fold", number), rows.roles(len(self.runs))
        log = self.context.log and self.context.log.of_fold(number)
        context = replace(self.context, log=log, resume_file=None)
        label = f"Training network {number + 1} of {self.folds.count}"
        with closing(RunsData(self.runs, self.outputs, roles.__getitem__, seed)) as data:
            for start, x, every_output in chunks(self.runs):
                y = every_output[:, self.outputs]
                data.take(np.arange(start, start + len(x)), x, y, succeeded(x, y))
            info = self.info | {"seed": seed, "processes": 1, "train_runs": data.train.rows}
            module = network_module(self.runs.inputs, data, info)
            steps = fit_network(module, data, context, label).steps
        return module.neural, steps
