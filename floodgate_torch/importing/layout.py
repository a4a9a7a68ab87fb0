"""Note how a table sets out its inputs: their headers and units, and tied and constant columns."""

from collections.abc import Sequence

import numpy as np

from floodgate_torch.basics.names import label_positions
from floodgate_torch.basics.seeds import Array
from floodgate_torch.importing.columns import Column, cell_text, columns_named
from floodgate_torch.importing.reading import TableReader
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.inputs.marginals import Marginal
from floodgate_torch.readers.cells import UNIT_FACTORS
from floodgate_torch.runs.user_columns import UserColumn, columns_for

#: A tie is a straight line if no run departs from one by more than this share of the spread.
_STRAIGHT = 1e-3
_MOST_KNOTS = 500


def find_user_columns(
    columns: Sequence[Column], reader: TableReader, inputs: Inputs
) -> tuple[UserColumn, ...]:
    """Describe the columns that a new run needs, in the table's order. Plain inputs give nothing.

    Args:
        columns: All the columns that the `reader` chose from.
        inputs: The inputs that are left once constant and tied columns are set aside.
    """
    read_as = dict(zip(reader.inputs.names, reader.assignment.inputs, strict=True))
    described = {}
    for name, marginal in inputs.by_name.items():
        leader = read_as[name]
        described[leader] = _described(leader, leader.name or name, input=name)
        for matches in columns_named(inputs.tied.get(name, ()), columns).values():
            for follower in matches[:1]:
                described[follower] = _tied(follower, leader, name, marginal)
    last_input = {column.table_number: column.position for column in columns if column in described}
    aside = set(columns) - set(described) - set(reader.assignment.outputs.values())
    for column in aside:
        among_inputs = column.position < last_input.get(column.table_number, 0)
        is_setting = column.name and (among_inputs or column in reader.assignment.inputs)
        if is_setting and not column.varies and column.words:
            cell = column.head[0] if column.kind == "text" else _numbers(column)[0]
            described[column] = _described(column, column.label, cells=[cell])
    in_order = [described[column] for column in columns if column in described]
    return () if in_order == columns_for(inputs, ()) else tuple(in_order)


def _described(column: Column, header: str, **more: object) -> UserColumn:
    factor = UNIT_FACTORS.get(column.unit, 1.0)
    return UserColumn.model_validate(
        {"header": header, "unit": column.unit, "factor": factor} | more
    )


def _numbers(column: Column) -> Array:
    return column.numbers(column.head) * UNIT_FACTORS.get(column.unit, 1.0)


def _tied(follower: Column, leader: Column, name: str, marginal: Marginal) -> UserColumn:
    """Tabulate a tied column against its input, from the first rows of the table."""
    rows = min(len(leader.head), len(follower.head))
    if marginal.labels:
        texts = [*map(cell_text, leader.head[:rows])]
        positions = label_positions(set(texts), marginal.labels)
        values = np.array([positions.get(text, np.nan) for text in texts])
    else:
        values = _numbers(leader)[:rows]
    known = np.flatnonzero(np.isfinite(values) & np.isfinite(follower.values[:rows]))
    knots, first_rows = np.unique(values[known], return_index=True)
    if follower.kind == "text":
        cells = np.array([*map(cell_text, follower.head[known[first_rows]])])
    else:
        cells = _numbers(follower)[known[first_rows]]
    if not marginal.discrete and len(knots) > 1:
        knots, cells = _thinned(knots, cells)
    return _described(
        follower, follower.label, input=name, knots=knots.tolist(), cells=cells.tolist()
    )


def _thinned(knots: Array, cells: Array) -> tuple[Array, Array]:
    """Keep as few points as describe a curve. A copy of the input stays exact."""
    if np.array_equal(knots, cells):
        return np.array([0.0, 1.0]), np.array([0.0, 1.0])
    line = np.polynomial.Polynomial.fit(knots, cells, 1)
    if np.abs(line(knots) - cells).max() <= _STRAIGHT * cells.std():
        return knots[[0, -1]], line(knots[[0, -1]])
    kept = np.unique(np.linspace(0, len(knots) - 1, _MOST_KNOTS).astype(int))
    return knots[kept], cells[kept]
