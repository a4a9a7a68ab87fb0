"""From a config to the runs and the checked sections that a fit takes. Lightning is not needed."""

from pathlib import Path
from typing import Any

from floodgate_torch.analysis.settings import AnalysisSettings
from floodgate_torch.errors import FloodgateError
from floodgate_torch.importing.runs import Runs
from floodgate_torch.platforms import process_count
from floodgate_torch.settings import Settings
from floodgate_torch.simulators.from_settings import make_runs
from floodgate_torch.surrogates.networks import ModelSettings
from floodgate_torch.training.config import Config
from floodgate_torch.training.settings import SplitSettings, TrainingSettings

SECTIONS: dict[str, type[Settings]] = {
    "model": ModelSettings,
    "training": TrainingSettings,
    "split": SplitSettings,
    "analysis": AnalysisSettings,
}


def checked_sections(config: Config, outputs: list[str] | None, name: str) -> dict[str, Any]:
    """The sections as `fg.train` takes them, checked before any simulator runs."""
    sections = {section: dict(getattr(config, section) or {}) for section in SECTIONS}
    if outputs:
        sections["training"]["outputs"] = outputs
    for section, settings in SECTIONS.items():
        settings.checked(sections[section], f"{name}, section {section}")
    return sections


def checkpoint_path(config: Config, runs: Runs, out: Path | None) -> Path:
    """The place that was named, or else the config's, or else one named after the runs."""
    out = out or Path(config.out or f"models/{Path(runs.path or '').stem}.ckpt")
    if runs.path and out.exists() and out.samefile(runs.path):
        raise FloodgateError(f"{out} holds the runs. Choose another --out for the checkpoint.")
    return out


def runs_to_fit(config: Config, data: Path | None) -> Runs:
    """The runs that were named, or the config's own, simulated as far as they are missing."""
    if data is not None:
        return Runs.open(data)
    if config.data is None:
        raise FloodgateError("The config has no data: entry. Add one, or pass --data.")
    if config.simulate is None:
        return Runs.open(config.data)
    if process_count() > 1:
        if not Path(config.data).exists():
            raise FloodgateError(f"{config.data} is missing. Simulate it before starting torchrun.")
        return Runs.open(config.data)
    try:
        return make_runs(config.simulate, Path(config.data))
    except FloodgateError as error:
        # Here --out and --overwrite concern the checkpoint, and never replace runs.
        reason, found, _ = str(error).partition(" Choose another ")
        if found and "--overwrite" in str(error):
            reason = reason.replace("pass --same-simulator", "set simulate: {same_simulator: true}")
            raise FloodgateError(
                f"{reason} To train on that file as it is, pass it as --data. "
                "Otherwise move it, or change data: in the config."
            ) from None
        raise
