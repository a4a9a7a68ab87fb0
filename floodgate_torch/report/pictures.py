"""Which picture is meant. One that fails costs that picture and a warning, never the numbers."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import log_diagnostics
from floodgate_torch.results.record import ResultRecord

#: In every figure and page, by which we know it for ours.
MAKER = "Made by floodgate-torch"
#: The rows of a ranked figure, which must fit on a page.
MOST_RANKED = 25
FORMATS = ("png", "pdf", "svg")
_Drawn = TypeVar("_Drawn")


class Picture(NamedTuple):
    """One kind of figure. A `series` is named by any of its outputs, and `maps` by their own."""

    result: ResultRecord
    kind: str
    output: str | None = None


def attempted(name: str, draw: Callable[[], _Drawn]) -> _Drawn | None:
    """What `draw` returns, or None if it raises."""
    try:
        return draw()
    except Exception as error:
        log_diagnostics(
            [Code.PICTURE_FAILED(picture=name, error=f"{type(error).__name__}: {error}")]
        )
        return None
