"""Conditional redraws of targets, made on the device.

Arrays of redraws are laid out (columns, K, rows), so that one input's values are contiguous.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from floodgate_torch.inputs.custom_laws import SCORES
from floodgate_torch.inputs.joint import Inputs, checked_draws, copula, own_sampler
from floodgate_torch.inputs.marginals import Marginal
from floodgate_torch.seeds import GOLDEN, MIXING, generator

_SCORE_STEP = float(SCORES[1] - SCORES[0])


def _signed(word: int) -> int:
    return (word + 2**63) % 2**64 - 2**63


def uniforms(rows: Tensor, columns: int, k: int, key: int) -> Tensor:
    """Uniform numbers, (columns, k, rows), each a hash of its row's position in the file.

    A stream of random numbers would tie the redraws to the chunk size, the rank and the device.
    This is SplitMix64, which can be read at any position.
    """
    slots = torch.arange(columns * k, device=rows.device).view(columns, k, 1)
    words = slots * _signed(GOLDEN) + (rows * _signed(GOLDEN * columns * k) + key)
    shifted = torch.empty_like(words)
    for shift, factor in MIXING:
        # torch shifts signed words arithmetically; the mask makes the shift logical.
        torch.bitwise_right_shift(words, shift, out=shifted).bitwise_and_(2 ** (64 - shift) - 1)
        words.bitwise_xor_(shifted).mul_(_signed(factor))
    return words.bitwise_right_shift_(12).double().mul_(2.0**-52).add_(0.5 + 2.0**-53)


@dataclass(frozen=True)
class Target:
    """Where one target's redraws are, and which inputs they replace.

    Attributes:
        position: Its place among all targets.
        columns: The inputs that it redraws.
        slots: For each of them, its place along the first axis of the redrawn values.
        column_index, slot_index: The same two on the device.
    """

    position: int
    columns: tuple[int, ...]
    slots: tuple[int, ...]
    column_index: Tensor
    slot_index: Tensor


@dataclass(frozen=True)
class Redrawn:
    """Redrawn values, (slots, K, rows), the input of each slot, and the targets that use them."""

    values: Tensor
    columns: Tensor
    targets: Sequence[Target]


class _Tables:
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


class _Quantiles:
    """Every marginal's quantile function at once, (inputs, ...) to (inputs, ...).

    The members of a joint sample all take the row that the first one's number picks.
    """

    def __init__(self, inputs: Inputs, device: torch.device) -> None:
        def index(columns: list[int]) -> Tensor:
            return torch.tensor(columns, dtype=torch.int64, device=device)

        laws = inputs.marginals
        self.joint = [
            (index(each.columns(inputs.names)), torch.as_tensor(each.rows.T.copy(), device=device))
            for each in inputs.joint
        ]
        kinds = [law.kind for law in laws]
        whole = [j for j, kind in enumerate(kinds) if kind == "integer"]
        other = [
            j for j, kind in enumerate(kinds) if kind not in ("uniform", "integer", "observed")
        ]
        smooth = [j for j in other if not laws[j].discrete]
        stepped = [j for j in other if laws[j].discrete]
        affine = np.array([law.support for law in laws])
        affine[[j for j, kind in enumerate(kinds) if kind not in ("uniform", "integer")]] = 0, 1
        affine[whole, 1] += 1
        self.low = torch.as_tensor(affine[:, :1], device=device)
        self.width = torch.as_tensor(affine[:, 1:] - affine[:, :1], device=device)
        self.whole, self.smooth, self.stepped = index(whole), index(smooth), index(stepped)
        if smooth:
            self.tables = _Tables([laws[j] for j in smooth], device)
        if stepped:
            most = max(len(laws[j].atoms) for j in stepped)
            atoms = [np.pad(laws[j].atoms, (0, most - len(laws[j].atoms)), "edge") for j in stepped]
            steps = [laws[j].cdf(values)[:-1] for j, values in zip(stepped, atoms, strict=True)]
            self.atoms = torch.as_tensor(np.stack(atoms), device=device)
            self.steps = torch.as_tensor(np.stack(steps), device=device)

    def __call__(self, u: Tensor) -> Tensor:
        flat = u.flatten(1)
        values = torch.addcmul(self.low, flat, self.width)
        if len(self.whole):
            values[self.whole] = values[self.whole].floor()
        if len(self.smooth):
            values[self.smooth] = self.tables.values(torch.special.ndtri(flat[self.smooth]))
        if len(self.stepped):
            chosen = torch.searchsorted(self.steps, flat[self.stepped].contiguous())
            values[self.stepped] = self.atoms.gather(1, chosen)
        for columns, table in self.joint:
            picked = (flat[columns[:1]] * table.shape[1]).long().clamp_(max=table.shape[1] - 1)
            values[columns] = table.gather(1, picked.expand(len(columns), -1))
        return values.view(u.shape)


class Redraws:
    """Draws each target from its law given the other inputs.

    Args:
        inputs: The joint law.
        targets: The columns of each target.
        device: Where the float64 work is done.
    """

    def __init__(self, inputs: Inputs, targets: Sequence[Sequence[int]], device: torch.device):
        self.inputs, self.device, self.count = inputs, device, len(targets)
        self.every = torch.arange(len(inputs), device=device)
        self.sets = [tuple(columns) for columns in targets]
        owners = {column: at for at, columns in enumerate(targets) for column in columns}
        #: For each input, a target that holds it; 0 if none does.
        self.owners = self._index([owners.get(column, 0) for column in range(len(inputs))])
        self.quantiles = _Quantiles(inputs, device)
        correlated, matrix = copula(inputs)
        place = {column: i for i, column in enumerate(correlated)}
        # One array of redraws serves every target that holds at most one correlated input.
        self.shared: list[Target] = []
        self.separate: list[Target] = []
        for position, columns in enumerate(targets):
            alone = inputs.has_sampler or sum(column in place for column in columns) > 1
            slots = range(len(columns)) if alone else columns
            target = Target(
                position, tuple(columns), tuple(slots), self._index(columns), self._index(slots)
            )
            (self.separate if alone else self.shared).append(target)
        self.correlated = self._index(correlated)
        if not correlated:
            return
        precision = np.linalg.inv(matrix)
        self.tables = _Tables([inputs.marginals[j] for j in correlated], device)
        self.factor = torch.as_tensor(np.linalg.cholesky(matrix), device=device)
        self.precision = torch.as_tensor(precision, device=device)
        self.conditionals = []
        for target in self.separate:
            slots = [slot for slot, column in enumerate(target.columns) if column in place]
            members = [place[target.columns[slot]] for slot in slots]
            covariance = np.linalg.inv(precision[np.ix_(members, members)])
            matrices = (covariance, np.linalg.cholesky(covariance))
            self.conditionals.append(
                (self._index(slots), self._index(members))
                + tuple(torch.as_tensor(each, device=device) for each in matrices)
            )

    def _index(self, places: Sequence[int]) -> Tensor:
        return torch.tensor(list(places), dtype=torch.int64, device=self.device)

    def draw(self, u: Tensor, key: int) -> Tensor:
        """Rows from the joint law, (rows, inputs), given uniforms (inputs, rows)."""
        if self.inputs.has_sampler:
            drawn = own_sampler(self.inputs).sample(u.shape[1], generator(key, "sampler rows"))
            shape = (u.shape[1], len(self.inputs))
            return torch.as_tensor(checked_draws(drawn, shape, "sample"), device=self.device)
        x = self.quantiles(u)
        if len(self.correlated):
            scores = self.factor @ torch.special.ndtri(u[self.correlated])
            x[self.correlated] = self.tables.values(scores)
        return x.T

    def redraw(self, x: Tensor, u: Tensor, key: int) -> Iterator[Redrawn]:
        """Redraw every target for rows `x`, (rows, inputs), given uniforms (inputs, K, rows).

        `key` seeds a custom sampler, and must differ from call to call.
        """
        if self.inputs.has_sampler:
            yield from self._from_sampler(x, u.shape[1], key)
            return
        values = self.quantiles(u)
        if len(self.correlated):
            # With P the precision matrix, z_A given the rest is normal with covariance
            # C = inverse(P_AA) and mean z_A - C (P z)_A.
            scores = self.tables.scores(x.T[self.correlated])
            pull = self.precision @ scores
            noise = torch.special.ndtri(u[self.correlated])
            variance = 1 / self.precision.diagonal()[:, None]
            single = (scores - variance * pull)[:, None] + variance.sqrt()[:, None] * noise
            values[self.correlated] = self.tables.values(single)
            for target, conditional in zip(self.separate, self.conditionals, strict=True):
                slots, members, covariance, factor = conditional
                mean = scores[members] - covariance @ pull[members]
                joint = mean[:, None] + torch.tensordot(factor, noise[members], dims=1)
                own = values[target.column_index]
                own[slots] = self.tables.values(joint, members)
                yield Redrawn(own, target.column_index, [target])
        yield Redrawn(values, self.every, self.shared)

    def _from_sampler(self, x: Tensor, k: int, key: int) -> Iterator[Redrawn]:
        sampler, rows = own_sampler(self.inputs), x.cpu().numpy()
        for target in self.separate:
            rng = generator(key, "sampler redraws", target.position)
            shape = (k * len(rows), len(target.columns))
            drawn = np.empty(shape)
            if target.columns:
                drawn = sampler.redraw(np.tile(rows, (k, 1)), list(target.columns), rng)
            values = torch.as_tensor(checked_draws(drawn, shape, "redraw"), device=self.device)
            yield Redrawn(values.T.reshape(shape[1], k, len(rows)), target.column_index, [target])
