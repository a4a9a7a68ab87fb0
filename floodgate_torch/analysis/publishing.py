"""Leave a result in its folder and in TensorBoard, with the command that repeats it.

TensorBoard takes seconds to import, so each function loads it only when it is called.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, closing
from dataclasses import replace
from pathlib import Path

from floodgate_torch.analysis.result import Result
from floodgate_torch.basics.command_line import flag_words
from floodgate_torch.report.folder import write_pictures
from floodgate_torch.report.gallery import Gallery


def with_command(result: Result, ckpt: Path, data: Path) -> Result:
    """Return a copy that records the command which repeats it, with every setting written out."""
    flags = flag_words({"ckpt": ckpt, "data": data, **result.settings})
    command = ["floodgate", "analyze", *flags]
    return replace(result, provenance={"command": command, **result.provenance})


def watched(logs: Path) -> AbstractContextManager[Callable[[Result], None]]:
    """Open a `watch` for `analyze` that writes each provisional result to TensorBoard."""
    from floodgate_torch.report.tensorboard import LiveLog

    return closing(LiveLog(logs))


def draw_result(result: Result, out: Path, logs: Path) -> None:
    """Write the figures, the page and the texts to `out`, and show them in TensorBoard's `logs`."""
    from floodgate_torch.report.tensorboard import log_result

    gallery = Gallery()
    write_pictures(result, out, gallery)
    log_result(result, logs, gallery)
