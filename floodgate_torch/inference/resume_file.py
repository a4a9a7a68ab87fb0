"""Saving an analysis as it goes, so that it can be resumed."""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from floodgate_torch.basics.command_line import format_option
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.diagnostics.diagnostic import logger
from floodgate_torch.files.reading import PathLike, require_version
from floodgate_torch.files.writing import require_writable
from floodgate_torch.surrogates.checkpoint import read_tensors, write_tensors

FORMAT = 1
SECONDS_BETWEEN_SAVES = 5.0


class ResumeFile:
    """One process's state file.

    Args:
        path: Where rank 0 saves; the others add their rank. None saves nothing.
        identity: All that decides the answer. A state with another identity is refused.
        resume: Start from the file if it is there.
        rank: This process's number.

    Attributes:
        saved: What an earlier run left, by pass.
    """

    def __init__(
        self,
        path: PathLike | None = None,
        identity: Mapping[str, Any] | None = None,
        resume: bool = False,
        rank: int = 0,
    ) -> None:
        self.path = None if path is None else Path(f"{path}.{rank}" if rank else path)
        self.identity = dict(identity or {})
        self.last_save = time.monotonic()
        self.saved: dict[str, Any] = {}
        if self.path is None:
            if resume:
                raise FloodgateError(
                    "resume=True needs state_file=, the file in which the analysis was saved."
                )
            return
        require_writable(self.path.parent)
        if not self.path.exists():
            if resume:
                logger.info(
                    "No interrupted analysis was found, so this one starts from the beginning."
                )
            return
        if not resume:
            raise FloodgateError(
                f"{self.path} holds an interrupted analysis. Pass {format_option(resume=True)} to "
                "continue it, or delete that file to start again."
            )
        content = read_tensors(self.path, "saved analysis")["floodgate"]
        require_version(content.get("format"), FORMAT, self.path)
        before = content.get("identity", {})
        if changed := [key for key, value in self.identity.items() if before.get(key) != value]:
            raise FloodgateError(
                f"{self.path} comes from an analysis that differs from this one in: "
                f"{', '.join(changed)}. Repeat it with the same options, or delete that file to "
                "start again."
            )
        self.saved = content["passes"]

    @contextmanager
    def keeping(
        self, name: str | None, snapshot: Callable[[], Any]
    ) -> Iterator[Callable[[], None]]:
        """Yield a function to call after each step, which now and then saves the `snapshot`.

        A pass with no `name` is not saved.
        """
        if self.path is None or name is None:
            yield lambda: None
            return
        path = self.path

        def save() -> None:
            self.saved[name] = snapshot()
            content = {"format": FORMAT, "identity": self.identity, "passes": self.saved}
            write_tensors(path, {"floodgate": content})
            self.last_save = time.monotonic()

        def step() -> None:
            if time.monotonic() - self.last_save >= SECONDS_BETWEEN_SAVES:
                save()

        try:
            yield step
        except (KeyboardInterrupt, SystemExit):
            save()
            raise
        self.saved[name] = snapshot()

    def discard(self) -> None:
        if self.path is not None:
            self.path.unlink(missing_ok=True)
