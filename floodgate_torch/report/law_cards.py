"""Each input's law in words, over a histogram of its runs, ready for the report's template."""

from dataclasses import dataclass
from typing import Any

from floodgate_torch.results.record import Histogram, ResultRecord

_WIDTH, _HEIGHT = 200, 60


@dataclass(frozen=True)
class LawCard:
    """One input.

    Attributes:
        bars: The left edge, the top, the width and the height of each.
        line: The corners of the steps that its law expects, as SVG's `points`.
    """

    name: str
    law: str
    doubt: str
    histogram: Histogram | None
    bars: list[tuple[float, ...]]
    line: str


def law_cards(result: ResultRecord) -> list[LawCard]:
    stored, cards = result.provenance.get("law", {}), []
    alternatives = stored.get("draft", {}).get("rivals", {})
    for name, law in stored.get("inputs", {}).items():
        histogram = result.histograms.get(name)
        rival = alternatives.get(name)
        doubt = f"{rival.get('name', rival['dist'])} fits about as well" if rival else ""
        bars, line = _shapes(histogram) if histogram else ([], "")
        cards.append(LawCard(name, _in_words(law), doubt, histogram, bars, line))
    return cards


def _in_words(law: dict[str, Any]) -> str:
    if law.get("dist") == "empirical":
        return "the runs' own values"

    def shown(value: Any) -> str:
        if isinstance(value, list):
            return ", ".join(map(shown, value[:8])) + (", ..." if len(value) > 8 else "")
        return f"{value:.12g}" if isinstance(value, float) else str(value)

    if law.keys() == {"dist", "low", "high"}:
        return f"{law['dist']}, {shown(law['low'])} to {shown(law['high'])}"
    return "; ".join(f"{key} {shown(value)}" for key, value in law.items()).removeprefix("dist ")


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
