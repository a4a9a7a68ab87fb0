"""The parameters that the kernels of the families `gp` and `ridge` share, and their priors.

A kernel on 50 inputs has over a hundred parameters, and a few hundred runs to find them from. The
priors here keep it from fitting them to noise, and cost little where the runs leave no doubt.
"""

import math
from types import SimpleNamespace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

#: The standard deviations of normal priors.
_BEND_DEVIATION = 4.0
_LOG_RATE_DEVIATION = 0.5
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
#: For a smooth simulator the nugget and the rough share fall far, so they take larger steps.
_LARGER_STEP = 0.3


class Parameter(NamedTuple):
    """So many entries in a vector of parameters, with their start, range and first step.

    Attributes:
        penalty: The rate of their Laplace prior, which keeps at 0 those that gain too little.
        mean, deviation: Those of their normal prior, if they have one.
    """

    size: int
    start: float
    lowest: float
    highest: float
    first_step: float = 0.2
    penalty: float = 0
    mean: float = 0
    deviation: float = math.inf


class ParameterLayout:
    """Names the stretches of the vector that is tuned.

    Every layout starts with the parameters that all kernels have, and ends with the `others`.

    Args:
        warp_limits: The range of the strength of each input's warp, (2, inputs), on the device.
        outputs: How many the kernel has.

    Attributes:
        start, lowest, highest, first_steps, penalties, means: As in `Parameter`, (entries,).
        precisions: Those of the normal priors, (entries,).
        towards_more_noise: A gradient that leads away from a singular kernel, (entries,).
    """

    def __init__(self, warp_limits: Tensor, outputs: int, **others: Parameter) -> None:
        inputs = warp_limits.shape[1]
        log_scale = -math.log(inputs) / 2
        log_rate = math.log(3)
        parameters = {
            "log_scales": Parameter(inputs, log_scale, -18, 5),
            "typical_log_scale": Parameter(
                1, log_scale, -18, 5, mean=log_scale, deviation=_TYPICAL_SCALE_DEVIATION
            ),
            "strength": Parameter(inputs, 0, -math.inf, math.inf, penalty=warp_penalty(inputs)),
            "logit_share": Parameter(1, 0, -30, 30, _LARGER_STEP),
            "log_rate": Parameter(1, log_rate, -5, 8, mean=log_rate, deviation=_LOG_RATE_DEVIATION),
            "log_nugget": Parameter(1, -5, -35, 3, _LARGER_STEP),
            # The likelihood is a mean over the outputs, and so is the prior of their bends.
            "bend": Parameter(outputs, 0, -10, 10, deviation=_BEND_DEVIATION * outputs**0.5),
            **others,
        }
        self.inputs = inputs
        self.names = list(parameters)
        self.sizes = [parameter.size for parameter in parameters.values()]
        entries = [settings for size, *settings in parameters.values() for _ in range(size)]
        table = warp_limits.new_tensor(entries).T.contiguous()
        self.named(table[1:3]).strength.copy_(warp_limits)
        self.start, self.lowest, self.highest, self.first_steps = table[:4]
        self.penalties, self.means, deviations = table[4:]
        self.precisions = deviations**-2
        self.towards_more_noise = torch.zeros_like(self.start)
        self.named(self.towards_more_noise[None]).log_nugget.fill_(-1)

    def named(self, values: Tensor) -> SimpleNamespace:
        """Split (kernels, entries) into views, (kernels, size), by their names."""
        return SimpleNamespace(**dict(zip(self.names, values.split(self.sizes, 1), strict=True)))


def kernel_constants(named: SimpleNamespace, runs: int) -> tuple[Tensor, Tensor, Tensor]:
    """Give the share, the rate and the nugget for so many runs, each (kernels,)."""
    nugget = named.log_nugget.exp() + _JITTER * runs
    return named.logit_share.sigmoid().flatten(), named.log_rate.exp().flatten(), nugget.flatten()


def first_bend(y: Tensor) -> Tensor:
    """Choose a bend against the skew of each output of y, (runs, outputs)."""
    centred = y - y.mean(0)
    skew = centred.pow(3).mean(0) / centred.square().mean(0).pow(1.5)
    return skew.nan_to_num(0).clamp(-2, 2)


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
    """Give minus the log-density, (kernels,), of the shared priors that a `Parameter` cannot state.

    The scales are drawn towards a typical one. If all the inputs matter, none is then switched off
    by chance; and if most do nothing, those are switched off together.

    Args:
        noise_price: Each parameter that is tuned takes up some of the noise, so the likelihood
            alone finds too little. For each input past the first few, a nugget that is e
            times smaller costs so many nats.
    """
    inputs = named.log_scales.shape[1]
    by_input = student_prior(named.log_scales - named.typical_log_scale, _SCALE_SPREAD)
    total = by_input.add(named.log_scales.exp(), alpha=_SCALE_PENALTY).sum(1)
    counted_inputs = min(inputs - _FREE_INPUTS, _MOST_INPUTS_FOR_A_RUN * runs)
    if counted_inputs <= 0:
        return total
    evenness = (named.logit_share.square() / -(_MIX_WIDTH**2)).expm1().flatten()
    missing_noise = softplus(_FREE_LOG_NUGGET - named.log_nugget).flatten()
    total = total.sub(evenness, alpha=_MIX_PREFERENCE * counted_inputs / runs)
    return total.add(missing_noise, alpha=noise_price * counted_inputs)
