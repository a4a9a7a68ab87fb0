"""Leave a result in its folder and in TensorBoard.

TensorBoard takes seconds to import, so each function loads it only when it is called.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, closing
from pathlib import Path

from floodgate_torch.analysis.result import Result
from floodgate_torch.report.folder import write_pictures
from floodgate_torch.report.gallery import Gallery


def watched(logs: Path) -> AbstractContextManager[Callable[[Result], None]]:
    """Open a `watch` for `analyze` that writes each provisional result to TensorBoard."""
    from floodgate_torch.report.tensorboard import LiveLog

    return closing(LiveLog(logs))


def draw_result(result: Result, out: Path, logs: Path, gallery: Gallery | None = None) -> None:
    """Write the figures, the page and the texts to `out`, and show them in TensorBoard's `logs`.

    The `gallery` may hold figures that need not be drawn again.
    """
    from floodgate_torch.report.tensorboard import log_result

    gallery = gallery or Gallery()
    write_pictures(result, out, gallery)
    log_result(result, logs, gallery)
