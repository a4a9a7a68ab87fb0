"""Draw each figure of a result once, for its files, the page and TensorBoard.

A picture that fails costs that picture and a warning, and never the numbers.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import log_diagnostics
from floodgate_torch.results.record import ResultRecord

_Made = TypeVar("_Made")


class Picture(NamedTuple):
    """A figure that is yet to be drawn.

    Attributes:
        kind: One of those that `drawings.rendered` knows.
        output: The output or the map that it shows. A series is named by any of its outputs.
        description: The text that stands for it on the page.
        tag: Its name in TensorBoard, if it is shown there.
    """

    result: ResultRecord
    kind: str
    output: str | None = None
    description: str = ""
    tag: str = ""


class Gallery:
    """The figures of one result that were drawn so far."""

    def __init__(self) -> None:
        self._drawn: dict[tuple[str, str | None], dict[str, bytes]] = {}

    def files(self, picture: Picture, formats: Sequence[str]) -> dict[str, bytes]:
        """Return a picture's files by format. It has none if it fails, and is not tried again."""
        # Matplotlib takes a second to import, and the numbers should not wait for it.
        from floodgate_torch.report.drawings import rendered

        key = picture.kind, picture.output
        files = self._drawn.get(key)
        if files is None or (files and not files.keys() >= set(formats)):
            drawn = attempted(
                f"the figure {picture.kind}", lambda: rendered(picture.result, *key, formats)
            )
            files = self._drawn[key] = (files or {}) | (drawn or {})
        return files


def attempted(name: str, make: Callable[[], _Made]) -> _Made | None:
    """Return what `make` returns. If it raises, warn that `name` is missing and return None."""
    try:
        return make()
    except Exception as error:
        problem = f"{type(error).__name__}: {error}"
        log_diagnostics([Code.PICTURE_FAILED(picture=name, error=problem)])
        return None
