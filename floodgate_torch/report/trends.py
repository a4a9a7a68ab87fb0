"""Word how an output moves with an input. Every clause rests on the smooth bands and intervals."""

from collections.abc import Sequence

from floodgate_torch.report.wording import (
    DIRECTIONS,
    input_labels,
    output_name,
    paragraph,
    span,
    unit_of,
)
from floodgate_torch.results.answers import Effect, Estimate
from floodgate_torch.results.record import ResultRecord
from floodgate_torch.results.views import as_smooth


def trend_clause(result: ResultRecord, effect: Effect, explains: bool) -> str:
    """Word how the output's mean moves with an input. The first amount `explains` what it is."""
    name = output_name(result, effect.output)
    summary = result.summaries.get(effect.output)
    if summary and summary.event:
        name = f"the probability of {name}"
    if labels := input_labels(result, effect.input):
        return _label_trend(effect, labels, name)
    if not effect.direction:
        return ""
    words = f", and as it grows {name} {DIRECTIONS[effect.direction]}"
    size = size_of_change(effect)
    if not size:
        return words
    amount = paragraph(span(size), unit_of(result, effect.output))
    meaning = " on average, from the input's lowest quarter to its highest" if explains else ""
    return f"{words} (by {amount}{meaning})"


def _label_trend(effect: Effect, labels: Sequence[str], output: str) -> str:
    """Name the two labels whose bands lie furthest apart. The bands all hold together."""
    if not effect.lower or max(effect.lower) <= min(effect.upper):
        return ""
    highest = labels[int(effect.x[effect.lower.index(max(effect.lower))])]
    lowest = labels[int(effect.x[effect.upper.index(min(effect.upper))])]
    return f', and on average {output} is higher for "{highest}" than for "{lowest}"'


def size_of_change(effect: Effect) -> Estimate | None:
    """Return the smooth interval of a rise or a fall, if all of it lies in that direction."""
    change = effect.change
    if not change or change.smooth_lower is None or change.smooth_upper is None:
        return None
    if effect.direction == "rises" and change.smooth_lower > 0:
        return as_smooth(change)
    if effect.direction == "falls" and change.smooth_upper < 0:
        ends = -change.smooth_upper, -change.smooth_lower
        return Estimate(None, *ends, *ends)
    return None
