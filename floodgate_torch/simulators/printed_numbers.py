"""Numbers as Fortran, MATLAB, R and NumPy print them, turned into plain lines."""

import re
from collections.abc import Iterator, Sequence
from itertools import groupby, takewhile

import numpy as np

from floodgate_torch.basics import limits
from floodgate_torch.basics.names import NameIndex
from floodgate_torch.simulators.outputs import Unclear

#: Fortran writes D or Q for a double's exponent, and drops the letter before three digits.
NUMBER = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))(?:[edq]([-+]?\d+)|([-+]\d{3}))?", re.I | re.A)
TOKEN = re.compile(r"[^\s,;=:\[\]\"]+")
#: With Fortran's asterisks for a number that does not fit its field.
_NO_NUMBER = re.compile(r"[-+]?(nan(\(\w*\))?|inf|infinity)|na|\*{4,}", re.I)
_POINTED = r"\d*\.\d+(?:[edq][-+]?\d\d\d?(?!\d*\.)|[-+]\d{3}(?!\d*\.))?"
#: Fields that are full touch, and only a sign or asterisks show where one ends.
_TOUCHING = re.compile(
    rf"(?:[-+]?{_POINTED}|\*\*+)(?:[-+]{_POINTED}|\*\*+|(?<=\*){_POINTED})+", re.I
)
_PIECE = re.compile(rf"[-+]?{_POINTED}|\*+", re.I)
_FIELD = re.compile(rf"(?<=\S) +[-+]?{_POINTED}", re.I)
_REPEATED = re.compile(r"(\d{1,9})\*(.+)")
_R_POSITION = re.compile(r"^\s*\[\d+\] (?=\s*\S)")
_SCALE = re.compile(r"\s*1\.?0*e([-+]\d{1,3})\s+\*")
_COLUMNS = re.compile(r"\s*Columns? \d+( (through|to|and) \d+)?:?")
_ENDS_OPEN = re.compile(r"[,&\\]$|\[[^\]]*$")


def number(token: str) -> float | None:
    if found := NUMBER.fullmatch(token):
        return float(f"{found[1]}e{found[2] or found[3] or 0}")
    return np.nan if _NO_NUMBER.fullmatch(token) else None


def is_bare(line: str) -> bool:
    """Whether it holds only numbers."""
    tokens = TOKEN.findall(line)
    return bool(tokens) and all(number(token) is not None for token in tokens)


def has_words(text: str) -> bool:
    """Whether it has any letter but those of exponents."""
    return bool(re.search(r"[^\W\deEdD]", text))


def pairs(line: str) -> list[tuple[str, list[float | None]]]:
    """Each stretch of numbers, with the words before it. Words after the last are a unit."""
    found, name = [], ""
    for numeric, group in groupby(TOKEN.findall(line), lambda token: number(token) is not None):
        if numeric:
            found.append((name, [number(token) for token in group]))
        else:
            name = " ".join(group)
    return found


def written_lines(text: str) -> list[str]:
    """Those that are neither blank nor a rule.

    Asterisks exactly as wide as all the rows of numbers are no rule, but Fortran's overflow.
    """
    lines = [_R_POSITION.sub("", line).rstrip() for line in text.splitlines()]
    rows = [line for line in lines if line.strip("* ") and is_bare(line)]
    widths = set(map(len, rows)) if len(rows) > 1 else set()
    return [
        line
        for line in lines
        if line.strip().strip("*-=_ ") or (is_bare(line) and widths == {len(line)})
    ]


def plain_lines(lines: Sequence[str], asked: Sequence[str]) -> list[str]:
    """With each number written out, and each named series on one line."""
    return [
        line.strip() for line in _unwrapped(_without_matlab([*map(_spelled_out, lines)]), asked)
    ]


def _spelled_out(line: str) -> str:
    """Without repeat counts, touching fields, NumPy's masks and the ends of a namelist."""
    line = re.sub(r"^\s*&\w+ +(?=\S)|(?<=[\d.,])\s*/$", "", line)
    line = re.sub(r"(?<==)\s*(\*{1,3}|--)(?=\s*(,|$)| \w+ ?=)", " nan", line)
    line = re.sub(r"(?<=\d )\s*\*{2,3}(?=\s+[-+.\d]|$)", " nan", line)
    if "[" in line or "]" in line:
        line = re.sub(r"(?<![^\s\[,])--(?![^\s\],])", "nan", line)
    widths = [len(field) for field in _FIELD.findall(line)]

    def spelled(found: re.Match[str]) -> str:
        token = found[0]
        if (repeated := _REPEATED.fullmatch(token)) and number(repeated[2]) is not None:
            if int(repeated[1]) > limits.OUTPUTS:
                raise Unclear(f'gave "{token[:40]}", which is too many values')
            return " ".join([repeated[2]] * int(repeated[1]))
        if not _TOUCHING.fullmatch(token):
            return token
        pieces = []
        for piece in _PIECE.findall(token):
            fields = next((len(piece) // w for w in widths if len(piece) % w == 0), 1)
            pieces += ["nan"] * fields if piece[0] == "*" else [piece]
        return " ".join(pieces) if widths or token.strip("*") else token

    return TOKEN.sub(spelled, line) if re.search(r"\*|\d[-+]", line) else line


def _without_matlab(lines: list[str]) -> Iterator[str]:
    """It prints a common power of ten above the numbers, and a long row in stretches of columns."""
    power, rows = 0, None
    for line in lines:
        if scale := _SCALE.fullmatch(line):
            power = int(scale[1])
        elif _COLUMNS.fullmatch(line):
            rows = 0
        elif not is_bare(line):
            power, rows = 0, None
            yield line
        elif rows:
            raise Unclear("gave a matrix in stretches of columns; print it as one row")
        else:
            rows = None if rows is None else 1
            yield re.sub(r"\d+(\.\d+)?", rf"\g<0>e{power}", line) if power else line


def _unwrapped(given: Iterator[str], asked: Sequence[str]) -> Iterator[str]:
    lines, at = list(given), 0
    while at < len(lines):
        line, at = lines[at], at + 1
        name, numbers = [("", []), *pairs(line)][-1]
        last = TOKEN.findall(line.rstrip("&\\"))[-1:]
        ours = any(map(NameIndex([name]).find, asked)) if asked else bool(re.search("[=:]", line))
        if name and ours and line.lstrip()[0] not in "#%" and number(last[0]) is not None:
            following = (lines[j].rstrip("&\\") for j in range(at, len(lines)))
            below = list(takewhile(is_bare, following))
            if below and _continues(line, len(numbers), below):
                line, at = " ".join([line.rstrip("&\\"), *below]), at + len(below)
            elif below and (asked or at + len(below) < len(lines)):
                raise Unclear(
                    f'gave "{below[0].strip()[:40]}" under "{line.strip()[:60]}", which may or may '
                    "not continue it; print a name or a word before it, or all values on one line"
                )
        yield line


def _continues(line: str, count: int, below: list[str]) -> bool:
    """Whether bare lines go on with the `count` numbers that end a named one."""
    indent = len(below[0]) - len(below[0].lstrip())
    if _ENDS_OPEN.search(line) or indent > max(line.find("="), line.find(":"), 0) > 0:
        return True
    more = sum(len(TOKEN.findall(each)) for each in below)
    return count > 1 and (more > 1 or indent > len(line) - len(line.lstrip()))
