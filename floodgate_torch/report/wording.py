"""Write names and numbers as the reader sees them.

The ends of an interval are always rounded outwards, so that the printed interval still holds.
"""

import math
from collections.abc import Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Decimal
from typing import Any, NamedTuple

import numpy as np

from floodgate_torch.inputs.naming import joined_name, target_name
from floodgate_torch.results.answers import (
    Answer,
    DependentGroup,
    Estimate,
    InputValue,
    Interval,
    Share,
)
from floodgate_torch.results.record import ResultRecord
from floodgate_torch.results.views import as_smooth
from floodgate_torch.runs.outputs import OutputSpec

#: Every figure, page and text carries these words, by which we know the file for ours.
MAKER = "Made by floodgate-torch"
#: No width under 0.001 is worth printing for an index.
MOST_PLACES = 3
#: A ranked figure, and a table for a paper, has at most so many rows, and so fits on a page.
MOST_RANKED = 25
UNBOUNDED = "not bounded by these runs"
#: An estimate of an index means nothing beside an interval that is wider than this.
_USELESS_WIDTH = 0.9
_MOST_DIGITS = 6
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")

#: These are the words for the `direction` of an effect.
DIRECTIONS = {"rises": "rises", "falls": "falls", "neither": "rises and falls", None: ""}

#: An amount is an answer in any units. Unlike a share of the variance, it may have an open end.
Amount = Answer | Estimate | InputValue


class IndexWords(NamedTuple):
    """How a kind of index is spoken of.

    Attributes:
        name: Its name, in the singular.
        meaning: A sentence that explains it to a newcomer.
        verb, whole: A target `verb` some share of the `whole`.
    """

    name: str
    meaning: str
    verb: str
    whole: str = "the variance"


INDEX_WORDS = {
    "total": IndexWords(
        "total index",
        "A total index is the share of the output's variance that an input is involved in, alone "
        "or with others.",
        "is involved in",
    ),
    "first": IndexWords(
        "first-order index",
        "A first-order index is the share of the variance that an input explains alone, so a small "
        "one does not show that the input is negligible.",
        "alone explains",
    ),
    "shapley": IndexWords(
        "Shapley effect",
        "A Shapley effect is an input's fair share of the output's variance, with what inputs do "
        "together divided among them.",
        "accounts for",
    ),
    "interaction": IndexWords(
        "interaction",
        "An interaction is the share of the output's variance that needs both inputs of a pair.",
        "makes up",
    ),
    "distribution": IndexWords(
        "distribution index",
        "A distribution index says how far knowing an input moves the output's whole distribution, "
        "from 0 to 1.",
        "alone explains",
        "the variation of the whole distribution",
    ),
}


class Printed(NamedTuple):
    """The five numbers of an answer, rounded for a table."""

    estimate: str
    lower: str
    upper: str
    smooth_lower: str
    smooth_upper: str


def stored_inputs(result: ResultRecord) -> dict[str, Any]:
    """Return the content of the file of inputs, as the result keeps it."""
    return result.provenance.get("law", {})


def label_of(result: ResultRecord, name: str) -> str:
    """Return the label that the file of inputs gives a target or an output, or else its name."""
    labels = stored_inputs(result).get("labels", {})
    tied = stored_inputs(result).get("tied", {})
    for leader, columns in tied.items():
        together = joined_name([labels.get(column, column) for column in (leader, *columns)])
        labels = {target_name(leader, tied): together} | labels | {leader: together}
    pair = result.pairs.get(name, [])
    if labels.keys() & pair:
        return " × ".join(labels.get(target, target) for target in pair)
    if name not in labels and (series := _map_with(result, name)):
        return _cell_name(label_of(result, series.name), series, series.outputs.index(name))
    return str(labels.get(name, name))


def output_name(result: ResultRecord, output: str) -> str:
    """Name a cell of a map by its coordinates, and any other output by its own name."""
    series = _map_with(result, output)
    return _cell_name(series.name, series, series.outputs.index(output)) if series else output


def cell_names(result: ResultRecord) -> dict[str, str]:
    """Give the `output_name` of every cell of every map."""
    return {
        cell: _cell_name(series.name, series, step)
        for series in result.series
        if series.grid
        for step, cell in enumerate(series.outputs)
    }


def _map_with(result: ResultRecord, cell: str) -> OutputSpec | None:
    maps = (series for series in result.series if series.grid)
    return next((series for series in maps if cell in series.outputs), None)


def _cell_name(quantity: str, series: OutputSpec, step: int) -> str:
    return f"{quantity} at {place_in_words(series, step)}"


def place_in_words(series: OutputSpec, step: int) -> str:
    """Give the coordinates of one step of a series, or of one cell of a map."""
    grid = series.grid or series.layout[0]
    cell = int(series.positions[step]) if series.grid else step
    positions = enumerate(np.unravel_index(cell, grid.shape))
    return ", ".join(
        f"{grid.dims[dim]} {grid.position_text(dim, int(at))}" for dim, at in positions
    )


def unit_of(result: ResultRecord, name: str) -> str:
    """Return the unit of an input or an output. A cell has that of its map."""
    units = stored_inputs(result).get("units", {})
    series = _map_with(result, name)
    return str(units.get(name, units.get(series.name, "") if series else ""))


def input_labels(result: ResultRecord, name: str) -> list[str]:
    """List the labels that an input takes. One that is a number has none."""
    spec = stored_inputs(result).get("inputs", {}).get(name, {})
    return [str(label) for label in spec.get("labels") or ()]


def label_with_unit(result: ResultRecord, name: str) -> str:
    label = label_of(result, name)
    unit = unit_of(result, name)
    return f"{label} ({unit})" if unit else label


def index_name(index: str) -> str:
    """Name a kind of index in the singular, as in "total index"."""
    return INDEX_WORDS[index].name if index in INDEX_WORDS else f"{index} index"


def index_kinds(result: ResultRecord) -> tuple[str, ...]:
    """List the kinds of index that a report shows, with any first-order ones beside the total."""
    beside = result.first_order.intervals if result.first_order else []
    return tuple(dict.fromkeys(interval.index for interval in result.intervals + beside))


def target_noun(index: str) -> str:
    """Say what a kind of index is about."""
    return "pair" if index == "interaction" else "input"


def capitalized(words: str) -> str:
    """Raise the first letter, and leave the others as they are."""
    return words[:1].upper() + words[1:]


def listed(names: Sequence[str], most: int = 4) -> str:
    """Join names for a sentence, and quote those that hold commas.

    >>> listed(["a", "b, c"]), listed("abcde")
    ('a and "b, c"', 'a, b, c and 2 others')
    """
    names = [f'"{name}"' if "," in name else name for name in names]
    if len(names) > most:
        names[most - 1 :] = [f"{len(names) - most + 1} others"]
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]}"


def paragraph(*sentences: str) -> str:
    """Join the sentences that are not empty."""
    return " ".join(filter(None, sentences))


def stride(count: int, most: int) -> int:
    """Give the step that picks at most `most` of `count` things, evenly spread."""
    return max(1, math.ceil(count / most))


def confidence(result: ResultRecord) -> str:
    return f"{100 * (1 - result.alpha):g}%"


def places_for_two_digits(value: float) -> int:
    return max(0, 1 - math.floor(math.log10(max(value, 1e-9))))


def percent(share: float) -> str:
    """Write a share with two digits, down to a thousandth of a percent."""
    if 0 <= share < 1e-5:
        return "under 0.001%"
    return f"{100 * share:.{places_for_two_digits(100 * share)}f}%"


def rounded_up(value: float, places: int) -> str:
    return f"{math.ceil(value * 10**places) / 10**places:.{places}f}"


def outwards(lower: float, upper: float, places: int = MOST_PLACES) -> tuple[str, str]:
    """Round the ends of a share outwards, so that they still hold and never meet.

    >>> outwards(0.4617, 0.4771), outwards(0, 0), outwards(1, 1)
    (('0.461', '0.478'), ('0.000', '0.001'), ('0.999', '1.000'))
    """
    half_step = 10**-places / 2
    lower = math.floor(min(lower, 1 - half_step) * 10**places) / 10**places
    return f"{lower:.{places}f}", rounded_up(max(upper, lower + half_step), places)


def shown_estimate(interval: Interval) -> float | None:
    """Return an index's estimate, or None if even its smooth interval allows nearly any value."""
    is_useless = interval.smooth_upper - interval.smooth_lower > _USELESS_WIDTH
    return None if is_useless else interval.estimate


def printed_index(interval: Interval, places: int) -> Printed:
    estimate = shown_estimate(interval)
    return Printed(
        "-" if estimate is None else f"{estimate:.{places}f}",
        *outwards(interval.lower, interval.upper, places),
        *outwards(interval.smooth_lower, interval.smooth_upper, places),
    )


def share_span(share: Interval | DependentGroup | Share) -> str:
    """Word the ends of a share of the variance, to a tenth of a percent at the finest."""
    places = 1 if share.upper - share.lower < 0.05 else 0
    ends = outwards(share.lower, share.upper, places + 2)
    return " to ".join(f"{100 * float(end):.{places}f}%" for end in ends)


def share_at_most(upper: float) -> str:
    """Round a bound on a share upwards.

    >>> share_at_most(0.0151), share_at_most(0.401), share_at_most(0)
    ('1.6%', '41%', '0.1%')
    """
    places = 1 if upper < 0.05 else 0
    return f"{100 * float(outwards(0, upper, places + 2)[1]):.{places}f}%"


def both_share_spans(share: DependentGroup | Share) -> str:
    """Word a share's interval, and after it the smooth one if that reads differently."""
    wider = share_span(share)
    smooth = share_span(as_smooth(share))
    return wider if smooth == wider else f"{wider} ({smooth} if smooth)"


def rounded_amount(amount: Amount, factor: float = 1, finest: float = 0) -> list[str]:
    """Round the estimate and the two ends to two digits of the width. An open end is empty.

    Args:
        factor: Multiply the numbers by this first.
        finest: Show no digit that is much finer than this.

    >>> rounded_amount(Estimate(1234.56, 1231.02, 1239.11, 1234, 1235))
    ['1234.6', '1231.0', '1239.2']
    >>> rounded_amount(Estimate(2e-9, None, 2.113e-9, None, 2.1e-9))
    ['2.00e-9', '', '2.12e-9']
    >>> rounded_amount(Estimate(24_225_000, 24_151_000, 24_299_000, 24_200_000, 24_250_000))
    ['2.422e7', '2.415e7', '2.430e7']
    """
    values = [amount.estimate, amount.lower, amount.upper]
    known = [factor * value for value in values if value is not None] or [0.0]
    size = max(map(abs, known))
    width = max(max(known) - min(known), size * 10 ** (2 - _MOST_DIGITS), 10 * finest)
    step = Decimal(1).scaleb(math.floor(math.log10(width)) - 1 if width else 0)
    style = ",f" if size >= 1e4 else "f"
    if not 1e-4 <= max(size, width) < 1e6:
        style = "e"

    def written(value: float | None, rounding: str) -> str:
        if value is None:
            return ""
        number = Decimal(f"{factor * value:.13g}").quantize(step, rounding)
        return format(number, style).replace("e+", "e") if number else "0"

    return list(map(written, values, (ROUND_HALF_EVEN, ROUND_FLOOR, ROUND_CEILING)))


def printed_amount(amount: Amount, finest: float = 0) -> Printed:
    """Round the five numbers. The estimate has the digits of the smooth ends, and lies in them."""
    _, *ends = rounded_amount(amount, finest=finest)
    estimate, *smooth_ends = rounded_amount(as_smooth(amount), finest=finest)
    return Printed(estimate or "-", *(end or "open" for end in ends + smooth_ends))


def span(amount: Amount, in_percent: bool = False, finest: float = 0) -> str:
    """Word `lower` and `upper`, either of which may be open."""
    _, lower, upper = rounded_amount(amount, finest=finest)
    sign = ""
    if in_percent:
        _, lower, upper = rounded_amount(amount, 100, finest=0.01)
        sign = "%"
    if lower and upper:
        return f"{lower}{sign} to {upper}{sign}"
    if upper:
        return f"at most {upper}{sign}"
    return f"at least {lower}{sign}" if amount.lower else UNBOUNDED


def smooth_span(amount: Amount, in_percent: bool = False) -> str:
    """Word the smooth interval. Its digits stop at about a hundredth of the wider one's width."""
    width = 0 if amount.lower is None or amount.upper is None else amount.upper - amount.lower
    return span(as_smooth(amount), in_percent, finest=width / 100)


def both_spans(amount: Amount, in_percent: bool = False, unit: str = "") -> str:
    """Word an amount's interval, and after it the smooth one if that reads differently.

    >>> both_spans(Estimate(2.0, 1.0, None, 1.9, 2.1), unit="m")
    'at least 1.0 m (1.90 to 2.10 if smooth)'
    """
    wider = span(amount, in_percent)
    smooth = smooth_span(amount, in_percent)
    words = wider if wider == UNBOUNDED else paragraph(wider, unit)
    return words if smooth == wider else f"{words} ({smooth} if smooth)"


def typeset(value: float) -> str:
    """Write a number as a paper prints it, to at most twelve digits.

    >>> typeset(1200.0), typeset(1.9e11), typeset(1e-6), typeset(1e6 + 2), typeset(0.05)
    ('1200', '1.9×10¹¹', '10⁻⁶', '1000002', '0.05')
    """
    mantissa, exponent = f"{value:.11e}".split("e")
    mantissa = mantissa.rstrip("0").rstrip(".")
    power = int(exponent)
    if -5 < power < 5 or 0 < power <= len(mantissa):
        # Adding zero turns -0 into 0.
        return np.format_float_positional(float(f"{mantissa}e{power}") + 0.0, trim="-")
    return f"{mantissa}×".removeprefix("1×") + f"10{str(power).translate(_SUPERSCRIPTS)}"
