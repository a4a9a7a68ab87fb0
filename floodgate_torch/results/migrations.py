"""Bringing a stored result up to the newest format."""

from base64 import b64decode, b64encode
from typing import Any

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


def migrated_result(stored: dict[str, Any]) -> dict[str, Any]:
    """Return the content of a `result.json` of any version as the newest version holds it.

    Version 2 added two kinds of index. Version 3 added diagnostics, narrower ranges and large maps.
    Before version 4 an answer had one interval, which now stands for both.
    """
    content = dict(stored)
    if "diagnostics" not in stored:
        content["diagnostics"] = uncoded_diagnostics(stored["notes"], stored["warnings"])
    if stored["format"] < 4:
        for key in stored.keys() & _KEYS_WITH_INTERVALS:
            content[key] = _with_smooth_ends(stored[key])
        content["cells"] = [_cells_with_smooth_ends(cells) for cells in stored.get("cells", [])]
    return content


def uncoded_diagnostics(notes: list[str], warnings: list[str]) -> list[dict[str, Any]]:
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
