"""The HDF5 layouts of Dakota and of pandas."""

import re
from dataclasses import replace
from functools import partial

from floodgate_torch.basics.command_line import format_option
from floodgate_torch.basics.errors import FloodgateError, quote_names
from floodgate_torch.readers.stored import Container, Entry, Stored, as_texts

_DAKOTA_RESPONSES = re.compile(r"((models/simulation|interfaces/[^/]+)/[^/]+)/responses/functions")
_PANDAS_BLOCK = re.compile(r"(.*)/block\d+_values")


def dakota_arrays(container: Container, place: object) -> tuple[list[str], list[str]] | None:
    """The inputs and the outputs of the simulation, which Dakota stores under its interface too."""
    owners = [found[1] for name in container if (found := _DAKOTA_RESPONSES.fullmatch(name))]
    owners = [owner for owner in owners if owner.startswith("models")] or owners
    if len(owners) > 1:
        raise FloodgateError(
            f"{place} holds the runs of {quote_names(owners)}. Choose with "
            f"{format_option(x='NAME/variables/continuous')} and {format_option(y='NAME/responses/functions')}."
        )
    inputs = [name for name in container if owners and name.startswith(f"{owners[0]}/variables/")]
    return (inputs, [f"{owners[0]}/responses/functions"]) if inputs else None


def with_pandas_columns(container: Container, place: object) -> Container:
    """What `to_hdf` wrote, as one array for each column. Any other container stays as it is."""
    if any(
        name.endswith("/table") and f"{name[:-5]}_i_table/index/abounds" in container
        for name in container
    ):
        raise FloodgateError(
            f'{place} is in the "table" format of pandas, which keeps its names in pickles, and '
            'those are never loaded. Save it with format="fixed", or as Parquet or CSV.'
        )
    blocks = [name for name in container if _PANDAS_BLOCK.fullmatch(name)]
    columns: Container = {}
    for block in blocks:
        group, items = block.rpartition("/")[0], block.removesuffix("values") + "items"
        if items not in container or f"{group}/axis0" not in container:
            return container
        axes = (f"{group}/axis1",)
        names, entry = as_texts(container[items].open().read(())), container[block]
        if len(entry.shape) != 2:
            raise FloodgateError(
                f"{place}: pandas keeps the column {quote_names(names)} in a pickle, which is never "
                "loaded. Save the frame as Parquet or CSV."
            )
        for j, name in enumerate(names):
            columns[f"{group}/{name.replace('/', '∕')}"] = Entry(
                partial(_column, entry, j, axes), entry.shape[:1], axes=axes
            )
    order = [
        f"{group}/{name.replace('/', '∕')}"
        for group in dict.fromkeys(block.rpartition("/")[0] for block in blocks)
        for name in as_texts(container[f"{group}/axis0"].open().read(()))
    ]
    indices = {e.axes[0]: container.get(e.axes[0]) for e in columns.values()}
    keys = {name: replace(own, describes_axis=True) for name, own in indices.items() if own}
    return {name: columns[name] for name in order if name in columns} | keys or container


def _column(block: Entry, position: int, axes: tuple[str]) -> Stored:
    stored = block.open()
    return replace(
        stored,
        shape=stored.shape[:1],
        read=lambda at: stored.read(at)[:, position],
        texts={},
        axes=axes,
    )
