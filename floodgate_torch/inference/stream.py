"""The pass over the rows: redraw, evaluate, and add to the state."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from floodgate_torch.basics.seeds import Array, Indices, Mask, derive_seed, uniform_by_position
from floodgate_torch.inference.integrand import Integrand, require_finite
from floodgate_torch.inference.room import Room
from floodgate_torch.inference.state import SQUARED_ERROR, State, row_terms
from floodgate_torch.inputs.redraws import hashed_uniforms
from floodgate_torch.runs.design import ONE_ROW_EACH, Blocks
from floodgate_torch.surrogates.devices import sent_to


class Rows(NamedTuple):
    """Whole blocks: positions in the file, x, y, and the fold whose surrogate judges each run."""

    positions: Indices
    x: Array
    y: Array
    folds: Indices

    def taken(self, at: Indices | Mask | slice) -> "Rows":
        return Rows(self.positions[at], self.x[at], self.y[at], self.folds[at])

    def followed_by(self, other: "Rows") -> "Rows":
        return Rows._make(map(np.concatenate, zip(self, other, strict=True)))


@dataclass(frozen=True)
class Chunk:
    """Rows on the device, ordered by level and then by block.

    Attributes:
        rows, x, y: Positions in the file, (n,), inputs, (n, inputs), and outputs, (outputs, n).
        block: Each row's block within the chunk; None if every row is its own.
        blocks: The number of blocks.
        spans: The blocks of each level.
        first: A position in the file that no other chunk has.
        fold: Whose surrogate judges these rows.
    """

    rows: Tensor
    x: Tensor
    y: Tensor
    block: Tensor | None
    blocks: int
    spans: dict[int, slice]
    first: int
    fold: int = 0


@dataclass(frozen=True)
class RowPass:
    """Turns rows into state, with `k` redraws of each target and up to `levels` levels."""

    integrand: Integrand
    k: int
    blocks: Blocks = ONE_ROW_EACH
    levels: int = 1
    room: Room = field(default_factory=Room)

    def chunk(self, rows: Indices, x: Array, y: Array, fold: int = 0) -> Chunk:
        """Do the host's share of the work, and send the rows to the device."""
        blocks, send = self.blocks.of(rows), partial(sent_to, self.integrand.redraws.device)
        height = -np.log2(uniform_by_position(blocks, derive_seed(self.integrand.seed, "levels")))
        level = np.minimum(height, self.levels - 1).astype(np.int8)
        order = level.argsort(kind="stable")
        starts = np.diff(blocks[order], prepend=-1) != 0
        counts = np.bincount(level[order][starts])
        ends = counts.cumsum()
        spans = {j: slice(int(ends[j] - n), int(ends[j])) for j, n in enumerate(counts) if n}
        block = send(starts.cumsum() - 1) if self.blocks.size > 1 else None
        sent = (send(each) for each in (rows[order], x[order], y[order].T.copy()))
        count, first = int(ends[-1]), int(rows[0])
        return Chunk(next(sent), next(sent), next(sent), block, count, spans, first, fold)

    def chunks_by_fold(self, rows: Rows) -> list[Chunk]:
        folds = np.flatnonzero(np.bincount(rows.folds)).tolist()
        masks = [rows.folds == fold if len(folds) > 1 else slice(None) for fold in folds]
        return [
            self.chunk(rows.positions[at], rows.x[at], rows.y[at], fold)
            for fold, at in zip(folds, masks, strict=True)
        ]

    def update(self, state: State, chunk: Chunk) -> State:
        """Add a chunk. Nothing here leaves the device or waits for it."""
        integrand, count = self.integrand, len(chunk.rows)
        y = (chunk.y - integrand.centre) / integrand.scale
        key, slab = derive_seed(integrand.seed, "redraws"), integrand.slab(self.k)
        height = integrand.height
        own = y.new_zeros(height, integrand.count, 2, chunk.blocks)
        shared, errors = y.new_zeros(height, 6, chunk.blocks), y.new_empty(height, count)
        for start in range(0, count, slab):
            at = slice(start, start + slab)
            u = hashed_uniforms(chunk.rows[at], integrand.uniforms, self.k, key)
            sampler_key = derive_seed(integrand.seed, "sampler", chunk.first, start)
            found = integrand.evaluate(chunk.x[at], u, sampler_key, chunk.fold)
            terms = row_terms(y[:, at], found, self.k, integrand.series)
            if integrand.noise:
                integrand.noise.correct(*terms, chunk.rows[at], integrand.series)
            errors[:, at] = terms[1][:, SQUARED_ERROR].clamp(min=0)
            for sums, values in zip((own, shared), terms, strict=True):
                if chunk.block is None:
                    sums[..., at] = values
                else:
                    sums.scatter_add_(-1, chunk.block[at].expand_as(values), values)
        return state.update(own, shared, chunk.spans, errors)

    def run(self, state: State, source: Iterable[Rows]) -> Iterator[State]:
        """Yield the state after each item of `source`, empty ones included.

        The host hardly ever waits, so it reads the next chunk while a GPU works on this one.
        """
        for count, added in enumerate(self.integrand.threads.map(self._state_of, source), 1):
            state = state.merge(added)
            # A NaN stays in the state, so a look at each doubling finds it soon enough.
            if count.bit_count() == 1:
                _require_finite(state)
            yield state
        _require_finite(state)

    def _state_of(self, rows: Rows) -> State:
        starts = np.flatnonzero(np.diff(self.blocks.of(rows.positions), prepend=-1, append=-1))

        def of_blocks(at: slice) -> State:
            own = rows.taken(slice(starts[at.start], starts[at.stop]))
            return reduce(self.update, self.chunks_by_fold(own), State())

        return reduce(State.merge, self.room.pieces(of_blocks, len(starts) - 1), State())


def _require_finite(state: State) -> None:
    if state.levels:
        require_finite(torch.stack([level.comoment.sum() for level in state.levels.values()]))
