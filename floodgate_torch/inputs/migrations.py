"""What keeps the files of earlier releases in use. Each function maps plain data to plain data."""

from collections.abc import Mapping
from typing import Any

_DISCRETE = ("integer", "discrete", "categorical", "constant")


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
