"""Conditional redraws of targets, made on the device.

Arrays of redraws are laid out (columns, K, rows), so that one input's values are contiguous.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from floodgate_torch.basics.seeds import GOLDEN, MIXING
from floodgate_torch.inputs.device_factors import Tables, factor_on
from floodgate_torch.inputs.joint import Inputs

#: In a set of columns, this says that the other shares of a mixture stay, and are not rescaled.
OTHERS_HELD = -1


def all_but(inputs: Inputs, columns: Collection[int]) -> list[int]:
    """The set that redraws all else, given these columns."""
    held = [OTHERS_HELD] if inputs.mixtures else []
    return held + [column for column in range(len(inputs)) if column not in columns]


def _signed(word: int) -> int:
    return (word + 2**63) % 2**64 - 2**63


def hashed_uniforms(rows: Tensor, columns: int, k: int, key: int) -> Tensor:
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
class RedrawTarget:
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
    targets: Sequence[RedrawTarget]


class _Quantiles:
    """Every marginal's quantile function at once, (inputs, ...) to (inputs, ...)."""

    def __init__(self, inputs: Inputs, device: torch.device) -> None:
        def index(columns: list[int]) -> Tensor:
            return torch.tensor(columns, dtype=torch.int64, device=device)

        laws = inputs.marginals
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
            self.tables = Tables([laws[j] for j in smooth], device)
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
        self.factors = [factor_on(device, factor) for factor in inputs.factors]
        places = [{column: at for at, column in enumerate(f.columns)} for f in inputs.factors]
        self.shared: list[RedrawTarget] = []
        #: Each with the factors that redraw for it alone: which, its plan, and the slots.
        self.separate: list[tuple[RedrawTarget, list[tuple[int, Any, Tensor]]]] = []
        for position, asked in enumerate(self.sets):
            own, changed = [], [column for column in asked if column != OTHERS_HELD]
            for number, (factor, place) in enumerate(zip(self.factors, places, strict=True)):
                members = [place[column] for column in asked if column in place]
                apart, plan = factor.plan(members, OTHERS_HELD in asked) if members else ([], None)
                moved = [factor.factor.columns[member] for member in apart]
                changed += [column for column in moved if column not in changed]
                own += [(number, plan, self._index([*map(changed.index, moved)]))] if moved else []
            columns = tuple(changed)
            slots = tuple(range(len(columns))) if own else columns
            target = RedrawTarget(
                position, columns, slots, self._index(columns), self._index(slots)
            )
            if own:
                self.separate.append((target, own))
            else:
                self.shared.append(target)

    def _index(self, places: Sequence[int]) -> Tensor:
        return torch.tensor(list(places), dtype=torch.int64, device=self.device)

    def draw(self, u: Tensor, key: int) -> Tensor:
        """Rows from the joint law, (rows, inputs), given uniforms (inputs, rows)."""
        x = self.quantiles(u)
        for factor in self.factors:
            x[factor.columns] = factor.draw(u[factor.columns], key)
        return x.T

    def redraw(self, x: Tensor, u: Tensor, key: int) -> Iterator[Redrawn]:
        """Redraw every target for rows `x`, (rows, inputs), given uniforms (inputs, K, rows).

        `key` seeds a custom sampler, and must differ from call to call.
        """
        values, makers = self.quantiles(u), []
        for factor in self.factors:
            at = factor.columns
            values[at], maker = factor.redraw(x.T[at], u[at], key)
            makers.append(maker)
        for target, factors in self.separate:
            own = values[target.column_index]
            for number, plan, slots in factors:
                own[slots] = makers[number](target.position, plan)
            yield Redrawn(own, target.column_index, [target])
        if self.shared:
            yield Redrawn(values, self.every, self.shared)

    def chain(self, x: Tensor, u: Tensor, turns: Tensor, key: int) -> Iterator[Tensor]:
        """Yield the rows after each turn, with all targets so far redrawn jointly, given the rest.

        The targets must hold each input that varies once.

        Args:
            x, u: The rows and uniform numbers, (inputs, n).
            turns: When each target joins, in an order of each row's own, (targets, n).
        """
        when, new = turns[self.owners], self.quantiles(u)
        chains = [f.chain(x[f.columns], u[f.columns], when[f.columns], key) for f in self.factors]
        for turn in range(len(turns)):
            for factor, values in zip(self.factors, chains, strict=True):
                new[factor.columns] = values(turn)
            yield torch.where(when <= turn, new, x)
