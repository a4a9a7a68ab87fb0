"""The pass over the rows: redraw, evaluate, and add to the state."""

from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import reduce
from itertools import islice
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from floodgate_torch.basics.seeds import Array, Indices, Mask, derive, uniform_at
from floodgate_torch.engine.integrand import Integrand, require_finite
from floodgate_torch.engine.state import SQUARED_ERROR, State, row_terms
from floodgate_torch.inputs.redraws import uniforms
from floodgate_torch.runs.design import ONE_ROW_EACH, Blocks

_Item = TypeVar("_Item")


class Rows(NamedTuple):
    """Whole blocks: positions in the file, x, y, and the fold whose surrogate judges each run."""

    positions: Indices
    x: Array
    y: Array
    folds: Indices

    def taken(self, at: Indices | Mask) -> "Rows":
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

    def chunk(self, rows: Indices, x: Array, y: Array, fold: int = 0) -> Chunk:
        """Do the host's share of the work, and send the rows to the device."""
        blocks = self.blocks.of(rows)
        height = -np.log2(uniform_at(blocks, derive(self.integrand.seed, "levels")))
        level = np.minimum(height, self.levels - 1).astype(np.int8)
        order = level.argsort(kind="stable")
        starts = np.diff(blocks[order], prepend=-1) != 0
        counts = np.bincount(level[order][starts])
        ends = counts.cumsum()
        spans = {j: slice(int(ends[j] - n), int(ends[j])) for j, n in enumerate(counts) if n}
        block = self._send(starts.cumsum() - 1) if self.blocks.size > 1 else None
        sent = (self._send(each) for each in (rows[order], x[order], y[order].T.copy()))
        count, first = int(ends[-1]), int(rows[0])
        return Chunk(next(sent), next(sent), next(sent), block, count, spans, first, fold)

    def chunks_by_fold(self, rows: Rows) -> list[Chunk]:
        folds = np.flatnonzero(np.bincount(rows.folds)).tolist()
        masks = [rows.folds == fold if len(folds) > 1 else slice(None) for fold in folds]
        return [
            self.chunk(rows.positions[at], rows.x[at], rows.y[at], fold)
            for fold, at in zip(folds, masks, strict=True)
        ]

    def _send(self, values: np.ndarray) -> Tensor:
        tensor, device = torch.from_numpy(values), self.integrand.redraws.device
        if device.type == "cuda":
            return tensor.pin_memory().to(device, non_blocking=True)
        return tensor.to(device)

    def update(self, state: State, chunk: Chunk) -> State:
        """Add a chunk. Nothing here leaves the device or waits for it."""
        integrand, count = self.integrand, len(chunk.rows)
        y = (chunk.y - integrand.centre) / integrand.scale
        key, slab = derive(integrand.seed, "redraws"), integrand.slab(self.k)
        height = integrand.height
        own = y.new_zeros(height, integrand.count, 2, chunk.blocks)
        shared, errors = y.new_zeros(height, 6, chunk.blocks), y.new_empty(height, count)
        for start in range(0, count, slab):
            at = slice(start, start + slab)
            u = uniforms(chunk.rows[at], integrand.uniforms, self.k, key)
            sampler_key = derive(integrand.seed, "sampler", chunk.first, start)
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
        """Yield the state after each item of `source`, empty ones included."""
        chunks = map(self.chunks_by_fold, source)
        device = self.integrand.redraws.device
        ahead = read_ahead(chunks, device) if device.type == "cuda" else chunks
        for added in self.integrand.threads.map(self._state_of, ahead):
            state = state.merge(added)
            yield state

    def _state_of(self, chunks: list[Chunk]) -> State:
        state = reduce(self.update, chunks, State())
        if chunks:
            require_finite(torch.stack([level.comoment.sum() for level in state.levels.values()]))
        return state


def read_ahead(chunks: Iterator[_Item], device: torch.device) -> Iterator[_Item]:
    """Read and send the next chunk, in a thread and on its own stream, during work on this one.

    The caller waits for the device after each chunk, so none is freed while still in use.
    """
    stream = torch.cuda.Stream(device) if device.type == "cuda" else None

    def fetch() -> list[_Item]:
        if stream is not None:
            # A new thread starts on the first GPU, and would open a context there.
            torch.cuda.set_device(device)
        with torch.cuda.stream(stream):
            fetched = list(islice(chunks, 1))
        if stream is not None:
            stream.synchronize()
        return fetched

    with ThreadPoolExecutor(1) as pool:
        pending = pool.submit(fetch)
        while fetched := pending.result():
            pending = pool.submit(fetch)
            yield fetched[0]
