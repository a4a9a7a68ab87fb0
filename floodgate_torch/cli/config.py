"""Config files, and flags that hold lists."""

import csv
from importlib.resources import files
from pathlib import Path
from typing import Any

from pydantic import Field

from floodgate_torch.errors import FloodgateError, listing
from floodgate_torch.files import existing, require_version
from floodgate_torch.settings import Settings, read_yaml

FORMAT = 1


class SimulateSettings(Settings):
    """The `simulate:` section of a config: the flags of `floodgate simulate`."""

    name: str
    runs: int = Field(ge=1)
    design: str = "iid"
    block_size: int | None = Field(None, ge=1)
    seed: int = Field(0, ge=0)
    options: dict[str, Any] = Field(default_factory=dict)
    inputs: str | dict[str, Any] | None = None
    outputs: list[str] | None = None
    vectorised: bool = False
    workers: int | None = Field(None, ge=1, le=1024)


class Study(Settings):
    """A config. Its last four sections are checked by the code that uses them."""

    format: int = FORMAT
    data: str | None = None
    out: str | None = None
    logs: str | None = None
    seed: int = Field(default=0, ge=0)
    simulate: SimulateSettings | None = None
    split: dict[str, Any] | None = None
    model: dict[str, Any] | None = None
    training: dict[str, Any] | None = None
    analysis: dict[str, Any] | None = None


def built_in_studies() -> dict[str, Path]:
    """A wheel carries the configs inside the package; a checkout has them beside it."""
    package = Path(str(files("floodgate_torch")))
    folder = next(p for p in (package / "configs", package.parent / "configs") if p.is_dir())
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def read_study(name: str) -> Study:
    """Read a config file, or the built-in study of that name."""
    path = Path(name)
    if not path.is_file():
        studies = built_in_studies()
        if path.stem not in studies or name not in (path.stem, f"configs/{path.stem}.yaml"):
            raise FloodgateError(
                f"{name}: no such config file. The built-in studies are {listing(studies)}."
            )
        path = studies[path.stem]
    content = read_yaml(existing(path, "config file"))
    if isinstance(content, dict):
        require_version(content.get("format", FORMAT), FORMAT, name)
    return Study.checked(content, name)


def split_names(text: str | None) -> list[str] | None:
    """Names between commas. A name that holds a comma goes in double quotes."""
    if text is None:
        return None
    return [name.strip() for name in next(csv.reader([text], skipinitialspace=True), [])]


def split_pairs(pairs: list[str] | None, flag: str) -> dict[str, str]:
    found: dict[str, str] = {}
    for pair in pairs or ():
        key, equals, value = (part.strip() for part in pair.partition("="))
        if not (key and equals) or key in found:
            raise FloodgateError(f'{flag} takes NAME=VALUE, each name once, but got "{pair}".')
        found[key] = value
    return found
