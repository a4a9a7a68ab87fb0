"""Run the examples of the manual, and put what they print and draw into its pages.

    python -m docs.examples [PAGE ...]

Each page runs in an empty folder of its own. Its `sh` and `python` blocks run in their order, and
the Python blocks continue one session. A block whose first line is `# NAME.yaml` or `# NAME.py` is
saved as that file. A comment on the line above a block or an image says more:

    <!-- not run -->                    The block is only shown.
    <!-- stops -->                      The command must stop with a message, and status 2.
    <!-- output -->                     The block holds what the last example printed.
    <!-- output "A" until "B", "C" -->  It holds two excerpts of that: from the words A up to the
                                        words B, and from C up to the next empty line.
    <!-- file PATH "A" -->              It holds the text of a file, or excerpts of it.
    <!-- picture PATH -->               The image is a copy of a file that the examples drew.
    <!-- picture PATH from SCRIPT -->   It is drawn by a script that lies beside the page.

tests/test_docs.py runs the same examples, and fails if a page shows something else.
"""

import io
import multiprocessing
import os
import re
import shutil
import subprocess
import sys
import tempfile
import textwrap
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", ROOT / "models/README.md", *sorted(ROOT.glob("docs/**/*.md"))]
#: A block of the site holds so many characters in a line.
COLUMNS = 84

_COMMENT = r"(?:<!-- (?P<mark>not run|stops|output|file|picture)\b(?P<arguments>[^\n]*?) ?-->\n)?"
_BLOCK = r"```(?P<language>[^\n]*)\n(?P<text>.*?)^```$"
_IMAGE = r'<img src="(?P<image>[^"]+)"'
_ELEMENT = re.compile(f"^{_COMMENT}(?:{_BLOCK}|{_IMAGE})", re.MULTILINE | re.DOTALL)
_EXCERPT = re.compile(r'"([^"]+)"(?: until "([^"]+)")?')
#: These lines are commands to copy, or parts of a table.
_UNBROKEN = re.compile(r"^ +floodgate |[|─█░]")
_FILE_NAME = re.compile(r"# (\w+\.(?:yaml|py))\n")

#: These are the variables of a page's Python blocks, in the process that runs them.
_variables: dict[str, Any] = {"__name__": "__main__"}


class ExampleError(Exception):
    """An example failed, or its output lacks the words that its page looks for."""


class Output(NamedTuple):
    """The text that a page shows from `start` to `end`, and the one that it should show."""

    start: int
    end: int
    shown: str
    real: str


class Picture(NamedTuple):
    """The file that a page shows, and the content that it should have."""

    shown: Path
    real: bytes


class Session:
    """A user's shell and Python session in one folder, with this interpreter's commands."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._environment = os.environ | {
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
            "COLUMNS": str(COLUMNS),
            "MPLBACKEND": "Agg",
            "PYTHONUNBUFFERED": "1",
            "PYTHONUTF8": "1",
            # The number of threads and the device change the rounding.
            "OMP_NUM_THREADS": "1",
            "CUDA_VISIBLE_DEVICES": "",
        }
        self._python = ProcessPoolExecutor(
            max_workers=1,
            mp_context=multiprocessing.get_context("spawn"),
            initializer=_enter,
            initargs=(folder, self._environment),
        )

    def run_python(self, code: str) -> str:
        """Return what the code prints on standard output."""
        return self._python.submit(_execute, code).result()

    def run_shell(self, commands: str, status: int) -> str:
        """Return what the commands print on both streams, without their progress bars."""
        process = subprocess.run(
            ["bash", "-ec", commands],
            cwd=self._folder,
            env=self._environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        )
        printed = re.sub(r"\r[^\n]*\n", "", process.stdout.decode())
        if process.returncode != status:
            raise ExampleError(
                f"{commands}ended with status {process.returncode}, not {status}:\n{printed}"
            )
        return printed

    def close(self) -> None:
        self._python.shutdown()


def _enter(folder: Path, environment: dict[str, str]) -> None:
    os.environ.update(environment)
    os.chdir(folder)
    sys.path.insert(0, str(folder))


def _execute(code: str) -> str:
    with redirect_stdout(io.StringIO()) as printed:
        exec(code, _variables)
    return printed.getvalue()


def has_examples(page: Path) -> bool:
    elements = _ELEMENT.finditer(page.read_text("utf-8"))
    return any(_is_example(element) or element["mark"] == "picture" for element in elements)


def _is_example(element: re.Match[str]) -> bool:
    return element["language"] in ("sh", "python") and element["mark"] in (None, "stops")


def run_examples(page: Path, folder: Path) -> Iterator[Output | Picture]:
    """Run a page's examples in an empty folder, and yield each thing that it shows of them."""
    _copy_files_of_clone(folder)
    session = Session(folder)
    printed = ""
    try:
        for element in _ELEMENT.finditer(page.read_text("utf-8")):
            mark = element["mark"]
            if mark == "picture":
                drawn, _, script = element["arguments"].strip().partition(" from ")
                if script and not (folder / drawn).exists():
                    session.run_python((page.parent / script).read_text("utf-8"))
                yield Picture(page.parent / element["image"], (folder / drawn).read_bytes())
            elif mark == "output":
                yield _output(element, printed)
            elif mark == "file":
                name = element["arguments"].split()[0]
                home = ROOT if name.startswith("examples/") else folder
                yield _output(element, (home / name).read_text("utf-8"))
            elif mark is None and (named := _FILE_NAME.match(element["text"] or "")):
                (folder / named[1]).write_text(element["text"], "utf-8")
            elif _is_example(element) and element["language"] == "python":
                printed = session.run_python(element["text"])
            elif _is_example(element):
                printed = session.run_shell(element["text"], status=2 if mark == "stops" else 0)
    finally:
        session.close()


def _copy_files_of_clone(folder: Path) -> None:
    """Give the folder those files of a clone that examples use and the package lacks."""
    (folder / "models").mkdir()
    for path in (*ROOT.glob("models/*-pretrained.ckpt"), ROOT / "train.py", ROOT / "analyze.py"):
        shutil.copy(path, folder / path.relative_to(ROOT))


def _output(element: re.Match[str], text: str) -> Output:
    real = _wrapped(excerpts(text, element["arguments"]))
    return Output(*element.span("text"), element["text"], real)


def excerpts(text: str, choice: str) -> str:
    """Cut from the text what a comment such as `"A" until "B", "C"` chooses, or else keep all."""
    pieces = []
    for first_words, next_words in _EXCERPT.findall(choice):
        start = _position(first_words, text)
        line_start = text.rfind("\n", 0, start) + 1
        if text[line_start:start].isspace():
            start = line_start
        text = text[start:]
        end = _position(next_words, text) if next_words else (text + "\n\n").index("\n\n")
        pieces.append(text[:end].rstrip())
        text = text[end:]
    return "\n...\n".join(pieces) or text.rstrip()


def _position(words: str, text: str) -> int:
    """Find the words, wherever the lines break between them."""
    match = re.search(r"\s+".join(map(re.escape, words.split())), text)
    if not match:
        raise ExampleError(f'The page looks for "{words}", which is not in:\n{text}')
    return match.start()


def _wrapped(text: str) -> str:
    """Break long sentences, as a terminal would."""
    lines = []
    for line in text.splitlines():
        if not _UNBROKEN.search(line):
            indent = "    " if line.startswith(" ") else ""
            line = textwrap.fill(
                line,
                COLUMNS,
                subsequent_indent=indent,
                break_on_hyphens=False,
                break_long_words=False,
            )
        lines.append(line)
    return "".join(f"{line.rstrip()}\n" for line in lines)


def refresh(page: Path) -> None:
    """Replace the outputs and the pictures of a page by the real ones."""
    text = page.read_text("utf-8")
    with tempfile.TemporaryDirectory() as folder:
        results = list(run_examples(page, Path(folder)))
    # Going backwards keeps the positions of the earlier outputs right.
    for result in reversed(results):
        if isinstance(result, Picture):
            result.shown.write_bytes(result.real)
        else:
            text = text[: result.start] + result.real + text[result.end :]
    page.write_text(text, "utf-8")


def main() -> None:
    for page in [Path(name) for name in sys.argv[1:]] or filter(has_examples, PAGES):
        print(os.path.relpath(page), flush=True)
        refresh(page)


if __name__ == "__main__":
    main()
