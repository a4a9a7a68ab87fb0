"""Bring the header of a runs file from an earlier release up to date."""

from typing import Any


def upgrade_runs_header(stored: dict[str, Any]) -> dict[str, Any]:
    """Add the keys that earlier releases did not write.

    The first files had their notes only as texts. Later ones recorded `--log` only among the facts
    of a note.
    """
    header = dict(stored)
    if "diagnostics" not in header:
        header["diagnostics"] = [
            {"code": "uncoded_note", "severity": "note", "message": text, "facts": {"text": text}}
            for text in map(str, header["notes"])
        ]
    if "log" not in header:
        notes = [note for note in header["diagnostics"] if note["code"] == "logarithm"]
        header["log"] = [name for note in notes for name in note["facts"]["outputs"]]
    return header
