"""Messages on standard error."""

import logging
import sys

from floodgate_torch.platforms import process_rank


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
