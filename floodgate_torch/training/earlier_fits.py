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
from floodgate_torch.training.recipe import Recipe

logger = logging.getLogger("floodgate_torch")
#: Entries of `info` that decide what a fit gives.
_RECIPE = ("data_digest", "outputs", "seed", "split", "model", "training", "processes")


def _differences(first: Mapping[str, Any], second: Mapping[str, Any]) -> str:
    def setting(info: Mapping[str, Any], key: str) -> Any:
        """A key that an earlier release lacked is one that is not set."""
        value = info.get(key)
        return (
            {k: v for k, v in value.items() if v is not None} if isinstance(value, dict) else value
        )

    return ", ".join(k.split("_")[0] for k in _RECIPE if setting(first, k) != setting(second, k))


def _as_version_1(info: Mapping[str, Any], recipe: Recipe, train_runs: int) -> dict[str, Any]:
    """The fit that a call with no split and no architecture made before there were folds."""
    return {
        **info,
        "split": info["split"] | {"folds": None},
        "model": info["model"] | {"architecture": "mlp"},
        "training": recipe.training.for_runs(train_runs).model_dump(),
    }


def already_trained(out: Path, info: Mapping[str, Any], usual: Recipe | None) -> Surrogate | None:
    """The checkpoint at `out` if this very call made it. Any other file there is an error.

    `usual` is the recipe, if the call left the split and the architecture open.
    """
    try:
        surrogate = load_surrogate(out)
    except FloodgateError:
        surrogate = None
    if surrogate and usual and "folds" not in surrogate.info.get("split", {}):
        info = _as_version_1(info, usual, surrogate.info.get("train_runs", 0))
    if surrogate is None or _differences(surrogate.info, info):
        require_new(out, overwrite=False)
        return None
    logger.info("%s was trained on these runs with these settings already.", out)
    return surrogate


def remove_resume_files(out: Path, processes: int) -> None:
    for suffix in ("", *(f".{rank}" for rank in range(1, processes))):
        out.with_name(f"{out.name}.resume{suffix}").unlink(missing_ok=True)


def resume_path(
    out: Path, suffix: str, info: Mapping[str, Any], resume: bool, overwrite: bool
) -> Path:
    """Where the fit saves as it goes. After this, the file exists only if it is to be used."""
    path = out.with_name(f"{out.name}.resume{suffix}")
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
