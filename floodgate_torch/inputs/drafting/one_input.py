"""The law of one input of any kind: labels, a few numbers, whole numbers or a continuum."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from floodgate_torch.basics.seeds import Array
from floodgate_torch.inputs.drafting.continuous import Fitted, Spec, Values, fit_continuous
from floodgate_torch.inputs.drafting.round_numbers import round_end, to_precision

#: An input is discrete if it has at most so many values, each in a few runs on average.
_MOST_LEVELS, _RUNS_A_LEVEL = 30, 3
_MOST_COUNTS = 10_000
#: Values count as equally likely unless their counts are this improbable; or doubted, if this.
_UNEQUAL, _DOUBTED = 0.003, 0.2


@dataclass(frozen=True)
class InputColumn:
    """One input in some runs.

    Attributes:
        values: One for each run. For a categorical input, the position of its label.
        labels: A categorical input's labels.
        ends: Its least and greatest value, if there are more runs than these.
        repeated: Whether its values recur only because whole points do.
    """

    values: Array
    labels: Sequence[str] = ()
    ends: tuple[float, float] | None = None
    repeated: bool = False

    @property
    def discrete(self) -> bool:
        if self.repeated:
            return False
        most = min(_MOST_LEVELS, len(self.values) / _RUNS_A_LEVEL)
        return bool(self.labels) or len(np.unique(self.values)) <= max(2, most)


def draft_input(
    own: InputColumn, draws: Array, most_values: int, rng: np.random.Generator
) -> Fitted:
    """From all the values and the independent `draws` among them.

    An input that no law fits is described by at most `most_values` of its quantiles.
    """
    low, high = own.ends or (float(own.values.min()), float(own.values.max()))
    if own.discrete:
        return _levels(own, draws)
    step = _rounding_step(draws)
    if _are_counts(own.values):
        if flat := _integer(draws, low, high):
            return flat
        step = 1.0
    spread_out = np.sort(draws + step * rng.uniform(-0.5, 0.5, len(draws)))
    fitted = _clipped(draws) or fit_continuous(Values(spread_out, low, high, step))
    return fitted or Fitted({"dist": "empirical", "values": _quantiles(draws, most_values)})


def _levels(own: InputColumn, draws: Array) -> Fitted:
    levels = np.arange(len(own.labels)) if own.labels else np.unique(own.values)
    counts = (draws[:, None] == levels).sum(axis=0)
    chance, shares = stats.chisquare(counts).pvalue, np.maximum(counts, 0.5)
    even: Spec = {"dist": "discrete", "values": levels.tolist()}
    if own.labels:
        even = {"dist": "categorical", "labels": list(own.labels)}
    probabilities = [
        to_precision(p, min(p / 50, 1e-3 / len(shares))) for p in shares / shares.sum()
    ]
    as_counted = even | {"probabilities": probabilities}
    if chance < _UNEQUAL:
        return Fitted(as_counted)
    if not own.labels and not levels[0] % 1 and (np.diff(levels) == 1).all():
        even = {"dist": "integer", "low": levels[0], "high": levels[-1]}
    return Fitted(even, bool(np.ptp(counts) <= 1), as_counted if chance < _DOUBTED else None)


def _are_counts(values: Array) -> bool:
    """Whole numbers, and not merely large ones that were saved with few digits."""
    if (values % 1).any() or np.ptp(values) > _MOST_COUNTS:
        return False
    return int(np.gcd.reduce((values - values.min()).astype(np.int64))) == 1


def _integer(draws: Array, low: float, high: float) -> Fitted | None:
    count = high - low + 1
    if stats.cramervonmises((draws - low + 0.5) / count, "uniform").pvalue < _UNEQUAL:
        return None
    gap = count / len(draws)
    low, high = (round_end(end, way * gap, count) for end, way in ((low, -1), (high, 1)))
    return Fitted({"dist": "integer", "low": np.ceil(low), "high": np.floor(high)})


def _rounding_step(draws: Array) -> float:
    """The least gap between values, if they tie often enough to show it."""
    distinct = np.unique(draws)
    return float(np.diff(distinct).min()) if 1 < len(distinct) < 0.95 * len(draws) else 0.0


def _clipped(draws: Array) -> Fitted | None:
    """A normal law whose tails were moved to one end or both, if that fits."""
    values, counts = np.unique(draws, return_counts=True)
    if len(values) < 10:
        return None
    piled = counts[[0, -1]] > 3 * counts[1:-1].max()
    if not piled.any():
        return None
    levels = ((counts.cumsum() - counts / 2) / len(draws))[1:-1]
    sd, mean = np.polyfit(special.ndtri(levels), values[1:-1], 1)
    if np.abs(special.ndtr((values[1:-1] - mean) / sd) - levels).max() * len(draws) ** 0.5 > 1.2:
        return None
    mean, sd = (to_precision(each, 0.2 * sd / len(draws) ** 0.5) for each in (mean, sd))
    ends = [float(end) if at else None for end, at in zip(values[[0, -1]], piled, strict=True)]
    return Fitted({"dist": "normal", "mean": mean, "sd": sd, "clip": ends})


def _quantiles(draws: Array, most: int) -> list[float]:
    count = min(most, len(draws))
    return shortened(np.quantile(draws, (np.arange(count) + 0.5) / count, method="inverted_cdf"))


def shortened(values: Array) -> list[float]:
    """Without the digits that are tiny beside both the value and the spread."""
    spread = np.ptp(values)
    return [to_precision(value, 1e-6 * min(spread, abs(value))) for value in values]
