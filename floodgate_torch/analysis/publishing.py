"""Leaving a result in its folder and in TensorBoard, with the command that repeats it."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from floodgate_torch.analysis.result import Result


def with_command(result: Result, ckpt: Path, data: Path) -> Result:
    command = _spelled_out(ckpt, data, result.settings)
    return replace(result, provenance={"command": command, **result.provenance})


@contextmanager
def watched(logs: Path | None) -> Iterator[Callable[[Result], None] | None]:
    """A `watch` for `analyze` that writes to TensorBoard, if there is a folder for it."""
    if logs is None:
        yield None
        return
    from floodgate_torch.report.live_log import LiveLog

    with closing(LiveLog(logs)) as log:
        yield log


def publish(result: Result, out: Path, logs: Path) -> None:
    # Matplotlib and TensorBoard take seconds to import, and the table should not wait for them.
    from floodgate_torch.report.folder import write_folder
    from floodgate_torch.report.tensorboard import log_result

    write_folder(result, out)
    log_result(result, logs)


def _spelled_out(ckpt: Path, data: Path, settings: dict[str, Any]) -> list[str]:
    """The command that repeats a run, with every setting spelled out."""

    def joined(names: list[str]) -> str:
        return ",".join(f'"{name}"' if "," in name else name for name in names)

    words = ["floodgate", "analyze", "--ckpt", str(ckpt), "--data", str(data)]
    for key, value in settings.items():
        spelling = "-k" if key == "k" else f"--{key.replace('_', '-')}"
        if isinstance(value, dict):
            words += [
                w for name, each in value.items() for w in ("--group", f"{name}={joined(each)}")
            ]
        elif value is True:
            words.append(spelling)
        elif value is not None and value is not False:
            words += [spelling, joined(value) if isinstance(value, list) else str(value)]
    return words
