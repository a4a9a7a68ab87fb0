"""How the tables of several files stand to each other: one below the other, or side by side."""

import math
from collections.abc import Sequence

from floodgate_torch.basics.names import NameIndex, normalize_name
from floodgate_torch.importing.joining import joined_on_keys
from floodgate_torch.importing.long_tables import widened
from floodgate_torch.importing.summary_rows import without_summaries
from floodgate_torch.inputs.column_roles import names_a_run
from floodgate_torch.readers.table import ReadOptions, Table


def arranged(files: Sequence[Sequence[Table]], reading: ReadOptions) -> list[list[Table]]:
    """Groups of tables that stand side by side, with one row for each run."""
    inputs, outputs = reading.names[: reading.inputs], reading.names[reading.inputs :]
    groups = [[_tidied(table, reading) for table in tables] for tables in files]
    whole_runs = all(_holds_runs(tables, inputs) for tables in groups)
    if len(groups) == 1 and any(table.index for table in groups[0][1:]):
        return [joined_on_keys(groups[0], 0)]
    if len(groups) == 1 or (_alike(groups, outputs) if reading.drafting else whole_runs):
        return groups
    tables = [table for tables in groups for table in tables]
    named = [_found(table, inputs) - _found(table, outputs) for table in tables]
    leading = named.index(max(named))
    others = [table for number, table in enumerate(tables) if number != leading]
    if (tables[leading].rows or math.inf) < (others[0].rows or 0):
        as_saved = [table for tables in files for table in tables][leading]
        tables[leading] = _tidied(as_saved, reading, others[0].rows)
    _name_after_files(others, reading.drafting)
    return [joined_on_keys(tables, leading)]


def _tidied(table: Table, reading: ReadOptions, runs: int | None = None) -> Table:
    inputs, outputs = reading.names[: reading.inputs], reading.names[reading.inputs :]
    if table.role is None and table.unit != "run":
        table = widened(without_summaries(table, reading.labels, runs), inputs, outputs)
    return table


def _found(table: Table, names: Sequence[str]) -> int:
    index = NameIndex(table.names or ())
    return sum(bool(index.find(name)) for name in names)


def _holds_runs(tables: Sequence[Table], inputs: Sequence[str]) -> bool:
    """Whether these tables are complete runs, so that another such file adds rows, not columns."""
    headers = [name for table in tables for name in table.names or ()]
    by_name = all(map(NameIndex(headers).find, inputs))
    extra = [name for name in headers if not names_a_run(name)]
    return any(t.role == "y" for t in tables) or (by_name and len(extra) > len(inputs))


def _alike(groups: Sequence[Sequence[Table]], outputs: Sequence[str]) -> bool:
    """With no law, files hold whole runs if they have the same columns, or each has the outputs."""
    if all(any(table.role == "y" for table in tables) for tables in groups):
        return True
    headers = [[name for table in tables for name in table.names or ()] for tables in groups]
    same = len({frozenset(map(normalize_name, names)) for names in headers}) == 1
    each_has_outputs = outputs and all(all(map(NameIndex(h).find, outputs)) for h in headers)
    return bool((same and headers[0]) or each_has_outputs)


def _name_after_files(tables: Sequence[Table], even_one: bool) -> None:
    """Outputs with no header take the names of their files.

    For `import`, those of one single file have always been y, or y1, y2 and so on.
    """
    nameless = [table for table in tables if table.names is None and table.file]
    if len(nameless) > 1 or (even_one and nameless and nameless[0].width == 1):
        for table in nameless:
            table.stem, table.series = table.file, {table.file: list(range(table.width))}
