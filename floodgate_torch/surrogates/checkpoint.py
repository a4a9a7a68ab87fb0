"""The checkpoint's layout, written without Lightning. See docs/formats.md."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from hashlib import sha256
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from floodgate_torch.basics.platforms import relative_path
from floodgate_torch.files.reading import PathLike
from floodgate_torch.surrogates.seen import SeenRuns
from floodgate_torch.surrogates.tensor_files import write_tensors

FORMAT = 3
#: Where the LightningModule keeps the surrogate.
PREFIX = "surrogate."


@dataclass
class FitRecord:
    """What a fit saw and scored: all that our checkpoints hold beyond Lightning's own entries.

    Attributes:
        info: The data, the split, the settings and the validation error.
        told: The keys of the warnings that the fit gave, in this process.
        path: The checkpoint, if there is one.
        seal: The hash of the weights that the fit ended with.
    """

    info: dict[str, Any] = field(default_factory=dict)
    seen: SeenRuns | None = None
    told: set[str] = field(default_factory=set)
    path: str | None = None
    seal: str | None = None

    def to_plain(self) -> dict[str, Any]:
        seen = {"seen": self.seen.to_plain()} if self.seen else {}
        return {"format": FORMAT, "info": dict(self.info), "seal": self.seal, **seen}

    @classmethod
    def from_checkpoint(cls, content: Mapping[str, Any], inputs: int, folds: int) -> "FitRecord":
        """Read the record. A checkpoint from before there were seals is taken at its word."""
        plain = content["floodgate"]
        seen = SeenRuns.from_plain(plain["seen"], inputs, folds)
        weights = dict(content["state_dict"])
        migrate_weights(None, weights, PREFIX)
        seal = plain["seal"] if "seal" in plain else seal_of(weights)
        return cls(dict(plain["info"]), seen, seal=seal)


def seal_of(weights: Mapping[str, Tensor]) -> str:
    """Hash the weights' values. Their names, their device and a cast to float64 do not count."""
    values = (tensor.detach().cpu().float().numpy().astype("<f4") for tensor in weights.values())
    hashes = sorted(sha256(array.tobytes()).digest() for array in values)
    return sha256(b"".join(hashes)).hexdigest()[:32]


def write_checkpoint(
    path: PathLike,
    blueprint: Mapping[str, Any],
    weights: Mapping[str, Tensor],
    record: FitRecord,
) -> None:
    info = record.info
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
        "floodgate": replace(record, info=info).to_plain(),
    }
    write_tensors(path, content)
    record.path = relative_path(path)


def migrate_weights(_: Any, state: dict[str, Any], prefix: str, *__: Any) -> None:
    """Version 1 was one network. In version 2 a fold had a `blend`, a network, or both."""
    for key in [key.removeprefix(prefix) for key in state if key.startswith(prefix)]:
        if not key.startswith("folds."):
            state[f"{prefix}folds.0.neural.{key}"] = state.pop(prefix + key)
    for fold in {found[0] for key in state if (found := re.match(r".*folds\.\d+\.(?=blend)", key))}:
        blend = {
            k.removeprefix(f"{fold}blend."): state.pop(k)
            for k in [*state]
            if k.startswith(f"{fold}blend.")
        }
        weights = blend.pop("mix.weights")
        if any(key.startswith(f"{fold}neural.") for key in state):
            weights = torch.cat([weights, 1 - weights.sum(0, keepdim=True)])
        state |= {f"{fold}mix.weights": weights} if len(weights) > 1 else {}
        names = {key.split(".")[1] for key in blend if key.startswith("members.")}
        for key, value in blend.items():
            part, *member, tensor = key.split(".")
            part = {"members": "function", "mix": "span"}.get(part, part)
            state |= {f"{fold}members.{name}.{part}.{tensor}": value for name in member or names}
    for key in [key for key in state if key.startswith(prefix) and ".neural." in key]:
        state[key.replace(".neural.", ".members.network.")] = state.pop(key)
