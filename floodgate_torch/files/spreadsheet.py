"""CSV files in which users' text stays text."""

import csv
import io
from collections.abc import Iterable, Sequence
from typing import TextIO

from floodgate_torch.basics.names import spreadsheet_safe
from floodgate_torch.files.writing import PathLike, replacing


def write_csv(path: PathLike, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write UTF-8, with numbers in full precision."""
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as stream:
        _write_rows(stream, header, rows)


def csv_bytes(header: Sequence[str], rows: Iterable[Sequence[object]]) -> bytes:
    stream = io.StringIO(newline="")
    _write_rows(stream, header, rows)
    return stream.getvalue().encode()


def _write_rows(stream: TextIO, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(map(spreadsheet_safe, header))
    writer.writerows(map(spreadsheet_safe, row) for row in rows)
