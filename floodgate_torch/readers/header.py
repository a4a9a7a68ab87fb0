"""Finding a table's header and its first row of data among titles, comments and units."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

from floodgate_torch.basics.command_line import format_option
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.names import NameIndex
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import Diagnostic
from floodgate_torch.readers.cells import MISSING, cleaned, is_number, parse_with_either_mark

_UNIT = re.compile(
    r"[(\[].*[)\]]|[-–—%1]*|.*[/°^].*|[kMGmµμcn]?(m|g|s|N|Pa|J|W|K|V|Hz|L|mol)[23²³]?"
    r"|days?|years?|min|hr?|deg|rad|bar|psi|ft|lb|pp[mb]|none|unitless|dimensionless"
)
_LETTER = re.compile(r"[^\W\d_]")
_PLAIN_NUMBER = re.compile(r"[-+]?\d+(\.\d*)?([eE][-+]?\d+)?", re.ASCII)


@dataclass(frozen=True)
class Line:
    """A line of a text file, or a row of a sheet, that is not blank."""

    number: int
    cells: Sequence[object]
    is_comment: bool = False

    @cached_property
    def texts(self) -> list[str]:
        return ["" if cell is None else " ".join(str(cell).split()) for cell in self.cells]

    @cached_property
    def length(self) -> int:
        """The number of cells, not counting empty ones at the end."""
        return max((count for count, text in enumerate(self.texts, 1) if text), default=0)

    @cached_property
    def has_numbers(self) -> bool:
        return any(map(is_number, self.cells))

    @property
    def has_only_gaps(self) -> bool:
        return all(cleaned(text) in MISSING for text in self.texts)

    @property
    def looks_like_units(self) -> bool:
        return sum(bool(_UNIT.fullmatch(text)) for text in self.texts) > len(self.texts) / 2


@dataclass(frozen=True)
class Heading:
    """What stands above a table's data.

    Attributes:
        names: The columns' names, if there are any.
        width: The number of columns.
        start: The line on which the data starts.
        notes: Which lines were skipped, and why.
        series: Names that each stand for several columns, with the positions of those columns.
    """

    names: list[str] | None
    width: int
    start: int
    notes: list[Diagnostic] = field(default_factory=list)
    series: dict[str, list[int]] = field(default_factory=dict)


def find_heading(lines: Sequence[Line], expected: Sequence[str], place: str) -> Heading:
    """Find the header among a file's first lines.

    It is the line with the most `expected` names, or else the last line of text above the data.
    """
    rows = [line for line in lines if line.has_numbers and not line.is_comment]
    if not rows:
        raise FloodgateError(
            f"{place} holds no rows of numbers. A table needs one row for each run."
        )
    lengths = Counter(line.length for line in rows[len(rows) // 2 :])
    width = max(lengths, key=lambda length: (lengths[length], length))
    # A title may hold a number too, but it is shorter than the rows.
    first_row = next(row for row in rows if len(row.cells) >= width and row.length > width // 2)
    above = [line for line in lines if line.number < first_row.number]

    header = _line_with_names(lines, expected, width)
    if header is None or header.number >= rows[-1].number:
        header = _likeliest_header(above, width)
    if header is None and not expected:
        header = _comment_with_names(above, (width, len(_numeric_columns(lines))))
    if header is not None:
        return _read_header(header, lines, width, place)
    return _without_header(above, rows[rows.index(first_row) :], width, place)


def _line_with_names(lines: Sequence[Line], expected: Sequence[str], width: int) -> Line | None:
    """Find the line with the most expected names: of equals the first row, or the last comment."""
    counts = {line.number: _count_names(line, expected) for line in lines}
    candidates = [line for line in lines if not line.is_comment]
    candidates += [line for line in reversed(lines) if line.is_comment]
    best = max(candidates, key=lambda line: counts[line.number])
    count = counts[best.number]
    lines_with_names = {tuple(line.texts) for line in lines if counts[line.number]}
    if count == 1 and best.has_numbers and len(lines_with_names) > 5:
        return None  # In a long table, the names are cells of the rows.
    # A comment that mentions an input or two is no header.
    is_long_enough = best.length >= min(width, max(2, len(_numeric_columns(lines))))
    if best.is_comment and not (is_long_enough or 1 < best.length == count):
        return None
    return best if count else None


def _count_names(line: Line, expected: Sequence[str]) -> int:
    """Count the expected names in a line. Names that are all numbers may be data, and count 0."""
    if all(map(_PLAIN_NUMBER.fullmatch, line.texts)):
        return 0
    index = NameIndex(line.texts)
    names = [name for name in expected if index.find(name)]
    return 0 if all(map(is_number, names)) else len(names)


def _likeliest_header(above: Sequence[Line], width: int) -> Line | None:
    """Choose among the last full lines above the data, and of equals the lowest.

    A row of units, or one that names groups of columns, has fewer different texts than the header.
    """
    full = [
        line
        for line in above
        if line.length >= width and not (line.is_comment or line.has_only_gaps)
    ]
    return max(
        reversed(full[-3:]),
        key=lambda line: (len(set(line.texts) - {""}), not line.looks_like_units),
        default=None,
    )


def _comment_with_names(above: Sequence[Line], widths: Sequence[int]) -> Line | None:
    """Return the last comment above the data, if it has a different word for every column."""
    for line in [line for line in above if line.is_comment][-1:]:
        words = set(line.texts[: line.length])
        if len(words) == line.length and line.length in widths and not line.has_numbers:
            return line
    return None


def _numeric_columns(lines: Sequence[Line]) -> list[int]:
    """List the columns that hold numbers in the last rows."""
    rows = [line.cells for line in lines if not line.is_comment][-20:]
    cells = (cell for row in rows[len(rows) // 2 :] for cell in enumerate(row))
    return sorted({column for column, cell in cells if is_number(cell)})


def _without_header(above: Sequence[Line], rows: Sequence[Line], width: int, place: str) -> Heading:
    first_row = rows[0]
    if _numbers_the_columns(first_row, rows[1:]):
        return Heading(None, width, first_row.number + 1)
    above = [line for line in above if not line.is_comment]
    # The first runs may have failed, and hold no number.
    start = next((line for line in above if line.has_only_gaps), first_row).number
    titles = [line.number for line in above if line.number < start]
    notes = [Code.LINE_SKIPPED(place=place, line=title, kind="a title") for title in titles[:3]]
    return Heading(None, max(row.length for row in rows), start, notes)


def _numbers_the_columns(line: Line, rows: Sequence[Line]) -> bool:
    """Tell whether a line is the 0, 1, 2 ... that pandas writes above columns with no names."""
    texts = line.texts if line.texts[0] else line.texts[1:]
    counts_up = len(texts) > 1 and texts == list(map(str, range(len(texts))))
    return counts_up and not all(text.isdigit() for row in rows for text in row.texts[1:])


def _read_header(header: Line, lines: Sequence[Line], width: int, place: str) -> Heading:
    """Read the names from a header and its second level, and skip any units below them."""
    names = header.texts[: max(header.length, width)]
    above = [line for line in lines if line.number < header.number and not line.is_comment]
    below = [line for line in lines if line.number > header.number and not line.is_comment]
    series: dict[str, list[int]] = {}
    skipped = {}

    upper = _spread_over(_padded(names, width), below[0].texts)
    if len(below) > 2 and _is_second_level(upper, below[0]):
        names, series = merge_levels(upper, below[0].texts)
        skipped[below.pop(0).number] = "part of the header"
    elif above and _tells_apart(names, groups := _filled_rightwards(above[-1].texts)):
        names, series = merge_levels(groups, names)
    if len(below) > 1 and below[0].length == 1 < width and not below[0].has_numbers:
        # Under a header of two levels, pandas gives the name of the index a line to itself.
        index_name = below.pop(0).texts[0]
        names[0] = names[0] or index_name
    if len(below) > 1 and _is_units(below[0], below[1]):
        skipped[below.pop(0).number] = "units"

    names = _aligned(names, below, width, header.is_comment)
    if len(names) < width:
        raise FloodgateError(
            f"{place}, line {header.number}: the header has {len(names)} names, but the rows have "
            f"{width} cells. Name every column. If commas are both decimal marks and separators, "
            "save the file with semicolons."
        )
    notes = [Code.LINE_SKIPPED(place=place, line=line, kind=kind) for line, kind in skipped.items()]
    return Heading(names, len(names), below[0].number, notes, series)


def _aligned(names: list[str], rows: Sequence[Line], width: int, in_comment: bool) -> list[str]:
    """Add blank names for the columns that a short header leaves out, if it is clear which."""
    numeric = _numeric_columns(rows)
    if len(names) == len(numeric) < width and (in_comment or 0 not in numeric):
        # The columns of text have no names.
        by_column = dict(zip(numeric, names, strict=True))
        return [by_column.get(column, "") for column in range(width)]
    if in_comment:
        return _padded(names, width)
    keys = {row.texts[0] for row in rows}
    if len(names) + 1 == width and len(keys) == len(rows) and all(map(str.isdigit, keys)):
        return ["", *names]  # R gives its row names no header.
    return names


def _padded(names: list[str], width: int) -> list[str]:
    return names + [""] * (width - len(names))


def _is_units(line: Line, following: Line) -> bool:
    """Tell whether the line below the header is a rule, or has words where the data has numbers."""
    if not "".join(line.texts).strip("-–=:_[]() "):
        return True
    has_only_words = not (line.has_numbers or line.has_only_gaps)
    return has_only_words and sum(map(is_number, following.cells)) > 1


def _filled_rightwards(names: Sequence[str]) -> list[str]:
    """Repeat each name over the blanks to its right, as a merged cell of a spreadsheet means it."""
    filled = list(names)
    for column in range(1, len(filled)):
        filled[column] = filled[column] or filled[column - 1]
    return filled


def _spread_over(names: list[str], level: list[str]) -> list[str]:
    """Fill the names rightwards, but only over the columns that have a text in a second level."""
    columns = zip(names, _filled_rightwards(names), level, strict=False)
    return [filled if part else name for name, filled, part in columns]


def _tells_apart(names: Sequence[str], level: Sequence[str]) -> bool:
    """Tell whether some names repeat, and a second level gives each repeat a different text."""
    pairs = [(name, part) for name, part in zip(names, level, strict=False) if name]
    return len(level) >= len(names) and len(dict(pairs)) < len(pairs) == len(set(pairs))


def _is_second_level(names: list[str], line: Line) -> bool:
    """Tell whether a line names or numbers the columns that share a name, and is no run."""
    if not _tells_apart(names, line.texts):
        return False
    if not line.has_numbers:
        return not line.looks_like_units
    parts_by_name: dict[str, list[str]] = {}
    for name, part in zip(names, line.texts, strict=False):
        parts_by_name.setdefault(name, []).append(part)
    for name, parts in parts_by_name.items():
        steps = [step for step in map(parse_with_either_mark, parts) if step is not None]
        if len(parts) == 1 and parts[0] not in ("", "0"):
            return False
        if name and len(steps) == len(parts) and steps != sorted(steps):
            return False
    return True


def merge_levels(
    upper: Sequence[str], lower: Sequence[str]
) -> tuple[list[str], dict[str, list[int]]]:
    """Give each column one name from a header of two levels.

    The lower level names the columns if it has different words for them. Otherwise the upper one
    does, with the lower one added where a name repeats.

    Returns:
        The names, and for each upper name that stands for several columns, their positions.

    >>> merge_levels(["a", "y", "y"], ["", "0", "1"])
    (['a', 'y_0', 'y_1'], {'y': [1, 2]})
    """
    columns = list(zip(upper, lower, strict=False))
    words = list(filter(None, lower))
    if words and all(map(_LETTER.search, words)) and len(set(words)) == len(words):
        return [part or name for name, part in columns], {}
    counts = Counter(upper)
    names = []
    series: dict[str, list[int]] = {}
    for position, (name, part) in enumerate(columns):
        if name and part and counts[name] > 1:
            series.setdefault(name, []).append(position)
            name = f"{name}_{part}"
        names.append(name)
    return names, series


def fit_to_width(
    cells: Sequence[object], width: int, place: object, line: int, first_output: int | None = None
) -> Sequence[object]:
    """Return a row of exactly `width` cells, or refuse it. Only empty cells may stand beyond.

    If the column of the `first_output` is given, a short row is a failed run, and has no outputs.
    """
    is_short = len(cells) < width
    if is_short and first_output is not None:
        return [*cells[:first_output], *[None] * width][:width]
    if is_short or any(str(cell).strip() for cell in cells[width:]):
        way_out = f" If its run failed, pass {format_option(drop_failed=True)}." if is_short else ""
        held = "1 cell" if len(cells) == 1 else f"{len(cells)} cells"
        raise FloodgateError(
            f"{place}, line {line}: this line has {held}, but the table has {width} "
            f"columns. Complete or remove the line, or start it with # if it is a remark.{way_out}"
        )
    return cells[:width]
