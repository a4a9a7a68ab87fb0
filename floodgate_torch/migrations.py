"""Every step from an earlier format of a stored file to the newest one.

Each function maps plain data to plain data. tests/formats holds a file of each version.
"""

import re
from base64 import b64decode, b64encode
from collections.abc import Mapping
from typing import Any

#: A file of inputs may still name a distribution so.
EARLIER_FAMILY_NAMES = {"trunclognormal": "lognormal"}
_DISCRETE = ("integer", "discrete", "categorical", "constant")
_KEYS_WITH_INTERVALS = (
    "intervals",
    "aggregates",
    "series_aggregates",
    "first_order",
    "dependent_groups",
    "convergence",
    "noise",
    "summaries",
    "within",
    "decisions",
)


def migrate_runs_header(stored: dict[str, Any]) -> dict[str, Any]:
    """Add the keys that earlier releases did not write.

    The first files had their notes only as texts. Later ones recorded `--log` only among the facts
    of a note.
    """
    header = dict(stored)
    if "diagnostics" not in header:
        header["diagnostics"] = _uncoded_diagnostics(list(map(str, header["notes"])), [])
    if "log" not in header:
        notes = [note for note in header["diagnostics"] if note["code"] == "logarithm"]
        header["log"] = [name for note in notes for name in note["facts"]["outputs"]]
    return header


def with_oldest_format(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Relabel stored inputs with the oldest format that can hold them; format 1 has no label.

    Checkpoints, study folders and interrupted analyses hold hashes of the inputs in this form.
    """
    content = {key: section for key, section in stored.items() if key != "format"}
    version = _oldest_format(content)
    return {"format": version} | content if version > 1 else content


def _oldest_format(stored: Mapping[str, Any]) -> int:
    specs = stored["inputs"]
    if "tied" in stored:
        return 5
    if "labels" in stored or "units" in stored:
        return 4
    correlated = (specs[name] for triple in stored.get("correlation", ()) for name in triple[:2])
    newer_family = any(
        spec["dist"] == "pareto" or (spec["dist"] == "lognormal" and {"low", "high"} & spec.keys())
        for spec in specs.values()
    )
    if "mixtures" in stored or newer_family or any(map(_has_atoms, correlated)):
        return 3
    newer_family = any(
        "clip" in spec or spec["dist"] in ("empirical", "constant") for spec in specs.values()
    )
    return 2 if "joint" in stored or "draft" in stored or newer_family else 1


def _has_atoms(spec: Mapping[str, Any]) -> bool:
    """Whether some value of a distribution has a probability above zero."""
    if spec["dist"] == "scipy" and "clip" not in spec:
        # SciPy is slow to import, and most readers of stored files do not need it.
        from scipy import stats

        return isinstance(getattr(stats, spec["name"]), stats.rv_discrete)
    return "clip" in spec or spec["dist"] in _DISCRETE


def migrate_blueprint(blueprint: Mapping[str, Any]) -> dict[str, Any]:
    """Migrate the `blueprint` among a checkpoint's hyper-parameters.

    Version 1 held a single network. In version 2 each fold had a `blend` of Gaussian processes and
    polynomials, a network called `neural`, or both. Lightning hands over the blueprint and the
    weights without a version, so both migrations go by what they are given.
    """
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


def migrate_result(stored: dict[str, Any]) -> dict[str, Any]:
    """Return the content of a `result.json` of any version as the newest version holds it.

    Version 2 added two kinds of index. Version 3 added diagnostics, narrower ranges and large maps.
    Before version 4 an answer had one interval, which now stands for both, and the curves of
    main effects stood among the data for pictures.
    """
    content = dict(stored)
    if "diagnostics" not in stored:
        content["diagnostics"] = _uncoded_diagnostics(stored["notes"], stored["warnings"])
    if stored["format"] < 4:
        for key in stored.keys() & _KEYS_WITH_INTERVALS:
            content[key] = _with_smooth_ends(stored[key])
        content["cells"] = [_cells_with_smooth_ends(cells) for cells in stored.get("cells", [])]
    if "effects" not in stored:
        content["effects"] = [
            {"output": output, "input": name, "x": curve["x"], "mean": curve["y"]}
            for output, curves in stored.get("glimpse", {}).get("curves", {}).items()
            for name, curve in curves.items()
        ]
    return content


def _uncoded_diagnostics(notes: list[str], warnings: list[str]) -> list[dict[str, Any]]:
    """Describe the texts in a file from before there were codes as diagnostics."""
    return [
        {
            "code": f"uncoded_{severity}",
            "severity": severity,
            "message": text,
            "facts": {"text": text},
        }
        for severity, texts in (("warning", warnings), ("note", notes))
        for text in texts
    ]


def _with_smooth_ends(value: Any) -> Any:
    if isinstance(value, list):
        return [_with_smooth_ends(entry) for entry in value]
    if not isinstance(value, dict):
        return value
    # Outputs may be called "lower" and "upper" too, but their entries are no numbers.
    if "lower" in value and "upper" in value and not isinstance(value["lower"], dict):
        return value | {"smooth_lower": value["lower"], "smooth_upper": value["upper"]}
    return {key: _with_smooth_ends(entry) for key, entry in value.items()}


def _cells_with_smooth_ends(cells: dict[str, Any]) -> dict[str, Any]:
    """The estimates fill the first third of a packed array, and the two ends fill the rest."""
    smooth = {}
    for key in ("intervals", "summaries"):
        numbers = b64decode(cells[key])
        smooth[f"smooth_{key}"] = b64encode(numbers[len(numbers) // 3 :]).decode()
    return cells | smooth
