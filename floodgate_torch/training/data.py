"""Splitting the runs, and feeding the training ones in constant memory."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor

from floodgate_torch.errors import FloodgateError
from floodgate_torch.guards import tie_by_chance
from floodgate_torch.runs.store import RunStore, blocks_of, place_of
from floodgate_torch.seeds import Array, Indices, Mask, generator
from floodgate_torch.spool import Spool
from floodgate_torch.surrogates.scaling import Scaler
from floodgate_torch.surrogates.seen import WITNESSES, Recorder, SeenRuns
from floodgate_torch.training.settings import (
    MOST_TRAINING_RUNS,
    MOST_VALIDATION_RUNS,
    SplitSettings,
)

TRAIN, VALIDATION, HELD_OUT = range(3)
#: Views of the inputs, (views, inputs, n), and standardised outputs, (n, outputs).
Batch = tuple[Tensor, Tensor]
_TILE = 2**16
#: Values that are in memory at once while training.
WINDOW_VALUES = 2**22
_FEWEST = 10


class Split:
    """A uniformly random assignment of whole blocks to the three roles, a tile at a time."""

    def __init__(self, runs: RunStore, settings: SplitSettings, seed: int) -> None:
        self.blocks, self.seed = blocks_of(runs), seed
        size, blocks = self.blocks.size, self.blocks.count(len(runs))
        train = settings.train_runs or min(settings.train_fraction * len(runs), MOST_TRAINING_RUNS)
        validation = settings.validation_runs or np.clip(
            settings.validation_fraction * len(runs), _FEWEST, MOST_VALIDATION_RUNS
        )
        left = np.array([max(1, round(train / size)), max(1, round(validation / size)), 0])
        left[HELD_OUT] = blocks - left.sum()
        if left[HELD_OUT] < 0 or left[TRAIN] * size < _FEWEST:
            raise FloodgateError(
                f"{place_of(runs)}: {len(runs):,} runs in {blocks:,} blocks cannot give "
                f"{max(train, _FEWEST):,.0f} for training and {validation:,.0f} for validation. "
                "Add runs, or change the split."
            )
        rng, self.counts = generator(seed, "split"), []
        for start in range(0, blocks, _TILE):
            self.counts.append(rng.multivariate_hypergeometric(left, min(_TILE, blocks - start)))
            left -= self.counts[-1]

    def roles(self, rows: Indices) -> Indices:
        """The role of each of some consecutive rows."""
        blocks = self.blocks.of(rows)
        first, last = int(blocks[0] // _TILE), int(blocks[-1] // _TILE)
        tiles = [
            generator(self.seed, "split", tile).permutation(np.repeat(range(3), self.counts[tile]))
            for tile in range(first, last + 1)
        ]
        return np.concatenate(tiles)[blocks - first * _TILE]


class RunsData(LightningDataModule):
    """The training and validation runs. `take` is shown every chunk once, before the fit."""

    def __init__(
        self, runs: RunStore, outputs: Sequence[int], roles: Callable[[Indices], Indices], seed: int
    ) -> None:
        super().__init__()
        self.roles, self.seed = roles, seed
        self.width, self.recorder = len(runs.inputs), Recorder(runs.inputs, tie_by_chance(runs))
        columns = self.width + len(outputs)
        self.train, self.validation = Spool(columns), Spool(columns)
        self.window = max(2048, WINDOW_VALUES // (2 * self.width + len(outputs)))
        self.held_out = 0

    def take(self, rows: Indices, x: Array, y: Array, succeeded: Mask) -> None:
        roles = np.where(succeeded, self.roles(rows), -1)
        for role, spool in ((TRAIN, self.train), (VALIDATION, self.validation)):
            chosen = roles == role
            spool.append(np.hstack([x[chosen], y[chosen]]))
            self.recorder.add(x[chosen], rows[chosen])
        self.held_out += int((roles == HELD_OUT).sum())

    def training_sample(self) -> tuple[Array, Array]:
        values = self.train.sample(min(20_000, self.window), generator(self.seed, "scaling"))
        return values[:, : self.width], values[:, self.width :]

    def seen(self) -> SeenRuns:
        x, _ = self.training_sample()
        witnesses = generator(self.seed, "witnesses").permutation(x)[:WITNESSES].copy()
        return self.recorder.record(witnesses)

    def prepare(self, scaler: Scaler, batch_size: int, steps_per_epoch: int) -> None:
        """Say how batches are to be made."""
        self.scaler, self.batch_size, self.steps_per_epoch = scaler, batch_size, steps_per_epoch

    def _scaled(self, values: Array) -> Batch:
        x, y = torch.tensor(values).split([self.width, values.shape[1] - self.width], dim=1)
        return self.scaler.views(x.T).permute(2, 0, 1).contiguous(), self.scaler.scale_outputs(y)

    def training_batches(self) -> Iterator[Batch]:
        """One epoch. It depends only on the seed, the epoch and the rank, so a resume is exact."""
        trainer = self.trainer
        position = (trainer.current_epoch, trainer.global_rank) if trainer else (0, 0)
        rng, left = generator(self.seed, "batches", *position), self.steps_per_epoch
        while left:
            views, y = self._scaled(self.train.sample(max(self.window, self.batch_size), rng))
            size = min(self.batch_size, len(y))
            passes = 1 if len(y) < self.train.rows else -(-left // (len(y) // size))
            order = np.concatenate(
                [rng.permutation(len(y))[: len(y) // size * size] for _ in range(passes)]
            )
            for chosen in torch.from_numpy(order).split(size)[:left]:
                yield views.index_select(0, chosen).permute(1, 2, 0), y.index_select(0, chosen)
                left -= 1

    def validation_batches(self) -> Iterator[Batch]:
        for start in range(0, self.validation.rows, 2048):
            views, y = self._scaled(self.validation.read(start, start + 2048))
            yield views.permute(1, 2, 0), y

    def train_dataloader(self) -> "_Batches":
        return _Batches(self.training_batches, self.steps_per_epoch)

    def val_dataloader(self) -> "_Batches":
        # Every rank validates on all the rows, so that they agree on the best weights.
        return _Batches(self.validation_batches, -(-self.validation.rows // 2048))

    def close(self) -> None:
        self.train.close()
        self.validation.close()


class _Batches:
    """A loader of ready batches. Fetching single rows would cost more than the network."""

    def __init__(self, batches: Callable[[], Iterator[Batch]], count: int) -> None:
        self.batches, self.count = batches, count

    def __iter__(self) -> Iterator[Batch]:
        return self.batches()

    def __len__(self) -> int:
        return self.count
