"""Joining the results of groups of outputs that were fitted and analysed apart."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

from floodgate_torch.analysis.advice import with_next_steps
from floodgate_torch.analysis.index_record import with_aggregates
from floodgate_torch.analysis.result import Result
from floodgate_torch.diagnostics.catalog import Code, reword
from floodgate_torch.results.answers import ENDS
from floodgate_torch.results.record import Stage


def merge_results(results: Sequence[Result]) -> Result:
    return reduce(_merged, results)


def _merged(main: Result, other: Result) -> Result:
    """`main` with the outputs of `other`, which has fewer runs, and so a larger blind spot."""
    stages = []
    for stage in main.convergence:
        share = stage.rows / main.rows
        own = min(other.convergence, key=lambda each: abs(each.rows / other.rows - share))
        stages.append(
            Stage(stage.rows, *(getattr(stage, end) + getattr(own, end) for end in ENDS[1:]))
        )
    lists = ("intervals", "means", "covariances", "constant_outputs", "series", "series_aggregates")
    joined = {
        key: getattr(main, key) + getattr(other, key)
        for key in (*lists, "dependent_groups", "cells")
    }
    for key in ("surrogate_error", "width", "screening", "pairs", "noise", "derived", "summaries"):
        joined[key] = getattr(main, key) | getattr(other, key)
    if main.first_order and other.first_order:
        intervals = main.first_order.intervals + other.first_order.intervals
        joined["first_order"] = replace(main.first_order, intervals=intervals)
    joined["decisions"] = main.decisions or other.decisions
    if main.within and other.within:
        ratios = main.within.variance_ratio | other.within.variance_ratio
        joined["within"] = replace(main.within, variance_ratio=ratios)
    blind_spot = max(main.blind_spot or 0, other.blind_spot or 0)
    both = with_aggregates(replace(main, **joined, convergence=stages, blind_spot=blind_spot))
    apart = Code.ANALYSED_APART(
        outputs=other.outputs, runs=other.rows, screened=bool(main.screening)
    )
    theirs = [reword(each, only_for=other.outputs) for each in other.diagnostics]
    return with_next_steps(both.with_diagnostics([*main.diagnostics, apart, *theirs]))
