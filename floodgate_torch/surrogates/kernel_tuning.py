"""Tune many kernels side by side with Rprop, and stop each as soon as it gains too little.

A step costs the cube of the runs. So a kernel is first tuned on a part of its runs, and only
finished on all of them. Rprop treats each parameter by itself, and each kernel is stopped by
itself or by a rival of its own fold, so no fold informs another.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from statistics import fmean
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from floodgate_torch.basics.platforms import progress_bar
from floodgate_torch.surrogates.devices import in_batches
from floodgate_torch.surrogates.family import FitContext
from floodgate_torch.surrogates.kernel_priors import ParameterLayout

#: Rprop makes a step larger by this share if the gradient keeps its sign, and else smaller.
_GROWTH = 0.4
_SMALLEST_STEP = 1e-4
#: A step grows to at most 1, or to this many times its first size if that is more.
_MOST_GROWTH = 5
#: When the runs are doubled, the steps grow by this factor, up to their first size.
_RESTART = 3.0
_STEPS_IN_A_ROUND = 5
#: A kernel takes at least so many steps on its first runs.
_FEWEST_STEPS = 15
#: After so many steps on doubled runs, it goes on only while its loss for a run falls this fast.
_USUAL_LATER_STEPS = 15
_LARGE_GAIN = 0.1
#: If doubling the runs raises the loss for a run by more, the first runs have misled the search.
_SURPRISE = 0.1
#: A problem's `least_gain` holds up to so many runs.
_CHEAP_RUNS = 100
#: The first runs are at least so many, and so many for each input.
_FEWEST_RUNS = 64
_FEWEST_RUNS_FOR_AN_INPUT = 12
#: From so many runs up, a kernel's matrix is in float32 until the logarithm of its nugget falls to
#: this value. That halves the cost, and the noise hides the rounding.
_FEWEST_SINGLE_RUNS = 100
_LEAST_SINGLE_LOG_NUGGET = -9.5
#: A kernel is given up if its loss for a run is this far behind a rival's.
_BEHIND = 0.2

#: Maps parameters, (kernels, entries), to minus the log-posterior, (kernels,). It leaves out the
#: priors that the layout states.
Loss = Callable[[Tensor], Tensor]
#: Takes some problems with one layout, a count of their first runs, and the type of the matrices.
LossMaker = Callable[[list[Any], int, torch.dtype], Loss]


class KernelProblem(Protocol):
    """One kernel that is to be tuned.

    Attributes:
        layout: Kernels can share a batch only if they have the very same one.
        race: Kernels with the same one are rivals for one job.
        likelihood_runs: How many of the first runs the likelihood is taken from in the end.
        least_gain: It settles once a round of steps lowers its loss for a run by less.
    """

    layout: ParameterLayout
    race: Hashable
    likelihood_runs: int
    most_steps: int
    least_gain: float

    def start(self) -> Tensor:
        """Give the first parameters, (1, entries)."""


class Tuned(NamedTuple):
    """One kernel's best parameters, (1, entries), and the steps that it took."""

    parameters: Tensor
    steps: int


class _Search:
    """The progress of one kernel.

    Attributes:
        runs: How many runs the likelihood is now taken from.
        later_runs: The counts that are still to come.
        state: Its parameters, the best so far, the sizes of its steps, and the signs of its last
            gradient, (4, entries).
        lowest_loss: That of the best parameters, on those runs.
        earlier_loss: The loss for a run on the fewer runs that it went on from; None if it began
            on these.
        steps, steps_on_these_runs: How many steps it has taken.
        is_noisy: Whether its nugget has always been large enough for float32.
        running: Whether it takes further steps on these runs.
    """

    def __init__(self, problem: KernelProblem) -> None:
        self.problem = problem
        self.runs, *self.later_runs = _doubling_runs(problem.likelihood_runs, problem.layout.inputs)
        self.steps = 0
        self._begin_afresh()

    def _begin_afresh(self) -> None:
        self.is_noisy = True
        self.earlier_loss: float | None = None
        self._begin_at(self.problem.start()[0], self.problem.layout.first_steps)

    def _begin_at(self, parameters: Tensor, sizes: Tensor) -> None:
        self.state = torch.stack([parameters, parameters, sizes, torch.zeros_like(sizes)])
        self.lowest_loss = math.inf
        self.steps_on_these_runs = 0
        self.running = True

    @property
    def dtype(self) -> torch.dtype:
        """The type of its matrix."""
        is_single = self.is_noisy and self.runs >= _FEWEST_SINGLE_RUNS
        return torch.float32 if is_single else torch.float64

    @property
    def loss_for_a_run(self) -> float:
        return self.lowest_loss / self.runs

    @property
    def can_be_judged(self) -> bool:
        """Whether it has come far enough from its start to be stopped."""
        return self.earlier_loss is not None or self.steps_on_these_runs >= _FEWEST_STEPS

    def shape(self) -> tuple[Any, ...]:
        """Give what `in_batches` needs."""
        return self.runs**2, self.dtype, self.problem.layout

    def record(self, state: Tensor, lowest_losses: list[float], log_nugget: float) -> None:
        """Take in a round of steps, and decide whether another is worth its cost."""
        before = self.lowest_loss if self.steps_on_these_runs else lowest_losses[0]
        self.state = state
        self.is_noisy &= log_nugget > _LEAST_SINGLE_LOG_NUGGET
        self.lowest_loss = lowest_losses[-1]
        self.steps += len(lowest_losses)
        self.steps_on_these_runs += len(lowest_losses)
        if self.earlier_loss is None or self.loss_for_a_run <= self.earlier_loss + _SURPRISE:
            self.running = not self._has_settled((before - self.lowest_loss) / self.runs)
        else:
            self._begin_afresh()

    def _has_settled(self, gain: float) -> bool:
        """Decide from the last round's gain for a run."""
        steps = self.steps_on_these_runs
        if steps >= self.problem.most_steps:
            return True
        least_gain = self.problem.least_gain
        # A round on many runs is dear, and must gain more in proportion. But a new kernel with
        # little noise often gains much after a slow round.
        if self.is_noisy or self.earlier_loss is not None:
            least_gain *= max(1, self.runs / _CHEAP_RUNS)
        has_stalled = gain < least_gain
        if self.earlier_loss is None:
            return has_stalled and self.can_be_judged
        return has_stalled or (steps >= _USUAL_LATER_STEPS and gain < _LARGE_GAIN)

    def rejoin(self, rival: "_Search") -> None:
        """Begin afresh on the runs that a rival has reached."""
        self.runs = rival.runs
        self.later_runs = list(rival.later_runs)
        self._begin_afresh()

    def take_more_runs(self) -> None:
        """Go on from the best parameters with the next count of runs."""
        _, best, sizes, _ = self.state
        self.earlier_loss = self.loss_for_a_run
        self.runs = self.later_runs.pop(0)
        self._begin_at(best, (_RESTART * sizes).minimum(self.problem.layout.first_steps))


def _doubling_runs(most: int, inputs: int) -> list[int]:
    """List the counts of runs that a kernel is tuned on, each about twice the last."""
    counts = [most]
    while counts[0] // 2 >= max(_FEWEST_RUNS, _FEWEST_RUNS_FOR_AN_INPUT * inputs):
        counts.insert(0, counts[0] // 2)
    return counts


def _take_round(loss_of: LossMaker, batch: list[_Search]) -> list[Any]:
    """Take a few steps of Rprop (Riedmiller and Braun 1993), between which the host never waits.

    Importing torch's optimisers would take longer than many such fits.

    Returns:
        For each kernel, its lowest loss after each step.
    """
    layout = batch[0].problem.layout
    loss = loss_of([search.problem for search in batch], batch[0].runs, batch[0].dtype)
    values, best, sizes, last_signs = torch.stack([search.state for search in batch], dim=1)
    lowest = [values.new_tensor([search.lowest_loss for search in batch])]
    smallest_steps = torch.full_like(layout.first_steps, _SMALLEST_STEP)
    largest_steps = (_MOST_GROWTH * layout.first_steps).clamp(min=1)
    least_values = layout.lowest.clone()
    if batch[0].dtype == torch.float32:
        layout.named(least_values[None]).log_nugget.fill_(_LEAST_SINGLE_LOG_NUGGET)
    for _ in range(_STEPS_IN_A_ROUND):
        losses, signs = _losses_and_slopes(loss, values, layout)
        best = torch.where((losses < lowest[-1])[:, None], values, best)
        lowest.append(lowest[-1].fmin(losses))
        turns = signs * last_signs
        sizes = sizes.addcmul(sizes, turns, value=_GROWTH).clamp_(smallest_steps, largest_steps)
        last_signs = signs.masked_fill_(turns < 0, 0)
        moved = values.addcmul(last_signs, sizes, value=-1)
        crossed = moved * values * layout.penalties < 0
        values = moved.masked_fill_(crossed, 0).clamp_(least_values, layout.highest)
    states = torch.stack([values, best, sizes, last_signs], dim=1)
    histories: list[Any] = torch.stack(lowest[1:], dim=1).tolist()
    log_nuggets = layout.named(values).log_nugget.flatten().tolist()
    for search, *outcome in zip(batch, states, histories, log_nuggets, strict=True):
        search.record(*outcome)
    return histories


def _losses_and_slopes(
    loss: Loss, values: Tensor, layout: ParameterLayout
) -> tuple[Tensor, Tensor]:
    """Give the losses with the layout's priors, (kernels,), and the signs of their gradients."""
    parameters = values.detach().requires_grad_()
    with torch.enable_grad():
        losses = loss(parameters)
        (gradient,) = torch.autograd.grad(losses.sum(), parameters)
    departures = values - layout.means
    losses = losses.detach().addmv(values.abs(), layout.penalties)
    losses.addmv_(departures.square(), layout.precisions, alpha=0.5)
    gradient.addcmul_(departures, layout.precisions)
    # At 0 a penalty takes up as much of the gradient as it can (Andrew and Gao 2007).
    at_zero = gradient * (gradient.abs() > layout.penalties)
    gradient = torch.where(values == 0, at_zero, gradient.addcmul(values.sign(), layout.penalties))
    return losses, torch.where(gradient.isnan(), layout.towards_more_noise, gradient).sign_()


def _recall_losers(searches: Sequence[_Search]) -> None:
    """Bring back the kernels that were given up on runs which have since proved misleading."""
    misled = (search for search in searches if not search.steps_on_these_runs)
    beginning = {search.problem.race: search for search in misled}
    for search in searches:
        rival = beginning.get(search.problem.race)
        if rival and search.runs < rival.runs:
            search.rejoin(rival)


def _give_up_losers(searches: Sequence[_Search]) -> None:
    """Stop the kernels that are far behind the leader of their race."""
    leaders: dict[Hashable, float] = defaultdict(lambda: math.inf)
    for search in searches:
        race = (search.problem.race, search.runs)
        leaders[race] = min(leaders[race], search.loss_for_a_run)
    for search in searches:
        lag = search.loss_for_a_run - leaders[search.problem.race, search.runs]
        if search.can_be_judged and lag > _BEHIND:
            search.running = False
            search.later_runs = []


def tune_kernels(
    problems: Sequence[KernelProblem],
    loss_of: LossMaker,
    context: FitContext,
    label: str,
) -> tuple[dict[Any, Tuned], list[float]]:
    """Give the kernel of each problem, and the mean loss for a run after each step."""
    searches = [_Search(problem) for problem in problems]
    device = searches[0].state.device
    stages = sum(1 + len(search.later_runs) for search in searches)
    mean_losses: list[float] = []
    with context.threads() as threads, progress_bar(label, stages, "fits", context.progress) as bar:
        while running := [search for search in searches if search.running]:
            batches = in_batches(running, _Search.shape, device)
            rounds = threads.map(partial(_take_round, loss_of), batches)
            histories: dict[_Search, list[float]] = {}
            for batch, batch_histories in zip(batches, rounds, strict=True):
                histories.update(zip(batch, batch_histories, strict=True))
            mean_losses += _mean_losses(searches, histories)
            _recall_losers(searches)
            _give_up_losers(searches)
            if not any(search.running for search in searches):
                for search in searches:
                    if search.later_runs:
                        search.take_more_runs()
            stages_left = sum(search.running + len(search.later_runs) for search in searches)
            bar.update(max(0, stages - stages_left - bar.n))
    tuned = {search.problem: Tuned(search.state[1:2], search.steps) for search in searches}
    return tuned, mean_losses


def _mean_losses(searches: list[_Search], histories: dict[_Search, list[float]]) -> list[float]:
    """Average the lowest loss for a run over all the kernels, after each step of a round."""
    by_kernel = []
    for search in searches:
        history = histories.get(search, [search.lowest_loss] * _STEPS_IN_A_ROUND)
        by_kernel.append([loss / search.runs for loss in history])
    return list(map(fmean, zip(*by_kernel, strict=True)))
