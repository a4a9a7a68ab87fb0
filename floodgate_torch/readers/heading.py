"""Finding the header and the first row of data among titles, comments and units."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from floodgate_torch.basics.command_line import format_option
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.names import NameIndex
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import Diagnostic
from floodgate_torch.readers.cells import MISSING, cleaned, either_way, is_number
from floodgate_torch.readers.header_levels import (
    filled_rightwards,
    looks_like_units,
    merged,
    tells_apart,
)


@dataclass(frozen=True)
class Line:
    """One line that is not blank: its number, its cells, and whether it is a comment."""

    number: int
    cells: list[object]
    comment: bool = False

    @property
    def texts(self) -> list[str]:
        return ["" if cell is None else " ".join(str(cell).split()) for cell in self.cells]

    @property
    def filled(self) -> int:
        """The number of cells, not counting empty ones at the end."""
        return max((j + 1 for j, text in enumerate(self.texts) if text), default=0)


@dataclass(frozen=True)
class Heading:
    """The columns' names if there are any, their number, and the line on which data starts."""

    names: list[str] | None
    width: int
    start: int
    notes: list[Diagnostic]
    series: dict[str, list[int]] = field(default_factory=dict)


def find_heading(head: Sequence[Line], known: Sequence[str], place: str) -> Heading:
    """The header is the line with the most `known` names, or else the last text above the data."""
    rows = [line for line in head if not line.comment and any(map(is_number, line.cells))]
    if not rows:
        raise FloodgateError(f"{place} holds no rows of numbers.")
    counts = [line.filled for line in rows[len(rows) // 2 :]]
    usual = max(set(counts), key=lambda count: (counts.count(count), count))
    header = _line_with_names(head, known, usual)
    if header is not None and header.number < rows[-1].number:
        return _below(header, head, usual, place)
    return _heading_by_shape(head, rows, known, usual, place)


def _line_with_names(head: Sequence[Line], known: Sequence[str], usual: int) -> Line | None:
    def score(line: Line) -> tuple[int, bool, int]:
        index = NameIndex(line.texts)
        found = [name for name in known if index.find(name)]
        count = 0 if all(map(is_number, found)) else len(found)
        return count, not line.comment, line.number if line.comment else -line.number

    best = max(head, key=score)
    maybe_a_row = score(best)[0] == 1 and any(map(is_number, best.cells))
    if maybe_a_row and len({tuple(line.texts) for line in head if score(line)[0]}) > 5:
        return None  # In a melted table the names are cells of the rows.
    # A comment that mentions an input or two is no header.
    whole = (
        best.filled >= min(usual, max(2, len(_numeric(head)))) or 1 < best.filled == score(best)[0]
    )
    return best if score(best)[0] > 0 and (not best.comment or whole) else None


def _heading_by_shape(
    head: Sequence[Line], rows: Sequence[Line], known: Sequence[str], usual: int, place: str
) -> Heading:
    """With no known name in sight, go by where the lines of `usual` length turn to numbers."""
    # A title may hold a number too, but it is shorter than the rows.
    first = next(line for line in rows if len(line.cells) >= usual and line.filled > usual // 2)
    above = [line for line in head if line.number < first.number and not line.comment]
    if wide := [line for line in above if line.filled >= usual and not _all_missing(line)]:
        return _below(_likeliest_header(wide[-3:]), head, usual, place)
    remarks = [line for line in head if line.comment and line.number < first.number]
    if not known and remarks and _could_be_names(remarks[-1], usual, len(_numeric(head))):
        return _below(remarks[-1], head, usual, place)
    if _counts_columns(first, rows):
        return Heading(None, usual, first.number + 1, [])
    start = next((line for line in above if _all_missing(line)), first).number
    skipped = [line.number for line in above if line.number < start]
    notes = [Code.LINE_SKIPPED(place=place, line=number, kind="a title") for number in skipped[:3]]
    return Heading(None, max(line.filled for line in rows[rows.index(first) :]), start, notes)


def _numeric(lines: Sequence[Line]) -> list[int]:
    """The columns that hold numbers in the last rows."""
    rows = [line.cells for line in lines if not line.comment][-20:]
    return sorted(
        {j for cells in rows[len(rows) // 2 :] for j, c in enumerate(cells) if is_number(c)}
    )


def _likeliest_header(lines: Sequence[Line]) -> Line:
    """Not a row of units, nor one that names groups of columns. Of equals, the lowest."""
    return max(
        reversed(lines),
        key=lambda line: (len({*line.texts} - {""}), not looks_like_units(line.texts)),
    )


def _could_be_names(remark: Line, *counts: int) -> bool:
    texts = remark.texts[: remark.filled]
    return len(set(texts)) == len(texts) in counts and not any(map(is_number, texts))


def _all_missing(line: Line) -> bool:
    return all(cleaned(text) in MISSING for text in line.texts)


def _counts_columns(first: Line, rows: Sequence[Line]) -> bool:
    """Whether a line is the 0, 1, 2 ... that pandas writes above columns with no names."""
    texts = first.texts[1:] if not first.texts[0] else first.texts
    others = [text for line in rows if line is not first for text in line.texts[1:]]
    counting = len(texts) > 1 and texts == [str(j) for j in range(len(texts))]
    return counting and not all(text.isdigit() for text in others)


def _below(header: Line, head: Sequence[Line], usual: int, place: str) -> Heading:
    names, notes = header.texts[: max(header.filled, min(usual, len(header.cells)))], []
    above = [line for line in head if line.number < header.number and not line.comment]
    below = [line for line in head if line.number > header.number and not line.comment]
    series: dict[str, list[int]] = {}
    padded = names + [""] * (usual - len(names))
    if len(below) > 2 and _is_second_level(padded, below[0]):
        names, series = merged(_spread(padded, below[0].texts), below[0].texts)
        notes.append(
            Code.LINE_SKIPPED(place=place, line=below[0].number, kind="part of the header")
        )
        below = below[1:]
    elif above and tells_apart(names, groups := filled_rightwards(above[-1].texts)):
        names, series = merged(groups, names)
    if len(below) > 1 and below[0].filled == 1 < usual and not is_number(below[0].cells[0]):
        # Under a header of two levels, pandas gives the name of the index a line of its own.
        names[0], below = names[0] or below[0].texts[0], below[1:]
    if len(below) > 1 and _is_units(below[0], below[1]):
        notes.append(Code.LINE_SKIPPED(place=place, line=below[0].number, kind="units"))
        below = below[1:]
    if len(names) == len(numeric := _numeric(below)) < usual and (
        header.comment or 0 not in numeric
    ):
        # The columns of text have no names.
        names = [names[numeric.index(j)] if j in numeric else "" for j in range(usual)]
    if header.comment:
        names += [""] * (usual - len(names))
    firsts = [line.texts[0] for line in below]
    if (
        usual == len(names) + 1
        and len(set(firsts)) == len(firsts)
        and all(map(str.isdigit, firsts))
    ):
        names = ["", *names]  # R gives its row names no header.
    if usual > len(names):
        raise FloodgateError(
            f"{place}, line {header.number}: the header has {len(names)} names, but the rows have "
            f"{usual} cells. Name every column. If commas are both decimal marks and separators, "
            "save the file with semicolons."
        )
    return Heading(names, len(names), below[0].number, notes, series)


def _spread(names: list[str], level: list[str]) -> list[str]:
    """The names, each repeated over the columns that its merged cell spans."""
    spans = zip(filled_rightwards(names), level, strict=False)
    return [name if part else own for own, (name, part) in zip(names, spans, strict=False)]


def _is_second_level(names: list[str], line: Line) -> bool:
    """Whether a line numbers or names the columns that share a name, and says nothing of others."""
    names = _spread(names, line.texts)
    if not tells_apart(names, line.texts):
        return False
    if not any(map(is_number, line.cells)):
        return not looks_like_units(line.texts)
    single = {text for name, text in zip(names, line.texts, strict=False) if names.count(name) == 1}
    steps = [
        [either_way(text) for own, text in zip(names, line.texts, strict=False) if own == name]
        for name in set(names) - {""}
    ]
    rising = all(None in own or own == sorted(own, key=lambda step: step or 0) for own in steps)
    return len(single - {"", "0"}) == 0 and rising


def _is_units(line: Line, following: Line) -> bool:
    if not "".join(line.texts).strip("-–=:_[]() "):
        return True
    words = not any(map(is_number, line.cells)) and not _all_missing(line)
    return words and sum(map(is_number, following.cells)) > 1


def fitted(
    cells: list[object], width: int, place: str, line: int, outputs_from: int | None = None
) -> list[object]:
    """A row of exactly `width` cells. Only empty cells may stand beyond.

    Given where the outputs begin, a short row is a run that failed, and loses all of them.
    """
    if len(cells) < width and outputs_from is not None:
        return [*cells[:outputs_from], *[None] * width][:width]
    if len(cells) < width or any(cell is not None and str(cell).strip() for cell in cells[width:]):
        failed = (
            f" If its run failed, pass {format_option(drop_failed=True)}."
            if len(cells) < width
            else ""
        )
        raise FloodgateError(
            f"{place}, line {line}: {len(cells)} cells, where the table has {width}. Complete or "
            f"remove the line, or start it with # if it is a remark.{failed}"
        )
    return cells[:width]
