"""Put a result's answers, and the advice on them, into the reader's words.

A sentence claims an order or a winner only as far as the intervals lie apart.
"""

from collections import defaultdict
from collections.abc import Sequence

from floodgate_torch.report.caveats import IF_SMOOTH, condition, dropped_runs, runs_behind
from floodgate_torch.report.wording import (
    MOST_PLACES,
    UNBOUNDED,
    both_share_spans,
    both_spans,
    capitalized,
    confidence,
    index_name,
    listed,
    outwards,
    paragraph,
    percent,
    share_span,
    span,
    target_noun,
    unit_of,
)
from floodgate_torch.results.answers import Decision, InputValue, Interval, Width, Within
from floodgate_torch.results.record import ResultRecord
from floodgate_torch.results.views import (
    Subject,
    aggregated_outputs,
    as_smooth,
    main_series,
    overall,
    varying_outputs,
)

#: These kinds of index are shares of the variance. The verb links a target to its share.
SHARE_VERBS = {
    "total": "is involved in",
    "first": "alone explains",
    "shapley": "accounts for",
    "interaction": "together make",
}
_MOST_TIERS = 6
#: An order among indices below this is of no use.
_SMALL = 0.01
#: Indices are about equal if no upper end is more than so many times a lower one.
_ALIKE = 1.5
#: These actions of the advice ask for nothing more.
_SETTLED = ("enough", "none")
#: A finding names at most so many dependent groups, or so many outputs.
_MOST_NAMED = 3


def ranked(result: ResultRecord, output: str, first_order: bool = False) -> list[list[Interval]]:
    """List each target's intervals, one for each kind of index, with the largest target first.

    Args:
        first_order: Add the first-order indices that the result keeps beside its total ones.
    """
    beside = result.first_order.intervals if first_order and result.first_order else []
    targets = defaultdict(list)
    for interval in result.intervals + beside:
        if interval.output == output:
            targets[interval.input].append(interval)
    return sorted(targets.values(), key=lambda row: (-(row[0].estimate or 0), -row[0].upper))


def _ranking_sentence(result: ResultRecord, output: str) -> str:
    """Say which targets are ahead of which. Two intervals that are apart err at most by alpha."""
    if output in result.constant_outputs:
        return f"{output} is the same in every run, so the runs cannot show what it depends on."
    order = [intervals[0] for intervals in ranked(result, output)]
    whose = f"the surrogate of {output}" if result.method == "plugin" else output
    index = order[0].index
    if index == "interaction" and _highest(order) < _SMALL:
        return f"For {whose}, each pair makes less than 1% of the variance, {condition(result)}."

    share = _share_clause(_leader(order)[0])
    is_only_smooth = not result.allows_for_unseen and result.method != "plugin"
    proviso = f", {IF_SMOOTH}" if is_only_smooth else ""
    if len(order) == 1:
        return f"For {whose}, {share}{proviso}."
    if words := _order_in_words(order, f"at {confidence(result)} confidence"):
        sentence = f"For {whose}, {words}{proviso}. {share}."
    elif _highest(order) < _ALIKE * _lowest(order):
        sentence = f"For {whose}, the {target_noun(index)}s matter about equally: {share}{proviso}."
    else:
        sentence = f"The intervals are too wide to rank the {target_noun(index)}s of {whose}."
    return sentence + _finer_order(order)


def _share_clause(interval: Interval) -> str:
    target = listed([interval.input])
    if interval.index in SHARE_VERBS:
        return f"{target} {SHARE_VERBS[interval.index]} {share_span(interval)} of the variance"
    return f"{target} has a {index_name(interval.index)} of {share_span(interval)}"


def _finer_order(order: Sequence[Interval]) -> str:
    """Add a sentence if the smooth intervals tell more of the order than the wider ones."""
    smooth = [as_smooth(interval) for interval in order]
    coarse = _order_in_words(order)
    finer = _order_in_words(smooth)
    if finer in ("", coarse) or (coarse and len(_tiers(smooth)) <= len(_tiers(order))):
        return ""
    return f" {capitalized(IF_SMOOTH)}, {finer}."


def _order_in_words(order: Sequence[Interval], level: str = "") -> str:
    """Word the order with the confidence `level`. It is empty if no two intervals lie apart."""
    tiers = _tiers(order)
    if len(tiers) > 1 and len(tiers[0]) < max(4, len(order) / 2):
        return _tiers_in_words(tiers) + (f" ({level} in each comparison)" if level else "")
    top, behind = _leader(order)
    if not behind:
        return ""
    rivals = [other.input for other in order if other is not top and other.input not in behind]
    ahead = f"{listed([top.input])} is ahead of {listed(behind)} {level}".strip()
    return f"{ahead}, but not clearly of {listed(rivals)}" if rivals else ahead


def _lowest(intervals: Sequence[Interval]) -> float:
    return min(interval.lower for interval in intervals)


def _highest(intervals: Sequence[Interval]) -> float:
    return max(interval.upper for interval in intervals)


def _leader(order: Sequence[Interval]) -> tuple[Interval, list[str]]:
    """Find the interval with the highest lower end, and the targets that lie wholly below it."""
    top = max(order, key=lambda interval: interval.lower)
    return top, [other.input for other in order if other.upper < top.lower]


def _tiers(order: Sequence[Interval]) -> list[list[Interval]]:
    """Cut the order wherever every interval before the cut lies above every one after it."""
    tiers = [[order[0]]]
    for cut in range(1, len(order)):
        if len(tiers) < _MOST_TIERS and _lowest(order[:cut]) > max(_highest(order[cut:]), _SMALL):
            tiers.append([])
        tiers[-1].append(order[cut])
    return tiers


def _tiers_in_words(tiers: list[list[Interval]]) -> str:
    first, *middle, last = tiers
    ahead = f"{_tier_in_words(first)} {'is' if len(first) == 1 else 'are'} ahead"
    # Names that stand together read as a tie, so the last ones are only counted if they are none.
    is_tie = not _leader(last)[1]
    rest = _tier_in_words(last) if len(last) <= 3 and is_tie else f"the other {len(last)}"
    if not middle:
        return f"{ahead} of {rest}"
    return "; then ".join([ahead, *map(_tier_in_words, middle), rest])


def _tier_in_words(tier: Sequence[Interval]) -> str:
    """Name a tier's targets. Two of them may lie apart, while a third overlaps both."""
    names = listed([interval.input for interval in tier])
    top, behind = _leader(tier)
    return f"{names} (with {listed([top.input])} above {listed(behind)})" if behind else names


def finding(result: ResultRecord, output: str) -> str:
    """Say what the inputs do to one output, and what chance does."""
    sentences = _effects_of_inputs(result, output)
    noise = result.noise.get(output)
    if noise and noise.estimate:
        whose = "a single run's" if result.settings.get("mean_response") else "the"
        sentences.append(f"Noise makes {both_share_spans(noise)} of {whose} variance.")
    if dropped_runs(result, output):
        sentences.append(f"This describes only the {runs_behind(result, output)}.")
    return " ".join(sentences)


def _effects_of_inputs(result: ResultRecord, output: str) -> list[str]:
    """Give the ranking, and what dependent inputs do together, which their indices leave out."""
    ranking = _ranking_sentence(result, output)
    groups = [group for group in result.dependent_groups if group.output == output]
    if not groups or output in result.constant_outputs:
        return [ranking]
    groups.sort(key=lambda group: -group.lower)
    together = [
        f"{listed(group.inputs)} depend on each other, and together are involved in "
        f"{both_share_spans(group)}."
        for group in groups[:_MOST_NAMED]
    ]
    together.append("Each one's own index leaves out what they have in common.")
    highest = max(interval.upper for interval in result.intervals if interval.output == output)
    return [*together, ranking] if groups[0].lower > highest else [ranking, *together]


def summary_sentence(result: ResultRecord, output: str) -> str:
    """Give an output's mean and standard deviation, or an event's probability."""
    summary = result.summaries.get(output)
    if not summary:
        return ""
    name = f"{output} ({result.derived[output]})" if output in result.derived else output
    if summary.event:
        return f"The probability of {name} is {both_spans(summary.mean, in_percent=True)}."
    unit = unit_of(result, output)
    start = "Over the runs that succeeded, the" if dropped_runs(result, output) else "The"
    mean = f"{start} mean of {name} is {both_spans(summary.mean, unit=unit)}"
    if summary.sd.estimate is None:
        return f"{mean}, and it may have no finite variance."
    return f"{mean}, and its standard deviation {both_spans(summary.sd, unit=unit)}."


def aggregation_sentence(result: ResultRecord) -> str:
    """Say how much each output counts in the aggregates."""
    count = len(aggregated_outputs(result))
    series = main_series(result)
    weights = f"Each of the {count:,} outputs counts equally."
    if result.aggregation == "variance":
        counts = "counts in proportion to its variance"
        if series and series.grid:
            area = " and its area" if series.grid.areas else ""
            return f"Each of the map's {count:,} cells that vary {counts}{area}."
        weights = f"Each of the series' {count:,} steps {counts}."
    if result.constant_outputs:
        return f"{weights} The same in every run: {listed(result.constant_outputs)}."
    return weights


def screening_sentence(result: ResultRecord, output: str) -> str:
    """Count one output's verdicts against the threshold."""
    screening = result.screening.get(output)
    if not screening:
        return ""
    verdicts = list(screening.verdicts.values())
    words = (
        f"Against a threshold of {result.settings['threshold']:g}, with {confidence(result)} "
        f"confidence in all verdicts at once: {verdicts.count('matters')} matter, "
        f"{verdicts.count('negligible')} negligible, {verdicts.count('undecided')} undecided, "
        f"{condition(result)}."
    )
    redundant = [name for name, verdict in screening.verdicts.items() if verdict == "redundant"]
    if redundant:
        words += f" {listed(redundant, 6)} stand in for each other: do not fix them all."
    if screening.negligible_upper is not None:
        _, bound = outwards(0, screening.negligible_upper)
        words += f" Taken as one group, {listed(screening.negligible_set, 6)}: at most {bound}."
    return words


def screening_of_all(result: ResultRecord) -> str:
    """Say which targets can be fixed, whichever output one cares about."""
    screened = [output for output in varying_outputs(result) if output in result.screening]
    if not screened:
        return ""
    by_output = [result.screening[output].verdicts for output in screened]
    negligible = [
        target
        for target in by_output[0]
        if all(verdicts[target] == "negligible" for verdicts in by_output)
    ]
    threshold = f"the threshold of {result.settings['threshold']:g} for every output"
    if not negligible:
        return f"No input is shown to be below {threshold}."
    return (
        f"Below {threshold}, with {confidence(result)} confidence in all verdicts at once, "
        f"{condition(result)}: {listed(negligible, 8)}."
    )


def within_sentence(result: ResultRecord, within: Within) -> str:
    """Say which narrower range the result is for, and how the variances change there."""
    ranges = listed([f"{name} {part}" for name, part in within.ranges.items()], 9)
    counts = f"{within.runs:,} of the {within.of_runs:,} runs"
    sentences = [f"All of this is for {ranges}, which leaves {counts}."]

    ratios = within.variance_ratio
    steps = {name for series in result.series for name in series.outputs}
    outputs = [name for name in varying_outputs(result) if name in ratios]
    named = [name for name in outputs if name not in steps][:_MOST_NAMED]
    for name in named:
        if span(ratios[name]) != UNBOUNDED:
            ratio = both_spans(ratios[name], in_percent=True)
            sentences.append(f"The variance of {name} is {ratio} of what it is overall.")
    others = list(filter(None, (ratios[name].estimate for name in outputs if name not in named)))
    if others:
        whose = "The other outputs'" if named else "The outputs'"
        sentences.append(f"{whose} variances come to about {min(others):.0%} to {max(others):.0%}.")
    return " ".join(sentences)


def ranked_values(decision: Decision) -> list[InputValue]:
    """Sort the targets by what it is worth to know them, the most valuable first."""
    return sorted(decision.inputs, key=lambda value: (-value.estimate, -(value.smooth_upper or 0)))


def decision_sentence(result: ResultRecord, decision: Decision) -> str:
    """Describe the choice. It has a winner only if the whole interval of the lead is above zero."""
    best = decision.best
    lead = both_spans(decision.lead)
    has_best_mean = f"has the {'lowest' if decision.minimize else 'highest'} mean"
    if (decision.lead.lower or 0) > 0:
        verdict = f"{best} {has_best_mean}, {condition(result)}. Its lead is {lead}"
    else:
        verdict = f"the runs leave open which {has_best_mean}: the lead of {best} is {lead}"
    chance = both_spans(decision.probability_best[best], in_percent=True)
    top = ranked_values(decision)[0]
    return paragraph(
        f"Among {listed(decision.options, 6)}, {verdict}.",
        f"The share of cases in which {best} turns out best is {chance}.",
        f"The worth of knowing every input before the choice is {both_spans(decision.all_inputs)},",
        f"and that of {listed([top.input])} alone {both_spans(top)}.",
        "The means are those of the runs that succeeded." if dropped_runs(result, best) else "",
    )


def quality_sentence(result: ResultRecord, output: str) -> str:
    """Give the surrogate's error and the intervals' width, and say whose they are."""
    error = result.surrogate_error.get(output)
    width = result.width.get(output)
    if error is None or width is None:
        return ""
    missed = f"{percent(error)} of the variance"
    # In the view of an aggregate, the error is that of the worst output behind it.
    if result.aggregation and not result.aggregates:
        part = "output"
        if result.aggregation == "variance":
            part = "cell" if any(series.grid for series in result.series) else "step"
        missed = f"{at_most(error)} of each {part}'s variance"
    smooth = ""
    if result.allows_for_unseen and width.smooth_mean is not None:
        smooth = f" ({_width_in_words(width.smooth_mean)} if smooth)"
    return (
        f"For {output}, the surrogate (a model fitted to the runs) misses {missed} in the runs, "
        f"and the intervals are {_width_in_words(width.mean)} wide on average{smooth}."
    )


def at_most(error: float) -> str:
    """Word the largest of several errors. One that is "under" some share is a bound already."""
    return percent(error) if error < 1e-5 else f"at most {percent(error)}"


def _width_in_words(width: float) -> str:
    places = MOST_PLACES if width < 0.1 else 2
    return "under 0.001" if width < 0.001 else f"{width:.{places}f}"


def advice(result: ResultRecord, output: str) -> tuple[str, str]:
    """Return the advice on one output in words, and apart from them the command to type."""
    width = result.width.get(output)
    if not width:
        return "", ""
    command = width.step.command if width.step else ""
    words = width.advice.removesuffix(command).strip()
    if _action(width) in _SETTLED and not result.allows_for_unseen:
        words += f" That holds only {IF_SMOOTH}."
    return words, command


def advised_subject(result: ResultRecord) -> Subject:
    """Choose the one output or aggregate whose error, width and advice stand for the result."""
    outputs = varying_outputs(result)
    whole = overall(result)
    if whole is None or outputs[0] in result.derived:
        return result, outputs[0]
    width = whole.width.get(whole.outputs[0])
    widths = {name: result.width[name] for name in outputs if name in result.width}
    if whole.aggregation == "variance" or not (width and widths) or _action(width) in _SETTLED:
        return whole, whole.outputs[0]

    # A mean over unlike outputs borrows the advice of one of them, so that one is named.
    def likeness(name: str) -> tuple[bool, bool, float]:
        other = widths[name]
        return _action(other) == _action(width), other.advice == width.advice, other.mean

    return result, max(widths, key=likeness)


def _action(width: Width) -> str | None:
    return width.step.action if width.step else None
