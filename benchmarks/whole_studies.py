"""What a user waits for, against a yardstick in the same run. Name some parts, or run them all."""

import compileall
import logging
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import chdir
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

import floodgate_torch as fg
from benchmarks import peers, problems
from benchmarks.common import HERE, publish, reference_folder, seconds_of

RELEASED, BEFORE_RIDGES, ROUNDS = "65c9c5a", "c419b8f", 2
BEAM = HERE.parent / "examples" / "beam.csv"
QUESTIONS = ("--index first", "--group section=width,depth", "--derive sags=deflection>0.004")
#: Of hiv's 21 outputs, those that are studied alone: the middle one of each third.
ALONE = (3, 10, 17)
Row = dict[str, Any]


def _mean_width(result: fg.Result) -> float:
    return float(np.mean([row.smooth_upper - row.smooth_lower for row in result.intervals]))


def _study(runs: fg.Runs) -> Row:
    start = time.perf_counter()
    result = fg.analyze(fg.train(runs, progress=False), runs)
    return {"seconds": time.perf_counter() - start, "width": _mean_width(result)}


def _seconds(source: Path, *words: Any) -> float:
    """Of a Python process that finds the package in that folder."""
    quietly = {
        "check": True,
        "capture_output": True,
        "env": os.environ | {"PYTHONPATH": str(source)},
    }
    return seconds_of(lambda: subprocess.run([sys.executable, *map(str, words)], **quietly))


def _floodgate(source: Path, line: str) -> float:
    return _seconds(source, "-m", "floodgate_torch", *line.split())


def _unpacked(commit: str) -> Path:
    """That release, in the working folder."""
    repository = os.environ.get("GIT_DIR", HERE.parent / ".git")
    archive = ["git", f"--git-dir={repository}", "archive", commit, "--output", "release.tar"]
    subprocess.run(archive, check=True)
    shutil.unpack_archive("release.tar", commit)
    return _compiled(Path(commit).absolute())


def _compiled(source: Path) -> Path:
    """As an installed package is."""
    compileall.compile_dir(source / "floodgate_torch", quiet=1)
    return source


def hymod() -> Iterator[Row]:
    """`train` and `analyze` on the demo's 20,000 runs, in turns with the first release."""
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        sources = {"released": _unpacked(RELEASED), "now": HERE.parent}
        fg.simulate("hymod", rows=20_000, out="runs.h5", progress=False)
        train = "train --config hymod --data runs.h5 --out models/runs.ckpt --overwrite --seed"
        for seed, (name, source) in product(range(ROUNDS + 1), sources.items()):
            lines = f"{train} {seed}", "analyze --ckpt models/runs.ckpt"
            seconds = sum(_floodgate(source, line) for line in lines)
            width = _mean_width(fg.Result.load("results/runs"))
            yield {"code": name, "seed": seed, "seconds": seconds, "width": width}


def readme() -> Iterator[Row]:
    """The README's study and further questions of its folder, in turns with a plain script."""
    study = "study examples/beam.csv --outputs stress,deflection --out"
    lines = {"the study": f"{study} a", "the same again, with nothing to do": f"{study} a"}
    lines |= {f"then {question}": f"{study} a {question}" for question in QUESTIONS}
    lines["the study, with --index total"] = f"{study} b --index total"
    for turn in range(ROUNDS + 1):
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            script = partial(_seconds, HERE.parent, "-P", HERE / "plain_script.py", BEAM, "a.png")
            before = script()
            found = {work: _floodgate(HERE.parent, line) for work, line in lines.items()}
            plain = (before + script()) / 2
        yield from (
            {"turn": turn, "work": w, "seconds": s, "ratio": s / plain} for w, s in found.items()
        )


def hundred_runs() -> Iterator[Row]:
    """Whole commands on 100 runs, in turns with the release that had no ridges and products."""
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        sources = {"released": _unpacked(BEFORE_RIDGES), "now": HERE.parent}
        for name in ("hymod", "ishigami", "borehole", "dyke"):
            known = problems.problem(name)
            x = known.inputs.sample(100, 1)
            fg.Runs.from_arrays(x, known.function(x), known.inputs).save(f"{name}.h5")
            lines = {code: f"study {name}.h5 --out {name}-{code}" for code in sources}
            yield {"problem": name} | {c: _floodgate(s, lines[c]) for c, s in sources.items()}


def few_runs() -> Iterator[Row]:
    """Fit and analysis, against SALib on one scikit-learn Gaussian process."""
    _ = fg.train  # Loads Lightning, as the peers' libraries are loaded.
    for rows in (100, 300):
        for name in problems.FEW_RUNS:
            known = problems.problem(name)
            x = known.inputs.sample(rows, 1)
            y = np.ravel(known.function(x))
            peer = seconds_of(partial(peers.gaussian_process, known.inputs, x, y, 1))
            ours = _study(fg.Runs.from_arrays(x, y, known.inputs))
            yield {"problem": name, "runs": rows, **ours, "peer seconds": peer}


def many_outputs() -> Iterator[Row]:
    """The 1,000 published runs of hiv, with all outputs and with one."""
    law = {f"x{j}": {"dist": "uniform", "low": -1, "high": 1} for j in range(27)}
    with tempfile.TemporaryDirectory() as folder:
        path, source = Path(folder, "runs.h5"), reference_folder() / "runs/hiv/my_samples.hdf5"
        words = [sys.executable, "-m", "floodgate_torch", "import", source, "--out", path]
        subprocess.run(words, check=True, capture_output=True)
        x, y = fg.Runs.open(path).read()
    _ = fg.train
    yield {"outputs": "all", **_study(fg.Runs.from_arrays(x, y, law))}
    for output in ALONE:
        yield {
            "outputs": f"number {output + 1}",
            **_study(fg.Runs.from_arrays(x, y[:, output], law)),
        }


def evaluators() -> Iterator[Row]:
    """`classic` at K = 50 on fresh runs, guards included, against calls on whole redrawn arrays."""
    for name, kind in product(("borehole", "wing"), ("gp", "polynomial")):
        known = problems.problem(name)
        x, split = known.inputs.sample(330, 1), {"train_runs": 300, "validation_runs": 30}
        runs = fg.Runs.from_arrays(x, known.function(x), known.inputs)
        fit = fg.train(runs, model={"architecture": kind}, split=split, progress=False)
        for rows in (2000, 8000):
            fresh = known.inputs.sample(rows, 2)
            others = fg.Runs.from_arrays(fresh, known.function(fresh), known.inputs)
            engine = partial(fg.analyze, fit, others, method="classic", k=50)
            plain = partial(_on_whole_arrays, fit.folds[0], known.inputs, fresh, 50)
            times = [(seconds_of(engine), seconds_of(plain)) for _ in range(ROUNDS)]
            ours, theirs = np.min(times, axis=0)
            case = {"problem": name, "surrogate": kind, "runs": rows}
            yield case | {"seconds": ours, "times as fast": theirs / ours}


@torch.no_grad()
def _on_whole_arrays(model: Any, inputs: fg.Inputs, x: np.ndarray, k: int) -> list[Any]:
    new, means = inputs.sample(len(x) * k, 3), []
    for column in range(x.shape[1]):
        repeated = np.repeat(x, k, axis=0)
        repeated[:, column] = new[:, column]
        means.append(model(torch.from_numpy(repeated)).view(len(x), k).mean(1))
    return means


def one_run() -> Iterator[Row]:
    """Our own cost for each run of a program, beside that of starting it from a bare loop."""
    pond, count = HERE.parent / "examples" / "pond", 1000
    program = ["cp", "pond.in", "results.txt"]
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        Path("pond.in").write_text("waste = 1\n")
        bare = seconds_of(lambda: [subprocess.run(program, check=True) for _ in range(count)])
        simulate = partial(fg.simulate, inputs=pond / "inputs.yaml", rows=count, progress=False)
        simulate = partial(simulate, timeout=60)
        files = {"template": pond / "pond.in", "results": "results.txt", "outputs": ["waste"]}
        command = partial(simulate, command=" ".join(program), **files)
        from distributed import Client

        yield {"way": "a bare loop", "ms": 1000 * bare / count}
        with Client(
            n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as c:
            ways = {
                "a program": command,
                "a program, on Dask": partial(command, executor=c),
                "a function": partial(simulate, np.sum),
            }
            for way, work in ways.items():
                yield {"way": way, "ms": 1000 * seconds_of(work) / count}


PARTS: dict[str, Callable[[], Iterator[Row]]] = {
    part.__name__: part
    for part in (readme, hundred_runs, hymod, few_runs, many_outputs, evaluators, one_run)
}


def main() -> None:
    logging.disable(logging.WARNING)
    _compiled(HERE.parent)
    for name in sys.argv[1:] or PARTS:
        publish(f"time_{name}", pd.DataFrame(PARTS[name]()))


if __name__ == "__main__":
    main()
