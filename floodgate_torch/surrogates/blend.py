"""Gaussian processes and polynomials, weighted for each output."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from floodgate_torch.surrogates.fitted import Fitted, rows_in_cache
from floodgate_torch.surrogates.gaussian_process import GaussianProcess
from floodgate_torch.surrogates.polynomial import Polynomial
from floodgate_torch.surrogates.positions import Positions

Member = GaussianProcess | Polynomial
MEMBERS: dict[str, type[Member]] = {
    "gp": GaussianProcess,
    "bent_gp": GaussianProcess,
    "polynomial": Polynomial,
}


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


class Mix(Fitted):
    """How the members make the outputs.

    Attributes:
        weights: (members, outputs). What they lack of 1 is the weight of the fold's network.
        low, width: The range of the training runs, which members see as [0, 1], (outputs,).
        limits: Members are held within these, (2, outputs): an end at which runs pile up, or one
            far away.
    """

    weights: Tensor
    low: Tensor
    width: Tensor
    limits: Tensor


@dataclass(frozen=True)
class WeightedPart:
    """A part's share of its outputs, in their own units but for the `low` end of their range."""

    part: Part
    factor: Tensor
    limits: Tensor

    def weighted(self, values: Tensor) -> Tensor:
        return values.clamp(self.limits[0], self.limits[1]) * self.factor


class Blend(nn.Module):
    """Maps float64 inputs, (rows, inputs), to its share of the outputs, (rows, outputs).

    Args:
        labels: Each input's count of labels; 0 for a number.
    """

    def __init__(
        self, labels: Sequence[int], positions: Positions, members: Mapping[str, Member], mix: Mix
    ) -> None:
        super().__init__()
        self.labels, self.positions, self.mix = labels, positions, mix
        self.members = nn.ModuleDict(members)

    @classmethod
    def empty(cls, labels: Sequence[int], members: Sequence[str]) -> "Blend":
        """Ready for `load_state_dict`."""
        return cls(labels, Positions(), {name: MEMBERS[name]() for name in members}, Mix())

    @property
    def share(self) -> Tensor:
        """Its weight in each output."""
        return self.mix.weights.sum(0)

    def parts(self, wanted: Tensor) -> Iterator[WeightedPart]:
        """All that has weight in the `wanted` outputs."""
        for member, weights in zip(self.members.values(), self.mix.weights, strict=True):
            assert isinstance(member, Member)
            for part in member.parts(self.labels, wanted[weights[wanted] > 0]):
                factor = (weights * self.mix.width)[part.outputs]
                yield WeightedPart(part, factor, self.mix.limits[:, part.outputs])

    def forward(self, x: Tensor) -> Tensor:
        t, low = self.positions(x.T), self.mix.low
        total = x.new_zeros(len(x), len(low))
        for each in self.parts(torch.arange(len(low), device=x.device)):
            pieces = each.part.features(t).split(rows_in_cache(each.part.size, x.device), dim=1)
            values = torch.cat([each.part.values(piece) for piece in pieces])
            total = total.index_add(1, each.part.outputs, each.weighted(values))
        return total + low * self.share
