"""What every reader gives: a table that can be read a piece at a time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from numpy.typing import NDArray

from floodgate_torch import limits
from floodgate_torch.importing.readers.cells import Numbers


@dataclass(frozen=True)
class ReadOptions:
    """What a reader may need to be told.

    Attributes:
        names: Columns that are expected. They show which line is the header.
        labels: Text that is data, even if it starts like a comment.
        inputs: The number of inputs, which shows how an array is turned.
        x, y: Names of arrays in a container.
    """

    names: Sequence[str] = ()
    labels: Sequence[str] = ()
    inputs: int = 0
    x: Sequence[str] = ()
    y: Sequence[str] = ()
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    follow_links: bool = False


@dataclass(frozen=True)
class Piece:
    """Some rows, as one array for each column: of numbers, or of cells still to be parsed."""

    columns: Sequence[NDArray[Any]]
    #: Each row's line, or its position counting from 1.
    lines: Sequence[int]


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
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        limits.require_at_most(self.width, limits.COLUMNS, "columns", self.place)
        limits.require_at_most(self.rows or 0, limits.RUNS, "rows", self.place)
