"""From runs to a frozen surrogate."""

import logging
import math
import os
import signal
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment, TorchElasticEnvironment

from floodgate_torch.errors import FloodgateError
from floodgate_torch.files import PathLike, require_new, require_writable
from floodgate_torch.guards import check_runs
from floodgate_torch.names import positions
from floodgate_torch.progress import progress_bar
from floodgate_torch.report.tensorboard import TrainingLog
from floodgate_torch.runs.store import RunStore, as_runs, place_of
from floodgate_torch.seeds import derive
from floodgate_torch.surrogates.devices import choose_device, using_threads
from floodgate_torch.surrogates.loading import load_surrogate
from floodgate_torch.surrogates.networks import ModelSettings
from floodgate_torch.surrogates.scaling import fit_scaling
from floodgate_torch.surrogates.surrogate import Blueprint, Surrogate
from floodgate_torch.surrogates.tensor_files import read_tensors
from floodgate_torch.training.data import RunsData
from floodgate_torch.training.module import SurrogateModule
from floodgate_torch.training.monitor import Monitor, SafeCheckpoints
from floodgate_torch.training.settings import SplitSettings, TrainingSettings
from floodgate_torch.version import __version__

logger = logging.getLogger("floodgate_torch")
_EPOCHS = 40
#: Weights x rows in a step. With less, threads mostly wait for each other, and on a busy machine
#: that makes a fit ten times slower.
_WORK_PER_THREAD = 2**25
#: Entries of `info` that decide what a fit gives.
_RECIPE = ("data_digest", "outputs", "seed", "split", "model", "training", "processes")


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
        info = {
            "data": str(runs.path.resolve()) if runs.path else None,
            "data_digest": found.digest,
            "simulator": runs.provenance.get("simulator"),
            "outputs": names,
            "seed": int(seed),
            "split": shares.model_dump(),
            "model": architecture.model_dump(),
            "training": settings.model_dump(),
            "analysis": dict(analysis or {}) | ({"drop_failed": True} if drop_failed else {}),
            "processes": int(os.environ.get("WORLD_SIZE", "1")),
            "train_runs": data.train.rows,
            "validation_runs": data.validation.rows,
            "held_out_runs": data.held_out,
            "floodgate_torch": __version__,
            "lightning": str(lightning.__version__),
        }
        if out is not None and not overwrite and (same := _already_trained(Path(out), info)):
            return same
        resume_file = None if out is None else _resume_file(Path(out), info, resume, overwrite)
        for warning in found.warnings:
            logger.warning(warning)
        module = _new_module(runs, data, architecture, info)
        surrogate = _fit(module, data, target, resume_file, log_dir, progress)
    if out is not None and resume_file and os.environ.get("RANK", "0") == "0":
        surrogate.save(out, overwrite=overwrite)
        resume_file.unlink(missing_ok=True)
    return surrogate


def _differences(first: Mapping[str, Any], second: Mapping[str, Any]) -> str:
    return ", ".join(key.split("_")[0] for key in _RECIPE if first.get(key) != second.get(key))


def _already_trained(out: Path, info: Mapping[str, Any]) -> Surrogate | None:
    """The checkpoint at `out` if this very fit made it. Any other file there is an error."""
    try:
        surrogate = load_surrogate(out)
    except FloodgateError:
        surrogate = None
    if surrogate is None or _differences(surrogate.info, info):
        require_new(out, overwrite=False)
        return None
    logger.info("%s was trained on these runs with these settings already.", out)
    return surrogate


def _resume_file(out: Path, info: Mapping[str, Any], resume: bool, overwrite: bool) -> Path:
    """Where the fit saves as it goes. After this, the file exists only if it is to be used."""
    path = out.with_name(f"{out.name}.resume")
    if not path.exists():
        if resume:
            logger.info("There is no interrupted fit of %s; starting from the beginning.", out)
    elif resume:
        changed = _differences(read_tensors(path, "resume file")["floodgate"].get("info", {}), info)
        if changed:
            raise FloodgateError(
                f"{path} comes from a fit that differs in: {changed}. "
                "Repeat its options, or pass --overwrite without --resume to start again."
            )
    elif overwrite:
        path.unlink(missing_ok=True)
    else:
        raise FloodgateError(
            f"{path} holds an interrupted fit. Pass --resume to continue it, "
            "or --overwrite to start again."
        )
    return path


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
    start = resume_file if resume_file and resume_file.exists() else None
    work = info["training"]["batch_size"] * sum(p.numel() for p in module.parameters())
    with (
        progress_bar("Training", steps, "steps", progress) as bar,
        _tamed_lightning(),
        using_threads(min(torch.get_num_threads(), 1 + work // _WORK_PER_THREAD)),
    ):
        monitor = Monitor(bar, log, resume_file)
        trainer = Trainer(
            **_placement(device, info["processes"]),
            max_steps=steps,
            # Lightning counts the saved epoch twice after a resume, so only steps end the fit.
            max_epochs=-1,
            callbacks=[monitor],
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
    """Silence Lightning's tips, and undo its habit of disabling Ctrl-C after one."""
    names = ("lightning.pytorch", "lightning.fabric", "lightning.pytorch.utilities.rank_zero")
    levels = {name: logging.getLogger(name).level for name in names}
    handler = signal.getsignal(signal.SIGINT)
    try:
        for name in names:
            logging.getLogger(name).setLevel(logging.ERROR)
        with warnings.catch_warnings(), torch.enable_grad():
            warnings.filterwarnings("ignore", module="lightning")
            yield
    finally:
        for name, level in levels.items():
            logging.getLogger(name).setLevel(level)
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, handler)
