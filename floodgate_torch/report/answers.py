"""Summaries, a narrower range and a decision, in words and in tables."""

import math
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Decimal
from typing import NamedTuple

from floodgate_torch.report.captions import caption, unit_of
from floodgate_torch.report.sentences import joined
from floodgate_torch.results.record import Estimate, InputValue, ResultRecord
from floodgate_torch.results.views import varying_outputs

_MOST_DIGITS, _MOST_NAMED = 6, 3


class Table(NamedTuple):
    header: list[str]
    rows: list[list[str]]


def numbers(own: Estimate | InputValue, factor: float = 1, finest: float = 0) -> list[str]:
    """The estimate and the ends, to two digits of the width. The ends are rounded outwards.

    >>> numbers(Estimate(1234.56, 1231.02, 1239.11)), numbers(Estimate(2e-9, None, 2.113e-9))
    (['1234.6', '1231.0', '1239.2'], ['2.00e-9', '', '2.12e-9'])
    >>> numbers(Estimate(24_225_000, 24_151_000, 24_299_000))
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


def span(own: Estimate | InputValue, percent: bool = False) -> str:
    shown = numbers(own, 100, 0.01) if percent else numbers(own)
    _, lower, upper = (f"{each}%" if each and percent else each for each in shown)
    if lower and upper:
        return lower if lower == upper else f"{lower} to {upper}"
    return f"at least {lower}" if lower else f"at most {upper}" if upper else "unknown"


def summary_sentence(result: ResultRecord, output: str) -> str:
    if not (own := result.summaries.get(output)):
        return ""
    name = f"{output} ({result.derived[output]})" if output in result.derived else output
    if own.event:
        return f"The probability of {name} is {span(own.mean, percent=True)}."
    mean, sd = (f"{span(v)} {unit_of(result, output)}".strip() for v in (own.mean, own.sd))
    return f"The mean of {name} is {mean}, and its standard deviation {sd}."


def summary_table(result: ResultRecord, outputs: list[str]) -> Table:
    rows = []
    for name, own in ((n, result.summaries[n]) for n in outputs if n in result.summaries):
        others = ["", "", "", ""] if own.event else map(span, (own.sd, *own.quantiles.values()))
        rows.append([caption(result, name), span(own.mean, own.event), *others])
    return Table(
        ["output", "mean", "standard deviation", "5% quantile", "median", "95% quantile"], rows
    )


def within_sentence(result: ResultRecord) -> str:
    if not (within := result.within):
        return ""
    ranges = joined([f"{name} {part}" for name, part in within.ranges.items()], 9)
    ratios = within.variance_ratio
    steps = {name for each in result.series for name in each.outputs}
    known = [name for name in varying_outputs(result) if name in ratios]
    named = [name for name in known if name not in steps][:_MOST_NAMED]
    changes = [
        f"The variance of {name} is {span(ratios[name], percent=True)} of what it is overall."
        for name in named
    ]
    if others := [r for name in known if name not in named and (r := ratios[name].estimate)]:
        whose = "The other outputs'" if named else "The outputs'"
        changes.append(f"{whose} variances come to about {min(others):.0%} to {max(others):.0%}.")
    counts = f"{within.runs:,} of the {within.of_runs:,} runs"
    return " ".join([f"All of this is for {ranges}, which leaves {counts}.", *changes])


def ranked_values(result: ResultRecord) -> list[InputValue]:
    inputs = result.decisions.inputs if result.decisions else []
    return sorted(inputs, key=lambda own: (-own.estimate, -own.upper))


def decision_sentence(result: ResultRecord) -> str:
    if not (choice := result.decisions):
        return ""
    best, top, lead = choice.best, ranked_values(result)[0], choice.lead
    mean = f"has the {'lowest' if choice.minimize else 'highest'} mean"
    first = f"{best} {mean}, by {span(lead)}."
    if (lead.lower or 0) <= 0:
        first = f"{best} probably {mean}, but the runs leave that open: it leads by {span(lead)}."
    chance = span(choice.probability_best[best], percent=True)
    return (
        f"Among {joined(choice.options, 6)}, {first} It turns out best in {chance} of cases. "
        f"Knowing every input before the choice is worth {span(choice.all_inputs)}, and knowing "
        f"{joined([top.input])} alone {span(top)}."
    )


def decision_table(result: ResultRecord) -> Table:
    values = ranked_values(result)
    finest = max((own.upper for own in values), default=0) / 10**4
    rows = [[own.input, *numbers(own, finest=finest)] for own in values]
    return Table(["input", "worth knowing", "lower", "upper"], rows)


def option_table(result: ResultRecord) -> Table:
    chances = result.decisions.probability_best if result.decisions else {}
    rows = [
        [n, span(result.summaries[n].mean), span(own, True)]
        for n, own in chances.items()
        if n in result.summaries
    ]
    return Table(["option", "mean", "turns out best"], rows)
