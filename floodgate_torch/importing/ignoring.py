"""Leaving out the columns that the user names."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from floodgate_torch.basics.command_line import format_option
from floodgate_torch.basics.errors import unknown_name_error
from floodgate_torch.basics.names import NameIndex, normalize_name
from floodgate_torch.readers.table import Piece, Table


def without_columns(tables: Sequence[Table], ignored: Sequence[str]) -> list[Table]:
    """The name of a series stands for all its columns."""
    found = [{name: _places(table, name) for name in ignored} for table in tables]
    for name in ignored:
        if not any(places[name] for places in found):
            raise unknown_name_error(
                f"column in {format_option(ignore=...)}:",
                name,
                (n for t in tables for n in t.names or ()),
            )
    gone = [{j for own in places.values() for j in own} for places in found]
    return [_without(t, own) for t, own in zip(tables, gone, strict=True) if len(own) < t.width]


def _places(table: Table, name: str) -> list[int]:
    series = {normalize_name(key): places for key, places in table.series.items()}
    return NameIndex(table.names or ()).find(name) or series.get(normalize_name(name), [])


def _without(table: Table, gone: set[int]) -> Table:
    if not gone:
        return table
    kept = {j: new for new, j in enumerate(j for j in range(table.width) if j not in gone)}

    def pieces(size: int) -> Iterator[Piece]:
        return (Piece([p.columns[j] for j in kept], p.lines) for p in table.pieces(size))

    series = {key: [kept[j] for j in own if j in kept] for key, own in table.series.items()}
    axes = {key: axis for key, axis in table.axes.items() if gone.isdisjoint(table.series[key])}
    names = table.names and [table.names[j] for j in kept]
    return replace(table, width=len(kept), names=names, pieces=pieces, series=series, axes=axes)
