"""Summaries, a narrower range and a decision, in words and in tables."""

import math
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Decimal
from typing import NamedTuple

from floodgate_torch.report.captions import caption, unit_of
from floodgate_torch.report.caveats import condition, dropped_runs
from floodgate_torch.report.phrases import joined
from floodgate_torch.report.tables import SMOOTH_COLUMN
from floodgate_torch.results.record import Estimate, InputValue, ResultRecord
from floodgate_torch.results.views import as_smooth, varying_outputs

_MOST_DIGITS, _MOST_NAMED = 6, 3
_OPEN = "not bounded by these runs"


class Table(NamedTuple):
    header: list[str]
    rows: list[list[str]]


def numbers(own: Estimate | InputValue, factor: float = 1, finest: float = 0) -> list[str]:
    """The estimate and the ends, to two digits of the width. The ends are rounded outwards.

    >>> numbers(Estimate(1234.56, 1231.02, 1239.11, 1234, 1235))
    ['1234.6', '1231.0', '1239.2']
    >>> numbers(Estimate(2e-9, None, 2.113e-9, None, 2.1e-9))
    ['2.00e-9', '', '2.12e-9']
    >>> numbers(Estimate(24_225_000, 24_151_000, 24_299_000, 24_200_000, 24_250_000))
    ['2.422e7', '2.415e7', '2.430e7']
    """
    values = [None if v is None else v * factor for v in (own.estimate, own.lower, own.upper)]
    known = [each for each in values if each is not None] or [0.0]
    size = max(map(abs, known))
    unit = max(max(known) - min(known), size * 10 ** (2 - _MOST_DIGITS), 10 * finest)
    step = Decimal(1).scaleb(math.floor(math.log10(unit)) - 1 if unit else 0)
    style = "f" if size == 0 or 1e-4 <= max(size, unit) < 1e6 else "e"
    style = ",f" if style == "f" and size >= 1e4 else style
    ways = zip(values, (ROUND_HALF_EVEN, ROUND_FLOOR, ROUND_CEILING), strict=True)
    rounded = (None if v is None else Decimal(f"{v:.13g}").quantize(step, way) for v, way in ways)
    return [
        "" if each is None else format(each, style).replace("e+", "e") if each else "0"
        for each in rounded
    ]


def span(
    answer: Estimate | InputValue, percent: bool = False, unit: str = "", finest: float = 0
) -> str:
    """Word `lower` and `upper`, either of which may be open."""
    shown = numbers(answer, 100, 0.01) if percent else numbers(answer, finest=finest)
    _, lower, upper = (f"{each}%" if each and percent else each for each in shown)
    if lower and upper:
        words = f"{lower} to {upper}"
    elif upper:
        words = f"at most {upper}"
    elif answer.lower:
        words = f"at least {lower}"
    else:
        return _OPEN
    return f"{words} {unit}".strip()


def _smooth_span(answer: Estimate | InputValue, percent: bool = False) -> str:
    """Its digits stop at about a hundredth of the wider interval's width."""
    width = 0 if answer.lower is None or answer.upper is None else answer.upper - answer.lower
    return span(as_smooth(answer), percent, finest=width / 100)


def both_spans(answer: Estimate | InputValue, percent: bool = False, unit: str = "") -> str:
    """Word the interval, and after it the smooth one if that reads differently.

    >>> both_spans(Estimate(2.0, 1.0, None, 1.9, 2.1), unit="m")
    'at least 1.0 m (1.90 to 2.10 if smooth)'
    """
    smooth = _smooth_span(answer, percent)
    if smooth == span(answer, percent):
        return span(answer, percent, unit)
    return f"{span(answer, percent, unit)} ({smooth} if smooth)"


def summary_sentence(result: ResultRecord, output: str) -> str:
    if not (summary := result.summaries.get(output)):
        return ""
    name = f"{output} ({result.derived[output]})" if output in result.derived else output
    if summary.event:
        return f"The probability of {name} is {both_spans(summary.mean, percent=True)}."
    unit = unit_of(result, output)
    start = "Over the runs that succeeded, the" if dropped_runs(result, output) else "The"
    mean = f"{start} mean of {name} is {both_spans(summary.mean, unit=unit)}"
    if summary.sd.estimate is None:
        return f"{mean}, and it may have no finite variance."
    return f"{mean}, and its standard deviation {both_spans(summary.sd, unit=unit)}."


def summary_table(result: ResultRecord, outputs: list[str]) -> Table:
    """Each output has a row, and under it one of its smooth intervals."""
    header = ["output", "mean", "standard deviation", "5% quantile", "median", "95% quantile"]
    rows = []
    for name in filter(result.summaries.__contains__, outputs):
        summary = result.summaries[name]
        answers = [summary.mean]
        if not summary.event:
            answers += [summary.sd, *summary.quantiles.values()]
        blanks = [""] * (len(header) - 1 - len(answers))
        spans = [span(each, summary.event) for each in answers]
        rows.append([caption(result, name), *spans, *blanks])
        if result.allows_for_unseen:
            spans = [_smooth_span(each, summary.event) for each in answers]
            rows.append(["… if smooth", *spans, *blanks])
    return Table(header, rows)


def within_sentence(result: ResultRecord) -> str:
    if not (within := result.within):
        return ""
    ranges = joined([f"{name} {part}" for name, part in within.ranges.items()], 9)
    ratios = within.variance_ratio
    steps = {name for each in result.series for name in each.outputs}
    known = [name for name in varying_outputs(result) if name in ratios]
    named = [name for name in known if name not in steps][:_MOST_NAMED]
    changes = [
        f"The variance of {name} is {both_spans(ratios[name], percent=True)} of what it is overall."
        for name in named
        if span(ratios[name]) != _OPEN
    ]
    if others := [r for name in known if name not in named and (r := ratios[name].estimate)]:
        whose = "The other outputs'" if named else "The outputs'"
        changes.append(f"{whose} variances come to about {min(others):.0%} to {max(others):.0%}.")
    counts = f"{within.runs:,} of the {within.of_runs:,} runs"
    return " ".join([f"All of this is for {ranges}, which leaves {counts}.", *changes])


def ranked_values(result: ResultRecord) -> list[InputValue]:
    inputs = result.decisions.inputs if result.decisions else []
    return sorted(inputs, key=lambda value: (-value.estimate, -(value.smooth_upper or 0)))


def decision_sentence(result: ResultRecord) -> str:
    """It names a winner only if the whole interval of its lead lies above zero."""
    if not (choice := result.decisions):
        return ""
    best = choice.best
    top = ranked_values(result)[0]
    lead = both_spans(choice.lead)
    mean = f"has the {'lowest' if choice.minimize else 'highest'} mean"
    verdict = f"the runs leave open which {mean}: the lead of {best} is {lead}"
    if choice.lead.lower is not None and choice.lead.lower > 0:
        verdict = f"{best} {mean}, {condition(result)}. Its lead is {lead}"
    chance = both_spans(choice.probability_best[best], percent=True)
    scope = " The means are those of the runs that succeeded." if dropped_runs(result, best) else ""
    return (
        f"Among {joined(choice.options, 6)}, {verdict}. The share of cases in which {best} turns "
        f"out best is {chance}. The worth of knowing every input before the choice is "
        f"{both_spans(choice.all_inputs)}, and that of {joined([top.input])} alone "
        f"{both_spans(top)}.{scope}"
    )


def decision_table(result: ResultRecord) -> Table:
    values = ranked_values(result)
    finest = max((value.upper or value.smooth_upper or 0 for value in values), default=0) / 10**4
    header = ["input", "worth knowing", "lower", "upper"]
    rows = []
    for value in values:
        row = [value.input, *(cell or "open" for cell in numbers(value, finest=finest))]
        if result.allows_for_unseen:
            _, lower, upper = numbers(as_smooth(value), finest=finest)
            row.append(f"{lower} to {upper or 'open'}")
        rows.append(row)
    return Table(header + [SMOOTH_COLUMN] * result.allows_for_unseen, rows)


def option_table(result: ResultRecord) -> Table:
    chances = result.decisions.probability_best if result.decisions else {}
    rows = [
        [name, both_spans(result.summaries[name].mean), both_spans(chance, percent=True)]
        for name, chance in chances.items()
        if name in result.summaries
    ]
    return Table(["option", "mean", "turns out best"], rows)
