"""CSV files in which users' text stays text."""

import csv
from collections.abc import Iterable, Sequence

from floodgate_torch.files import PathLike, replacing
from floodgate_torch.names import spreadsheet_safe


def write_csv(path: PathLike, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write UTF-8, with numbers in full precision."""
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(map(spreadsheet_safe, header))
        writer.writerows(map(spreadsheet_safe, row) for row in rows)
