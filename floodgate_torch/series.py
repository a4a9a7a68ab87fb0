"""Outputs that are the steps of one quantity, along time or any other axis."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

FEWEST_STEPS = 3
UNNAMED = "the output"
_NUMBER = re.compile(r"(?:(?<![^\W_])-)?\d+(?:\.\d+)?(?:e[-+]?\d+)?")
_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_AXES = {
    "t": "time",
    "time": "time",
    "day": "day",
    "year": "year",
    "hour": "hour",
    "month": "month",
}


@dataclass(frozen=True)
class Series:
    """Some outputs, in the order of their axis.

    Attributes:
        name: What they are values of.
        axis: What the positions are.
    """

    name: str
    axis: str
    outputs: list[str]
    positions: list[float]


def series_among(outputs: Sequence[str], known: Sequence[Series] = ()) -> list[Series]:
    """Those that are `known` from coordinates, and those whose names differ in just one number."""
    found, wanted = [], set(outputs)
    for each in known:
        pairs = zip(each.positions, each.outputs, strict=True)
        found.append(_ordered(each.name, each.axis, [pair for pair in pairs if pair[1] in wanted]))
    found = [each for each in found if _is_long(each)]
    taken = {name for each in found for name in each.outputs}
    patterns: dict[tuple[str, str, bool], list[tuple[float, str]]] = {}
    for name in outputs:
        for position, number in _numbers(name):
            key = name[: number.start()], name[number.end() :], number.re is _DATE
            patterns.setdefault(key, []).append((position, name))
    for (before, after, dated), steps in sorted(patterns.items(), key=lambda item: -len(item[1])):
        name, axis = _name_and_axis(before, after)
        series = _ordered(name, "year" if dated else axis, [s for s in steps if s[1] not in taken])
        if _is_long(series):
            found.append(series)
            taken.update(series.outputs)
    return found


def _numbers(name: str) -> list[tuple[float, re.Match[str]]]:
    if date := _DATE.search(name):
        year, month, day = map(int, date[0].split("-"))
        return [(year + (month - 1 + (day - 1) / 31) / 12, date)]
    return [(float(number[0]), number) for number in _NUMBER.finditer(name)]


def _name_and_axis(before: str, after: str) -> tuple[str, str]:
    """From what stands around the number: "flow_t" is a flow along time."""
    parts = re.fullmatch(r"(.*?)(?:(?<![^\W_])([A-Za-z]+))?[\W_]*", before, re.DOTALL)
    stem, word = (parts[1], parts[2] or "") if parts else (before, "")
    axis = _AXES.get(word.lower())
    name = (stem if axis else stem + word).strip(" _-.,:=@([") or after.strip(" _-.,:)]")
    return name or UNNAMED, axis or "step"


def _ordered(name: str, axis: str, steps: list[tuple[float, str]]) -> Series:
    steps = sorted(steps)
    return Series(name, axis, [output for _, output in steps], [position for position, _ in steps])


def _is_long(series: Series) -> bool:
    distinct = all(a < b for a, b in pairwise(series.positions))
    return distinct and len(series.outputs) >= FEWEST_STEPS
