"""The factors of the inputs at work on the device. Arrays have the inputs on their first axis."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from floodgate_torch.basics.seeds import random_stream
from floodgate_torch.inputs.custom_laws import SCORES
from floodgate_torch.inputs.factors import Copula, Factor, JointSample
from floodgate_torch.inputs.marginals import Marginal, build_marginal
from floodgate_torch.inputs.mixtures import Mixture

_SCORE_STEP = float(SCORES[1] - SCORES[0])
#: From a target's place among all, and the factor's `plan` for it, to the new values.
TargetRedraw = Callable[[int, Any], Tensor]


class Tables:
    """Continuous laws as maps between normal scores and values, (laws, ...) both ways."""

    def __init__(self, laws: Sequence[Marginal], device: torch.device) -> None:
        self.table = torch.as_tensor(np.stack([law.table for law in laws]), device=device)

    def values(self, scores: Tensor, which: Tensor | slice = slice(None)) -> Tensor:
        table = self.table[which]
        place = ((scores.flatten(1) - SCORES[0]) / _SCORE_STEP).clamp_(0, len(SCORES) - 1)
        below = place.long().clamp_(max=len(SCORES) - 2)
        low, high = table.gather(1, below), table.gather(1, below + 1)
        return torch.lerp(low, high, place - below).view(scores.shape)

    def scores(self, values: Tensor) -> Tensor:
        above = torch.searchsorted(self.table, values.contiguous()).clamp_(1, len(SCORES) - 1)
        low, high = self.table.gather(1, above - 1), self.table.gather(1, above)
        share = ((values - low) / (high - low)).nan_to_num_(0.5).clamp_(0, 1)
        return (above - 1 + share) * _SCORE_STEP + SCORES[0]


class DeviceFactor:
    """Any factor, by way of its own methods on the host. All arrays hold just its inputs.

    `key` seeds the factor's own random numbers, and must differ from call to call.
    """

    def __init__(self, factor: Any, device: torch.device) -> None:
        self.factor, self.device = factor, device
        self.columns = torch.tensor(factor.columns, device=device)

    def plan(self, members: list[int], others_held: bool) -> tuple[list[int], Any]:
        """For a target that holds some of its inputs: those that it redraws apart, and how.

        With none, the target takes the redraws that all share.
        """
        return members, members

    def draw(self, u: Tensor, key: int) -> Tensor:
        """(inputs, rows), from as many uniform numbers."""
        drawn = self.factor.draw(u.T.cpu().numpy(), random_stream(key, "sampler rows"))
        return torch.as_tensor(drawn.T, device=self.device)

    def redraw(self, x: Tensor, u: Tensor, key: int) -> tuple[Tensor, TargetRedraw]:
        """The shared redraws, (inputs, K, rows), and the maker of the others."""
        rows, numbers = np.tile(x.T.cpu().numpy(), (u.shape[1], 1)), u.flatten(1).T.cpu().numpy()

        def of_target(position: int, members: list[int]) -> Tensor:
            rng = random_stream(key, "sampler redraws", position)
            drawn = torch.as_tensor(
                self.factor.redraw(rows.copy(), members, numbers, rng), device=self.device
            )
            return drawn.T.reshape(len(members), *u.shape[1:])

        return x[:, None].expand_as(u), of_target

    def chain(self, x: Tensor, u: Tensor, when: Tensor, key: int) -> Callable[[int], Tensor]:
        """From a turn to values in which the inputs that have joined by then are redrawn."""

        numbers = u.T.cpu().numpy()

        def values(turn: int) -> Tensor:
            rows, rng = x.T.cpu().numpy(), random_stream(key, "sampler chain", turn)
            sets, which = np.unique((when <= turn).T.cpu().numpy(), axis=0, return_inverse=True)
            moved, order = rows.copy(), which.ravel().argsort(kind="stable")
            places = np.split(order, np.bincount(which.ravel()).cumsum()[:-1])
            for members, at in zip(map(np.flatnonzero, sets), places, strict=True):
                if len(members):
                    moved[at[:, None], members] = self.factor.redraw(
                        rows[at], members.tolist(), numbers[at], rng
                    )
            return torch.as_tensor(moved.T, device=self.device)

        return values


class _JointRows(DeviceFactor):
    """All its inputs take the row that the first one's number picks."""

    def __init__(self, factor: JointSample, device: torch.device) -> None:
        super().__init__(factor, device)
        self.table = torch.as_tensor(factor.rows.T.copy(), device=device)

    def plan(self, members: list[int], others_held: bool) -> tuple[list[int], Any]:
        return [], None

    def draw(self, u: Tensor, key: int) -> Tensor:
        count = self.table.shape[1]
        return self.table[:, (u[0] * count).long().clamp_(max=count - 1)]

    def redraw(self, x: Tensor, u: Tensor, key: int) -> tuple[Tensor, TargetRedraw]:
        values = self.draw(u, key)
        return values, lambda _, members: values[members]

    def chain(self, x: Tensor, u: Tensor, when: Tensor, key: int) -> Callable[[int], Tensor]:
        values = self.draw(u, key)
        return lambda _: values


class _Copula(DeviceFactor):
    def __init__(self, factor: Copula, device: torch.device) -> None:
        super().__init__(factor, device)
        self.tables, precision = Tables(factor.marginals, device), np.linalg.inv(factor.matrix)
        self.root = torch.as_tensor(np.linalg.cholesky(factor.matrix), device=device)
        self.precision = torch.as_tensor(precision, device=device)
        self.host_precision = precision

    def plan(self, members: list[int], others_held: bool) -> tuple[list[int], Any]:
        if len(members) == 1:
            return [], None
        covariance = np.linalg.inv(self.host_precision[np.ix_(members, members)])
        parts = members, covariance, np.linalg.cholesky(covariance)
        return members, [torch.as_tensor(part, device=self.device) for part in parts]

    def draw(self, u: Tensor, key: int) -> Tensor:
        return self.tables.values(self.root @ torch.special.ndtri(u))

    def redraw(self, x: Tensor, u: Tensor, key: int) -> tuple[Tensor, TargetRedraw]:
        """With P the precision matrix, the scores z_A given the rest are normal.

        Their covariance is C = inverse(P_AA), and their mean z_A - C (P z)_A.
        """
        scores, noise = self.tables.scores(x), torch.special.ndtri(u)
        pull, variance = self.precision @ scores, 1 / self.precision.diagonal()[:, None]

        def of_target(_: int, plan: list[Tensor]) -> Tensor:
            at, covariance, root = plan
            mean = scores[at] - covariance @ pull[at]
            return self.tables.values(mean[:, None] + torch.tensordot(root, noise[at], dims=1), at)

        single = (scores - variance * pull)[:, None] + variance.sqrt()[:, None] * noise
        return self.tables.values(single), of_target

    def chain(self, x: Tensor, u: Tensor, when: Tensor, key: int) -> Callable[[int], Tensor]:
        """The scores z = L e are ordered so that the first to be redrawn come last.

        Fresh innovations e from some place on then give a draw of those given the earlier ones.
        """
        when, order = when.T.sort(dim=1, descending=True, stable=True)
        matrix = self.root @ self.root.T
        root = torch.linalg.cholesky_ex(matrix[order[:, :, None], order[:, None, :]]).L
        scores = self.tables.scores(x).T.gather(1, order)[..., None]
        fresh = torch.special.ndtri(u).T.gather(1, order)[..., None]
        change = fresh - torch.linalg.solve_triangular(root, scores, upper=False)

        def values(turn: int) -> Tensor:
            moved = (scores + root @ (change * (when <= turn)[..., None]))[..., 0]
            return self.tables.values(torch.empty_like(moved).scatter_(1, order, moved).T)

        return values


class _Mixture(DeviceFactor):
    """In a Dirichlet law, the proportions within some shares are independent of all else."""

    def __init__(self, factor: Mixture, device: torch.device) -> None:
        super().__init__(factor, device)
        gammas = [
            build_marginal("", {"dist": "gamma", "shape": w, "scale": 1}) for w in factor.weights
        ]
        self.tables = Tables(gammas, device)

    def plan(self, members: list[int], others_held: bool) -> tuple[list[int], Any]:
        every = list(range(len(self.columns)))
        chosen = torch.tensor([j in members for j in every], device=self.device)
        return every, (chosen[:, None, None], others_held)

    def draw(self, u: Tensor, key: int) -> Tensor:
        sizes = self.tables.values(torch.special.ndtri(u)).clamp_(min=1e-300)
        return sizes * (self.factor.total / sizes.sum(0))

    @staticmethod
    def _rescaled(base: Tensor, shapes: Tensor, among: Tensor) -> Tensor:
        """`base`, in which some shares keep their sum and take the proportions of `shapes`."""
        shapes = shapes.clamp(min=1e-300) * among
        return torch.where(among, shapes / shapes.sum(0) * (base * among).sum(0), base)

    def redraw(self, x: Tensor, u: Tensor, key: int) -> tuple[Tensor, TargetRedraw]:
        old, new = x[:, None].expand_as(u), self.draw(u, key)

        def of_target(_: int, plan: tuple[Tensor, bool]) -> Tensor:
            chosen, others_held = plan
            return (
                self._rescaled(old, new, chosen)
                if others_held
                else self._rescaled(new, old, ~chosen)
            )

        return old, of_target

    def chain(self, x: Tensor, u: Tensor, when: Tensor, key: int) -> Callable[[int], Tensor]:
        new = self.draw(u, key)
        return lambda turn: self._rescaled(x, new, when <= turn)


def factor_on(device: torch.device, factor: Factor) -> DeviceFactor:
    quick: dict[type, type[DeviceFactor]] = {
        Copula: _Copula,
        JointSample: _JointRows,
        Mixture: _Mixture,
    }
    return quick.get(type(factor), DeviceFactor)(factor, device)
