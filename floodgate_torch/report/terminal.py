"""Fit a result on one screen of text."""

import io
import re
import textwrap
from collections.abc import Iterator

import numpy as np
import rich.table
from rich import box
from rich.console import Console
from rich.text import Text

from floodgate_torch.report.caveats import allowance, headline, went_on_sentences
from floodgate_torch.report.sections import (
    Cells,
    Row,
    Section,
    Table,
    index_section,
    index_table,
    outline,
)
from floodgate_torch.report.sentences import (
    advice,
    advised_subject,
    aggregation_sentence,
    finding,
    quality_sentence,
    screening_of_all,
)
from floodgate_torch.report.wording import outwards, paragraph
from floodgate_torch.results.answers import Interval
from floodgate_torch.results.arrays import maps
from floodgate_torch.results.record import ResultRecord
from floodgate_torch.results.views import (
    FEW_OUTPUTS,
    aggregated_outputs,
    beside_overall,
    has_many_outputs,
    overall,
    varying_outputs,
)

#: Words are wrapped, a `Text` stays on one line, and a table is set. Empty words are skipped.
_Part = str | Text | rich.table.Table
_BLANK_LINE = " "
_BAR_LENGTH = 20
_MOST_TABLES = 6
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
        yield from (finding(result, output) for output in outputs[:FEW_OUTPUTS])
    elif whole:
        derived = [output for output in outputs if output in result.derived]
        beside = [
            (view, output) for view, output in beside_overall(result) if output not in derived
        ]
        yield from _single_outputs(result, derived, bars)
        yield from _overview(result, whole)
        yield from (finding(*subject) for subject in beside[:FEW_OUTPUTS])
    else:
        yield from _single_outputs(result, outputs, bars)

    for section in sections[len(opening) :]:
        yield _BLANK_LINE
        yield from _section(section, _MOST_ROWS)


def _single_outputs(result: ResultRecord, outputs: list[str], bars: bool) -> Iterator[_Part]:
    outputs = outputs[:_MOST_TABLES]
    for output in outputs:
        yield from _section(index_section(result, output), _MOST_ROWS // len(outputs), bars)


def _section(section: Section, most_rows: int, bars: bool = False) -> Iterator[_Part]:
    yield section.finding or f"{section.title}:"
    if table := section.table:
        cells = table.cells()
        if bars and len(table.answer_columns) == 1:
            for line, row in zip(cells.rows, table.rows, strict=True):
                line.append(_bar(row.interval))
        yield from _table(table, cells, most_rows)
    yield from (section.table_note, section.remark, _BLANK_LINE)


def _overview(result: ResultRecord, whole: ResultRecord) -> Iterator[_Part]:
    """Show the aggregate of many outputs, and the output in which each target matters most."""
    (name,) = whole.outputs
    table = index_table(whole, name)
    cells = table.cells()
    cells.header.extend(["shows most in", "there"])
    peaks = _peaks(result)
    for line in cells.rows:
        if peak := peaks.get(line[0]):
            ends = outwards(peak.lower, peak.upper, 2 if peak.lower > 0.01 else 3)
            line += [_place_in_words(result, peak.output), " to ".join(ends)]
    yield finding(whole, name)
    yield from _table(table, cells, _MOST_OPENING_ROWS)
    yield from (_BLANK_LINE, screening_of_all(result))
    where = "result.nc has" if maps(result) else "The report and result.csv have"
    yield f"{aggregation_sentence(result)} {where} each one."


def _peaks(result: ResultRecord) -> dict[str, Interval]:
    """Find each target's interval with the highest lower end, if any lies above zero."""
    index = result.intervals[0].index
    outputs = set(aggregated_outputs(result))
    peaks: dict[str, Interval] = {}
    for interval in sorted(result.intervals, key=lambda interval: -interval.lower):
        if interval.index == index and interval.output in outputs and interval.lower > 0:
            peaks.setdefault(interval.input, interval)
    return peaks


def _place_in_words(result: ResultRecord, output: str) -> str:
    """Name a step of the only series by its position, and any other output by its name."""
    if len(result.series) != 1 or output not in result.series[0].outputs:
        return output
    (series,) = result.series
    grid, cells = series.layout
    place = np.unravel_index(cells[series.outputs.index(output)], grid.shape)
    axes = zip(grid.dims, grid.coordinates, place, strict=True)
    return ", ".join(f"{dim} {coordinates[step]:.6g}" for dim, coordinates, step in axes)


def _table(table: Table, cells: Cells, most_rows: int) -> Iterator[_Part]:
    grid = rich.table.Table(
        box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True
    )
    for number, name in enumerate(cells.header):
        # Indices differ only in their places, and so line up at the left.
        at_left = table.holds_indices or number < len(table.name_columns)
        grid.add_column(name, justify="left" if at_left else "right", overflow="fold")
    for line in cells.rows[:most_rows]:
        # In a `Text`, a name such as [red] is not read as markup.
        grid.add_row(*map(Text, line))
    yield from (_BLANK_LINE, grid, _hidden_rows(table.rows[most_rows:]))


def _hidden_rows(rows: list[Row]) -> str:
    if not rows:
        return ""
    uppers = [row.interval.upper for row in rows if row.interval]
    bound = f", with upper ends of at most {outwards(0, max(uppers))[1]}" if uppers else ""
    return f"... and {len(rows):,} more{bound}."


def _bar(interval: Interval | None) -> str:
    """Draw an index solid up to its lower end, and shaded up to its upper end."""
    if not interval:
        return ""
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
    if isinstance(part, rich.table.Table):
        screen = io.StringIO()
        Console(file=screen, width=width, color_system=None, force_jupyter=False).print(part)
        return screen.getvalue().splitlines()
    # A message's indented lines are commands, which must stay whole to be copied.
    words, indent, commands = part.partition("\n  ")
    words = _FLAG_BEFORE_NUMBER.sub(f"\\1{_UNBROKEN_SPACE}", words)
    wrapped = textwrap.fill(words, width, break_on_hyphens=False).replace(_UNBROKEN_SPACE, " ")
    return f"{wrapped}{indent}{commands}".splitlines() or [""]
