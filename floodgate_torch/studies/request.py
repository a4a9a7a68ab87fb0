"""All that a study is asked to do, checked before any of it is done."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch

from floodgate_torch.analysis.settings import AnalysisSettings
from floodgate_torch.errors import FloodgateError
from floodgate_torch.files import PathLike
from floodgate_torch.importing.import_files import as_sources
from floodgate_torch.importing.readers.table import ReadOptions
from floodgate_torch.importing.staging import ImportOptions
from floodgate_torch.inputs.joint import Inputs, as_inputs
from floodgate_torch.platforms import process_count
from floodgate_torch.surrogates.devices import choose_device
from floodgate_torch.training.config import Config, read_config
from floodgate_torch.training.from_config import checked_sections


@dataclass(frozen=True)
class StudyRequest:
    """What to read, and how to fit and analyse it.

    Attributes:
        sources: Files, frames, datasets or runs.
        law: As far as the user gave one.
        fitting: The `seed`, `model`, `training` and `split` of `fg.train`.
    """

    sources: list[Any]
    law: Inputs | None
    options: ImportOptions
    reading: ReadOptions
    fitting: dict[str, Any]
    analysis: AnalysisSettings
    device: torch.device

    @classmethod
    def checked(
        cls,
        options: ImportOptions,
        reading: ReadOptions,
        config: PathLike | Mapping[str, Any] | None,
        analysis: Mapping[str, Any],
        device: str | torch.device | None,
    ) -> "StudyRequest":
        """With no data yet. `analysis` overrides that section of the config."""
        if process_count() > 1:
            raise FloodgateError("A study is one process. Under torchrun, use train and analyze.")
        if config is None or isinstance(config, Mapping):
            chosen = Config.checked(config or {}, "config")
        else:
            chosen = read_config(str(config))
        sections = checked_sections(chosen, None, "config")
        settings = AnalysisSettings.checked(sections.pop("analysis") | dict(analysis), "analysis")
        fitting = sections | {"seed": analysis.get("seed", chosen.seed)}
        named = options.outputs or sections["training"].pop("outputs", None) or settings.outputs
        options = replace(
            options, outputs=named, drop_failed=options.drop_failed or settings.drop_failed
        )
        return cls([], None, options, reading, fitting, settings, choose_device(device))

    def for_tables(self, data: Sequence[Any], inputs: Any) -> "StudyRequest":
        if not data:
            raise FloodgateError("A study needs a table of runs, or --simulator or --command.")
        law = None if inputs is None else as_inputs(inputs)
        return replace(self, sources=as_sources(data), law=law)

    def for_simulator(self, files: Sequence[Any] | None) -> "StudyRequest":
        """For runs that the study makes itself. Some of them may fail."""
        own = replace(self.options, drop_failed=True)
        plain = ImportOptions(outputs=own.outputs, drop_failed=True)
        if files or own != plain or self.reading != ReadOptions(drafting=True):
            raise FloodgateError(
                "A study either reads a table or runs a simulator. Leave out the files and the "
                "flags that read them, or else --simulator, --command, --width and their like."
            )
        return replace(self, options=own)
