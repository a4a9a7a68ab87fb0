"""The one place where users' text files become lines of text."""

import codecs
import io
from collections.abc import Iterator
from functools import partial
from itertools import chain
from pathlib import Path
from typing import IO

from floodgate_torch.basics import limits
from floodgate_torch.basics.command_line import format_option
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import log_diagnostics
from floodgate_torch.files.compression import open_bytes

#: Assumed for a file that is not Unicode. Numbers read the same in every such code page.
LEGACY = "cp1252"

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Unended(str):
    """The last line of a file that has no newline after it."""


def detect_encoding(path: Path) -> str:
    """The encoding that a file marks or shows; `LEGACY` if it is no form of Unicode."""
    with open_bytes(path) as stream:
        head = stream.read(4096)
        for mark, name in _MARKS:
            if head.startswith(mark):
                return name
        even, odd = head[0::2].count(0), head[1::2].count(0)
        if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 40:
            return "utf-16-le" if odd > even else "utf-16-be"
        if even or odd:
            raise FloodgateError(f"{path} is neither text nor in a format that can be read here.")
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            for piece in chain([head], iter(partial(stream.read, 2**20), b"")):
                if decoder.getstate()[0] or not piece.isascii():
                    decoder.decode(piece)
            decoder.decode(b"", final=True)
        except UnicodeDecodeError:
            return LEGACY
    return "utf-8"


def read_lines(path: Path, encoding: str | None = None) -> Iterator[str]:
    """Yield a file's lines without their ends, byte-order marks or a DOS end-of-file mark."""
    with open_bytes(path) as raw:
        yield from decoded_lines(raw, encoding or detect_encoding(path), path)


def decoded_lines(raw: IO[bytes], encoding: str, path: Path, first: int = 1) -> Iterator[str]:
    """The same for the part of a file that starts at line `first`."""
    try:
        with io.TextIOWrapper(raw, encoding) as stream:
            lines = iter(partial(stream.readline, limits.LINE_CHARACTERS + 1), "")
            for number, line in enumerate(lines, first):
                if len(line) > limits.LINE_CHARACTERS:
                    raise FloodgateError(
                        f"{path}, line {number}: longer than the limit of "
                        f"{limits.LINE_CHARACTERS:,} characters."
                    )
                text = line.rstrip("\n\x1a").lstrip("\ufeff")
                yield text if line.endswith(("\n", "\x1a")) else Unended(text)
    except UnicodeError as error:
        raise FloodgateError(
            f"{path} is not valid {encoding} text. Save it as UTF-8, or name its encoding "
            f"with {format_option(encoding=...)} when importing."
        ) from error
    except LookupError as error:
        raise FloodgateError(f'Unknown encoding "{encoding}".') from error


def declared_lines(path: Path) -> list[str]:
    """The lines of a small file of laws or settings, where a wrong guess would garble names."""
    encoding = detect_encoding(path)
    lines = list(read_lines(path, encoding))
    doubtful = (line for line in lines if not line.partition("#")[0].isascii())
    if encoding == LEGACY and (line := next(doubtful, None)):
        log_diagnostics(
            [Code.LEGACY_ENCODING_OF_SETTINGS(place=path, encoding=LEGACY, line=line.strip()[:60])]
        )
    return lines
