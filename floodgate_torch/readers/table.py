"""What every reader takes and gives: the options, and a table that is read a piece at a time."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, pairwise
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from floodgate_torch.basics import limits
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.diagnostics.diagnostic import Diagnostic
from floodgate_torch.inputs.column_roles import Role
from floodgate_torch.options.runs import ImportSettings
from floodgate_torch.readers.cells import Numbers
from floodgate_torch.runs.outputs import Grid


class ReadOptions(ImportSettings):
    """The user's options, and what the declared inputs tell a reader.

    Attributes:
        names: The declared inputs and then the named outputs. They show which line is the header.
        labels: The labels of categorical inputs, which are data even if they start like a comment.
        inputs: The number of declared inputs, which shows how an array is turned.
        drafting: Whether there may be more inputs than the declared ones.
        partial: Whether other files may hold the rest of the columns.
    """

    names: list[str] = Field(default_factory=list)
    labels: list[str] = Field(default_factory=list)
    inputs: int = 0
    drafting: bool = False
    partial: bool = False

    @property
    def input_names(self) -> list[str]:
        return self.names[: self.inputs]


@dataclass(frozen=True)
class Piece:
    """Some rows of a table.

    Attributes:
        columns: An array for each column: of float64, or of objects that are still to be parsed.
        lines: Each row's line in the file, or else its position counting from 1.
    """

    columns: Sequence[NDArray[Any]]
    lines: Sequence[int]

    def rows(self, chosen: Any) -> "Piece":
        """Return the rows that a slice, a mask or some positions choose."""
        columns = [column[chosen] for column in self.columns]
        if isinstance(chosen, slice):
            return Piece(columns, self.lines[chosen])
        return Piece(columns, np.array(self.lines)[chosen].tolist())

    @classmethod
    def stacked(cls, pieces: Sequence["Piece"]) -> "Piece":
        """Join pieces, one below the other."""
        if len(pieces) == 1:
            return pieces[0]
        columns = zip(*(piece.columns for piece in pieces), strict=True)
        return cls([np.concatenate(parts) for parts in columns], _joined_lines(pieces))


def _joined_lines(pieces: Sequence[Piece]) -> Sequence[int]:
    """Join the pieces' lines. Ranges that meet stay a range, which is far quicker than a list."""
    parts = [piece.lines for piece in pieces]
    ranges = [part for part in parts if isinstance(part, range) and part.step == 1]
    if len(ranges) == len(parts) and all(a.stop == b.start for a, b in pairwise(ranges)):
        return range(ranges[0].start, ranges[-1].stop)
    return list(chain.from_iterable(parts))


def resized(pieces: Iterable[Piece], size: int) -> Iterator[Piece]:
    """Yield the same rows in pieces of exactly `size` rows, but for the last."""
    waiting: list[Piece] = []
    missing = size
    for piece in pieces:
        while len(piece.lines) >= missing:
            yield Piece.stacked([*waiting, piece.rows(slice(missing))])
            piece = piece.rows(slice(missing, None))
            waiting = []
            missing = size
        if len(piece.lines):
            waiting.append(piece)
            missing -= len(piece.lines)
    if waiting:
        yield Piece.stacked(waiting)


def sliced(
    rows: int, read: Callable[[slice], Sequence[NDArray[Any]]]
) -> Callable[[int], Iterator[Piece]]:
    """Make a table's `pieces` from a function that reads the columns of any slice of its rows."""

    def pieces(size: int) -> Iterator[Piece]:
        for start in range(0, rows, size):
            stop = min(rows, start + size)
            yield Piece(read(slice(start, stop)), range(start + 1, stop + 1))

    return pieces


class Axis(NamedTuple):
    """The axis of a series.

    Attributes:
        positions: Where each column of the series lies along it.
        units, calendar: Those of the positions, as the CF conventions have them.
        grid: Where the cells lie, if the series is a map and its positions number them.
    """

    name: str
    positions: list[float]
    units: str = ""
    calendar: str = ""
    grid: Grid | None = None


@dataclass
class Table:
    """A rectangle of cells, with all that its file says about them.

    Attributes:
        place: How messages name it.
        width: The number of columns.
        names: The header, if there is one.
        pieces: Yields all rows, in pieces of exactly the given number of rows but for the last.
        unit: What `Piece.lines` count: "line", "row" or "run".
        numbers: How its cells of text are read as numbers.
        role: "x" if it is known to hold only inputs, and "y" if only outputs.
        stem: The start of the names of outputs that have none.
        rows: The number of rows, if it is known beforehand.
        notes: What the user is to be told about the reading.
        series: Names that each stand for several columns, with the positions of those columns.
        axes: The axis of each series that has one.
        file: The name of its file without endings, if the file holds nothing else.
        roles: The roles of some columns by name, as far as their format or the values show them.
        index: Gives the key of each row, if the file stores one beside its columns.
        container: An object that all tables from one set of arrays share. Their rows are paired.
        chosen: Whether its file has parts that the options `x` and `y` choose from.
    """

    place: str
    width: int
    names: list[str] | None
    pieces: Callable[[int], Iterator[Piece]]
    unit: str = "row"
    numbers: Numbers = field(default_factory=Numbers)
    role: Literal["x", "y"] | None = None
    stem: str = "y"
    rows: int | None = None
    notes: list[Diagnostic] = field(default_factory=list)
    series: dict[str, list[int]] = field(default_factory=dict)
    axes: dict[str, Axis] = field(default_factory=dict)
    file: str = ""
    roles: dict[str, Role] = field(default_factory=dict)
    index: Callable[[], list[Any]] | None = None
    container: object = field(default_factory=object)
    chosen: bool = False

    def __post_init__(self) -> None:
        most = limits.CELLS if self.role == "y" or self.unit == "run" else limits.COLUMNS
        limits.require_at_most(self.width, most, "columns", self.place)
        limits.require_at_most(self.rows or 0, limits.RUNS, "rows", self.place)

    def head(self, cells: int) -> Piece:
        """Read the first rows, with about so many cells."""
        for piece in self.pieces(max(12, cells // self.width)):
            return piece
        raise FloodgateError(f"{self.place} holds no rows.")

    def whole(self, cells: int) -> Piece | None:
        """Read all rows, or return None if they have more than so many cells."""
        if (self.rows or 0) * self.width > cells:
            return None
        size = max(12, 2**17 // self.width)
        pieces = []
        for piece in self.pieces(size):
            pieces.append(piece)
            if len(piece.lines) == size and len(pieces) * size * self.width > cells:
                return None
        return Piece.stacked(pieces) if pieces else self.head(cells)

    def holding(self, whole: Piece, **changes: Any) -> "Table":
        """Return this table with other rows, which are in memory."""
        rows = len(whole.lines)

        def pieces(size: int) -> Iterator[Piece]:
            return (whole.rows(slice(start, start + size)) for start in range(0, rows, size))

        return replace(self, pieces=pieces, rows=rows, width=len(whole.columns), **changes)

    def numbers_of(self, cells: NDArray[Any]) -> NDArray[np.float64]:
        """Return a column's values, with NaN for text as well as for gaps."""
        values = self.numbers.plain(cells)
        if values is None:
            return np.array([self.numbers.parse(cell) for cell in cells], dtype=float)
        return values
