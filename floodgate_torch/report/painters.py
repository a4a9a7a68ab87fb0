"""Draw a command's figures in two further processes, which load matplotlib while it loads torch.

A painter is a fresh interpreter that runs this file. It reads scenes from its standard input, and
so ends with the command, however that ends. Whatever a painter does not deliver is drawn here.
"""

import gc
import os
import pickle
import subprocess
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from queue import SimpleQueue
from threading import Lock, Thread
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from floodgate_torch.report.scenes import Scene

#: The content of a figure's files, by format.
FigureFiles = dict[str, bytes]
_PAINTERS = 2
#: A painter looks for garbage only after it has made so many objects, which is several figures.
_OBJECTS_BETWEEN_COLLECTIONS = 500_000
_hired: ContextVar["_Painters | None"] = ContextVar("painters", default=None)
#: Matplotlib's settings belong to the whole process, so its threads must take turns.
_drawing_here = Lock()


def paint(scene: "Scene", formats: Sequence[str]) -> Future[FigureFiles]:
    """Hand a scene to a painter. If there are none, draw it now."""
    if painters := _hired.get():
        return painters.threads.submit(painters.draw, scene, formats)
    drawing: Future[FigureFiles] = Future()
    try:
        drawing.set_result(_draw_here(scene, formats))
    except Exception as error:
        drawing.set_exception(error)
    return drawing


@contextmanager
def painters_at_work() -> Iterator[None]:
    """Start the painters for the length of a block. They finish the figures that they began."""
    painters = _Painters()
    token = _hired.set(painters)
    try:
        yield
    finally:
        _hired.reset(token)
        painters.dismiss()


class _Painters:
    """The processes, and a thread to wait for each."""

    def __init__(self) -> None:
        self.threads = ThreadPoolExecutor(_PAINTERS)
        self._idle: SimpleQueue[subprocess.Popen[bytes]] = SimpleQueue()
        self._processes = [_started() for _ in range(_PAINTERS)]
        self._warming = Thread(target=self._warm_up, daemon=True)
        self._warming.start()

    def _warm_up(self) -> None:
        # One at a time, they leave a core to the command.
        for process in self._processes:
            _ask(process, None)
            self._idle.put(process)

    def draw(self, scene: "Scene", formats: Sequence[str]) -> FigureFiles:
        process = self._idle.get()
        try:
            files = _ask(process, (scene, formats))
        finally:
            self._idle.put(process)
        return _draw_here(scene, formats) if files is None else files

    def dismiss(self) -> None:
        self.threads.shutdown(cancel_futures=True)
        for process in self._processes:
            process.kill()
        self._warming.join()
        for process in self._processes:
            # This closes the pipes, in which an order may be left.
            with suppress(OSError), process:
                pass


def _started() -> subprocess.Popen[bytes]:
    same_modules = {"PYTHONPATH": os.pathsep.join(sys.path)}
    one_thread = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1")
    return subprocess.Popen(
        [sys.executable, "-P", "-m", __name__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | same_modules | one_thread,
        # Ctrl-C is for the command, which then dismisses its painters.
        start_new_session=True,
    )


def _ask(process: Any, order: tuple["Scene", Sequence[str]] | None) -> FigureFiles | None:
    """Send an order and wait for its files. There are none if the painter fails or has ended."""
    try:
        process.stdin.write(pickle.dumps(order))
        process.stdin.flush()
        return pickle.load(process.stdout)
    except (OSError, EOFError, pickle.PickleError):
        process.kill()
        return None


def _draw_here(scene: "Scene", formats: Sequence[str]) -> FigureFiles:
    # Matplotlib takes half a second to import, and the numbers should not wait for it.
    from floodgate_torch.report.drawings import rendered

    with _drawing_here:
        return rendered(scene, formats)


def _serve() -> None:
    """Be a painter. The first order is empty, and is the sign to get ready."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    pickle.load(sys.stdin.buffer)
    from floodgate_torch.report.drawings import warm_up

    warm_up()
    gc.freeze()
    files: FigureFiles | None = {}
    while True:
        sys.stdout.buffer.write(pickle.dumps(files))
        sys.stdout.buffer.flush()
        scene, formats = pickle.load(sys.stdin.buffer)
        files = None
        # The command then draws it, and reports the error.
        with suppress(Exception):
            files = _draw_here(scene, formats)


if __name__ == "__main__":
    _serve()
