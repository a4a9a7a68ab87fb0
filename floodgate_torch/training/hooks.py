"""The user's callbacks and loggers, and what each network's Trainer gets of them."""

import copy
from dataclasses import dataclass
from typing import Any

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint, ProgressBar
from lightning.pytorch.loggers import Logger
from torch import Tensor

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import log_diagnostics
from floodgate_torch.surrogates.devices import first_line

#: A logger gets these entries of a surrogate's `info` as hyper-parameters.
_HYPER_PARAMETERS = ("seed", "split", "model", "training")


@dataclass(frozen=True)
class Hooks:
    """What one network's Trainer gets from the user.

    Attributes:
        callbacks: The user's, and ours that serve them.
        logger: As the Trainer takes it.
    """

    callbacks: list[Callback]
    logger: list[Logger] | bool

    @property
    def has_progress_bar(self) -> bool:
        return any(isinstance(callback, ProgressBar) for callback in self.callbacks)


def hooks_for(fold: int, sole: bool, callbacks: Any = None, logger: Any = None) -> Hooks:
    """Make one network's hooks from the arguments of `fg.train`.

    Args:
        callbacks, logger: As the Trainer takes them, or a function of the fold that gives that.
        sole: Whether the fit trains no other network. Otherwise this one gets copies of callbacks,
            since they could carry its weights or its scores to a model that its runs are to judge.
    """
    chosen = _listed(
        callbacks(fold) if _is_function(callbacks) else callbacks, Callback, "callbacks"
    )
    if chosen and not sole and not _is_function(callbacks):
        log_diagnostics([Code.CALLBACKS_COPIED()])
        chosen = _copies_for(fold, chosen)
    logger = logger(fold) if _is_function(logger) else logger
    loggers = logger is True or _listed(logger, Logger, "logger") or False
    return Hooks([_Losses(None if sole else fold), *chosen], loggers)


def _is_function(argument: Any) -> bool:
    return callable(argument) and not isinstance(argument, type | Callback | Logger)


def _listed(argument: Any, kind: type, name: str) -> list[Any]:
    hooks = list(argument) if isinstance(argument, list | tuple) else [argument] if argument else []
    for hook in hooks:
        if not isinstance(hook, kind):
            raise FloodgateError(
                f"{name} takes instances of {kind.__name__} from lightning.pytorch, or a function "
                f"of the fold that gives them, but got {hook!r:.80}."
            )
    return hooks


def _copies_for(fold: int, callbacks: list[Callback]) -> list[Callback]:
    """Copy the callbacks, and give the fold a folder for the checkpoints that they write."""
    try:
        copies = copy.deepcopy(callbacks)
    except (TypeError, RuntimeError) as error:
        raise FloodgateError(
            f"Each fold needs its own callbacks, but yours cannot be copied ({first_line(error)}). "
            "Pass a function that makes them: callbacks=lambda fold: [...]."
        ) from error
    for callback in copies:
        if isinstance(callback, ModelCheckpoint):
            callback.filename = f"fold_{fold}/{callback.filename or '{epoch}-{step}'}"
            callback.CHECKPOINT_NAME_LAST = f"fold_{fold}/{callback.CHECKPOINT_NAME_LAST}"
    return copies


class _Losses(Callback):
    """Logs `train_loss` and `val_loss` for each epoch, and the `fold` if there are several."""

    def __init__(self, fold: int | None) -> None:
        self.fold = fold

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        info = module.surrogate.info
        for logger in trainer.loggers:
            logger.log_hyperparams({key: info[key] for key in _HYPER_PARAMETERS})

    def on_train_batch_end(self, trainer: Trainer, module: Any, outputs: Any, *_: Any) -> None:
        self._log(module, "train_loss", outputs["error"], 1)
        # Lightning validates an epoch that is cut short only if it was asked to stop.
        if trainer.global_step == trainer.max_steps:
            trainer.should_stop = True

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        module: Any,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        _, y = batch
        self._log(
            module, "val_loss", (outputs - y).square().mean(0) @ module.output_weights, len(y)
        )

    def _log(self, module: Any, name: str, loss: Tensor, runs: int) -> None:
        module.log(name, loss, prog_bar=True, on_step=False, on_epoch=True, batch_size=runs)
        if self.fold is not None:
            module.log("fold", float(self.fold), on_step=False, on_epoch=True, reduce_fx="max")
