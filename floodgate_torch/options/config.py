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

    format: int = option(FORMAT, "The version of this layout.")
    data: str | None = option(None, "The runs file.")
    out: str | None = option(None, "The checkpoint that train writes.")
    logs: str | None = option(None, "TensorBoard's folder.")
    seed: int = option(0, "Decides the folds or the split, the first weights and batches.", ge=0)
    extra_runs: Texts = option([], "Files of runs that only help to train.")
    simulate: SimulateSettings | None = option(None, "Runs that train makes first, if missing.")
    split: dict[str, Any] | None = option(None, "How the runs are dealt out, by whole blocks.")
    model: dict[str, Any] | None = option(None, "The surrogate.")
    training: dict[str, Any] | None = option(None, "Its fit.")
    analysis: dict[str, Any] | None = option(None, "Kept in the checkpoint, as its defaults.")
    import_: dict[str, Any] | None = Field(
        default=None, alias="import", description="How a study reads its tables."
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
                f"{name}: no such config file. The built-in studies are {quote_names(studies)}."
            )
        path = studies[path.stem]
    content = read_yaml(existing(path, "config file"))
    if isinstance(content, dict):
        require_version(content.get("format", FORMAT), FORMAT, name)
    return Config.checked(content, name)
