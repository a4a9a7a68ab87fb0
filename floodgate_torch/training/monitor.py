"""Watching a fit: validation error, the best weights, progress, logs and the resume file."""

import math
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.plugins.io import CheckpointIO
from torch import Tensor

from floodgate_torch.report.training_log import TrainingLog
from floodgate_torch.surrogates.tensor_files import read_tensors, write_tensors

_SHOWN = 1000


class SafeCheckpoints(CheckpointIO):
    """Writes beside the target and reports failure; loads nothing but data."""

    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        write_tensors(path, checkpoint)

    def load_checkpoint(self, path: Any, map_location: Any = None, weights_only: Any = None) -> Any:
        return read_tensors(Path(path), "resume file")

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)


class Monitor(Callback):
    """Keeps the weights that did best on the validation runs.

    Attributes:
        best: Those weights, their weighted error, each output's eps2, and their step.
        shown: True and predicted standardised outputs for a few validation runs.
    """

    def __init__(self, bar: Any, log: TrainingLog | None, resume_file: Path | None) -> None:
        self.bar, self.log_to, self.resume_file = bar, log, resume_file
        self.best: dict[str, Any] = {"score": math.inf}
        self.errors: list[Tensor] = []

    def state_dict(self) -> dict[str, Any]:
        return self.best

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.best = state_dict

    def on_train_batch_end(self, trainer: Trainer, module: Any, outputs: Any, *_: Any) -> None:
        self.errors.append(outputs["error"])
        self.bar.update(trainer.global_step - self.bar.n)

    def on_validation_epoch_start(self, trainer: Trainer, module: LightningModule) -> None:
        self.sums: Any = 0
        self.shown: Tensor | None = None

    def on_validation_batch_end(
        self, trainer: Trainer, module: Any, outputs: Any, batch: Any, *_: Any
    ) -> None:
        y, f = batch[1].cpu().double(), outputs.cpu().double()
        self.sums += torch.stack([torch.ones_like(y), y, y.square(), (y - f).square()]).sum(1)
        if self.shown is None:
            self.shown = torch.stack([y[:_SHOWN], f[:_SHOWN]])

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        if not self.errors:
            return  # After a resume, Lightning ends the saved epoch a second time.
        _, mean, square, error = self.sums / self.sums[0]
        variance = square - mean.square()
        eps2 = [float(e / v) if v > 1e-12 else None for e, v in zip(error, variance, strict=True)]
        score = float(error @ module.weights.cpu().double())
        if score <= self.best["score"] and math.isfinite(score):
            weights = {key: value.clone() for key, value in module.state_dict().items()}
            self.best = {
                "score": score,
                "eps2": eps2,
                "step": trainer.global_step,
                "weights": weights,
                "shown": self.shown,
            }
        self.bar.set_postfix_str(f"validation error {score:.2g}", refresh=False)
        if self.log_to:
            self.log_to.epoch(trainer.global_step, float(torch.stack(self.errors).mean()), eps2)
        self.errors.clear()
        if self.resume_file:
            trainer.save_checkpoint(self.resume_file, weights_only=False)
