"""Fit a result on one screen of text."""

import io
import re
import textwrap
from collections.abc import Iterator
from typing import NamedTuple

import rich.table
from rich import box
from rich.console import Console
from rich.text import Text

from floodgate_torch.report.caveats import allowance, headline, went_on_sentences
from floodgate_torch.report.findings import Finding, finding
from floodgate_torch.report.ranking import ranking_of
from floodgate_torch.report.sections import Section, index_section, outline
from floodgate_torch.report.sentences import (
    advice,
    advised_subject,
    aggregation_sentence,
    quality_sentence,
    screening_of_all,
)
from floodgate_torch.report.tables import Cells, Table, index_table
from floodgate_torch.report.wording import output_name, outwards, paragraph, place_in_words
from floodgate_torch.results.answers import Interval
from floodgate_torch.results.arrays import maps
from floodgate_torch.results.record import ResultRecord
from floodgate_torch.results.views import (
    FEW_OUTPUTS,
    MOST_SUBJECTS,
    aggregated_outputs,
    beside_overall,
    has_many_outputs,
    leading_subjects,
    overall,
    varying_outputs,
)


class _Grid(NamedTuple):
    """A table, in some layouts from the fullest. The first that fits the screen is set."""

    table: Table
    layouts: list[Cells]
    rows: int


#: Words are wrapped, a `Text` stays on one line, and a table is set. Empty words are skipped.
_Part = str | Text | _Grid
_BULLET = "- "
_BLANK_LINE = " "
_BAR_LENGTH = 20
#: The tables of the single outputs share so many rows.
_MOST_ROWS = 21
_MOST_OPENING_ROWS = 10
_MOST_NOTES = 3
#: A line must not end between a flag and its number.
_FLAG_BEFORE_NUMBER = re.compile(r"(--[a-z-]+) (?=\d)")
_UNBROKEN_SPACE = "\0"


def as_text(
    result: ResultRecord, width: int = 100, encoding: str = "utf-8", warned: bool = False
) -> str:
    """Put the findings first, and the warnings last, where the eye ends.

    Args:
        warned: The warnings were printed already, so only count them.
    """
    is_unicode = encoding.lower().startswith("utf")
    parts = [*_answers(result, bars=is_unicode), *_caveats(result, warned)]
    text = "\n".join(line.rstrip() for part in parts if part for line in _lines(part, width))
    text = re.sub(r"\n{3,}", "\n\n", text)
    return text if is_unicode else text.replace("─", "-")


def _answers(result: ResultRecord, bars: bool) -> Iterator[_Part]:
    sections = [section for section in outline(result) if section.finding or section.table]
    opening = [section for section in sections if not section.closes]
    for section in opening:
        yield from _section(section, _MOST_OPENING_ROWS)

    outputs = varying_outputs(result)
    whole = overall(result) if has_many_outputs(result) else None
    if any(section.table for section in opening):
        # Another question has taken the room for tables.
        for view, output in leading_subjects(result)[:FEW_OUTPUTS]:
            words = finding(ranking_of(view, output))
            yield from [words.brief] if result.decisions else _finding_lines(words)
            yield _BLANK_LINE
    elif whole:
        yield from _many_outputs(result, whole, bars)
    else:
        yield from _single_outputs(result, outputs, bars)

    for section in sections[len(opening) :]:
        yield _BLANK_LINE
        yield from _section(section, _MOST_ROWS)


def _single_outputs(result: ResultRecord, outputs: list[str], bars: bool) -> Iterator[_Part]:
    """Give the findings for a few outputs, and then their tables."""
    sections = [index_section(result, output) for output in outputs[:MOST_SUBJECTS]]
    for section in sections:
        yield from _finding(section)
    telling = [section for section in sections if not section.says_nothing]
    for section in telling:
        if len(sections) > 1:
            yield f"{section.title}:"
        yield from _numbers(section, _MOST_ROWS // len(telling), bars)


def _many_outputs(result: ResultRecord, whole: ResultRecord, bars: bool) -> Iterator[_Part]:
    """Show the derived outputs, the aggregate, and what that would hide."""
    derived = [output for output in varying_outputs(result) if output in result.derived]
    yield from _single_outputs(result, derived, bars)
    beside = [subject for subject in beside_overall(result) if subject[1] not in derived]
    rankings = [ranking_of(*subject) for subject in beside[:MOST_SUBJECTS]]
    if whole.aggregation == "variance":
        yield from _overview(result, whole)
        yield from (finding(ranking).brief for ranking in rankings[:FEW_OUTPUTS])
    else:
        # A mean over unlike outputs says less than each of them does.
        for ranking in rankings:
            yield from (*_finding_lines(finding(ranking)), _BLANK_LINE)
        yield from _overview(result, whole)


def _section(section: Section, most_rows: int) -> Iterator[_Part]:
    yield from _finding(section)
    if section.finding and section.table:
        yield f"{section.table.caption}:"
    yield from _numbers(section, most_rows)


def _finding(section: Section) -> Iterator[_Part]:
    yield from _finding_lines(section.finding or Finding(f"{section.title}:"))
    yield from (section.remark if section.says_nothing else "", _BLANK_LINE)


def _finding_lines(words: Finding) -> Iterator[str]:
    rest = paragraph(words.qualifier, words.closing)
    if not words.points:
        yield paragraph(words.opening, rest)
        return
    yield words.opening
    yield from (_BULLET + item for item in words.items)
    yield rest


def _numbers(section: Section, most_rows: int, bars: bool = False) -> Iterator[_Part]:
    if table := section.table:
        layouts = [table.cells(), table.brief_cells()]
        if bars and len(table.answer_columns) == 1:
            with_bars = table.cells()
            for line, row in zip(with_bars.rows, table.rows, strict=True):
                line.append(_bar(row.intervals[0]))
            layouts.insert(0, with_bars)
        yield from _table(table, layouts, most_rows)
    yield from (section.table_note, section.remark, _BLANK_LINE)


def _overview(result: ResultRecord, whole: ResultRecord) -> Iterator[_Part]:
    """Show the aggregate of many outputs, and the output in which each target matters most."""
    ranking = ranking_of(whole, whole.outputs[0])
    table = index_table(ranking)
    peaks = _peaks(result, ranking.order[0].index)
    layouts = [table.cells(), table.brief_cells()]
    for cells in layouts if peaks else ():
        cells.header.extend(["shows most in", "there"])
        for line in cells.rows:
            if peak := peaks.get(line[0]):
                ends = outwards(peak.lower, peak.upper, 2 if peak.lower > 0.01 else 3)
                line += [_place_in_words(result, peak.output), " to ".join(ends)]
    yield from (finding(ranking).brief, _BLANK_LINE)
    if not ranking.says_nothing:
        yield from _table(table, [*layouts, table.brief_cells()], _MOST_OPENING_ROWS)
    yield from (_BLANK_LINE, screening_of_all(result))
    where = "result.nc has" if maps(result) else "The report and result.csv have"
    yield f"{aggregation_sentence(result)} {where} each one."


def _peaks(result: ResultRecord, index: str) -> dict[str, Interval]:
    """Find each target's interval with the highest lower end, if any lies above zero."""
    outputs = set(aggregated_outputs(result))
    peaks: dict[str, Interval] = {}
    for interval in sorted(result.intervals, key=lambda interval: -interval.lower):
        if interval.index == index and interval.output in outputs and interval.lower > 0:
            peaks.setdefault(interval.input, interval)
    return peaks


def _place_in_words(result: ResultRecord, output: str) -> str:
    """Name a step of the only series by its position, and any other output by its name."""
    if len(result.series) != 1 or output not in result.series[0].outputs:
        return output_name(result, output)
    (series,) = result.series
    return place_in_words(series, series.outputs.index(output))


def _table(table: Table, layouts: list[Cells], most_rows: int) -> Iterator[_Part]:
    rows = min(most_rows, table.unfolded) if table.holds_indices else most_rows
    yield _Grid(table, layouts, rows)
    if len(table.rows) > rows:
        yield f"... and {table.rest_in_words(rows)}."


def _set(grid: _Grid, cells: Cells) -> list[str]:
    """Set one layout of a table. However wide it is, no name or number is broken."""
    table = grid.table
    columns = rich.table.Table(
        box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True
    )
    for number, name in enumerate(cells.header):
        # Indices differ only in their places, and so line up at the left.
        at_left = table.holds_indices or number < len(table.name_columns)
        columns.add_column(Text(name), justify="left" if at_left else "right")
    for line in cells.rows[: grid.rows]:
        # In a `Text`, a name such as [red] is not read as markup.
        columns.add_row(*map(Text, line))
    screen = io.StringIO()
    Console(file=screen, width=10**4, color_system=None, force_jupyter=False).print(columns)
    return screen.getvalue().splitlines()


def _bar(interval: Interval) -> str:
    """Draw an index solid up to its lower end, and shaded up to its upper end."""
    solid = "█" * round(_BAR_LENGTH * interval.lower)
    return solid.ljust(round(_BAR_LENGTH * interval.upper), "░")


def _caveats(result: ResultRecord, warned: bool) -> Iterator[_Part]:
    subject = advised_subject(result)
    words, command = advice(*subject)
    yield f"{headline(result)}."
    yield allowance(result)
    yield paragraph(quality_sentence(*subject), words)
    # A command stays on a line of its own, so that it can be copied.
    yield Text(command and f"  {command}")

    notes = result.notes
    if len(notes) > _MOST_NOTES + 1:
        notes = [*notes[:_MOST_NOTES], f"The report has {len(notes) - _MOST_NOTES} more notes."]
    yield from notes

    warnings = result.warnings
    if warned and warnings:
        count = f"{len(warnings)} warnings" if len(warnings) > 1 else "a warning"
        yield f"This result has {count}, shown above and in the report."
    else:
        yield from (f"WARNING: {warning}" for warning in warnings)
    yield " ".join(went_on_sentences(result))


def _lines(part: _Part, width: int) -> list[str]:
    if isinstance(part, Text):
        return [part.plain]
    if isinstance(part, _Grid):
        layouts = [_set(part, cells) for cells in part.layouts]
        return next((lines for lines in layouts if max(map(len, lines)) <= width), layouts[-1])
    # A message's indented lines are commands, which must stay whole to be copied.
    words, indent, commands = part.partition("\n  ")
    words = _FLAG_BEFORE_NUMBER.sub(f"\\1{_UNBROKEN_SPACE}", words)
    hanging = " " * len(_BULLET) if words.startswith(_BULLET) else ""
    wrapped = textwrap.fill(
        words, width, subsequent_indent=hanging, break_on_hyphens=False, break_long_words=False
    ).replace(_UNBROKEN_SPACE, " ")
    return f"{wrapped}{indent}{commands}".splitlines() or [""]
