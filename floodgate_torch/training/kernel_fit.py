"""Fitting Gaussian processes: the kernels of all folds are tuned side by side."""

from collections.abc import Sequence
from typing import Protocol

import torch
from torch import Tensor

from floodgate_torch.basics.platforms import progress_bar
from floodgate_torch.inference.threads import thread_pool
from floodgate_torch.surrogates.devices import float64_device
from floodgate_torch.surrogates.gaussian_process import GpModel
from floodgate_torch.training.kernels import (
    VARIANTS,
    KernelBatch,
    KernelProblem,
    batches,
    joined_groups,
    output_groups,
)
from floodgate_torch.training.learner import (
    Candidates,
    FitContext,
    Learner,
    TrainingRuns,
    for_each_fold,
)
from floodgate_torch.training.unit_runs import UnitRuns

STEPS, _FIRST_STEP = 50, 0.2
#: After so many steps it shows which variant of a kernel plainly loses.
_TRIAL_STEPS = 20
_GROWTH, _SHRINKAGE, _STEP_SIZES = 1.4, 0.6, (1e-4, 1.0)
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


class Descent:
    """Rprop (Riedmiller and Braun 1993) on one problem. It treats each parameter by itself, so no
    fold informs another. Importing torch's optimisers would take longer than many such fits.

    Attributes:
        best, lowest: For each kernel, the parameters with the lowest loss so far, and that loss.
    """

    def __init__(self, problem: Tuning, first_step: float) -> None:
        self.problem, self.escape = problem, problem.towards_more_noise()
        self.best = self.values = problem.start()
        self.lowest = torch.full_like(self.values[:, 0], torch.inf)
        self.sizes, self.last = torch.full_like(self.values, first_step), 0 * self.values

    def step(self) -> Tensor:
        """Gives the mean lowest loss for a run. It stays on the device, so no step waits."""
        parameters = self.values.clone().requires_grad_()
        with torch.enable_grad():
            loss = self.problem.loss(parameters)
            (gradient,) = torch.autograd.grad(loss.sum(), parameters)
        lower = loss < self.lowest
        self.lowest = torch.where(lower, loss.detach(), self.lowest)
        self.best = torch.where(lower[:, None], self.values, self.best)
        gradient = torch.where(gradient.isfinite().all(1, keepdim=True), gradient, self.escape)
        turn = gradient * self.last
        sizes = torch.where(turn > 0, _GROWTH * self.sizes, self.sizes)
        self.sizes = torch.where(turn < 0, _SHRINKAGE * sizes, sizes).clamp_(*_STEP_SIZES)
        self.last = gradient.masked_fill_(turn < 0, 0)
        self.values = (self.values - self.last.sign() * self.sizes).clamp_(*self.problem.limits)
        return self.lowest.mean() / self.problem.likely_runs


class GpLearner(Learner):
    """Gives a process of the outputs as they are, and one of the outputs transformed."""

    def candidates(
        self, folds: Sequence[TrainingRuns], so_far: Sequence[Candidates]
    ) -> list[Candidates]:
        groups, problems = zip(*(_problems(runs.unit) for runs in folds), strict=True)
        every, context = batches([each for own in problems for each in own]), folds[0].context
        best = tuned_kernels(every, context, "Training Gaussian processes", _FIRST_STEP)
        tuned = {
            problem: values
            for batch in every
            for problem, values in zip(
                batch.problems, best[batch].split(len(VARIANTS)), strict=True
            )
        }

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
    descents, losses = [Descent(problem, first_step) for problem in problems], []
    with (
        thread_pool(float64_device(context.device).type == "cpu") as threads,
        progress_bar(label, STEPS, "steps", context.progress) as bar,
    ):
        for step in range(1, STEPS + 1):
            losses.append(torch.stack([*threads.map(Descent.step, descents)]).mean())
            for each in descents if step == _TRIAL_STEPS else ():
                if isinstance(each.problem, KernelBatch):
                    each.problem.drop_losers(each.lowest)
            bar.update()
    if context.log:
        context.log.kernel_losses(torch.stack(losses).tolist())
    return {each.problem: each.best for each in descents}
