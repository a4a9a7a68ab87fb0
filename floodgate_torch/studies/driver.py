"""The one driver of every study: get runs, fit, analyse, publish, and repeat if more are needed.

With a folder, each step is done only if something that it depends on has changed. The digests in
this file say what that is, and the folder's ledger remembers them.
"""

import hashlib
import uuid
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import zip_longest
from pathlib import Path
from typing import Any, Protocol

import torch

from floodgate_torch.analysis.analyze import analyze_runs
from floodgate_torch.analysis.merging import merge_results
from floodgate_torch.analysis.publishing import draw_result, watched
from floodgate_torch.analysis.result import Result
from floodgate_torch.basics.command_line import analyze_command, shell_or_python
from floodgate_torch.diagnostics.diagnostic import logged_once, logger
from floodgate_torch.files.writing import keep_aside
from floodgate_torch.guards import OutputGroup
from floodgate_torch.inference.kept_passes import SETTINGS_OF_ONE_QUESTION, KeptPasses
from floodgate_torch.report.folder import is_complete, require_free, write_numbers
from floodgate_torch.runs.file import sole_writer
from floodgate_torch.runs.store import RunStore, chunks, header_of
from floodgate_torch.studies.folder import (
    KEPT_PASSES,
    MODEL,
    RESULT,
    StudyFolder,
    digest_of,
    file_digest,
)
from floodgate_torch.studies.joining import with_returned_runs
from floodgate_torch.studies.last_question import LastQuestion
from floodgate_torch.studies.one_advice import with_one_advice
from floodgate_torch.studies.request import FitPlan, StudyRequest, plan_fits
from floodgate_torch.studies.stopping import Goal, with_verdict
from floodgate_torch.surrogates.surrogate import Surrogate
from floodgate_torch.training.extra_runs import ExtraRuns
from floodgate_torch.version import __version__

#: Confirming a draft, or changing groups, labels or units, does not change a fit.
_KEYS_WITHOUT_EFFECT_ON_FIT = ("draft", "groups", "format", "labels", "units")


@dataclass(frozen=True)
class Round:
    """Holds the runs to be fitted and analysed once. A study of a table has a single round.

    Attributes:
        folder: Where the work is kept, or None to leave no file.
        goal: When to stop, if the study makes its runs.
        runs_made: How much of the goal's budget is spent.
        returned: The digest of the runs that came back from `next`, once they are among these.
    """

    request: StudyRequest
    runs: RunStore
    folder: StudyFolder | None
    goal: Goal | None = None
    runs_made: int = 0
    returned: str = ""

    @property
    def checkpoint(self) -> Path | None:
        """The file of the main outputs' surrogate. No checkpoint can hold an estimator."""
        return (
            None if not self.folder or self.request.fits_an_estimator else self.folder.path / MODEL
        )

    @cached_property
    def runs_digest(self) -> str:
        """A hash of the runs and their distributions. A change means a new fit."""
        runs = self.runs
        distributions = {
            key: value
            for key, value in runs.inputs.to_dict().items()
            if key not in _KEYS_WITHOUT_EFFECT_ON_FIT
        }
        digest = hashlib.sha256(digest_of(distributions, runs.outputs, runs.block_size).encode())
        # The axes and weights of a long series or a map shape its components.
        for series in header_of(runs).series:
            digest.update(digest_of(series.to_plain()).encode())
        for _, x, y in chunks(runs):
            digest.update(x.tobytes() + y.tobytes())
        return digest.hexdigest()


class RunSource(Protocol):
    """Supplies a study's runs: from tables, from a simulator, or as they come back from `next`."""

    def opened(self) -> AbstractContextManager[object]:
        """Lock the files, and start any workers, for the whole study."""

    def next_round(self) -> AbstractContextManager[Round]:
        """Get the runs of the next round. They can be read until the block ends."""

    def needs_more(self, result: Result, answered: Round) -> bool:
        """Look at a round's result, and say whether another round follows."""


def run_study(source: RunSource, show: Callable[[Result], None] | None = None) -> Result:
    """Return the result of the last round. Each round leaves a whole study in the folder.

    `show` gets each result before it is written, so that a failed write does not lose it.
    """
    with logged_once(), source.opened():
        while True:
            with source.next_round() as supplied:
                current = _with_returned_runs(supplied)
                plan = plan_fits(current.request, current.runs)
                surrogates = _fit_groups(current, plan)
                logger.info("Step 3 of 3: finding the intervals.")
                made_from = _result_digest(current, plan, surrogates)
                stored = _stored_result(current, made_from)
                result = stored or _analyze_groups(current, plan, surrogates, made_from)
                if show:
                    show(result)
                if current.folder and not (stored and _is_published(stored, current.folder)):
                    _publish(result, current.folder, made_from)
                if supplied.folder and supplied.runs.path:
                    question = LastQuestion.of(
                        supplied.request, supplied.runs.path, supplied.folder
                    )
                    question.save(supplied.folder)
            if not source.needs_more(result, current):
                return result


def _with_returned_runs(supplied: Round) -> Round:
    """Let the runs that the study chose, and that have come back, take part in a round."""
    if supplied.folder is None:
        return supplied
    joined = with_returned_runs(supplied.runs, supplied.folder)
    extra_runs = [*supplied.request.extra_runs, *joined.for_training]
    request = replace(supplied.request, extra_runs=extra_runs)
    return replace(supplied, request=request, runs=joined.runs, returned=joined.digest)


def _fit_groups(current: Round, plan: FitPlan) -> list[Surrogate | Path]:
    """Return the checkpoint of each group of outputs, or its surrogate where none is kept."""
    folder = current.folder
    if folder:
        require_free(folder.path, len(current.runs.outputs))
    logger.info("Step 2 of 3: fitting a surrogate.")
    if folder is None or current.request.fits_an_estimator:
        # No checkpoint can hold an estimator.
        return [_fit(current, group, log_dir=folder and folder.logs) for group in plan.groups]
    return [
        _checkpoint(current, group, folder, f"model{_suffix(number)}.ckpt")
        for number, group in enumerate(plan.groups)
    ]


def _suffix(group_number: int) -> str:
    """Return what tells the files of a group of outputs from those of the first."""
    return f"-{group_number + 1}" if group_number else ""


def _checkpoint(current: Round, group: OutputGroup, folder: StudyFolder, name: str) -> Path:
    """Bring a group's checkpoint up to date. One that the user has trained is never lost."""
    request = current.request
    path = folder.path / name
    depends_on: list[Any] = [current.runs_digest, group.names, request.fitting]
    if extra_runs := ExtraRuns.read(request.extra_runs, current.runs, group.names):
        depends_on.append(extra_runs.described())
    made_from = digest_of(*depends_on)
    is_the_users = folder.ledger.is_the_users(name)
    if folder.ledger.is_done(name, made_from) and not (is_the_users and folder.overwrite):
        state = "your own, and is used. Delete it for a new fit" if is_the_users else "up to date"
        logger.info("%s is %s.", path, state)
        return path
    with sole_writer(path):
        folder.require_replaceable(name)
        if is_the_users:
            keep_aside(path)
        state_file = folder.path / f"{name}.resume"
        folder.ledger.begin(name, made_from, state_file)
        resume = state_file.exists()
        _fit(current, group, out=path, log_dir=folder.logs, resume=resume, overwrite=True)
        folder.ledger.finish(name, made_from)
    return path


def _fit(current: Round, group: OutputGroup, **saving: Any) -> Surrogate:
    """Fit a group of outputs. `saving` holds the arguments by which `train` saves and logs."""
    # A finished fit should not cost the import of the learners.
    from floodgate_torch.training.fit import train

    request = current.request
    fitting = dict(request.fitting)
    if len(group.names) < len(current.runs.outputs):
        fitting["training"] = fitting["training"] | {"outputs": group.names}
    return train(
        current.runs,
        **fitting,
        **saving,
        extra_runs=request.extra_runs,
        drop_failed=request.reading.drop_failed,
        device=request.device,
        progress=request.progress,
    )


def _result_digest(
    current: Round, plan: FitPlan, surrogates: list[Surrogate | Path], but: set[str] | None = None
) -> str:
    """Hash all that a result depends on, down to whether its advice is for the shell or Python.

    The settings in `but` are left out.
    """
    if current.folder is None:
        return ""
    runs = current.runs
    header = header_of(runs)
    inputs = header.inputs.to_hashed_dict()
    goal = current.goal and current.goal.model_dump()
    # The option holds only the path of the other distributions, and their file may be edited.
    other = current.request.change(runs.inputs).other
    question = [current.request.question.model_dump(exclude=but), other and other.to_dict()]
    return digest_of(
        [current.runs_digest, inputs, header.series, runs.notes, plan.set_aside],
        # An estimator's code may have changed, so its result is never up to date.
        [file_digest(fit) if isinstance(fit, Path) else uuid.uuid4() for fit in surrogates],
        [question, goal, header.drop_failed],
        [__version__, shell_or_python("shell", "Python"), runs.path, current.returned],
    )


def _stored_result(current: Round, made_from: str) -> Result | None:
    """Load the folder's result, if it answers this very round and nobody has changed it."""
    folder = current.folder
    if not folder or not folder.ledger.is_done(RESULT, made_from):
        return None
    if folder.ledger.is_the_users(RESULT):
        return None
    logger.info("%s is up to date.", folder.path / RESULT)
    # The inputs come from the runs, since a file cannot hold a sampler.
    return Result.load(folder.path, current.runs.inputs)


def _analyze_groups(
    current: Round, plan: FitPlan, surrogates: list[Surrogate | Path], made_from: str
) -> Result:
    """Analyse each group of outputs, going on from any saved state, and merge the results."""
    folder = current.folder
    state_files = []
    if folder:
        names = (f"analysis{_suffix(number)}.resume" for number in range(len(surrogates)))
        state_files = [folder.path / name for name in names]
        folder.ledger.begin(RESULT, made_from, *state_files)
    results: list[Result] = []
    kept = _kept_passes(current, plan, surrogates)
    for surrogate, question, state_file in zip_longest(surrogates, plan.questions, state_files):
        # No command can repeat the analysis of a surrogate that has no checkpoint.
        command = (
            analyze_command(surrogate, current.runs.path) if isinstance(surrogate, Path) else ()
        )
        with watched(folder.logs) if folder else nullcontext() as watch:
            result = analyze_runs(
                surrogate,
                current.runs,
                question,
                device=current.request.device,
                state_file=state_file,
                resume=state_file is not None and state_file.exists(),
                progress=current.request.progress,
                watch=watch,
                command=command,
                diagnostics=() if results else plan.set_aside,
                kept=kept,
            )
        results.append(result)
    if kept:
        kept.save()
    result = merge_results(results)
    if current.goal:
        return with_verdict(result, current.goal, current.runs_made)
    return with_one_advice(result, current.runs, folder, current.checkpoint) if folder else result


def _kept_passes(
    current: Round, plan: FitPlan, surrogates: list[Surrogate | Path]
) -> KeptPasses | None:
    """Open the folder's passes. No digest covers the code of a user's estimator or sampler."""
    if not current.checkpoint or current.runs.inputs.has_sampler:
        return None
    study = _result_digest(current, plan, surrogates, but=SETTINGS_OF_ONE_QUESTION)
    made_from = digest_of(study, current.request.device, torch.__version__)
    return KeptPasses(current.checkpoint.with_name(KEPT_PASSES), made_from)


def _is_published(result: Result, folder: StudyFolder) -> bool:
    return is_complete(result, folder.path) and any(folder.logs.glob("analysis*"))


def _publish(result: Result, folder: StudyFolder, made_from: str) -> None:
    """Write the numbers first, so that an interruption of the drawing costs no analysis."""
    gallery = write_numbers(result, folder.path)
    folder.ledger.finish(RESULT, made_from)
    draw_result(result, folder.path, folder.logs, gallery)
