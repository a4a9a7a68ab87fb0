"""Tables of answers, which each medium sets in columns of its choice."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from floodgate_torch.report.ranking import MOST_UNFOLDED, Ranking
from floodgate_torch.report.sentences import ranked_values
from floodgate_torch.report.wording import (
    DIRECTIONS,
    INDEX_WORDS,
    MOST_PLACES,
    Printed,
    capitalized,
    index_name,
    label_of,
    label_with_unit,
    listed,
    output_name,
    outwards,
    printed_amount,
    printed_index,
    target_noun,
)
from floodgate_torch.results.answers import Answer, Decision, Estimate, Interval
from floodgate_torch.results.record import ResultRecord
from floodgate_torch.results.views import effects_on

_QUANTILE_NAMES = {"0.05": "5% quantile", "0.5": "median", "0.95": "95% quantile"}


class Cells(NamedTuple):
    """A table as plain text."""

    header: list[str]
    rows: list[list[str]]


class Row(NamedTuple):
    """One row of a table of answers.

    Attributes:
        names: What the row is about, with one entry for each of the table's `name_columns`.
        answers: Its numbers, with one entry for each of the table's `answer_columns`.
        intervals: The same answers unrounded, if they are indices.
        verdict: The word in the table's `verdict_column`.
    """

    names: list[str]
    answers: list[Printed]
    intervals: Sequence[Interval] = ()
    verdict: str = ""


@dataclass(frozen=True)
class Table:
    """Answers with their two intervals.

    Attributes:
        caption: What the table holds.
        has_smooth: Whether the smooth intervals differ from the others, and so are shown.
        verdict_column: The heading of a last column of words, if it has one.
        unfolded: The page folds away the rows past so many.
    """

    caption: str
    name_columns: list[str]
    answer_columns: list[str]
    rows: list[Row]
    has_smooth: bool
    verdict_column: str = ""
    unfolded: int = MOST_UNFOLDED

    @property
    def holds_indices(self) -> bool:
        """Whether its answers lie between 0 and 1 and are ranked, unlike amounts in any units."""
        return bool(self.rows[0].intervals)

    def cells(self) -> Cells:
        """Set the table for a terminal, with a column for each end of the default interval."""
        per_answer = 4 if self.has_smooth else 3
        header = []
        for name in self.answer_columns:
            header += [name, "lower", "upper", "smooth interval"][:per_answer]
        rows = []
        for row in self.rows:
            cells = []
            for estimate, lower, upper, *smooth in row.answers:
                cells += [estimate, lower, upper, " to ".join(smooth)][:per_answer]
            rows.append(cells)
        return self._framed(header, rows)

    def brief_cells(self) -> Cells:
        """Set it for a narrow terminal, with both intervals of each answer but no estimates."""
        per_answer = 2 if self.has_smooth else 1
        header = []
        for name in self.answer_columns:
            header += [name, "if smooth"][:per_answer]
        rows = []
        for row in self.rows:
            cells = []
            for _, *ends in row.answers:
                cells += [" to ".join(ends[:2]), " to ".join(ends[2:])][:per_answer]
            rows.append(cells)
        return self._framed(header, rows)

    def spans(self, level: str, to: str = " to ") -> Cells:
        """Set the table for a page or a paper, with each interval in one cell."""
        per_answer = 3 if self.has_smooth else 2
        header = []
        for name in self.answer_columns:
            header += [name, f"{level} interval", "if smooth"][:per_answer]
        rows = []
        for row in self.rows:
            cells = []
            for estimate, *ends in row.answers:
                spans = [to.join(ends[:2]), to.join(ends[2:])]
                cells += [estimate, *spans][:per_answer]
            rows.append(cells)
        return self._framed(header, rows)

    def _framed(self, header: list[str], numbers: list[list[str]]) -> Cells:
        """Put the names before the numbers, and any verdicts after them."""
        rows = [[*row.names, *cells] for row, cells in zip(self.rows, numbers, strict=True)]
        if self.verdict_column:
            header = [*header, self.verdict_column]
            rows = [[*cells, row.verdict] for row, cells in zip(self.rows, rows, strict=True)]
        return Cells([*self.name_columns, *header], rows)

    def rest_in_words(self, shown: int) -> str:
        """Count the rows past so many. Of indices, say how large they can be."""
        rest = self.rows[shown:]
        if not self.holds_indices:
            return f"{len(rest):,} more"
        bounds = []
        for kind in zip(*(row.intervals for row in rest), strict=True):
            _, upper = outwards(0, max(interval.upper for interval in kind))
            _, smooth = outwards(0, max(interval.smooth_upper for interval in kind))
            if_smooth = f" ({smooth} if smooth)" if smooth != upper else ""
            bounds.append(f"{index_name(kind[0].index)} at most {upper}{if_smooth}")
        noun = self.name_columns[0] + ("s" if len(rest) > 1 else "")
        return f"{len(rest):,} more {noun}: {'; '.join(bounds)}"


def index_caption(ranking: Ranking, shown: int) -> str:
    """Say which indices a figure or a table holds, if it has so many rows."""
    targets = ranking.targets
    kinds = " and ".join(index_name(interval.index) for interval in targets[0])
    noun = target_noun(targets[0][0].index)
    which = f"each {noun}"
    if shown < len(targets):
        which = f"the {shown} {noun}s of {len(targets):,} with the largest estimates"
    return f"{capitalized(kinds)} of {which} for {label_of(ranking.result, ranking.output)}"


def index_table(ranking: Ranking, first_order: bool = False, most: int | None = None) -> Table:
    """Tabulate the `most` largest targets. The kind of index that ranks them comes first."""
    result = ranking.result
    column = ranking.column
    order = [target[column:] + target[:column] for target in ranking.rows(first_order)][:most]
    kinds = [interval.index for interval in order[0]]
    # Two places do for an output whose intervals are all wide.
    narrowest = min(index.smooth_upper - index.smooth_lower for target in order for index in target)
    places = MOST_PLACES if narrowest < 0.1 else 2
    screening = result.screening.get(ranking.output)
    rows = []
    for intervals in order:
        target = intervals[0].input
        answers = [printed_index(interval, places) for interval in intervals]
        verdict = screening.verdicts[target] if screening else ""
        rows.append(Row([target], answers, intervals, verdict))
    caption = index_caption(ranking, len(rows))
    if kinds[0] in INDEX_WORDS:
        caption += f", as shares of {INDEX_WORDS[kinds[0]].whole}"
    return Table(
        caption,
        [target_noun(kinds[0])],
        [index_name(kind).split()[0] for kind in kinds],
        rows,
        result.allows_for_unseen,
        verdict_column="verdict" if screening else "",
        unfolded=ranking.unfolded,
    )


def effect_tables(result: ResultRecord, output: str) -> Iterator[Table]:
    """Tabulate how each leading input moves an output, if the result knows that of any."""
    rows = [
        Row(
            [effect.input], [printed_amount(change)], verdict=DIRECTIONS[effect.direction] or "open"
        )
        for effect in effects_on(result, output)
        if (change := effect.change)
    ]
    if not rows:
        return
    caption = (
        f"Change in the mean of {label_with_unit(result, output)}, from the lowest quarter of each "
        "leading input to its highest"
    )
    has_smooth = result.allows_for_unseen
    yield Table(caption, ["input"], ["change"], rows, has_smooth, "direction, if smooth")


def worth_table(result: ResultRecord, decision: Decision) -> Table:
    """Tabulate what it is worth to know all the inputs, and each target."""
    values = ranked_values(decision)
    finest = max(value.upper or value.smooth_upper or 0 for value in values) / 10**4
    rows = [Row([value.input], [printed_amount(value, finest)]) for value in values]
    rows.insert(0, Row(["all inputs"], [printed_amount(decision.all_inputs, finest)]))
    caption = "What it is worth to know all inputs (EVPI) or one input (EVPPI) before the choice"
    return Table(caption, ["input"], ["worth knowing"], rows, result.allows_for_unseen)


def option_table(result: ResultRecord, decision: Decision) -> Table:
    """Tabulate each option's mean and its chance to turn out best, and the lead of the best."""
    answers = [(decision.best, "lead over the next", decision.lead)]
    for option, chance in decision.probability_best.items():
        if option in result.summaries:
            answers.append((option, "mean", result.summaries[option].mean))
        answers.append((option, "chance to be best", chance))
    rows = [Row([option, name], [printed_amount(answer)]) for option, name, answer in answers]
    caption = "The options' means, and how often each turns out best"
    return Table(caption, ["option", "quantity"], ["estimate"], rows, result.allows_for_unseen)


def ratio_table(result: ResultRecord, outputs: Sequence[str]) -> Table:
    """Tabulate how a narrower range changes the variances of some outputs."""
    ratios = result.within.variance_ratio if result.within else {}
    rows = [
        Row([output_name(result, output)], [printed_amount(ratios[output])])
        for output in outputs
        if output in ratios
    ]
    caption = "Each output's variance in the narrower range, as a share of that overall"
    return Table(caption, ["output"], ["share"], rows, result.allows_for_unseen)


def statistics_of(result: ResultRecord, output: str) -> dict[str, Estimate]:
    """Name an output's statistics, from its mean. An aggregate has none."""
    summary = result.summaries.get(output)
    if not summary:
        return {}
    if summary.event:
        return {"probability": summary.mean}
    quantiles = {_QUANTILE_NAMES[level]: answer for level, answer in summary.quantiles.items()}
    return {"mean": summary.mean, "standard deviation": summary.sd, **quantiles}


def summary_table(result: ResultRecord, outputs: Sequence[str]) -> Table:
    """Tabulate the mean, the standard deviation and the quantiles of some outputs."""
    rows = []
    for output in outputs:
        answers = statistics_of(result, output)
        name = label_with_unit(result, output)
        rows += [Row([name, kind], [printed_amount(answer)]) for kind, answer in answers.items()]
    caption = "Means, standard deviations and quantiles of the outputs"
    table = Table(caption, ["output", "statistic"], ["estimate"], rows, result.allows_for_unseen)
    # Three outputs are shown whole.
    return replace(table, unfolded=3 * (2 + len(_QUANTILE_NAMES)))


def other_tables(result: ResultRecord) -> dict[str, Table]:
    """Make a table of each quantity that no other function words, and title it by its name."""
    by_quantity = defaultdict(list)
    for answer in result.other_answers:
        by_quantity[answer.quantity].append(answer)
    tables = {}
    for quantity, answers in by_quantity.items():
        title = capitalized(quantity.replace("_", " "))
        names = [_names_in_row(result, answer) for answer in answers]
        columns = [column for column in names[0] if any(row[column] for row in names)]
        rows = [
            Row([row[column] for column in columns], [printed_amount(answer)])
            for row, answer in zip(names, answers, strict=True)
        ]
        tables[quantity] = Table(title, columns, ["estimate"], rows, result.allows_for_unseen)
    return tables


def _names_in_row(result: ResultRecord, answer: Answer) -> dict[str, str]:
    several = "all outputs" if answer.series is None else result.series[answer.series].name
    return {
        "output": output_name(result, answer.output) or several,
        "input": listed(answer.members) if answer.members else answer.target,
        "kind": answer.kind,
    }
