"""The figures of one result, each drawn once for its files, the report and TensorBoard."""

from collections import deque
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import fields

from floodgate_torch.report.painter import Painter, at_hand
from floodgate_torch.report.pictures import FORMATS, Picture, attempted
from floodgate_torch.results.record import ResultRecord

#: A larger result takes more time and memory to send than the painter saves.
_MOST_INTERVALS = 20_000


class Gallery:
    def __init__(self) -> None:
        self._files: dict[tuple[str, str | None], dict[str, bytes]] = {}

    def file(self, picture: Picture, kind: str) -> bytes | None:
        """As png, pdf or svg; None if it cannot be drawn."""
        known = self._files.get(picture[1:])
        if known is None or (known and kind not in known):
            self._draw(picture, [kind])
        return self._files[picture[1:]].get(kind)

    def draw_all(self, pictures: Iterable[Picture]) -> None:
        """In every format. A painter takes them from the front, and this process from the back."""
        waiting = deque(pictures)
        with ThreadPoolExecutor(1) as pool:
            if painter := at_hand.get():
                pool.submit(self._hand_over, waiting, painter)
            try:
                with suppress(IndexError):
                    while True:
                        self._draw(waiting.pop(), FORMATS)
            finally:
                waiting.clear()

    def _draw(self, picture: Picture, formats: Sequence[str]) -> None:
        # Matplotlib takes a second to import, and the numbers should not wait for it.
        from floodgate_torch.report.drawings import rendered

        files = attempted(f"the figure {picture.kind}", lambda: rendered(picture, formats))
        self._files.setdefault(picture[1:], {}).update(files or {})

    def _hand_over(self, waiting: deque[Picture], painter: Painter) -> None:
        """What the painter fails at is drawn here when it is asked for."""
        with suppress(IndexError):
            while _is_small(waiting[0].result):
                picture = waiting.popleft()
                # A `Result` would bring torch along.
                plain = {
                    key.name: getattr(picture.result, key.name) for key in fields(ResultRecord)
                }
                if not (files := painter.files(picture._replace(result=ResultRecord(**plain)))):
                    return
                self._files[picture[1:]] = files


def _is_small(result: ResultRecord) -> bool:
    return not result.cells and len(result.intervals) <= _MOST_INTERVALS
