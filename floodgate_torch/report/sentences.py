"""A result in the reader's words. docs/method.md has our own."""

from collections.abc import Sequence

import numpy as np

from floodgate_torch.report.caveats import IF_SMOOTH, condition, dropped_runs, runs_apart
from floodgate_torch.report.phrases import confidence, joined, percent, percent_span
from floodgate_torch.report.ranking import ranking
from floodgate_torch.report.tables import MOST_PLACES, outwards
from floodgate_torch.results.record import DependentGroup, ResultRecord, Share, Width
from floodgate_torch.results.views import (
    Subject,
    aggregated_outputs,
    as_smooth,
    main_series,
    outputs_behind,
    overall,
    varying_outputs,
)
from floodgate_torch.runs.outputs import OutputSpec

#: The advice that asks for nothing more.
_SETTLED = ("enough", "none")


def runs_behind(result: ResultRecord, output: str | None = None) -> str:
    """Count the runs of one output, or else those of the result and of any outputs with fewer."""
    apart = runs_apart(result, output)
    for outputs, runs in apart:
        if output and set(outputs).issuperset(outputs_behind(result, output)):
            return f"{runs:,} runs that succeeded"
    words = f"{result.rows:,} {'base points' if result.method == 'pick_freeze' else 'runs'}"
    if result.left_out.get("failed"):
        words += " that succeeded"
    if result.blocks < result.rows:
        words += f" in {result.blocks:,} independent sets"
    if apart:
        words += f" ({'; '.join(f'{runs:,} for {joined(outputs)}' for outputs, runs in apart)})"
    return words


def headline(result: ResultRecord, output: str | None = None) -> str:
    method = "" if result.method == "anchored" else f", by the method {result.method}"
    draft = ", under drafted distributions" if "draft" in result.provenance.get("law", {}) else ""
    mean = ", for the mean response" if result.settings.get("mean_response") else ""
    part = ", in a narrower range" if result.within else ""
    source = f"{runs_behind(result, output)}{part}{method}{draft}{mean}"
    return f"{confidence(result)} confidence intervals from {source}"


def quality(result: ResultRecord, output: str) -> str:
    """Give the surrogate's error and the intervals' width, and say whose they are."""
    error = result.surrogate_error.get(output)
    width = result.width.get(output)
    if error is None or width is None:
        return ""
    missed = f"{percent(error)} of the variance in the runs"
    if result.aggregation and not result.aggregates:
        part = "cell" if any(each.grid for each in result.series) else "step"
        part = "output" if result.aggregation == "equal" else part
        bound = "" if missed.startswith("under") else "at most "
        missed = f"{bound}{percent(error)} of each {part}'s variance in the runs"
    smooth = ""
    if result.allows_for_unseen and width.smooth_mean is not None:
        smooth = f" ({_width(width.smooth_mean)} if smooth)"
    return (
        f"For {output}, the surrogate (a model fitted to the runs) misses {missed}, and the "
        f"intervals are {_width(width.mean)} wide on average{smooth}."
    )


def _width(width: float) -> str:
    return "under 0.001" if width < 0.001 else f"{width:.{MOST_PLACES if width < 0.1 else 2}f}"


def _both_spans(share: Share | DependentGroup) -> str:
    span = percent_span(share)
    smooth = percent_span(as_smooth(share))
    return span if smooth == span else f"{span} ({smooth} if smooth)"


def finding(result: ResultRecord, output: str) -> str:
    """What the inputs do, and what chance does."""
    words = _of_inputs(result, output)
    if (noise := result.noise.get(output)) and noise.estimate:
        whose = "a single run's" if result.settings.get("mean_response") else "the"
        words += f" Noise makes {_both_spans(noise)} of {whose} variance."
    if dropped_runs(result, output):
        words += f" This describes only the {runs_behind(result, output)}."
    return words


def _of_inputs(result: ResultRecord, output: str) -> str:
    """The ranking, and what dependent inputs do together, which their own indices leave out."""
    own = [each for each in result.dependent_groups if each.output == output]
    own = [] if output in result.constant_outputs else sorted(own, key=lambda each: -each.lower)[:3]
    groups = (
        f"{joined(each.inputs)} depend on each other, and together are involved in "
        f"{_both_spans(each)}."
        for each in own
    )
    if not own:
        return ranking(result, output)
    caveat = "Each one's own index leaves out what they have in common."
    parts = [ranking(result, output), " ".join([*groups, caveat])]
    leads = all(own[0].lower > each.upper for each in result.intervals if each.output == output)
    return " ".join(parts[::-1] if leads else parts)


def overview(result: ResultRecord) -> str:
    """The finding over many outputs."""
    whole = overall(result)
    return (
        finding(whole, whole.outputs[0]) if whole else finding(result, varying_outputs(result)[0])
    )


def aggregation_sentence(result: ResultRecord) -> str:
    count, constant = len(aggregated_outputs(result)), len(result.constant_outputs)
    aside = f" The same in every run: {joined(result.constant_outputs)}." if constant else ""
    if result.aggregation == "variance" and (series := main_series(result)) and series.grid:
        area = " and its area" if series.grid.areas else ""
        cells = f"Each of the map's {count:,} cells that vary counts in proportion to its variance"
        return f"{cells}{area}."
    if result.aggregation == "variance":
        return f"Each of the series' {count:,} steps counts in proportion to its variance.{aside}"
    return f"Each of the {count:,} outputs counts equally.{aside}"


def place_in_words(output: str, series: Sequence[OutputSpec]) -> str:
    """A step of the only series by its position, and any other output by its name."""
    if len(series) != 1 or output not in series[0].outputs:
        return output
    grid, cells = series[0].layout
    place = np.unravel_index(cells[series[0].outputs.index(output)], grid.shape)
    parts = zip(grid.dims, grid.coordinates, place, strict=True)
    return ", ".join(f"{dim} {along[at]:.6g}" for dim, along, at in parts)


def screening_sentence(result: ResultRecord, output: str) -> str:
    screening = result.screening.get(output)
    if screening is None:
        return ""
    verdicts = list(screening.verdicts.values())
    text = (
        f"Against a threshold of {result.settings['threshold']:g}, with {confidence(result)} "
        f"confidence in all verdicts at once: {verdicts.count('matters')} matter, "
        f"{verdicts.count('negligible')} negligible, {verdicts.count('undecided')} undecided, "
        f"{condition(result)}."
    )
    if redundant := [name for name, own in screening.verdicts.items() if own == "redundant"]:
        text += f" {joined(redundant, 6)} stand in for each other: do not fix them all."
    if screening.negligible_upper is None:
        return text
    bound = outwards(0, screening.negligible_upper, MOST_PLACES)[1]
    return f"{text} Taken as one group, {joined(screening.negligible_set, 6)}: at most {bound}."


def screening_of_all(result: ResultRecord) -> str:
    """Which targets can be fixed, whichever output one cares about."""
    verdicts = [
        result.screening[o].verdicts for o in varying_outputs(result) if o in result.screening
    ]
    if not verdicts:
        return ""
    never = [name for name in verdicts[0] if all(own[name] == "negligible" for own in verdicts)]
    below = f"the threshold of {result.settings['threshold']:g} for every output"
    if not never:
        return f"No input is shown to be below {below}."
    return (
        f"Below {below}, with {confidence(result)} confidence in all verdicts at once, "
        f"{condition(result)}: {joined(never, 8)}."
    )


def _action(width: Width | None) -> str | None:
    return width.step.action if width and width.step else None


def advised_subject(result: ResultRecord) -> Subject:
    """Choose the output or the aggregate whose error, width and advice are given together."""
    outputs = varying_outputs(result)
    whole = overall(result)
    if whole is None or outputs[0] in result.derived:
        return result, outputs[0]
    width = whole.width.get(whole.outputs[0])
    widths = {name: result.width[name] for name in outputs if name in result.width}
    if whole.aggregation == "variance" or not (width and widths) or _action(width) in _SETTLED:
        return whole, whole.outputs[0]

    # A mean over unlike outputs borrows the advice of one of them.
    def likeness(name: str) -> tuple[bool, bool, float]:
        same_action = _action(widths[name]) == _action(width)
        return same_action, widths[name].advice == width.advice, widths[name].mean

    return result, max(widths, key=likeness)


def advice(result: ResultRecord, output: str) -> tuple[str, str]:
    """The words, and apart from them what is to be typed."""
    if not (width := result.width.get(output)):
        return "", ""
    command = width.step.command if width.step else ""
    words = width.advice.removesuffix(command).strip()
    if _action(width) in _SETTLED and not result.allows_for_unseen:
        words += f" That holds only {IF_SMOOTH}."
    return words, command
