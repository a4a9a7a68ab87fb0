"""Fitting Gaussian processes: a LightningModule tunes the kernels of all folds side by side."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from floodgate_torch.basics.progress import progress_bar
from floodgate_torch.engine.threads import Threads, thread_pool
from floodgate_torch.surrogates.devices import float64_device
from floodgate_torch.surrogates.gaussian_process import GpModel
from floodgate_torch.training.kernels import VARIANTS, KernelProblem, joined_groups, output_groups
from floodgate_torch.training.learner import (
    Candidates,
    FitContext,
    Learner,
    TrainingRuns,
    for_each_fold,
)
from floodgate_torch.training.trainer import run_trainer
from floodgate_torch.training.unit_runs import UnitRuns

STEPS, _FIRST_STEP = 50, 0.2
#: Runs in the likelihood, for one output and for many. Its cost grows with their cube.
_LIKELY_RUNS, _LIKELY_RUNS_MANY_OUTPUTS = 600, 300
#: Groups of outputs with kernels of their own: more if runs are few, when they cost little.
_GROUPS, _MOST_GROUPS = 8, 32


class Tuning(Protocol):
    """Some kernels side by side, whose parameters are (kernels, entries)."""

    likely_runs: int
    limits: list[Tensor]

    def start(self) -> Tensor: ...

    def loss(self, parameters: Tensor) -> Tensor: ...

    def towards_more_noise(self) -> Tensor: ...


class KernelModule(LightningModule):
    """Takes steps of Rprop, which treats each parameter by itself, so no fold informs another.

    Args:
        problems: Their tensors are on the device of the fit.
        threads: Each takes whole problems.
        report: Is called after each step.

    Attributes:
        best: For each problem, the parameters with the lowest loss so far.
        losses: Each step's mean loss for a run. They stay on the device, so that no step waits.
    """

    def __init__(
        self,
        problems: Sequence[Tuning],
        threads: Threads,
        report: Callable[[], object],
        first_step: float,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.problems, self.threads, self.report = problems, threads, report
        self.first_step = first_step
        self.best = [problem.start() for problem in problems]
        self.escapes = [problem.towards_more_noise() for problem in problems]
        self.losses: list[Tensor] = []
        self.lowest = [torch.full_like(start[:, 0], torch.inf) for start in self.best]
        self.values = nn.Parameter(torch.cat([start.flatten() for start in self.best]))
        self.sizes = [start.numel() for start in self.best]
        self.floor, self.ceiling = (
            torch.cat(
                [p.limits[end].repeat(len(s)) for p, s in zip(problems, self.best, strict=True)]
            )
            for end in (0, 1)
        )

    def train_dataloader(self) -> range:
        """Every step takes all the runs, so a batch is only its number."""
        return range(STEPS)

    def configure_optimizers(self) -> Any:
        return torch.optim.Rprop(
            [self.values], lr=self.first_step, etas=(0.6, 1.4), step_sizes=(1e-4, 1)
        )

    def training_step(self, *_: Any) -> None:
        current = enumerate(self.values.detach().split(self.sizes))
        gradients, losses = zip(*self.threads.map(self._gradient, current), strict=True)
        self.values.grad = torch.cat([each.flatten() for each in gradients])
        optimizer: Any = self.optimizers()
        optimizer.step()
        with torch.no_grad():
            self.values.clamp_(self.floor, self.ceiling)
        self.losses.append(torch.stack(losses).mean())
        self.report()

    def _gradient(self, numbered: tuple[int, Tensor]) -> tuple[Tensor, Tensor]:
        """One problem's gradient, and its lowest loss for a run."""
        number, values = numbered
        values = values.view_as(self.best[number])
        problem, parameters = self.problems[number], values.clone().requires_grad_()
        with torch.enable_grad():
            loss = problem.loss(parameters)
            (gradient,) = torch.autograd.grad(loss.sum(), parameters)
        lower = loss < self.lowest[number]
        self.lowest[number] = torch.where(lower, loss.detach(), self.lowest[number])
        self.best[number] = torch.where(lower[:, None], values, self.best[number])
        usable = gradient.isfinite().all(1, keepdim=True)
        for_a_run = self.lowest[number].min() / problem.likely_runs
        return torch.where(usable, gradient, self.escapes[number]), for_a_run


class GpLearner(Learner):
    """Gives a process of the outputs as they are, and one of the outputs transformed."""

    def candidates(
        self, folds: Sequence[TrainingRuns], so_far: Sequence[Candidates]
    ) -> list[Candidates]:
        groups, problems = zip(*(_problems(runs.unit) for runs in folds), strict=True)
        every, context = [problem for own in problems for problem in own], folds[0].context
        tuned = tuned_kernels(every, context, "Training Gaussian processes", _FIRST_STEP)

        def solved(fold: int) -> Candidates:
            found, order = {}, groups[fold].argsort(stable=True).argsort()
            for variant, name in enumerate(VARIANTS):
                parts = [problem.solved(tuned[problem], variant) for problem in problems[fold]]
                processes, left_out = zip(*parts, strict=True)
                process, predicted = joined_groups(processes, groups[fold]), torch.cat(left_out, 1)
                found[name] = folds[fold].unit.candidate(GpModel, process, predicted[:, order])
                found[name][0].steps = STEPS
            return found

        return for_each_fold(folds, solved, "Solving Gaussian processes")


def _problems(runs: UnitRuns) -> tuple[Tensor, list[KernelProblem]]:
    """Each output's group, and each group's kernels."""
    likely = max(_LIKELY_RUNS_MANY_OUTPUTS, int(_LIKELY_RUNS / runs.y.shape[1] ** 0.5))
    affordable = int(_GROUPS * max(1, _LIKELY_RUNS_MANY_OUTPUTS / len(runs.y)))
    groups = output_groups(runs.y, min(_MOST_GROUPS, affordable))
    return groups, [
        KernelProblem(runs.labels, runs.t, runs.y[:, groups == group], likely)
        for group in groups.unique()
    ]


def tuned_kernels(
    problems: Sequence[Tuning], context: FitContext, label: str, first_step: float
) -> dict[Tuning, Tensor]:
    home = float64_device(context.device)
    with (
        thread_pool(home.type == "cpu") as threads,
        progress_bar(label, STEPS, "steps", context.progress) as bar,
    ):
        run_trainer(module := KernelModule(problems, threads, bar.update, first_step), STEPS, home)
    if context.log:
        context.log.kernel_losses(torch.stack(module.losses).tolist())
    return dict(zip(problems, module.best, strict=True))
