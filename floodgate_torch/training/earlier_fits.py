"""What an earlier command left at the checkpoint's place: the same fit, or part of it."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from floodgate_torch.errors import FloodgateError
from floodgate_torch.files import require_new
from floodgate_torch.surrogates.loading import load_surrogate
from floodgate_torch.surrogates.surrogate import Surrogate
from floodgate_torch.surrogates.tensor_files import read_tensors

logger = logging.getLogger("floodgate_torch")
#: Entries of `info` that decide what a fit gives.
_RECIPE = ("data_digest", "outputs", "seed", "split", "model", "training", "processes")


def _differences(first: Mapping[str, Any], second: Mapping[str, Any]) -> str:
    return ", ".join(key.split("_")[0] for key in _RECIPE if first.get(key) != second.get(key))


def already_trained(out: Path, info: Mapping[str, Any]) -> Surrogate | None:
    """The checkpoint at `out` if this very fit made it. Any other file there is an error."""
    try:
        surrogate = load_surrogate(out)
    except FloodgateError:
        surrogate = None
    if surrogate is None or _differences(surrogate.info, info):
        require_new(out, overwrite=False)
        return None
    logger.info("%s was trained on these runs with these settings already.", out)
    return surrogate


def resume_path(out: Path, info: Mapping[str, Any], resume: bool, overwrite: bool) -> Path:
    """Where the fit saves as it goes. After this, the file exists only if it is to be used."""
    path = out.with_name(f"{out.name}.resume")
    if not path.exists():
        if resume:
            logger.info("There is no interrupted fit of %s; starting from the beginning.", out)
    elif resume:
        changed = _differences(read_tensors(path, "resume file")["floodgate"].get("info", {}), info)
        if changed:
            raise FloodgateError(
                f"{path} comes from a fit that differs in: {changed}. "
                "Repeat its options, or pass --overwrite without --resume to start again."
            )
    elif overwrite:
        path.unlink(missing_ok=True)
    else:
        raise FloodgateError(
            f"{path} holds an interrupted fit. Pass --resume to continue it, "
            "or --overwrite to start again."
        )
    return path
