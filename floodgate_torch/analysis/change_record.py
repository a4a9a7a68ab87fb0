"""What a result says of a narrower range, and of other distributions."""

from floodgate_torch.problem.problem import Problem
from floodgate_torch.problem.selection import Selection
from floodgate_torch.results.answers import Changed, Under, Within
from floodgate_torch.results.record import ResultRecord


def narrower_range(problem: Problem, run_count: int) -> Within | None:
    if problem.uncut_selection is None:
        return None
    ranges = {name: part.text for name, part in problem.selection.change.ranges.items()}
    return Within(ranges, run_count, problem.uncut_selection.single_run_count)


def other_distributions(
    selection: Selection, run_count: int, original: ResultRecord | None
) -> Under | None:
    change = selection.change
    if change.other is None or original is None:
        return None
    inputs = selection.runs.inputs
    changes = {
        name: Changed(str(inputs.by_name[name]), str(change.other.by_name[name]))
        for name in change.marginals
    }
    before = {frozenset(pair): rho for *pair, rho in inputs.correlation}
    for first, second, rho in change.correlation:
        old = before.get(frozenset([first, second]), 0)
        changes[f"{first} with {second}"] = Changed(f"correlation {old:g}", f"correlation {rho:g}")
    return Under(
        changes=changes,
        effective_runs=run_count * selection.efficiency,
        of_runs=original.rows,
        outside=selection.worth.weights.outside_share,
        inputs=change.other.to_dict(),
    )
