"""What Gaussian processes and polynomials share: sums over features of single inputs."""

from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, Protocol, Self

import torch
from torch import Tensor

from floodgate_torch.inputs.joint import Inputs, label_counts
from floodgate_torch.inputs.redraws import Redrawn, RedrawTarget
from floodgate_torch.options.fitting import ModelSettings
from floodgate_torch.surrogates.evaluators import pieces
from floodgate_torch.surrogates.fitted import Fitted, rows_in_cache
from floodgate_torch.surrogates.positions import Positions
from floodgate_torch.surrogates.predictor import Predictor

#: Features and values of redrawn points that are in memory at once, on the CPU and elsewhere.
_VALUES_HELD = {True: 2**20, False: 2**24}


class Part(Protocol):
    """A function of features that each depend on one input, so that a redraw changes only a few."""

    @property
    def owners(self) -> list[int]:
        """Each feature's input."""

    @property
    def outputs(self) -> Tensor:
        """The outputs that it gives."""

    @property
    def size(self) -> int:
        """The terms that it sums."""

    def features(self, t: Tensor, /) -> Tensor:
        """(features, n), from positions, (inputs, n)."""

    def values(self, features: Tensor) -> Tensor:
        """(n, outputs), where the training runs span [0, 1]. Gradients pass through."""

    def plan(self, which: list[int]) -> Any:
        """What `changed_values` needs to know about a change of those features."""

    def changed_values(self, old: Tensor, changes: Sequence[tuple[Any, Tensor]], k: int) -> Tensor:
        """The values at n points, and then at K n points for each change.

        Each change is a plan, and the new values of its features, (which, K, n). The result is
        (1 + changes K, n, outputs).
        """


class OutputRange(Fitted):
    """Functions of features see the training runs as spanning [0, 1].

    Attributes:
        low, width: That range, (outputs,).
        limits: Their values are held within these, (2, outputs): an end at which runs pile up, or
            one far away.
    """

    low: Tensor
    width: Tensor
    limits: Tensor


class FeatureModel(Predictor):
    """A `function` that is made of `Part`s, between the positions of the inputs and the outputs."""

    function_type: ClassVar[type[Fitted]]

    def __init__(self, inputs: Inputs, positions: Positions, function: Any, span: OutputRange):
        super().__init__()
        self.labels = label_counts(inputs)
        self.positions, self.function, self.span = positions, function, span

    @classmethod
    def unfitted(cls, inputs: Inputs, model: ModelSettings, settings: dict[str, Any]) -> Self:
        return cls(inputs, Positions(), cls.function_type(), OutputRange())

    def scaled(self, part: Part, values: Tensor) -> Tensor:
        """In the outputs' own units, but for the `low` end of their range."""
        return values.clamp(*self.span.limits[:, part.outputs]) * self.span.width[part.outputs]

    def forward(self, x: Tensor) -> Tensor:
        low = self.span.low
        t, total = self.positions(x.to(low).T), low.expand(len(x), -1)
        for part in self.function.parts(self.labels, torch.arange(len(low), device=low.device)):
            some = part.features(t).split(rows_in_cache(part.size, low.device), dim=1)
            values = torch.cat([part.values(piece) for piece in some])
            total = total.index_add(1, part.outputs, self.scaled(part, values))
        return total

    def evaluator(self, columns: list[int], outputs: list[int]) -> "FeatureEvaluator":
        return FeatureEvaluator(self, columns, outputs)


class FeatureEvaluator:
    """Makes each redrawn value's features once, and updates only those that a target changes.

    A target that a part does not use costs nothing.

    Attributes:
        terms: How many are summed in one evaluation, which is about its cost.
    """

    def __init__(self, model: FeatureModel, columns: list[int], outputs: list[int]) -> None:
        self.model, self.positions, self.device = model, model.positions, model.span.low.device
        self.order, self.columns = columns, torch.tensor(columns, device=self.device)
        wanted = torch.tensor(outputs, device=self.device)
        self.offset = model.span.low[wanted]
        places = torch.zeros_like(model.span.low, dtype=torch.int64)
        places[wanted] = torch.arange(len(wanted), device=self.device)
        parts: list[Part] = model.function.parts(model.labels, wanted)
        self.parts = [(part, places[part.outputs]) for part in parts]
        self.terms = sum(part.size for part in parts)
        self._plans: dict[tuple[int, tuple[int, ...]], tuple[Tensor, Any] | None] = {}

    def __call__(
        self, x: Tensor, redraws: Iterable[Redrawn], targets: int
    ) -> tuple[Tensor, Tensor]:
        t = self.positions(x.T[self.columns])
        moves = [(self._moved(x, redrawn), redrawn.targets) for redrawn in redraws]
        k = max((moved.shape[1] for moved, _ in moves), default=1)
        # The changes that the targets make, and last the model itself.
        sums = x.new_zeros(targets + 1, len(x), len(self.offset))
        for number, (part, places) in enumerate(self.parts):
            changing = [
                (moved, own)
                for moved, some in moves
                if (own := [target for target in some if self._plan(number, target)])
            ]
            touched = [target.position for _, own in changing for target in own]
            held = len(changing) * len(part.owners) + len(touched) * len(places)
            most = _VALUES_HELD[x.device.type == "cpu"] // (k * held + len(part.owners) + 1)
            found = [self._changes(number, t, changing, rows, k) for rows in pieces(len(x), most)]
            for position, values in zip([-1, *touched], torch.cat(found, dim=1), strict=True):
                sums[position].index_add_(1, places, values)
        f = sums[-1] + self.offset
        return f.T, sums[:-1].add_(f).permute(2, 0, 1)

    def _moved(self, x: Tensor, redrawn: Redrawn) -> Tensor:
        """Positions, (inputs, K, rows), with every redrawn value in place of the runs' own."""
        full = x.T[:, None].repeat(1, redrawn.values.shape[1], 1)
        full[redrawn.columns] = redrawn.values
        return self.positions(full[self.columns].flatten(1)).view(full.shape)

    def _changes(
        self,
        number: int,
        t: Tensor,
        moves: Sequence[tuple[Tensor, Sequence[RedrawTarget]]],
        rows: slice,
        k: int,
    ) -> Tensor:
        """One part's values, and how each target changes them, (1 + targets, rows, outputs)."""
        part, changes = self.parts[number][0], []
        for moved, targets in moves:
            new = part.features(moved[..., rows].flatten(1)).unflatten(1, (k, -1))
            for which, plan in filter(None, (self._plan(number, target) for target in targets)):
                changes.append((plan, new.index_select(0, which)))
        values = self.model.scaled(part, part.changed_values(part.features(t[:, rows]), changes, k))
        after = values[1:].unflatten(0, (len(changes), k)).mean(1)
        return torch.cat([values[:1], after - values[:1]])

    def _plan(self, number: int, target: RedrawTarget) -> tuple[Tensor, Any] | None:
        """The part's features that the target changes, if any, and its plan for them."""
        key = number, target.columns
        if key not in self._plans:
            part, columns = self.parts[number][0], set(target.columns)
            found = [at for at, owner in enumerate(part.owners) if self.order[owner] in columns]
            which = torch.tensor(found, dtype=torch.int64, device=self.device)
            self._plans[key] = (which, part.plan(found)) if found else None
        return self._plans[key]
