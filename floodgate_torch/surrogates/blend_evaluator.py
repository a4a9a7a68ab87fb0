"""The fast path for Gaussian processes and polynomials."""

from collections.abc import Iterable, Iterator, Sequence

import torch
from torch import Tensor

from floodgate_torch.inputs.redraws import Redrawn, Target
from floodgate_torch.surrogates.blend import Blend, rows_in_cache
from floodgate_torch.surrogates.evaluators import pieces

#: Features of redrawn values that are in memory at once.
_FEATURE_VALUES = 2**20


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
        self._changing: dict[tuple[int, tuple[int, ...]], Tensor] = {}

    def __call__(
        self, x: Tensor, redraws: Iterable[Redrawn], targets: int
    ) -> tuple[Tensor, Tensor]:
        t = self.positions(x.T[self.columns])
        moves = [(self._moved(x, redrawn), redrawn.targets) for redrawn in redraws]
        k = max((moved.shape[1] for moved, _ in moves), default=1)
        # The changes that the targets make, and last the blend itself.
        sums = x.new_zeros(targets + 1, len(x), len(self.offset))
        for number, (each, places) in enumerate(self.parts):
            affordable = _FEATURE_VALUES // max(1, len(each.part.owners))
            for rows in pieces(len(x), min(rows_in_cache(each.part, self.device), affordable) // k):
                own = [(moved[..., rows], changing) for moved, changing in moves]
                for position, values in self._contributions(number, t[:, rows], own):
                    sums[position, rows].index_add_(1, places, values)
        f = sums[-1] + self.offset
        return f.T, sums[:-1].add_(f).permute(2, 0, 1)

    def _moved(self, x: Tensor, redrawn: Redrawn) -> Tensor:
        """Positions, (inputs, K, rows), with every redrawn value in place of the runs' own."""
        full = x.T[:, None].repeat(1, redrawn.values.shape[1], 1)
        full[redrawn.columns] = redrawn.values
        return self.positions(full[self.columns].flatten(1)).view(full.shape)

    def _contributions(
        self, number: int, t: Tensor, moves: Sequence[tuple[Tensor, Sequence[Target]]]
    ) -> Iterator[tuple[int, Tensor]]:
        """One part's values, as position -1, and how each target's redraws change them."""
        each = self.parts[number][0]
        old = each.part.features(t)
        state = each.part.state(old)
        before = each.values(state)
        yield -1, before
        for moved, targets in moves:
            new = each.part.features(moved.flatten(1)).unflatten(1, moved.shape[1:])
            for target in targets:
                if len(which := self._features_of(number, target)):
                    after = each.values(each.part.changed(state, which, old[which], new[which]))
                    yield target.position, after.unflatten(0, moved.shape[1:]).mean(0) - before

    def _features_of(self, number: int, target: Target) -> Tensor:
        key = number, target.columns
        if key not in self._changing:
            owners, columns = self.parts[number][0].part.owners, set(target.columns)
            which = [at for at, owner in enumerate(owners) if self.order[owner] in columns]
            self._changing[key] = torch.tensor(which, dtype=torch.int64, device=self.device)
        return self._changing[key]
