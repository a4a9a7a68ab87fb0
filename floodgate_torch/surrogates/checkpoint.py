"""The checkpoint format, read and written without Lightning. See docs/formats.md."""

import io
import os
import pickle
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch

from floodgate_torch import limits
from floodgate_torch.errors import FloodgateError
from floodgate_torch.files import PathLike, existing, require_new, require_version, write_bytes
from floodgate_torch.surrogates.seen import SeenRuns
from floodgate_torch.surrogates.surrogate import Blueprint, Surrogate

FORMAT = 1
#: Where the LightningModule keeps the surrogate.
PREFIX = "surrogate."


def write_tensors(path: PathLike, content: dict[str, Any]) -> None:
    """Save tensors and plain data, leaving any old file whole on failure."""
    buffer = io.BytesIO()
    torch.save(content, buffer)
    write_bytes(path, buffer.getvalue())


def read_tensors(path: Path, kind: str) -> dict[str, Any]:
    """Load tensors and plain data. Nothing in the file is run."""
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
            limits.require_at_most(size, limits.WHOLE_BYTES, "bytes", path)
            # torch reads a flipped bit as a weight like any other.
            if archive.testzip() is not None:
                raise zipfile.BadZipFile
        with warnings.catch_warnings(action="ignore"):
            content = torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise FloodgateError(
            f"{path} is not a floodgate {kind}: it holds Python objects, which are never loaded."
        ) from None
    except (zipfile.BadZipFile, RuntimeError, OSError, EOFError, ValueError, KeyError):
        raise FloodgateError(f"{path} is not a {kind}, or it is truncated or damaged.") from None
    if not isinstance(content, dict) or not isinstance(content.get("floodgate"), dict):
        raise FloodgateError(f"{path} is a torch file, but not a floodgate {kind}.")
    return content


def record_of(surrogate: Surrogate) -> dict[str, Any]:
    """What our checkpoints hold beyond Lightning's own entries."""
    record: dict[str, Any] = {"format": FORMAT, "info": surrogate.info}
    if surrogate.seen is not None:
        record["seen"] = {
            "hashes": torch.from_numpy(surrogate.seen.hashes.view(np.int64)),
            "witnesses": torch.from_numpy(surrogate.seen.witnesses),
            "positional": surrogate.seen.positional,
        }
    return record


def restore_record(surrogate: Surrogate, record: dict[str, Any]) -> None:
    """The inverse of `record_of`."""
    surrogate.info = dict(record["info"])
    seen = record["seen"]
    hashes, witnesses = seen["hashes"].numpy().view(np.uint64), seen["witnesses"].numpy()
    if not len(hashes) or (hashes[1:] <= hashes[:-1]).any():
        raise ValueError("the record of seen runs is empty or out of order")
    if not len(witnesses) or witnesses.shape[1:] != (len(surrogate.inputs),):
        raise ValueError("the record of seen runs does not fit the inputs")
    surrogate.seen = SeenRuns(hashes, witnesses, bool(seen["positional"]))


def save_surrogate(surrogate: Surrogate, path: PathLike, overwrite: bool) -> None:
    require_new(path, overwrite)
    info = dict(surrogate.info)
    if info.get("data"):
        # Relative to the checkpoint, so that the two can move together.
        info["data"] = Path(os.path.relpath(info["data"], Path(path).resolve().parent)).as_posix()
    weights = {PREFIX + key: value.cpu() for key, value in surrogate.state_dict().items()}
    content = {
        "pytorch-lightning_version": info["lightning"],
        "epoch": 0,
        "global_step": info["steps"],
        "state_dict": weights,
        "hparams_name": "kwargs",
        "hyper_parameters": {
            "blueprint": surrogate.blueprint.model_dump(),
            "training": info["training"],
        },
        "floodgate": record_of(surrogate) | {"info": info},
    }
    write_tensors(path, content)


def load_surrogate(path: PathLike) -> Surrogate:
    """Load a checkpoint as a frozen module on the CPU.

    Neither Lightning nor any code from the file is loaded.
    """
    file = existing(path, "checkpoint")
    content = read_tensors(file, "checkpoint")
    require_version(content["floodgate"].get("format"), FORMAT, file)
    try:
        blueprint = Blueprint.checked(content["hyper_parameters"]["blueprint"], "its settings")
        weights = {key.removeprefix(PREFIX): v for key, v in content["state_dict"].items()}
        _require_plausible(blueprint, weights)
        with torch.random.fork_rng(devices=[]):
            surrogate = Surrogate(blueprint)
        surrogate.load_state_dict(weights)
        restore_record(surrogate, content["floodgate"])
        if surrogate.info.get("data"):
            data = file.resolve().parent / surrogate.info["data"]
            surrogate.info["data"] = os.path.normpath(data)
    except (FloodgateError, LookupError, TypeError, ValueError, AttributeError, RuntimeError) as e:
        reason = str(e).splitlines()[0]
        raise FloodgateError(f"{file} is not a whole floodgate checkpoint: {reason}") from None
    return surrogate.requires_grad_(False).eval()


def _require_plausible(blueprint: Blueprint, weights: dict[str, torch.Tensor]) -> None:
    """A small file must not make us build a huge network."""
    declared = (blueprint.model.width or 1) ** 2 * (blueprint.model.depth - 1)
    if declared > sum(weight.numel() for weight in weights.values()):
        raise ValueError("it declares a larger network than it holds")
