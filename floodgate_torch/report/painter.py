"""A second process that draws. It imports matplotlib while the command is importing torch."""

import pickle
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any


class Painter:
    """It ends when its input does, and so never outlives the command."""

    def __init__(self) -> None:
        pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self.process: Any = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__], stderr=subprocess.DEVNULL, **pipes
        )

    def files(self, picture: Any) -> dict[str, bytes] | None:
        """In every format. None after any failure, whose cause shows when the caller draws."""
        with suppress(OSError, EOFError, pickle.PickleError):
            pickle.dump(picture, self.process.stdin)
            self.process.stdin.flush()
            return dict(pickle.load(self.process.stdout))
        return None


at_hand: ContextVar[Painter | None] = ContextVar("painter", default=None)


@contextmanager
def painting() -> Iterator[None]:
    painter = Painter()
    token = at_hand.set(painter)
    try:
        yield
    finally:
        at_hand.reset(token)
        painter.process.kill()
        painter.process.wait()


def _serve() -> None:
    from matplotlib.figure import Figure

    from floodgate_torch.report.drawings import rendered
    from floodgate_torch.report.lettering import render
    from floodgate_torch.report.pictures import FORMATS

    # The first figure loads the fonts and the writers.
    render(lambda: Figure((1, 1)).text(0, 0, "0").figure, FORMATS)  # type: ignore[arg-type,return-value]
    while True:
        pickle.dump(rendered(pickle.load(sys.stdin.buffer), FORMATS), sys.stdout.buffer)
        sys.stdout.buffer.flush()


if __name__ == "__main__":
    _serve()
