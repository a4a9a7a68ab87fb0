"""Draw each figure of a result once, for its files, the page and TensorBoard.

A picture that fails costs that picture and a warning, and never the numbers.
"""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import log_diagnostics
from floodgate_torch.report.painters import FigureFiles, paint
from floodgate_torch.report.scenes import Scene, scene_digest, scene_of
from floodgate_torch.results.record import ResultRecord

_Made = TypeVar("_Made")


class Picture(NamedTuple):
    """A figure that is yet to be drawn.

    Attributes:
        kind: One of those that `scenes.py` or `drawings.py` knows.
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
    """The figures of one result, each drawn once.

    Args:
        earlier: The files of figures that were drawn before, by the digests of their scenes.
    """

    def __init__(self, earlier: Mapping[str, FigureFiles] | None = None) -> None:
        self._earlier = earlier or {}
        self._drawings: dict[tuple[str, str | None], _Drawing] = {}

    def order(self, picture: Picture, formats: Sequence[str]) -> None:
        """Have a picture drawn, by a painter if there is one, so that it is ready when needed."""
        drawing = self._drawing(picture)
        missing = [suffix for suffix in formats if suffix not in drawing.formats]
        if drawing.scene and missing:
            drawing.formats.update(missing)
            drawing.orders.append(paint(drawing.scene, missing))

    def files(self, picture: Picture, formats: Sequence[str]) -> FigureFiles:
        """Return a picture's files by format. It has none if it fails, and is not tried again."""
        self.order(picture, formats)
        drawing = self._drawing(picture)
        while drawing.orders:
            drawn = attempted(f"the figure {picture.kind}", drawing.orders.pop().result)
            if drawn is None:
                drawing.scene = None
            drawing.files |= drawn or {}
        return drawing.files

    def digest(self, picture: Picture) -> str:
        """Return the hash of what a picture shows."""
        return self._drawing(picture).digest

    def _drawing(self, picture: Picture) -> "_Drawing":
        key = picture.kind, picture.output
        if key not in self._drawings:
            scene = attempted(f"the figure {picture.kind}", lambda: scene_of(picture.result, *key))
            digest = scene_digest(scene) if scene else ""
            files = dict(self._earlier.get(digest, {}))
            self._drawings[key] = _Drawing(scene, digest, files, set(files))
        return self._drawings[key]


@dataclass
class _Drawing:
    """One picture on its way to its files.

    Attributes:
        scene: What it shows, or None once it has failed.
        formats: Those that are among its `files`, or that its `orders` will bring.
    """

    scene: Scene | None
    digest: str
    files: FigureFiles
    formats: set[str]
    orders: list[Future[FigureFiles]] = field(default_factory=list)


def attempted(name: str, make: Callable[[], _Made]) -> _Made | None:
    """Return what `make` returns. If it raises, warn that `name` is missing and return None."""
    try:
        return make()
    except Exception as error:
        problem = f"{type(error).__name__}: {error}"
        log_diagnostics([Code.PICTURE_FAILED(picture=name, error=problem)])
        return None
