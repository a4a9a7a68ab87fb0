"""Whether the last line of a text file was cut, as by a full disk or a killed job."""

import re
from collections.abc import Sequence

import numpy as np

_NUMBER = re.compile(r"[-+]?(\d*)[.,]?(\d*)([ed][-+]?\d*)?", re.IGNORECASE)
#: Losing what follows so many digits changes no index.
_ENOUGH_DIGITS = 5


def looks_cut(cell: str, above: Sequence[str]) -> bool:
    """Judge the last cell of a file that has no final newline, by the cells above it."""
    own = _NUMBER.fullmatch(cell.strip())
    others = [found for text in above if (found := _NUMBER.fullmatch(text.strip()))]
    others = [found for found in others if found[1] or found[2]]
    if not own or len(others) < max(3, len(above) / 2):
        return False
    if not (own[1] or own[2]):
        return len(others) == len(above)
    exponents = [len(found[3]) for found in others if found[3]]
    if own[3]:
        return not own[3][-1].isdigit() or len(own[3]) < min(exponents, default=0)
    if exponents and (len(exponents) == len(others) or _size(own) > 10 * max(map(_size, others))):
        return True
    # An exact zero is often written in short among long numbers.
    others = [found for found in others if not found[3] and (_size(found) or not _size(own))]
    part = 2 if any(found[2] for found in others) else 1
    lengths = np.array([len(found[part]) for found in others] or [0])
    if np.ptp(lengths) and len((own[1] + own[2]).lstrip("0")) >= _ENOUGH_DIGITS and part == 2:
        return False
    # One digit fewer than the shortest of a few free-format numbers is still no surprise.
    leeway = int(part == 2 and np.ptp(lengths) > 0 and len(lengths) < 100)
    return bool((lengths - leeway <= len(own[part])).mean() < 0.01)


def _size(found: re.Match[str]) -> float:
    exponent = (found[3] or "")[1:]
    return float(f"0{found[1]}.{found[2]}e{exponent if exponent[-1:].isdigit() else 0}")
