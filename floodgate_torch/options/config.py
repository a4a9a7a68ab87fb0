"""Config files: the runs to make, how to fit them, and the defaults of their analysis."""

from pathlib import Path
from typing import Any

from pydantic import Field

from floodgate_torch.basics.errors import FloodgateError, quote_names
from floodgate_torch.basics.settings import Options, Settings, Texts, option
from floodgate_torch.files.reading import existing, packaged_folder, require_version
from floodgate_torch.files.yaml_files import read_yaml
from floodgate_torch.options.analysis import AnalysisSettings
from floodgate_torch.options.fitting import ModelSettings, SplitSettings, TrainingSettings
from floodgate_torch.options.runs import ImportSettings, SimulateSettings

FORMAT = 1
SECTIONS: dict[str, type[Settings]] = {
    "model": ModelSettings,
    "training": TrainingSettings,
    "split": SplitSettings,
    "analysis": AnalysisSettings,
    "import": ImportSettings,
}


class Config(Settings):
    """A config keeps its `SECTIONS` as written, since setting a key to its default also counts."""

    format: int = option(FORMAT, "This is the version of the config's format.")
    data: str | None = option(None, "Train on the runs in this file.")
    out: str | None = option(None, "Write the checkpoint to this file.")
    logs: str | None = option(None, "Write TensorBoard's logs to this folder.")
    seed: int = option(
        0,
        "This seed decides how the runs are divided, and a network's first weights and batches.",
        ge=0,
    )
    extra_runs: Texts = option([], "These files hold runs that only help to train the surrogate.")
    simulate: SimulateSettings | None = option(
        None, "This section describes the runs that train makes first, if they are missing."
    )
    split: dict[str, Any] | None = option(
        None, "This section says which runs train the surrogate, and which check it."
    )
    model: dict[str, Any] | None = option(None, "This section chooses the kind of surrogate.")
    training: dict[str, Any] | None = option(None, "This section says how the surrogate is fitted.")
    analysis: dict[str, Any] | None = option(
        None, "This section sets the analysis. A checkpoint keeps it as its defaults."
    )
    import_: dict[str, Any] | None = Field(
        default=None, alias="import", description="This section says how a study reads its tables."
    )

    def sections(self, place: str) -> dict[str, Options]:
        """Return every section. All are checked now, so that a mistake in one costs no run."""
        stored = self.model_dump(by_alias=True)
        for name, settings in SECTIONS.items():
            settings.checked(stored[name] or {}, f"{place}, section {name}")
        return {name: stored[name] or {} for name in SECTIONS}


def built_in_configs() -> dict[str, Path]:
    return {path.stem: path for path in sorted(packaged_folder("configs").glob("*.yaml"))}


def read_config(name: str) -> Config:
    """Read a config file, or the built-in study of that name."""
    path = Path(name)
    if not path.is_file():
        studies = built_in_configs()
        if path.stem not in studies or name not in (path.stem, f"configs/{path.stem}.yaml"):
            raise FloodgateError(
                f"{name}: there is no such config file. The built-in studies are "
                f"{quote_names(studies)}."
            )
        path = studies[path.stem]
    content = read_yaml(existing(path, "config file"))
    if isinstance(content, dict):
        require_version(content.get("format", FORMAT), FORMAT, name)
    return Config.checked(content, name)
