"""Finding the header and the first row of data among titles, comments and units."""

from collections.abc import Sequence
from dataclasses import dataclass

from floodgate_torch.errors import FloodgateError
from floodgate_torch.importing.readers.cells import MISSING, cleaned, is_number
from floodgate_torch.names import NameIndex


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
    notes: list[str]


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
    return _heading_by_shape(head, rows, usual, place)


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
    return best if score(best)[0] > 0 and (not best.comment or best.filled >= usual) else None


def _heading_by_shape(
    head: Sequence[Line], rows: Sequence[Line], usual: int, place: str
) -> Heading:
    """With no known name in sight, go by where the lines of `usual` length turn to numbers."""
    # A title may hold a number too, but it is shorter than the rows.
    first = next(line for line in rows if len(line.cells) >= usual and line.filled > usual // 2)
    above = [line for line in head if line.number < first.number and not line.comment]
    if wide := [line for line in above if line.filled >= usual and not _all_missing(line)]:
        return _below(wide[-1], head, usual, place)
    if _counts_columns(first, rows):
        return Heading(None, usual, first.number + 1, [])
    start = next((line for line in above if _all_missing(line)), first).number
    skipped = [line.number for line in above if line.number < start]
    notes = [f"{place}: line {number} was taken as a title." for number in skipped[:3]]
    return Heading(None, max(line.filled for line in rows[rows.index(first) :]), start, notes)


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
    below = [line for line in head if line.number > header.number and not line.comment]
    if len(below) > 1 and not any(map(is_number, below[0].cells)) and not _all_missing(below[0]):
        ruled = not "".join(below[0].texts).strip("-=:_ ")
        if ruled or sum(map(is_number, below[1].cells)) > 1:
            if not ruled:
                notes.append(f"{place}: line {below[0].number} was taken as units.")
            below = below[1:]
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
    return Heading(names, len(names), below[0].number, notes)


def fitted(cells: list[object], width: int, place: str, line: int) -> list[object]:
    """A row of exactly `width` cells. Only empty cells may stand beyond."""
    if len(cells) < width or any(cell is not None and str(cell).strip() for cell in cells[width:]):
        raise FloodgateError(
            f"{place}, line {line}: {len(cells)} cells, where the table has {width}. Complete or "
            "remove the line, or start it with # if it is a remark. Write NaN for a missing value."
        )
    return cells[:width]
