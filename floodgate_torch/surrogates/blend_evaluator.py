"""The fast path for Gaussian processes and polynomials."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from floodgate_torch.inputs.redraws import Redrawn, Target
from floodgate_torch.surrogates.blend import Blend
from floodgate_torch.surrogates.evaluators import pieces

#: Features and values of redrawn points that are in memory at once, on the CPU and elsewhere.
_VALUES_HELD = {True: 2**20, False: 2**24}


class BlendEvaluator:
    """Makes each redrawn value's features once, and updates only those that a target changes.

    A target that a part does not use costs nothing.

    Args:
        blend: On its device.
        columns: For each of the blend's inputs, its column in the runs.
        outputs: Which of the blend's outputs to return.

    Attributes:
        terms: How many are summed in one evaluation, which is about its cost.
    """

    def __init__(self, blend: Blend, columns: list[int], outputs: list[int]) -> None:
        self.positions, self.device = blend.positions, blend.mix.low.device
        self.order, self.columns = columns, torch.tensor(columns, device=self.device)
        wanted = torch.tensor(outputs, device=self.device)
        self.offset = (blend.mix.low * blend.share)[wanted]
        places = torch.zeros_like(blend.mix.low, dtype=torch.int64)
        places[wanted] = torch.arange(len(wanted), device=self.device)
        self.parts = [(each, places[each.part.outputs]) for each in blend.parts(wanted)]
        self.terms = sum(each.part.size for each, _ in self.parts)
        self._plans: dict[tuple[int, tuple[int, ...]], tuple[Tensor, Any] | None] = {}

    def __call__(
        self, x: Tensor, redraws: Iterable[Redrawn], targets: int
    ) -> tuple[Tensor, Tensor]:
        t = self.positions(x.T[self.columns])
        moves = [(self._moved(x, redrawn), redrawn.targets) for redrawn in redraws]
        k = max((moved.shape[1] for moved, _ in moves), default=1)
        # The changes that the targets make, and last the blend itself.
        sums = x.new_zeros(targets + 1, len(x), len(self.offset))
        for number, (each, places) in enumerate(self.parts):
            changing = [
                (moved, own)
                for moved, some in moves
                if (own := [target for target in some if self._plan(number, target)])
            ]
            touched = [target.position for _, own in changing for target in own]
            held = len(changing) * len(each.part.owners) + len(touched) * len(places)
            most = _VALUES_HELD[x.device.type == "cpu"] // (k * held + len(each.part.owners) + 1)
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
        moves: Sequence[tuple[Tensor, Sequence[Target]]],
        rows: slice,
        k: int,
    ) -> Tensor:
        """One part's values, and how each target changes them, (1 + targets, rows, outputs)."""
        each, changes = self.parts[number][0], []
        for moved, targets in moves:
            new = each.part.features(moved[..., rows].flatten(1)).unflatten(1, (k, -1))
            for which, plan in filter(None, (self._plan(number, target) for target in targets)):
                changes.append((plan, new.index_select(0, which)))
        values = each.weighted(each.part.changed_values(each.part.features(t[:, rows]), changes, k))
        after = values[1:].unflatten(0, (len(changes), k)).mean(1)
        return torch.cat([values[:1], after - values[:1]])

    def _plan(self, number: int, target: Target) -> tuple[Tensor, Any] | None:
        """The part's features that the target changes, if any, and its plan for them."""
        key = number, target.columns
        if key not in self._plans:
            part, columns = self.parts[number][0].part, set(target.columns)
            found = [at for at, owner in enumerate(part.owners) if self.order[owner] in columns]
            which = torch.tensor(found, dtype=torch.int64, device=self.device)
            self._plans[key] = (which, part.plan(found)) if found else None
        return self._plans[key]
