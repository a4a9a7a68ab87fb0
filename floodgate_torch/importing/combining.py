"""Adding runs to earlier ones, and dropping repeats."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.seeds import Array, fingerprints
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import Diagnostic
from floodgate_torch.files.spool import Spool
from floodgate_torch.inputs.joint import describe_difference
from floodgate_torch.runs.store import RunStore, chunk_rows, chunks, header_of, lasting_diagnostics


def joined(first: RunStore, second: RunStore) -> RunStore:
    difference = describe_difference(first.inputs, second.inputs)
    if not difference and (first.outputs, first.inputs.names) != (
        second.outputs,
        second.inputs.names,
    ):
        difference = "the outputs, or the order of the inputs, differ"
    if not difference and len(first) % first.block_size:
        difference = "its last block is not complete"
    if difference:
        raise FloodgateError(f"Cannot append to {first.path}: {difference}.")

    def read(start: int, stop: int) -> tuple[Array, Array]:
        later = second.read(max(0, start - len(first)), max(0, stop - len(first)))
        x, y = (np.vstack(pair) for pair in zip(first.read(start, stop), later, strict=True))
        return x, y

    header, added = header_of(first), header_of(second)
    notes = (*lasting_diagnostics(first), *added.diagnostics)
    header = replace(header, drop_failed=header.drop_failed or added.drop_failed, diagnostics=notes)
    return RunStore(header, len(first) + len(second), read)


def without_repeats(runs: RunStore, spool: Spool, stored: int = 0) -> RunStore:
    """Keep the first run with each set of inputs, or the first that succeeded.

    The first `stored` runs all keep their rows, since a simulation goes on from them. A later run
    that succeeded where one of them failed takes over that row.
    """

    def hashes() -> Iterator[np.ndarray]:
        for _, x, y in chunks(runs):
            yield np.stack([fingerprints(x), fingerprints(y), ~np.isfinite(y).all(axis=1)])

    inputs, outputs, failed = np.concatenate(list(hashes()), axis=1)
    order = np.lexsort((failed, inputs))
    again = inputs[order][1:] == inputs[order][:-1]
    keep = np.ones(len(runs), dtype=bool)
    keep[order[1:][again]] = False
    keep[:stored] = True
    # Each set of equal inputs is led by its best run, which is the one that stays.
    leads = np.append(True, ~again)
    best = np.empty_like(order)
    best[order] = order[leads][leads.cumsum() - 1]
    superseded = np.flatnonzero(best[:stored] >= stored)
    superseded = superseded[np.unique(best[superseded], return_index=True)[1]]
    keep[best[superseded]] = False
    noisy = (again & (np.diff(outputs[order]) != 0) & (failed[order][1:] == 0)).any()
    width, size = len(runs.inputs), chunk_rows(spool.columns)
    for start in range(0, len(runs), size):
        values = np.hstack(runs.read(start, start + size))
        for row in superseded[(superseded >= start) & (superseded < start + size)]:
            values[row - start] = np.hstack(runs.read(best[row], best[row] + 1))[0]
        spool.append(values[keep[start : start + size]])
    notes = [] if keep.all() else [Code.REPEATS_DROPPED(runs=(~keep).sum())]
    notes = [*header_of(runs).diagnostics, *notes, *([Code.NOISY()] if noisy else [])]

    def read(start: int, stop: int) -> tuple[Array, Array]:
        values = spool.read(start, stop)
        return values[:, :width].copy(), values[:, width:].copy()

    return RunStore(replace(header_of(runs), diagnostics=tuple(notes)), spool.rows, read)
