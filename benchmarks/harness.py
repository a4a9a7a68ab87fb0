"""How every study starts, runs its trials, remembers them and publishes its tables."""

import argparse
import inspect
import logging
import multiprocessing
import os
import pickle
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cache, partial, wraps
from hashlib import sha256
from itertools import product
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd
from matplotlib.figure import Figure

from benchmarks.pages import DOCS, RESULTS, as_markdown, refill_pages
from floodgate_torch.files.writing import write_bytes

HERE = Path(__file__).parent
CACHE = Path(os.environ.get("BENCHMARK_CACHE", HERE / "cache"))
#: The keyword arguments of one trial.
Case = dict[str, Any]
#: A trial returns its rows, or one row.
Trial = Callable[..., pd.DataFrame | dict[str, Any]]
Value = TypeVar("Value")


class Unavailable(Exception):
    """A study lacks data or a program that is not part of this project."""


def reference_folder() -> Path:
    """Return the folder of the files that others published."""
    folder = os.environ.get("FLOODGATE_REFERENCE_DATA")
    if not folder:
        raise Unavailable(
            "Set FLOODGATE_REFERENCE_DATA to the folder that holds hymod/, runs/ and ensembles/."
        )
    return Path(folder)


@dataclass(frozen=True)
class Bench:
    """One start of a study.

    Attributes:
        tiny: Make the least that exercises the study's code, and publish nothing.
        words: The positional words of the command line.
    """

    tiny: bool = False
    words: tuple[str, ...] = ()

    @classmethod
    def from_command_line(cls, description: str | None) -> "Bench":
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("words", nargs="*", help="Only for a study that asks for them above.")
        parser.add_argument("--tiny", action="store_true", help="Try the code; publish nothing.")
        arguments = parser.parse_args()
        logging.disable(logging.WARNING)
        return cls(arguments.tiny, tuple(arguments.words))

    def size(self, full: Value, tiny: Value) -> Value:
        return tiny if self.tiny else full

    def cases(self, trials: int, **factors: Iterable[Any]) -> list[Case]:
        """List every combination of the factors, once for each trial's `number`.

        A tiny study has one trial, of the first value of each factor.
        """
        factors = {"number": range(trials), **factors}
        cases = [dict(zip(factors, values, strict=True)) for values in product(*factors.values())]
        return self.size(cases, cases[:1])

    def run(self, trial: Trial, cases: Sequence[Case]) -> pd.DataFrame:
        """Run the trials, and return their rows with their arguments and a column `trial`.

        The variable WORKERS sets the number of processes. A finished trial is remembered for as
        long as the package's source stays the same, so an interrupted study loses nothing.
        """
        work = partial(_rows_of if self.tiny else _remembered_rows_of, trial)
        workers = int(os.environ.get("WORKERS", os.cpu_count() or 1))
        if self.tiny or workers == 1:
            parts = [work(case) for case in cases]
        else:
            with quiet_processes(workers) as pool:
                parts = list(pool.map(work, cases))
        numbered = [part.assign(trial=position) for position, part in enumerate(parts)]
        return pd.concat(numbered, ignore_index=True)

    def publish(self, name: str, table: pd.DataFrame) -> None:
        """Print a table, keep it in results/, and put it into the page that shows it."""
        print(f"{name}\n{as_markdown(table)}\n", flush=True)
        if not self.tiny:
            table.to_csv(RESULTS / f"{name}.csv", index=False, float_format="%.5g")
            refill_pages(name)

    def publish_figure(self, name: str, figure: Figure) -> None:
        """Keep a figure in docs/figures. A tiny study draws it too, but into nothing."""
        path = self.size(DOCS / "figures" / f"{name}.png", Path(os.devnull))
        figure.savefig(path, format="png", dpi=130)


def quiet_processes(count: int) -> ProcessPoolExecutor:
    """Start fresh processes that have one thread each, and log no warnings."""
    os.environ["OMP_NUM_THREADS"] = "1"
    context = multiprocessing.get_context("spawn")
    return ProcessPoolExecutor(count, context, logging.disable, (logging.WARNING,))


def remembered(function: Callable[..., Value]) -> Callable[..., Value]:
    """Keep the values of a function that the package does not affect, such as a truth, on disk."""

    @cache
    @wraps(function)
    def remembering(*arguments: Any) -> Value:
        path = _path_of(CACHE / "references", function, arguments)
        return _loaded_or_made(path, partial(function, *arguments))

    return remembering


def _rows_of(trial: Trial, case: Case) -> pd.DataFrame:
    start = time.process_time()
    rows = trial(**case)
    frame = pd.DataFrame([rows]) if isinstance(rows, dict) else rows
    return frame.assign(**case, cpu_seconds=time.process_time() - start)


def _remembered_rows_of(trial: Trial, case: Case) -> pd.DataFrame:
    path = _path_of(CACHE / f"trials-{_package_digest()}", trial, case.values())
    return _loaded_or_made(path, partial(_rows_of, trial, case))


@cache
def _package_digest() -> str:
    sources = sorted((HERE.parent / "floodgate_torch").rglob("*.py"))
    return sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]


def _path_of(folder: Path, function: Callable[..., Any], arguments: Iterable[Any]) -> Path:
    # A study that is run as a script calls its own module `__main__`, so the file names it.
    module = Path(inspect.getfile(function)).stem
    return folder / f"{module}.{function.__name__}" / f"{' '.join(map(str, arguments))}.pickle"


def _loaded_or_made(path: Path, make: Callable[[], Value]) -> Value:
    if not path.exists():
        write_bytes(path, pickle.dumps(make()))
    return pickle.loads(path.read_bytes())
