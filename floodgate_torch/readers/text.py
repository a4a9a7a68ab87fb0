"""Delimited text: CSV and its relatives, aligned columns, and Dakota's tabular files."""

import csv
import re
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import groupby, islice
from pathlib import Path
from typing import Any

import numpy as np

from floodgate_torch.basics import limits
from floodgate_torch.basics.command_line import format_option
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import Diagnostic
from floodgate_torch.files.decoding import LEGACY, Unended, detect_encoding, read_lines
from floodgate_torch.readers.cells import MISSING, Numbers, detect_numbers, either_way
from floodgate_torch.readers.heading import Heading, Line, find_heading, fitted
from floodgate_torch.readers.last_line import looks_cut
from floodgate_torch.readers.plain_blocks import lines_and_pieces
from floodgate_torch.readers.table import Piece, ReadOptions, Table, resized

_MARKS = ("#", "%", "!", "//")
#: In order of preference. A space stands for any run of spaces and tabs.
_DELIMITERS = ("\t", ";", ",", "|", " ")
_BLANK = ' \t,;|"\u00a0\u200b\x0c\x00'
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t|])"(?:[^"]|"")*$')
_TWO_INTEGERS = re.compile(r"\s*[-+]?\d+(,\d+([eE][-+]?\d+)?)?\s*")
_HEAD_LINES, _HEAD_CHARACTERS = 300, 300_000


def split(text: str, delimiter: str) -> list[object]:
    if '"' not in text:
        return [*text.split(None if delimiter == " " else delimiter)]
    if delimiter == " ":
        text = text.replace("\t", " ").strip()
    try:
        return [*next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error:
        return [text]


def _records(
    path: Path, lines: Iterator[tuple[int, Any]], labels: Sequence[str]
) -> Iterator[tuple[int, Any, bool]]:
    """Each line that is not blank: its number, its text, and whether it is a comment.

    Rows that are parsed already pass through.
    """
    data = tuple(text.lower() for text in (*labels, *MISSING) if text.startswith(_MARKS))
    for number, text in lines:
        if isinstance(text, Piece):
            yield number, text, False
            continue
        if not text.strip(_BLANK):
            continue
        start = text.lstrip(' \t"')
        comment = start.startswith(_MARKS) and not start.lower().startswith(data)
        while '"' in text and not comment and text.count('"') % 2 and _OPEN_QUOTE.search(text):
            following = next(lines, (0, None))[1]
            if not isinstance(following, str) or len(text) > limits.LINE_CHARACTERS // 100:
                raise FloodgateError(f"{path}, line {number}: a quotation mark is never closed.")
            text += " " + following
        yield number, text, comment


def _delimiter(texts: Sequence[str], decimal: str | None, place: str) -> str:
    """The one that gives rows of equal length, with the most cells that are numbers."""
    body = texts[len(texts) // 2 :][:40]

    def score(delimiter: str) -> float:
        rows = [split(text, delimiter) for text in body]
        width, count = Counter(map(len, rows)).most_common(1)[0]
        cells = [cell for row in rows for cell in row[:200]]
        if (width < 2 and delimiter != " ") or not cells:
            return -1
        if delimiter == decimal and not any('"' in text for text in body):
            return -1
        numeric = sum(either_way(cell) is not None for cell in cells) / len(cells)
        return round(numeric * count / len(rows), 6)

    best = max(_DELIMITERS, key=score)
    pairs = best == "," and decimal is None and all(map(_TWO_INTEGERS.fullmatch, body))
    if pairs and all("," not in t or _TWO_INTEGERS.fullmatch(t) for t in texts):
        raise FloodgateError(
            f'{place}: "{body[-1].strip()}" could be one number or two. '
            f"Say which mark is the decimal one: {format_option(decimal=',')} or {format_option(decimal='.')}."
        )
    return best


def _as_line(number: int, text: str, comment: bool, delimiter: str, last_row: list[object]) -> Line:
    """A header may stand in a comment, and be separated in its own way."""
    if not comment:
        return Line(number, split(text, delimiter))
    bare = text.lstrip(" \t").lstrip("#%!/").lstrip(" ")
    ways = [split(bare, delimiter), split(bare, ","), split(bare, " ")]
    most = ways[0] if len(ways[0]) > 1 else max(ways, key=len)
    if str(last_row[0]).strip().isdigit():
        ways.insert(1, split(text, delimiter))  # The mark itself may head the runs' numbers.
    return Line(number, next((c for c in ways if len(c) == len(last_row)), most), True)


@dataclass(frozen=True)
class _Text:
    path: Path
    encoding: str
    delimiter: str
    heading: Heading
    numbers: Numbers
    labels: Sequence[str]
    notes: list[Diagnostic]
    outputs_from: int | None

    def pieces(self, size: int) -> Iterator[Piece]:
        return resized(self._uneven_pieces(size), size)

    def _lines(self) -> Iterator[tuple[int, Any]]:
        if self.labels or self.numbers.decimal != ".":
            return enumerate(read_lines(self.path, self.encoding), 1)
        shape = self.delimiter, self.heading.width, self.heading.start
        return lines_and_pieces(self.path, self.encoding, *shape)

    def _uneven_pieces(self, size: int) -> Iterator[Piece]:
        names = self.heading.names or []
        word = next((name for name in names if name and either_way(name) is None), None)

        def is_header(text: str) -> bool:
            """Files that were joined end to end repeat it."""
            return [str(cell).strip() for cell in split(text, self.delimiter)][
                : len(names)
            ] == names

        rows = (
            (number, text)
            for number, text, comment in _records(self.path, self._lines(), self.labels)
            if not comment and number >= self.heading.start
            if isinstance(text, Piece) or not (word and word in text and is_header(text))
        )
        whole_rows = self._without_cut_end(rows)
        for parsed, stretch in groupby(whole_rows, lambda row: isinstance(row[1], Piece)):
            if parsed:
                yield from (piece for _, piece in stretch)
            while not parsed and (batch := list(islice(stretch, size))):
                yield self._piece([number for number, _ in batch], [text for _, text in batch])

    def _without_cut_end(self, rows: Iterator[tuple[int, Any]]) -> Iterator[tuple[int, Any]]:
        recent: deque[tuple[int, Any]] = deque(islice(rows, 1), _HEAD_LINES)
        for row in rows:
            yield recent[-1]
            if isinstance(recent[-1][1], Piece):
                recent.clear()
            recent.append(row)
        if not recent:
            return
        number, text = recent.pop()
        if isinstance(text, Unended) and recent:
            texts = [each for _, each in (*recent, (0, text)) if isinstance(each, str)]
            *above, cells = (split(each, self.delimiter) for each in texts)
            width = self.heading.width
            ends = [str(row[width - 1]) for row in above if len(row) >= width]
            if len(cells) == width and looks_cut(str(cells[-1]), ends):
                self.notes.append(Code.CUT_LAST_LINE(place=self.path, line=number))
                return
        yield number, text

    def _piece(self, lines: list[int], texts: list[str]) -> Piece:
        width = self.heading.width
        plain = self.numbers.decimal == "." or (
            self.delimiter != "," and not any("." in text for text in texts)
        )
        if plain and not self.labels:
            with suppress(ValueError):
                values = np.loadtxt(
                    texts if self.numbers.decimal == "." else [t.replace(",", ".") for t in texts],
                    delimiter=None if self.delimiter == " " else self.delimiter,
                    comments=None,
                    ndmin=2,
                )
                if values.shape == (len(texts), width):
                    return Piece(list(values.T), lines)
        rows = [
            fitted(split(text, self.delimiter), width, str(self.path), line, self.outputs_from)
            for line, text in zip(lines, texts, strict=True)
        ]
        return Piece(list(np.array(rows, dtype=object).T), lines)


def read_text(path: Path, options: ReadOptions) -> Table:
    encoding, place = options.encoding or detect_encoding(path), str(path)
    records, characters, rows = [], 0, 0
    for record in _records(path, enumerate(read_lines(path, encoding), 1), options.labels):
        records.append(record)
        rows, characters = rows + (not record[2]), characters + len(record[1])
        enough = rows >= _HEAD_LINES or (rows >= 12 and characters > _HEAD_CHARACTERS)
        if enough or characters > 20 * limits.LINE_CHARACTERS:
            break
    texts = [text for _, text, comment in records if not comment]
    if not texts:
        raise FloodgateError(f"{path} holds no rows of numbers.")
    delimiter = _delimiter(texts, options.decimal, place)
    last_row = max((split(text, delimiter) for text in texts[-2:]), key=len)
    limits.require_at_most(len(last_row), limits.COLUMNS, "columns", place)
    head = [_as_line(*record, delimiter, last_row) for record in records]
    heading = find_heading(head, options.names, place)
    body = (line for line in head if line.number >= heading.start and not line.comment)
    cells = (cell for line in body for cell in line.cells)
    numbers = detect_numbers(cells, options.decimal, place, delimiter)
    notes = list(heading.notes)
    if encoding == LEGACY and not options.encoding and not "".join(heading.names or ()).isascii():
        notes.append(Code.LEGACY_ENCODING(place=path, encoding=LEGACY))
    stop = options.first_output(heading.names, heading.width) if options.drop_failed else None
    text = _Text(path, encoding, delimiter, heading, numbers, options.labels, notes, stop)
    return Table(
        place,
        heading.width,
        heading.names,
        text.pieces,
        "line",
        numbers,
        notes=notes,
        series=heading.series,
    )
