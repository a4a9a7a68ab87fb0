"""Rows of means, totals and the like, which people add to a table of runs."""

import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from floodgate_torch.basics.names import normalize_name
from floodgate_torch.basics.seeds import Array, Mask
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.readers.table import Piece, Table, resized

_WORDS = (
    r"mean|average|avg|median|mode|sum|(sub|grand )?totals?|min(imum)?|max(imum)?|range|count|n|all"
    r"|overall|summary|std|sd|s\.d|std?[ ._]?dev|standard (deviation|error)|se|sem|cv|var(iance)?"
    r"|mittelwert|summe|gesamt|moyenne|somme|media|promedio|suma|平均值?|合计|合計"
)
_LABEL = re.compile(rf"[ \t]*(?:{_WORDS})(?: values?| of .*)?[.:]?[ \t]*$", re.I | re.M)
_ANY_LABEL = re.compile(f"^{_LABEL.pattern}", re.I | re.M)
_QUANTILE = re.compile(r"\s*(\d\d?(\.\d)? ?%|[pq]\d\d?)\s*", re.I)
_MOST_UNLABELLED = 8
#: Tables of up to so many cells are held in memory, and so can be compared with their own means.
SMALL_CELLS = 2**20


def without_summaries(table: Table, labels: Sequence[str], runs: int | None = None) -> Table:
    """Return the table without such rows.

    Args:
        labels: The inputs' own labels, which never mark a summary.
        runs: The number of runs, if another file shows it. A table with just so many rows has no
            unlabelled summary, though a run at the centre of a design may look like a mean.
    """
    whole = table.whole(SMALL_CELLS)
    head = whole or table.head(2**16)
    if whole:
        table = replace(table, notes=[*table.notes])
    reserved = set(map(normalize_name, labels))
    columns = [j for j, cells in enumerate(head.columns) if _could_label(table, cells)]

    def labelled(piece: Piece) -> Mask:
        found = np.zeros(len(piece.lines), dtype=bool)
        for j in columns:
            found |= _labels_in(piece.columns[j], reserved)
        return found

    def without(piece: Piece, dropped: Mask) -> Piece:
        if not dropped.any():
            return piece
        lines = ", ".join(map(str, np.array(piece.lines)[dropped][:12]))
        more = dropped.sum() - 12 if dropped.sum() > 12 else None
        note = Code.SUMMARY_ROWS(place=table.place, unit=table.unit, lines=lines, more=more)
        table.notes.append(note)
        return piece.rows(~dropped)

    if whole:
        whole = without(whole, labelled(whole))
        kept = whole if len(whole.lines) == runs else without(whole, _unlabelled(table, whole))
        return table.holding(
            kept, index=table.index if len(kept.lines) == len(head.lines) else None
        )

    def pieces(size: int) -> Iterator[Piece]:
        return resized((without(piece, labelled(piece)) for piece in table.pieces(size)), size)

    return replace(table, pieces=pieces)


def _could_label(table: Table, cells: NDArray[Any]) -> bool:
    """In a column of categories, "max" is a category. Among numbers or identifiers it is not."""
    others = [c for c in cells[:300] if not (isinstance(c, str) and _LABEL.match(c))]
    texts = [c for c in others if isinstance(c, str) and table.numbers.parse(c) is None]
    return len(others) > len(cells[:300]) / 2 and len(set(texts)) >= 0.9 * len(texts)


def _labels_in(cells: NDArray[Any], reserved: set[str]) -> Mask:
    found = np.zeros(len(cells), dtype=bool)
    if cells.dtype == object and _ANY_LABEL.search("\n".join(map(str, cells))):
        found[:] = [
            bool(_LABEL.match(str(c))) and normalize_name(str(c)) not in reserved for c in cells
        ]
        # Quantiles stand among the other summaries, as pandas writes them.
        quantiles = np.array([bool(_QUANTILE.fullmatch(str(cell))) for cell in cells])
        if found.any() and quantiles.sum() <= _MOST_UNLABELLED:
            found |= quantiles
    return found


def _unlabelled(table: Table, whole: Piece) -> Mask:
    """The rows at either end in which every number is one statistic of all the other rows."""
    rows = len(whole.lines)
    found = np.zeros(rows, dtype=bool)
    if rows < 20:
        return found
    values = np.column_stack([table.numbers_of(cells) for cells in whole.columns[:64]])
    for row in (*range(_MOST_UNLABELLED), *range(-_MOST_UNLABELLED, 0)):
        # A word among the numbers is a fault to report, and no statistic.
        values[row, [table.numbers.parse(cells[row]) is None for cells in whole.columns[:64]]] = (
            np.inf
        )
    middle = values[_MOST_UNLABELLED:-_MOST_UNLABELLED]
    counting = (middle[1:] == middle[:-1] + 1).all(axis=0)
    varied = np.array([len(np.unique(v[np.isfinite(v)])) > 10 for v in values.T])
    values = values[:, varied & ~counting]
    if values.shape[1] < 2:
        return found
    for step in (1, -1):
        for count in range(_MOST_UNLABELLED, 0, -1):
            if _summarise(values[::step][:count], values[::step][count:]):
                found[::step][:count] = True
                return found
    return found


def _summarise(ends: Array, body: Array) -> bool:
    with warnings.catch_warnings(action="ignore"):
        body = np.where(np.isfinite(body), body, np.nan)
        mean, sd = np.nanmean(body, axis=0), np.nanstd(body, axis=0, ddof=1)
        count = np.isfinite(body).sum(axis=0)
        plain_sd = sd * np.sqrt(1 - 1 / count)
        statistics = [mean, mean * count, count, sd, plain_sd, sd**2, plain_sd**2, sd / count**0.5]
        statistics += [f(body, axis=0) for f in (np.nanmin, np.nanmax, np.nanmedian)]
        # Half a unit of the last decimal that is shown.
        shown = np.array([np.round(ends, places) == ends for places in range(7)] + [ends == ends])
        slack = np.minimum(0.51 * 10.0 ** -shown.argmax(axis=0), 0.02 * sd) + 1e-5 * sd
        close = np.abs(ends - np.array(statistics)[:, None]) <= slack
    given = ~np.isnan(ends)
    matches = (close | ~given).all(axis=2)
    # A row of zeros is the least of every column too, but so are the other runs that gave zeros.
    equal = body[:, None] == ends
    is_a_run = (equal | (~given & np.isnan(body[:, None]))).all(axis=2).any(axis=0)
    is_usual = ((equal.sum(axis=0) > 1) | ~given).all(axis=1)
    return bool((matches.any(axis=0) & ~is_a_run & ~is_usual).all())
