"""Flags that several commands share, and those that hold lists."""

import csv
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from floodgate_torch.errors import FloodgateError


def flag(text: str, *names: str, metavar: str | None = None) -> Any:
    return Option(*names, help=text, metavar=metavar, show_default=False)


ConfigFile = Annotated[str | None, flag("A YAML file, or a built-in study's name.", metavar="FILE")]
Seed = Annotated[int | None, flag("Seed of all that is random (default 0).", metavar="N")]
Device = Annotated[str | None, flag("cpu, cuda, cuda:N or mps (default: cuda if present).")]
Logs = Annotated[Path | None, flag("TensorBoard's folder (default logs/NAME).", metavar="DIR")]
Overwrite = Annotated[bool, flag("Replace what is at --out.", "--overwrite")]
Resume = Annotated[bool, flag("Continue after an interruption.", "--resume")]
DropFailed = Annotated[bool, flag("Go on without the runs that failed.", "--drop-failed")]
RunCount = Annotated[int, flag("How many runs.", "--runs", metavar="N")]
DesignName = Annotated[str, flag("iid (the default), lhs or sobol.", "--design")]
BlockSize = Annotated[int | None, flag("Runs in each independent block.", metavar="N")]
Outputs = Annotated[str | None, flag("The outputs' names.", metavar="A,B")]
RunsOut = Annotated[Path, flag("The runs file to write.", "--out", metavar="RUNS.h5")]
LAW = "The inputs' law: YAML, or a SALib parameter file."


def split_names(text: str | None) -> list[str] | None:
    """Names between commas. A name that holds a comma goes in double quotes."""
    if text is None:
        return None
    return [name.strip() for name in next(csv.reader([text], skipinitialspace=True), [])]


def split_pairs(pairs: list[str] | None, spelling: str) -> dict[str, str]:
    found: dict[str, str] = {}
    for pair in pairs or ():
        key, equals, value = (part.strip() for part in pair.partition("="))
        if not (key and equals) or key in found:
            raise FloodgateError(f'{spelling} takes NAME=VALUE, each name once, but got "{pair}".')
        found[key] = value
    return found


def given(**values: Any) -> dict[str, Any]:
    """The flags that were set."""
    return {name: value for name, value in values.items() if value is not None}
