"""Name the outputs that mislead: marks of failed runs, runs that blew up, and long tails."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from floodgate_torch.basics.seeds import Array, Mask
from floodgate_torch.basics.statistics import rank_correlation
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import Diagnostic

_USUAL_MARKS = (-999, -999.9, -9999, -99999, -999999, 1e20, -1e20, 1e30, -1e30, 1e99, -1e99)
#: Among fewer distinct values than this, none stands out.
_FEWEST_VALUES = 20
#: A tail is long if its 5% of the runs hold more than this share of the variance.
_LONG_TAIL_SHARE = 0.6
#: A run blew up if it lies this many times as far from the median as all but a few others.
_FAR = 100
#: Of more outputs, only this many are searched for an unusual mark.
_MOST_SEARCHED = 2000
#: The chance that some honest floor or ceiling is taken to stand apart.
_LEVEL = 1e-3
#: A usual mark is itself so unlikely that it only counts as a floor if its gap has this chance.
_PLAIN_FLOOR = 0.3


class _Suspect(NamedTuple):
    """A value that may mark a failure in an output. A usual mark is given with no share of runs."""

    output: str
    value: float
    share: float | None = None


def failure_mark_stops(
    names: Sequence[str], lowest: Array, highest: Array, sample: Array
) -> list[Diagnostic]:
    """Give one stop if some outputs hold a value that may stand for a failed run.

    Args:
        names: The outputs.
        lowest: Their least values in all the runs.
        highest: Their greatest values.
        sample: Their values in some runs, (runs, outputs).
    """
    ends = np.stack([lowest, highest], axis=1)
    usual = _is_usual_mark(ends)
    stride = math.ceil(len(names) / _MOST_SEARCHED)
    suspects = []
    for j, (name, y) in enumerate(zip(names, sample.T, strict=True)):
        marks = [end for end in ends[j, usual[j]] if _gap_chance(np.unique(y), end) < _PLAIN_FLOOR]
        suspects += [_Suspect(name, mark) for mark in marks]
        if marks or j % stride:
            continue
        value = _odd_value(y, _LEVEL * stride / len(names))
        if value is not None:
            suspects.append(_Suspect(name, value, (y == value).mean()))
    return [_mark_stop(suspects, len(names))] if suspects else []


def _mark_stop(suspects: list[_Suspect], output_count: int) -> Diagnostic:
    """Word the stop for the first suspected value, and name the outputs that have other ones."""
    output, value, share = suspects[0]
    outputs = [suspect.output for suspect in suspects if suspect.value == value]
    others = dict.fromkeys(suspect.output for suspect in suspects if suspect.value != value)
    facts: dict[str, Any]
    if share is None:
        facts = {"usual": value} | _ways_to_drop([f"{value:g}"])
    else:
        # In the other outputs, an ordinary number such as 0 may be real.
        prefix = f"{output}=" if len(outputs) < output_count else ""
        facts = {"value": value, "share": share} | _ways_to_drop([prefix + _exact_text(value)])
    return Code.FAILURE_MARK(outputs=outputs, **facts, others=list(others))


def _is_usual_mark(values: Array | float) -> Mask:
    close = np.isclose(np.expand_dims(values, -1), _USUAL_MARKS, rtol=1e-7, atol=0)
    return np.asarray(close.any(axis=-1))


def _gap_chance(values: Array, floor: float) -> float:
    """Give the chance that distinct values which come down to a floor leave so wide a gap.

    Their density is taken to fall linearly to zero there, as for the square root of an excess.
    Most floors are approached more closely than that.
    """
    distances = np.sort(np.abs(values[values != floor] - floor))
    nearest = distances[: max(_FEWEST_VALUES, len(distances) // 4)]
    if len(nearest) < 2:
        return 0.0
    return float((1 - (nearest[0] / nearest[-1]) ** 2) ** (len(nearest) - 1))


def _odd_value(y: Array, level: float) -> float | None:
    """Find one value that stands apart from an output that otherwise varies smoothly.

    The commonest, the least and the greatest value are tried. A floor that the other values come
    down to, as of a flow that can be zero, does not stand apart.
    """
    values, counts = np.unique(y, return_counts=True)
    if len(values) < _FEWEST_VALUES:
        return None
    last = len(values) - 1
    for rank in dict.fromkeys([int(counts.argmax()), 0, last]):
        value = float(values[rank])
        count = int(counts[rank])
        piled = count >= 3 * np.delete(counts, rank).max()
        is_round = (
            value in (0, -1, *_USUAL_MARKS) and (np.delete(values, rank) % 1 != 0).mean() > 0.9
        )
        if (piled or is_round) and _gap_chance(values, value) < level:
            return value
        inside = min(rank, last - rank) > 0.05 * len(values)
        if piled and ((inside and is_round) or _fills_last_rows(y, value, count, level)):
            return value
    return None


def _fills_last_rows(y: Array, value: float, count: int, level: float) -> bool:
    """Tell whether the rows with this value were allocated at the end, and never filled."""
    if (y[-count:] != value).any() or math.comb(len(y), count) < 1 / level:
        return False
    # In a sorted file the values fall towards the last rows, which are then only a floor.
    distances = np.abs(y[:-count] - value)
    return rank_correlation(np.arange(len(distances)), distances) > -0.3


def blown_up_stops(output: str, sample: Array, extreme: float, place: str) -> list[Diagnostic]:
    """Give a stop if an output's least or greatest value lies far beyond nearly all others.

    Args:
        output: The output's name.
        sample: Its values in some runs.
        extreme: Its least or its greatest value in all runs.
        place: Where that value is.
    """
    values = np.unique(np.append(sample[np.isfinite(sample)], extreme))
    marks_failure = (sample == extreme).sum() > 2 or _is_usual_mark(extreme)
    if len(values) < _FEWEST_VALUES or marks_failure:
        return []
    distances = np.abs(values - np.median(values))
    order = distances.argsort()[::-1]
    most_blown_up = np.clip(len(values) // 20, 3, 20)
    farthest = distances[order[: most_blown_up + 1]]
    gaps = np.flatnonzero(farthest[:-1] > _FAR * farthest[1:])
    if not len(gaps) or values[order[0]] != extreme:
        return []
    far, rest = np.split(values[order], [gaps[-1] + 1])
    stop = Code.BLOWN_UP(
        place=place,
        output=output,
        value=extreme,
        low=rest.min(),
        high=rest.max(),
        count=len(far) - 1 or None,
        **_ways_to_drop([_exact_text(value) for value in far.tolist()]),
    )
    return [stop]


def _exact_text(value: float) -> str:
    return repr(value).removesuffix(".0")


def _ways_to_drop(marks: list[str]) -> dict[str, Any]:
    """Give the facts that offer to take some values for the marks of failed runs."""
    options = {"failed_values": marks, "drop_failed": True}
    ways = {f"If {' or '.join(marks)} marks a failed run": options}
    return {"failed_values": marks, "ways": ways}


def long_tail_notes(names: Sequence[str], sample: Array) -> list[Diagnostic]:
    """Note the outputs of which one tail holds most of the variance, and if a logarithm helps."""
    if len(sample) < 2 * _FEWEST_VALUES:
        return []
    # An event has no tail, however rare it is.
    in_between = (sample > sample.min(axis=0)) & (sample < sample.max(axis=0))
    columns = np.flatnonzero(in_between.any(axis=0))
    values = sample[:, columns]
    shares = _tail_shares(values)
    is_long = shares > _LONG_TAIL_SHARE
    if not is_long.any():
        return []
    outputs = np.array(names)[columns[is_long]]
    values = values[:, is_long]
    is_cured = np.asarray((values > 0).all(axis=0))
    logarithms = np.log(values[:, is_cured])
    is_cured[is_cured] = _tail_shares(logarithms) < 0.45
    log = outputs[is_cured][:50].tolist() or None
    return [Code.LONG_TAIL(outputs=outputs, share=shares[is_long].min(), log=log)]


def _tail_shares(y: Array) -> Array:
    """Give the share of each column's variance that lies in its heavier tail of 5%."""
    scaled = np.sort(y / np.abs(y).max(axis=0), axis=0)
    squares = (scaled - scaled.mean(axis=0)) ** 2
    count = len(y) // 20
    in_tail = np.maximum(squares[:count].sum(axis=0), squares[-count:].sum(axis=0))
    return np.asarray(in_tail / (squares.sum(axis=0) + 1e-300))
