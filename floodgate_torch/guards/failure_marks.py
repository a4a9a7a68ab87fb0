"""Outputs that may not be results, but a program's way to say that a run failed."""

from collections.abc import Sequence

import numpy as np

from floodgate_torch.errors import listing
from floodgate_torch.platforms import shell_line
from floodgate_torch.seeds import Array

_USUAL_MARKS = (-999, -999.9, -9999, -99999, -999999, 1e20, -1e20, 1e30, -1e30, 1e99, -1e99)
_FEWEST_RUNS = 20


def mark_warnings(names: Sequence[str], lowest: Array, highest: Array, sample: Array) -> list[str]:
    """From each output's range, and its values in some runs, (runs, outputs)."""
    suspects: dict[float, list[tuple[str, float | None]]] = {}
    for name, *ends, values in zip(names, lowest, highest, sample.T, strict=True):
        usual = [end for end in ends if np.isclose(end, _USUAL_MARKS, rtol=1e-7, atol=0).any()]
        for end in usual:
            suspects.setdefault(end, []).append((name, None))
        if not usual and (value := _odd_value(values)) is not None:
            suspects.setdefault(value, []).append((name, float((values == value).mean())))
    causes = list(suspects.items())
    others = [name for _, found in causes[1:] for name, _ in found]
    more = f" Another such value stands out in {listing(dict.fromkeys(others))}." if others else ""
    return [_worded(value, found, len(names)) + more for value, found in causes[:1]]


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


def _worded(value: float, found: list[tuple[str, float | None]], outputs: int) -> str:
    (first, share), names = found[0], listing(name for name, _ in found)
    what = f"reaches exactly {value:g}, a common mark for a failed run. If it is one"
    if share is not None:
        what = (
            f"is exactly {value:.12g} in {share:.1%} of the runs, apart from its other values. "
            "If that marks a failed run"
        )
    mark = f"{value:g}" if share is None else repr(value).removesuffix(".0")
    if share is not None and len(found) < outputs:
        mark = shell_line([f"{first}={mark}"])
    return f"{names} {what}, import the runs again with --failed-value={mark}."
