"""A result's intervals, ranked and rounded."""

import math
from collections.abc import Callable

from floodgate_torch.basics.names import positions
from floodgate_torch.results.record import Interval, ResultRecord
from floodgate_torch.results.views import aggregated_outputs

_MOST_PLACES = 5
INDEX_NAMES = {
    "total": "total index",
    "first": "first-order index",
    "shapley": "Shapley effect",
    "interaction": "interaction",
}


def chosen_output(result: ResultRecord, output: str | None) -> str:
    return result.outputs[0 if output is None else positions([output], result.outputs, "output")[0]]


def ranked(result: ResultRecord, output: str) -> list[list[Interval]]:
    """Each target's intervals (total before first-order), the largest target first."""
    targets: dict[str, list[Interval]] = {}
    for interval in result.intervals:
        if interval.output == output:
            targets.setdefault(interval.input, []).append(interval)
    return sorted(targets.values(), key=lambda own: (-(own[0].estimate or 0), -own[0].upper))


def decimals(result: ResultRecord, output: str) -> int:
    """Enough places to show the typical width with two digits."""
    widths = sorted(i.upper - i.lower for i in result.intervals if i.output == output)
    return min(7, max(3, places_for_two_digits(widths[len(widths) // 2])))


def rounding(result: ResultRecord, output: str) -> Callable[[Interval], tuple[str, str, str]]:
    """Each interval gets two digits of its own width, but at most one more than the widest."""
    widest = max(i.upper - i.lower for i in result.intervals if i.output == output)
    most = min(_MOST_PLACES, places_for_two_digits(widest) + 1)
    return lambda own: rounded(own, min(most, max(2, places_for_two_digits(own.upper - own.lower))))


def rounded(interval: Interval, places: int) -> tuple[str, str, str]:
    """The estimate and the ends. The ends are rounded outwards, so that they still hold."""
    estimate = "-" if interval.estimate is None else f"{interval.estimate:.{places}f}"
    return estimate, below(interval.lower, places), above(interval.upper, places)


def below(value: float, places: int) -> str:
    return f"{math.floor(value * 10**places) / 10**places:.{places}f}"


def above(value: float, places: int) -> str:
    return f"{math.ceil(value * 10**places) / 10**places:.{places}f}"


def places_for_two_digits(value: float) -> int:
    return max(0, 1 - math.floor(math.log10(max(value, 1e-9))))


def table(result: ResultRecord, output: str) -> tuple[list[str], list[list[str]]]:
    """The header and the ranked rows for one output."""
    order, shown = ranked(result, output), rounding(result, output)
    screening = result.screening.get(output)
    header = ["pair" if order[0][0].index == "interaction" else "input"]
    for interval in order[0]:
        header += [INDEX_NAMES[interval.index].split()[0], "lower", "upper"]
    rows = [[own[0].input, *(text for i in own for text in shown(i))] for own in order]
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
