"""A result's intervals, ranked and rounded."""

import math

from floodgate_torch.basics.names import name_positions
from floodgate_torch.results.record import Interval, ResultRecord
from floodgate_torch.results.views import aggregated_outputs

#: No width under 0.001 is worth printing for an index.
MOST_PLACES = 3
#: An estimate means nothing beside an interval that is wider than this.
_SAYS_NOTHING = 0.9
SMOOTH_COLUMN = "smooth interval"
INDEX_NAMES = {
    "total": "total index",
    "first": "first-order index",
    "shapley": "Shapley effect",
    "interaction": "interaction",
}


def chosen_output(result: ResultRecord, output: str | None) -> str:
    return result.outputs[
        0 if output is None else name_positions([output], result.outputs, "output")[0]
    ]


def ranked(result: ResultRecord, output: str) -> list[list[Interval]]:
    """Each target's intervals (total before first-order), the largest target first."""
    targets: dict[str, list[Interval]] = {}
    for interval in result.intervals:
        if interval.output == output:
            targets.setdefault(interval.input, []).append(interval)
    return sorted(targets.values(), key=lambda own: (-(own[0].estimate or 0), -own[0].upper))


def decimals(result: ResultRecord, output: str) -> int:
    """Two places do for an output whose intervals are all wide."""
    widths = (i.smooth_upper - i.smooth_lower for i in result.intervals if i.output == output)
    return MOST_PLACES if min(widths) < 0.1 else 2


def shown_estimate(interval: Interval) -> float | None:
    """None if it is undefined, or if the interval allows nearly any value."""
    return None if interval.upper - interval.lower > _SAYS_NOTHING else interval.estimate


def rounded(interval: Interval, places: int) -> list[str]:
    """Give the estimate, the two ends and the two smooth ends."""
    estimate = shown_estimate(interval)
    return [
        "-" if estimate is None else f"{estimate:.{places}f}",
        *outwards(interval.lower, interval.upper, places),
        *outwards(interval.smooth_lower, interval.smooth_upper, places),
    ]


def outwards(lower: float, upper: float, places: int) -> tuple[str, str]:
    """Round the ends of a share outwards, so that they still hold and never meet.

    >>> outwards(0.4617, 0.4771, 3), outwards(0, 0, 3), outwards(1, 1, 3)
    (('0.461', '0.478'), ('0.000', '0.001'), ('0.999', '1.000'))
    """
    half_step = 10**-places / 2
    low = below(min(lower, 1 - half_step), places)
    return low, above(max(upper, float(low) + half_step), places)


def below(value: float, places: int) -> str:
    return f"{math.floor(value * 10**places) / 10**places:.{places}f}"


def above(value: float, places: int) -> str:
    return f"{math.ceil(value * 10**places) / 10**places:.{places}f}"


def places_for_two_digits(value: float) -> int:
    return max(0, 1 - math.floor(math.log10(max(value, 1e-9))))


def table(result: ResultRecord, output: str) -> tuple[list[str], list[list[str]]]:
    """The header and the ranked rows for one output."""
    order = ranked(result, output)
    places = decimals(result, output)
    screening = result.screening.get(output)
    header = ["pair" if order[0][0].index == "interaction" else "input"]
    for interval in order[0]:
        header += [INDEX_NAMES[interval.index].split()[0], "lower", "upper"]
        header += [SMOOTH_COLUMN] * result.allows_for_unseen
    rows = [[intervals[0].input] for intervals in order]
    for row, intervals in zip(rows, order, strict=True):
        for interval in intervals:
            *cells, smooth_lower, smooth_upper = rounded(interval, places)
            row += cells + [f"{smooth_lower} to {smooth_upper}"] * result.allows_for_unseen
    if screening:
        return [*header, "verdict"], [[*row, screening.verdicts[row[0]]] for row in rows]
    return header, rows


def peaks(result: ResultRecord) -> dict[str, Interval]:
    """For each target, its interval in the output where it surely matters most."""
    index, best = result.intervals[0].index, dict[str, Interval]()
    outputs = set(aggregated_outputs(result))
    for own in (each for each in result.intervals if each.output in outputs):
        if own.index == index and own.lower > (best[own.input].lower if own.input in best else 0):
            best[own.input] = own
    return best
