"""Outputs that mislead: the marks of failed runs, runs that blew up, and long tails."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from floodgate_torch.basics.seeds import Array
from floodgate_torch.diagnostics.diagnostic import Diagnostic
from floodgate_torch.diagnostics.wording import Code

_USUAL_MARKS = (-999, -999.9, -9999, -99999, -999999, 1e20, -1e20, 1e30, -1e30, 1e99, -1e99)
_FEWEST_RUNS = 20
#: A run blew up if it lies so many times as far from the median as all but a few others.
_FAR = 100
#: Of more outputs, only so many are searched for an unusual mark.
_MOST_SEARCHED = 2000


def mark_warnings(
    names: Sequence[str], lowest: Array, highest: Array, sample: Array
) -> list[Diagnostic]:
    """From each output's range, and its values in some runs, (runs, outputs)."""
    suspects: dict[float, list[tuple[str, float | None]]] = {}
    extremes = np.stack([lowest, highest], axis=1)
    marked = np.sum(np.isclose(extremes[..., None], _USUAL_MARKS, rtol=1e-7, atol=0), axis=2) > 0
    every = -(-len(names) // _MOST_SEARCHED)
    for j, (name, values) in enumerate(zip(names, sample.T, strict=True)):
        for end in (usual := extremes[j, marked[j]].tolist()):
            suspects.setdefault(end, []).append((name, None))
        if not usual and not j % every and (value := _odd_value(values)) is not None:
            suspects.setdefault(value, []).append((name, float((values == value).mean())))
    causes = list(suspects.items())
    others = [name for _, found in causes[1:] for name, _ in found]
    return [_warning(value, found, len(names), others) for value, found in causes[:1]]


def _odd_value(y: Array) -> float | None:
    """One value that stands apart from an output that otherwise varies smoothly.

    A floor that the other values come down to, as of a flow that can be zero, is no such thing.
    """
    values, counts = np.unique(y, return_counts=True)
    if len(values) < _FEWEST_RUNS:
        return None
    for at in dict.fromkeys([int(counts.argmax()), 0, len(values) - 1]):
        value, rest = float(values[at]), np.delete(values, at)
        gap = np.abs(rest - value).min() / rest.std()
        piled = counts[at] >= 3 * np.delete(counts, at).max()
        inside = min(at, len(values) - 1 - at) > 0.05 * len(values)
        # Rows that were allocated and never filled. In a sorted file they are only the floor.
        last = (y[-counts[at] :] == value).all() and np.ptp(np.sign(np.diff(y))) == 2
        round_alone = value in (0, -1) and (rest % 1 != 0).mean() > 0.9 and gap > 2
        if round_alone or (piled and (gap > 0.5 or last or (inside and value in (0, -1)))):
            return value
    return None


def _warning(
    value: float, found: list[tuple[str, float | None]], outputs: int, others: list[str]
) -> Diagnostic:
    first, share = found[0]
    mark = f"{value:g}" if share is None else repr(value).removesuffix(".0")
    return Code.FAILURE_MARK(
        outputs=[name for name, _ in found],
        **{"usual" if share is None else "value": value},
        share=share,
        failed_values=[f"{first}={mark}" if share is not None and len(found) < outputs else mark],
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
        "failed_values": marks,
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
