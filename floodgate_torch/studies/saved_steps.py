"""A study in a folder, where each step is done only if what it depends on has changed."""

import hashlib
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from floodgate_torch.analysis.analyze import analyze
from floodgate_torch.analysis.publishing import draw_result, watched, with_command
from floodgate_torch.analysis.result import Live, Result
from floodgate_torch.basics.command_line import shell_or_python
from floodgate_torch.diagnostics.diagnostic import Diagnostic, logger
from floodgate_torch.files.writing import keep_aside
from floodgate_torch.guards import OutputGroup
from floodgate_torch.importing.import_files import require_other_than
from floodgate_torch.inputs.joint import as_inputs
from floodgate_torch.report.folder import RESULT_FILES, is_complete, require_free, write_numbers
from floodgate_torch.runs.file import sole_writer
from floodgate_torch.runs.store import RunStore, chunks, header_of
from floodgate_torch.studies.folder import MODEL, RESULT, StudyFolder, digest_of, file_digest
from floodgate_torch.studies.importing_step import imported_runs
from floodgate_torch.studies.request import StudyRequest
from floodgate_torch.studies.rounds import Goal, with_stop
from floodgate_torch.studies.steps import (
    cohorts_to_fit,
    combined_result,
    fit_cohort,
    questions_for,
    tables_of,
)
from floodgate_torch.training.extra_runs import ExtraRuns
from floodgate_torch.version import __version__

Show = Callable[[Result], object]


def study_tables(
    request: StudyRequest, data: Sequence[Any], inputs: Any, folder: StudyFolder, show: Show = id
) -> Result:
    """`show` gets the result before it is written."""
    sources, given = tables_of(data), None if inputs is None else as_inputs(inputs)
    require_free(folder.path, outputs=1)
    for name in RESULT_FILES:
        require_other_than(folder.path / name, sources)
    with folder.opened():
        logger.info("Step 1 of 3: reading and checking the runs.")
        runs = imported_runs(request, sources, given, folder)
        return SavedSteps(request, folder, runs).result(show)


@dataclass(frozen=True)
class SavedSteps:
    """The fit and the analysis of some runs.

    The result says how it stands to a `goal`, of whose budget `simulated` runs are spent.
    """

    request: StudyRequest
    folder: StudyFolder
    runs: RunStore
    goal: Goal | None = None
    simulated: int = 0

    @cached_property
    def content(self) -> str:
        """Of all that a fit depends on. Confirming a draft, groups and labels change nothing."""
        runs, free = self.runs, ("draft", "groups", "format", "labels", "units")
        law = {key: value for key, value in runs.inputs.to_dict().items() if key not in free}
        digest = hashlib.sha256(digest_of(law, runs.outputs, runs.block_size).encode())
        # The axes and weights of a long series or a map shape its components.
        for series in header_of(runs).series:
            digest.update(digest_of(series.to_plain()).encode())
        for _, x, y in chunks(runs):
            digest.update(x.tobytes() + y.tobytes())
        return digest.hexdigest()

    def result(self, show: Show = id) -> Result:
        folder = self.folder
        cohorts, aside = cohorts_to_fit(self.request, self.runs)
        require_free(folder.path, len(self.runs.outputs))
        logger.info("Step 2 of 3: fitting a surrogate.")
        models = [self._model(number, cohort) for number, cohort in enumerate(cohorts)]
        logger.info("Step 3 of 3: finding the intervals.")
        made_from = self._made_from(models, aside)
        if folder.finished(RESULT, made_from) and not folder.is_the_users(RESULT):
            logger.info("%s is up to date.", folder.path / RESULT)
            live = Live(None, self.runs.inputs, folder.path.absolute())
            show(result := replace(Result.load(folder.path), live=live))
            if is_complete(result, folder.path) and any(folder.logs.glob("analysis*")):
                return result
        else:
            result = combined_result(self._analyses(models, cohorts, made_from), aside)
            if not self.request.fits_an_estimator:
                result = with_command(result, models[0], Path(self.runs.path or ""))
            if self.goal:
                result = with_stop(result, self.goal, self.simulated)
            show(result)
        write_numbers(result, folder.path)
        folder.finish(RESULT, made_from)
        draw_result(result, folder.path, folder.logs)
        return result

    def _model(self, number: int, cohort: OutputGroup) -> Any:
        """The path of its checkpoint; or the surrogate, if no checkpoint can hold it."""
        request, folder = self.request, self.folder
        if request.fits_an_estimator:
            return fit_cohort(request, self.runs, cohort, log_dir=folder.logs)
        name = f"model-{number + 1}.ckpt" if number else MODEL
        extra = ExtraRuns.read(request.extra_runs, self.runs, cohort.names)
        fitted = (
            self.content,
            cohort.names,
            request.fitting,
            *([extra.described()] if extra else []),
        )
        path, made_from = folder.path / name, digest_of(*fitted)
        is_the_users = folder.is_the_users(name)
        if folder.finished(name, made_from) and not (is_the_users and folder.overwrite):
            state = (
                "your own, and is used. Delete it for a new fit" if is_the_users else "up to date"
            )
            logger.info("%s is %s.", path, state)
            return path
        with sole_writer(path):
            folder.require_replaceable(name)
            if is_the_users:
                keep_aside(path)
            resume = folder.resumes(name, made_from, path.with_name(f"{name}.resume"))
            places = {"out": path, "log_dir": folder.logs, "resume": resume, "overwrite": True}
            fit_cohort(request, self.runs, cohort, **places)
            folder.finish(name, made_from)
        return path

    def _made_from(self, models: list[Any], aside: list[Diagnostic]) -> str:
        header = header_of(self.runs)
        return digest_of(
            [self.content, header.inputs.to_dict(), header.series, self.runs.notes, aside],
            # An estimator's code may have changed, so its result is never up to date.
            [file_digest(each) if isinstance(each, Path) else uuid.uuid4() for each in models],
            [self.request.question, self.goal and self.goal.model_dump(), header.drop_failed],
            [__version__, shell_or_python("shell", "Python"), self.runs.path],
        )

    def _analyses(
        self, models: list[Any], cohorts: list[OutputGroup], made_from: str
    ) -> list[Result]:
        numbers = ["", *(f"-{number + 1}" for number in range(1, len(models)))]
        states = [self.folder.path / f"analysis{number}.resume" for number in numbers]
        self.folder.resumes(RESULT, made_from, *states)
        options = {"device": self.request.device, "progress": self.request.progress}
        results = []
        questions = questions_for(self.request, self.runs, cohorts)
        for model, question, state in zip(models, questions, states, strict=True):
            with watched(self.folder.logs) as watch:
                saving = {"state_file": state, "resume": state.exists(), "watch": watch}
                results.append(analyze(model, self.runs, **question, **options, **saving))
        return results
