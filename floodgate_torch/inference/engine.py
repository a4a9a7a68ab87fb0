"""The surrogate, the usable runs and the passes over them, as one value for a question to use."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from floodgate_torch.basics.names import name_positions
from floodgate_torch.basics.seeds import Array, Indices, derive_seed, random_stream
from floodgate_torch.inference.drafts import OtherDrafts
from floodgate_torch.inference.integrand import Contrast, Integrand, Pooling
from floodgate_torch.inference.passes import MemoryBackoff, Passes
from floodgate_torch.inference.repeats import Repeats
from floodgate_torch.inputs.redraws import Redraws, hashed_uniforms
from floodgate_torch.problem.problem import Problem
from floodgate_torch.problem.selection import Rows, Selection
from floodgate_torch.runs.outputs import OutputSpec, too_large_to_list
from floodgate_torch.surrogates.devices import float64_device

#: Further series get no aggregates.
_MOST_SERIES = 32
_PREDICTED_RUNS = 300


@dataclass(frozen=True)
class Engine:
    """All that the passes need.

    Attributes:
        drafts: Other distributions that fit the runs, if theirs were drafted.
        repeats: The noise that repeated runs show, if there are any.
        sample: Up to 300 usable runs, from all over the file.
        predicted: What the fold that never saw each of those predicts, (runs, outputs).
        series: The series that vary. Each has one more row of terms, after the outputs' rows.
    """

    passes: Passes
    selection: Selection
    integrand: Integrand
    drafts: OtherDrafts
    repeats: Repeats | None
    sample: Rows
    predicted: Array
    series: Sequence[OutputSpec]

    @classmethod
    def start(cls, problem: Problem, selection: Selection, passes: Passes, seed: int) -> "Engine":
        """Standardise the surrogate by one of the problem's selections. It redraws nothing yet."""
        device = float64_device(problem.device)
        centre, scale = torch.as_tensor(
            np.stack(selection.standardisation)[..., None], device=device
        )
        redraws = Redraws(selection.inputs, [], device)
        integrand = Integrand(problem.surrogate.evaluators, redraws, centre, scale, seed)
        sample, predicted = _predicted_sample(integrand, selection)
        series, pooling = _pooling(problem.series, selection, predicted - sample.y, device)
        return cls(
            passes=passes,
            selection=selection,
            integrand=replace(integrand, pooling=pooling),
            drafts=OtherDrafts(selection, seed),
            repeats=Repeats.of(selection),
            sample=sample,
            predicted=predicted,
            series=series,
        )

    def redrawing(self, sets: Iterable[Sequence[int]], contrast: Contrast) -> "Engine":
        return replace(self, integrand=self.integrand.redrawing(sets, contrast))

    @cached_property
    def large_series(self) -> Sequence[OutputSpec]:
        """The series with too many steps for a result to list them one by one."""
        return too_large_to_list(len(self.selection.output_names), self.series)

    @cached_property
    def listed_rows(self) -> dict[str, int]:
        """The row of terms of each output that a result lists. A large series is just one."""
        hidden = {step for series in self.large_series for step in series.outputs}
        rows = {series.name: self.row_of(series) for series in self.large_series}
        names = self.selection.output_names
        return rows | {name: row for row, name in enumerate(names) if name not in hidden}

    def row_of(self, series: OutputSpec) -> int:
        """Find the row of terms of a series as a whole."""
        return len(self.selection.output_names) + self.series.index(series)

    def fresh_values(self, count: int, outputs: Indices | slice) -> Array:
        """Return the first fold's predictions at independent points, (count, outputs)."""
        integrand = self.integrand
        key = derive_seed(integrand.seed, "ceilings")

        def values(points: range) -> Array:
            numbers = torch.arange(points.start, points.stop, device=integrand.device)
            u = hashed_uniforms(numbers, len(self.selection.inputs), 1, key)[:, 0]
            x = integrand.redraws.draw(u, key + points.start)
            return integrand.predict(x)[:, outputs].copy()

        return np.vstack(MemoryBackoff(integrand.rows_at_once(1)).evaluate(values, [range(count)]))


def _predicted_sample(integrand: Integrand, selection: Selection) -> tuple[Rows, Array]:
    shuffled = random_stream(0, "glimpse").permutation(len(selection.run_sample.x))
    chosen = np.sort(shuffled[:_PREDICTED_RUNS])
    sample = selection.run_sample.taken(chosen)
    return sample, integrand.predict_by_fold(sample.x, sample.folds)


def _pooling(
    series: Sequence[OutputSpec], selection: Selection, errors: Array, device: torch.device
) -> tuple[list[OutputSpec], Pooling | None]:
    """Choose the series that vary, and weight their steps. `errors` are f - y in some runs."""
    scale = selection.standardisation[1]
    varying: list[OutputSpec] = []
    weights = []
    for spec in series:
        sizes = np.zeros(len(scale))
        sizes[name_positions(spec.outputs, selection.output_names, "output")] = np.sqrt(
            spec.weights
        )
        sizes *= np.where(selection.constant, 0, scale)
        if sizes.any() and len(varying) < _MOST_SERIES:
            squares = (sizes / sizes.max()) ** 2
            varying.append(spec)
            weights.append(squares / squares.sum())
    if not varying:
        return [], None
    bias = np.nan_to_num(errors.mean(axis=0) / scale)[:, None]
    return varying, Pooling(
        torch.as_tensor(np.stack(weights), device=device), torch.as_tensor(bias, device=device)
    )
