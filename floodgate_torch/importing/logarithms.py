"""Replacing outputs by their logarithms."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from floodgate_torch.basics.command_line import format_option
from floodgate_torch.basics.errors import FloodgateError, unknown_name_error
from floodgate_torch.basics.names import NameIndex, normalize_name
from floodgate_torch.basics.seeds import Array
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.runs.store import RunStore, chunks, header_of, outputs_of


def with_logarithms(runs: RunStore, names: Sequence[str]) -> RunStore:
    """`y` becomes `log(y)`. The name of a series stands for all its steps."""
    if not names:
        return runs
    header, index, chosen = header_of(runs), NameIndex(runs.outputs), []
    series = {normalize_name(each.name): each.outputs for each in outputs_of(runs, runs.outputs)}
    for name in names:
        if not (
            own := [runs.outputs[j] for j in index.find(name)] or series.get(normalize_name(name))
        ):
            raise unknown_name_error(f"output in {format_option(log=...)}:", name, runs.outputs)
        chosen += own
    logged = set(chosen)
    columns = np.array([name in logged for name in runs.outputs])
    for start, _, y in chunks(runs):
        for row, column in np.argwhere((y <= 0) & columns)[:1]:
            raise FloodgateError(
                f'"{runs.outputs[column]}" is {y[row, column]:.6g} in run {start + row + 1:,}, and '
                "only a positive number has a logarithm."
            )

    def read(start: int, stop: int) -> tuple[Array, Array]:
        x, y = runs.read(start, stop)
        return x, np.where(columns, np.log(np.where(columns, y, 1)), y)

    def renamed(outputs: Iterable[str]) -> list[str]:
        return [f"log({name})" if name in logged else name for name in outputs]

    # What blew up on the plain scale may be ordinary on this one.
    notes = [
        d
        for d in header.diagnostics
        if not Code.BLOWN_UP.matches(d) or d.facts["output"] not in chosen
    ]
    header = replace(
        header,
        outputs=tuple(renamed(runs.outputs)),
        series=tuple(replace(each, outputs=renamed(each.outputs)) for each in header.series),
        diagnostics=(*notes, Code.LOGARITHM(outputs=chosen)),
        logged_columns=tuple(chosen),
    )
    return RunStore(header, len(runs), read)


def logged_outputs(runs: RunStore) -> dict[str, str]:
    """Map each output that is a logarithm to the name of the column that it was taken of."""
    columns = {f"log({name})": name for name in header_of(runs).logged_columns}
    return {output: columns[output] for output in runs.outputs if output in columns}
