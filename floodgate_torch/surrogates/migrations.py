"""Bring the contents of an older checkpoint to the newest layout, that of version 3.

Version 1 held a single network. In version 2 each fold had a `blend` of Gaussian processes and
polynomials, a network called `neural`, or both. Each function goes by what it is given, and leaves
newer contents as they are: Lightning hands over the blueprint and the weights without a version.
"""

import re
from collections.abc import Mapping
from typing import Any


def migrate_blueprint(blueprint: Mapping[str, Any]) -> dict[str, Any]:
    """Migrate the `blueprint` among a checkpoint's hyper-parameters."""
    migrated = dict(blueprint)
    if "scaling" in migrated:
        migrated["folds"] = [{"scaling": migrated.pop("scaling")}]
    return migrated | {"folds": [_migrate_fold(fold) for fold in migrated.get("folds", ())]}


def _migrate_fold(fold: Mapping[str, Any]) -> Mapping[str, Any]:
    if "scaling" not in fold:
        return fold
    members = {name: {"family": name.removeprefix("bent_")} for name in fold.get("members", ())}
    if fold["scaling"]:
        members["network"] = {"family": "mlp", "settings": fold["scaling"]}
    return {"members": members, "components": fold.get("components", False)}


def migrate_weights(state_dict: Mapping[str, Any]) -> dict[str, Any]:
    """Migrate a checkpoint's `state_dict`, whose keys start with "surrogate."."""
    weights = {}
    blends: dict[str, dict[str, Any]] = {}
    for key, tensor in state_dict.items():
        key = re.sub(r"^surrogate\.(?!folds\.)", "surrogate.folds.0.neural.", key)
        fold, is_blend, rest = key.partition(".blend.")
        if is_blend:
            blends.setdefault(fold, {})[rest] = tensor
        else:
            weights[key.replace(".neural.", ".members.network.")] = tensor
    for fold, blend in blends.items():
        has_network = any(key.startswith(f"{fold}.members.network.") for key in weights)
        members = _migrate_blend(blend, has_network)
        weights |= {f"{fold}.{key}": tensor for key, tensor in members.items()}
    return weights


def _migrate_blend(blend: dict[str, Any], has_network: bool) -> dict[str, Any]:
    """Give each member of a blend a copy of the positions and the range that they shared."""
    import torch

    shares = blend.pop("mix.weights")
    if has_network:
        shares = torch.cat([shares, 1 - shares.sum(0, keepdim=True)])
    weights = {"mix.weights": shares} if len(shares) > 1 else {}
    all_members = {key.split(".")[1] for key in blend if key.startswith("members.")}
    for key, tensor in blend.items():
        part, *member, name = key.split(".")
        part = {"members": "function", "mix": "span"}.get(part, part)
        weights |= {f"members.{owner}.{part}.{name}": tensor for owner in member or all_members}
    return weights
