"""Results on standard output, and messages on standard error."""

import logging
import shutil
import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from floodgate_torch.platforms import process_rank

if TYPE_CHECKING:
    from floodgate_torch.results.record import ResultRecord

logger = logging.getLogger("floodgate_torch")
#: Above a table of so few rows, the warnings already printed are still on the screen.
_SHORT_TABLE = 10


class MessageHandler(logging.Handler):
    """Prints the package's log records, from the first process only."""

    def emit(self, record: logging.LogRecord) -> None:
        if process_rank() == 0:
            prefix = "WARNING: " if record.levelno >= logging.WARNING else ""
            print(prefix + printable(record.getMessage()), file=sys.stderr)


def printable(text: str) -> str:
    """Text from a file must not steer the terminal."""
    return "".join(c if c.isprintable() or c.isspace() else repr(c)[1:-1] for c in text)


def in_blocks(block_size: int) -> str:
    return f" in blocks of {block_size}" if block_size > 1 else ""


def print_result(result: "ResultRecord", warned: bool = True) -> None:
    from floodgate_torch.report.terminal import as_text

    if warned and sys.stdout.isatty() and len(result.intervals) <= _SHORT_TABLE:
        result = replace(result, warnings=[])
    columns = shutil.get_terminal_size((100, 24)).columns
    print(as_text(result, min(100, columns), sys.stdout.encoding or "utf-8"), flush=True)


def print_places(out: Path, logs: Path) -> None:
    logger.info("Report: %s   Dashboard: tensorboard --logdir %s", out / "report.html", logs)
