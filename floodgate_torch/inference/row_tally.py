"""What the pass over runs does for the indices: redraw, evaluate, and add to the state."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from floodgate_torch.basics.seeds import derive_seed, uniform_by_position
from floodgate_torch.inference.integrand import Integrand, require_finite
from floodgate_torch.inference.passes import FoldRuns
from floodgate_torch.inference.repeats import NoiseTerms
from floodgate_torch.inference.state import SQUARED_ERROR, State, row_terms
from floodgate_torch.inputs.redraws import hashed_uniforms
from floodgate_torch.runs.design import ONE_ROW_EACH, Blocks
from floodgate_torch.surrogates.devices import sent_to


@dataclass(frozen=True)
class DeviceRuns:
    """Runs on the device, ordered by level and then by block.

    Attributes:
        positions, x, y: Their places in the file, inputs, (n, inputs), and outputs, (outputs, n).
        weights: What each counts for, or None if all count alike.
        block: Each run's block among these. It is None if every run is a block.
        block_count: The number of blocks.
        spans: The blocks of each level.
    """

    positions: Tensor
    x: Tensor
    y: Tensor
    weights: Tensor | None
    block: Tensor | None
    block_count: int
    spans: dict[int, slice]


@dataclass(frozen=True)
class RowTally:
    """Turns runs into a `State`, with `k` redraws of each target and up to `levels` levels.

    Attributes:
        efficiency: The effective share of the runs, if they have weights.
    """

    integrand: Integrand
    k: int
    blocks: Blocks = ONE_ROW_EACH
    levels: int = 1
    noise: NoiseTerms | None = None
    efficiency: float = 1.0

    def start(self, saved: Any) -> State:
        return State.from_plain(saved, self.integrand.device) if saved else State()

    def send(self, runs: FoldRuns) -> DeviceRuns:
        """Give each block its level, and send the runs to the device in that order."""
        device = self.integrand.device
        block = self.blocks.of(runs.positions)
        height = -np.log2(uniform_by_position(block, derive_seed(self.integrand.seed, "levels")))
        level = np.minimum(height, self.levels - 1).astype(np.int8)
        order = level.argsort(kind="stable")
        starts_block = np.diff(block[order], prepend=-1) != 0
        counts = np.bincount(level[order][starts_block]).tolist()
        stops = np.cumsum(counts).tolist()
        return DeviceRuns(
            positions=sent_to(device, runs.positions[order]),
            x=sent_to(device, runs.x[order]),
            y=sent_to(device, runs.y[order].T.copy()),
            weights=None if runs.weights is None else sent_to(device, runs.weights[order]),
            block=sent_to(device, starts_block.cumsum() - 1) if self.blocks.size > 1 else None,
            block_count=stops[-1],
            spans={j: slice(stops[j] - count, stops[j]) for j, count in enumerate(counts) if count},
        )

    def evaluate(self, runs: FoldRuns) -> State:
        """Find the state of some runs. Nothing here leaves the device or waits for it."""
        integrand = self.integrand
        sent = self.send(runs)
        count = len(runs.positions)
        y = (sent.y - integrand.centre) / integrand.scale
        target_sums = y.new_zeros(integrand.height, integrand.index_count, 2, sent.block_count)
        shared_sums = y.new_zeros(integrand.height, 6, sent.block_count)
        errors = y.new_empty(integrand.height, count)
        key = derive_seed(integrand.seed, "redraws")
        step = integrand.rows_at_once(self.k)
        for start in range(0, count, step):
            rows = slice(start, start + step)
            u = hashed_uniforms(sent.positions[rows], integrand.random_numbers, self.k, key)
            sampler_key = derive_seed(integrand.seed, "sampler", int(runs.positions[0]), start)
            contrasts = integrand.evaluate(sent.x[rows], u, sampler_key, runs.fold)
            target_terms, shared_terms = row_terms(y[:, rows], contrasts, self.k, integrand.pooling)
            if self.noise:
                self.noise.correct(target_terms, shared_terms, sent.positions[rows])
            errors[:, rows] = shared_terms[:, SQUARED_ERROR].clamp(min=0)
            if sent.weights is not None:
                # The count of rows is one of the terms, so every mean becomes a weighted one.
                target_terms *= sent.weights[rows]
                shared_terms *= sent.weights[rows]
                # The error of a run that is lighter than most says less of what may be missed.
                errors[:, rows] *= (sent.weights[rows] * self.efficiency).clamp(max=1)
            for sums, terms in ((target_sums, target_terms), (shared_sums, shared_terms)):
                if sent.block is None:
                    sums[..., rows] = terms
                else:
                    sums.scatter_add_(-1, sent.block[rows].expand_as(terms), terms)
        return State.of(target_sums, shared_sums, sent.spans, errors)

    def add(self, total: State, pieces: Sequence[State]) -> State:
        return total.merge(reduce(State.merge, pieces, State()))

    def require_finite(self, total: State) -> None:
        if total.levels:
            require_finite(torch.stack([level.comoment.sum() for level in total.levels.values()]))

    def to_plain(self, total: State) -> Any:
        return total.to_plain()
