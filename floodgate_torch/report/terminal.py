"""Write a result for the terminal: the answers, how to read them, and what to do next.

Each thing is said once. The sizes of the effects, the means and the quantiles are in the report.
"""

import io
import re
import textwrap
from collections.abc import Iterator
from typing import NamedTuple

import rich.table
from rich import box
from rich.console import Console
from rich.text import Text

from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.inputs.naming import input_for_name
from floodgate_torch.report.caveats import IF_SMOOTH, allowance, headline, went_on_sentences
from floodgate_torch.report.findings import Finding, finding
from floodgate_torch.report.ranking import MOST_UNFOLDED, ranking_of
from floodgate_torch.report.sections import Section, index_section, outline
from floodgate_torch.report.sentences import (
    advice,
    advised_subject,
    aggregation_sentence,
    quality_sentence,
    screening_of_all,
)
from floodgate_torch.report.tables import Cells, Table, index_table
from floodgate_torch.report.wording import (
    DIRECTIONS,
    INDEX_WORDS,
    index_kinds,
    output_name,
    outwards,
    paragraph,
    place_in_words,
    stored_inputs,
)
from floodgate_torch.results.answers import Interval
from floodgate_torch.results.arrays import maps
from floodgate_torch.results.record import ResultRecord
from floodgate_torch.results.views import (
    FEW_OUTPUTS,
    MOST_SUBJECTS,
    aggregated_outputs,
    beside_overall,
    effects_on,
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
#: The tables of the single outputs share so many rows, or fewer if none can show all its inputs.
_MOST_ROWS = 21
_MOST_LEADING_ROWS = 12
_MOST_OPENING_ROWS = 10
_MOST_NOTES = 3
_DIRECTION = "direction"
#: A column that is set aside in one of these roles may change how the answer is read.
_TELLING_ROLES = ("constant", "result")
#: A line must not end between a flag and its number.
_FLAG_BEFORE_NUMBER = re.compile(r"(--[a-z-]+) (?=\d)")
_UNBROKEN_SPACE = "\0"


def as_text(
    result: ResultRecord, width: int = 100, encoding: str = "utf-8", warned: bool = False
) -> str:
    """Put the answers first, and the warnings last, where the eye ends.

    Args:
        warned: The warnings were printed already, so only count them.
    """
    is_unicode = encoding.lower().startswith("utf")
    answers = list(_answers(result, bars=is_unicode))
    parts = [
        *answers,
        *_how_to_read(result, answers, width),
        *_what_to_do(result),
        *_warnings(result, warned),
    ]
    text = "\n".join(line.rstrip() for part in parts if part for line in _lines(part, width))
    text = re.sub(r"\n{3,}", "\n\n", text).strip("\n")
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
            yield from (finding(ranking_of(view, output)).brief, _BLANK_LINE)
    elif whole:
        yield from _many_outputs(result, whole, bars)
    else:
        yield from _single_outputs(result, outputs, bars)

    for section in sections[len(opening) :]:
        yield _BLANK_LINE
        yield from _section(section, _MOST_ROWS)


def _single_outputs(result: ResultRecord, outputs: list[str], bars: bool) -> Iterator[_Part]:
    """Give each of a few outputs one sentence on the order of its inputs, and then its table."""
    sections = [index_section(result, output) for output in outputs[:MOST_SUBJECTS]]
    tables = sum(not section.says_nothing for section in sections)
    for output, section in zip(outputs, sections, strict=False):
        ranking = ranking_of(result, output)
        words = finding(ranking)
        # The probability of an event, or the mean of a derived output, is part of what was asked.
        summary = result.summaries.get(output)
        was_asked = output in result.derived or (summary and summary.event)
        remark = section.remark if was_asked else ""
        yield from (words.above_table, remark, _BLANK_LINE)
        if section.says_nothing or not section.table:
            continue
        table = section.table
        most_rows = _MOST_ROWS // tables
        if len(table.rows) > MOST_UNFOLDED and tables > 1:
            most_rows = max(len(words.points), _MOST_LEADING_ROWS // tables)
        layouts = _index_layouts(table, _directions(result, output), bars)
        yield from _table(table, layouts, most_rows)
        yield from (_BLANK_LINE, section.table_note or words.undecided, _BLANK_LINE)


def _directions(result: ResultRecord, output: str) -> dict[str, str]:
    """Say for each target whether the output rises or falls with it, where the runs show that."""
    tied = stored_inputs(result).get("tied", {})
    of_input = {effect.input: DIRECTIONS[effect.direction] for effect in effects_on(result, output)}
    targets = {interval.input for interval in result.intervals}
    return {target: of_input.get(input_for_name(target, tied), "") for target in targets}


def _index_layouts(table: Table, directions: dict[str, str], bars: bool) -> list[Cells]:
    """List the layouts of a table of indices. Bars are given up first, and directions last."""
    layouts = [table.cells(), table.cells(), table.brief_cells(), _narrowest_cells(table)]
    for cells in layouts if any(directions.values()) else ():
        cells.header.append(_DIRECTION)
        for line in cells.rows:
            line.append(directions[line[0]])
    if bars and len(table.answer_columns) == 1:
        for line, row in zip(layouts[0].rows, table.rows, strict=True):
            line.append(_bar(row.intervals[0]))
    return [*layouts, _narrowest_cells(table)]


def _narrowest_cells(table: Table) -> Cells:
    """Of two kinds of index, leave out the smooth interval of the one that does not rank."""
    cells = table.brief_cells()
    if table.has_smooth and len(table.answer_columns) > 1:
        last_smooth = len(table.name_columns) + 2 * len(table.answer_columns) - 1
        for line in (cells.header, *cells.rows):
            del line[last_smooth]
    return cells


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
            yield from (finding(ranking).brief, _BLANK_LINE)
        yield from _overview(result, whole)


def _section(section: Section, most_rows: int) -> Iterator[_Part]:
    """Give the answer to a further question in words, and then in numbers."""
    words = section.finding or Finding(f"{section.title}:")
    yield from (words.text, _BLANK_LINE)
    if table := section.table:
        yield f"{table.caption}:" if section.finding else ""
        yield from _table(table, [table.cells(), table.brief_cells()], most_rows)
    yield from (_BLANK_LINE, section.table_note, section.remark, _BLANK_LINE)


def _overview(result: ResultRecord, whole: ResultRecord) -> Iterator[_Part]:
    """Show the aggregate of many outputs, and the output in which each target matters most."""
    ranking = ranking_of(whole, whole.outputs[0])
    table = index_table(ranking)
    peaks = _peaks(result, ranking.order[0].index)
    layouts = [table.cells(), table.brief_cells()]
    for cells in layouts if peaks else ():
        cells.header.extend(["clearest at", "index there"])
        for line in cells.rows:
            if peak := peaks.get(line[0]):
                ends = outwards(peak.lower, peak.upper, 2 if peak.lower > 0.01 else 3)
                line += [_place_in_words(result, peak.output), " to ".join(ends)]
    yield from (finding(ranking).brief, _BLANK_LINE)
    if not ranking.says_nothing:
        yield from _table(table, [*layouts, table.brief_cells()], _MOST_OPENING_ROWS)
    yield from (_BLANK_LINE, screening_of_all(result))
    where = "result.nc has" if maps(result) else "The report and result.csv have"
    yield f"{aggregation_sentence(result)} {where} the indices of each."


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


def _fitting_layout(grid: _Grid, width: int) -> list[str]:
    """Set the fullest layout of a table that fits the screen, or else the narrowest."""
    layouts = [_set(grid, cells) for cells in grid.layouts]
    return next((lines for lines in layouts if max(map(len, lines)) <= width), layouts[-1])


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


def _how_to_read(result: ResultRecord, answers: list[_Part], width: int) -> Iterator[_Part]:
    """Explain the columns that were shown, and state what the intervals rest on."""
    grids = [part for part in answers if isinstance(part, _Grid) and part.table.holds_indices]
    tabled = dict.fromkeys(index.index for grid in grids for index in grid.table.rows[0].intervals)
    kinds = tabled or index_kinds(result)
    meanings = [INDEX_WORDS[kind].meaning for kind in kinds if kind in INDEX_WORDS]
    if any(_fitting_layout(grid, width)[0].rstrip().endswith(_DIRECTION) for grid in grids):
        meanings.append(
            f"The direction says how the output's mean moves as the input grows, {IF_SMOOTH}."
        )
    points = [
        paragraph(*meanings),
        paragraph(f"These are {headline(result)}.", allowance(result)),
        quality_sentence(*advised_subject(result)),
        *_notes(result),
    ]
    yield from (_BLANK_LINE, "How to read this:")
    yield from (_BULLET + point for point in points if point)


def _notes(result: ResultRecord) -> list[str]:
    """Choose the first few notes. That a column of run numbers was set aside needs no repeating."""
    notes = [
        note.message
        for note in result.diagnostics
        if note.severity == "note"
        and (not Code.SET_ASIDE.matches(note) or note.facts["role"] in _TELLING_ROLES)
    ]
    if len(notes) > _MOST_NOTES + 1:
        return [*notes[:_MOST_NOTES], f"The report has {len(notes) - _MOST_NOTES} more notes."]
    return notes


def _what_to_do(result: ResultRecord) -> Iterator[_Part]:
    words, command = advice(*advised_subject(result))
    # A command stays on a line of its own, so that it can be copied.
    yield from (_BLANK_LINE, words, Text(command and f"  {command}"))


def _warnings(result: ResultRecord, warned: bool) -> Iterator[_Part]:
    warnings = result.warnings
    yield _BLANK_LINE
    if warned and warnings:
        count = f"{len(warnings)} warnings" if len(warnings) > 1 else "a warning"
        yield f"This result has {count}, shown above and in the report."
    else:
        yield from (f"WARNING: {warning}" for warning in warnings)
    yield paragraph(*went_on_sentences(result))


def _lines(part: _Part, width: int) -> list[str]:
    if isinstance(part, Text):
        return [part.plain]
    if isinstance(part, _Grid):
        return _fitting_layout(part, width)
    # A message's indented lines are commands, which must stay whole to be copied.
    words, indent, commands = part.partition("\n  ")
    words = _FLAG_BEFORE_NUMBER.sub(f"\\1{_UNBROKEN_SPACE}", words)
    hanging = " " * len(_BULLET) if words.startswith(_BULLET) else ""
    wrapped = textwrap.fill(
        words, width, subsequent_indent=hanging, break_on_hyphens=False, break_long_words=False
    ).replace(_UNBROKEN_SPACE, " ")
    return f"{wrapped}{indent}{commands}".splitlines() or [""]
