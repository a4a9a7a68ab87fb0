"""Rewriting the numbers that Fortran, MATLAB, R and NumPy print as plain lines of numbers."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby, takewhile

import numpy as np

from floodgate_torch.basics import limits
from floodgate_torch.basics.names import NameIndex
from floodgate_torch.readers.cells import POINT
from floodgate_torch.simulators.outcomes import UnclearOutput

#: Only such a token can be a number. In a table, but not in a log, "true" and "-" are values too.
NUMERAL = re.compile(r"[-+]?\.?\d[-+.\dedq]*", re.IGNORECASE | re.ASCII)
_TOKEN = re.compile(r"[^\s,;=:\[\]\"]+")
#: Fortran prints asterisks for a number that does not fit its field.
_NO_VALUE = re.compile(r"[-+]?(nan(\(\w*\))?|inf|infinity)|na|\*{4,}", re.IGNORECASE)
#: A number with a decimal point, whose exponent does not run into a following number.
_DECIMAL = r"\d*\.\d+(?:[edq][-+]?\d\d\d?(?!\d*\.)|[-+]\d{3}(?!\d*\.))?"
#: Fields that are full touch, and only a sign or asterisks show where one ends.
_TOUCHING_FIELDS = re.compile(
    rf"(?:[-+]?{_DECIMAL}|\*\*+)(?:[-+]{_DECIMAL}|\*\*+|(?<=\*){_DECIMAL})+", re.IGNORECASE
)
_FULL_FIELD = re.compile(rf"[-+]?{_DECIMAL}|\*+", re.IGNORECASE)
_PADDED_FIELD = re.compile(rf"(?<=\S) +[-+]?{_DECIMAL}", re.IGNORECASE)
_REPEAT_COUNT = re.compile(r"(\d{1,9})\*(.+)")
_NAMELIST_ENDS = re.compile(r"^\s*&\w+ +(?=\S)|(?<=[\d.,])\s*/$")
#: Short asterisks are a missing value after an equals sign or between numbers, and so is a mask.
_SHORT_NO_VALUE = re.compile(
    r"(?<==)\s*(\*{1,3}|--)(?=\s*(,|$)| \w+ ?=)|(?<=\d )\s*\*{2,3}(?=\s+[-+.\d]|$)"
)
_NUMPY_MASK = re.compile(r"(?<![^\s\[,])--(?![^\s\],])")
_R_POSITION = re.compile(r"^\s*\[\d+\] (?=\s*\S)")
_MATLAB_SCALE = re.compile(r"\s*1\.?0*e([-+]\d{1,3})\s+\*")
_MATLAB_COLUMNS = re.compile(r"\s*Columns? \d+( (through|to|and) \d+)?:?")
_ENDS_OPEN = re.compile(r"[,&\\]$|\[[^\]]*$")
_CONTINUATION_MARKS = "&\\"

#: The numbers of a line or a column. None stands for a cell of text.
Numbers = list[float | None]


def number(token: str) -> float | None:
    """Return the token's value, NaN for a missing value, or None for a word."""
    if not NUMERAL.fullmatch(token):
        return np.nan if _NO_VALUE.fullmatch(token) else None
    try:
        return float(token)
    except ValueError:
        # The grammar of tables knows Fortran's exponents, except the Q of quadruple precision.
        return POINT.parse(token.lower().replace("q", "e"))


def is_number(token: str) -> bool:
    return number(token) is not None


def tokens(line: str) -> list[str]:
    return _TOKEN.findall(line)


def is_bare(line: str) -> bool:
    """Say whether the line holds numbers and nothing else."""
    words = tokens(line)
    return bool(words) and all(map(is_number, words))


def ends_in_number(line: str) -> bool:
    return any(map(is_number, tokens(line)[-1:]))


def has_words(text: str) -> bool:
    """Say whether the text has any letter but those of exponents."""
    return bool(re.search(r"[^\W\deEdD]", text))


def has_any_name(texts: Iterable[str], asked: Sequence[str]) -> bool:
    """Say whether one of the texts stands for one of the asked names."""
    return any(map(NameIndex(texts).find, asked))


def named_numbers(line: str) -> list[tuple[str, Numbers]]:
    """Pair each stretch of numbers with the words before it. Words after the last are a unit."""
    stretches = []
    name = ""
    for numeric, words in groupby(tokens(line), is_number):
        if numeric:
            stretches.append((name, list(map(number, words))))
        else:
            name = " ".join(words)
    return stretches


def written_lines(text: str) -> list[str]:
    """Return the lines that are neither blank nor a rule.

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
    """Write each number out in full, and put each named series on one line."""
    expanded = list(_without_matlab_layout(map(_written_out, lines)))
    return [line.strip() for line in _unwrapped(expanded, asked)]


def _written_out(line: str) -> str:
    """Remove repeat counts, touching fields, marks of missing values and a namelist's ends."""
    line = _SHORT_NO_VALUE.sub(" nan", _NAMELIST_ENDS.sub("", line))
    if "[" in line or "]" in line:
        line = _NUMPY_MASK.sub("nan", line)
    if not re.search(r"\*|\d[-+]", line):
        return line
    widths = list(map(len, _PADDED_FIELD.findall(line)))
    return _TOKEN.sub(lambda token: " ".join(_values_in(token[0], widths)), line)


def _values_in(token: str, field_widths: list[int]) -> list[str]:
    """Split a token into its values. The line's other fields show how many asterisks make one."""
    repeated = _REPEAT_COUNT.fullmatch(token)
    if repeated and is_number(repeated[2]):
        count = int(repeated[1])
        if count > limits.OUTPUTS:
            raise UnclearOutput(f'gave "{token[:40]}", which is too many values')
        return [repeated[2]] * count
    if not _TOUCHING_FIELDS.fullmatch(token) or not (field_widths or token.strip("*")):
        return [token]
    values = []
    for field in _FULL_FIELD.findall(token):
        count = next((len(field) // width for width in field_widths if len(field) % width == 0), 1)
        values += ["nan"] * count if field[0] == "*" else [field]
    return values


def _without_matlab_layout(lines: Iterable[str]) -> Iterator[str]:
    """Apply the power of ten that MATLAB prints above numbers, and drop its "Columns" lines."""
    power = 0
    rows_in_stretch: int | None = None
    for line in lines:
        if scale := _MATLAB_SCALE.fullmatch(line):
            power = int(scale[1])
        elif _MATLAB_COLUMNS.fullmatch(line):
            rows_in_stretch = 0
        elif not is_bare(line):
            power = 0
            rows_in_stretch = None
            yield line
        elif rows_in_stretch:
            raise UnclearOutput("gave a matrix in stretches of columns; print it as one row")
        else:
            if rows_in_stretch is not None:
                rows_in_stretch += 1
            yield re.sub(r"\d+(\.\d+)?", rf"\g<0>e{power}", line) if power else line


def _unwrapped(lines: list[str], asked: Sequence[str]) -> Iterator[str]:
    """Join each line that ends in a named series with the bare lines that continue it."""
    unmarked = [line.rstrip(_CONTINUATION_MARKS) for line in lines]
    position = 0
    while position < len(lines):
        line = lines[position]
        start = unmarked[position]
        position += 1
        below = []
        if _ends_in_series(start, asked):
            below = list(takewhile(is_bare, (unmarked[j] for j in range(position, len(lines)))))
        if below and _continues(line, below):
            line = " ".join([start, *below])
            position += len(below)
        elif below and (asked or position + len(below) < len(lines)):
            raise UnclearOutput(
                f'gave "{below[0].strip()[:40]}" under "{line.strip()[:60]}", which may or may '
                "not continue it; print a name or a word before it, or all values on one line"
            )
        yield line


def _ends_in_series(line: str, asked: Sequence[str]) -> bool:
    """Say whether the line ends in the numbers of an asked name, or else of an assignment."""
    if not ends_in_number(line) or line.lstrip()[0] in "#%":
        return False
    name, _ = named_numbers(line)[-1]
    return bool(name and (has_any_name([name], asked) if asked else re.search("[=:]", line)))


def _continues(line: str, below: list[str]) -> bool:
    """Say whether the bare lines `below` go on with the numbers that end a named line."""
    indent = _indent(below[0])
    if _ENDS_OPEN.search(line) or indent > max(line.find("="), line.find(":")) > 0:
        return True
    _, numbers = named_numbers(line)[-1]
    return len(numbers) > 1 and (len(tokens(" ".join(below))) > 1 or indent > _indent(line))


def _indent(line: str) -> int:
    return len(line) - len(line.lstrip())
