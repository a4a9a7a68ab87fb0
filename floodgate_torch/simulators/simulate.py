"""Running a simulator over a design, into a runs file that survives being killed."""

from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path

from floodgate_torch.basics import limits
from floodgate_torch.basics.command_line import format_option
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.platforms import progress_bar
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import log_diagnostics, logger
from floodgate_torch.files.writing import write_bytes
from floodgate_torch.importing.runs import Runs
from floodgate_torch.runs.store import header_of
from floodgate_torch.simulators.batches import run_batches
from floodgate_torch.simulators.collecting import Collector, Span, reasons_of
from floodgate_torch.simulators.continuing import (
    continue_file,
    earlier_batches,
    earlier_runs,
    is_overwriting,
    is_to_be_replaced,
    overwriting_mark,
)
from floodgate_torch.simulators.executors import Workers
from floodgate_torch.simulators.job import SimulationJob
from floodgate_torch.simulators.outputs import OtherSteps, Unclear
from floodgate_torch.simulators.work_folder import WorkFolder, run_folder

#: The work stops if so many first runs all fail; or a few, if they took this many seconds.
_FIRST_RUNS = {"program": 10, "function": 50, "vectorised": 50}
_FEW_RUNS, _COSTLY_SECONDS = 5, 60.0
#: It stops too if the output of one of so many first runs is unclear.
_FIRST_LOOK = 10


@dataclass(frozen=True)
class EarlierWork:
    """What to do about the runs that are there already."""

    overwrite: bool = False
    same_simulator: bool = False
    retry_failed: bool = False


def fill_runs_file(
    job: SimulationJob,
    runs: int,
    path: Path,
    work: WorkFolder,
    workers: Workers,
    earlier: EarlierWork,
    progress: bool,
) -> Runs:
    """Make `path` hold at least `runs` runs of the job, continuing from those that are finished.

    Appended runs do not count, and stay at the end. `work` comes from `working_beside`, which
    keeps other writers away.
    """
    limits.require_at_most(runs, limits.RUNS, "runs", path)
    with ExitStack() as stack:
        collector = _collector(job, runs, path, work, earlier, stack)
        retried = collector.failed_rows() if earlier.retry_failed else []
        if spans := [(row, row + 1) for row in retried] + collector.missing():
            _run(job, spans, collector, workers, progress)
        else:
            logger.info("%s holds these %s runs already.", path, f"{collector.stored:,}")
        collector.rewrite_waiting()
        _report_failures(collector, retried)
    return Runs.open(path, inputs=job.inputs if job.inputs.has_sampler else None)


def _collector(
    job: SimulationJob,
    runs: int,
    path: Path,
    work: WorkFolder,
    earlier: EarlierWork,
    stack: ExitStack,
) -> Collector:
    if earlier.overwrite and not is_overwriting(job, work):
        work.clear()
        write_bytes(work.overwriting, overwriting_mark(job, path))
        return Collector(job, path, runs, work, stack, afresh=True)
    # The file stays if this very command made it, and was interrupted.
    found = None if earlier.overwrite and is_to_be_replaced(path, work) else earlier_runs(path)
    batches = earlier_batches(job, path, work, earlier.same_simulator)
    if found is not None:
        if header_of(found).appended:
            # The appended runs must start a block, or their blocks would be cut apart.
            runs += -runs % found.block_size
        continue_file(job, found, runs, earlier.same_simulator)
    collector = Collector(job, path, runs, work, stack, afresh=found is None)
    retry = earlier.retry_failed
    collector.take_over([batch for batch in batches if batch.outcome.gave_numbers or not retry])
    return collector


def _run(
    job: SimulationJob, spans: list[Span], collector: Collector, workers: Workers, progress: bool
) -> None:
    count = sum(stop - start for start, stop in spans)
    total = max(count, collector.runs)
    with (
        progress_bar("Simulating", total, "runs", progress, total - count) as bar,
        closing(run_batches(job, spans, workers, lambda: collector.outputs)) as batches,
    ):
        for batch in batches:
            collector.add(batch)
            _stop_if_unclear(job, collector)
            _stop_if_nothing_works(job, collector)
            if collector.failures:
                bar.set_postfix(failed=len(collector.failures), refresh=False)
            bar.update(batch.stop - batch.start)


def _stop_if_unclear(job: SimulationJob, collector: Collector) -> None:
    """Among later runs it is an exception, and just a failed run."""
    if (row := min(collector.unclear, default=_FIRST_LOOK)) < _FIRST_LOOK:
        folder = run_folder(collector.work.path, row) if job.kind == "program" else None
        raise unclear_refusal(collector.unclear[row], row, folder, bool(collector.outputs))


def unclear_refusal(unclear: Unclear, row: int, folder: Path | None, later: bool) -> FloodgateError:
    """`later` is for a run that came after good ones."""
    facts = {"run": row + 1, "reason": str(unclear), "text": unclear.text, "folder": folder}
    return Code.UNCLEAR_OUTPUT.refusal(**facts, later=later, steps=isinstance(unclear, OtherSteps))


def _stop_if_nothing_works(job: SimulationJob, collector: Collector) -> None:
    """Judged in the design's order, as runs that crash at once end before any that works."""
    if collector.outputs or not (first := collector.first_failures()):
        return
    count, seconds = first[-1].stop, sum(batch.seconds for batch in first)
    enough = count >= min(collector.runs, _FIRST_RUNS[job.kind])
    costly = count >= _FEW_RUNS and seconds >= _COSTLY_SECONDS
    if not (enough or costly) or any(b.outcome.gave_numbers for b in collector.waiting.values()):
        return
    reasons = {
        batch.start + at: reason
        for batch in first
        for at, reason in reasons_of(batch.outcome.outputs, batch.outcome.y, batch.outcome)
    }
    collector.work.write_finished({}, [])
    if job.kind == "program":
        collector.work.write_reasons(reasons)
        hint = f"Its files and logs are in {run_folder(collector.work.path, 0)}."
    else:
        takes = "all rows, (rows, inputs)" if job.kind == "vectorised" else "one run, (inputs,)"
        hint = f"It is given an array of {takes}; see {format_option(vectorised=True)}."
    raise FloodgateError(
        f"{job.description} failed on each of its first {count:,} runs. The first "
        f"{reasons[0].rstrip('.')}. {hint}"
    )


def _report_failures(collector: Collector, retried: list[int]) -> None:
    failures, work = collector.failures, collector.work
    if retried:
        mended = set(retried) - set(failures)
        logger.info(f"{len(mended):,} of the {len(retried):,} failed runs worked this time.")
        work.write_reasons({row: why for row, why in work.reasons().items() if row not in mended})
    if failures:
        first = failures[min(failures)].rstrip(".")
        facts = {"place": work.failed, "folders": collector.job.kind == "program"}
        log_diagnostics([Code.SIMULATION_FAILED(runs=len(failures), reason=first, **facts)])
