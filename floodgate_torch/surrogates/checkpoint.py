"""Checkpoints and other files of tensors, written whole and read without running any code.

A checkpoint has Lightning's layout, but is written and read without Lightning. docs/formats.md
describes it.
"""

import io
import pickle
import warnings
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass, field
from hashlib import sha256
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor

from floodgate_torch.basics import limits
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.platforms import relative_path
from floodgate_torch.files.reading import PathLike
from floodgate_torch.files.writing import write_bytes
from floodgate_torch.migrations import migrate_weights
from floodgate_torch.surrogates.error_bars import LeftOutErrors
from floodgate_torch.surrogates.seen import SeenRuns

CHECKPOINT_FORMAT = 4
#: The LightningModule keeps the surrogate's weights under this prefix.
WEIGHTS_PREFIX = "surrogate."
_FIRST_SAFE_TORCH = "2.10"


@dataclass
class FitRecord:
    """What a fit saw and scored: all that our checkpoints hold beyond Lightning's entries.

    Attributes:
        info: The data, the split, the settings and the validation error.
        seen: The runs that it was fitted on.
        seal: The hash of the weights that the fit ended with.
        left_out: Its errors on runs left out. An unfinished fit or an older file has none.
        warned: The keys of the warnings that the fit gave, in this process.
        path: The checkpoint, if there is one.
    """

    info: dict[str, Any] = field(default_factory=dict)
    seen: SeenRuns | None = None
    seal: str | None = None
    left_out: LeftOutErrors | None = None
    warned: set[str] = field(default_factory=set)
    path: str | None = None

    def to_plain(self) -> dict[str, Any]:
        """Give a checkpoint's entry "floodgate"."""
        seen = {"seen": self.seen.to_plain()} if self.seen else {}
        left_out = {"left_out": self.left_out.by_fold} if self.left_out else {}
        entries = {"format": CHECKPOINT_FORMAT, "info": dict(self.info), "seal": self.seal}
        return entries | seen | left_out

    def stored_at(self, path: PathLike) -> dict[str, Any]:
        """Give that entry with the runs' path relative to the file, so that both can move."""
        plain = self.to_plain()
        if data := self.info.get("data"):
            folder = Path(path).resolve().parent
            plain["info"]["data"] = Path(relative_path(data, folder)).as_posix()
        return plain

    @classmethod
    def from_checkpoint(cls, content: Mapping[str, Any], inputs: int, folds: int) -> Self:
        """Read the record. A checkpoint from before there were seals is taken at its word."""
        plain = content["floodgate"]
        seal = plain["seal"] if "seal" in plain else seal_of(migrate_weights(content["state_dict"]))
        # Only an unfinished fit, which has no seal, may lack the record of its runs.
        unfinished = seal is None and "seen" not in plain
        seen = None if unfinished else SeenRuns.from_plain(plain["seen"], inputs, folds)
        left_out = LeftOutErrors(plain["left_out"]) if "left_out" in plain else None
        return cls(dict(plain["info"]), seen, seal, left_out)


def seal_of(weights: Mapping[str, Tensor]) -> str:
    """Hash the weights' values. Their names, their device and a cast to float64 do not count."""
    arrays = (tensor.detach().cpu().float().numpy().astype("<f4") for tensor in weights.values())
    hashes = sorted(sha256(array.tobytes()).digest() for array in arrays)
    return sha256(b"".join(hashes)).hexdigest()[:32]


def write_checkpoint(
    path: PathLike, blueprint: Mapping[str, Any], weights: Mapping[str, Tensor], record: FitRecord
) -> None:
    """Write a file that both `load_surrogate` and Lightning's loader open."""
    info = record.info
    content = {
        "pytorch-lightning_version": info["lightning"],
        "epoch": 0,
        "global_step": info["steps"],
        "state_dict": {WEIGHTS_PREFIX + key: tensor.cpu() for key, tensor in weights.items()},
        "hparams_name": "kwargs",
        "hyper_parameters": {"blueprint": blueprint, "training": info["training"]},
        "floodgate": record.stored_at(path),
    }
    write_tensors(path, content)


def write_tensors(path: PathLike, content: dict[str, Any]) -> None:
    """Save tensors and plain data, leaving any old file whole on failure."""
    buffer = io.BytesIO()
    torch.save(content, buffer)
    write_bytes(path, buffer.getvalue())


def read_tensors(path: Path, kind: str) -> dict[str, Any]:
    """Load tensors and plain data, from a file of ours that messages call a `kind`."""
    if torch.__version__ < _FIRST_SAFE_TORCH:
        raise FloodgateError(
            f"torch {torch.__version__} can be made to run code from a {kind} "
            f"(GHSA-63cw-57p8-fm3p), so {path} is not opened. Upgrade torch to {_FIRST_SAFE_TORCH}."
        )
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
            limits.require_at_most(size, limits.WHOLE_BYTES, "bytes", path)
            # torch would read a flipped bit as a weight like any other.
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
