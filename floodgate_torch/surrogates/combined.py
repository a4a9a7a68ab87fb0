"""Evaluators that are made of others."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn

from floodgate_torch.inputs.redraws import Redrawn
from floodgate_torch.surrogates.evaluators import Evaluator
from floodgate_torch.surrogates.predictor import Predictor


def summed_terms(evaluator: Evaluator) -> int:
    """The terms of Gaussian processes and the like in one evaluation; 0 if there are none."""
    return int(getattr(evaluator, "terms", 0))


class Weighted:
    def __init__(
        self, members: Iterable[tuple[Predictor, Tensor]], columns: list[int], outputs: list[int]
    ) -> None:
        self.width, self.members = len(outputs), []
        for member, weights in members:
            if len(places := weights.nonzero()[:, 0]):
                evaluator = member.evaluator(columns, [outputs[at] for at in places.tolist()])
                self.members.append((evaluator, places, weights[places, None]))
        self.terms = sum(summed_terms(evaluator) for evaluator, *_ in self.members)

    def __call__(
        self, x: Tensor, redraws: Iterable[Redrawn], targets: int
    ) -> tuple[Tensor, Tensor]:
        kept = list(redraws)
        f, changes = x.new_zeros(self.width, len(x)), x.new_zeros(self.width, targets, len(x))
        for evaluator, places, weights in self.members:
            values, means = evaluator(x, kept, targets)
            f.index_add_(0, places, weights * values)
            changes.index_add_(0, places, (means - values[:, None]).mul_(weights[..., None]))
        return f, changes.add_(f[:, None])


class OfOwnSource:
    def __init__(self, members: Evaluator) -> None:
        self.members, self.terms = members, summed_terms(members)

    def __call__(
        self, x: Tensor, redraws: Iterable[Redrawn], targets: int
    ) -> tuple[Tensor, Tensor]:
        return self.members(of_own_source(x), redraws, targets)


class Expanded:
    """From the sizes of components to outputs, by a `mean` and `shapes`, (outputs, components)."""

    def __init__(self, sizes: Evaluator, mean: Tensor, shapes: Tensor) -> None:
        self.sizes, self.terms, self.mean, self.shapes = sizes, summed_terms(sizes), mean, shapes

    def __call__(
        self, x: Tensor, redraws: Iterable[Redrawn], targets: int
    ) -> tuple[Tensor, Tensor]:
        sizes, means = self.sizes(x, redraws, targets)
        f = self.mean[:, None] + self.shapes @ sizes
        changes = self.shapes @ (means - sizes[:, None]).flatten(1)
        return f, changes.view(len(f), targets, len(x)).add_(f[:, None])


class Joined:
    """The outputs of several evaluators, one below the other."""

    def __init__(self, *parts: Evaluator) -> None:
        self.parts, self.terms = parts, sum(map(summed_terms, parts))

    def __call__(
        self, x: Tensor, redraws: Iterable[Redrawn], targets: int
    ) -> tuple[Tensor, Tensor]:
        kept = list(redraws)
        f, means = zip(*(part(x, kept, targets) for part in self.parts), strict=True)
        return torch.cat(f), torch.cat(means)


def of_own_source(x: Tensor) -> Tensor:
    return nn.functional.pad(x, (0, 1))
