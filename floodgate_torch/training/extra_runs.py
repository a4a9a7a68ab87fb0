"""Runs that only help to train: another design, an older study, or a coarse model.

Each source is a label of one more input, so a fit learns how far to trust it. The surrogate then
predicts for the label of the study's own runs.
"""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np
from scipy import spatial

from floodgate_torch.basics.errors import FloodgateError, quote_names
from floodgate_torch.basics.names import name_positions
from floodgate_torch.basics.seeds import Array, Indices, Mask, random_stream
from floodgate_torch.guards import succeeded
from floodgate_torch.importing.import_files import as_list, as_sources, failure_marks
from floodgate_torch.importing.logarithms import logged_outputs
from floodgate_torch.importing.staging import stage_runs
from floodgate_torch.inputs.joint import Inputs, fixed_inputs
from floodgate_torch.inputs.marginals import build_marginal
from floodgate_torch.options.runs import ImportSettings
from floodgate_torch.readers.formats import is_runs_file
from floodgate_torch.runs.file import Header
from floodgate_torch.runs.store import RunStore
from floodgate_torch.surrogates.seen import needs_positions
from floodgate_torch.surrogates.stack import with_source
from floodgate_torch.training.folds import FoldRows, read_rows
from floodgate_torch.training.learner import TrainingRuns

#: In standard deviations of each input: a run this near another is the same one, rounded.
_SAME_RUN = 0.01


@dataclass(frozen=True)
class ExtraRuns:
    """In random order, with the study's inputs and its fitted outputs. `source` counts from 1."""

    x: Array
    y: Array
    source: Indices

    @classmethod
    def read(cls, given: Any, study: RunStore, outputs: Sequence[str]) -> "ExtraRuns | None":
        """Read them as the study's own runs were read."""
        if not (given := as_list(given)):
            return None
        if needs_positions(study.inputs):
            raise FloodgateError(
                "All inputs are discrete, so extra runs cannot be told from the study's own. Add "
                "them to those, if they are random draws of the same simulator."
            )
        parts = [_read(each, study, outputs) for each in as_sources(given)]
        x, y = map(np.vstack, zip(*parts, strict=True))
        source = np.repeat(np.arange(len(parts)) + 1, [len(own) for own, _ in parts])
        order = random_stream(0, "extra runs").permutation(len(x))
        return cls(x[order], y[order], source[order])

    def described(self) -> dict[str, Any]:
        digest = sha256(self.x.tobytes() + self.y.tobytes() + self.source.tobytes()).hexdigest()
        return {"runs": len(self.x), "digest": digest[:32]}

    def copies_of(self, x: Array, inputs: Inputs) -> Mask:
        """Which stand at one of those points, or share a drawn value with one, as pairs do.

        Even from another model, they would make a surrogate better there than elsewhere.
        """
        spread = np.where(self.x.std(axis=0) > 0, self.x.std(axis=0), 1.0)
        centred = [(own - self.x[0]) / spread for own in (x, self.x)]
        # Many runs of few inputs are that near by chance.
        reach = min(_SAME_RUN, (0.02 / len(x)) ** (1 / x.shape[1]))
        near = spatial.KDTree(centred[0]).query(centred[1], p=np.inf, distance_upper_bound=reach)[0]
        copies = np.isfinite(near)
        for j, law in enumerate(inputs.marginals):
            values, counts = np.unique(self.x[:, j], return_counts=True)
            if law.continuous and counts.max() < 0.05 * len(self.x) + len(inputs):
                copies |= np.isin(self.x[:, j], np.intersect1d(values, x[:, j]))
        return copies

    def apart_from(self, runs: RunStore) -> "ExtraRuns | None":
        """Leave out the copies of the study's runs. Return None if nothing else is there."""
        x = read_rows(runs, np.arange(len(runs)), [])[0]
        kept = ~self.copies_of(x[np.isfinite(x).all(axis=1)], runs.inputs)
        return ExtraRuns(self.x[kept], self.y[kept], self.source[kept]) if kept.any() else None

    def beside(self, fold: TrainingRuns, chosen: Mask) -> TrainingRuns:
        """Give the fold its own runs and the chosen ones of these, in turn."""
        runs, rows = fold.runs, fold.rows
        kept = np.flatnonzero(chosen)

        def read(start: int, stop: int) -> tuple[Array, Array]:
            (x, y), later = (
                runs.read(start, stop),
                slice(*(max(0, n - len(runs)) for n in (start, stop))),
            )
            source = np.append(np.zeros(len(x)), self.source[later])
            x, y = np.vstack([x, self.x[later]]), np.vstack([y[:, fold.outputs], self.y[later]])
            return np.column_stack([x, source]), y

        header = Header(
            with_source(runs.inputs, int(self.source.max())), tuple(fold.info["outputs"])
        )
        order = np.argsort(
            np.append(np.arange(len(rows.train)), np.arange(len(kept))), kind="stable"
        )
        train = np.append(rows.train, len(runs) + kept)[order]
        ranks = np.append(rows.ranks, np.arange(len(kept)))[order]
        return replace(
            fold,
            runs=RunStore(header, len(runs) + len(self.x), read),
            outputs=range(len(fold.outputs)),
            rows=FoldRows(train, ranks, rows.test),
            sources=int(self.source.max()),
        )


def _as_runs(source: Any, study: RunStore, outputs: Sequence[str], stack: ExitStack) -> RunStore:
    """Read a source with the study's marks of failure, and take the study's logarithms."""
    if isinstance(source, Path) and is_runs_file(source):
        source = RunStore.open(source)
    logged = {name: column for name, column in logged_outputs(study).items() if name in outputs}
    if isinstance(source, RunStore):
        logged = {name: column for name, column in logged.items() if name not in source.outputs}
        if not logged and not failure_marks(study):
            return source
    free = build_marginal("", {"dist": "observed"})
    inputs = study.inputs
    unbounded = Inputs(inputs.names, tuple(m if m.labels else free for m in inputs.marginals))
    options = {
        "outputs": [logged.get(name, name) for name in outputs],
        "log": list(logged.values()),
        "drop_failed": True,
        "train_only": True,
    }
    settings = ImportSettings.checked(options, "extra runs")
    return stage_runs([source], unbounded, settings, stack, stored_marks=failure_marks(study))


def _read(source: Any, study: RunStore, outputs: Sequence[str]) -> tuple[Array, Array]:
    """Its complete runs. They need not follow the law, nor stay within its range."""
    inputs = study.inputs
    with ExitStack() as stack:
        runs = _as_runs(source, study, outputs, stack)
        x, y = runs.read()
    place = source if isinstance(source, Path) else "The extra runs"
    fixed, has = fixed_inputs(inputs), {*runs.inputs.names, *runs.outputs}
    if lacking := [
        name for name in (*inputs.names, *outputs) if name not in has and name not in fixed
    ]:
        raise FloodgateError(f"{place} cannot help to train without {quote_names(lacking)}.")
    # A fixed parameter needs no column.
    x = np.hstack([x, np.tile([law.support[0] for law in inputs.marginals], (len(x), 1))])
    names = [*runs.inputs.names, *inputs.names]
    columns = [names.index(name) for name in inputs.names]
    x, y = x[:, columns], y[:, name_positions(outputs, runs.outputs, "output")]
    for j, (law, column) in enumerate(zip(inputs.marginals, columns, strict=True)):
        if law.labels:
            theirs = runs.inputs.marginals[column].labels
            ours = [law.labels.index(own) if own in law.labels else np.nan for own in theirs]
            known = np.isfinite(x[:, j]) & bool(theirs)
            x[:, j] = np.where(
                known, np.take([*ours, np.nan], np.where(known, x[:, j], -1).astype(int)), np.nan
            )
    if not (complete := succeeded(x, y)).any():
        raise FloodgateError(f"{place} holds no complete run with the study's inputs and outputs.")
    return x[complete], y[complete]
