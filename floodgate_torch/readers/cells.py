"""Numbers as people and programs write them. What could be read two ways is refused."""

import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from floodgate_torch.basics.command_line import format_option
from floodgate_torch.basics.errors import FloodgateError

#: Ways of saying that there is no value, in lower case.
MISSING = frozenset(
    ["", "na", "n/a", "nan", "-nan", "+nan", "null", "none", "<na>", "missing", "-", "--", "?"]
    + ["inf", "-inf", "+inf", "infinity", "-infinity", "+infinity", "-nan(ind)", "-1.#ind"]
    + ["1.#inf", "-1.#inf", "1.#qnan", "#n/a", "#value!", "#div/0!", "#num!", "#ref!", "#name?"]
)
UNIT_FACTORS = {"%": 0.01, "‰": 0.001}
_TRUTH = {"true": 1.0, "false": 0.0}
#: Fortran writes D for E, and drops the letter before a three-digit exponent.
_NUMBER = re.compile(
    r"([-+]?(?:\d+\.?\d*|\.\d+))(?:[ed]([-+]?\d+))?|([-+]?\d*\.\d+)([-+]\d{3})", re.ASCII
)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([ ',’])\d{3}(?:\1\d{3})*(?:\.\d*)?", re.ASCII)
_TWO_WAYS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
_WITH_UNIT = re.compile(
    r"(?P<sign>[-+−]?)(?P<before>[$€£¥]?)\s*(?P<number>[-+]?[\d.,]*\d(?:[eE][-+]?\d+)?)"
    r"\s*(?P<after>(?:[%‰$€£¥]|°?[^\W\d_]{1,8}(?:[/·][^\W\d_]+|[²³]|\^?-?[23])*|°)?)"
)
_SWAP = str.maketrans(",.", ".,")


def cleaned(cell: str) -> str:
    """Lower case, with plain digits, spaces and minus signs, and nothing invisible."""
    if not cell.isascii():
        # Only widths are folded: NFKC would turn 10 with a raised 3 into 103.
        plain = (
            unicodedata.normalize("NFKC", c) if c.isspace() or "\uff00" < c < "\uff5f" else c
            for c in cell
            if unicodedata.category(c) != "Cf"
        )
        cell = "".join(plain).replace("\u2212", "-").replace("\u2013", "-")
    return cell.strip().lower()


@dataclass(frozen=True)
class Numbers:
    """A way of writing numbers.

    Attributes:
        decimal: The decimal mark.
        told: Whether the user named it. Only then is 1,234 with the other mark taken as 1234.
    """

    decimal: str = "."
    told: bool = False

    def parse(self, cell: object) -> float | None:
        """The cell's value, NaN if it has none, or None if it is no number."""
        if not isinstance(cell, str):
            if cell is None:
                return np.nan
            return float(cell) if isinstance(cell, Real | Decimal | np.bool_) else None
        text = cleaned(cell)
        if text in MISSING or (len(text) > 2 and not text.strip("*")):
            return np.nan
        if self.decimal == ",":
            text = text.translate(_SWAP)
        if (grouped := _GROUPED.fullmatch(text)) and (self.told or not _TWO_WAYS.fullmatch(text)):
            text = text.replace(grouped[1], "")
        if found := _NUMBER.fullmatch(text):
            return float(f"{found[1] or found[3]}e{found[2] or found[4] or 0}")
        return _TRUTH.get(text)

    def plain(self, cells: NDArray[Any]) -> NDArray[np.float64] | None:
        """A column at once, if Python's own reading of it is sure to be right."""
        if cells.dtype != object:
            return cells.astype(np.float64)
        with suppress(TypeError, ValueError):
            text = "".join(cells)
            if self.decimal == "." and text.isascii() and "_" not in text:
                return cells.astype(np.float64)
        return None


POINT, COMMA = Numbers(".", told=True), Numbers(",", told=True)


def either_way(cell: object) -> float | None:
    """The cell's value with whichever decimal mark fits."""
    value = POINT.parse(cell)
    return COMMA.parse(cell) if value is None else value


def split_unit(cell: str) -> tuple[str, str]:
    """A number, and the currency before it or the unit after it. Other text has no unit."""
    found = _WITH_UNIT.fullmatch(cell.strip())
    if not found or bool(found["before"]) == bool(found["after"]) or either_way(cell) is not None:
        return cell, ""
    return found["sign"] + found["number"], found["before"] or found["after"]


def is_number(cell: object) -> bool:
    value = either_way(cell)
    return value is not None and not np.isnan(value)


def detect_numbers(
    cells: Iterable[object], told: str | None, place: str, delimiter: str
) -> Numbers:
    """The decimal mark that some of the cells prove."""
    if told is not None:
        if told not in (".", ","):
            raise FloodgateError(f'The decimal mark must be "." or ",", not "{told}".')
        return Numbers(told, told=True)
    votes, unsure = {".": 0, ",": 0}, ""
    for cell in cells:
        if not isinstance(cell, str):
            continue
        cell = split_unit(cell)[0]
        point, comma = POINT.parse(cell), COMMA.parse(cell)
        if (point is None) != (comma is None):
            votes["." if comma is None else ","] += 1
        elif _TWO_WAYS.fullmatch(cleaned(cell)) and ("," in cell or delimiter == ";"):
            unsure = unsure or cell.strip()
    if unsure and not any(votes.values()):
        raise FloodgateError(
            f'{place}: "{unsure}" could have a decimal mark or a thousands separator. '
            f"Say which mark is the decimal one: {format_option(decimal=',')} or {format_option(decimal='.')}."
        )
    return Numbers("," if votes[","] > votes["."] else ".")
