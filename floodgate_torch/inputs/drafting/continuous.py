"""The law of one continuous input: the simplest that fits, and one that fits about as well."""

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize, special, stats

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.seeds import Array
from floodgate_torch.inputs.drafting.dependence import evenly_spaced
from floodgate_torch.inputs.drafting.round_numbers import round_end, to_precision
from floodgate_torch.inputs.marginals import Marginal, build_marginal

Spec = dict[str, Any]
#: A law can be a rival if its handicapped log-likelihood is within this of the best; or within
#: this, if it has another spread.
_RIVAL, _FAR_RIVAL = 4.0, 6.0
#: Anderson-Darling statistics that a true law passes about 999 times in 1,000: one with fitted
#: ends, which help little, and one with a fitted centre and spread.
_MOST_MISFIT_FLAT, _MOST_MISFIT = 6.0, 2.0
_LEVEL, _HUMPS_DEGREE = 5e-4, 8
#: Independent draws almost never have a Kolmogorov distance below this over the root of n.
_TOO_EVEN = 0.3
#: Runs are near zero if they come within this share of their range, or if their mean lies within
#: so many standard deviations.
_NEAR_ZERO, _NEAR_ZERO_SDS = 0.15, 3.7
#: A law with no more than this probability beyond zero never gives such a value in practice.
_NEVER = 1e-9


@dataclass(frozen=True)
class Values:
    """One input in the runs.

    Attributes:
        sorted: Independent draws, spread over the step that they were rounded to, if any.
        low, high: The least and the greatest value in all the runs.
        step: That step, or 0.
    """

    sorted: Array
    low: float
    high: float
    step: float = 0.0

    def shown(self, value: float, spread: float) -> float:
        """A parameter, without the digits that the runs cannot know even if they are stratified."""
        return to_precision(value, 0.4 * spread / len(self.sorted) ** 0.75)

    @property
    def signs(self) -> tuple[float, float]:
        """The range that the runs' signs allow: a half-line if they all have one sign."""
        return 0.0 if self.low >= 0 else -math.inf, 0.0 if self.high <= 0 else math.inf

    @property
    def near_zero(self) -> bool:
        """Whether all the runs have one sign, and come close to zero."""
        distance = min(abs(self.low), abs(self.high))
        reaches = distance < _NEAR_ZERO * (self.high - self.low)
        spreads = abs(self.sorted.mean()) < _NEAR_ZERO_SDS * self.sorted.std()
        return bool((self.low >= 0 or self.high <= 0) and (reaches or spreads))


@dataclass(frozen=True)
class Fitted:
    """A drafted law; whether the runs are as even under it as a Latin hypercube; and its rival."""

    spec: Spec
    stratified: bool = False
    rival: Spec | None = None


def _one_in_each_stratum(values: Array) -> bool:
    """Whether sorted values lie on an even grid but for the width of one stratum."""
    places = (values - values[0]) / np.ptp(values) * (len(values) - 1) - np.arange(len(values))
    return bool(np.ptp(places) < 2)


def _uniform(v: Values) -> Spec:
    width = v.high - v.low
    gap = width / (len(v.sorted) - 1) + v.step / 4
    even = _one_in_each_stratum(v.sorted)
    low, high = (
        round_end(e, way * gap, width, float, even) for e, way in ((v.low, -1), (v.high, 1))
    )
    return {"dist": "uniform", "low": low, "high": high}


def _loguniform(v: Values) -> Spec:
    gap, even = (
        math.log(v.high / v.low) / (len(v.sorted) - 1),
        _one_in_each_stratum(np.log(v.sorted)),
    )
    low, high = (
        round_end(end, way * (gap + v.step / end / 4), min(end, v.high - v.low), math.log, even)
        for end, way in ((v.low, -1), (v.high, 1))
    )
    return {"dist": "loguniform", "low": low, "high": high}


def _normal(v: Values) -> Spec:
    sd = float(v.sorted.std(ddof=1))
    spec = {"dist": "normal", "mean": v.shown(v.sorted.mean(), sd), "sd": v.shown(sd, sd)}
    if v.near_zero:
        return spec | {"dist": "truncnormal", "low" if v.low >= 0 else "high": 0.0}
    return spec


def _lognormal(v: Values) -> Spec:
    logs = np.log(v.sorted)
    sigma = float(logs.std(ddof=1))
    return {"dist": "lognormal", "mu": v.shown(logs.mean(), sigma), "sigma": v.shown(sigma, sigma)}


def _from_zero(dist: str, family: Any) -> Callable[[Values], Spec]:
    def fit(v: Values) -> Spec:
        shape, _, scale = family.fit(v.sorted / v.high, floc=0)
        finest = min(1.0, v.sorted.std() / v.sorted.mean()) / 4
        shape, scale = (v.shown(each, each * finest) for each in (shape, scale * v.high))
        return {"dist": dist, "shape": shape, "scale": scale}

    return fit


def _gumbel(v: Values) -> Spec:
    width = v.high - v.low
    loc, scale = np.multiply(stats.gumbel_r.fit((v.sorted - v.low) / width), width)
    return {"dist": "gumbel", "loc": v.shown(loc + v.low, scale), "scale": v.shown(scale, scale)}


def _pareto(v: Values) -> Spec:
    shape = 1 / np.log(v.sorted / v.low).mean()
    scale = round_end(v.low, -v.low / shape / len(v.sorted), v.low / shape)
    return {"dist": "pareto", "shape": v.shown(shape, shape / 2), "scale": scale}


def _shifted_pareto(v: Values) -> Spec:
    """By the first two L-moments. With a great shape it is an exponential law."""
    mean, count = v.sorted.mean() - v.low, len(v.sorted)
    low = round_end(v.low, -mean / count, mean)
    spread = (2 * np.arange(count) - count + 1) @ v.sorted / count / (count - 1)
    shape = 1 / np.clip(2 - (v.sorted.mean() - low) / spread, 0.01, 0.45)
    shape = v.shown(shape, shape / 2)
    scale = v.shown((v.sorted.mean() - low) * (shape - 1), mean * shape / 2)
    return {"dist": "pareto", "shape": shape, "scale": scale, "loc": float(low - scale)}


def _student(v: Values) -> Spec:
    """Of a few degrees of freedom the likeliest, each scaled to the runs' mean deviation."""
    middle, degrees = float(np.median(v.sorted) + v.sorted.mean()) / 2, np.array([3, 4, 5, 7, 10])
    at_zero = stats.t.pdf(0, degrees)
    scales = np.abs(v.sorted - middle).mean() * (degrees - 1) / (2 * degrees * at_zero)
    best = stats.t.logpdf(v.sorted[:, None], degrees, middle, scales).sum(axis=0).argmax()
    loc, scale = (v.shown(each, scales[best]) for each in (middle, scales[best]))
    if v.low > 0 > stats.t.ppf(1e-5, degrees[best], loc, scale):
        raise ValueError("An input that is always positive stays so.")
    return {"dist": "scipy", "name": "t", "args": [int(degrees[best]), loc, scale]}


def _by_spacings(
    v: Values, cdf: Callable[..., Array], start: list[float]
) -> tuple[float, float, Array]:
    """Two ends and more parameters, by the greatest product of spacings (Cheng and Amin 1983).

    The likelihood itself has no maximum when an end is free. `cdf` is on [0, 1].
    """
    width, every = v.high - v.low, max(1, len(v.sorted) // 200)
    ranks = np.unique(np.append(np.arange(0, len(v.sorted), every), len(v.sorted) - 1))
    t = np.clip((v.sorted[ranks] - v.low) / width, 0, 1)
    weights = np.diff(ranks, prepend=-1, append=len(v.sorted))

    def cost(p: Array) -> float:
        below, above = np.exp(p[:2])
        spacings = np.diff(cdf((t + below) / (1 + below + above), *p[2:]), prepend=0, append=1)
        return float(-weights @ np.log(np.maximum(np.nan_to_num(spacings), 1e-300)))

    bounds = [(-14.0, 0.0)] * 2 + [(-6.0, 6.0)] * len(start)
    best = optimize.minimize(cost, [-3.5, -3.5, *start], bounds=bounds).x
    gaps = np.exp(best[:2]) * width
    low = max(round_end(v.low - gaps[0] / 2, -gaps[0] / 2, width), v.signs[0])
    high = min(round_end(v.high + gaps[1] / 2, gaps[1] / 2, width), v.signs[1])
    return low, high, best[2:]


def _triangular(v: Values) -> Spec:
    def cdf(t: Array, peak: float) -> Array:
        mode = 1 / (1 + math.exp(-peak))
        return np.where(t < mode, t**2 / mode, 1 - (1 - t) ** 2 / (1 - mode))

    low, high, (peak,) = _by_spacings(v, cdf, [0.0])
    mode = v.shown(low + (high - low) / (1 + math.exp(-peak)), (high - low) / 4)
    return {"dist": "triangular", "low": low, "mode": min(max(mode, low), high), "high": high}


def _beta(v: Values) -> Spec:
    low, high, _ = _by_spacings(v, lambda t, a, b: special.betainc(*np.exp([a, b]), t), [0.5, 0.5])
    t = np.clip((v.sorted - low) / (high - low), 1e-12, 1 - 1e-12)
    a, b = (v.shown(each, each / 2) for each in stats.beta.fit(t, floc=0, fscale=1)[:2])
    return {"dist": "beta", "a": a, "b": b, "low": low, "high": high}


def _truncnormal(v: Values) -> Spec:
    def cdf(t: Array, mean: float, log_sd: float) -> Array:
        ends = special.ndtr((np.array([0, 1]) - mean) / math.exp(log_sd))
        return np.asarray((special.ndtr((t - mean) / math.exp(log_sd)) - ends[0]) / np.ptp(ends))

    low, high, (mean, log_sd) = _by_spacings(v, cdf, [0.5, -1.0])
    width = high - low
    mean, sd = (v.shown(each, width / 4) for each in (low + mean * width, width * math.exp(log_sd)))
    return {"dist": "truncnormal", "mean": mean, "sd": sd, "low": low, "high": high}


#: Each family's fit, and the log-likelihood by which it must beat a uniform law. The handicaps
#: reflect how often people use each; a parameter beyond two costs ln(n) / 2 more.
_FAMILIES: tuple[tuple[Callable[[Values], Spec], float], ...] = (
    (_uniform, 0.0),
    (_normal, 1.0),
    (_loguniform, 3.5),
    (_lognormal, 3.5),
    (_triangular, 3.0),
    (_from_zero("gamma", stats.gamma), 5.5),
    (_from_zero("weibull", stats.weibull_min), 5.5),
    (_gumbel, 5.5),
    (_truncnormal, 3.0),
    (_beta, 3.0),
    (_pareto, 3.5),
    (_shifted_pareto, 3.5),
    (_student, 5.5),
)
_SIMPLE = 4


def fit_continuous(v: Values) -> Fitted | None:
    """None if no law that we have fits."""
    ranked = sorted(_fitting(v), key=lambda each: -each[0])
    if not ranked:
        return None
    (score, best), others = ranked[0], ranked[1:]
    if _stratified(v, best):
        return Fitted(best.spec, stratified=True)
    rivals = _rivals(best, [(score - own, law) for own, law in others], len(v.sorted))
    if evenly_spaced(v.sorted[:, None])[0]:
        # Such runs have little noise, so a law that fits much more closely is no accident.
        closest = min((law for _, law in ranked), key=lambda law: _misfit(v, law))
        rivals = [closest] if _misfit(v, closest) < _misfit(v, best) / 3 else rivals
    return Fitted(best.spec, rival=rivals[0].spec if rivals else None)


def _rivals(best: Marginal, others: list[tuple[float, Marginal]], count: int) -> list[Marginal]:
    """Given how far each is behind. The first is the one that would move an index most."""
    grid, found = (np.arange(1000) + 0.5) / 1000, []
    for behind, law in (each for each in others if each[0] < _FAR_RIVAL):
        wider = math.log(law.quantile(grid).std() / best.quantile(grid).std())
        # Few people draw more often at the ends of a range than in its middle.
        apart = -wider if best.kind == "uniform" else abs(wider)
        if behind < _RIVAL or apart > 0.6 / math.sqrt(count):
            found.append((abs(wider) * math.exp(-behind / _FAR_RIVAL), law))
    return [law for _, law in sorted(found, key=lambda each: -each[0])]


def _fitting(v: Values) -> Iterator[tuple[float, Marginal]]:
    """The laws that pass a test of fit, each with its handicapped log-likelihood."""
    for number, (fit, handicap) in enumerate(_FAMILIES):
        try:
            with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
                law = build_marginal("", fit(v))
                score = _log_likelihood(v, law) - handicap
        except (FloodgateError, ValueError, ArithmeticError, RuntimeError):
            continue  # The family cannot hold these values, such as negative ones.
        flat, (low, high) = law.kind.endswith("uniform"), law.support
        passes = _misfit(v, law) < (_MOST_MISFIT_FLAT if flat else _MOST_MISFIT)
        passes = passes and _chance_of_gaps_or_humps(v, law) > _LEVEL
        passes = passes and not (v.near_zero and np.ptp(law.cdf(np.array(v.signs))) < 1 - _NEVER)
        if passes and np.isfinite(score) and low <= v.low and v.high <= high:
            # Stratified runs leave no doubt, and the costly fits are spared.
            if number < _SIMPLE and _stratified(v, law):
                yield math.inf, law
                return
            # An end at zero that the signs impose is not fitted.
            parameters = 2 if fit is _normal else len(law.spec) - 1
            yield score - (parameters - 2) * math.log(len(v.sorted)) / 2, law


def _log_likelihood(v: Values, law: Marginal) -> float:
    low, high = law.support
    inside = 1e-9 * (v.high - v.low)
    return float(law.distribution.logpdf(np.clip(v.sorted, low + inside, high - inside)).sum())


def _misfit(v: Values, law: Marginal) -> float:
    """Anderson and Darling's statistic. No single run at an end can decide it."""
    count = len(v.sorted)
    u = np.clip(law.cdf(v.sorted), 0.01 / count, 1 - 0.01 / count)
    weights = 2 * np.arange(count) + 1
    return float(-count - weights @ (np.log(u) + np.log1p(-u[::-1])) / count)


def _chance_of_gaps_or_humps(v: Values, law: Marginal) -> float:
    """What that statistic is slow to see: the widest gap, and Neyman's smooth test."""
    u, degrees = law.cdf(v.sorted), np.arange(1, _HUMPS_DEGREE + 1)
    means = np.polynomial.legendre.legvander(2 * u - 1, _HUMPS_DEGREE)[:, 1:].mean(axis=0)
    humps = stats.chi2.sf(len(u) * (2 * degrees + 1) @ means**2, _HUMPS_DEGREE)
    return float(min(humps, len(u) * (1 - np.diff(u).max()) ** len(u)))


def _stratified(v: Values, law: Marginal) -> bool:
    count = len(v.sorted)
    distance = np.abs(law.cdf(v.sorted) - (np.arange(count) + 0.5) / count).max() + 0.5 / count
    return bool(
        distance
        < min(_TOO_EVEN / math.sqrt(count), (1.6 if law.kind.endswith("uniform") else 3) / count)
    )
