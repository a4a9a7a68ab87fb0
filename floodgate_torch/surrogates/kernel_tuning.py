"""How the families `gp` and `ridge` tune their kernels: the parameters, their priors, and Rprop.

A kernel on 50 inputs has over a hundred parameters, and a few hundred runs to find them from. The
priors here keep it from fitting them to noise, and cost little where the runs leave no doubt.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import softplus

from floodgate_torch.basics.platforms import progress_bar
from floodgate_torch.surrogates.family import FitContext

#: Normal priors, as a mean and a standard deviation.
_BEND_PRIOR = (0.0, 4.0)
_LOG_RATE_PRIOR = (math.log(3), 0.5)
_TYPICAL_SCALE_DEVIATION = 2.0
#: The rate of an exponential prior on each scale, which keeps a kernel from isolating single runs.
_SCALE_PENALTY = 1.5
#: The logarithms of the inputs' scales have Student's distribution about a learned typical one.
_SCALE_SPREAD = 1.0
_DEGREES_OF_FREEDOM = 4
#: This much spread is shared out among the inputs, on top of that. See `student_prior`.
_SHARED_SPREAD = 8
#: See `warp_penalty`.
_WARP_PENALTY = 0.35
#: An even mix of the two kernels suits most real simulators. For each input per run, it is
#: preferred by so many nats to a mix whose logit is further from 0 than about this width.
_MIX_PREFERENCE = 45.0
_MIX_WIDTH = 4.0
#: Below this logarithm of the nugget, each further unit has a price. See `shared_prior`.
_FREE_LOG_NUGGET = -3.0
#: So few inputs take up no noise to speak of.
_FREE_INPUTS = 4
#: Only so many inputs for each run strengthen the priors, or those would outweigh the runs.
_MOST_INPUTS_FOR_A_RUN = 0.4
#: For each run, the least variance of the noise that keeps a kernel's matrix positive in float64.
_JITTER = 1e-14

#: Rprop multiplies a step's size by these when the gradient keeps its sign, and when it turns.
_GROWTH = 1.4
_SHRINKAGE = 0.6
_STEP_SIZE_RANGE = (1e-4, 1.0)
#: Kernels settle only after so many steps, and only at the end of a round.
_FEWEST_STEPS = 20
_STEPS_IN_A_ROUND = 5
#: From then on a kernel also stops if its loss for a run is this far behind a rival's.
_BEHIND = 0.2
_MOST_IN_A_BATCH = 5
_ENTRIES_IN_A_BATCH = 2**17

_Item = TypeVar("_Item")


class Parameter(NamedTuple):
    """So many entries in a vector of parameters, with their start, range and first step.

    Attributes:
        penalty: The rate of their Laplace prior, which keeps at 0 those that gain too little.
    """

    size: int
    start: float
    lowest: float
    highest: float
    first_step: float = 0.2
    penalty: float = 0


class ParameterLayout:
    """Names the stretches of the vector that Rprop tunes.

    Every layout starts with the parameters that all kernels have. The `others` must hold a `bend`.

    Args:
        like: A tensor of the right type, on the right device.
        first_log_scale: Each input's logarithm of its inverse length starts here.

    Attributes:
        start, lowest, highest, first_steps, penalties: As in `Parameter`, (entries,).
        towards_more_noise: A gradient that leads away from a singular kernel, (entries,).
    """

    def __init__(
        self, like: Tensor, inputs: int, first_log_scale: float, **others: Parameter
    ) -> None:
        parameters = {
            "log_scales": Parameter(inputs, first_log_scale, -18, 5),
            "typical_log_scale": Parameter(1, first_log_scale, -18, 5),
            "strength": Parameter(inputs, 0, -8, 8, penalty=warp_penalty(inputs)),
            "logit_share": Parameter(1, 0, -30, 30),
            "log_rate": Parameter(1, _LOG_RATE_PRIOR[0], -5, 8),
            "log_nugget": Parameter(1, -5, -35, 3),
            **others,
        }
        self.names = list(parameters)
        self.sizes = [parameter.size for parameter in parameters.values()]
        entries = [settings for size, *settings in parameters.values() for _ in range(size)]
        table = like.new_tensor(entries).T
        self.start, self.lowest, self.highest, self.first_steps, self.penalties = table
        self.towards_more_noise = torch.zeros_like(self.start)
        self.named(self.towards_more_noise[None]).log_nugget.fill_(-1)

    def named(self, values: Tensor) -> SimpleNamespace:
        """Split (kernels, entries) into views, (kernels, size), by their names."""
        return SimpleNamespace(**dict(zip(self.names, values.split(self.sizes, 1), strict=True)))


def kernel_constants(named: SimpleNamespace, runs: int) -> tuple[Tensor, Tensor, Tensor]:
    """Give the share, the rate and the nugget for so many runs, each (kernels,)."""
    nugget = named.log_nugget[:, 0].exp() + _JITTER * runs
    return named.logit_share[:, 0].sigmoid(), named.log_rate[:, 0].exp(), nugget


def first_bend(y: Tensor) -> Tensor:
    """Choose a bend against the skew of each output of y, (runs, outputs)."""
    centred = y - y.mean(0)
    skew = centred.pow(3).mean(0) / centred.square().mean(0).pow(1.5)
    return skew.nan_to_num(0).clamp(-2, 2)


def normal_prior(values: Tensor, prior: tuple[float, float]) -> Tensor:
    """Give minus the log-density of a normal prior, but for a constant."""
    mean, deviation = prior
    return (values - mean).square() / (2 * deviation**2)


def student_prior(departures: Tensor, spread: float) -> Tensor:
    """Give minus the log-density of each input's departure from a typical value, (kernels, inputs).

    They have Student's distribution, with that spread if the inputs are many. A few inputs cannot
    take up much noise, and are left freer.
    """
    spread += _SHARED_SPREAD / departures.shape[1]
    squares = departures.square() / (_DEGREES_OF_FREEDOM * spread**2)
    return (_DEGREES_OF_FREEDOM + 1) / 2 * squares.log1p()


def warp_penalty(inputs: int) -> float:
    """Give the rate of the Laplace prior that leaves an input unwarped unless the runs ask for it.

    It grows with the inputs, as many warps together could fit anything.
    """
    return _WARP_PENALTY * math.sqrt(inputs)


def shared_prior(named: SimpleNamespace, runs: int, noise_price: float) -> Tensor:
    """Give minus the log-density of the prior that all kernels have, (kernels,).

    The scales are drawn towards a typical one. If all the inputs matter, none is then switched off
    by chance; and if most do nothing, those are switched off together.

    Args:
        noise_price: Each parameter that is tuned takes up some of the noise, so the likelihood
            alone finds too little. For each input past the first few, a nugget that is e
            times smaller costs so many nats.
    """
    inputs = named.log_scales.shape[1]
    by_input = student_prior(named.log_scales - named.typical_log_scale, _SCALE_SPREAD)
    by_input = by_input + _SCALE_PENALTY * named.log_scales.exp()
    counted_inputs = max(0, min(inputs - _FREE_INPUTS, _MOST_INPUTS_FOR_A_RUN * runs))
    mix_preference = _MIX_PREFERENCE * counted_inputs / runs
    by_kernel = (
        normal_prior(named.typical_log_scale, (-math.log(inputs) / 2, _TYPICAL_SCALE_DEVIATION))
        + normal_prior(named.log_rate, _LOG_RATE_PRIOR)
        - mix_preference * (named.logit_share.square() / -(_MIX_WIDTH**2)).expm1()
        + noise_price * counted_inputs * softplus(_FREE_LOG_NUGGET - named.log_nugget)
    )
    return by_input.sum(1) + by_kernel[:, 0] + normal_prior(named.bend, _BEND_PRIOR).mean(1)


def in_batches(
    items: Iterable[_Item], shape: Callable[[_Item], tuple[Any, ...]]
) -> list[list[_Item]]:
    """Group problems to be tuned side by side, as a small one is mostly Python's overhead.

    Those in a batch have one `shape`, which starts with their number of runs.
    """
    alike = defaultdict(list)
    for item in items:
        alike[shape(item)].append(item)
    batches = []
    for (runs, *_), group in alike.items():
        size = max(1, min(_MOST_IN_A_BATCH, _ENTRIES_IN_A_BATCH // runs**2))
        batches += [group[first : first + size] for first in range(0, len(group), size)]
    return batches


class KernelBatch(Protocol):
    """Some kernels that are tuned side by side. Their parameters are (kernels, entries).

    Attributes:
        likelihood_runs: How many of the first runs the likelihood is taken from.
        least_gain: A kernel settles once a round of steps lowers its loss for a run by less.
    """

    layout: ParameterLayout
    likelihood_runs: int
    most_steps: int
    least_gain: float

    @property
    def problems(self) -> Sequence[Any]:
        """What each kernel is tuned for."""

    @property
    def races(self) -> Sequence[Hashable]:
        """Each kernel's race. The kernels in one race, in any batch, are rivals for one job."""

    def start(self) -> Tensor:
        """Give the first parameters."""

    def loss(self, parameters: Tensor) -> Tensor:
        """Give minus the log-posterior, (kernels,), without the layout's `penalties`."""


class Tuned(NamedTuple):
    """One kernel's best parameters, (1, entries), and the steps that it took."""

    parameters: Tensor
    steps: int


class Rprop:
    """Rprop (Riedmiller and Braun 1993) on one batch of kernels.

    It treats each parameter by itself, and settles each kernel by itself, so no fold informs
    another. Importing torch's optimisers would take longer than many such fits.

    Attributes:
        best, lowest_losses: Each kernel's parameters with the lowest loss so far, and that loss.
        running, steps: Whether each kernel is still tuned, and for how many steps it was.
    """

    def __init__(self, batch: KernelBatch) -> None:
        self.batch = batch
        self.best = self.values = batch.start()
        self.lowest_losses = torch.full_like(self.values[:, 0], torch.inf)
        self.running = torch.ones_like(self.lowest_losses, dtype=torch.bool)
        self.steps = torch.zeros_like(self.running, dtype=torch.int64)
        self.sizes = batch.layout.first_steps.expand_as(self.values)
        self.last_gradient = torch.zeros_like(self.values)

    def round(self) -> Tensor:
        """Take a few steps if any kernel runs. Give the mean lowest loss for a run after each."""
        runs = self.batch.likelihood_runs
        before = self.lowest_losses
        if not self.running.any():
            return (before.mean() / runs).expand(_STEPS_IN_A_ROUND)
        losses = torch.stack([self._step() for _ in range(_STEPS_IN_A_ROUND)])
        self.steps += _STEPS_IN_A_ROUND * self.running
        stalled = before - self.lowest_losses < self.batch.least_gain * runs
        settled = stalled & (self.steps >= _FEWEST_STEPS)
        self.running &= ~settled & (self.steps < self.batch.most_steps)
        return losses.mean(1) / runs

    def _step(self) -> Tensor:
        """Take a step, and give the lowest losses. The host waits for nothing."""
        layout = self.batch.layout
        parameters = self.values.clone().requires_grad_()
        with torch.enable_grad():
            loss = self.batch.loss(parameters)
            (gradient,) = torch.autograd.grad(loss.sum(), parameters)
        loss = loss.detach() + self.values.abs() @ layout.penalties
        improved = (loss < self.lowest_losses) & self.running
        self.lowest_losses = torch.where(improved, loss, self.lowest_losses)
        self.best = torch.where(improved[:, None], self.values, self.best)
        usable = gradient.isfinite().all(1, keepdim=True)
        # At 0 a penalty takes up as much of the gradient as it can (Andrew and Gao 2007).
        held = gradient.clamp(-layout.penalties, layout.penalties)
        gradient += torch.where(self.values == 0, -held, layout.penalties * self.values.sign())
        gradient = torch.where(usable, gradient, layout.towards_more_noise)
        turn = gradient * self.last_gradient
        sizes = torch.where(turn > 0, _GROWTH * self.sizes, self.sizes)
        self.sizes = torch.where(turn < 0, _SHRINKAGE * sizes, sizes).clamp_(*_STEP_SIZE_RANGE)
        self.last_gradient = gradient.masked_fill_(turn < 0, 0)
        moved = self.values - self.last_gradient.sign() * self.sizes
        crossed = moved * self.values * layout.penalties < 0
        self.values = moved.masked_fill_(crossed, 0).clamp_(layout.lowest, layout.highest)
        return self.lowest_losses


def _stop_losers(searches: Sequence[Rprop]) -> None:
    """Stop the kernels that are far behind the leader of their race."""
    leaders: dict[Hashable, float] = defaultdict(lambda: math.inf)
    for search in searches:
        for race, loss in zip(search.batch.races, search.lowest_losses.tolist(), strict=True):
            leaders[race] = min(leaders[race], loss)
    for search in searches:
        lowest = search.lowest_losses.new_tensor([leaders[race] for race in search.batch.races])
        search.running &= search.lowest_losses <= lowest + _BEHIND * search.batch.likelihood_runs


def tune_kernels(
    batches: Sequence[KernelBatch], context: FitContext, label: str
) -> tuple[dict[Any, Tuned], list[float]]:
    """Give the kernel of each problem, and the mean loss for a run after each step."""
    searches = [Rprop(batch) for batch in batches]
    most_steps = max(batch.most_steps for batch in batches)
    losses: list[float] = []
    with (
        context.threads() as threads,
        progress_bar(label, most_steps, "steps", context.progress) as bar,
    ):
        for _ in range(most_steps // _STEPS_IN_A_ROUND):
            losses += torch.stack([*threads.map(Rprop.round, searches)]).mean(0).tolist()
            if len(losses) >= _FEWEST_STEPS:
                _stop_losers(searches)
            bar.update(_STEPS_IN_A_ROUND)
    tuned: dict[Any, Tuned] = {}
    for search in searches:
        kernels = map(Tuned, search.best.split(1), search.steps.tolist())
        tuned.update(zip(search.batch.problems, kernels, strict=True))
    return tuned, losses
