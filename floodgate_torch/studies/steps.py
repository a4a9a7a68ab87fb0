"""Import, train, analyse and report, each only if what it depends on has changed."""

import hashlib
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from pathlib import Path

from floodgate_torch.analysis.analyze import analyze
from floodgate_torch.analysis.publishing import publish, watched, with_command
from floodgate_torch.analysis.questions import plan_for
from floodgate_torch.analysis.result import Result
from floodgate_torch.analysis.selection import FEWEST_ROWS
from floodgate_torch.errors import FloodgateError
from floodgate_torch.files import require_writable
from floodgate_torch.guards import Cohort, output_cohorts, set_aside_warnings
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.inputs.law_file import misfit_warnings
from floodgate_torch.runs.store import RunStore, chunks, header_of
from floodgate_torch.studies.importing_step import RUNS, imported
from floodgate_torch.studies.ledger import Ledger, digest_of, file_digest
from floodgate_torch.studies.merging import merged
from floodgate_torch.studies.request import StudyRequest
from floodgate_torch.studies.rounds import Goal, with_stop
from floodgate_torch.version import __version__

logger = logging.getLogger("floodgate_torch")
RESULT = "result.json"
#: Outputs that often fail get fits of their own, but no more than this in all.
_MOST_FITS = 4


def run_study(
    request: StudyRequest,
    out: Path,
    logs: Path | None,
    *,
    overwrite: bool,
    progress: bool,
    show: Callable[[Result], None] | None = None,
) -> Result:
    """`show` gets the result before it is written. With no `logs`, no report is written either."""
    for folder in filter(None, (out, logs)):
        require_writable(folder)
    ledger = Ledger(out)
    with _each_warning_once():
        logger.info("Step 1 of 3: reading and checking the runs.")
        runs = imported(request, ledger, overwrite, progress)
        require_answerable(runs.inputs, request)
        work = StudySteps(request, ledger, runs, logs, progress)
        logger.info("Step 2 of 3: fitting a surrogate.")
        models, warnings = work.fitted(overwrite)
        logger.info("Step 3 of 3: finding the intervals.")
        return work.answer(models, warnings, show or (lambda _: None))


def require_answerable(law: Inputs, request: StudyRequest) -> None:
    """A mistake in the question should not cost a fit, or a run."""
    plan_for(law, request.analysis)
    if any(len(sample.names) == len(law) for sample in law.joint):
        raise FloodgateError(
            " ".join([*misfit_warnings(law)[:1], "That group holds every input, so"])
            + " nothing is left to compare. If you know how they were drawn, give a sampler."
        )


def _cohorts(runs: RunStore, request: StudyRequest) -> tuple[list[Cohort], list[str]]:
    """The sets of outputs to fit, and warnings of those that are left out."""
    first, *others = output_cohorts(runs)
    way_out = "To analyse it on its own runs, add --drop-failed."
    fitted = []
    if request.options.drop_failed or header_of(runs).drop_failed:
        fitted = [c for c in others if len(runs) - c.failed >= FEWEST_ROWS][: _MOST_FITS - 1]
        way_out = "Rerun those, or study it alone, with --outputs."
    warnings = set_aside_warnings([c for c in others if c not in fitted], len(runs), way_out)
    for warning in warnings:
        logger.warning(warning)
    return [first, *fitted], warnings


def _content_digest(runs: RunStore) -> str:
    """Of all that a fit depends on. Confirming a draft, or naming groups, does not change it."""
    law = {k: v for k, v in runs.inputs.to_dict().items() if k not in ("draft", "groups", "format")}
    digest = hashlib.sha256(digest_of(law, runs.outputs, runs.block_size).encode())
    for _, x, y in chunks(runs):
        digest.update(x.tobytes() + y.tobytes())
    return digest.hexdigest()


@dataclass(frozen=True)
class StudySteps:
    """The fit and the analysis of some runs, each skipped if the ledger has it up to date."""

    request: StudyRequest
    ledger: Ledger
    runs: RunStore
    logs: Path | None
    progress: bool

    @cached_property
    def content(self) -> str:
        return _content_digest(self.runs)

    def fitted(self, overwrite: bool) -> tuple[list[Path], list[str]]:
        """The checkpoints, and warnings of outputs that have none."""
        cohorts, warnings = _cohorts(self.runs, self.request)
        return [self._trained(n, own, overwrite) for n, own in enumerate(cohorts)], warnings

    def _trained(self, number: int, cohort: Cohort, overwrite: bool) -> Path:
        name, fitting = f"model-{number + 1}.ckpt" if number else "model.ckpt", self.request.fitting
        path, made_from = self.ledger.folder / name, digest_of(self.content, cohort.names, fitting)
        if self.ledger.finished(name, made_from):
            logger.info("%s is up to date.", path)
            return path
        self.ledger.require_replaceable(name, overwrite)
        resume = self._begin(name, made_from, path.with_name(f"{name}.resume"))
        # Lightning takes seconds to import, which a finished fit should not cost.
        from floodgate_torch.training.fit import train

        every = len(cohort.names) == len(self.runs.outputs)
        training = fitting["training"] | ({} if every else {"outputs": cohort.names})
        train(
            self.runs,
            **fitting | {"training": training},
            out=path,
            resume=resume,
            overwrite=True,
            log_dir=self.logs,
            drop_failed=self.request.options.drop_failed,
            device=self.request.device,
            progress=self.progress,
        )
        self.ledger.finish(name, made_from)
        return path

    def answer(
        self,
        models: list[Path],
        warnings: list[str],
        show: Callable[[Result], None] = lambda _: None,
        goal: Goal | None = None,
    ) -> Result:
        """The result says how it stands to the `goal`, if there is one."""
        folder, runs = self.ledger.folder, self.runs
        settings = self.request.analysis.model_dump(exclude={"outputs", "drop_failed"})
        described = (
            self.content,
            runs.inputs.to_dict(),
            header_of(runs).series,
            runs.notes,
            warnings,
            __version__,
            *([goal.model_dump()] if goal else []),
        )
        made_from = digest_of(described, [*map(file_digest, models)], settings)
        published = (folder / "report.html").exists() and not self.ledger.is_the_users(RESULT)
        if published and self.ledger.finished(RESULT, made_from):
            logger.info("%s is up to date.", folder / RESULT)
            show(result := Result.load(folder))
            return result
        states = [folder / f"analysis{path.stem.removeprefix('model')}.resume" for path in models]
        resume = self._begin(RESULT, made_from, *states)
        results = []
        for model, state in zip(models, states, strict=True):
            with watched(self.logs) as watch:
                results.append(
                    analyze(
                        model,
                        runs,
                        **settings,
                        drop_failed=self.request.options.drop_failed,
                        device=self.request.device,
                        state_file=state,
                        resume=resume and state.exists(),
                        progress=self.progress,
                        watch=watch,
                    )
                )
        result = with_command(reduce(merged, results), models[0], folder / RUNS)
        if goal:
            result = with_stop(result, goal, len(runs))
        show(result := replace(result, warnings=[*result.warnings, *warnings]))
        if self.logs:
            publish(result, folder, self.logs)
            self.ledger.finish(RESULT, made_from)
        return result

    def _begin(self, name: str, made_from: str, *saved_states: Path) -> bool:
        """Whether there is a state to resume. One from other work is removed."""
        if not self.ledger.interrupted(name, made_from):
            for path in saved_states:
                path.unlink(missing_ok=True)
            self.ledger.begin(name, made_from)
        return any(path.exists() for path in saved_states)


@contextmanager
def _each_warning_once() -> Iterator[None]:
    """Training and analysis both put the runs through the guards."""
    said: set[str] = set()

    def is_new(record: logging.LogRecord) -> bool:
        new = record.levelno < logging.WARNING or record.getMessage() not in said
        said.add(record.getMessage())
        return new

    logger.addFilter(is_new)
    try:
        yield
    finally:
        logger.removeFilter(is_new)
