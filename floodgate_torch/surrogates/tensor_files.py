"""Files of tensors and plain data, written whole and read without running anything."""

import io
import pickle
import warnings
import zipfile
from pathlib import Path
from typing import Any

import torch

from floodgate_torch.basics import limits
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.files.reading import PathLike
from floodgate_torch.files.writing import write_bytes

SAFE_TORCH = "2.10"


def write_tensors(path: PathLike, content: dict[str, Any]) -> None:
    """Save tensors and plain data, leaving any old file whole on failure."""
    buffer = io.BytesIO()
    torch.save(content, buffer)
    write_bytes(path, buffer.getvalue())


def read_tensors(path: Path, kind: str) -> dict[str, Any]:
    """Load tensors and plain data. Nothing in the file is run."""
    if torch.__version__ < SAFE_TORCH:
        raise FloodgateError(
            f"torch {torch.__version__} can be made to run code from a {kind} "
            f"(GHSA-63cw-57p8-fm3p), so {path} is not opened. Upgrade torch to {SAFE_TORCH}."
        )
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
            limits.require_at_most(size, limits.WHOLE_BYTES, "bytes", path)
            # torch reads a flipped bit as a weight like any other.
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
