"""Results on standard output, and messages on standard error."""

import logging
import shutil
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from floodgate_torch.basics.platforms import process_rank, shell_line
from floodgate_torch.diagnostics.diagnostic import log_diagnostics, logger, warnings_among

if TYPE_CHECKING:
    from floodgate_torch.results.record import ResultRecord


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


def print_result(result: "ResultRecord") -> None:
    """Its warnings go to standard error, once, and the table says how many there are."""
    from floodgate_torch.report.terminal import as_text

    log_diagnostics(warnings_among(result.diagnostics))
    columns = min(100, shutil.get_terminal_size((100, 24)).columns)
    print(as_text(result, columns, sys.stdout.encoding or "utf-8", warned=True), flush=True)


def print_places(out: Path, logs: Path) -> None:
    dashboard = shell_line(["tensorboard", "--logdir", logs])
    logger.info("Report: %s   Dashboard: %s", out / "report.html", dashboard)
