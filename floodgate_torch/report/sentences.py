"""A result in the reader's words. docs/method.md has our own."""

from collections.abc import Sequence

import numpy as np

from floodgate_torch.report.tables import above, below, decimals, places_for_two_digits, ranked
from floodgate_torch.results.record import Interval, ResultRecord
from floodgate_torch.results.views import aggregated_outputs, main_series, overall, varying_outputs
from floodgate_torch.runs.outputs import OutputSpec

_VERBS = {
    "total": "is involved in",
    "first": "alone explains",
    "shapley": "accounts for",
    "interaction": "together make",
}
_MOST_TIERS, _SMALL = 5, 0.01


def confidence(result: ResultRecord) -> str:
    return f"{100 * (1 - result.alpha):g}%"


def percent(share: float) -> str:
    """With two digits, down to a thousandth of a percent."""
    if 0 <= share < 1e-5:
        return "under 0.001%"
    return f"{100 * share:.{places_for_two_digits(100 * share)}f}%"


def joined(names: Sequence[str], most: int = 4) -> str:
    """Names that hold commas are quoted."""
    names = [f'"{name}"' if "," in name else name for name in names]
    if len(names) > most:
        return f"{', '.join(names[: most - 1])} and {len(names) - most + 1} others"
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]}"


def headline(result: ResultRecord) -> str:
    sets = f" in {result.blocks:,} independent sets" if result.blocks < result.rows else ""
    rows = "base points" if result.method == "pick_freeze" else "runs"
    method = "" if result.method == "anchored" else f", by the method {result.method}"
    draft = ", under drafted distributions" if "draft" in result.provenance.get("law", {}) else ""
    mean = ", for the mean response" if result.settings.get("mean_response") else ""
    part = " in a narrower range" if result.within else ""
    source = f"{result.rows:,} {rows}{part}{sets}{method}{draft}{mean}"
    return f"{confidence(result)} confidence intervals from {source}"


def blind_spot_share(result: ResultRecord) -> str:
    if result.blind_spot is None or result.method == "plugin":
        return ""
    share = float(above(100 * result.blind_spot, places_for_two_digits(100 * result.blind_spot)))
    return f"{share:.{places_for_two_digits(share)}f}%"


def blind_spot_sentence(result: ResultRecord) -> str:
    return (share := blind_spot_share(result)) and (
        f"Blind spot: these runs can have missed up to {share} of the input space, and an effect "
        "confined to so small a part may not show."
    )


def quality(result: ResultRecord, output: str) -> str:
    """The surrogate's error, or for an aggregate its largest; and the intervals' width."""
    error, width = result.surrogate_error.get(output), result.width.get(output)
    if error is None or width is None:
        return ""
    whose = "the hardest output's" if result.aggregation and not result.aggregates else "the"
    return (
        f"The surrogate (a model fitted to the runs) misses {percent(error)} of {whose} variance. "
        f"The intervals are {width.mean:.2g} wide on average."
    )


def finding(result: ResultRecord, output: str) -> str:
    """What the inputs do, and what chance does."""
    if not (noise := result.noise.get(output)) or not noise.estimate:
        return _of_inputs(result, output)
    span = f"{below(100 * noise.lower, 0)}% to {above(100 * noise.upper, 0)}%"
    whose = "a single run's" if result.settings.get("mean_response") else "the"
    return f"{_of_inputs(result, output)} Noise makes {span} of {whose} variance."


def _of_inputs(result: ResultRecord, output: str) -> str:
    """The ranking, and what dependent inputs do together, which their own indices leave out."""
    own = [each for each in result.dependent_groups if each.output == output]
    own = [] if output in result.constant_outputs else sorted(own, key=lambda each: -each.lower)[:3]
    groups = (
        f"{joined(each.inputs)} depend on each other, and together are involved in "
        f"{below(100 * each.lower, 0)}% to {above(100 * each.upper, 0)}%."
        for each in own
    )
    if not own:
        return _ranking(result, output)
    caveat = "Each one's own index leaves out what they have in common."
    parts = [_ranking(result, output), " ".join([*groups, caveat])]
    leads = all(own[0].lower > each.upper for each in result.intervals if each.output == output)
    return " ".join(parts[::-1] if leads else parts)


def _ranking(result: ResultRecord, output: str) -> str:
    """Which targets are ahead of which. Two intervals that are apart err at most by alpha."""
    order = [own[0] for own in ranked(result, output)]
    whose = f"the surrogate of {output}" if result.method == "plugin" else output
    top = max(order, key=lambda interval: interval.lower)
    if output in result.constant_outputs:
        return f"{output} is the same in every run, so no input matters for it."
    if top.index == "interaction" and max(each.upper for each in order) < _SMALL:
        return f"No pair acts together on {whose}: each makes less than 1% of the variance."
    places = min(2, places_for_two_digits(100 * (top.upper - top.lower)))
    span = f"{below(100 * top.lower, places)}% to {above(100 * top.upper, places)}%"
    share = f"{_VERBS[top.index]} {span} of the variance"
    behind = [each.input for each in order if each.upper < top.lower]
    what = "pairs" if top.index == "interaction" else "inputs"
    if len(order) == 1:
        return f"For {whose}, {joined([top.input])} {share}."
    if not behind and top.lower > 0 and max(i.upper - i.lower for i in order) < 0.1:
        return f"For {whose}, the {what} matter about equally: {joined([top.input])} {share}."
    if not behind:
        return f"The intervals are too wide to rank the {what} of {whose}."
    tiers, level = _tiers(order), f"at {confidence(result)} confidence"
    if len(tiers) > 1 and len(tiers[0]) < max(4, len(order) / 2):
        ranking = f"{_in_tiers(tiers)} ({level} in each comparison)"
        return f"For {whose}, {ranking}. {joined([top.input])} {share}."
    alternatives = [each.input for each in order if each is not top and each.input not in behind]
    but, leader = (
        f", but not of {joined(alternatives)}" if alternatives else "",
        joined([top.input]),
    )
    return f"For {whose}, {leader} is ahead of {joined(behind)} {level}{but}. {leader} {share}."


def _tiers(order: Sequence[Interval]) -> list[list[str]]:
    """Cut wherever every interval before lies above every one after."""
    tiers: list[list[str]] = [[]]
    for at, interval in enumerate(order):
        if at and len(tiers) < _MOST_TIERS:
            least = min(each.lower for each in order[:at])
            # An order among inputs that hardly matter is of no use.
            if least > max(each.upper for each in order[at:]) and least > _SMALL:
                tiers.append([])
        tiers[-1].append(interval.input)
    return tiers


def _in_tiers(tiers: list[list[str]]) -> str:
    first, *middle, last = tiers
    verb = "is" if len(first) == 1 else "are"
    rest = joined(last) if len(last) <= 3 else f"the other {len(last)}"
    if not middle:
        return f"{joined(first)} {verb} ahead of {rest}"
    order = "; ".join(f"then {each}" for each in [*map(joined, middle), rest])
    return f"{joined(first)} {verb} ahead; {order}"


def overview(result: ResultRecord) -> str:
    """The finding over many outputs."""
    whole = overall(result)
    return (
        finding(whole, whole.outputs[0]) if whole else finding(result, varying_outputs(result)[0])
    )


def aggregation_sentence(result: ResultRecord) -> str:
    count, constant = len(aggregated_outputs(result)), len(result.constant_outputs)
    aside = f" Set aside, as constant: {joined(result.constant_outputs)}." if constant else ""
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
        f"{verdicts.count('negligible')} negligible, {verdicts.count('undecided')} undecided."
    )
    if redundant := [name for name, own in screening.verdicts.items() if own == "redundant"]:
        text += f" {joined(redundant, 6)} stand in for each other: do not fix them all."
    if screening.negligible_upper is None:
        return text
    bound = above(screening.negligible_upper, decimals(result, output))
    return f"{text} Taken as one group, {joined(screening.negligible_set, 6)}: at most {bound}."


def screening_of_all(result: ResultRecord) -> str:
    """Which targets can be fixed, whichever output one cares about."""
    verdicts = [
        result.screening[o].verdicts for o in varying_outputs(result) if o in result.screening
    ]
    if not verdicts:
        return ""
    never = [name for name in verdicts[0] if all(own[name] == "negligible" for own in verdicts)]
    names = joined(never, 8) if never else "none"
    return (
        f"Below the threshold of {result.settings['threshold']:g} for every output, with "
        f"{confidence(result)} confidence in all verdicts at once: {names}."
    )


def advice(result: ResultRecord, output: str) -> tuple[str, str]:
    """The words, and apart from them what is to be typed."""
    width = result.width.get(output)
    command = width.step.command if width and width.step else ""
    return width.advice.removesuffix(command).strip() if width else "", command
