"""From users' tables to checked runs. Nothing is written until all of them have been read."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from floodgate_torch.errors import FloodgateError, listing
from floodgate_torch.files import PathLike, existing, require_new, require_writable
from floodgate_torch.inputs.joint import Inputs, from_stored, law_difference
from floodgate_torch.progress import progress_bar
from floodgate_torch.runs import pairing
from floodgate_torch.runs.columns import assign, holds_inputs
from floodgate_torch.runs.layout import Header
from floodgate_torch.runs.readers.formats import open_tables
from floodgate_torch.runs.readers.frames import read_frame
from floodgate_torch.runs.readers.table import ReadOptions, Table
from floodgate_torch.runs.spool import Spool
from floodgate_torch.runs.store import Runs, chunk_rows, chunks, header_of
from floodgate_torch.runs.survey import survey
from floodgate_torch.runs.validity import Failures
from floodgate_torch.runs.values import Source
from floodgate_torch.seeds import Array, fingerprints
from floodgate_torch.version import __version__


@dataclass(frozen=True)
class ImportOptions:
    """The flags of `floodgate import` that concern the runs rather than the file."""

    outputs: Sequence[str] | None = None
    block_size: int | None = None
    failed_values: Sequence[str] = ()
    drop_failed: bool = False
    drop_repeats: bool = False


def frame_arrays(frame: Any, inputs: Inputs, options: ImportOptions) -> tuple[Header, Array, Array]:
    with ExitStack() as stack:
        runs = _staged([[read_frame(frame)]], inputs, options, stack, None, False)
        return replace(header_of(runs), provenance={"source": "frame"}), *runs.read()


def import_files(
    files: Sequence[PathLike],
    inputs: Inputs,
    out: PathLike,
    options: ImportOptions | None = None,
    reading: ReadOptions | None = None,
    *,
    overwrite: bool = False,
    append: bool = False,
    progress: bool = False,
) -> tuple[Runs, Sequence[str]]:
    """Write a runs file, and return it with the warnings that its runs deserve."""
    paths, target = [existing(file, "file") for file in files], Path(out)
    options = options or ImportOptions()
    if target.exists() and any(target.samefile(path) for path in paths):
        raise FloodgateError(f"{out} is one of the files to import. Choose another --out.")
    earlier = Runs.open(out) if append and target.exists() else None
    require_new(out, overwrite or append)
    require_writable(target.parent)
    if earlier and not options.outputs:
        options = replace(options, outputs=earlier.outputs)
    reading = replace(
        reading or ReadOptions(),
        names=[*inputs.names, *(options.outputs or ())],
        labels=[label for law in inputs.marginals for label in law.labels],
        inputs=len(inputs),
    )
    with ExitStack() as stack:
        opened = [open_tables(path, reading, stack) for path in paths]
        stacked = all(holds_inputs(tables, inputs) for tables in opened)
        groups = opened if stacked else [[table for tables in opened for table in tables]]
        runs = _staged(groups, inputs, options, stack, target.parent, progress, earlier)
        source = ", ".join(path.name for path in paths)
        if earlier:
            origin = earlier.provenance.get("source") or earlier.provenance.get("simulator")
            source = f"{origin}; {source}"
        provenance = {"source": source, "floodgate_torch": __version__}
        runs = Runs(replace(header_of(runs), provenance=provenance), len(runs), runs.read)
        found = survey(runs, range(len(runs.outputs)), progress=progress)
        runs.save(out, overwrite=True)
    return Runs.open(out), found.warnings


def _staged(
    groups: Sequence[Sequence[Table]],
    inputs: Inputs,
    options: ImportOptions,
    stack: ExitStack,
    folder: Path | None,
    progress: bool,
    earlier: Runs | None = None,
) -> Runs:
    """Read groups of tables, one below the other, into runs that last until `stack` closes."""
    sources: list[Source] = []
    for tables in groups:
        told = list(sources[0].roles.outputs) if sources else options.outputs
        sources.append(Source(tables, assign(tables, inputs, told), inputs, options.failed_values))
    outputs, width = list(sources[0].roles.outputs), len(inputs)
    notes = [note for source in sources for table in source.tables for note in table.notes]
    notes += [note for source in sources for note in source.roles.notes]
    spool = stack.enter_context(closing(Spool(width + len(outputs), folder)))
    failures = Failures([*inputs.names, *outputs])
    lowest, highest = np.full((2, spool.columns), [[np.inf], [-np.inf]])
    total = sum(group[0].rows or 0 for group in groups) if all(g[0].rows for g in groups) else None
    with progress_bar("Importing", total, "runs", progress) as bar:
        for values, locate in (chunk for source in sources for chunk in source.chunks()):
            failures.add(values, locate)
            finite = np.isfinite(values)
            lowest = np.minimum(lowest, values.min(axis=0, where=finite, initial=np.inf))
            highest = np.maximum(highest, values.max(axis=0, where=finite, initial=-np.inf))
            spool.append(values)
            bar.update(len(values))
    place = " and ".join(table.place for group in groups for table in group)
    failures.require_none(place, allowed=options.drop_failed)
    constant = lowest == highest
    constant[width:] &= not options.outputs
    if earlier:
        constant = (
            np.array([name not in earlier.inputs.names for name in failures.names]) & constant
        )
        constant[width:] = False
    names = np.array(failures.names, dtype=object)
    if constant[:width].all() or constant[width:].all():
        raise FloodgateError(f"{place}: {listing(names[constant])} never change; nothing is left.")
    if constant.any():
        notes.append(
            f"Set aside, as constant: {listing(names[constant])}. The indices hold at those values."
        )
    law = _without(inputs, set(names[:width][constant[:width]]))
    x_columns, y_columns = np.split(np.flatnonzero(~constant), [len(law)])

    def read(start: int, stop: int) -> tuple[Array, Array]:
        values = spool.read(start, stop)
        return values[:, x_columns], values[:, y_columns]

    header = Header(law, tuple(names[y_columns]), 1, options.drop_failed, {}, tuple(notes))
    runs = Runs(header, spool.rows, read)
    if earlier:
        runs = _joined(earlier, runs)
    if options.drop_repeats:
        kept = stack.enter_context(closing(Spool(len(law) + len(runs.outputs), folder)))
        runs = _without_repeats(runs, kept)
    declared = options.block_size
    if earlier and earlier.block_size > 1:
        declared = declared or earlier.block_size
    size, news = pairing.settle_block_size(law, runs.read(0, pairing.HEAD)[0], len(runs), declared)
    notes = list(dict.fromkeys([*runs.notes, *news]))
    return Runs(replace(header_of(runs), block_size=size, notes=tuple(notes)), len(runs), runs.read)


def _without(inputs: Inputs, names: set[str]) -> Inputs:
    """The law of the other inputs."""
    if not names:
        return inputs
    if inputs.has_sampler or any(names.intersection(triple) for triple in inputs.correlation):
        raise FloodgateError(
            f"{listing(sorted(names))} never changes, but is declared to depend on other inputs. "
            "Declare the law of the inputs that vary."
        )
    stored = inputs.to_dict()
    stored["inputs"] = {name: law for name, law in stored["inputs"].items() if name not in names}
    groups = {
        group: [n for n in members if n not in names] for group, members in inputs.groups.items()
    }
    return from_stored(stored | {"groups": {group: rest for group, rest in groups.items() if rest}})


def _joined(first: Runs, second: Runs) -> Runs:
    difference = law_difference(first.inputs, second.inputs)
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

    dropping = header_of(first).drop_failed or header_of(second).drop_failed
    header = replace(header_of(first), drop_failed=dropping, notes=(*first.notes, *second.notes))
    return Runs(header, len(first) + len(second), read)


def _without_repeats(runs: Runs, spool: Spool) -> Runs:
    """Keep the first run with each set of inputs, or the first that succeeded."""

    def hashes() -> Iterator[np.ndarray]:
        for _, x, y in chunks(runs):
            yield np.stack([fingerprints(x), fingerprints(y), ~np.isfinite(y).all(axis=1)])

    inputs, outputs, failed = np.concatenate(list(hashes()), axis=1)
    order = np.lexsort((failed, inputs))
    again = inputs[order][1:] == inputs[order][:-1]
    keep = np.ones(len(runs), dtype=bool)
    keep[order[1:][again]] = False
    noisy = (again & (np.diff(outputs[order]) != 0) & (failed[order][1:] == 0)).any()
    width, size = len(runs.inputs), chunk_rows(spool.columns)
    for start in range(0, len(runs), size):
        spool.append(np.hstack(runs.read(start, start + size))[keep[start : start + size]])
    notes = [f"{(~keep).sum():,} runs that repeat the inputs of others were dropped."]
    notes *= bool(again.any())
    notes += [pairing.STOCHASTIC] * bool(noisy)

    def read(start: int, stop: int) -> tuple[Array, Array]:
        values = spool.read(start, stop)
        return values[:, :width].copy(), values[:, width:].copy()

    return Runs(replace(header_of(runs), notes=(*runs.notes, *notes)), spool.rows, read)
