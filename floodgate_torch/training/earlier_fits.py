"""What an earlier command left at the checkpoint's place: the same fit, or part of it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from floodgate_torch.basics.command_line import format_option
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.diagnostics.diagnostic import logger
from floodgate_torch.files.writing import require_new
from floodgate_torch.surrogates.loading import load_surrogate
from floodgate_torch.surrogates.surrogate import Surrogate, is_retrained
from floodgate_torch.surrogates.tensor_files import read_tensors
from floodgate_torch.training.recipe import MOST_RUNS_FOR_FOLDED_NETWORKS, Recipe

#: Entries of `info` that decide what a fit gives.
_RECIPE = (
    "data_digest",
    "outputs",
    "seed",
    "split",
    "model",
    "training",
    "processes",
    "estimator",
    "extra_runs",
)
#: The most runs for which the release that wrote version 2 chose a stack.
_ONCE_STACKED = 2500


def _differences(first: Mapping[str, Any], second: Mapping[str, Any]) -> str:
    def setting(info: Mapping[str, Any], key: str) -> Any:
        """A key that an earlier release lacked is one that is not set."""
        value = info.get(key)
        return (
            {k: v for k, v in value.items() if v is not None} if isinstance(value, dict) else value
        )

    return ", ".join(k.split("_")[0] for k in _RECIPE if setting(first, k) != setting(second, k))


def _as_version_1(
    info: Mapping[str, Any], recipe: Recipe, left_open: bool, runs: int
) -> dict[str, Any]:
    """The fit that the same call made in the release that wrote version 1, from so many runs."""
    defaults = {
        "steps": int(min(15_000, max(1000, round(60 * runs**0.5, -2)))),
        "batch_size": 256 if runs < 4000 else 512,
        "learning_rate": 0.01 if runs < 4000 else 0.005,
    }
    given = recipe.training.model_dump()
    then = {**info, "training": given | {key: given[key] or defaults[key] for key in defaults}}
    if left_open:
        then["split"] = info["split"] | {"folds": None}
        then["model"] = info["model"] | {"architecture": "mlp"}
    return then


def _as_version_2(
    info: Mapping[str, Any], recipe: Recipe, then: Mapping[str, Any]
) -> dict[str, Any]:
    """The fit of a call that left all open, in the release that kept its stack for few runs."""
    folds = info["split"]["folds"] if info["train_runs"] <= MOST_RUNS_FOR_FOLDED_NETWORKS else None
    held_out = {"training": recipe.training.for_runs(then.get("train_runs", 0)).model_dump()}
    network = {"model": info["model"] | {"architecture": "mlp"}}
    return {
        **info,
        **network,
        "split": info["split"] | {"folds": folds},
        **({} if folds else held_out),
    }


def already_trained(
    out: Path, info: Mapping[str, Any], recipe: Recipe, left_open: bool
) -> Surrogate | None:
    """The checkpoint at `out` if this very call made it. Any other file there is an error.

    `left_open` says whether the call named neither a split nor an architecture.
    """
    try:
        surrogate = load_surrogate(out)
    except FloodgateError:
        surrogate = None
    if surrogate and "folds" not in surrogate.info.get("split", {}):
        info = _as_version_1(info, recipe, left_open, surrogate.info.get("train_runs", 0))
    elif (
        surrogate
        and left_open
        and info["train_runs"] > _ONCE_STACKED
        and _differences(surrogate.info, info)
    ):
        info = _as_version_2(info, recipe, surrogate.info)
    if surrogate is None or is_retrained(surrogate) or _differences(surrogate.info, info):
        require_new(out, overwrite=False)
        return None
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
                f"Repeat its options, or pass {format_option(overwrite=True)} without "
                f"{format_option(resume=True)} to start again."
            )
    elif overwrite:
        path.unlink(missing_ok=True)
    else:
        raise FloodgateError(
            f"{path} holds an interrupted fit. Pass {format_option(resume=True)} to continue it, "
            f"or {format_option(overwrite=True)} to start again."
        )
    return path
