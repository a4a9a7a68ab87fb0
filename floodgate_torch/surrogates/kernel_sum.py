"""Predictions of the families `gp` and `ridge`: sums of a kernel over the training runs.

The quick path works on the exponents -q log2(e), (points, runs), since exp2 is quicker than exp.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from floodgate_torch.surrogates.evaluators import even_slices
from floodgate_torch.surrogates.feature_model import Change, rows_in_cache
from floodgate_torch.surrogates.kernels import squared_distances
from floodgate_torch.surrogates.positions import Features, unwarp

#: exp(-60) is 0 for every purpose, and smaller numbers make subnormal products, which are slow.
_FAR = 60.0
_LOG2_E = math.log2(math.e)
#: A change of at most so many features updates the old distances. A wider one finds them afresh.
_NARROW = 12
#: An analysis evaluates a kernel in float32 if that rounds by less than this share of the output's
#: range, and if the training runs have so many coordinates in all that it is worth while.
_HARMLESS_ROUNDING = 2e-5
_WORTH_FLOAT32 = 2**12


class _NarrowChanges(NamedTuple):
    """Changes of a few features each. Shorter ones are padded, and `used` is 0 for the padding.

    Attributes:
        places, moves: Their places among all the changes, and their moves, (changes,).
        features, used: (changes, width).
        pulls: They turn the steps of the coordinates into those of the exponents.
    """

    places: Tensor
    moves: Tensor
    features: Tensor
    used: Tensor
    pulls: Tensor


class _WideChanges(NamedTuple):
    """Changes of many features each, which `changed` marks, (changes, features)."""

    places: Tensor
    moves: Tensor
    changed: Tensor


class _Plan(NamedTuple):
    """Some changes, by the way in which they are evaluated.

    Attributes:
        undone: Changes of all features but a few. They start from the last move, and put back the
            few that stay.
    """

    change_count: int
    last_move: int
    narrow: _NarrowChanges | None
    undone: _NarrowChanges | None
    wide: _WideChanges | None


@dataclass(frozen=True)
class KernelSum:
    """The posterior mean of one kernel, as a `Part`.

    Attributes:
        basis, strength, scales: Its features are those of the basis, warped and scaled by these.
        centres: The coordinates of the training runs, (coordinates, runs).
        coefficients: The weights of the training runs, (runs, outputs).
        mean: The constant, (outputs,).
        bend: The strength of the warp that each output was fitted under, if any was.
    """

    outputs: Tensor
    basis: Features
    strength: Tensor
    scales: Tensor | float
    centres: Tensor
    rough_share: float
    rough_rate: float
    coefficients: Tensor
    mean: Tensor
    bend: Tensor | None

    def __post_init__(self) -> None:
        # The host waits for the device to choose it, which must not happen during a pass.
        _ = self._quick_type

    @property
    def owners(self) -> list[int]:
        return self.basis.owners.tolist()

    @property
    def size(self) -> int:
        return len(self.coefficients)

    def features(self, t: Tensor) -> Tensor:
        return self.basis(t, self.strength) * self.scales

    def coordinates(self, features: Tensor) -> Tensor:
        """Map features, (features, n), to the coordinates in which the kernel is round."""
        return features

    def moving_coordinates(self, features: Tensor) -> Tensor:
        """List the coordinates that follow each row of changed features, (changes, width)."""
        return features

    def coordinate_steps(self, old: Tensor, features: Tensor, steps: Tensor) -> Tensor:
        """Turn the steps of some features, (changes, width, K, n), into their coordinates'."""
        return steps

    def values(self, features: Tensor) -> Tensor:
        """Sum the kernel less 1, which keeps more digits where large coefficients cancel."""
        q = squared_distances(self.coordinates(features), self.centres)
        total = self.mean + self.coefficients.sum(0)
        share = self.rough_share
        if share > 0:
            a = (q.clamp(1e-300, _FAR**2 / self.rough_rate) * self.rough_rate).sqrt()
            total = total + share * (((1 + a) * (-a).expm1() + a) @ self.coefficients)
        if share < 1:
            total = total + (1 - share) * ((-q.clamp(0, _FAR)).expm1() @ self.coefficients)
        return self._unbent(total)

    def _unbent(self, values: Tensor) -> Tensor:
        return values if self.bend is None else unwarp(values, self.bend)

    @cached_property
    def _quick_type(self) -> torch.dtype:
        """A noisy fit has small coefficients, which lose few digits when they cancel."""
        if self.centres.numel() < _WORTH_FLOAT32:
            return torch.float64
        slope = 1 + self.rough_share * (self.rough_rate / 2 - 1)
        of_a_term = torch.finfo(torch.float32).eps * (1 + slope * self.centres.square().sum(0))
        rounding = (of_a_term[:, None] * self.coefficients).norm(dim=0).max()
        return torch.float32 if rounding < _HARMLESS_ROUNDING else torch.float64

    @cached_property
    def _quick_coefficients(self) -> Tensor:
        return self.coefficients.to(self._quick_type)

    @cached_property
    def _pulls(self) -> Tensor:
        """This turns coordinates, their squared length and a 1 into exponents."""
        lengths = self.centres.square().sum(0, keepdim=True)
        pulls = torch.cat([2 * self.centres, -torch.ones_like(lengths), -lengths])
        return (pulls * _LOG2_E).to(self._quick_type)

    def plan(self, changes: Sequence[Change]) -> _Plan:
        every_feature = range(len(self.basis.owners))
        last_move = changes[-1].move if changes else 0
        narrow, undone, wide = {}, {}, {}
        for place, change in enumerate(changes):
            staying = sorted(set(every_feature).difference(change.features))
            if len(change.features) <= _NARROW:
                narrow[place] = change
            elif len(staying) <= _NARROW and change.move == last_move:
                undone[place] = Change(0, staying or [-1])
            else:
                wide[place] = change
        return _Plan(
            len(changes),
            last_move,
            self._plan_narrow(narrow) if narrow else None,
            self._plan_narrow(undone) if undone else None,
            self._plan_wide(wide) if wide else None,
        )

    def _plan_narrow(self, changes: dict[int, Change]) -> _NarrowChanges:
        as_index = self.outputs.new_tensor
        rows = [change.features for change in changes.values()]
        width = max(map(len, rows))
        features = as_index([row + [-1] * (width - len(row)) for row in rows])
        used = (features >= 0).to(self.centres.dtype)
        features = features.clamp(min=0)
        moving = self.moving_coordinates(features)
        of_length = torch.full_like(moving[:, :1], len(self.centres))
        pulls = self._pulls[torch.cat([moving, of_length], dim=1)]
        moves = as_index([change.move for change in changes.values()])
        return _NarrowChanges(as_index(list(changes)), moves, features, used, pulls)

    def _plan_wide(self, changes: dict[int, Change]) -> _WideChanges:
        changed = torch.zeros(len(changes), len(self.basis.owners), dtype=torch.bool, device="cpu")
        for row, change in zip(changed, changes.values(), strict=True):
            row[change.features] = True
        as_index = self.outputs.new_tensor
        moves = as_index([change.move for change in changes.values()])
        return _WideChanges(as_index(list(changes)), moves, changed.to(self.outputs.device))

    def changed_values(self, old: Tensor, new: Tensor, plan: _Plan) -> Tensor:
        k, points = new.shape[2:]
        coordinates = self.coordinates(old)
        sums = old.new_empty(1 + plan.change_count * k, points, len(self.outputs))
        sums[0] = self._sums_at(coordinates)
        changed = sums[1:].unflatten(0, (plan.change_count, k))
        if plan.narrow:
            changed[plan.narrow.places] = self._narrow_sums(old, coordinates, new, plan.narrow)
        if plan.undone:
            start = new[plan.last_move].flatten(1)
            back = old.repeat(1, k)[None, :, None]
            undone = self._narrow_sums(start, self.coordinates(start), back, plan.undone)
            changed[plan.undone.places] = undone[:, 0].unflatten(1, (k, points))
        if plan.wide:
            changed[plan.wide.places] = self._wide_sums(old, new, plan.wide)
        return self._unbent(sums.add_(self.mean))

    def _narrow_sums(
        self, old: Tensor, coordinates: Tensor, new: Tensor, changes: _NarrowChanges
    ) -> Tensor:
        """|new - centre|^2 - |old - centre|^2 needs only the coordinates that change."""
        features = changes.features
        steps = new[changes.moves[:, None], features] - old[features, None]
        steps = self.coordinate_steps(old, features, steps * changes.used[..., None, None])
        starts = coordinates[self.moving_coordinates(features), None]
        growth = (steps * (steps + 2 * starts)).sum(1, keepdim=True)
        # A stretch of points is then one block of each change's matrix, (n, K, width + 1).
        moves = torch.cat([steps, growth], dim=1).permute(0, 3, 2, 1)
        moves = moves.contiguous().to(self._quick_type)
        count, points, k, _ = moves.shape
        most = self._points_at_once()
        stretch = min(points, max(1, most // k))
        # With few points, several changes fill a piece together.
        together = max(1, min(count, most // (k * stretch)))
        scratch = moves.new_empty(3, together * stretch * k * self.size)
        sums = moves.new_empty(count, points, k, len(self.outputs))
        lifted = self._lifted(coordinates)
        for rows in even_slices(points, stretch):
            before = (lifted[rows] @ self._pulls)[:, None]
            for batch in even_slices(count, together):
                move = moves[batch, rows]
                shape = (*move.shape[:3], self.size)
                exponents, *spare = scratch[:, : math.prod(shape)].view(3, *shape)
                torch.bmm(move.flatten(1, 2), changes.pulls[batch], out=exponents.flatten(1, 2))
                sums[batch, rows] = self._sums(exponents.add_(before), *spare)
        return sums.transpose(1, 2).double()

    def _wide_sums(self, old: Tensor, new: Tensor, changes: _WideChanges) -> Tensor:
        k, points = new.shape[2:]
        together = max(1, rows_in_cache(len(old), old.device) // (k * points))
        # Many small results between the large temporaries would keep those from being reused.
        sums = old.new_empty(len(changes.moves), k, points, len(self.outputs))
        for batch in even_slices(len(changes.moves), together):
            changed = changes.changed[batch].T[..., None, None]
            fresh = new.transpose(0, 1)
            fresh = fresh if len(new) == 1 else fresh[:, changes.moves[batch]]
            features = torch.where(changed, fresh, old[:, None, None])
            of_batch = self._sums_at(self.coordinates(features.flatten(1)))
            sums[batch] = of_batch.unflatten(0, (-1, k, points))
        return sums

    def _points_at_once(self) -> int:
        return rows_in_cache(self.size, self.centres.device)

    def _lifted(self, coordinates: Tensor) -> Tensor:
        """Give each point's row for the `_pulls`, (n, coordinates + 2)."""
        coordinates = coordinates.to(self._quick_type)
        lengths = coordinates.square().sum(0, keepdim=True)
        return torch.cat([coordinates, lengths, torch.ones_like(lengths)]).T

    def _sums_at(self, coordinates: Tensor) -> Tensor:
        """Sum the kernel at some points, (n, outputs)."""
        pieces = self._lifted(coordinates).split(self._points_at_once())
        scratch = pieces[0].new_empty(3, len(pieces[0]), self.size)
        sums = []
        for piece in pieces:
            exponents, *spare = scratch[:, : len(piece)]
            sums.append(self._sums(torch.mm(piece, self._pulls, out=exponents), *spare))
        return torch.cat(sums) if len(sums) > 1 else sums[0]

    def _sums(self, exponents: Tensor, scratch: Tensor, rough: Tensor) -> Tensor:
        """Sum the kernel over the runs. All three arrays have one shape, and are overwritten."""
        share = self.rough_share
        if share > 0:
            exponents.clamp_(-(_FAR**2) * _LOG2_E / self.rough_rate, -1e-25)
            # This is -a log2(e), by way of rsqrt, which is quicker than sqrt.
            torch.mul(exponents, -1 / (self.rough_rate * _LOG2_E), out=scratch)
            scratch.rsqrt_().mul_(exponents)
            torch.exp2(scratch, out=rough).addcmul_(rough, scratch, value=-1 / _LOG2_E)
        if share == 1:
            return rough @ self._quick_coefficients
        smooth = exponents.clamp_(-_FAR * _LOG2_E, 0).exp2_()
        return (smooth.lerp_(rough, share) if share else smooth) @ self._quick_coefficients
