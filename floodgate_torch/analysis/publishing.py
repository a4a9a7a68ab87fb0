"""Leaving a result in its folder and in TensorBoard, with the command that repeats it."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path

from floodgate_torch.analysis.result import Result
from floodgate_torch.basics.command_line import flag_words
from floodgate_torch.report.gallery import Gallery


def with_command(result: Result, ckpt: Path, data: Path) -> Result:
    """With the command that repeats it, in which every setting is spelled out."""
    command = ["floodgate", "analyze", *flag_words({"ckpt": ckpt, "data": data, **result.settings})]
    return replace(result, provenance={"command": command, **result.provenance})


@contextmanager
def watched(logs: Path) -> Iterator[Callable[[Result], None]]:
    """A `watch` for `analyze` that writes to TensorBoard."""
    from floodgate_torch.report.live_log import LiveLog

    with closing(LiveLog(logs)) as log:
        yield log


def draw_result(result: Result, out: Path, logs: Path) -> None:
    # Matplotlib and TensorBoard take seconds to import, and the table should not wait for them.
    from floodgate_torch.report.folder import write_pictures
    from floodgate_torch.report.tensorboard import log_result

    write_pictures(result, out, gallery := Gallery())
    log_result(result, logs, gallery)
