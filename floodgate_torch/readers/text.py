"""Delimited text: CSV and its relatives, aligned columns, and Dakota's tabular files.

The first lines show the delimiter, the header and the decimal mark. The rest is read in blocks.
A block that holds only full rows of numbers is parsed at once. Any other block goes line by line,
because `read_csv` cannot tell a short row from one with empty cells, nor say on which line it is.
"""

import csv
import io
import re
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from itertools import groupby, islice
from pathlib import Path
from typing import NamedTuple, TextIO

import numpy as np

from floodgate_torch.basics import limits
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.names import NameIndex
from floodgate_torch.basics.seeds import Array
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.files.reading import LEGACY, detect_encoding, numbered_lines, open_text
from floodgate_torch.readers.cells import (
    MISSING,
    detect_numbers,
    looks_cut,
    parse_with_either_mark,
    unclear_decimal_mark,
)
from floodgate_torch.readers.header import Heading, Line, find_heading, fit_to_width
from floodgate_torch.readers.table import Piece, ReadOptions, Table, resized

BLOCK_CHARACTERS = 2**20
#: So many threads parse the next blocks while the caller works on this one.
_THREADS = 2
#: A file of fewer blocks is parsed without pandas.
_FEW_BLOCKS = 4
_MANY_COLUMNS = 100
_HEAD_LINES = 300
_HEAD_CHARACTERS = 300_000

_COMMENT_MARKS = ("#", "%", "!", "//")
#: In order of preference. A space stands for any run of spaces and tabs.
_DELIMITERS = ("\t", ";", ",", "|", " ")
#: A line of nothing but these is blank.
_BLANK = ' \t,;|"\u00a0\u200b\x0c\x00'
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t|])"(?:[^"]|"")*$')
_TWO_INTEGERS = re.compile(r"\s*[-+]?\d+(,\d+([eE][-+]?\d+)?)?\s*")


class _Record(NamedTuple):
    """A line that is not blank, with the following ones if a quoted cell runs on into them."""

    number: int
    text: str
    is_comment: bool


class _Block(NamedTuple):
    """Whole lines of text, and their values, (lines, width), if they are all rows of numbers."""

    first_line: int
    text: str
    values: Array | None


def read_text(path: Path, options: ReadOptions) -> Table:
    """Work out a text file's layout from its first lines, and present it as a table."""
    place = str(path)
    encoding = options.encoding or detect_encoding(path)
    records = _first_records(path, encoding, options.labels)
    texts = [record.text for record in records if not record.is_comment]
    if not texts:
        raise FloodgateError(
            f"{path} holds no rows of numbers. A table needs one row for each run."
        )
    delimiter = _find_delimiter(texts, options.decimal, place)
    last_row = max((_split(text, delimiter) for text in texts[-2:]), key=len)
    limits.require_at_most(len(last_row), limits.COLUMNS, "columns", place)
    lines = [_as_line(record, delimiter, last_row) for record in records]
    heading = find_heading(lines, options.names, place)
    rows = (line for line in lines if line.number >= heading.start and not line.is_comment)
    cells = (cell for row in rows for cell in row.cells)
    numbers = detect_numbers(cells, options.decimal, place, delimiter)
    if encoding == LEGACY and not options.encoding and not "".join(heading.names or ()).isascii():
        heading.notes.append(Code.LEGACY_ENCODING(place=path, encoding=LEGACY))
    is_short = path.stat().st_size < _FEW_BLOCKS * BLOCK_CHARACTERS
    body = _Body(path, encoding, delimiter, numbers.decimal, heading, options, is_short)
    return Table(
        place,
        heading.width,
        heading.names,
        lambda size: resized(body.pieces(size), size),
        "line",
        numbers,
        notes=heading.notes,
        series=heading.series,
    )


def _split(text: str, delimiter: str) -> list[str]:
    """Split a record into its cells."""
    if '"' not in text:
        return text.split(None if delimiter == " " else delimiter)
    if delimiter == " ":
        text = text.replace("\t", " ").strip()
    try:
        return next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [text]


def _records(
    lines: Iterator[tuple[int, str]], path: Path, labels: Sequence[str]
) -> Iterator[_Record]:
    """Turn numbered lines into records. A label or #N/A at the start of one makes no comment."""
    data = tuple(text.lower() for text in (*labels, *MISSING) if text.startswith(_COMMENT_MARKS))
    for number, text in lines:
        if not text.strip(_BLANK):
            continue
        start = text.lstrip(' \t"')
        is_comment = start.startswith(_COMMENT_MARKS) and not start.lower().startswith(data)
        while '"' in text and not is_comment and text.count('"') % 2 and _OPEN_QUOTE.search(text):
            following = next(lines, None)
            if following is None or len(text) > limits.LINE_CHARACTERS // 100:
                raise FloodgateError(
                    f"{path}, line {number}: a quotation mark is never closed. Close it, or "
                    "remove it."
                )
            text += " " + following[1]
        yield _Record(number, text, is_comment)


def _first_records(path: Path, encoding: str, labels: Sequence[str]) -> list[_Record]:
    """Read enough records to show the layout: a few hundred rows, or a dozen very long ones."""
    records = []
    rows = characters = 0
    with open_text(path, encoding) as stream:
        for record in _records(numbered_lines(stream, path), path, labels):
            records.append(record)
            rows += not record.is_comment
            characters += len(record.text)
            most_characters = _HEAD_CHARACTERS if rows >= 12 else 20 * limits.LINE_CHARACTERS
            if rows >= _HEAD_LINES or characters > most_characters:
                break
    return records


def _find_delimiter(texts: Sequence[str], decimal: str | None, place: str) -> str:
    """Choose the delimiter that gives rows of equal length with the most cells that are numbers."""
    sample = texts[len(texts) // 2 :][:40]

    def score(delimiter: str) -> float:
        rows = [_split(text, delimiter) for text in sample]
        [(width, rows_of_that_width)] = Counter(map(len, rows)).most_common(1)
        cells = [cell for row in rows for cell in row[:200]]
        if (width < 2 and delimiter != " ") or not cells:
            return -1
        if delimiter == decimal and '"' not in "".join(sample):
            return -1
        numbers = sum(parse_with_either_mark(cell) is not None for cell in cells)
        return round(numbers / len(cells) * rows_of_that_width / len(rows), 6)

    delimiter = max(_DELIMITERS, key=score)
    with_commas = [*sample, *(text for text in texts if "," in text)]
    if delimiter == "," and decimal is None and all(map(_TWO_INTEGERS.fullmatch, with_commas)):
        raise unclear_decimal_mark(place, sample[-1].strip(), "be one number or two")
    return delimiter


def _as_line(record: _Record, delimiter: str, last_row: list[str]) -> Line:
    """Split a record. A comment may be a header with another delimiter, so try several on it."""
    if not record.is_comment:
        return Line(record.number, _split(record.text, delimiter))
    words = record.text.lstrip(" \t").lstrip("#%!/").lstrip(" ")
    splits = [_split(words, candidate) for candidate in (delimiter, ",", " ")]
    fallback = splits[0] if len(splits[0]) > 1 else max(splits, key=len)
    if last_row[0].strip().isdigit():
        # The comment's mark may itself be the name of a column of run numbers.
        splits.insert(1, _split(record.text, delimiter))
    fitting = (cells for cells in splits if len(cells) == len(last_row))
    return Line(record.number, next(fitting, fallback), is_comment=True)


@dataclass(frozen=True)
class _Body:
    """The rows below a text file's heading."""

    path: Path
    encoding: str
    delimiter: str
    decimal: str
    heading: Heading
    options: ReadOptions
    is_short: bool

    def pieces(self, size: int) -> Iterator[Piece]:
        """Yield all rows in pieces of any size, with at most `size` rows of unparsed cells."""
        with open_text(self.path, self.encoding) as stream:
            blocks = self._blocks(stream)
            # A quoted cell may run on into the next block, so unparsed ones are read together.
            for is_unparsed, stretch in groupby(blocks, lambda block: block.values is None):
                if is_unparsed:
                    records = self._rows(stretch)
                    while batch := list(islice(records, size)):
                        yield self._piece_of(batch)
                else:
                    for first_line, _, values in stretch:
                        assert values is not None
                        yield Piece(list(values.T), range(first_line, first_line + len(values)))

    def _blocks(self, stream: TextIO) -> Iterator[_Block]:
        """Skip the heading, and yield the rest with the number of each block's first line."""
        line = self.heading.start
        for _ in range(line - 1):
            stream.readline()
        for text, values in _parsed_ahead(self._parse_numbers, _stretches(stream)):
            yield _Block(line, text, values)
            line += text.count("\n") if values is None else len(values)

    def _without_cut_line(self, block: _Block) -> str:
        """Return a block's text, less a last line that has no newline and looks cut."""
        text = block.text
        is_too_long = len(text) - text.rfind("\n") > limits.LINE_CHARACTERS
        if is_too_long or text.endswith(("\n", "\x1a")):
            return text
        width = self.heading.width
        *above, last = (
            [] if line.lstrip().startswith(_COMMENT_MARKS) else _split(line, self.delimiter)
            for line in text.split("\n")[-_HEAD_LINES:]
        )
        ends = [cells[width - 1] for cells in above if len(cells) >= width and any(cells)]
        if len(last) != width or not any(last) or not looks_cut(last[-1], ends):
            return text
        line = block.first_line + text.count("\n")
        self.heading.notes.append(Code.CUT_LAST_LINE(place=self.path, line=line))
        return text.rpartition("\n")[0] + "\n"

    def _parse_numbers(self, text: str) -> Array | None:
        """Return the values, (lines, width), or None unless every line is a full row of numbers."""
        # A label such as "01" is not the number 1.
        if self.options.labels or not text.endswith("\n"):
            return None
        if self.delimiter == " ":
            text = "".join(" ".join(line.split()) + "\n" for line in text[:-1].split("\n"))
        content = text.encode()
        width = self.heading.width
        # Without the signs of numbers, "nan" and "inf", full rows leave only their separators.
        within_cells = f"0123456789+-eEnNaAiIfF \t{self.decimal}".replace(self.delimiter, "")
        separators = content.translate(None, within_cells.encode())
        full_row = f"{self.delimiter * (width - 1)}\n".encode()
        rows = len(separators) // width
        if separators != full_row * rows or self.delimiter == self.decimal:
            return None
        if width > _MANY_COLUMNS:
            # pandas takes time for each column, so it parses one long column many times faster.
            content = content.replace(self.delimiter.encode(), b"\n")
        if self.decimal == ",":
            content = content.replace(b",", b".")
        read_numbers = _read_few_numbers if self.is_short else _read_many_numbers
        try:
            return read_numbers(content, self.delimiter).reshape(rows, width)
        except ValueError:
            return None

    def _rows(self, blocks: Iterable[_Block]) -> Iterator[_Record]:
        """Yield the records that are no comments, nor the header again, as in joined files."""
        names = self.heading.names or []
        word = next((name for name in names if parse_with_either_mark(name) is None), None)
        lines = (
            line
            for block in blocks
            for line in numbered_lines(
                io.StringIO(self._without_cut_line(block)), self.path, block.first_line
            )
        )
        for record in _records(lines, self.path, self.options.labels):
            if word and word in record.text:
                cells = [cell.strip() for cell in _split(record.text, self.delimiter)]
                if cells[: len(names)] == names:
                    continue
            if not record.is_comment:
                yield record

    def _piece_of(self, records: Sequence[_Record]) -> Piece:
        """Parse records as numbers if they all are, and else split them into cells."""
        lines, texts, _ = zip(*records, strict=True)
        values = self._parse_numbers("\n".join(texts) + "\n")
        if values is None:
            width = self.heading.width
            first_output = self._first_output() if self.options.drop_failed else None
            rows = [
                fit_to_width(_split(text, self.delimiter), width, self.path, line, first_output)
                for line, text in zip(lines, texts, strict=True)
            ]
            values = np.array(rows, dtype=object)
        return Piece(list(values.T), list(lines))

    def _first_output(self) -> int:
        """Return the column at which a row's outputs begin, as far as that is known."""
        outputs = self.options.outputs or []
        if self.heading.names is None:
            return self.options.inputs or self.heading.width - max(1, len(outputs))
        index = NameIndex(self.heading.names)
        input_columns = [column for name in self.options.input_names for column in index.find(name)]
        output_columns = [column for name in outputs for column in index.find(name)]
        return min(output_columns, default=max(input_columns, default=-1) + 1)


def _stretches(stream: TextIO) -> Iterator[str]:
    """Yield stretches of whole lines.

    A short rest joins the stretch before it, so that the last line has others to be judged by.
    """

    def read() -> str:
        return stream.read(BLOCK_CHARACTERS) + stream.readline(limits.LINE_CHARACTERS + 1)

    text = read()
    while len(following := read()) >= BLOCK_CHARACTERS:
        yield text
        text = following
    yield text + following


def _parsed_ahead(
    parse: Callable[[str], Array | None], texts: Iterable[str]
) -> Iterator[tuple[str, Array | None]]:
    """Yield each text with its values, while threads parse the next few. `map` would take all."""
    pending: deque[Future[tuple[str, Array | None]]] = deque()
    with ThreadPoolExecutor(_THREADS) as pool:
        for text in texts:
            pending.append(pool.submit(lambda text: (text, parse(text)), text))
            if len(pending) > _THREADS:
                yield pending.popleft().result()
        for parsing in pending:
            yield parsing.result()


def _read_few_numbers(content: bytes, delimiter: str) -> Array:
    """Parse delimited numbers exactly, and raise a ValueError on any other cell."""
    cells = content.replace(delimiter.encode(), b"\n").split(b"\n")[:-1]
    return np.array(list(map(float, cells)))


def _read_many_numbers(content: bytes, delimiter: str) -> Array:
    """Do the same with pandas, which is faster but takes a third of a second to import."""
    import pandas as pd

    # Before pandas 3.1, the default parser may be off in the last bit.
    is_exact = np.lib.NumpyVersion(pd.__version__) >= "3.1.0"
    frame = pd.read_csv(
        io.BytesIO(content),
        sep=delimiter,
        header=None,
        dtype=np.float64,
        skip_blank_lines=False,
        na_filter=b"a" in content,
        keep_default_na=False,
        na_values=["nan", "NaN", "-nan"],
        low_memory=False,
        **({} if is_exact else {"float_precision": "round_trip"}),
    )
    return np.asarray(frame)
