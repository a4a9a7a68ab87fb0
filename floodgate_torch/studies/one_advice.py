"""Give a study one piece of advice for all its outputs, which ends in the command `next`."""

from dataclasses import replace
from pathlib import Path

from floodgate_torch.analysis.result import Result
from floodgate_torch.diagnostics.advice import Advice
from floodgate_torch.diagnostics.catalog import Code, reword
from floodgate_torch.diagnostics.diagnostic import Diagnostic
from floodgate_torch.results.answers import Width
from floodgate_torch.runs.store import RunStore
from floodgate_torch.studies.choosing import possibilities, undrawable
from floodgate_torch.studies.folder import StudyFolder
from floodgate_torch.studies.orders import Orders
from floodgate_torch.studies.planner import Planner

#: These actions call for runs, and the next ones narrow the intervals without any.
_WITH_RUNS = ("more_runs", "more_runs_alike", "better_surrogate")
_WITHOUT_RUNS = ("confirm", "more_points")


def with_one_advice(
    result: Result, runs: RunStore, folder: StudyFolder, checkpoint: Path | None
) -> Result:
    """Put the planner's advice in the place of each output's own, if any calls for runs."""
    overall = result.aggregate_width
    actions = {_action(width) for width in result.width.values()}
    if undrawable(runs.inputs) or actions.isdisjoint(_WITH_RUNS):
        return result
    if overall and overall.step and overall.step.action in _WITHOUT_RUNS:
        step = overall.step
        count = overall.more_runs
    else:
        planner = Planner(result, runs.inputs, possibilities(runs, checkpoint))
        count = planner.runs_to_halve()
        step = _next_runs(planner, count, result, folder)

    def advised(width: Width) -> Width:
        replaced = (*_WITH_RUNS, *_WITHOUT_RUNS, *(["unexplained"] if width is overall else []))
        return (
            replace(width.advising(step), more_runs=count) if _action(width) in replaced else width
        )

    return result.with_widths(advised).with_diagnostics(map(_without_advice, result.diagnostics))


def _next_runs(planner: Planner, count: int | None, result: Result, folder: StudyFolder) -> Advice:
    """Advise so many runs. If no number would halve the widths, advise as many as there are."""
    allocation = planner.allocate(count or result.rows)
    begun = sum(any(part.begun for part in order.parts) for order in Orders.load(folder).orders)
    return Advice.to(
        "next_runs",
        runs=count or result.rows,
        pairs="all" if allocation.pair_count == count else allocation.pair_count or None,
        halves=bool(count),
        narrows=not count,
        some=bool(count) and planner.halved(allocation) < len(planner.widths),
        screened=bool(result.screening),
        folder=str(folder.path),
        out=f"next-{begun + 1}.csv" if begun else "next.csv",
    )


def _action(width: Width) -> str | None:
    return width.step.action if width.step else None


def _without_advice(diagnostic: Diagnostic) -> Diagnostic:
    """Let a note on noise name no runs to repeat, since the planner sees to that."""
    names_repeats = Code.LIKELY_NOISE.matches(diagnostic) or Code.NOISE_IN_PAIRS.matches(diagnostic)
    return reword(diagnostic, runs=None) if names_repeats else diagnostic
