"""Runs that only help to train: another design, an older study, or a coarse model.

Each source is a label of one more input, so a fit learns how far to trust it. The surrogate then
predicts for the label of the study's runs.

Where no real run lies, no interval can correct what extra runs claim. So a fold first fits the
study's runs, and adds only the extra runs that this fit bears out. It keeps the new fit only if
that predicts the study's runs better. A better fit may bear out more, so this is done twice.

Runs that the study itself chose for training are of its own simulator, and need no such trial.
"""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from floodgate_torch.basics.errors import FloodgateError, quote_names
from floodgate_torch.basics.names import name_positions
from floodgate_torch.basics.seeds import Array, Indices, Mask, random_stream
from floodgate_torch.guards import succeeded
from floodgate_torch.importing.import_files import (
    as_list,
    as_sources,
    failure_marks,
    logged_outputs,
)
from floodgate_torch.importing.staging import stage_runs
from floodgate_torch.inputs.joint import Inputs, fixed_inputs
from floodgate_torch.inputs.marginals import build_marginal
from floodgate_torch.options.runs import ImportSettings
from floodgate_torch.readers.formats import is_runs_file
from floodgate_torch.runs.store import RunStore
from floodgate_torch.surrogates.family import MOST_STACKED_RUNS, TrainingRuns, predictions, spread
from floodgate_torch.surrogates.seen import needs_positions
from floodgate_torch.surrogates.stack import Stack, with_source
from floodgate_torch.training.folds import read_rows
from floodgate_torch.training.stacking import FoldFit, fit_stacks

#: Runs with this key in their provenance come from the study's own simulator.
SAME_SIMULATOR = "same_simulator"
#: In standard deviations of each input: a run this near another is the same one, rounded.
_SAME_RUN = 0.01
#: Extra runs must cut the typical output's squared error to this share. Errors on few runs are
#: noisy, so a near tie is no gain.
_GAIN = 0.7
#: They may raise the squared error of few outputs past this multiple.
_HARM = 1.5
#: Errors below this share of the variance no longer show in an interval.
_NEGLIGIBLE = 1e-6
#: A source's usual differences from the study reach to so many times their median size.
_USUAL_REACH = 4.5
_ROUNDS = 2
_TRIMMINGS = 5
_RUNS_FOR_A_SLOPE = 10


@dataclass(frozen=True)
class ExtraRuns:
    """Extra runs in random order, with the study's inputs and its fitted outputs.

    Attributes:
        source: Each run's source, counted from 1. It is 0 for the study's own simulator.
    """

    x: Array
    y: Array
    source: Indices

    @classmethod
    def read(cls, sources: Any, study: RunStore, outputs: Sequence[str]) -> "ExtraRuns | None":
        """Read runs, frames or files, as the study's runs were read. Give None for no source."""
        sources = as_list(sources)
        if not sources:
            return None
        if needs_positions(study.inputs):
            raise FloodgateError(
                "All inputs are discrete, so extra runs cannot be told from the study's own. Add "
                "them to those, if they are random draws of the same simulator."
            )
        parts = [_read_source(source, study, outputs) for source in as_sources(sources)]
        x, y = map(np.vstack, zip(*parts, strict=True))
        are_foreign = np.array(
            [SAME_SIMULATOR not in getattr(source, "provenance", ()) for source in sources]
        )
        labels = are_foreign.cumsum() * are_foreign
        source = np.repeat(labels, [len(part_x) for part_x, _ in parts])
        order = random_stream(0, "extra runs").permutation(len(x))
        return cls(x[order], y[order], source[order])

    def described(self) -> dict[str, Any]:
        """Give their number, their hash and how many the study chose, for a surrogate's `info`."""
        digest = sha256(self.x.tobytes() + self.y.tobytes() + self.source.tobytes()).hexdigest()
        chosen = int((self.source == 0).sum())
        return {"runs": len(self.x), "digest": digest[:32]} | ({"chosen": chosen} if chosen else {})

    def apart_from(self, study: RunStore) -> "ExtraRuns | None":
        """Leave out the copies of the study's runs. Give None if nothing else is there."""
        x, _ = read_rows(study, [], np.arange(len(study)))
        kept = ~self._copies_of(x[np.isfinite(x).all(axis=1)], study.inputs)
        return self.taken(kept)

    def taken(self, kept: Mask) -> "ExtraRuns | None":
        return ExtraRuns(self.x[kept], self.y[kept], self.source[kept]) if kept.any() else None

    def _copies_of(self, points: Array, inputs: Inputs) -> Mask:
        """Tell which stand at one of the points, or share a drawn value with one, as pairs do.

        Even from another model, they would make a surrogate better there than elsewhere.
        """
        unit = spread(self.x)
        tree = scipy.spatial.KDTree((points - self.x[0]) / unit)
        # Many runs of few inputs are that near by chance.
        reach = min(_SAME_RUN, (0.02 / len(points)) ** (1 / len(inputs)))
        distances, _ = tree.query((self.x - self.x[0]) / unit, p=np.inf, distance_upper_bound=reach)
        copies = np.isfinite(distances)
        for marginal, values, study_values in zip(
            inputs.marginals, self.x.T, points.T, strict=True
        ):
            # A value that many runs have was set or rounded, and proves nothing.
            most_repeats = np.unique(values, return_counts=True)[1].max()
            if marginal.continuous and most_repeats < 0.05 * len(values) + len(inputs):
                copies |= np.isin(values, study_values)
        return copies

    def added_to(self, fold: TrainingRuns, chosen: Mask) -> TrainingRuns:
        """Give a fold its runs and the chosen ones of these, in turn.

        The extra runs take the places after the study's last run.
        """
        sources = int(self.source.max())
        labelled_x = np.column_stack([self.x, self.source]) if sources else self.x
        columns = self.x.shape[1]

        def read(rows: Indices) -> tuple[Array, Array]:
            in_study = rows < fold.total
            extra_rows = np.where(in_study, 0, rows - fold.total)
            x = labelled_x[extra_rows]
            y = self.y[extra_rows]
            x[in_study, :columns], y[in_study] = fold.reader(rows[in_study])
            x[in_study, columns:] = 0
            return x, y

        added = np.flatnonzero(chosen)
        turns = np.arange(len(added))
        order = np.append(np.arange(len(fold.rows)), turns).argsort(kind="stable")
        return replace(
            fold,
            inputs=with_source(fold.inputs, sources) if sources else fold.inputs,
            reader=read,
            rows=np.append(fold.rows, fold.total + added)[order],
            blocks=np.append(fold.blocks, turns)[order],
            total=fold.total + len(self.x),
            sources=sources,
        )


def _read_source(source: Any, study: RunStore, outputs: Sequence[str]) -> tuple[Array, Array]:
    """Read a source's complete runs. They need not follow the distributions or their ranges."""
    with ExitStack() as cleanup:
        runs = _imported(source, study, outputs, cleanup)
        x, y = runs.read()
    place = source if isinstance(source, Path) else "The extra runs"
    # A fixed parameter needs no column.
    present = {*runs.inputs.names, *runs.outputs, *fixed_inputs(study.inputs)}
    lacking = [name for name in (*study.inputs.names, *outputs) if name not in present]
    if lacking:
        raise FloodgateError(
            f"{place} cannot help to train the surrogate, because it lacks "
            f"{quote_names(lacking)}. Extra runs need every input and output of the study."
        )
    x = _as_study_inputs(x, runs.inputs, study.inputs)
    y = y[:, name_positions(outputs, runs.outputs, "output")]
    complete = succeeded(x, y)
    if not complete.any():
        raise FloodgateError(f"{place} holds no complete run with the study's inputs and outputs.")
    return x[complete], y[complete]


def _imported(source: Any, study: RunStore, outputs: Sequence[str], cleanup: ExitStack) -> RunStore:
    """Import a source with the study's marks of failure, and take the study's logarithms."""
    if isinstance(source, Path) and is_runs_file(source):
        source = RunStore.open(source)
    marks = failure_marks(study)
    logged = {name: column for name, column in logged_outputs(study).items() if name in outputs}
    if isinstance(source, RunStore):
        logged = {name: column for name, column in logged.items() if name not in source.outputs}
        if not logged and not marks:
            return source
    observed = build_marginal("", {"dist": "observed"})
    marginals = [marginal if marginal.labels else observed for marginal in study.inputs.marginals]
    options = {
        "outputs": [logged.get(name, name) for name in outputs],
        "log": list(logged.values()),
        "drop_failed": True,
        "train_only": True,
    }
    settings = ImportSettings.checked(options, "extra runs")
    unbounded = Inputs(study.inputs.names, tuple(marginals))
    return stage_runs([source], unbounded, settings, cleanup, stored_marks=marks)


def _as_study_inputs(x: Array, source: Inputs, study: Inputs) -> Array:
    """Put a source's columns in the study's order and numbering of labels. A strange one is NaN."""
    columns = []
    for name, marginal in zip(study.names, study.marginals, strict=True):
        if name not in source.names:
            columns.append(np.full(len(x), marginal.support[0]))
            continue
        column = source.names.index(name)
        values = x[:, column]
        if marginal.labels:
            values = np.full(len(x), np.nan)
            for number, label in enumerate(source.marginals[column].labels):
                if label in marginal.labels:
                    values[x[:, column] == number] = marginal.labels.index(label)
        columns.append(values)
    return np.column_stack(columns)


def fit_with_extra_runs(
    folds: Sequence[TrainingRuns], is_step: Mask, extra: ExtraRuns
) -> list[FoldFit]:
    """Fit each fold with the runs of its own simulator, and with the others if they help."""
    if alike := extra.taken(extra.source == 0):
        folds = [alike.added_to(fold, np.ones(len(alike.x), dtype=bool)) for fold in folds]
    foreign = extra.taken(extra.source > 0)
    return _better_fits(folds, is_step, foreign) if foreign else list(fit_stacks(folds, is_step))


def _better_fits(folds: Sequence[TrainingRuns], is_step: Mask, extra: ExtraRuns) -> list[FoldFit]:
    """Give each fold's better stack: that with extra runs, or that without."""
    unlogged = [replace(fold, context=replace(fold.context, log=None)) for fold in folds]
    alone = list(fit_stacks(unlogged, is_step, with_errors=True))
    best = list(alone)
    units = [spread(fold.arrays(MOST_STACKED_RUNS)[1]) for fold in folds]
    tried = np.zeros((len(folds), len(extra.x)), dtype=bool)
    for _ in range(_ROUNDS):
        enlarged = {}
        for number, fold in enumerate(folds):
            kept = _borne_out(extra, best[number].stack, alone[number].errors, units[number])
            if (kept & ~tried[number]).any():
                tried[number] |= kept
                enlarged[number] = extra.added_to(fold, kept)
        fits = fit_stacks(list(enlarged.values()), is_step, with_errors=True)
        for number, fit in zip(enlarged, fits, strict=True):
            if _is_better(fit.errors / units[number], alone[number].errors / units[number]):
                best[number] = fit
    return best


def _is_better(errors: Array, rival: Array) -> bool:
    """Compare two sets of standardised errors, (runs, outputs)."""
    ratios = (np.mean(errors**2, axis=0) + _NEGLIGIBLE) / (np.mean(rival**2, axis=0) + _NEGLIGIBLE)
    gains = np.log(ratios).mean() < np.log(_GAIN)
    return bool(gains and np.quantile(ratios, 0.9, method="higher") < _HARM)


def _borne_out(extra: ExtraRuns, stack: Stack, study_errors: Array, unit: Array) -> Mask:
    """Tell which extra runs agree with a stack's predictions, in every output.

    A run may depart from them by as much as a fit to the real runs alone has erred, or as its
    source usually does. But intervals allow for no more than a standard deviation, the `unit`.
    """
    predicted = predictions(stack, extra.x)
    kept = np.asarray(np.isfinite(predicted).all(axis=1))
    for source in np.unique(extra.source[kept]):
        rows = kept & (extra.source == source)
        for output, worst in enumerate(np.abs(study_errors).max(axis=0)):
            departures = _departures(extra.x[rows], extra.y[rows, output], predicted[rows, output])
            usual = max(_USUAL_REACH * np.median(departures), _NEGLIGIBLE**0.5 * unit[output])
            kept[rows] &= departures <= min(max(worst, usual), unit[output])
    return kept


def _departures(x: Array, y: Array, predicted: Array) -> Array:
    """Measure how far one source's values lie from the predictions, apart from a linear trend."""
    features = np.column_stack([predicted, x])
    features = (features - features.mean(axis=0)) / spread(features)
    features = np.column_stack([np.ones(len(y)), features[:, : len(y) // _RUNS_FOR_A_SLOPE]])
    differences = y - predicted
    distances = np.abs(differences - np.median(differences))
    for _ in range(_TRIMMINGS):
        # The trend is fitted to the nearer runs only, so that a jump cannot pull it.
        nearer = distances <= np.quantile(distances, 0.75)
        trend = features @ np.linalg.lstsq(features[nearer], differences[nearer], rcond=None)[0]
        distances = np.abs(differences - trend)
    return np.asarray(distances)
