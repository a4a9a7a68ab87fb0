"""Going on in smaller pieces when a device runs out of memory."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import torch

_Found = TypeVar("_Found")


class Room:
    """Remembers how many items fit at once. Random numbers go by position, so none changes."""

    def __init__(self, most: int = 2**62) -> None:
        self.most = most

    def pieces(self, work: Callable[[slice], _Found], count: int) -> Iterator[_Found]:
        """The work on stretches of so many items: all at once, unless that fails."""
        start = 0
        while start < count:
            size = min(self.most, count - start)
            try:
                found = work(slice(start, start + size))
            except torch.OutOfMemoryError:
                if size == 1:
                    raise
                self.most = -(-size // 2)
                continue
            start += size
            yield found
