"""What a study was last asked, so that its folder alone can put that question again."""

import json
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Self

import torch

from floodgate_torch.basics.settings import Settings
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.files.reading import require_version
from floodgate_torch.files.writing import keep_aside, write_bytes
from floodgate_torch.inputs.joint import Inputs, describe_difference
from floodgate_torch.options.analysis import AnalysisSettings
from floodgate_torch.options.runs import ImportSettings
from floodgate_torch.runs.store import RunStore
from floodgate_torch.studies.folder import INPUTS, INPUTS_USED, QUESTION, StudyFolder
from floodgate_torch.studies.request import StudyRequest
from floodgate_torch.surrogates.devices import choose_device

FORMAT = 1


class LastQuestion(Settings):
    """The content of `question.json`.

    Attributes:
        runs: The name of the folder's file that holds the study's own runs, as they were read.
        fitting: That of the request, or None if it names an estimator.
        extra_runs: The paths of their files, or None if some were in memory.
        logs: TensorBoard's folder, if it is not the usual one.
    """

    format: int = FORMAT
    runs: str
    analysis: dict[str, Any]
    fitting: dict[str, Any] | None
    drop_failed: bool
    extra_runs: list[str] | None
    logs: str | None

    @classmethod
    def of(cls, request: StudyRequest, runs_file: Path, folder: StudyFolder) -> Self:
        are_files = all(isinstance(source, Path) for source in request.extra_runs)
        analysis = request.analysis.model_dump(mode="json")
        if isinstance(analysis["under"], str) and os.path.exists(analysis["under"]):
            analysis["under"] = os.path.abspath(analysis["under"])
        return cls(
            runs=runs_file.name,
            analysis=analysis,
            fitting=None if request.fits_an_estimator else request.fitting,
            drop_failed=request.reading.drop_failed,
            extra_runs=list(map(os.path.abspath, request.extra_runs)) if are_files else None,
            logs=None if folder.logs == folder.path / "logs" else os.path.abspath(folder.logs),
        )

    @classmethod
    def load(cls, folder: Path) -> Self:
        path = folder / QUESTION
        if not path.is_file():
            raise Code.NO_STUDY.refusal(place=folder)
        try:
            content = json.loads(path.read_bytes())
            require_version(content["format"], FORMAT, path)
        except (ValueError, LookupError, TypeError, OSError, RecursionError):
            raise Code.NO_STUDY.refusal(place=folder) from None
        return cls.checked(content, path)

    def save(self, folder: StudyFolder) -> None:
        content = self.model_dump_json(indent=1).encode()
        path = folder.path / QUESTION
        if path.is_file() and path.read_bytes() == content:
            return
        if folder.predates_study(QUESTION):
            keep_aside(path)
        folder.ledger.begin(QUESTION, "")
        write_bytes(path, content)

    def accepting(self, codes: str | Iterable[str] | None) -> Self:
        """Return the question with some more stops accepted."""
        more = AnalysisSettings.checked({"accept": codes}, "add").accept or []
        accepted = list(dict.fromkeys([*(self.analysis.get("accept") or []), *more]))
        return self.model_copy(update={"analysis": self.analysis | {"accept": accepted or None}})

    def open_runs(self, folder: StudyFolder) -> RunStore:
        return RunStore.open(folder.path / Path(self.runs).name)

    def request(
        self, device: str | torch.device | None, progress: bool, **facts: object
    ) -> StudyRequest:
        """Restore the request, or refuse with these further facts if the folder lacks a part."""
        if self.fitting is None or self.extra_runs is None:
            lacking = "an estimator" if self.fitting is None else "extra runs from memory"
            raise Code.REPEAT_THE_STUDY.refusal(lacking=lacking, **facts)
        for moved in (path for path in self.extra_runs if not os.path.exists(path)):
            raise Code.REPEAT_THE_STUDY.refusal(lacking=moved, **facts)
        return StudyRequest(
            reading=ImportSettings.checked({"drop_failed": self.drop_failed}, QUESTION),
            fitting=self.fitting,
            analysis=AnalysisSettings.checked(self.analysis, QUESTION),
            device=choose_device(device),
            extra_runs=list(map(Path, self.extra_runs)),
            simulating={},
            logs=self.logs,
            progress=progress,
        )


def require_unedited_inputs(folder: StudyFolder, runs: RunStore, **facts: object) -> None:
    """Refuse to go on from runs whose distributions the user has edited since."""
    for name in (INPUTS, INPUTS_USED):
        if name in folder.ledger.entries and folder.ledger.is_the_users(name):
            edited = Inputs.from_file(folder.path / name)
            is_confirmed = bool(edited.draft) != bool(runs.inputs.draft)
            if is_confirmed or describe_difference(edited, runs.inputs):
                raise Code.REPEAT_THE_STUDY.refusal(edited=folder.path / name, **facts)
