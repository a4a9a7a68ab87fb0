"""The kinds of index. Each is one way to draw g = P f at a row; docs/method.md derives them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from floodgate_torch.inputs.joint import copula_matrix
from floodgate_torch.inputs.redraws import Redraws
from floodgate_torch.surrogates.evaluators import Evaluator


class Contrasts(NamedTuple):
    """The surrogate at some rows.

    Attributes:
        f: Its values, (outputs, n).
        g: A draw of P f, (outputs, questions, n).
        squares: A draw of <f, P f>, of that shape. None stands for K / (K + 1) g^2.
        step: With one redraw, f less its value at a second point from the law. None stands for g.
    """

    f: Tensor
    g: Tensor
    squares: Tensor | None = None
    step: Tensor | None = None


class Kind(Protocol):
    """A kind of index, for the sets of columns that some `Redraws` has."""

    def count(self, redraws: Redraws) -> int:
        """How many questions it answers."""

    def uniforms(self, redraws: Redraws) -> int:
        """The random numbers in one redraw of a row."""

    def values_held(self, redraws: Redraws, outputs: int, k: int) -> int:
        """For each row, about the size of its largest array."""

    def __call__(
        self, evaluator: Evaluator, redraws: Redraws, x: Tensor, u: Tensor, key: int, scale: Tensor
    ) -> Contrasts:
        """From rows, (n, inputs), and `u`, (uniforms, K, n). All but f is divided by `scale`."""


@dataclass(frozen=True)
class Totals:
    """g = f - F, where F is the mean of f over the redraws of a set."""

    def count(self, redraws: Redraws) -> int:
        return redraws.count

    def uniforms(self, redraws: Redraws) -> int:
        return len(redraws.inputs)

    def values_held(self, redraws: Redraws, outputs: int, k: int) -> int:
        return max(len(redraws.inputs) * k, outputs * redraws.count // 2)

    def __call__(
        self, evaluator: Evaluator, redraws: Redraws, x: Tensor, u: Tensor, key: int, scale: Tensor
    ) -> Contrasts:
        f, means = evaluator(x, redraws.redraw(x, u, key), redraws.count)
        g = torch.sub(f[:, None], means, out=means.new_empty(means.shape))
        return Contrasts(f, g.div_(scale[..., None]))


@dataclass(frozen=True)
class Interactions(Totals):
    """g = f - F_i - F_j + F_ij, with the same new values in all three (Liu and Owen 2006).

    Attributes:
        places: Where the sets of i, of j and of both stand among those redrawn, (3, pairs).
    """

    places: Tensor

    @classmethod
    def of(cls, triples: Sequence[tuple[int, int, int]], device: torch.device) -> "Interactions":
        return cls(torch.tensor(triples, device=device).T)

    def count(self, redraws: Redraws) -> int:
        return self.places.shape[1]

    def __call__(
        self, evaluator: Evaluator, redraws: Redraws, x: Tensor, u: Tensor, key: int, scale: Tensor
    ) -> Contrasts:
        totals, k = super().__call__(evaluator, redraws, x, u, key, scale), u.shape[1]
        first, second, both = (totals.g.index_select(1, at) for at in self.places)
        g = first + second - both
        # One redraw has a mean square of 4 <f, P f>, of which three quarters are noise.
        return Contrasts(totals.f, g, g.square() * (k / (k + 3)), both)


@dataclass(frozen=True)
class ShapleyEffects:
    """g is the drop in f as a set joins those redrawn before it, in a random order."""

    def count(self, redraws: Redraws) -> int:
        return redraws.count

    def uniforms(self, redraws: Redraws) -> int:
        return len(redraws.inputs) + redraws.count

    def values_held(self, redraws: Redraws, outputs: int, k: int) -> int:
        correlated = len(copula_matrix(redraws.inputs)[0])
        return k * max(self.uniforms(redraws), outputs * redraws.count, correlated**2)

    def __call__(
        self, evaluator: Evaluator, redraws: Redraws, x: Tensor, u: Tensor, key: int, scale: Tensor
    ) -> Contrasts:
        (rows, width), k, flat = x.shape, u.shape[1], u.flatten(1)
        turns = flat[width:].argsort(dim=0).argsort(dim=0)
        f = evaluator(x, (), 0)[0]
        moved = redraws.chain(x.T.repeat(1, k), flat[:width], turns, key)
        after = torch.stack([evaluator(each.T, (), 0)[0] for each in moved], dim=1)
        # How far f has fallen before and after each turn, (outputs, turns, K n).
        after = (f.repeat(1, k)[:, None] - after).div_(scale[..., None])
        before = torch.cat([torch.zeros_like(after[:, :1]), after[:, :-1]], dim=1)
        own = turns.expand_as(after)
        g = (after - before).gather(1, own).unflatten(2, (k, rows)).mean(2)
        # Of the first redraw alone, so that its law is the same in both passes.
        squares = (after[..., :rows].square() - before[..., :rows].square()) / 2
        return Contrasts(f, g, squares.gather(1, own[..., :rows]), after[:, -1:, :rows])
