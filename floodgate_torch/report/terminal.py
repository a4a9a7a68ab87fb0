"""The ranked table, as text."""

import io

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from floodgate_torch.report import sentences
from floodgate_torch.results.record import Interval, ResultRecord

_BAR = 20
#: With many outputs, each shows only its largest targets.
_MOST_LINES, _FEWEST_ROWS, _MOST_OUTPUTS = 200, 5, 40


def _bar(interval: Interval) -> str:
    """Solid up to the lower end, and shaded up to the upper."""
    sure, possible = round(_BAR * interval.lower), round(_BAR * interval.upper)
    return "█" * sure + "░" * (possible - sure)


def _table(result: ResultRecord, output: str, most: int, bars: bool) -> Table:
    header, rows = sentences.table(result, output)
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for name in header:
        numeric = name not in ("input", "verdict")
        table.add_column(name, justify="right" if numeric else "left", overflow="fold")
    bars = bars and len(header) <= 5
    # Text objects, so that a name such as [red] is not read as markup.
    for row, own in zip(rows[:most], sentences.ranked(result, output), strict=False):
        table.add_row(*map(Text, [*row, _bar(own[0])] if bars else row))
    return table


def as_text(result: ResultRecord, width: int = 100, encoding: str = "utf-8") -> str:
    """Every output's table, with what it means. Warnings come last, where the eye ends."""
    buffer = io.StringIO()
    console = Console(file=buffer, width=width, color_system=None, force_jupyter=False)

    def say(*lines: str) -> None:
        for line in filter(None, lines):
            console.print(Text(line))

    most = max(_FEWEST_ROWS, _MOST_LINES // len(result.outputs))
    for output in result.outputs[:_MOST_OUTPUTS]:
        say(f"{output}: {sentences.headline(result)}", " ")
        console.print(_table(result, output, most, bars=encoding.lower().startswith("utf")))
        hidden = len(sentences.ranked(result, output)) - most
        say(f"... and {hidden} smaller, in the full result." if hidden > 0 else "", " ")
        say(sentences.screening_sentence(result, output), sentences.quality(result, output))
        say(result.width[output].advice if output in result.width else "", " ")
    hidden = len(result.outputs) - _MOST_OUTPUTS
    say(f"... and {hidden} more outputs, in the full result." if hidden > 0 else "")
    say(
        sentences.blind_spot_sentence(result),
        *result.notes,
        *(f"WARNING: {warning}" for warning in result.warnings),
    )
    text = "\n".join(line.rstrip() for line in buffer.getvalue().splitlines()).rstrip()
    return text if encoding.lower().startswith("utf") else text.replace("─", "-")
