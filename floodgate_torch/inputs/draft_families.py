"""Fitting each continuous family to one input, with the round numbers that a person would type.

`draft_marginals.py` chooses among the fits. A fit may raise if its family cannot hold the values.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from floodgate_torch.basics.seeds import Array
from floodgate_torch.inputs.distributions import Spec
from floodgate_torch.inputs.estimators import (
    beta_by_moments,
    likeliest_beta,
    likeliest_gamma,
    likeliest_gumbel,
    likeliest_weibull,
    widest_spacings,
)
from floodgate_torch.inputs.formulas import Student

#: Without evidence, an end is taken to lie no more than so many mean gaps beyond the runs.
_FARTHEST_GAPS = 8
#: Runs are near zero if they come within this share of their range of it, or if their mean lies
#: within so many standard deviations of it.
_NEAR_ZERO_SHARE = 0.15
_NEAR_ZERO_SDS = 3.7


def to_precision(value: float, tolerance: float) -> float:
    """Round to the fewest decimals that stay within `tolerance`."""
    coarsest = -math.floor(math.log10(max(tolerance, 1e-300))) - 2
    for decimals in range(coarsest, coarsest + 4):
        # Adding zero turns -0.0 into 0.0.
        rounded = round(float(value), decimals) + 0.0
        if abs(rounded - value) <= tolerance:
            return rounded
    return float(value)


def shorten_values(values: Array) -> list[float]:
    """Drop the digits that are tiny beside both the value and the range of all the values."""
    width = np.ptp(values)
    return [to_precision(value, 1e-6 * min(width, abs(value))) for value in values]


def round_end(
    last: float,
    gap: float,
    scale: float,
    position: Callable[[float], float] = float,
    stratified: bool = False,
) -> float:
    """Find the likeliest end of a uniform distribution, if people favour round numbers.

    A multiple of a step is favoured in proportion to that step.

    Args:
        last: The outermost value of the runs.
        gap: The mean gap between their positions, negative for the lower end. The chance that the
            end lies k gaps further out falls as exp(-k).
        scale: No step counts as rounder than this.
        position: The scale on which the distribution is uniform.
        stratified: In a Latin hypercube the end is instead anywhere within one gap.
    """

    def score(step: float, candidate: float) -> float:
        # An input that has one sign in all the runs keeps it.
        if candidate * last < 0 or (last == 0 and candidate != 0):
            return -math.inf
        try:
            gaps = (position(candidate) - position(last)) / gap
        except ValueError:
            return -math.inf
        if not 0 <= gaps <= (1.02 if stratified else _FARTHEST_GAPS):
            return -math.inf
        return math.log(step) - (abs(gaps - 0.5) / 100 if stratified else gaps)

    top = math.ceil(math.log10(scale))
    steps = [part * 10.0**power for power in range(top, top - 9, -1) for part in (1, 0.5, 0.25)]
    outwards = math.ceil if gap > 0 else math.floor
    best_end = float(last)
    best_score = -math.inf
    for step in steps:
        if math.log(step) <= best_score:
            break  # No finer step can win.
        # A value that stands on a round number may divide to just beyond it.
        for shift in (0, -1 if gap > 0 else 1):
            end = float(f"{(outwards(last / step) + shift) * step:.15g}") + 0.0
            if (end_score := score(step, end)) > best_score:
                best_end = end
                best_score = end_score
    return best_end


@dataclass(frozen=True)
class Draws:
    """One continuous input in the runs.

    Attributes:
        values: Independent draws in rising order, spread over the step that they were rounded to.
        low, high: The least and the greatest value in all the runs.
        step: That step, or 0 if they were not rounded.
    """

    values: Array
    low: float
    high: float
    step: float

    def __len__(self) -> int:
        return len(self.values)

    @property
    def width(self) -> float:
        return self.high - self.low

    @property
    def unit_values(self) -> Array:
        """The values on the scale on which `low` is 0 and `high` is 1."""
        return (self.values - self.low) / self.width

    @property
    def sign_range(self) -> Array:
        """The range that the signs allow, which is a half-line if all the runs have one sign."""
        return np.array([0 if self.low >= 0 else -np.inf, 0 if self.high <= 0 else np.inf])

    @property
    def near_zero(self) -> bool:
        """Whether all the runs have one sign, and come close to zero."""
        if self.low < 0 < self.high:
            return False
        reaches = min(abs(self.low), abs(self.high)) < _NEAR_ZERO_SHARE * self.width
        return reaches or abs(self.values.mean()) < _NEAR_ZERO_SDS * self.values.std()

    def rounded(self, parameter: float, spread: float) -> float:
        """Drop the digits of a parameter that even stratified runs cannot know.

        `spread` is about the error that the parameter would have from a single run.
        """
        return to_precision(parameter, 0.4 * spread / len(self) ** 0.75)


def _one_in_each_stratum(values: Array) -> bool:
    """Whether sorted values lie on an even grid, but for the width of one stratum."""
    places = (values - values[0]) / np.ptp(values) * (len(values) - 1)
    return np.ptp(places - np.arange(len(values))) < 2


def _fit_uniform(draws: Draws) -> Spec:
    gap = draws.width / (len(draws) - 1) + draws.step / 4
    stratified = _one_in_each_stratum(draws.values)
    low = round_end(draws.low, -gap, draws.width, float, stratified)
    high = round_end(draws.high, gap, draws.width, float, stratified)
    return {"dist": "uniform", "low": low, "high": high}


def _fit_loguniform(draws: Draws) -> Spec:
    gap = math.log(draws.high / draws.low) / (len(draws) - 1)
    stratified = _one_in_each_stratum(np.log(draws.values))

    def end(last: float, direction: int) -> float:
        outwards = direction * (gap + draws.step / last / 4)
        return round_end(last, outwards, min(last, draws.width), math.log, stratified)

    return {"dist": "loguniform", "low": end(draws.low, -1), "high": end(draws.high, 1)}


def _fit_normal(draws: Draws) -> Spec:
    """Fit a normal distribution, and cut it at zero if the runs stop just short of that."""
    sd = draws.values.std(ddof=1)
    moments = {"mean": draws.rounded(draws.values.mean(), sd), "sd": draws.rounded(sd, sd)}
    if draws.near_zero:
        return {"dist": "truncnormal", **moments, "low" if draws.low >= 0 else "high": 0.0}
    return {"dist": "normal", **moments}


def _fit_lognormal(draws: Draws) -> Spec:
    logs = np.log(draws.values)
    sigma = logs.std(ddof=1)
    mu = draws.rounded(logs.mean(), sigma)
    return {"dist": "lognormal", "mu": mu, "sigma": draws.rounded(sigma, sigma)}


def _fit_from_zero(
    name: str, likeliest: Callable[[Array], tuple[float, float]], draws: Draws
) -> Spec:
    """Fit the shape and the scale of a family that starts at zero."""
    shape, scale = likeliest(draws.values / draws.high)
    scale *= draws.high
    relative_error = min(1.0, draws.values.std() / draws.values.mean()) / 4
    return {
        "dist": name,
        "shape": draws.rounded(shape, shape * relative_error),
        "scale": draws.rounded(scale, scale * relative_error),
    }


def _fit_gumbel(draws: Draws) -> Spec:
    offset, scale = np.multiply(likeliest_gumbel(draws.unit_values), draws.width)
    loc = draws.rounded(draws.low + offset, scale)
    return {"dist": "gumbel", "loc": loc, "scale": draws.rounded(scale, scale)}


def _fit_pareto(draws: Draws) -> Spec:
    shape = 1 / np.log(draws.values / draws.low).mean()
    scale = round_end(draws.low, -draws.low / shape / len(draws), draws.low / shape)
    return {"dist": "pareto", "shape": draws.rounded(shape, shape / 2), "scale": scale}


def _fit_shifted_pareto(draws: Draws) -> Spec:
    """Fit the first two L-moments. With a great shape, this is an exponential distribution."""
    count = len(draws)
    mean = draws.values.mean()
    excess = mean - draws.low
    low = round_end(draws.low, -excess / count, excess)
    l_scale = (2 * np.arange(count) - count + 1) @ draws.values / count / (count - 1)
    shape = 1 / np.clip(2 - (mean - low) / l_scale, 0.01, 0.45)
    shape = draws.rounded(shape, shape / 2)
    scale = draws.rounded((mean - low) * (shape - 1), excess * shape / 2)
    return {"dist": "pareto", "shape": shape, "scale": scale, "loc": low - scale}


def _fit_student(draws: Draws) -> Spec:
    """Take the likeliest of a few degrees of freedom, each scaled to the runs' mean deviation."""
    values = draws.values
    middle = (np.median(values) + values.mean()) / 2
    deviation = np.abs(values - middle).mean()

    def scaled(freedom: int) -> Student:
        unit_deviation = 2 * freedom / (freedom - 1) * np.exp(Student(freedom).logpdf(0))
        return Student(freedom, loc=middle, scale=deviation / unit_deviation)

    best = max(map(scaled, (3, 4, 5, 7, 10)), key=lambda student: student.logpdf(values).sum())
    loc = draws.rounded(middle, best.scale)
    scale = draws.rounded(best.scale, best.scale)
    if draws.low > 0 > Student(best.freedom, loc=loc, scale=scale).ppf(1e-5):
        raise ValueError("An input that is always positive stays so.")
    return {"dist": "scipy", "name": "t", "args": [best.freedom, loc, scale]}


def _fit_by_spacings(
    draws: Draws, cdf: Callable[..., Array], start: list[float]
) -> tuple[float, float, Array]:
    """Fit two ends and more parameters by the greatest product of spacings (Cheng and Amin 1983).

    The likelihood itself has no maximum when an end is free.

    Args:
        cdf: The distribution function on [0, 1]. After the points it takes the further parameters,
            on a scale that makes any value from -6 to 6 valid.
        start: A first guess of those.
    """
    count = len(draws)
    ranks = np.union1d(np.arange(0, count, max(1, count // 200)), count - 1)
    points = np.clip(draws.unit_values[ranks], 0, 1)
    weights = np.diff(ranks, prepend=-1, append=count)

    def levels(parameters: Array) -> Array:
        # The first two are the logarithms of how far each end lies beyond the runs, in widths.
        below, above = np.exp(parameters[:2])
        return cdf((points + below) / (1 + below + above), *parameters[2:])

    lowest, highest = np.transpose([(-14.0, 0.0)] * 2 + [(-6.0, 6.0)] * len(start))
    # Each end is first guessed to lie as far out as the outermost runs lie from each other.
    gaps = np.array([points[2] - points[0], points[-1] - points[-3]]) / ranks[2]
    guess = np.array([*np.log(gaps + 0.1 / count), *start])
    best = widest_spacings(levels, weights, guess, (lowest, highest))
    below, above = np.exp(best[:2]) * draws.width / 2
    low = round_end(draws.low - below, -below, draws.width)
    high = round_end(draws.high + above, above, draws.width)
    least, greatest = draws.sign_range
    return max(low, least), min(high, greatest), best[2:]


def _fit_triangular(draws: Draws) -> Spec:
    def cdf(t: Array, logit_peak: Array) -> Array:
        peak = special.expit(logit_peak)
        return np.where(t < peak, t**2 / peak, 1 - (1 - t) ** 2 / (1 - peak))

    # The mean of a triangle is that of its two ends and its peak.
    likely_peak = np.clip(3 * draws.unit_values.mean() - 1, 0.05, 0.95)
    low, high, (logit_peak,) = _fit_by_spacings(draws, cdf, [special.logit(likely_peak)])
    width = high - low
    mode = draws.rounded(low + width * special.expit(logit_peak), width / 4)
    return {"dist": "triangular", "low": low, "mode": np.clip(mode, low, high), "high": high}


def _fit_beta(draws: Draws) -> Spec:
    def cdf(t: Array, *log_shapes: Array) -> Array:
        return special.betainc(*np.exp(log_shapes), t)

    log_shapes = np.log(beta_by_moments(draws.unit_values)).clip(-2, 3)
    low, high, _ = _fit_by_spacings(draws, cdf, [*log_shapes])
    points = np.clip((draws.values - low) / (high - low), 1e-12, 1 - 1e-12)
    a, b = likeliest_beta(points)
    shapes = {"a": draws.rounded(a, a / 2), "b": draws.rounded(b, b / 2)}
    return {"dist": "beta", **shapes, "low": low, "high": high}


def _fit_truncnormal(draws: Draws) -> Spec:
    def cdf(t: Array, mean: Array, log_sd: Array) -> Array:
        sd = np.exp(log_sd)
        below = special.ndtr(-mean / sd)
        return (special.ndtr((t - mean) / sd) - below) / (special.ndtr((1 - mean) / sd) - below)

    start = [draws.unit_values.mean(), np.log(1.5 * draws.unit_values.std())]
    low, high, (mean, log_sd) = _fit_by_spacings(draws, cdf, start)
    width = high - low
    mean = draws.rounded(low + mean * width, width / 4)
    sd = draws.rounded(width * math.exp(log_sd), width / 4)
    return {"dist": "truncnormal", "mean": mean, "sd": sd, "low": low, "high": high}


class Family(NamedTuple):
    """A family that a draft tries.

    Attributes:
        fit: The function that fits it.
        handicap: The log-likelihood by which it must beat a uniform distribution. This reflects
            how rarely people use it.
        parameters: How many numbers are fitted. An end at zero that the signs impose is not.
        simple: Whether stratified runs that follow it end the search, sparing the costly fits.
    """

    fit: Callable[[Draws], Spec]
    handicap: float
    parameters: int = 2
    simple: bool = False


CONTINUOUS_FAMILIES = (
    Family(_fit_uniform, 0.0, simple=True),
    Family(_fit_normal, 1.0, simple=True),
    Family(_fit_loguniform, 3.5, simple=True),
    Family(_fit_lognormal, 3.5, simple=True),
    Family(_fit_triangular, 3.0, parameters=3),
    Family(partial(_fit_from_zero, "gamma", likeliest_gamma), 5.5),
    Family(partial(_fit_from_zero, "weibull", likeliest_weibull), 5.5),
    Family(_fit_gumbel, 5.5),
    Family(_fit_truncnormal, 3.0, parameters=4),
    Family(_fit_beta, 3.0, parameters=4),
    Family(_fit_pareto, 3.5),
    Family(_fit_shifted_pareto, 3.5, parameters=3),
    Family(_fit_student, 5.5),
)
