"""Feeding a network its training runs, in constant memory."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor

from floodgate_torch.basics.seeds import Array, Indices, Mask, random_stream
from floodgate_torch.files.spool import Spool
from floodgate_torch.runs.store import RunStore, design_of
from floodgate_torch.surrogates.scaling import Scaler
from floodgate_torch.surrogates.seen import PROBE_INPUTS, Recorder, SeenRuns
from floodgate_torch.training.split import HELD_OUT, TRAIN, VALIDATION

#: Views of the inputs, (views, inputs, n), and standardised outputs, (n, outputs).
Batch = tuple[Tensor, Tensor]
#: Values that are in memory at once while training.
WINDOW_VALUES = 2**22
_AT_ONCE = 2048
#: How much of a run's chance to be in a batch follows its error. The rest is equal for all.
_BY_ERROR = 0.7


def by_importance(errors: Array, count: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """So many draws of the runs, those with large errors more often, and weights with mean 1.

    The loss stays the mean over all runs. Its gradient is far less noisy, as a few hard runs hold
    most of it: on Hymod a fifth of the steps give the same error.
    """
    total = errors.sum()
    by_error = errors / total if np.isfinite(total) and total > 0 else 1 / len(errors)
    chances = np.full(len(errors), (1 - _BY_ERROR) / len(errors)) + _BY_ERROR * by_error
    # Evenly spaced draws give each run its expected count, to within one.
    places = np.searchsorted(chances.cumsum(), (np.arange(count) + rng.random()) / count)
    order = rng.permutation(places.clip(max=len(errors) - 1))
    return torch.from_numpy(order), torch.from_numpy(1 / (len(errors) * chances[order])).float()


class RunsData(LightningDataModule):
    """The training and validation runs. `take` is shown every chunk once, before the fit."""

    def __init__(
        self, runs: RunStore, outputs: Sequence[int], roles: Callable[[Indices], Indices], seed: int
    ) -> None:
        super().__init__()
        self.roles, self.seed = roles, seed
        self.width, self.recorder = len(runs.inputs), Recorder(runs.inputs, design_of(runs).ties)
        columns = self.width + len(outputs)
        self.train, self.validation = Spool(columns), Spool(columns)
        self.held_out = 0

    def take(self, rows: Indices, x: Array, y: Array, succeeded: Mask) -> None:
        roles = np.where(succeeded, self.roles(rows), -1)
        for role, spool in ((TRAIN, self.train), (VALIDATION, self.validation)):
            chosen = roles == role
            spool.append(np.hstack([x[chosen], y[chosen]]))
            self.recorder.add(x[chosen], rows[chosen])
        self.held_out += int((roles == HELD_OUT).sum())

    def training_sample(self, windows: int = 1) -> tuple[Array, Array]:
        rows = min(20_000, windows * self.window)
        values = self.train.sample(rows, random_stream(self.seed, "scaling"))
        return values[:, : self.width], values[:, self.width :]

    def seen(self) -> SeenRuns:
        x, _ = self.training_sample()
        probe_inputs = random_stream(self.seed, "witnesses").permutation(x)[:PROBE_INPUTS].copy()
        return self.recorder.record(probe_inputs)

    def prepare(
        self, scaler: Scaler, columns: list[int], batch_size: int, steps_per_epoch: int
    ) -> None:
        """Say how batches are to be made, and which inputs they have."""
        self.scaler, self.batch_size, self.steps_per_epoch = scaler, batch_size, steps_per_epoch
        self.columns = torch.tensor(columns)
        if len(columns) < self.width:
            kept = [*columns, *range(self.width, self.train.columns)]
            self.train, self.validation = (s.narrowed(kept) for s in (self.train, self.validation))
            self.width = len(columns)

    @property
    def window(self) -> int:
        """The runs that are in memory at once."""
        return max(2048, WINDOW_VALUES // (self.width + self.train.columns))

    def _scaled(self, values: Array) -> Batch:
        x, y = torch.tensor(values).split([self.width, values.shape[1] - self.width], dim=1)
        views = self.scaler.views(x.T, self.columns)
        return views.permute(2, 0, 1).contiguous(), self.scaler.scale_outputs(y)

    def training_batches(self) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """One epoch: views, outputs, and weights that undo the runs' unequal chances.

        It depends only on the seed, the epoch, the rank and the network, so a resume is exact.
        """
        trainer: Any = self.trainer
        rng = random_stream(self.seed, "batches", trainer.current_epoch, trainer.global_rank)
        size, left = min(self.batch_size, self.train.rows), self.steps_per_epoch
        while left:
            views, y = self._scaled(
                self.train.sample(max(size, min(self.window, left * size)), rng)
            )
            steps = left if len(y) == self.train.rows else min(left, -(-len(y) // size))
            parts = zip(views.split(_AT_ONCE), y.split(_AT_ONCE), strict=True)
            errors = [trainer.lightning_module.error_sizes(v.permute(1, 2, 0), t) for v, t in parts]
            order, weights = by_importance(torch.cat(errors).double().numpy(), steps * size, rng)
            for chosen, shares in zip(order.split(size), (weights / size).split(size), strict=True):
                yield (
                    views.index_select(0, chosen).permute(1, 2, 0),
                    y.index_select(0, chosen),
                    shares,
                )
            left -= steps

    def validation_batches(self) -> Iterator[Batch]:
        for start in range(0, self.validation.rows, _AT_ONCE):
            views, y = self._scaled(self.validation.read(start, start + _AT_ONCE))
            yield views.permute(1, 2, 0), y

    def train_dataloader(self) -> "_Batches":
        return _Batches(self.training_batches, self.steps_per_epoch)

    def val_dataloader(self) -> "_Batches":
        # Every rank validates on all the rows, so that they agree on the best weights.
        return _Batches(self.validation_batches, -(-self.validation.rows // _AT_ONCE))

    def close(self) -> None:
        self.train.close()
        self.validation.close()


class _Batches:
    """A loader of ready batches. Fetching single rows would cost more than the network."""

    def __init__(self, batches: Callable[[], Iterator[Any]], count: int) -> None:
        self.batches, self.count = batches, count

    def __iter__(self) -> Iterator[Any]:
        return self.batches()

    def __len__(self) -> int:
        return self.count
