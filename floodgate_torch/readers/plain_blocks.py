"""The quick way through a long text file: stretches that hold only numbers are parsed at once."""

import codecs
import io
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache, partial
from pathlib import Path
from typing import IO

import numpy as np

from floodgate_torch.basics import limits
from floodgate_torch.basics.seeds import Array
from floodgate_torch.files.compression import open_bytes
from floodgate_torch.files.decoding import LEGACY, decoded_lines, read_lines
from floodgate_torch.readers.table import Piece

#: A shorter file is read before pandas is even imported.
LONG_FILE_BYTES = 2**23
BLOCK_BYTES, _FIRST_BYTES = 2**20, 2**18
_AHEAD = 2
_PLAIN = b"0123456789+-.eE \r"


def lines_and_pieces(
    path: Path, encoding: str, delimiter: str, width: int, first_row: int
) -> Iterator[tuple[int, str | Piece]]:
    """Each line with its number; but in place of a stretch of plain rows, their numbers.

    The start and the end always come as lines, as do stretches with anything else in them, so
    that every rule for headers, comments, words and cut lines still applies.
    """
    if not _suits(path, encoding, delimiter):
        yield from enumerate(read_lines(path, encoding), 1)
        return
    number, parse = 1, partial(_parsed, delimiter=delimiter, width=width)
    with open_bytes(path) as stream:
        for block, parsed in _parsed_ahead(_blocks(stream), parse):
            values = parsed if number > first_row else None
            if values is not None:
                yield number, Piece(list(values.T), range(number, number + len(values)))
                number += len(values)
                continue
            for text in decoded_lines(io.BytesIO(block), encoding, path, number):
                yield number, text
                number += 1


def _suits(path: Path, encoding: str, delimiter: str) -> bool:
    simple = codecs.lookup(encoding).name in ("utf-8", "ascii", "iso8859-1", LEGACY)
    if not simple or delimiter == " " or path.stat().st_size < LONG_FILE_BYTES:
        return False
    with open_bytes(path) as stream:
        return b"\n" in stream.read(_FIRST_BYTES) and _pandas_is_exact()


def _blocks(stream: IO[bytes]) -> Iterator[tuple[bytes, bool]]:
    """Stretches of whole lines, and whether each is the last, which is never a very short one."""

    def read(size: int) -> bytes:
        return stream.read(size) + stream.readline(4 * limits.LINE_CHARACTERS + 4)

    held = read(_FIRST_BYTES)
    for block in iter(partial(read, BLOCK_BYTES), b""):
        if len(block) < min(_FIRST_BYTES, BLOCK_BYTES):
            held += block
        else:
            yield held, False
            held = block
    yield held, True


def _parsed_ahead(
    blocks: Iterator[tuple[bytes, bool]], parse: Callable[[bytes], Array | None]
) -> Iterator[tuple[bytes, Array | None]]:
    """Each block, and its numbers unless it is the last. Threads parse the next ones meanwhile."""
    yield next(blocks)[0], None
    pending: deque[tuple[bytes, Future[Array | None] | None]] = deque()
    with ThreadPoolExecutor(_AHEAD) as pool:
        for block, last in blocks:
            pending.append((block, None if last else pool.submit(parse, block)))
            while len(pending) > (0 if last else _AHEAD):
                earliest, future = pending.popleft()
                yield earliest, future.result() if future else None


def _parsed(block: bytes, delimiter: str, width: int) -> Array | None:
    """(rows, width), if every line is a row of that many plain numbers."""
    import pandas as pd

    frame = block.translate(None, _PLAIN)
    rows = len(frame) // width
    if not rows or frame != (delimiter.encode() * (width - 1) + b"\n") * rows:
        return None
    try:
        table = pd.read_csv(
            io.BytesIO(block),
            sep=delimiter,
            header=None,
            dtype=np.float64,
            na_filter=False,
            low_memory=False,
        )
    except ValueError:
        return None
    return table.to_numpy() if table.shape == (rows, width) else None


@cache
def _pandas_is_exact() -> bool:
    """In older releases its quick parser is often a bit off, and its exact one is slow."""
    import pandas as pd

    numbers = np.sin(np.arange(1, 500)) * 10.0 ** (np.arange(1, 500) % 40 - 20)
    text = "\n".join(map(repr, numbers.tolist()))
    return bool((pd.read_csv(io.StringIO(text), header=None)[0].to_numpy() == numbers).all())
