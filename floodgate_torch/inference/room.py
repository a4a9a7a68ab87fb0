"""Going on in smaller pieces when a device runs out of memory."""

from collections.abc import Callable, Iterator
from typing import TypeVar

from floodgate_torch.surrogates.devices import is_out_of_memory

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
            except RuntimeError as error:
                if size == 1 or not is_out_of_memory(error):
                    raise
                self.most = -(-size // 2)
                continue
            start += size
            yield found
