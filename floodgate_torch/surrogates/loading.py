"""From a checkpoint to a frozen surrogate."""

import os
from typing import Any

import torch

from floodgate_torch.errors import FloodgateError
from floodgate_torch.files import PathLike, existing, require_version
from floodgate_torch.surrogates.checkpoint import FORMAT, PREFIX
from floodgate_torch.surrogates.seen import SeenRuns
from floodgate_torch.surrogates.surrogate import Blueprint, Surrogate, fold_models
from floodgate_torch.surrogates.tensor_files import read_tensors


def load_surrogate(path: PathLike) -> Surrogate:
    """Load a checkpoint as a frozen module on the CPU.

    Neither Lightning nor any code from the file is loaded.
    """
    file = existing(path, "checkpoint")
    content = read_tensors(file, "checkpoint")
    require_version(content["floodgate"].get("format"), FORMAT, file)
    try:
        surrogate = _rebuilt(content)
        if surrogate.info.get("data"):
            data = file.resolve().parent / surrogate.info["data"]
            surrogate.info["data"] = os.path.normpath(data)
    except (FloodgateError, LookupError, TypeError, ValueError, AttributeError, RuntimeError) as e:
        reason = str(e).splitlines()[0]
        raise FloodgateError(f"{file} is not a whole floodgate checkpoint: {reason}") from None
    return surrogate.requires_grad_(False).eval()


def restore_record(surrogate: Surrogate, record: dict[str, Any]) -> None:
    """The inverse of `checkpoint.training_record`."""
    surrogate.info = dict(record["info"])
    surrogate.seen = SeenRuns.from_plain(
        record["seen"], len(surrogate.inputs), len(surrogate.folds)
    )


def _rebuilt(content: dict[str, Any]) -> Surrogate:
    blueprint = Blueprint.checked(content["hyper_parameters"]["blueprint"], "its settings")
    weights = {key.removeprefix(PREFIX): value for key, value in content["state_dict"].items()}
    _require_plausible(blueprint, weights)
    with torch.random.fork_rng(devices=[]):
        surrogate = Surrogate(blueprint)
    surrogate.load_state_dict(weights)
    restore_record(surrogate, content["floodgate"])
    _require_consistent(surrogate)
    return surrogate


def _require_plausible(blueprint: Blueprint, weights: dict[str, torch.Tensor]) -> None:
    """A small file must not make us build a huge network."""
    declared = (blueprint.model.width or 1) ** 2 * (blueprint.model.depth - 1)
    networks = sum(fold.scaling is not None for fold in blueprint.folds)
    if networks * declared > sum(weight.numel() for weight in weights.values()):
        raise ValueError("it declares a larger network than it holds")


def _require_consistent(surrogate: Surrogate) -> None:
    """A blend's tensors have no declared sizes, so one prediction tries how they fit together."""
    for fold in fold_models(surrogate):
        if fold.blend is not None:
            row = torch.zeros(1, len(surrogate.inputs), dtype=torch.float64)
            if fold(row).shape != (1, len(surrogate.outputs)):
                raise ValueError("its weights do not fit its outputs")
