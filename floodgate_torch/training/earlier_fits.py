"""Deal with what an earlier call left at a checkpoint's path: the same fit, or a part of it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from floodgate_torch.basics.command_line import format_option
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.diagnostics.diagnostic import logger
from floodgate_torch.files.writing import require_new
from floodgate_torch.options.fitting import Factory
from floodgate_torch.surrogates.checkpoint import read_tensors
from floodgate_torch.surrogates.surrogate import Surrogate, is_retrained, load_surrogate

#: These entries of a surrogate's `info` decide what a fit gives.
_DECIDING_KEYS = (
    "data_digest",
    "outputs",
    "seed",
    "split",
    "model",
    "training",
    "processes",
    "estimator",
    "extra_runs",
    "module",
    "callbacks",
    "start",
)


def _differences(first: Mapping[str, Any], second: Mapping[str, Any]) -> list[str]:
    """Name the settings in which two fits differ, given their `info`."""

    def setting(info: Mapping[str, Any], key: str) -> Any:
        # An option that an earlier release lacked counts as one that is not set.
        section = info.get(key)
        if isinstance(section, dict):
            return {option: value for option, value in section.items() if value is not None}
        return section

    differing = (key for key in _DECIDING_KEYS if setting(first, key) != setting(second, key))
    return [key.split("_")[0] for key in differing]


def same_fit(out: Path, info: Mapping[str, Any], factory: Factory | None) -> Surrogate | None:
    """Load the checkpoint at `out` if this very call made it. Any other file there is refused."""
    try:
        surrogate = load_surrogate(out, model=factory)
    except FloodgateError:
        surrogate = None
    if surrogate and not is_retrained(surrogate) and not _differences(surrogate.info, info):
        return surrogate
    require_new(out, overwrite=False)
    return None


def resume_path(out: Path, rank: int) -> Path:
    """Name the file in which a process saves an unfinished fit."""
    return out.with_name(f"{out.name}.resume" + (f".{rank}" if rank else ""))


def prepare_resuming(
    path: Path, out: Path, info: Mapping[str, Any], resume: bool, overwrite: bool
) -> None:
    """Make sure that the resume file exists only if this fit is to go on from it."""
    if not path.exists():
        if resume:
            logger.info(
                "No interrupted fit of %s was found, so this one starts from the beginning.", out
            )
    elif resume:
        changed = _differences(read_tensors(path, "resume file")["floodgate"].get("info", {}), info)
        if changed:
            raise FloodgateError(
                f"{path} comes from a fit that differs from this one in: {', '.join(changed)}. "
                f"Repeat it with the same options, or pass {format_option(overwrite=True)} "
                f"without {format_option(resume=True)} to start again."
            )
    elif overwrite:
        path.unlink(missing_ok=True)
    else:
        raise FloodgateError(
            f"{path} holds an interrupted fit. Pass {format_option(resume=True)} to continue it, "
            f"or {format_option(overwrite=True)} to start again."
        )
