"""From runs to a frozen surrogate."""

import logging
import math
import os
from collections.abc import Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import lightning
import torch

from floodgate_torch.errors import FloodgateError
from floodgate_torch.files import PathLike, require_writable
from floodgate_torch.guards import check_runs
from floodgate_torch.names import positions
from floodgate_torch.progress import progress_bar
from floodgate_torch.report.tensorboard import TrainingLog
from floodgate_torch.runs.store import RunStore, as_runs, place_of
from floodgate_torch.seeds import derive
from floodgate_torch.surrogates.devices import choose_device, using_threads
from floodgate_torch.surrogates.networks import ModelSettings
from floodgate_torch.surrogates.scaling import fit_scaling
from floodgate_torch.surrogates.surrogate import Blueprint, Surrogate
from floodgate_torch.training.data import RunsData
from floodgate_torch.training.earlier_fits import already_trained, resume_path
from floodgate_torch.training.module import SurrogateModule
from floodgate_torch.training.monitor import Monitor
from floodgate_torch.training.settings import SplitSettings, TrainingSettings
from floodgate_torch.training.trainer import run_trainer
from floodgate_torch.version import __version__

logger = logging.getLogger("floodgate_torch")
_EPOCHS = 40
#: Weights x rows in a step. With less, threads mostly wait for each other, and on a busy machine
#: that makes a fit ten times slower.
_WORK_PER_THREAD = 2**25


def train(
    runs: RunStore | PathLike,
    seed: int = 0,
    *,
    model: Mapping[str, Any] | None = None,
    training: Mapping[str, Any] | None = None,
    split: Mapping[str, Any] | None = None,
    analysis: Mapping[str, Any] | None = None,
    out: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    log_dir: PathLike | None = None,
    drop_failed: bool = False,
    device: str | torch.device | None = None,
    progress: bool = True,
) -> Surrogate:
    """Fit a surrogate on part of the runs, and leave the rest for `analyze`.

    Args:
        runs: The runs, or the path of their file.
        seed: Decides the split, the first weights and the batches.
        model, training, split: The sections of a config, as in docs/reference.md.
        analysis: Defaults for `analyze.py`, kept in the checkpoint.
        out: Where to save the checkpoint. Without it and `log_dir`, no file is written.
        resume: Continue an interrupted fit of `out`.
        overwrite: Replace a different checkpoint at `out`. The same one is simply returned.
        log_dir: Where to write TensorBoard logs.
        drop_failed: Go on without the runs that hold NaN or infinity.
        device: By default a CUDA GPU if there is one, or else the CPU.
        progress: Show a progress bar.
    """
    runs, target = as_runs(runs), choose_device(device)
    architecture = ModelSettings.checked(model or {}, "model")
    settings = TrainingSettings.checked(training or {}, "training")
    shares = SplitSettings.checked(split or {}, "split")
    names = list(settings.outputs or runs.outputs)
    outputs = positions(names, runs.outputs, "output")
    if out is not None:
        require_writable(Path(out).parent)
    elif resume:
        raise FloodgateError("resume needs out, the checkpoint whose fit was interrupted.")
    with closing(RunsData(runs, outputs, shares, seed)) as data:
        found = check_runs(
            runs, outputs, drop_failed=drop_failed, visit=data.take, progress=progress
        )
        if data.train.rows < 2 or not data.validation.rows:
            raise FloodgateError(f"{place_of(runs)}: too few runs succeeded to train on.")
        settings = settings.for_runs(data.train.rows)
        info = _about_runs(runs, found.digest, data) | {
            "outputs": names,
            "seed": int(seed),
            "split": shares.model_dump(),
            "model": architecture.model_dump(),
            "training": settings.model_dump(),
            "analysis": dict(analysis or {}) | ({"drop_failed": True} if drop_failed else {}),
            "processes": int(os.environ.get("WORLD_SIZE", "1")),
            "floodgate_torch": __version__,
            "lightning": str(lightning.__version__),
        }
        if out is not None and not overwrite and (same := already_trained(Path(out), info)):
            return same
        resume_file = None if out is None else resume_path(Path(out), info, resume, overwrite)
        for warning in found.warnings:
            logger.warning(warning)
        module = _new_module(runs, data, architecture, info)
        surrogate = _fit(module, data, target, resume_file, log_dir, progress)
    if out is not None and resume_file and os.environ.get("RANK", "0") == "0":
        surrogate.save(out, overwrite=overwrite)
        resume_file.unlink(missing_ok=True)
    return surrogate


def _about_runs(runs: RunStore, digest: str, data: RunsData) -> dict[str, Any]:
    return {
        "data": str(runs.path.resolve()) if runs.path else None,
        "data_digest": digest,
        "simulator": runs.provenance.get("simulator"),
        "train_runs": data.train.rows,
        "validation_runs": data.validation.rows,
        "held_out_runs": data.held_out,
    }


def _new_module(
    runs: RunStore, data: RunsData, model: ModelSettings, info: dict[str, Any]
) -> SurrogateModule:
    scaling = fit_scaling(runs.inputs, *data.training_sample(), model.architecture != "stepper")
    law = runs.inputs.to_dict()
    blueprint = Blueprint(law=law, outputs=info["outputs"], model=model, scaling=scaling)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(derive(info["seed"], "weights"))
        module = SurrogateModule(blueprint.model_dump(), info["training"])
    module.surrogate.info, module.surrogate.seen = info, data.seen()
    return module


def _fit(
    module: SurrogateModule,
    data: RunsData,
    device: torch.device,
    resume_file: Path | None,
    log_dir: PathLike | None,
    progress: bool,
) -> Surrogate:
    surrogate, info = module.surrogate, module.surrogate.info
    steps = info["training"]["steps"]
    scaler = surrogate.scaler(torch.device("cpu"))
    data.prepare(scaler, info["training"]["batch_size"], math.ceil(steps / _EPOCHS))
    first = os.environ.get("RANK", "0") == "0"
    log = TrainingLog(Path(log_dir), info) if log_dir is not None and first else None
    work = info["training"]["batch_size"] * sum(p.numel() for p in module.parameters())
    with (
        progress_bar("Training", steps, "steps", progress) as bar,
        using_threads(min(torch.get_num_threads(), 1 + work // _WORK_PER_THREAD)),
    ):
        monitor = Monitor(bar, log, resume_file)
        try:
            run_trainer(module, data, monitor, steps, device, info["processes"], resume_file)
        finally:
            if log:
                log.writer.flush()
    if "weights" not in monitor.best:
        raise FloodgateError("Training diverged. Lower training.learning_rate.")
    module.cpu().load_state_dict(monitor.best["weights"])
    errors = dict(zip(surrogate.outputs, monitor.best["eps2"], strict=True))
    surrogate.info = info | {"steps": monitor.best["step"], "validation_error": errors}
    if log:
        true, predicted = scaler.unscale_outputs(monitor.best["shown"]).numpy()
        log.finish(true, predicted, errors)
        log.close()
    return surrogate.requires_grad_(False).eval()
