"""What a user waits for: whole commands in fresh processes, each beside a yardstick.

Name some of the parts readme, ensembles, large and one_run, or none to run them all. The machine
should be idle. The comparisons with the last release need this project's git history.
"""

import compileall
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import chdir, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import psutil

from benchmarks.harness import HERE, Bench, Unavailable
from floodgate_torch.results.json_file import read_record

PROJECT = HERE.parent
RELEASE = "7053569"
BEAM = PROJECT / "examples" / "beam.csv"
SECOND_QUESTIONS = (
    "--index shapley",
    "--index first",
    "--group section=width,depth",
    "--derive sags=deflection>0.004",
)
#: A tiny study fits only this, which is quick.
_TINY_CONFIG = "{model: {architecture: polynomial}, split: {folds: 3}}"
#: Linux counts a process's memory in kibibytes, and macOS in bytes.
_MEMORY_UNIT = 1 if sys.platform == "darwin" else 1024


class Cost(NamedTuple):
    """What one command took, together with the processes that it started.

    Attributes:
        answer_seconds: The time until it printed its first line on standard output.
        gigabytes: Its own peak memory, plus that of its other processes at that moment.
    """

    seconds: float
    answer_seconds: float
    cpu_seconds: float
    gigabytes: float

    def columns(self) -> dict[str, float]:
        return {
            "seconds": self.seconds,
            "CPU seconds": self.cpu_seconds,
            "peak GB": self.gigabytes,
        }


def cost_of(source: Path, *words: Any) -> Cost:
    """Run Python with these arguments, and with the package that is in the folder `source`."""
    # A user has not limited the threads, though another study in this process may have.
    environment = {name: value for name, value in os.environ.items() if name != "OMP_NUM_THREADS"}
    environment["PYTHONPATH"] = str(source)
    command = [sys.executable, "-P", *map(str, words)]
    with tempfile.TemporaryFile() as messages:
        start = time.perf_counter()
        process = subprocess.Popen(
            command, env=environment, stdout=subprocess.PIPE, stderr=messages
        )
        with process:
            assert process.stdout
            process.stdout.readline()
            answer_seconds = time.perf_counter() - start
            memory = _memory_of_children(process.pid)
            process.stdout.read()
            _, status, usage = os.wait4(process.pid, 0)
            seconds = time.perf_counter() - start
        if status:
            messages.seek(0)
            raise RuntimeError(f"{' '.join(command)} failed:\n{messages.read().decode()}")
    memory += usage.ru_maxrss * _MEMORY_UNIT
    return Cost(seconds, answer_seconds, usage.ru_utime + usage.ru_stime, memory / 1e9)


def _memory_of_children(pid: int) -> int:
    memory = 0
    for child in psutil.Process(pid).children(recursive=True):
        with suppress(psutil.NoSuchProcess):
            memory += child.memory_info().rss
    return memory


def cost_of_study(bench: Bench, source: Path, *words: Any) -> Cost:
    if bench.tiny:
        Path("tiny.yaml").write_text(_TINY_CONFIG)
        words = (*words, "--config", "tiny.yaml", "--anchor-points", 1024)
    return cost_of(source, "-m", "floodgate_torch", "study", *words)


def unpacked_release() -> Path:
    """Unpack the last release into the working folder, compiled as an installed package is."""
    archive = Path("release.tar").absolute()
    git = ["git", "-C", str(PROJECT), "archive", RELEASE, "floodgate_torch", "configs"]
    if not shutil.which("git") or subprocess.run([*git, "-o", archive], check=False).returncode:
        raise Unavailable(f"This comparison needs git, and a clone that has the commit {RELEASE}.")
    shutil.unpack_archive(archive, RELEASE)
    compileall.compile_dir(RELEASE, quiet=1)
    return Path(RELEASE).absolute()


def readme(bench: Bench) -> pd.DataFrame:
    """Time the README's study and second questions of its folder, in turns with a plain script."""
    rows = []
    for _ in range(bench.size(3, 1)):
        costs = _readme_turn(bench)
        yardstick = costs["the plain script"].seconds
        for work, cost in costs.items():
            ratios = {
                "times as long": cost.seconds / yardstick,
                "until the answer": cost.answer_seconds / yardstick,
            }
            rows.append({"command": work, **ratios, **cost.columns()})
    return pd.DataFrame(rows).groupby("command", sort=False).median().reset_index()


def _readme_turn(bench: Bench) -> dict[str, Cost]:
    script = partial(cost_of, PROJECT, HERE / "plain_script.py", BEAM, "bars.png")
    study = partial(cost_of_study, bench, PROJECT, BEAM, "--outputs", "stress,deflection")
    before = script()
    costs = {"the README's study": study("--out", "beam")}
    if not bench.tiny:
        costs["the same again"] = study("--out", "beam")
    # Each second question finds the folder as the study left it.
    Path("beam").rename("studied")
    for question in bench.size(SECOND_QUESTIONS, ()):
        shutil.copytree("studied", "beam")
        costs[f"then `{question}`"] = study("--out", "beam", *question.split())
        shutil.rmtree("beam")
    shutil.rmtree("studied")
    after = before if bench.tiny else script()
    return {"the plain script": Cost(*np.mean([before, after], axis=0)), **costs}


def against_release(bench: Bench, name: str, release: Path, *words: Any) -> list[dict[str, Any]]:
    """Make one study with the last release and with this code. A tiny one leaves out the first."""
    sources = bench.size({RELEASE: release, "now": PROJECT}, {"now": PROJECT})
    rows: list[dict[str, Any]] = []
    for code, source in sources.items():
        folder = f"{name}-{code}"
        cost = cost_of_study(bench, source, *words, "--out", folder)
        result = read_record(folder)
        widths = [interval.smooth_upper - interval.smooth_lower for interval in result.intervals]
        yardstick = rows[0]["seconds"] if rows else cost.seconds
        rows.append(
            {
                "study": name,
                "code": code,
                "times as fast": yardstick / cost.seconds,
                **cost.columns(),
                "variance missed": np.mean(list(result.surrogate_error.values())),
                "mean smooth width": np.mean(widths),
            }
        )
    return rows


def ensembles(bench: Bench) -> pd.DataFrame:
    """Time the published ensembles, from their files as their authors saved them."""
    # This imports torch, whose memory a process that is started from here would count as its own.
    from benchmarks.ensembles import ENSEMBLES

    release = unpacked_release()
    rows = []
    for name in bench.size(list(ENSEMBLES), ["scramjet"]):
        ensemble = ENSEMBLES[name]
        words = [*ensemble.paths, "--outputs", ",".join(ensemble.outputs[:3])]
        if ensemble.ignore:
            words += ["--ignore", ",".join(ensemble.ignore)]
        rows += against_release(bench, name, release, *words)
    table = pd.DataFrame(rows)
    together = table.groupby("code", sort=False).agg(
        {"seconds": "sum", "CPU seconds": "sum", "peak GB": "max"}
    )
    together["times as fast"] = together.seconds.iloc[0] / together.seconds
    return pd.concat([table, together.reset_index().assign(study="all together")])


def large(bench: Bench) -> pd.DataFrame:
    """Time a default study of a table with 5,000 runs of 100 inputs."""
    runs, inputs = bench.size((5000, 100), (60, 3))
    x = np.random.default_rng(0).uniform(-1, 1, (runs, inputs))
    # Each input matters less than the one before, and the first three act together, with a kink.
    y = np.sin(3 * x) @ 0.9 ** np.arange(inputs) + np.abs(x[:, 0] - x[:, 1] * x[:, 2])
    pd.DataFrame(x).add_prefix("x").assign(y=y).to_csv("large.csv", index=False)
    name = f"{runs:,} runs of {inputs} inputs"
    return pd.DataFrame(
        against_release(bench, name, unpacked_release(), "large.csv", "--outputs", "y")
    )


def one_run(bench: Bench) -> pd.DataFrame:
    """Time our own cost for each run of a program, beside that of starting it from a bare loop."""
    from distributed import Client

    import floodgate_torch as fg

    count = bench.size(1000, 3)
    pond = PROJECT / "examples" / "pond"
    program = ["cp", "pond.in", "results.txt"]
    Path("pond.in").write_text("waste = 1\n")
    simulate = partial(
        fg.simulate, inputs=pond / "inputs.yaml", rows=count, timeout=60, progress=False
    )
    files = {"template": pond / "pond.in", "results": "results.txt", "outputs": ["waste"]}
    command = partial(simulate, command=" ".join(program), **files)
    rows = []
    with Client(
        n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as dask:
        ways: dict[str, Callable[[], object]] = {
            "a bare loop": lambda: [subprocess.run(program, check=True) for _ in range(count)],
            "a program": command,
            "a program, on Dask": partial(command, executor=dask),
            "a function": partial(simulate, np.sum),
        }
        for way, work in ways.items():
            start = time.perf_counter()
            work()
            milliseconds = 1000 * (time.perf_counter() - start) / count
            rows.append({"way": way, "milliseconds for each run": milliseconds})
    return pd.DataFrame(rows)


PARTS = {part.__name__: part for part in (readme, large, ensembles, one_run)}


def main(bench: Bench) -> None:
    compileall.compile_dir(PROJECT / "floodgate_torch", quiet=1)
    for name in bench.words or PARTS:
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            table = PARTS[name](bench)
        bench.publish(f"time_{name}", table)


if __name__ == "__main__":
    main(Bench.from_command_line(__doc__))
