"""Train one network with Lightning: in constant memory, quietly, and exactly on resuming."""

import copy
import logging
import math
import os
import signal
import tempfile
import threading
import uuid
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins.environments import LightningEnvironment, TorchElasticEnvironment
from lightning.pytorch.plugins.io import CheckpointIO
from lightning.pytorch.utilities.warnings import PossibleUserWarning
from torch import Tensor

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.platforms import progress_bar
from floodgate_torch.basics.seeds import Array, Indices, derive_seed, random_stream
from floodgate_torch.files.spool import Spool
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.report.tensorboard import TrainingLog
from floodgate_torch.runs.store import chunk_rows
from floodgate_torch.surrogates.checkpoint import FitRecord, read_tensors, seal_of, write_tensors
from floodgate_torch.surrogates.devices import CPU, using_threads
from floodgate_torch.surrogates.families.network import ScaledNetwork
from floodgate_torch.surrogates.family import TrainingRuns
from floodgate_torch.surrogates.stack import Stack
from floodgate_torch.surrogates.surrogate import Blueprint
from floodgate_torch.surrogates.user_models import evaluating
from floodgate_torch.training.hooks import Hooks
from floodgate_torch.training.module import SurrogateModule
from floodgate_torch.training.sparsity import is_short_of_runs, start_sparse

#: So many values of the training runs are in memory at once.
WINDOW_VALUES = 2**22
_EPOCHS = 20
#: A trial takes this share of the fit's steps, in so many epochs.
_TRIAL_SHARE = 1 / 6
_TRIAL_EPOCHS = 4
_CLEAR_WIN = 0.5
#: A sparse network whose trial misses much of the variance is short of runs, and gains little from
#: more steps. So it gets none if it misses this much more than so many times what its rival does.
_HOPELESS_ERROR = 0.005
_HOPELESS_MULTIPLE = 4
#: A user's logger is written after so many steps, as Lightning's default is.
_LOG_EVERY = 50
#: Errors are measured on so many runs at once.
_RUNS_AT_ONCE = 2048
#: This share of a run's chance to be in a batch follows its error. The rest is equal for all.
_SHARE_BY_ERROR = 0.7
#: Each thread gets this many weights times rows in a step. With less, threads mostly wait for each
#: other, and on a busy machine that makes a fit ten times slower.
_WORK_PER_THREAD = 2**25


def by_importance(errors: Array, count: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """Draw so many runs, those with large errors more often, and give them weights with mean 1.

    The loss stays the mean over all runs. Its gradient is far less noisy, as a few hard runs hold
    most of it: on Hymod a fifth of the steps give the same error.
    """
    runs = len(errors)
    total = errors.sum()
    by_error = errors / total if np.isfinite(total) and total > 0 else 1 / runs
    chances = np.full(runs, (1 - _SHARE_BY_ERROR) / runs) + _SHARE_BY_ERROR * by_error
    # Evenly spaced draws give each run its expected count, to within one.
    places = np.searchsorted(chances.cumsum(), (np.arange(count) + rng.random()) / count)
    order = rng.permutation(places.clip(max=runs - 1))
    return torch.from_numpy(order), torch.from_numpy(1 / (runs * chances[order])).float()


@dataclass(frozen=True)
class _Batches:
    """A loader of ready batches. Fetching single rows would cost more than the network."""

    make: Callable[[], Iterator[Any]]
    count: int

    def __iter__(self) -> Iterator[Any]:
        return self.make()

    def __len__(self) -> int:
        return self.count


class RunsData(LightningDataModule):
    """The training and validation runs, set aside as rows of inputs and then outputs.

    A batch has views of the inputs, (views, inputs, n), and standardised outputs, (n, outputs).
    """

    def __init__(self, runs: TrainingRuns, train_rows: Indices, validation_rows: Indices) -> None:
        super().__init__()
        self.seed = runs.seed
        self.inputs = len(runs.inputs)
        self.train = _spooled(runs, train_rows)
        self.validation = _spooled(runs, validation_rows)

    @property
    def window(self) -> int:
        """How many runs are in memory at once."""
        return max(2048, WINDOW_VALUES // (self.inputs + self.train.columns))

    def sample(self, windows: int) -> tuple[Array, Array]:
        rows = min(20_000, windows * self.window)
        values = self.train.sample(rows, random_stream(self.seed, "scaling"))
        return values[:, : self.inputs], values[:, self.inputs :]

    def prepare(self, network: ScaledNetwork, batch_size: int, steps_per_epoch: int) -> None:
        """Say how batches are to be made, and drop the inputs that the network does not take."""
        self.scaler = network.scaler(CPU)
        self.used = torch.tensor(network.used)
        self.batch_size = min(batch_size, self.train.rows)
        self.steps_per_epoch = steps_per_epoch
        if len(network.used) < self.inputs:
            kept = [*network.used, *range(self.inputs, self.train.columns)]
            self.train = self.train.narrowed(kept)
            self.validation = self.validation.narrowed(kept)
            self.inputs = len(network.used)

    def _scaled(self, values: Array) -> tuple[Tensor, Tensor]:
        """Give views with the runs first, (n, views, inputs), and standardised outputs."""
        x, y = torch.tensor(values).tensor_split([self.inputs], dim=1)
        views = self.scaler.views(x.T, self.used)
        return views.permute(2, 0, 1).contiguous(), self.scaler.scale_outputs(y)

    def _training_batches(self) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Yield one epoch, with weights that undo the runs' unequal chances.

        It depends only on the seed, the epoch, the rank and the network, so a resume is exact.
        """
        trainer: Any = self.trainer
        rng = random_stream(self.seed, "batches", trainer.current_epoch, trainer.global_rank)
        position = (trainer.current_epoch, trainer.global_rank)
        _seed_torch(derive_seed(self.seed, "dropout", *position), trainer.lightning_module.device)
        size = self.batch_size
        steps_left = self.steps_per_epoch
        while steps_left > 0:
            wanted = max(size, min(self.window, steps_left * size))
            views, y = self._scaled(self.train.sample(wanted, rng))
            holds_all = len(y) == self.train.rows
            steps = steps_left if holds_all else min(steps_left, math.ceil(len(y) / size))
            pieces = zip(views.split(_RUNS_AT_ONCE), y.split(_RUNS_AT_ONCE), strict=True)
            errors = [
                trainer.lightning_module.error_sizes(piece_views.permute(1, 2, 0), piece_y)
                for piece_views, piece_y in pieces
            ]
            order, weights = by_importance(torch.cat(errors).double().numpy(), steps * size, rng)
            for rows, shares in zip(order.split(size), (weights / size).split(size), strict=True):
                yield views.index_select(0, rows).permute(1, 2, 0), y.index_select(0, rows), shares
            steps_left -= steps

    def validation_batches(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield all the validation runs, on every rank, so that all agree on the best weights."""
        for start in range(0, self.validation.rows, _RUNS_AT_ONCE):
            views, y = self._scaled(self.validation.read(start, start + _RUNS_AT_ONCE))
            yield views.permute(1, 2, 0), y

    def train_dataloader(self) -> _Batches:
        return _Batches(self._training_batches, self.steps_per_epoch)

    def val_dataloader(self) -> _Batches:
        return _Batches(self.validation_batches, math.ceil(self.validation.rows / _RUNS_AT_ONCE))


def _seed_torch(seed: int, device: torch.device) -> None:
    """Seed the generators from which a user's layers draw, and leave other devices' alone."""
    torch.default_generator.manual_seed(seed)
    if device.type != "cpu":
        torch.get_device_module(device).manual_seed(seed)


def _spooled(runs: TrainingRuns, rows: Indices) -> Spool:
    """Copy some runs to a spool, in the order of their file."""
    spool = Spool(len(runs.inputs) + len(runs.outputs))
    size = chunk_rows(spool.columns)
    for piece in np.split(np.sort(rows), range(size, len(rows), size)):
        spool.append(np.hstack(runs.reader(piece)))
    return spool


class Monitor(Checkpoint):
    """After each epoch, keeps the weights if they validate best, logs, and saves for resuming.

    Being a `Checkpoint`, it comes after the user's callbacks, and so saves their newest state.

    Attributes:
        best: Those weights, their weighted squared error as `score`, and their `step`.
    """

    def __init__(
        self, data: RunsData, bar: Any, log: TrainingLog | None, resume_file: Path | None
    ) -> None:
        self.data = data
        self.bar = bar
        self.training_log = log
        self.resume_file = resume_file
        self.best: dict[str, Any] = {"score": math.inf}
        self.training_errors: list[Tensor] = []

    def state_dict(self) -> dict[str, Any]:
        return self.best

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.best = state_dict

    def on_train_batch_end(self, trainer: Trainer, module: Any, outputs: Any, *_: Any) -> None:
        self.training_errors.append(outputs["error"])
        self.bar.update(trainer.global_step - self.bar.n)

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        score, error, variance = self.consider(module, trainer.global_step)
        self.bar.set_postfix_str(f"validation error {score:.2g}", refresh=False)
        if self.training_log:
            shares = zip((error / variance).tolist(), variance > 1e-12, strict=True)
            missed = [share if varies else None for share, varies in shares]
            loss = float(torch.stack(self.training_errors).mean())
            self.training_log.epoch(trainer.global_step, loss, missed)
        self.training_errors.clear()
        has_ended = trainer.should_stop or trainer.global_step == trainer.max_steps
        if self.resume_file and not has_ended:
            trainer.save_checkpoint(self.resume_file, weights_only=False)

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        # A callback may have just put in other weights, such as an average of the last ones.
        self.consider(module, trainer.global_step)

    def consider(self, module: SurrogateModule, step: int) -> tuple[float, Tensor, Tensor]:
        """Keep the present weights if they are the best. Give their score, errors and variances."""
        with evaluating(module, module.device):
            error, variance = self._validate(module)
        module.missed = score = float(error @ module.output_weights.cpu().double())
        if score <= self.best["score"] and math.isfinite(score):
            weights = {key: tensor.clone() for key, tensor in module.state_dict().items()}
            self.best = {"score": score, "step": step, "weights": weights}
        return score, error, variance

    def _validate(self, module: SurrogateModule) -> tuple[Tensor, Tensor]:
        """Give each standardised output's mean squared error, and its variance.

        Lightning's validation loop would take a third of a small fit's time, so it runs only for
        the user's hooks.
        """
        sums: Any = 0
        for views, scaled in self.data.validation_batches():
            y = scaled.double()
            misses = y - module.validation_step((views.to(module.device), scaled), 0).cpu()
            sums += torch.stack([y, y.square(), misses.square()]).sum(1)
        mean, square, error = sums / self.data.validation.rows
        return error, square - mean.square()


@dataclass(frozen=True)
class LightningTrainer:
    """The `NetworkTrainer` that a network's fit is handed.

    Attributes:
        label: That of the progress bar.
        inputs: Those of the study, which have no input for the source of extra runs.
        record: The `info` and the seen runs of this one network, which its files are stamped with.
        hooks: The user's callbacks and loggers, if there are any.
        processes: How many processes of torchrun share each step.
    """

    runs: TrainingRuns
    data: RunsData
    label: str
    log: TrainingLog | None
    inputs: Inputs
    record: FitRecord
    hooks: Hooks | None
    resume_file: Path | None = None
    processes: int = 1

    def sample(self, windows: int = 1) -> tuple[Array, Array]:
        return self.data.sample(windows)

    def train(self, network: ScaledNetwork) -> None:
        """Train a network. If it may overfit, two brief trials decide whether it is sparse."""
        is_sparse = False
        runs = self.data.train.rows / self._share_of_runs()
        if self.runs.recipe.training.sparsity and is_short_of_runs(network.network, runs):
            sparse = copy.deepcopy(network)
            if not self.runs.start:
                start_sparse(sparse, *self.sample())
            # Only a dense network finds effects along slants through many inputs, and it may take
            # longer than a trial to do so. So the sparse one must win clearly.
            tried = copy.deepcopy(sparse)
            missed = self._trial(tried, True)
            is_sparse = missed < _CLEAR_WIN * self._trial(copy.deepcopy(network), False)
            if is_sparse and missed > _HOPELESS_ERROR + _HOPELESS_MULTIPLE * self.runs.rival:
                network.load_state_dict(tried.state_dict())
                network.steps = tried.steps
                return
            if is_sparse:
                network.load_state_dict(sparse.state_dict())
        self._train(network, is_sparse)

    def _trial(self, network: ScaledNetwork, is_sparse: bool) -> float:
        """Train a network briefly, unseen by hooks and logs, and give its validation loss."""
        recipe = self.runs.recipe
        steps = math.ceil(_TRIAL_SHARE * (recipe.training.steps or 1))
        training = recipe.training.model_copy(update={"steps": steps, "epochs": _TRIAL_EPOCHS})
        runs = replace(self.runs, recipe=replace(recipe, training=training))
        label = f"{self.label}: a {'sparse' if is_sparse else 'dense'} trial"
        trial = LightningTrainer(runs, self.data, label, None, self.inputs, self.record, None)
        return trial._train(network, is_sparse)

    def _share_of_runs(self) -> float:
        """Give this fit's share of all the runs that will have taught the network."""
        absent_runs = self.runs.start.absent_runs if self.runs.start else 0
        return len(self.runs.rows) / (len(self.runs.rows) + absent_runs)

    def _train(self, network: ScaledNetwork, is_sparse: bool) -> float:
        """Leave the network with its best weights, and give their validation loss."""
        module = self._module_around(network)
        module.is_sparse = is_sparse
        module.share_of_runs = self._share_of_runs()
        settings = module.hparams["training"]
        steps = settings["steps"]
        steps_per_epoch = math.ceil(steps / (settings["epochs"] or _EPOCHS))
        self.data.prepare(network, settings["batch_size"], steps_per_epoch)
        work = settings["batch_size"] * sum(weights.numel() for weights in network.parameters())
        device = self.runs.context.device
        shows_bar = self.runs.context.progress and not (self.hooks and self.hooks.has_progress_bar)
        with (
            progress_bar(self.label, steps, "steps", shows_bar) as bar,
            using_threads(min(torch.get_num_threads(), 1 + work // _WORK_PER_THREAD)),
            torch.random.fork_rng(
                [device] if device.type != "cpu" else [], device_type=device.type
            ),
            _tamed_lightning(),
        ):
            monitor = Monitor(self.data, bar, self.log, self.resume_file)
            if self.runs.start:
                monitor.consider(module, 0)
            self._take_steps(module, steps, monitor)
        if "weights" not in monitor.best:
            raise FloodgateError("Training diverged. Lower training.learning_rate.")
        module.cpu().load_state_dict(monitor.best["weights"])
        module.zero_grad()
        network.steps = monitor.best["step"]
        return float(monitor.best["score"])

    def _module_around(self, network: ScaledNetwork) -> SurrogateModule:
        runs = self.runs
        model = runs.recipe.model
        family = "module" if model.architecture == "module" else "mlp"
        stack = Stack({network.member_name: (family, network)}, sources=runs.sources)
        blueprint = Blueprint.of_stacks(self.inputs, runs.outputs, model, [stack])
        module = SurrogateModule(blueprint.to_plain(), runs.recipe.training.model_dump())
        module.surrogate.folds[0] = stack
        counts = {"train_runs": self.data.train.rows, "validation_runs": self.data.validation.rows}
        module.surrogate.record = replace(self.record, info=self.record.info | counts)
        return module

    def _take_steps(self, module: SurrogateModule, steps: int, monitor: Monitor) -> None:
        """Run Lightning's Trainer, from the resume file if there is one."""
        start = self.resume_file if self.resume_file and self.resume_file.exists() else None
        hooks = self.hooks or Hooks([], logger=False)
        placement = _placement(self.runs, self.processes)
        placement["plugins"].append(_SafeCheckpoints(module.surrogate.record, start))
        # Under Slurm, Lightning resumes from any hpc_ckpt in its folder. This one does not exist.
        nowhere = Path(tempfile.gettempdir(), f"floodgate-{uuid.uuid4().hex}")
        with _quiet_lightning():
            trainer = Trainer(
                default_root_dir=None if self.hooks else nowhere,
                **placement,
                max_steps=steps,
                max_epochs=math.ceil(steps / self.data.steps_per_epoch),
                callbacks=[*hooks.callbacks, monitor],
                logger=hooks.logger,
                log_every_n_steps=min(_LOG_EVERY, self.data.steps_per_epoch),
                enable_progress_bar=hooks.has_progress_bar,
                enable_model_summary=False,
                limit_val_batches=1.0 if self.hooks else 0,
                num_sanity_val_steps=0,
                use_distributed_sampler=False,
            )
        try:
            with nullcontext() if self.hooks else _quiet_lightning():
                trainer.fit(module, datamodule=self.data, ckpt_path=start, weights_only=True)
        except SystemExit:
            # Lightning ends the process on Ctrl-C, and reports success after SIGTERM.
            if trainer.received_sigterm:
                raise SystemExit(128 + signal.SIGTERM) from None
            raise KeyboardInterrupt from None

    def close(self) -> None:
        self.data.train.close()
        self.data.validation.close()


def sole_trainer(
    runs: TrainingRuns,
    validation_rows: Indices,
    inputs: Inputs,
    record: FitRecord,
    hooks: Hooks | None,
    resume_file: Path | None,
) -> LightningTrainer:
    """Prepare for a fit's only network, which all processes train together."""
    data = RunsData(runs, runs.rows, validation_rows)
    log = runs.context.log
    processes = record.info["processes"]
    return LightningTrainer(
        runs, data, "Training", log, inputs, record, hooks, resume_file, processes
    )


def fold_trainer(
    runs: TrainingRuns, inputs: Inputs, record: FitRecord, hooks: Hooks | None
) -> LightningTrainer:
    """Prepare for one fold's network, which validates on some of that fold's training runs."""
    data = RunsData(runs, runs.rows[~runs.validates], runs.rows[runs.validates])
    label = f"Training network {runs.fold + 1} of {runs.recipe.split.folds or 1}"
    log = runs.context.log
    # The log's charts are by output, which components are not.
    fold_log = log.of_fold(runs.fold) if log and log.outputs == runs.outputs else None
    return LightningTrainer(runs, data, label, fold_log, inputs, record, hooks)


class _SafeCheckpoints(CheckpointIO):
    """Writes beside the target and reports failure, and loads nothing but data.

    Each file is sealed with the record of the runs that its network saw, so it can be analysed.
    """

    def __init__(self, record: FitRecord, resume_file: Path | None) -> None:
        super().__init__()
        self.record = record
        self.resume_file = resume_file

    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        info: dict[str, Any] = dict(
            self.record.info, steps=checkpoint["global_step"], validation_error={}
        )
        sealed = replace(self.record, info=info, seal=seal_of(checkpoint["state_dict"]))
        write_tensors(path, checkpoint | {"floodgate": sealed.stored_at(path)})

    def load_checkpoint(self, path: Any, map_location: Any = None, weights_only: Any = None) -> Any:
        if Path(path) != self.resume_file:
            raise FloodgateError(
                f"Lightning would go on from {path}, which is no part of this fit. Move that file, "
                "or work in another folder."
            )
        checkpoint = read_tensors(Path(path), "resume file")
        _close_epoch(checkpoint["loops"]["fit_loop"])
        return checkpoint

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)


def _close_epoch(loop: dict[str, Any]) -> None:
    """Mark the epoch as done in a loop's state, which was saved in that epoch's last hook.

    Lightning would otherwise end it a second time, with no losses, and EarlyStopping would fail.
    """
    for counts in loop["epoch_progress"].values():
        counts["completed"] = counts["processed"]
    for name in ("epoch_loop.batch_progress", "epoch_loop.val_loop.batch_progress"):
        loop[name] |= {"current": dict.fromkeys(loop[name]["current"], 0), "is_last_batch": False}


def _placement(runs: TrainingRuns, processes: int) -> dict[str, Any]:
    """Give the Trainer's options for one process, or for DDP when torchrun started several."""
    device = runs.context.device
    if processes == 1:
        # Naming the environment keeps Lightning from probing for Slurm or MPI.
        return {
            "accelerator": device.type,
            "devices": [device.index] if device.type == "cuda" else 1,
            "plugins": [LightningEnvironment()],
        }
    on_this_node = int(os.environ.get("LOCAL_WORLD_SIZE", processes))
    return {
        "accelerator": device.type,
        # A user's module may have weights that take no part in some steps.
        "strategy": "ddp_find_unused_parameters_true" if runs.recipe.factory else "ddp",
        "devices": on_this_node,
        "num_nodes": processes // on_this_node,
        "plugins": [TorchElasticEnvironment()],
    }


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Silence Lightning's tips and warnings, which concern settings that the user did not make."""
    names = ("lightning.pytorch", "lightning.fabric", "lightning.pytorch.utilities.rank_zero")
    levels = {logger: logger.level for logger in map(logging.getLogger, names)}
    try:
        for logger in levels:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)


@contextmanager
def _tamed_lightning() -> Iterator[None]:
    """Switch on gradients, and undo Lightning's disabling of Ctrl-C and removal of WORLD_SIZE."""
    interrupt_handler = signal.getsignal(signal.SIGINT)
    world_size = os.environ.get("WORLD_SIZE")
    try:
        with torch.enable_grad(), warnings.catch_warnings():
            # Even a user who has hooks can do nothing about these. Folds share a directory.
            warnings.filterwarnings("ignore", category=FutureWarning, module="lightning")
            warnings.filterwarnings("ignore", category=PossibleUserWarning)
            warnings.filterwarnings("ignore", "Checkpoint directory .* is not empty")
            yield
    finally:
        if world_size is not None:
            os.environ["WORLD_SIZE"] = world_size
        if interrupt_handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, interrupt_handler)
