"""Run one of the `combined_studies` as a user would, and judge its answer. The tests call this."""

import contextlib
import io
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import h5py
import numpy as np
import pandas as pd
import rdata
import scipy.io

import floodgate_torch as fg
from benchmarks.combined_studies import (
    LABELS,
    OPPOSITE,
    TIED,
    A,
    B,
    KnownStudy,
)
from floodgate_torch.basics.command_line import flag_words
from floodgate_torch.cli.app import main as floodgate
from floodgate_torch.diagnostics.catalog import STOP_CODES
from floodgate_torch.files.yaml_files import inline_yaml
from floodgate_torch.report import paper
from floodgate_torch.report.wording import output_name
from floodgate_torch.studies.allocation import Allocation
from floodgate_torch.studies.choosing import undrawable
from floodgate_torch.studies.planner import Planner

_QUESTIONS: dict[str, dict[str, Any]] = {
    "group": {"groups": {"soil, all": [A, B]}},
    "screen": {"threshold": 0.05},
    "classic": {"method": "classic"},
    "mean response": {"mean_response": True},
}
#: Formats that hold a category as the position of its label.
_ARRAYS = ("npz", "mat", "h5")


def saved_table(study: KnownStudy) -> tuple[Any, dict[str, Any]]:
    """Save the study's table. Return its file, or the frame, and the options that read it."""
    kind = study.of.format
    frame = study.table.copy()
    path = Path(f"table.{kind}")
    options: dict[str, Any] = {"outputs": list(study.outputs)}
    if study.of.families[1] == "categorical" and kind not in _ARRAYS:
        frame[B] = pd.Categorical.from_codes(frame[B].astype(int), pd.Index(LABELS, dtype=object))
    names = study.names
    numbers = study.table.assign(**{TIED: study.table["u"] / 0.3048})
    if study.of.extra == "with a tied column":
        frame.insert(len(names), TIED, numbers[TIED])
        names = [*names, TIED]
    arrays = {
        "x": numbers[names].to_numpy(),
        "y": study.table[list(study.outputs)].to_numpy(),
    }
    if kind == "npz":
        np.savez(path, **arrays, input_names=names)
    elif kind == "mat":
        scipy.io.savemat(path, arrays | {"input_names": np.array(names, dtype=object)})
    elif kind == "h5":
        with h5py.File(path, "w") as file:
            file.update(arrays | {"input_names": names})
    elif kind == "rds":
        rdata.write_rds(path, frame)
    elif kind == "nc":
        data = frame.astype({B: np.asarray(frame[B]).dtype}).rename_axis("run").to_xarray()
        if study.of.outputs == "map":
            cells = (("run", "lat", "lon"), arrays["y"].reshape(-1, 2, 2))
            data = data.drop_vars(study.outputs).assign(heat=cells).assign_coords(lat=[-30, 30])
            options["outputs"] = ["heat"]
        data.to_netcdf(path)
    elif kind in ("xlsx", "parquet"):
        (frame.to_excel if kind == "xlsx" else frame.to_parquet)(path, index=False)
    elif kind != "frame":
        frame.to_csv(path, sep="," if kind == "csv" else "\t", index_label="run")
    options |= {"block_size": study.block_size, "drop_failed": "late" in study.outputs}
    return frame if kind == "frame" else path, options


def _command(*words: Any, **options: Any) -> None:
    said = io.StringIO()
    try:
        with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
            floodgate(arguments=[*map(str, words), *flag_words(options)])
    except SystemExit as ended:
        if ended.code:
            # Only our own refusals start like that.
            ours = any(line.startswith("Error: ") for line in said.getvalue().splitlines())
            raise (fg.FloodgateError if ours and "Usage:" not in said.getvalue() else RuntimeError)(
                said.getvalue()
            ) from None


def run(study: KnownStudy, fitting: dict[str, Any], **analysis: Any) -> fg.Result:
    """Run a study through its entry point, into the folder `out` here. `fitting` is a config.

    The runs are honest, so a stop is a false alarm. It is accepted, and stays in the result.
    """
    table, reading = saved_table(study)
    declared = study.law()
    entry = study.of.entry
    question = _QUESTIONS.get(study.of.question, {"index": study.of.question}) | analysis
    question |= {"accept": STOP_CODES}
    first = next(iter(study.outputs))
    question |= {
        "derive": {"derive": [f"{OPPOSITE}=-`{first}`"]},
        "within": {"within": [f"{A}={study.lowest_a}:"]},
        "under": {"under": "other.yaml"},
        "decide": {"derive": [f"{OPPOSITE}=-`{first}`"], "decide": [first, OPPOSITE]},
    }.get(study.of.further, {})
    Path("other.yaml").write_text(inline_yaml({"inputs": {A: study.other_a}}), "utf-8")
    Path("inputs.yaml").write_text(inline_yaml(declared), "utf-8")
    inputs: Any = "inputs.yaml" if declared else None
    if study.of.extra == "with a coarse model":
        coarse = study.coarse_table
        if study.of.families[1] == "categorical" and (declared or study.of.format not in _ARRAYS):
            coarse[B] = np.take(LABELS, coarse[B].astype(int))
        coarse.to_csv("coarse.csv", index=False)
        fitting = fitting | {"extra_runs": ["coarse.csv"]}
    if entry == "python":
        if declared and "sampler" in declared:
            inputs = fg.Inputs.from_dict(declared["inputs"], sampler=study)
        options = {"inputs": inputs, "out": "out", "config": fitting, "progress": False}
        return fg.study(table, **options, **reading, **question)
    sections = {"import": reading, "analysis": question} if entry == "config" else {}
    Path("config.yaml").write_text(inline_yaml(fitting | sections), "utf-8")
    if entry == "steps":
        _command("import", table, inputs=inputs, out="out/runs.h5", **reading)
        # `train` knows the question only from its config.
        Path("config.yaml").write_text(inline_yaml(fitting | {"analysis": question}), "utf-8")
        training = {"data": "out/runs.h5", "config": "config.yaml"}
        # Every other study goes on from an earlier fit, which a fit with extra runs cannot do.
        if study.seed % 2 and "extra_runs" not in fitting:
            _command("train", out="earlier.ckpt", **training)
            training["start"] = "earlier.ckpt"
        _command("train", out="out/model.ckpt", **training)
        _command("analyze", ckpt="out/model.ckpt", out="out")
    else:
        flags = {} if entry == "config" else reading | question
        _command("study", table, inputs=inputs, out="out", config="config.yaml", **flags)
    return fg.Result.load("out")


def after_one_more_round(study: KnownStudy) -> fg.Result | None:
    """Give the study in `out` fresh runs and pairs through `next` and `add`, if it can draw any."""
    inputs = fg.Runs.open("out/runs.h5").inputs
    if study.of.entry == "steps" or undrawable(inputs):
        return None

    def of_both_kinds(planner: Planner, runs: int) -> Allocation:
        group = planner.groups_to_try[0][0] if planner.groups_to_try else None
        return Allocation(fresh=8, pairs=((group, runs - 8),) if group else ())

    with mock.patch.object(Planner, "allocate", of_both_kinds):
        table = fg.next_runs("out", 28)
    points = table.reindex(columns=study.names, fill_value=0)
    if inputs.by_name[B].labels:
        points[B] = points[B].map(LABELS.index)
    done = study.with_outputs(points.to_numpy(float), np.random.default_rng(study.seed))
    return fg.add_runs("out", table.join(done[list(study.outputs)]), progress=False)


def _ends(answer: Any, smooth: bool) -> tuple[float, float]:
    """An open end is infinite."""
    lower = answer.smooth_lower if smooth else answer.lower
    upper = answer.smooth_upper if smooth else answer.upper
    return -np.inf if lower is None else lower, np.inf if upper is None else upper


def judged(study: KnownStudy, result: fg.Result, smooth: bool) -> Iterator[tuple[float, ...]]:
    """Give each interval's lower end, truth, upper end and estimate, for series too."""
    members = {"soil, all": {A, B}}
    players = dict.fromkeys(row.input for row in result.intervals)
    varying = [([row.output], row) for row in result.intervals if row.output != "flat"]
    for series, overall in zip(result.series, result.series_aggregates, strict=True):
        varying += [(series.outputs, row) for row in overall.aggregates]
    for outputs, row in varying:
        names = result.pairs.get(row.input) or [
            row.input,
            *(name for name in players if name != row.input),
        ]
        targets = (members.get(name) or set(name.split("+")) - {TIED} for name in names)
        truth = study.index(row.index, outputs, *targets)
        lower, upper = _ends(row, smooth)
        yield lower, truth, upper, row.estimate


def judged_further(study: KnownStudy, result: fg.Result, smooth: bool) -> Iterator[tuple[Any, ...]]:
    """Give the lower end, the truth and the upper end of each mean, sd and worth of a or b."""
    for name in (output for output in result.outputs if output != "flat"):
        summary = result.summaries[name]
        for answer, truth in zip((summary.mean, summary.sd), study.mean_and_sd(name), strict=True):
            lower, upper = _ends(answer, smooth)
            yield lower, truth, upper
    for row in result.decisions.inputs if result.decisions else ():
        if row.input in (A, B):
            lower, upper = _ends(row, smooth)
            yield lower, study.worth_of(row.input), upper


def missing_from_report(study: KnownStudy, result: fg.Result) -> list[str]:
    page = Path("out/report.html").read_text("utf-8")
    shown = [name for name in study.outputs if name != "flat"]
    wanted = {
        "every output": all(
            name in result.outputs and output_name(result, name) in page for name in shown
        ),
        "the summaries": "What values the outputs take" in page,
        "the derived output": (OPPOSITE in page) == (study.of.further in ("derive", "decide")),
        "the range": ("narrower range changes" in page) == (study.of.further == "within"),
        "the original answer": bool(result.original) == (study.of.further == "under"),
        "the decision": ("worth knowing before" in page) == (study.of.further == "decide"),
        "the map": ("Where each input matters" in page) == (study.of.outputs == "map"),
        "the tied column": (TIED in page) == (study.of.extra == "with a tied column"),
        "a figure": "data:image/svg+xml" in page,
        "the scatter plots": 'class="scatter check"' in page,
        "the histograms": "and its distribution" in page,
        "the texts for a paper": all(Path("out", name).exists() for name in paper.FILES),
        "the series' aggregates": ("series" in study.of.outputs or study.of.outputs == "map")
        == (result.aggregation == "variance"),
        "the table": pd.read_csv("out/result.csv").output.count() == len(result.intervals),
        "the diagnostics": len(json.loads(Path("out/result.json").read_bytes())["diagnostics"])
        == len({*result.warnings, *result.notes}),
    }
    return [what for what, there in wanted.items() if not there]
