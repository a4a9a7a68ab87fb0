"""The LightningModule that tunes the kernels of all folds side by side."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from floodgate_torch.engine.threads import Threads
from floodgate_torch.training.kernels import KernelProblem

STEPS = 50


class KernelModule(LightningModule):
    """Takes steps of Rprop, which treats each parameter by itself, so no fold informs another.

    Args:
        problems: Their tensors are on the device of the fit.
        threads: Each takes whole problems.
        report: Is told each step's mean loss for a run.

    Attributes:
        best: For each problem, the parameters with the lowest loss so far.
    """

    def __init__(
        self, problems: Sequence[KernelProblem], threads: Threads, report: Callable[[float], None]
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.problems, self.threads, self.report = problems, threads, report
        self.best = [problem.start() for problem in problems]
        self.lowest = [torch.full_like(start[:, 0], torch.inf) for start in self.best]
        self.values = nn.Parameter(torch.cat(self.best, dim=1))
        self.sizes = [start.shape[1] for start in self.best]
        self.floor, self.ceiling = map(torch.cat, zip(*(p.limits for p in problems), strict=True))

    def train_dataloader(self) -> range:
        """Every step takes all the runs, so a batch is only its number."""
        return range(STEPS)

    def configure_optimizers(self) -> Any:
        return torch.optim.Rprop([self.values], lr=0.2, etas=(0.6, 1.4), step_sizes=(1e-4, 1))

    def training_step(self, *_: Any) -> None:
        current = enumerate(self.values.detach().split(self.sizes, dim=1))
        gradients, losses = zip(*self.threads.map(self._gradient, current), strict=True)
        self.values.grad = torch.cat(gradients, dim=1)
        optimizer: Any = self.optimizers()
        optimizer.step()
        with torch.no_grad():
            self.values.clamp_(self.floor, self.ceiling)
        self.report(float(torch.stack(losses).mean()))

    def _gradient(self, numbered: tuple[int, Tensor]) -> tuple[Tensor, Tensor]:
        """One problem's gradient, and its lowest loss for a run."""
        number, values = numbered
        problem, parameters = self.problems[number], values.clone().requires_grad_()
        with torch.enable_grad():
            loss = problem.loss(parameters)
            (gradient,) = torch.autograd.grad(loss.sum(), parameters)
        lower = loss < self.lowest[number]
        self.lowest[number] = torch.where(lower, loss.detach(), self.lowest[number])
        self.best[number] = torch.where(lower[:, None], values, self.best[number])
        usable = gradient.isfinite().all(1, keepdim=True)
        for_a_run = self.lowest[number].min() / min(problem.likely_runs, len(problem.y))
        return torch.where(usable, gradient, problem.towards_more_noise()), for_a_run
