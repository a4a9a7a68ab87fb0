"""Numbers as people and programs write them. What could be read two ways is refused."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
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
_WITH_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}([ ',’])\d{3}(?:\1\d{3})*(?:\.\d*)?", re.ASCII)
#: In 1,234 or 1.234 the mark could be a decimal mark or a thousands separator.
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
#: Most cells look like this, and need no closer look to show their decimal mark.
_PROVES_A_POINT = re.compile(r" *[-+]?\d+\.(\d\d?|\d{4,})([eE][-+]?\d+)? *", re.ASCII)
_WITH_UNIT = re.compile(
    r"(?P<sign>[-+−]?)(?P<before>[$€£¥]?)\s*(?P<number>[-+]?[\d.,]*\d(?:[eE][-+]?\d+)?)"
    r"\s*(?P<after>(?:[%‰$€£¥]|°?[^\W\d_]{1,8}(?:[/·][^\W\d_]+|[²³]|\^?-?[23])*|°)?)"
)
_SWAP_MARKS = str.maketrans(",.", ".,")
#: A number, or any beginning of one.
_NUMBER_START = re.compile(r"[-+]?(?P<whole>\d*)[.,]?(?P<decimals>\d*)(?P<exponent>[ed][-+]?\d*|)")
#: Losing what follows so many digits changes no index.
_ENOUGH_DIGITS = 5


def cleaned(cell: str) -> str:
    """Return a cell in lower case, with plain digits, spaces and minus signs, all visible."""
    if not cell.isascii():
        # Fold only spaces and full-width forms: NFKC would turn 10 with a raised 3 into 103.
        plain = (
            unicodedata.normalize("NFKC", sign)
            if sign.isspace() or "\uff00" < sign < "\uff5f"
            else sign
            for sign in cell
            if unicodedata.category(sign) != "Cf"
        )
        cell = "".join(plain).replace("\u2212", "-").replace("\u2013", "-")
    return cell.strip().lower()


@dataclass(frozen=True)
class Numbers:
    """A way of writing numbers.

    Attributes:
        decimal: The decimal mark.
        is_declared: Whether the user named it. Only then is 1,234 with the other mark read as 1234.
    """

    decimal: str = "."
    is_declared: bool = False

    def parse(self, cell: object) -> float | None:
        """Return the cell's value, NaN if it says that it has none, or None if it is no number."""
        if cell is None:
            return np.nan
        if not isinstance(cell, str):
            return float(cell) if isinstance(cell, Real | Decimal | np.bool_) else None
        text = cleaned(cell)
        # Fortran fills a field with stars if the value does not fit.
        if text in MISSING or (len(text) > 2 and not text.strip("*")):
            return np.nan
        if self.decimal == ",":
            text = text.translate(_SWAP_MARKS)
        thousands = _WITH_THOUSANDS.fullmatch(text)
        if thousands and (self.is_declared or not _AMBIGUOUS.fullmatch(text)):
            text = text.replace(thousands[1], "")
        if parts := _NUMBER.fullmatch(text):
            return float(f"{parts[1] or parts[3]}e{parts[2] or parts[4] or 0}")
        return _TRUTH.get(text)

    def plain(self, cells: NDArray[Any]) -> NDArray[np.float64] | None:
        """Convert a whole column at once, or return None if Python's `float` might misread it."""
        if cells.dtype != object:
            return cells.astype(np.float64)
        with suppress(TypeError, ValueError):
            text = "".join(cells)
            if self.decimal == "." and text.isascii() and "_" not in text:
                return cells.astype(np.float64)
        return None


POINT = Numbers(".", is_declared=True)
COMMA = Numbers(",", is_declared=True)


def parse_with_either_mark(cell: object) -> float | None:
    """Parse a cell with a decimal point, or else with a decimal comma."""
    value = POINT.parse(cell)
    return COMMA.parse(cell) if value is None else value


def is_number(cell: object) -> bool:
    """Tell whether a cell holds a number, and neither other text nor a gap."""
    value = parse_with_either_mark(cell)
    return value is not None and not np.isnan(value)


def split_unit(cell: str) -> tuple[str, str]:
    """Split a number from the currency before it or the unit after it. Other text has no unit."""
    parts = _WITH_UNIT.fullmatch(cell.strip())
    has_one_unit = parts and bool(parts["before"]) != bool(parts["after"])
    if parts and has_one_unit and parse_with_either_mark(cell) is None:
        return parts["sign"] + parts["number"], parts["before"] or parts["after"]
    return cell, ""


def detect_numbers(
    cells: Iterable[object], decimal: str | None, place: str, delimiter: str = ""
) -> Numbers:
    """Take the `decimal` mark that the user named, or else the one that more cells prove."""
    if decimal is not None:
        if decimal not in (".", ","):
            raise FloodgateError(f'The decimal mark must be "." or ",", not "{decimal}".')
        return Numbers(decimal, is_declared=True)
    votes = {".": 0, ",": 0}
    ambiguous = []
    for cell in (cell for cell in cells if isinstance(cell, str)):
        if _PROVES_A_POINT.fullmatch(cell):
            votes["."] += 1
            continue
        text, _ = split_unit(cell)
        marks = [numbers.decimal for numbers in (POINT, COMMA) if numbers.parse(text) is not None]
        if len(marks) == 1:
            votes[marks[0]] += 1
        elif _AMBIGUOUS.fullmatch(cleaned(text)) and ("," in text or delimiter == ";"):
            ambiguous.append(text.strip())
    if ambiguous and not any(votes.values()):
        raise unclear_decimal_mark(
            place, ambiguous[0], "have a decimal mark or a thousands separator"
        )
    return Numbers("," if votes[","] > votes["."] else ".")


def unclear_decimal_mark(place: object, text: str, readings: str) -> FloodgateError:
    """Make the error for a text that has two `readings`, which the decimal mark would settle."""
    return FloodgateError(
        f'{place}: "{text}" could {readings}. '
        f"Say which mark is the decimal one: {format_option(decimal=',')} or "
        f"{format_option(decimal='.')}."
    )


def looks_cut(cell: str, above: Sequence[str]) -> bool:
    """Tell from the cells `above` it whether a file's last cell lost its end, as on a full disk."""
    last = _NUMBER_START.fullmatch(cleaned(cell))
    matches = (_NUMBER_START.fullmatch(cleaned(text)) for text in above)
    others = [match for match in matches if match and _digits(match)]
    if not last or len(others) < max(3, len(above) / 2):
        return False
    if not _digits(last):
        return len(others) == len(above)
    exponents = [len(other["exponent"]) for other in others if other["exponent"]]
    if last["exponent"]:
        is_short = len(last["exponent"]) < min(exponents, default=0)
        return is_short or not last["exponent"][-1].isdigit()
    if len(exponents) == len(others):
        return True
    if exponents and _magnitude(last) > 10 * max(map(_magnitude, others)):
        return True
    return _lacks_digits(last, [other for other in others if not other["exponent"]])


def _lacks_digits(last: re.Match[str], others: Sequence[re.Match[str]]) -> bool:
    """Tell whether a number is written shorter than 99% of some others. None has an exponent."""
    if _magnitude(last):
        # An exact zero is often written in short among long numbers.
        others = [other for other in others if _magnitude(other)]
    part = "decimals" if any(other["decimals"] for other in others) else "whole"
    lengths = np.array([len(other[part]) for other in others] or [0])
    is_free_format = part == "decimals" and np.ptp(lengths) > 0
    if is_free_format and len(_digits(last).lstrip("0")) >= _ENOUGH_DIGITS:
        return False
    # One digit fewer than the shortest of a few free-format numbers is still no surprise.
    leeway = int(is_free_format and len(lengths) < 100)
    return bool(np.mean(lengths - leeway <= len(last[part])) < 0.01)


def _digits(number: re.Match[str]) -> str:
    return number["whole"] + number["decimals"]


def _magnitude(number: re.Match[str]) -> float:
    return abs(POINT.parse(number[0].replace(",", ".")) or 0)
