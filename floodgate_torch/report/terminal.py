"""A result as one screen of text."""

import io
import re
import textwrap
from collections.abc import Iterator

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from floodgate_torch.report import answers, caveats, sentences, tables
from floodgate_torch.results.arrays import maps
from floodgate_torch.results.record import Interval, ResultRecord
from floodgate_torch.results.views import (
    FEW_OUTPUTS,
    beside_overall,
    has_many_outputs,
    overall,
    varying_outputs,
)

_Part = str | Text | Table
_BAR = 20
_FLAG_AND_NUMBER, _UNBROKEN = re.compile(r"(--[a-z-]+) (?=\d)"), "\0"
#: The rows of all tables together, and the notes.
_MOST_ROWS, _MOST_SUMMARY_ROWS, _MOST_NOTES = 21, 10, 3
_MOST_TABLES = 6


def as_text(
    result: ResultRecord, width: int = 100, encoding: str = "utf-8", warned: bool = False
) -> str:
    """The finding first, and warnings last, where the eye ends; if `warned`, just their number."""
    unicode, whole = encoding.lower().startswith("utf"), overall(result)
    outputs = varying_outputs(result)
    derived = [name for name in outputs if name in result.derived]
    parts: list[_Part] = [answers.within_sentence(result), " " if result.within else ""]
    if result.decisions:
        header, rows = answers.decision_table(result)
        parts += [
            answers.decision_sentence(result),
            " ",
            _table(header, rows[:_MOST_SUMMARY_ROWS]),
            " ",
        ]
        parts += [sentences.finding(result, name) for name in outputs[:FEW_OUTPUTS]]
    elif whole and has_many_outputs(result):
        beside = [each for each in beside_overall(result) if each[1] not in derived]
        parts += [*_each_output(result, derived[:_MOST_TABLES], unicode), *_summary(result, whole)]
        parts += [sentences.finding(*each) for each in beside[:FEW_OUTPUTS]]
    else:
        parts += _each_output(result, outputs[:_MOST_TABLES], unicode)
    subject = sentences.advised_subject(result)
    (advice, command), hidden = sentences.advice(*subject), len(result.notes) - _MOST_NOTES
    count = f"{len(result.warnings)} warnings" if result.warnings[1:] else "a warning"
    warnings = [f"This result has {count}, shown above and in the report."] if warned else []
    parts += [
        f"{sentences.headline(result)}.",
        caveats.intervals_sentence(result),
        f"{sentences.quality(*subject)} {advice}".strip(),
        # A command stays on a line of its own, so that it can be copied.
        Text(f"  {command}" if command else ""),
        *result.notes[: _MOST_NOTES + (hidden == 1)],
        f"The report has {hidden} more notes." if hidden > 1 else "",
        *(warnings or [f"WARNING: {each}" for each in result.warnings])[: len(result.warnings)],
        " ".join(caveats.went_on_sentences(result)),
    ]
    lines = (line.rstrip() for part in parts if part for line in _lines(part, width))
    return "\n".join(lines) if unicode else "\n".join(lines).replace("─", "-")


def _lines(part: _Part, width: int) -> list[str]:
    if isinstance(part, Text):
        return [part.plain]
    if isinstance(part, str) and "\n  " in part:
        # A message's indented lines are commands, which must stay whole to be copied.
        words, commands = part.split("\n  ", 1)
        return [*_lines(words, width), *f"  {commands}".splitlines()]
    if isinstance(part, str):
        joined = _FLAG_AND_NUMBER.sub(f"\\1{_UNBROKEN}", part)
        lines = textwrap.wrap(joined, width, break_on_hyphens=False) or [""]
        return [line.replace(_UNBROKEN, " ") for line in lines]
    buffer = io.StringIO()
    Console(file=buffer, width=width, color_system=None, force_jupyter=False).print(part)
    return buffer.getvalue().splitlines()


def _each_output(result: ResultRecord, outputs: list[str], bars: bool) -> Iterator[_Part]:
    most = _MOST_ROWS // max(1, len(outputs))
    for output in outputs:
        (header, rows), order = tables.table(result, output), tables.ranked(result, output)
        if bars and len(order[0]) == 1:
            rows = [[*row, _bar(own[0])] for row, own in zip(rows, order, strict=True)]
        yield from (sentences.finding(result, output), " ", _table(header, rows[:most]))
        yield from (_the_rest(order[most:]), sentences.screening_sentence(result, output))
        yield from (answers.summary_sentence(result, output), " ")


def _summary(result: ResultRecord, whole: ResultRecord) -> Iterator[_Part]:
    name, peaks = whole.outputs[0], tables.peaks(result)
    (header, rows), order = tables.table(whole, name), tables.ranked(whole, name)
    for row in rows:
        if peak := peaks.get(row[0]):
            span = " to ".join(
                tables.outwards(peak.lower, peak.upper, 2 if peak.lower > 0.01 else 3)
            )
            row += [sentences.place_in_words(peak.output, result.series), span]
    yield from (sentences.overview(result), " ")
    yield _table([*header, "shows most in", "there"], rows[:_MOST_SUMMARY_ROWS])
    yield from (_the_rest(order[_MOST_SUMMARY_ROWS:]), " ", sentences.screening_of_all(result))
    where = "result.nc has" if maps(result) else "The report and result.csv have"
    yield f"{sentences.aggregation_sentence(result)} {where} each one."


def _the_rest(hidden: list[list[Interval]]) -> str:
    if not hidden:
        return ""
    largest = max(own[0].upper for own in hidden)
    bound = tables.outwards(0, largest, tables.MOST_PLACES)[1]
    return f"... and {len(hidden):,} more, with upper ends of at most {bound}."


def _bar(interval: Interval) -> str:
    """Solid up to the lower end, and shaded up to the upper."""
    sure, possible = round(_BAR * interval.lower), round(_BAR * interval.upper)
    return "█" * sure + "░" * (possible - sure)


def _table(header: list[str], rows: list[list[str]]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for at, name in enumerate(header):
        # Shares differ only in their places, and so line up at the left.
        amounts = at and "worth knowing" in header
        table.add_column(name, justify="right" if amounts else "left", overflow="fold")
    # Text objects, so that a name such as [red] is not read as markup.
    for row in rows:
        table.add_row(*map(Text, row))
    return table
