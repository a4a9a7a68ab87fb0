"""Lightning's Trainer, made quiet, exact on resuming, and honest about interruptions."""

import logging
import os
import signal
import tempfile
import threading
import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningDataModule, LightningModule, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment, TorchElasticEnvironment

from floodgate_torch.training.monitor import SafeCheckpoints


def run_trainer(
    module: LightningModule,
    steps: int,
    device: torch.device,
    *,
    data: LightningDataModule | None = None,
    monitor: Callback | None = None,
    processes: int = 1,
    resume_file: Path | None = None,
) -> None:
    """Take `steps` steps, starting from the resume file if there is one."""
    start = resume_file if resume_file and resume_file.exists() else None
    # Under Slurm, Lightning resumes from any hpc_ckpt in its root folder. Ours does not exist.
    nowhere = Path(tempfile.gettempdir(), f"floodgate-{uuid.uuid4().hex}")
    with _tamed_lightning():
        trainer = Trainer(
            default_root_dir=nowhere,
            **_placement(device, processes),
            max_steps=steps,
            # Lightning counts the saved epoch twice after a resume, so only steps end the fit.
            max_epochs=-1,
            callbacks=[monitor] if monitor else [],
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            num_sanity_val_steps=0,
            use_distributed_sampler=False,
        )
        try:
            trainer.fit(module, datamodule=data, ckpt_path=start, weights_only=True)
        except SystemExit:
            # Lightning ends the process on Ctrl-C, and reports success after SIGTERM.
            if trainer.received_sigterm:
                raise SystemExit(128 + signal.SIGTERM) from None
            raise KeyboardInterrupt from None


def _placement(device: torch.device, processes: int) -> dict[str, Any]:
    """Trainer options for one process, or for DDP when torchrun started several."""
    if processes == 1:
        # Naming the environment keeps Lightning from probing for Slurm or MPI.
        return {
            "accelerator": device.type,
            "devices": [device.index] if device.type == "cuda" else 1,
            "plugins": [SafeCheckpoints(), LightningEnvironment()],
        }
    local = int(os.environ.get("LOCAL_WORLD_SIZE", processes))
    return {
        "accelerator": device.type,
        "strategy": "ddp",
        "devices": local,
        "num_nodes": processes // local,
        "plugins": [SafeCheckpoints(), TorchElasticEnvironment()],
    }


@contextmanager
def _tamed_lightning() -> Iterator[None]:
    """Silence Lightning's tips, and undo its disabling of Ctrl-C and its removal of WORLD_SIZE."""
    names = ("lightning.pytorch", "lightning.fabric", "lightning.pytorch.utilities.rank_zero")
    levels = {name: logging.getLogger(name).level for name in names}
    handler, world = signal.getsignal(signal.SIGINT), os.environ.get("WORLD_SIZE")
    try:
        for name in names:
            logging.getLogger(name).setLevel(logging.ERROR)
        with warnings.catch_warnings(), torch.enable_grad():
            warnings.filterwarnings("ignore", module="lightning")
            yield
    finally:
        for name, level in levels.items():
            logging.getLogger(name).setLevel(level)
        if world is not None:
            os.environ["WORLD_SIZE"] = world
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, handler)
