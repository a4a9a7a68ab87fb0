"""From a checkpoint to a frozen surrogate."""

import os
from typing import Any

import torch

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.platforms import relative_path
from floodgate_torch.files.reading import PathLike, existing, require_version
from floodgate_torch.options.families import FAMILIES
from floodgate_torch.surrogates.checkpoint import FORMAT, PREFIX, FitRecord
from floodgate_torch.surrogates.fitted import Fitted
from floodgate_torch.surrogates.surrogate import Blueprint, Surrogate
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
    surrogate.record.path = relative_path(file)
    return surrogate.requires_grad_(False).eval()


def _rebuilt(content: dict[str, Any]) -> Surrogate:
    blueprint = Blueprint.checked(content["hyper_parameters"]["blueprint"], "its settings")
    weights = {key.removeprefix(PREFIX): value for key, value in content["state_dict"].items()}
    _require_plausible(blueprint, weights)
    with torch.random.fork_rng(devices=[]):
        surrogate = Surrogate(blueprint)
    surrogate.load_state_dict(weights)
    surrogate.record = FitRecord.from_checkpoint(
        content, len(surrogate.inputs), len(surrogate.folds)
    )
    _require_consistent(surrogate)
    return surrogate


def _require_plausible(blueprint: Blueprint, weights: dict[str, torch.Tensor]) -> None:
    """A small file must not make us build a huge network."""
    declared = (blueprint.model.width or 1) ** 2 * (blueprint.model.depth - 1)
    networks = sum(FAMILIES[m.family].network for f in blueprint.folds for m in f.members.values())
    if networks * declared > sum(weight.numel() for weight in weights.values()):
        raise ValueError("it declares a larger network than it holds")


def _require_consistent(surrogate: Surrogate) -> None:
    """`Fitted` tensors have no declared sizes, so one prediction tries how they fit together."""
    for fold in surrogate.folds:
        if any(isinstance(part, Fitted) for part in fold.members.modules()) or fold.mix:
            row = torch.zeros(1, len(surrogate.inputs), dtype=torch.float64)
            if fold(row).shape != (1, len(surrogate.outputs)):
                raise ValueError("its weights do not fit its outputs")
