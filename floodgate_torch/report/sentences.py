"""A result as people read it: ranked, rounded and put into sentences."""

import math
from collections import Counter
from collections.abc import Sequence

from floodgate_torch.names import positions
from floodgate_torch.results.record import Interval, ResultRecord

INDEX_NAMES = {"total": "total index", "first": "first-order index"}


def chosen_output(result: ResultRecord, output: str | None) -> str:
    return result.outputs[0 if output is None else positions([output], result.outputs, "output")[0]]


def ranked(result: ResultRecord, output: str) -> list[list[Interval]]:
    """Each target's intervals (total before first-order), the largest target first."""
    targets: dict[str, list[Interval]] = {}
    for interval in result.intervals:
        if interval.output == output:
            targets.setdefault(interval.input, []).append(interval)
    return sorted(targets.values(), key=lambda own: (-(own[0].estimate or 0), -own[0].upper))


def decimals(result: ResultRecord, output: str) -> int:
    """Enough places to show the typical width with two digits."""
    widths = sorted(i.upper - i.lower for i in result.intervals if i.output == output)
    return min(7, max(3, _places_for_two_digits(widths[len(widths) // 2])))


def rounded(interval: Interval, places: int) -> tuple[str, str, str]:
    """The estimate and the ends. The ends are rounded outwards, so that they still hold."""
    estimate = "-" if interval.estimate is None else f"{interval.estimate:.{places}f}"
    return estimate, below(interval.lower, places), above(interval.upper, places)


def below(value: float, places: int) -> str:
    return f"{math.floor(value * 10**places) / 10**places:.{places}f}"


def above(value: float, places: int) -> str:
    return f"{math.ceil(value * 10**places) / 10**places:.{places}f}"


def confidence(result: ResultRecord) -> str:
    return f"{100 * (1 - result.alpha):g}%"


def runs_noun(result: ResultRecord) -> str:
    """With folds every run is analysed, and none is held out."""
    return "runs" if result.provenance.get("folds", 1) > 1 else "held-out runs"


def _places_for_two_digits(value: float) -> int:
    return max(0, 1 - math.floor(math.log10(max(value, 1e-9))))


def blind_spot_sentence(result: ResultRecord) -> str:
    if result.blind_spot is None or result.method == "plugin":
        return ""
    percent = float(above(100 * result.blind_spot, _places_for_two_digits(100 * result.blind_spot)))
    return (
        "Blind spot: these runs can have missed up to "
        f"{percent:.{_places_for_two_digits(percent)}f}% "
        "of the input space, and an effect confined to so small a part may not show."
    )


def headline(result: ResultRecord) -> str:
    blocks = f" in {result.blocks:,} blocks" if result.blocks < result.rows else ""
    rows = "base points" if result.method == "pick_freeze" else runs_noun(result)
    draft = ", under a drafted law" if "draft" in result.provenance.get("law", {}) else ""
    source = f"{result.rows:,} {rows}{blocks}{draft}"
    return f"{confidence(result)} intervals by {result.method}, from {source}"


def quality(result: ResultRecord, output: str) -> str:
    """The surrogate's error, and the share of the width that it causes."""
    eps2, width = result.surrogate_error.get(output), result.width.get(output)
    if eps2 is None or width is None:
        return ""
    return (
        f"Surrogate error eps2 = {eps2:.2g}. Mean width {width.mean:.2g}: "
        f"{width.surrogate_share:.0%} from the surrogate, {width.sampling_share:.0%} from sampling."
    )


def _joined(names: Sequence[str], most: int = 6) -> str:
    if len(names) > most:
        return f"{', '.join(names[: most - 1])} and {len(names) - most + 1} others"
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]}"


def finding(result: ResultRecord, output: str) -> str:
    """What matters most for one output, claiming no order that the intervals do not show."""
    order = [own[0] for own in ranked(result, output)]
    top = max(order, key=lambda interval: interval.lower)
    whose = f"the surrogate of {output}" if result.method == "plugin" else output
    if top.lower == 0 and top.upper > 0.05:
        return f"These runs cannot tell which inputs matter for {whose}: every interval reaches 0."
    places = max(0, min(2, decimals(result, output) - 3))
    span = f"{below(100 * top.lower, places)}% to {above(100 * top.upper, places)}%"
    verb = "is involved in" if top.index == "total" else "alone explains"
    rivals = [each.input for each in order if each is not top and each.upper >= top.lower]
    if len(order) == 1:
        return f"{top.input} {verb} {span} of the variance of {whose}."
    if rivals:
        text = (
            f"{top.input} {verb} {span} of the variance of {whose}; "
            f"{_joined(rivals)} may matter as much or more."
        )
    else:
        text = f"{top.input} matters most for {whose}: it {verb} {span} of the variance."
    small = [each.input for each in order if each.upper < 0.01 and each.index == "total"]
    return text + (f" Below 1% each: {_joined(small)}." if small else "")


def overview(result: ResultRecord) -> str:
    """Which targets lead, over many outputs."""
    leaders: Counter[str] = Counter()
    for output in result.outputs:
        top = max((own[0] for own in ranked(result, output)), key=lambda interval: interval.lower)
        leaders[top.input] += top.lower > 0
    counts = [f"{name} for {count}" for name, count in leaders.most_common() if count]
    if not counts:
        return "These runs cannot tell which inputs matter: every interval reaches 0."
    return (
        f"Of {len(result.outputs)} outputs, the largest sure effect is that of {_joined(counts)}."
    )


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
    if screening.negligible_upper is None:
        return text
    bound = above(screening.negligible_upper, decimals(result, output))
    return f"{text} Taken as one group, {_joined(screening.negligible_set)}: at most {bound}."


def table(result: ResultRecord, output: str) -> tuple[list[str], list[list[str]]]:
    """The header and the ranked rows for one output."""
    order, places = ranked(result, output), decimals(result, output)
    screening = result.screening.get(output)
    header = ["input"]
    for interval in order[0]:
        header += [INDEX_NAMES[interval.index].removesuffix(" index"), "lower", "upper"]
    rows = [[own[0].input, *(text for i in own for text in rounded(i, places))] for own in order]
    if screening:
        return [*header, "verdict"], [[*row, screening.verdicts[row[0]]] for row in rows]
    return header, rows
