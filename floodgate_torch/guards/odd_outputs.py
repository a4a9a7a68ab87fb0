"""Outputs that mislead: the marks of failed runs, runs that blew up, and long tails."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import stats

from floodgate_torch.basics.seeds import Array
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import Diagnostic

_USUAL_MARKS = (-999, -999.9, -9999, -99999, -999999, 1e20, -1e20, 1e30, -1e30, 1e99, -1e99)
_FEWEST_RUNS = 20
#: A run blew up if it lies so many times as far from the median as all but a few others.
_FAR = 100
#: Of more outputs, only so many are searched for an unusual mark.
_MOST_SEARCHED = 2000
#: The chance that some honest floor or ceiling is taken to stand apart.
_LEVEL = 1e-3
#: A usual mark is itself so unlikely that it only counts as a floor if a gap has this chance.
_PLAIN_FLOOR = 0.3


def mark_warnings(
    names: Sequence[str], lowest: Array, highest: Array, sample: Array
) -> list[Diagnostic]:
    """From each output's range, and its values in some runs, (runs, outputs)."""
    suspects: dict[float, list[tuple[str, float | None]]] = {}
    extremes = np.stack([lowest, highest], axis=1)
    marked = np.sum(np.isclose(extremes[..., None], _USUAL_MARKS, rtol=1e-7, atol=0), axis=2) > 0
    every = -(-len(names) // _MOST_SEARCHED)
    level = _LEVEL * every / max(1, len(names))
    for j, (name, values) in enumerate(zip(names, sample.T, strict=True)):
        ends = extremes[j, marked[j]].tolist()
        usual = [end for end in ends if _chance_of_gap(np.unique(values), end) < _PLAIN_FLOOR]
        for end in usual:
            suspects.setdefault(end, []).append((name, None))
        if not usual and not j % every and (value := _odd_value(values, level)) is not None:
            suspects.setdefault(value, []).append((name, float((values == value).mean())))
    causes = list(suspects.items())
    others = [name for _, found in causes[1:] for name, _ in found]
    return [_warning(value, found, len(names), others) for value, found in causes[:1]]


def _chance_of_gap(values: Array, floor: float) -> float:
    """The chance that distinct values which come down to a floor leave so wide a gap beside it.

    Their density is taken to fall linearly to zero there, as for the square root of an excess.
    Most floors are approached more closely than that.
    """
    distances = np.sort(np.abs(values[values != floor] - floor))
    nearest = distances[: max(_FEWEST_RUNS, len(distances) // 4)]
    if len(nearest) < 2:
        return 0.0
    return float((1 - (nearest[0] / nearest[-1]) ** 2) ** (len(nearest) - 1))


def _odd_value(y: Array, level: float) -> float | None:
    """One value that stands apart from an output that otherwise varies smoothly.

    A floor that the other values come down to, as of a flow that can be zero, is no such thing.
    """
    values, counts = np.unique(y, return_counts=True)
    if len(values) < _FEWEST_RUNS:
        return None
    for at in dict.fromkeys([int(counts.argmax()), 0, len(values) - 1]):
        value = float(values[at])
        count = int(counts[at])
        piled = count >= 3 * np.delete(counts, at).max()
        is_round = value in (0, -1, *_USUAL_MARKS) and (np.delete(values, at) % 1 != 0).mean() > 0.9
        if (piled or is_round) and _chance_of_gap(values, value) < level:
            return value
        inside = min(at, len(values) - 1 - at) > 0.05 * len(values)
        if piled and ((inside and is_round) or _fills_last_rows(y, value, count, level)):
            return value
    return None


def _fills_last_rows(y: Array, value: float, count: int, level: float) -> bool:
    """Whether rows were allocated and never filled. In a sorted file they are only the floor."""
    if (y[-count:] != value).any() or math.comb(len(y), count) < 1 / level:
        return False
    # Values that fall towards the last rows come down to a floor.
    distances = np.abs(y[:-count] - value)
    return bool(stats.spearmanr(np.arange(len(distances)), distances).statistic > -0.3)


def _as_failures(marks: list[str]) -> dict[str, Any]:
    """The facts that offer to take some values for the marks of failed runs."""
    options = {"failed_values": marks, "drop_failed": True}
    return {
        "failed_values": marks,
        "ways": {f"If {' or '.join(marks)} marks a failed run": options},
    }


def _warning(
    value: float, found: list[tuple[str, float | None]], outputs: int, others: list[str]
) -> Diagnostic:
    share = found[0][1]
    mark = f"{value:g}" if share is None else repr(value).removesuffix(".0")
    # In the other outputs, an ordinary number such as 0 may be real.
    only_some = share is not None and len(found) < outputs
    marks = [f"{found[0][0]}={mark}" if only_some else mark]
    return Code.FAILURE_MARK(
        outputs=[name for name, _ in found],
        **{"usual" if share is None else "value": value},
        share=share,
        **_as_failures(marks),
        others=list(dict.fromkeys(others)),
    )


def far_out(y: Array, end: float) -> dict[str, Any] | None:
    """The facts of `BLOWN_UP`, if an output's least or greatest value is such a run's."""
    values = np.unique(np.append(y[np.isfinite(y)], end))
    marks_failure = (y == end).sum() > 2 or np.isclose(end, _USUAL_MARKS, 1e-7, 0).any()
    if len(values) < _FEWEST_RUNS or marks_failure:
        return None
    order = np.abs(values - np.median(values)).argsort()[::-1]
    distances = np.abs(values[order] - np.median(values))[: max(4, min(len(values) // 20, 20) + 1)]
    gaps = np.flatnonzero(distances[:-1] > _FAR * distances[1:])
    if not len(gaps) or values[order[0]] != end:
        return None
    far, rest = values[order[: gaps[-1] + 1]], values[order[gaps[-1] + 1 :]]
    marks = [repr(value).removesuffix(".0") for value in far.tolist()]
    return {
        "low": rest.min(),
        "high": rest.max(),
        "count": len(far) - 1 or None,
        **_as_failures(marks),
    }


def long_tails(names: Sequence[str], sample: Array) -> list[Diagnostic]:
    """For positive outputs whose logarithms have no such tail."""

    def in_tail(y: Array) -> Array:
        unit = np.sort(y / np.abs(y).max(axis=0), axis=0)
        squares = (unit - unit.mean(axis=0)) ** 2
        return np.asarray(
            squares[-max(2, len(y) // 20) :].sum(axis=0) / (squares.sum(axis=0) + 1e-300)
        )

    positive = np.flatnonzero((sample > 0).all(axis=0) & (sample != sample[:1]).any(axis=0))
    if len(sample) < 2 * _FEWEST_RUNS or not len(positive):
        return []
    shares = in_tail(sample[:, positive])
    long = (shares > 0.6) & (in_tail(np.log(sample[:, positive])) < 0.45)
    if not (outputs := [names[j] for j in positive[long]]):
        return []
    return [Code.LONG_TAIL(outputs=outputs, share=shares[long].min(), log=outputs[:50])]
