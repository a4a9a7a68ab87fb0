"""The checkpoint's layout, written without Lightning. See docs/formats.md."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch import Tensor

from floodgate_torch.files import PathLike
from floodgate_torch.platforms import relative_path
from floodgate_torch.surrogates.seen import SeenRuns
from floodgate_torch.surrogates.tensor_files import write_tensors

FORMAT = 2
#: Where the LightningModule keeps the surrogate.
PREFIX = "surrogate."


def training_record(info: Mapping[str, Any], seen: SeenRuns | None) -> dict[str, Any]:
    """What our checkpoints hold beyond Lightning's own entries."""
    record: dict[str, Any] = {"format": FORMAT, "info": dict(info)}
    if seen is not None:
        record["seen"] = seen.to_plain()
    return record


def write_checkpoint(
    path: PathLike,
    blueprint: Mapping[str, Any],
    weights: Mapping[str, Tensor],
    info: Mapping[str, Any],
    seen: SeenRuns | None,
) -> None:
    if info.get("data"):
        # Relative to the checkpoint, so that the two can move together.
        data = Path(relative_path(info["data"], Path(path).resolve().parent)).as_posix()
        info = {**info, "data": data}
    content = {
        "pytorch-lightning_version": info["lightning"],
        "epoch": 0,
        "global_step": info["steps"],
        "state_dict": {PREFIX + key: value.cpu() for key, value in weights.items()},
        "hparams_name": "kwargs",
        "hyper_parameters": {"blueprint": blueprint, "training": info["training"]},
        "floodgate": training_record(info, seen),
    }
    write_tensors(path, content)
