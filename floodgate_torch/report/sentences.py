"""Put the answers to further questions, the surrogate's error and the advice into words.

A sentence claims a winner only as far as the intervals lie apart.
"""

from floodgate_torch.report.caveats import IF_SMOOTH, condition, dropped_runs
from floodgate_torch.report.wording import (
    MOST_PLACES,
    UNBOUNDED,
    both_spans,
    confidence,
    listed,
    output_name,
    outwards,
    paragraph,
    percent,
    span,
    unit_of,
)
from floodgate_torch.results.answers import Decision, InputValue, Width, Within
from floodgate_torch.results.record import ResultRecord, Screening
from floodgate_torch.results.views import (
    Subject,
    aggregated_outputs,
    is_aggregate_view,
    main_series,
    overall,
    varying_outputs,
)

#: These actions of the advice ask for nothing more.
_SETTLED = ("enough", "none")
#: A sentence names at most so many outputs or inputs.
_MOST_NAMED = 3
#: The sentences on a decision name at most so many options.
_MOST_OPTIONS = 6
#: A surrogate that misses this share of the variance explains none to speak of.
ALL_MISSED = 0.995


def summary_sentence(result: ResultRecord, output: str) -> str:
    """Give an output's mean and standard deviation, or an event's probability."""
    summary = result.summaries.get(output)
    if not summary:
        return ""
    name = output_name(result, output)
    if output in result.derived:
        name += f" ({result.derived[output]})"
    if summary.event:
        return f"The probability of {name} is {both_spans(summary.mean, in_percent=True)}."
    unit = unit_of(result, output)
    start = "Over the runs that succeeded, the" if dropped_runs(result, output) else "The"
    mean = f"{start} mean of {name} is {both_spans(summary.mean, unit=unit)}"
    if summary.sd.estimate is None:
        return f"{mean}, and it may have no finite variance."
    return f"{mean}, and its standard deviation is {both_spans(summary.sd, unit=unit)}."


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
        return f"{weights} No run differs from another in {listed(result.constant_outputs)}."
    return weights


def screening_sentence(result: ResultRecord, output: str) -> str:
    """Count one output's verdicts against the threshold."""
    screening = result.screening.get(output)
    if not screening:
        return ""
    verdicts = list(screening.verdicts.values())
    counts = [
        f"{count} {one if count == 1 else several}" if count else none
        for count, none, one, several in (
            (
                verdicts.count("matters"),
                "no input is shown to matter",
                "input matters",
                "inputs matter",
            ),
            (
                verdicts.count("negligible"),
                "none is shown to be negligible",
                "is negligible",
                "are negligible",
            ),
            (verdicts.count("undecided"), "none is undecided", "is undecided", "are undecided"),
        )
    ]
    words = paragraph(
        f"Against a threshold of {result.settings['threshold']:g} for the total index,",
        f"{listed(counts)}, {condition(result)}.",
        f"These verdicts hold together with {confidence(result)} confidence, so they use wider",
        "intervals than the table has.",
        _undecided_intervals(screening),
    )
    redundant = [name for name, verdict in screening.verdicts.items() if verdict == "redundant"]
    if redundant:
        words += f" {listed(redundant, 6)} stand in for each other, so do not fix them all."
    if screening.negligible_upper is not None and len(screening.negligible_set) > 1:
        _, bound = outwards(0, screening.negligible_upper)
        group = listed(screening.negligible_set, 6)
        words += f" The total index of {group}, taken as one group, is at most {bound}."
    return words


def _undecided_intervals(screening: Screening) -> str:
    """Give the simultaneous intervals of the undecided targets that come nearest to mattering."""
    undecided = [name for name, verdict in screening.verdicts.items() if verdict == "undecided"]
    undecided.sort(key=screening.intervals.__getitem__, reverse=True)
    spans = []
    for name in undecided[:_MOST_NAMED]:
        lower, upper = screening.intervals[name]
        spans.append(f"{' to '.join(outwards(lower, upper))} for {listed([name])}")
    if not spans:
        return ""
    rest = " The others are in result.json, under screening." if undecided[_MOST_NAMED:] else ""
    return f"Among the undecided, those intervals are {'; '.join(spans)}.{rest}"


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
        f"These inputs are below {threshold}, {condition(result)}: {listed(negligible, 8)}. The "
        f"verdicts hold together with {confidence(result)} confidence."
    )


def within_sentence(result: ResultRecord, within: Within) -> str:
    """Say which narrower range the result is for, and how the variances change there."""
    ranges = listed([f"{name} ({part})" for name, part in within.ranges.items()], 9)
    counts = f"{within.runs:,} of the {within.of_runs:,} runs"
    sentences = [f"These results are for a narrower range of {ranges}, which holds {counts}."]

    ratios = within.variance_ratio
    steps = {name for series in result.series for name in series.outputs}
    outputs = [name for name in varying_outputs(result) if name in ratios]
    named = [name for name in outputs if name not in steps][:_MOST_NAMED]
    for name in named:
        if span(ratios[name]) != UNBOUNDED:
            ratio = both_spans(ratios[name], in_percent=True)
            sentences.append(f"The variance of {name} is {ratio} of that over the whole range.")
    others = list(filter(None, (ratios[name].estimate for name in outputs if name not in named)))
    if others:
        whose = "The other outputs" if named else "The outputs"
        shares = " to ".join(dict.fromkeys(f"{share:.0%}" for share in (min(others), max(others))))
        sentences.append(f"{whose} have about {shares} of their variance over the whole range.")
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
        verdict = (
            f"{best} {has_best_mean}, {condition(result)}. Its lead over the next best is {lead}"
        )
    else:
        verdict = f"the runs leave open which {has_best_mean}: the lead of {best} is {lead}"
    chance = both_spans(decision.probability_best[best], in_percent=True)
    top = ranked_values(decision)[0]
    return paragraph(
        f"Among {listed(decision.options, _MOST_OPTIONS)}, {verdict}.",
        _means_sentence(result, decision.options),
        f"The share of cases in which {best} turns out best is {chance}.",
        f"The value of knowing every input before you choose is {both_spans(decision.all_inputs)},",
        f"and that of knowing {listed([top.input])} alone is {both_spans(top)}.",
        "The means are those of the runs that succeeded." if dropped_runs(result, best) else "",
    )


def _means_sentence(result: ResultRecord, options: list[str]) -> str:
    """Give the mean of each option, if they are few."""
    if len(options) > _MOST_OPTIONS or not all(name in result.summaries for name in options):
        return ""
    means = [f"{span(result.summaries[name].mean)} for {listed([name])}" for name in options]
    return f"The means are {'; '.join(means)}."


def quality_sentence(result: ResultRecord, output: str) -> str:
    """Give the surrogate's error and the intervals' width, and say whose they are."""
    error = result.surrogate_error.get(output)
    width = result.width.get(output)
    if error is None or width is None:
        return ""
    whose = " of the total indices" if result.first_order else ""
    smooth = ""
    if result.allows_for_unseen and width.smooth_mean is not None:
        smooth = f" ({_width_in_words(width.smooth_mean)} if smooth)"
    return (
        f"For {output_name(result, output)}, the surrogate (a model fitted to the runs) misses "
        f"{missed_share(result, error)}, and the intervals{whose} are "
        f"{_width_in_words(width.mean)} wide on average{smooth}."
    )


def missed_share(result: ResultRecord, error: float) -> str:
    """Word a surrogate's error. In the view of an aggregate, it is that of the worst output."""
    if not is_aggregate_view(result):
        return f"{'all' if error >= ALL_MISSED else percent(error)} of the variance"
    part = "output"
    if result.aggregation == "variance":
        part = "cell" if any(series.grid for series in result.series) else "step"
    return f"{'up to all' if error >= ALL_MISSED else at_most(error)} of each {part}'s variance"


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
    if is_settled(width) and not result.allows_for_unseen:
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
    if whole.aggregation == "variance" or not (width and widths) or is_settled(width):
        return whole, whole.outputs[0]

    # A mean over unlike outputs borrows the advice of one of them, so that one is named.
    def likeness(name: str) -> tuple[bool, bool, float]:
        other = widths[name]
        return _action(other) == _action(width), other.advice == width.advice, other.mean

    return result, max(widths, key=likeness)


def is_settled(width: Width | None) -> bool:
    """Tell whether the advice on some intervals asks for nothing more."""
    return width is not None and _action(width) in _SETTLED


def _action(width: Width) -> str | None:
    return width.step.action if width.step else None
