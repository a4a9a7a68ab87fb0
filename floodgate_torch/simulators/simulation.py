"""A simulator with its runs file: what is done, and making the rest so that a kill loses none."""

from collections.abc import Generator
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from floodgate_torch.basics import limits
from floodgate_torch.basics.command_line import format_option
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.platforms import progress_bar, usable_cores
from floodgate_torch.basics.seeds import Array, Indices, Mask
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import log_diagnostics, logger
from floodgate_torch.importing.import_files import require_other_than
from floodgate_torch.importing.runs import Runs
from floodgate_torch.inputs.designs import Design
from floodgate_torch.options.runs import SimulateSettings
from floodgate_torch.runs.file import read_header
from floodgate_torch.simulators.collecting import Collector, WorkFolder
from floodgate_torch.simulators.continuing import (
    count_simulated,
    earlier_runs,
    open_collector,
    require_same_job,
)
from floodgate_torch.simulators.job import NO_OBJECTS, JobBuilder, Objects
from floodgate_torch.simulators.outcomes import Names, OtherSteps, UnclearOutput
from floodgate_torch.simulators.plan import ListedPlan, RunPlan
from floodgate_torch.simulators.programs import run_folder
from floodgate_torch.simulators.workers import BUILT_IN_BATCH, Span, Venue

#: The work stops if so many first runs all fail.
_HOPELESS_RUNS = {"program": 10, "function": 50, "vectorised": 50}
#: It stops after fewer failures if they have taken so long together.
_FEW_RUNS = 5
_COSTLY_SECONDS = 60.0
#: It stops too if the output of one of so many first runs is unclear. A later one just fails.
_RUNS_THAT_MUST_BE_CLEAR = 10


class Simulation:
    """A checked simulator, and the runs file that it fills.

    Creating one runs and writes nothing. Enter it to start the workers and to lock the file.

    Args:
        overwrite: Start the file afresh, unless this very job has done so and was interrupted.
    """

    def __init__(
        self,
        settings: SimulateSettings,
        path: Path,
        objects: Objects = NO_OBJECTS,
        overwrite: bool = False,
    ) -> None:
        _require_consistent(settings, objects)
        require_other_than(path, [settings.inputs, *settings.options.values()])
        self.path = path
        # These apply to the runs of earlier commands, and so to the first call of `make` only.
        self._overwrite = overwrite
        self._same_simulator = settings.same_simulator
        self._retry_failed = settings.retry_failed
        self._work = WorkFolder(path)
        local_workers = settings.workers or _default_workers(settings)
        self.venue = Venue(local_workers, objects.executor, settings.scheduler)
        plan = _plan(settings, self._stored_provenance())
        builder = JobBuilder(
            settings, objects, plan, self.venue.threads_per_run, self.venue.is_this_process
        )
        self.job = builder.build(path)
        require_other_than(path, self.job.files)

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            self._workers = stack.enter_context(self.venue.workers(self.job))
            stack.enter_context(self._work.locked())
            stack.enter_context(self.job.running())
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    def holds_other_runs(self) -> bool:
        """Say whether the file holds runs that this job would not have made."""
        stored = earlier_runs(self.path)
        try:
            if stored is not None:
                require_same_job(self.job, stored, self._same_simulator)
        except FloodgateError:
            return True
        return False

    def runs_made(self) -> int:
        """Count the simulator's runs in the file. Appended runs do not count."""
        stored = earlier_runs(self.path)
        return 0 if stored is None else count_simulated(stored)

    def runs_planned(self) -> int:
        """Count the runs that were last asked for. After an interruption, some are missing."""
        if earlier_runs(self.path) is None:
            return 0
        header, _, room = read_header(self.path)
        return room - header.appended

    def make(self, count: int, plan: RunPlan | None = None, progress: bool = True) -> Runs:
        """Make those of the first `count` runs that are missing, and return all in the file.

        Appended runs do not count, and stay at the end.

        Args:
            plan: The job's plan with further revisits. By default it has those of the file.
        """
        limits.require_at_most(count, limits.RUNS, "runs", self.path)
        plan = plan or self.job.plan.with_revisits_of(self._stored_provenance())
        self.job = replace(self.job, plan=plan)
        with ExitStack() as stack:
            collector = open_collector(
                self.job,
                count,
                self._work,
                stack,
                overwrite=self._overwrite,
                same_simulator=self._same_simulator,
                retry_failed=self._retry_failed,
            )
            retried = collector.failed_rows() if self._retry_failed else []
            if spans := [(row, row + 1) for row in retried] + collector.missing():
                self._run(spans, collector, progress)
            else:
                logger.info("%s holds these %s runs already.", self.path, f"{collector.stored:,}")
            collector.rewrite_waiting()
            self._report_failures(collector.reasons, retried)
        # All is done, so the same command may start afresh again.
        self._work.overwriting.unlink(missing_ok=True)
        self._overwrite = self._same_simulator = self._retry_failed = False
        inputs = self.job.inputs
        return Runs.open(self.path, inputs=inputs if inputs.has_sampler else None)

    def make_listed(
        self, x: Array, wanted: Mask, first_row: int, outputs: Names, progress: bool
    ) -> Generator[tuple[Indices, Array], None, None]:
        """Make the `wanted` runs among some points that are no part of the file.

        Yields:
            The places in `x` of some runs as they end, and their outputs.
        """
        job = replace(self.job, plan=ListedPlan(self.job.plan.design, x=x, first_row=first_row))
        edges = first_row + np.flatnonzero(np.diff(wanted, prepend=False, append=False))
        spans = [(start, stop) for start, stop in edges.reshape(-1, 2).tolist()]
        if not spans:
            return
        reasons: dict[int, str] = {}
        with (
            progress_bar("Simulating", int(wanted.sum()), "runs", progress) as bar,
            closing(self._workers.run(job, spans, lambda: outputs)) as batches,
        ):
            for batch in batches:
                accepted = self._work.accept(batch, outputs)
                reasons |= accepted.reasons()
                bar.update(len(accepted.y))
                y = np.where(np.isfinite(accepted.y), accepted.y, np.nan)
                yield np.arange(batch.start, batch.stop) - first_row, y
        self._report_failures(reasons, [])

    def _stored_provenance(self) -> dict[str, Any]:
        stored = None if self._overwrite else earlier_runs(self.path)
        return {} if stored is None else stored.provenance

    def _run(self, spans: list[Span], collector: Collector, progress: bool) -> None:
        count = sum(stop - start for start, stop in spans)
        total = max(count, collector.runs)
        with (
            progress_bar("Simulating", total, "runs", progress, total - count) as bar,
            closing(self._workers.run(self.job, spans, lambda: collector.outputs)) as batches,
        ):
            for batch in batches:
                collector.add(batch)
                self._stop_if_unclear(collector)
                self._stop_if_nothing_works(collector)
                if collector.reasons:
                    bar.set_postfix(failed=len(collector.reasons), refresh=False)
                bar.update(len(batch.y))

    def _stop_if_unclear(self, collector: Collector) -> None:
        row = min(collector.unclear, default=_RUNS_THAT_MUST_BE_CLEAR)
        if row < _RUNS_THAT_MUST_BE_CLEAR:
            folder = run_folder(self._work.path, row) if self.job.kind == "program" else None
            raise unclear_refusal(collector.unclear[row], row, folder, bool(collector.outputs))

    def _stop_if_nothing_works(self, collector: Collector) -> None:
        """Judge in the design's order, as runs that crash at once end before any that works."""
        failed = [] if collector.outputs else collector.leading_failures()
        if not failed or any(batch.gave_numbers for batch in collector.waiting.values()):
            return
        count = failed[-1].stop
        is_costly = count >= _FEW_RUNS and sum(batch.seconds for batch in failed) >= _COSTLY_SECONDS
        if count < min(collector.runs, _HOPELESS_RUNS[self.job.kind]) and not is_costly:
            return
        reasons = {row: why for batch in failed for row, why in batch.reasons().items()}
        self._work.finished.unlink(missing_ok=True)
        if self.job.kind == "program":
            self._work.write_reasons(reasons)
            hint = f"Its files and logs are in {run_folder(self._work.path, 0)}."
        else:
            is_vectorised = self.job.kind == "vectorised"
            argument = "all rows, (rows, inputs)" if is_vectorised else "one run, (inputs,)"
            hint = f"It is given an array of {argument}; see {format_option(vectorised=True)}."
        raise FloodgateError(
            f"{self.job.description} failed on each of its first {count:,} runs. The first "
            f"{reasons[0].rstrip('.')}. {hint}"
        )

    def _report_failures(self, reasons: dict[int, str], retried: list[int]) -> None:
        if retried:
            mended = set(retried) - set(reasons)
            logger.info(f"{len(mended):,} of the {len(retried):,} failed runs worked this time.")
            recorded = self._work.read_reasons()
            self._work.write_reasons({row: recorded[row] for row in recorded.keys() - mended})
        if reasons:
            warning = Code.SIMULATION_FAILED(
                runs=len(reasons),
                reason=reasons[min(reasons)].rstrip("."),
                place=self._work.failed,
                folders=self.job.kind == "program",
            )
            log_diagnostics([warning])


def make_runs(
    settings: SimulateSettings,
    out: Path,
    overwrite: bool = False,
    objects: Objects = NO_OBJECTS,
    progress: bool = True,
) -> Runs:
    """Simulate into `out`, as far as the runs are missing there."""
    with Simulation(settings, out, objects, overwrite) as simulation:
        return simulation.make(settings.runs, progress=progress)


def unclear_refusal(
    unclear: UnclearOutput, row: int, folder: Path | None, after_good_runs: bool
) -> FloodgateError:
    return Code.UNCLEAR_OUTPUT.refusal(
        run=row + 1,
        reason=str(unclear),
        text=unclear.text,
        folder=folder,
        later=after_good_runs,
        steps=isinstance(unclear, OtherSteps),
    )


def _require_consistent(settings: SimulateSettings, objects: Objects) -> None:
    if [settings.name, settings.command, objects.simulator].count(None) != 2:
        raise FloodgateError(
            "Name exactly one simulator: a built-in one, a Python function as module:function, or "
            f"a program with {format_option(command=...)}."
        )
    if settings.command is None and (settings.template or settings.results or settings.folder):
        raise FloodgateError(
            "Templates, files of results and a case folder are for a program. Name it with "
            f"{format_option(command=...)}, or leave them out."
        )
    if settings.command is not None and settings.vectorised:
        raise FloodgateError(
            "Only a function can be vectorised. A program makes one run at a time."
        )
    if [settings.workers, settings.scheduler, objects.executor].count(None) < 2:
        raise FloodgateError(
            "Give only one of a number of workers, a scheduler and an executor. A cluster or an "
            "executor brings its own workers."
        )
    if objects.isolate is False and (settings.timeout or (settings.workers or 1) > 1):
        raise FloodgateError("A timeout and workers need other processes. Leave out isolate=False.")


def _default_workers(settings: SimulateSettings) -> int:
    """Only a long CBM-Z study repays the start of more processes."""
    is_slow = settings.name == "cbmz" and settings.runs > 2 * BUILT_IN_BATCH
    return min(32, usable_cores()) if is_slow else 1


def _plan(settings: SimulateSettings, stored: dict[str, Any]) -> RunPlan:
    """Make the plan. A file that is extended keeps its size of blocks, and its revisits."""
    block_size = settings.block_size
    if stored.get("design") == settings.design:
        block_size = block_size or stored.get("design_block_size")
    points = -(-settings.runs // settings.replicates)
    design = Design.for_runs(points, settings.design, block_size, settings.seed)
    return RunPlan(design, settings.replicates).with_revisits_of(stored)
