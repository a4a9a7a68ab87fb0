"""Pairing the rows of tables that stand side by side, by an identifier that they share."""

from collections.abc import Iterator, Sequence
from itertools import product, zip_longest
from typing import Any

import numpy as np

from floodgate_torch.basics import limits
from floodgate_torch.basics.errors import FloodgateError, quote_names
from floodgate_torch.basics.names import normalize_name
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.importing.columns import Column, describe
from floodgate_torch.importing.result_columns import explained_by_a_quadratic
from floodgate_torch.readers.cells import POINT
from floodgate_torch.readers.table import Piece, Table

_PIECE_CELLS = 2**17


def joined_on_keys(tables: Sequence[Table], leading: int) -> list[Table]:
    """The tables with their rows in the order of the `leading` one, which holds the inputs.

    A run that another table lacks has no values there, and so has failed.
    """
    if len({table.container for table in tables}) < 2:
        return list(tables)
    columns, first = describe(tables), tables[leading]
    own = [column for column in columns if column.table == leading and _is_key(first, column)]
    joined = list(tables)
    for number, table in enumerate(tables):
        theirs = [c for c in columns if c.table == number != leading and _is_key(table, c)]
        if pair := _key_pair(first, own, table, theirs):
            joined[number] = _in_order_of(first, pair[0], table, pair[1])
        elif table.container is not first.container:
            joined[number] = _by_stored_index(first, own, table, theirs)
    return joined


def _is_key(table: Table, column: Column) -> bool:
    if table.width == 1 or not (column.identifies or column.kind == "text"):
        return False
    keys = _keys(table, table.head(_PIECE_CELLS), column)
    return len(set(keys)) > 0.9 * len(keys)


def _key_pair(
    first: Table, own: list[Column], table: Table, theirs: list[Column]
) -> tuple[Column, Column] | None:
    """Identifiers of one name; or else any columns that hold the same keys."""
    pairs = sorted(
        ((a, b) for a in own for b in theirs), key=lambda p: not (p[0].name and p[1].name)
    )
    for a, b in pairs:
        if a.name and a.identifies and normalize_name(a.name) == normalize_name(b.name or ""):
            return a, b
    for a, b in pairs:
        ours, others = (_keys(t, t.head(_PIECE_CELLS), c) for t, c in ((first, a), (table, b)))
        # A column that merely counts its own rows says nothing of which runs they are.
        if not _counts_rows(others) and len(set(others) & set(ours)) > 0.5 * len(others):
            return a, b
    return None


def _counts_rows(keys: list[Any]) -> bool:
    return any(keys == list(range(start, start + len(keys))) for start in (0, 1))


def _keys(table: Table, piece: Piece, column: Column) -> list[Any]:
    """Numbers by their value, however they are written, and text as it is."""
    cells = piece.columns[column.position]
    values = table.numbers_of(cells).tolist()
    return [
        value if abs(value) < 2**53 else str(cell).strip()
        for cell, value in zip(cells, values, strict=True)
    ]


def _all_keys(table: Table, column: Column) -> Iterator[Any]:
    pieces = table.pieces(max(16, _PIECE_CELLS // table.width))
    return (key for piece in pieces for key in _keys(table, piece, column))


def _in_order_of(first: Table, key: Column, table: Table, own: Column) -> Table:
    if all(a == b for a, b in zip_longest(_all_keys(first, key), _all_keys(table, own))):
        return table
    design, whole = _whole(first), _whole(table)
    wanted, found = _places(first, design, key), _places(table, whole, own)
    if strangers := [_shown(each) for each in found if each not in wanted]:
        raise FloodgateError(
            f'{table.place} has the "{own.label}" {quote_names(strangers)}, which {first.place} lacks. '
            "Remove those rows, or check that both files number the runs alike."
        )
    rows = np.array([found.get(each, -1) for each in wanted])
    paired = _paired(first, table, whole, dict(zip(wanted, rows, strict=True)), own.label)
    columns = [*paired.columns]
    columns[own.position] = design.columns[key.position]
    return table.holding(Piece(columns, paired.lines))


def _paired(first: Table, table: Table, whole: Piece, places: dict[Any, int], key: str) -> Piece:
    """Given each run's row, or -1."""
    rows, missing = np.array([*places.values()]), [_shown(k) for k, at in places.items() if at < 0]
    table.notes.append(
        Code.JOINED(place=table.place, other=first.place, key=key, missing=missing[:100])
    )
    paired = whole.rows(rows)
    columns = [np.where(rows < 0, np.nan, cells) for cells in paired.columns]
    return Piece(columns, np.where(rows < 0, 0, paired.lines).tolist())


def _by_stored_index(first: Table, own: list[Column], table: Table, theirs: list[Column]) -> Table:
    """An index is a key if the other table has its values: in an index, a column or its rows.

    With no index on either side, a column that numbers the runs stands in for one.
    """
    has_index = bool(first.index or table.index)
    if not has_index:
        own, theirs = ([c for c in side if c.kind == "counter"] for side in (own, theirs))

    def keys(of: Table, columns: list[Column]) -> list[list[Any]]:
        stored = [[_as_key(key) for key in of.index()]] if of.index else []
        found = [*stored, *(list(_all_keys(of, column)) for column in columns)]
        return [each for each in found if len(set(each)) == len(each)]

    others = keys(table, theirs if first.index or not has_index else [])
    ours = keys(first, own)
    if not others or all(map(_counts_rows, others + ours)):
        return table
    design = _whole(first)
    # The design's rows count from 0 if that is a key, and from 1 if their number is one.
    count, seen = len(design.lines), set().union(*others)
    numbered = [list(range(at, at + count)) for at in (0, 1) if at * count in seen]
    for found, wanted in product(others, ours + numbered):
        if found == wanted:
            return table
        if set(found) <= set(wanted) and not (_counts_rows(found) and _counts_rows(wanted)):
            whole, place = _whole(table), {key: row for row, key in enumerate(found)}
            rows = {key: place.get(key, -1) for key in wanted}
            # Numbers that merely count the rows may have been given after the design was shuffled.
            if (_counts_rows(found) or not has_index) and len(found) == len(wanted):
                fits = [
                    _fit(first, design, table, own) for own in (whole, whole.rows([*rows.values()]))
                ]
                if fits[1] < fits[0] + 0.1:
                    return table
            return table.holding(_paired(first, table, whole, rows, "its index"))
    named = [[each for each in both if not _counts_rows(each)] for both in (others, ours)]
    for found, wanted in product(*named):
        if len(strangers := set(found) - set(wanted)) < len(found):
            raise FloodgateError(
                f"The index of {table.place} has {quote_names(sorted(map(_shown, strangers)))}, which "
                f"{first.place} lacks. Remove those rows, or check that both number the runs alike."
            )
    return table


def _as_key(value: Any) -> Any:
    number = POINT.parse(value)
    return number if number is not None and abs(number) < 2**53 else str(value).strip()


def _fit(first: Table, design: Piece, table: Table, results: Piece) -> float:
    """The most that a quadratic in the design explains of one of the results."""
    x, y = (
        np.column_stack([t.numbers_of(c[:2000]) for c in p.columns[:50]])
        for t, p in ((first, design), (table, results))
    )
    x = np.nan_to_num(x, posinf=0, neginf=0)
    known = [(np.isfinite(own), own) for own in y.T[:8]]
    return max(
        (explained_by_a_quadratic(x[at], own[at]) for at, own in known if at.sum() > 10), default=0
    )


def _whole(table: Table) -> Piece:
    if (whole := table.whole(limits.TABLE_CELLS)) is None:
        raise FloodgateError(
            f"{table.place} has over {limits.TABLE_CELLS:,} cells, which are too many to join. "
            "Put the rows of all files in the same order."
        )
    return whole


def _places(table: Table, whole: Piece, column: Column) -> dict[Any, int]:
    places: dict[Any, int] = {}
    for row, key in enumerate(_keys(table, whole, column)):
        if places.setdefault(key, row) != row:
            raise FloodgateError(
                f'{table.place}: "{column.label}" is {_shown(key)} in {table.unit} '
                f"{whole.lines[places[key]]} and in {table.unit} {whole.lines[row]}, so the files "
                "cannot be joined on it. Keep one of the two."
            )
    return places


def _shown(key: Any) -> str:
    return f"{key:.15g}" if isinstance(key, float) else str(key)
