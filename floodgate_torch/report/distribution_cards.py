"""Each input's distribution in words, over a histogram of its runs."""

from dataclasses import dataclass
from typing import Any

from floodgate_torch.report.captions import label_of, unit_of
from floodgate_torch.report.numbers import printed
from floodgate_torch.results.record import Histogram, ResultRecord

_WIDTH, _HEIGHT, _MOST_VALUES = 200, 60, 8
_NAMES = {
    "loguniform": "log-uniform",
    "truncnormal": "truncated normal",
    "integer": "uniform on the integers",
    "empirical": "as in a sample of values",
    "tabulated": "given by its quantiles",
    "observed": "as recorded",
    **{name: name.capitalize() for name in ("pareto", "weibull", "gumbel")},
}
_PARAMETERS = {
    "sd": "standard deviation",
    "loc": "location",
    "low": "lower limit",
    "high": "upper limit",
    "mu": "log-scale mean",
    "sigma": "log-scale standard deviation",
    "clip": "clipping at",
    "args": "parameters",
    "kwds": "parameters",
}
_IN_UNITS = ("mean", "sd", "loc", "scale", "low", "high", "mode", "value", "values", "clip")


@dataclass(frozen=True)
class DistributionCard:
    """One input.

    Attributes:
        bars: The left edge, the top, the width and the height of each.
        line: The corners of the steps that its distribution expects, as SVG's `points`.
    """

    name: str
    distribution: str
    doubt: str
    histogram: Histogram | None
    bars: list[tuple[float, ...]]
    line: str


def distribution_cards(result: ResultRecord) -> list[DistributionCard]:
    stored, cards = result.provenance.get("law", {}), []
    alternatives = stored.get("draft", {}).get("rivals", {})
    for name, law in stored.get("inputs", {}).items():
        histogram = result.histograms.get(name)
        rival = alternatives.get(name)
        doubt = f"{rival.get('name', rival['dist'])} fits about as well" if rival else ""
        bars, line = _shapes(histogram) if histogram else ([], "")
        words = in_words(law, unit_of(result, name))
        cards.append(DistributionCard(label_of(result, name), words, doubt, histogram, bars, line))
    return cards


def in_words(spec: dict[str, Any], unit: str = "") -> str:
    """
    >>> in_words({"dist": "truncnormal", "mean": 2, "sd": 0.5, "low": 0, "high": 3e11}, "m")
    'truncated normal from 0 to 3×10¹¹ m with mean 2 m and standard deviation 0.5 m'
    """
    rest = {key: value for key, value in spec.items() if value not in (None, [], {})}
    kind = rest.pop("dist")
    words: str = rest.pop("name", _NAMES.get(kind, kind))
    if kind in ("empirical", "tabulated"):
        rest = {key: rest[key] for key in rest.keys() & {"clip"}}
    if rest.keys() >= {"low", "high"}:
        words += f" from {_shown(rest.pop('low'))} to {_shown(rest.pop('high'))} {unit}".rstrip()
    parts = [
        f"{_PARAMETERS.get(key, key)} {_shown(value)} {unit if key in _IN_UNITS else ''}".strip()
        for key, value in rest.items()
    ]
    return f"{words} with {' and '.join(parts)}" if parts else words


def _shown(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} {_shown(each)}" for key, each in value.items())
    if isinstance(value, list):
        known = [_shown(each) for each in value if each is not None]
        return ", ".join(known[:_MOST_VALUES] + ["…"] * (len(known) > _MOST_VALUES))
    return printed(value) if isinstance(value, float) else str(value)


def _shapes(histogram: Histogram) -> tuple[list[tuple[float, ...]], str]:
    step = _WIDTH / max(1, len(histogram.counts))
    unit = (_HEIGHT - 2) / max(1, *histogram.counts, *histogram.expected)
    bars = [
        tuple(round(v, 1) for v in (at * step, _HEIGHT - count * unit, step * 0.92, count * unit))
        for at, count in enumerate(histogram.counts)
    ]
    corners = [
        f"{(at + side) * step:.1f},{_HEIGHT - count * unit:.1f}"
        for at, count in enumerate(histogram.expected)
        for side in (0, 1)
    ]
    return bars, " ".join(corners)
