"""All that a study is asked to do, checked before any of it is done."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch

from floodgate_torch.analysis.asked import checked_question
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.platforms import process_count
from floodgate_torch.basics.settings import Options
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.files.reading import PathLike
from floodgate_torch.importing.import_files import as_list, as_sources
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.options.analysis import AnalysisSettings
from floodgate_torch.options.config import Config, read_config
from floodgate_torch.options.runs import ImportSettings
from floodgate_torch.surrogates.devices import choose_device


@dataclass(frozen=True)
class StudyRequest:
    """How to read the runs, and how to fit and analyse them.

    Attributes:
        fitting: The `model`, `training`, `split` and `seed` of `fg.train`.
        extra_runs: Their sources.
        simulating, logs: The `simulate` section of the config, and its `logs`.
        only_random_failures: The study drops failed runs unasked, so they must show no pattern.
    """

    reading: ImportSettings
    fitting: dict[str, Any]
    analysis: AnalysisSettings
    device: torch.device
    extra_runs: Sequence[Any] = ()
    simulating: Options = field(default_factory=dict)
    logs: str | None = None
    progress: bool = True
    only_random_failures: bool = False

    @classmethod
    def checked(
        cls,
        table: Options,
        analysis: Options,
        config: PathLike | Mapping[str, Any] | None,
        device: str | torch.device | None,
        extra_runs: Any = None,
    ) -> "StudyRequest":
        """From the options that were given, and then the config."""
        if process_count() > 1:
            raise FloodgateError("A study is one process. Under torchrun, use train and analyze.")
        in_place = config is None or isinstance(config, Mapping)
        chosen = Config.checked(config or {}, "config") if in_place else read_config(str(config))
        sections = chosen.sections("config")
        settings = AnalysisSettings.chosen("analysis", analysis, sections["analysis"])
        # A study reads, fits and analyses the same outputs, wherever they are named.
        fitted = {"outputs": sections["training"].pop("outputs", None)}
        analysed = settings.model_dump(include={"outputs", "drop_failed"})
        reading = ImportSettings.chosen("study", table, sections["import"], fitted, analysed)
        fitting: dict[str, Any] = {key: sections[key] for key in ("model", "training", "split")}
        fitting["seed"] = settings.seed if "seed" in analysis else chosen.seed
        extra = as_sources(as_list(chosen.extra_runs if extra_runs is None else extra_runs))
        simulating = chosen.simulate.model_dump(exclude_unset=True) if chosen.simulate else {}
        analysis_settings = settings.for_report()
        return cls(
            reading,
            fitting,
            analysis_settings,
            choose_device(device),
            extra,
            simulating,
            chosen.logs,
        )

    @property
    def fits_an_estimator(self) -> bool:
        return not isinstance(self.fitting["model"], Mapping)

    @property
    def question(self) -> Options:
        """The options of `fg.analyze`."""
        shared = {"outputs": None, "drop_failed": self.reading.drop_failed}
        return self.analysis.model_dump() | shared

    def require_answerable(self, inputs: Inputs, outputs: int) -> None:
        """A mistake in the question should not cost a fit, or a run."""
        checked_question(inputs, self.analysis)[1].require_within_limit(outputs)
        for factor in inputs.factors:
            if len(factor.names) == len(inputs) and not factor.separable:
                raise Code.ONE_GROUP.refusal(inputs=factor.names)
