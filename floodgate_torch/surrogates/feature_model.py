"""The base of the families that are functions of features, each of which depends on one input.

A redraw then changes only a few features, which is what makes their analysis fast.
"""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Protocol, Self
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor, nn

from floodgate_torch.basics.seeds import Array
from floodgate_torch.inputs.joint import Inputs, label_counts
from floodgate_torch.inputs.redraws import Redrawn
from floodgate_torch.options.fitting import ModelSettings
from floodgate_torch.surrogates.devices import float64_device
from floodgate_torch.surrogates.evaluators import Evaluation, even_slices
from floodgate_torch.surrogates.family import Candidate, Candidates, Fitted, Predictor, TrainingRuns
from floodgate_torch.surrogates.positions import (
    OutputRange,
    Positions,
    typical_values,
    warp_limits,
)

#: A family that fits one output at a time tries at most so many.
_MOST_TRIED_OUTPUTS = 6
#: It tries only those of which the other families miss more than this share of the variance.
_WORTH_TRYING = 1e-5


class Change(NamedTuple):
    """Some features take their values from one of the moves, and the others stay."""

    move: int
    features: list[int]


class Part(Protocol):
    """A function of features that gives some of a model's outputs, on the scale of [0, 1]."""

    @property
    def owners(self) -> list[int]:
        """Each feature's input."""

    @property
    def outputs(self) -> Tensor:
        """The outputs that it gives."""

    @property
    def size(self) -> int:
        """The number of terms that it sums."""

    def features(self, t: Tensor, /) -> Tensor:
        """Map positions, (inputs, n), to features, (features, n)."""

    def values(self, features: Tensor) -> Tensor:
        """Map features to values, (n, outputs).

        This and `features` are differentiated and exported. So they work on nothing in place, and
        take no `len`, mask or Python number from a tensor.
        """

    def plan(self, changes: Sequence[Change]) -> Any:
        """Prepare what `changed_values` needs to know about these changes."""

    def changed_values(self, old: Tensor, new: Tensor, plan: Any) -> Tensor:
        """Give the values at the `old` features, and then at the K versions of each change.

        `old` is (features, n), `new` is (moves, features, K, n), and the result is
        (1 + changes * K, n, outputs).
        """


def rows_in_cache(terms: int, device: torch.device) -> int:
    """Choose how many sums to make at once: a megabyte or two for a core, or enough for a GPU.

    With less, threads mostly wait for each other to leave Python.
    """
    return max(16, (2**18 if device.type == "cpu" else 2**24) // terms)


class FeatureModel(Predictor):
    """Takes the inputs' positions through a fitted `function`, and scales it to the outputs.

    The function has a method `parts(label_counts, wanted)`, which lists the `Part`s that give the
    wanted outputs.
    """

    function_type: ClassVar[type[Fitted]]

    def __init__(self, inputs: Inputs, positions: Positions, function: Any, span: OutputRange):
        super().__init__()
        self.label_counts = label_counts(inputs)
        self.positions = positions
        self.function = function
        self.span = span

    @classmethod
    def unfitted(cls, inputs: Inputs, model: ModelSettings, settings: dict[str, Any]) -> Self:
        return cls(inputs, Positions(), cls.function_type(), OutputRange())

    @classmethod
    def candidate(cls, runs: "UnitRuns", function: Fitted, left_out: Tensor) -> Candidate:
        """Wrap a fitted function, given its predictions of runs left out, (runs, outputs)."""
        span = runs.span
        errors = (left_out.cpu().nan_to_num().clamp(*span.limits) - runs.y.cpu()) * span.width
        return Candidate(cls(runs.inputs, runs.positions, function.cpu(), span), errors.numpy())

    def parts(self, wanted: Tensor) -> list[Part]:
        return self.function.parts(self.label_counts, wanted)

    def above_low(self, part: Part, values: Tensor) -> Tensor:
        """Convert a part's values to the outputs' units, above the low end of their range."""
        return values.clamp(*self.span.limits[:, part.outputs]) * self.span.width[part.outputs]

    def forward(self, x: Tensor) -> Tensor:
        whole = self.exportable()
        terms = max((part.size for part in whole.parts), default=1)
        pieces = x.split(rows_in_cache(terms, self.span.low.device))
        return torch.cat([whole(piece) for piece in pieces])

    def exportable(self, wanted: Tensor | None = None) -> "_AllParts":
        low = self.span.low
        if wanted is None:
            wanted = torch.arange(len(low), device=low.device)
        return _AllParts(self, wanted)

    def evaluator(self, columns: list[int], outputs: list[int]) -> "FeatureEvaluator":
        return FeatureEvaluator(self, columns, outputs)


class _AllParts(nn.Module):
    """A feature model whose parts have been chosen, which leaves only arithmetic on the rows."""

    def __init__(self, model: FeatureModel, wanted: Tensor) -> None:
        super().__init__()
        self.low = low = model.span.low
        self.positions = model.positions
        self.above_low = model.above_low
        self.parts = model.parts(wanted)
        # The parts' outputs stand side by side after a column of zeros, for outputs with no part.
        self.places = torch.zeros_like(low, dtype=torch.int64)
        outputs = torch.cat([self.places[:0], *(part.outputs for part in self.parts)])
        self.places[outputs] = 1 + torch.arange(len(outputs), device=low.device)

    def forward(self, x: Tensor) -> Tensor:
        t = self.positions(x.to(self.low).T)
        values = [self.above_low(part, part.values(part.features(t))) for part in self.parts]
        side_by_side = torch.cat([torch.zeros_like(t[:1].T), *values], dim=1)
        return self.low + side_by_side.index_select(1, self.places)


class UnitRuns:
    """A fold's `stacked_arrays` as feature models see them: within about [0, 1], on the device.

    Attributes:
        positions, span: The scalings, which stay on the CPU. All of a fold's members share them.
        t, typical: The positions of the runs, and of evenly likely values, (inputs, n).
        y: The outputs, (runs, outputs).
    """

    _shared: ClassVar["WeakKeyDictionary[TrainingRuns, UnitRuns]"] = WeakKeyDictionary()

    def __init__(self, runs: TrainingRuns, other_fold: "UnitRuns | None" = None) -> None:
        x, y = runs.stacked_arrays
        self.device = device = float64_device(runs.context.device)
        self.inputs = runs.inputs
        self.label_counts = label_counts(runs.inputs)
        # The runs decide an input's scaling only if it has no distribution.
        if other_fold and not any(marginal.is_observed for marginal in runs.inputs.marginals):
            self.positions: Positions = copy.deepcopy(other_fold.positions)
            self.typical: Tensor = other_fold.typical
        else:
            typical = typical_values(runs.inputs, x)
            self.positions = Positions.covering(runs.inputs, typical)
            self.typical = self.positions(torch.tensor(typical.T)).to(device)
        self.span = span = OutputRange.covering(y)
        self.t = self.positions(torch.tensor(x.T)).to(device)
        self.y = ((torch.tensor(y) - span.low) / span.width.where(span.width > 0, 1)).to(device)

    @classmethod
    def of(cls, folds: Sequence[TrainingRuns]) -> list["UnitRuns"]:
        """Scale the runs of some folds with the same inputs, once for all the families."""
        scaled: list[UnitRuns] = []
        for runs in folds:
            if runs not in cls._shared:
                cls._shared[runs] = cls(runs, scaled[0] if scaled else None)
            scaled.append(cls._shared[runs])
        return scaled

    @cached_property
    def warp_limits(self) -> Tensor:
        return warp_limits(self.inputs, self.positions).to(self.device)

    def least_missed(self, candidates: Candidates) -> Array:
        """Give the share of each output's variance that its best candidate misses, or infinity."""
        variance = (self.y.var(0).cpu() * self.span.width.square()).numpy()
        if not candidates:
            return np.full_like(variance, np.inf)
        missed = np.min([np.mean(errors**2, axis=0) for _, errors in candidates.values()], axis=0)
        return np.asarray(missed / np.where(variance > 0, variance, np.inf))

    def hardest_outputs(self, candidates: Candidates) -> list[int]:
        """List the outputs that the best candidate misses most; all, if there is no candidate."""
        if not candidates:
            return list(range(self.y.shape[1]))
        missed = self.least_missed(candidates)
        hardest = np.argsort(-missed)[:_MOST_TRIED_OUTPUTS]
        return sorted(hardest[missed[hardest] > _WORTH_TRYING].tolist())


#: For each target of a call, its place among all targets, its move and its columns.
_Layout = tuple[tuple[int, int, tuple[int, ...]], ...]


class _Felt(NamedTuple):
    """The targets that change a part.

    Attributes:
        rows: Where its values and then these targets' changes go among an evaluator's sums.
        plan: The part's plan for them.
    """

    rows: Tensor
    plan: Any


@dataclass
class _PlannedPart:
    """A part within an evaluator, with its plan for each layout of targets that it has met.

    Attributes:
        places: Where its outputs stand among those that the evaluator gives.
        columns: The runs' column of each of its features.
    """

    part: Part
    places: Tensor
    columns: list[int]
    plans: dict[_Layout, _Felt] = field(default_factory=dict)

    def felt(self, layout: _Layout) -> _Felt:
        if layout not in self.plans:
            rows = [0]
            changes = []
            for position, move, columns in layout:
                redrawn = set(columns)
                features = [j for j, column in enumerate(self.columns) if column in redrawn]
                if features:
                    rows.append(1 + position)
                    changes.append(Change(move, features))
            self.plans[layout] = _Felt(self.places.new_tensor(rows), self.part.plan(changes))
        return self.plans[layout]


class FeatureEvaluator:
    """Makes each redrawn value's features once, and updates only those that a target changes.

    A target that a part does not use costs nothing.

    Attributes:
        terms: How many terms one evaluation sums, which is about its cost.
    """

    def __init__(self, model: FeatureModel, columns: list[int], outputs: list[int]) -> None:
        low = model.span.low
        wanted = torch.tensor(outputs, device=low.device)
        places = torch.zeros_like(low, dtype=torch.int64)
        places[wanted] = torch.arange(len(wanted), device=low.device)
        self.model = model
        self.columns = torch.tensor(columns, device=low.device)
        self.low = low[wanted]
        self.parts = [
            _PlannedPart(part, places[part.outputs], [columns[owner] for owner in part.owners])
            for part in model.parts(wanted)
        ]
        self.terms = sum(planned.part.size for planned in self.parts)

    def __call__(self, x: Tensor, redraws: Iterable[Redrawn], targets: int) -> Evaluation:
        moves = list(redraws)
        layout = tuple(
            (target.position, move, target.columns)
            for move, redrawn in enumerate(moves)
            for target in redrawn.targets
        )
        k = moves[0].values.shape[1] if moves else 1
        positions = self._positions(x, moves, k)
        most_values = 2**20 if x.device.type == "cpu" else 2**24
        # These are the model itself, and then the change that each target makes.
        sums = x.new_zeros(1 + targets, len(x), len(self.low))
        for planned in self.parts:
            felt = planned.felt(layout)
            features = len(planned.columns)
            per_redraw = len(moves) * features + len(felt.rows) * (len(planned.places) + 4)
            for piece in even_slices(len(x), most_values // (k * per_redraw + features)):
                changes = self._changes(planned.part, felt, positions[..., piece], k)
                sums[felt.rows[:, None], piece, planned.places] += changes.mT
        f = sums[0] + self.low
        return f.T, sums[1:].add_(f).permute(2, 0, 1)

    def _positions(self, x: Tensor, moves: Sequence[Redrawn], k: int) -> Tensor:
        """Place the rows, and then the K redraws of each move, (inputs, 1 + moves * K, rows)."""
        full = x.T[:, None].repeat(1, 1 + len(moves) * k, 1)
        for move, redrawn in enumerate(moves):
            full[redrawn.columns, 1 + move * k : 1 + (move + 1) * k] = redrawn.values
        return self.model.positions(full[self.columns].flatten(1)).unflatten(1, full.shape[1:])

    def _changes(self, part: Part, felt: _Felt, positions: Tensor, k: int) -> Tensor:
        """Give one part's values, and how each target changes them, (1 + targets, n, outputs)."""
        features = part.features(positions.flatten(1)).unflatten(1, positions.shape[1:])
        moves = (positions.shape[1] - 1) // k
        new = features[:, 1:].unflatten(1, (moves, k)).transpose(0, 1)
        values = self.model.above_low(part, part.changed_values(features[:, 0], new, felt.plan))
        if len(values) == 1:
            return values
        means = values[1:].unflatten(0, (-1, k)).mean(1)
        return torch.cat([values[:1], means - values[:1]])
