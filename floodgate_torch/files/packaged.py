"""The configs and the examples that come with the package."""

from importlib.resources import files
from pathlib import Path


def packaged_folder(name: str) -> Path:
    """A wheel carries the folder inside the package; a checkout has it beside the package."""
    package = Path(str(files("floodgate_torch")))
    return next(path for path in (package / name, package.parent / name) if path.is_dir())


def or_example(path: Path) -> Path:
    """`examples/NAME` is the package's own file, unless the user has one there."""
    if path.exists() or path.parts[:1] != ("examples",):
        return path
    packaged = packaged_folder("examples").joinpath(*path.parts[1:])
    return packaged if packaged.exists() else path
