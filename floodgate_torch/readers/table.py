"""What every reader gives: a table that can be read a piece at a time."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from floodgate_torch.basics import limits
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.names import NameIndex
from floodgate_torch.diagnostics.diagnostic import Diagnostic
from floodgate_torch.inputs.column_roles import Role
from floodgate_torch.options.runs import ImportSettings
from floodgate_torch.readers.cells import Numbers
from floodgate_torch.runs.outputs import Grid


class ReadOptions(ImportSettings):
    """The user's options, and what the law tells a reader.

    Attributes:
        names: Columns that are expected. They show which line is the header.
        labels: Text that is data, even if it starts like a comment.
        inputs: The number of inputs, which shows how an array is turned.
        drafting: Whether there may be more inputs than those.
        partial: Whether other files may hold the rest of the columns.
    """

    names: list[str] = Field(default_factory=list)
    labels: list[str] = Field(default_factory=list)
    inputs: int = 0
    drafting: bool = False
    partial: bool = False

    def first_output(self, header: Sequence[str] | None, width: int) -> int:
        """The place in a row at which, as far as is known, its outputs begin."""
        if header is None:
            return self.inputs or width - len(self.outputs or [""])
        index = NameIndex(header)
        inputs, outputs = (
            [j for n in own for j in index.find(n)]
            for own in (self.names[: self.inputs], self.outputs or ())
        )
        return min(outputs, default=max(inputs, default=-1) + 1)


@dataclass(frozen=True)
class Piece:
    """Some rows, as one array for each column: of numbers, or of cells still to be parsed."""

    columns: Sequence[NDArray[Any]]
    #: Each row's line, or its position counting from 1.
    lines: Sequence[int]

    def rows(self, chosen: Any) -> "Piece":
        """Those that a slice, a mask or some positions choose."""
        lines = (
            self.lines[chosen]
            if isinstance(chosen, slice)
            else np.array(self.lines)[chosen].tolist()
        )
        return Piece([column[chosen] for column in self.columns], lines)

    @classmethod
    def stacked(cls, pieces: Sequence["Piece"]) -> "Piece":
        if len(pieces) == 1:
            return pieces[0]
        columns = zip(*(piece.columns for piece in pieces), strict=True)
        return cls([np.concatenate(parts) for parts in columns], _joined([p.lines for p in pieces]))


def _joined(parts: Sequence[Sequence[int]]) -> Sequence[int]:
    ranges = [part for part in parts if isinstance(part, range) and part.step == 1]
    if len(ranges) == len(parts) and all(a.stop == b.start for a, b in pairwise(ranges)):
        return range(ranges[0].start, ranges[-1].stop)
    return [line for part in parts for line in part]


def resized(pieces: Iterable[Piece], size: int) -> Iterator[Piece]:
    """The same rows in pieces of exactly `size`, but for the last."""
    held: list[Piece] = []
    for piece in pieces:
        while len(piece.lines) >= (wanted := size - sum(len(each.lines) for each in held)):
            yield Piece.stacked([*held, piece.rows(slice(wanted))])
            held, piece = [], piece.rows(slice(wanted, None))
        held += [piece] if len(piece.lines) else []
    if held:
        yield Piece.stacked(held)


@dataclass
class Table:
    """A rectangle of cells.

    Attributes:
        place: How messages name it.
        names: The header, if there is one.
        pieces: Yields pieces of exactly the given number of rows, but for the last.
        unit: What `Piece.lines` count.
        role: Whether it is known to hold only inputs or only outputs.
        stem: The start of the names of outputs that have none.
        rows: The number of rows, if it is known beforehand.
        renamable: Whether the user may call its columns otherwise, as if it had no names.
        series: Names that each stand for several columns, and their positions.
        axes: For such a name, what its columns are positions along, and those positions.
        axis_units: For such a name, the units of those positions, and the calendar of a time.
        grids: For such a name that is a map, where its cells lie.
        file: The name of its file without endings, if the file holds nothing else.
        roles: By name, those of some columns, as far as their format or the evidence shows them.
        index: Gives the key of each row, if the file stores one beside its columns.
        container: What all the tables from one collection of arrays share. Their rows are paired.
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
    renamable: bool = False
    series: dict[str, list[int]] = field(default_factory=dict)
    axes: dict[str, tuple[str, list[float]]] = field(default_factory=dict)
    axis_units: dict[str, tuple[str, str]] = field(default_factory=dict)
    grids: dict[str, Grid] = field(default_factory=dict)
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
        """The first rows, with about so many cells."""
        piece = next(self.pieces(max(12, cells // self.width)), None)
        if piece is None:
            raise FloodgateError(f"{self.place} holds no rows.")
        return piece

    def whole(self, cells: int) -> Piece | None:
        """All rows, unless they have more than so many cells."""
        if (self.rows or 0) * self.width > cells:
            return None
        pieces, size = [], max(12, 2**17 // self.width)
        for piece in self.pieces(size):
            pieces.append(piece)
            if len(piece.lines) == size and len(pieces) * size * self.width > cells:
                return None
        return Piece.stacked(pieces) if pieces else self.head(cells)

    def holding(self, whole: Piece, **changes: Any) -> "Table":
        """This table with other rows, which are in memory."""
        rows = len(whole.lines)

        def pieces(size: int) -> Iterator[Piece]:
            for at in (slice(start, start + size) for start in range(0, rows, size)):
                yield Piece([column[at] for column in whole.columns], whole.lines[at])

        return replace(self, pieces=pieces, rows=rows, width=len(whole.columns), **changes)

    def numbers_of(self, cells: NDArray[Any]) -> NDArray[np.float64]:
        """A column's values, with NaN for text too."""
        quick = self.numbers.plain(cells)
        return np.array([*map(self.numbers.parse, cells)], dtype=float) if quick is None else quick
