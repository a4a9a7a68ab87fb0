"""Does every ordinary study finish with a true answer? Runs `combined_studies` as users would.

The tests run the same studies with a stub learner.
"""

import contextlib
import io
import json
import tempfile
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
    DISTRIBUTION_ERROR,
    LABELS,
    OPPOSITE,
    TIED,
    A,
    B,
    Combination,
    KnownStudy,
    all_pairs,
)
from benchmarks.common import in_parallel, publish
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
    """Its file, or the frame; and the options that read it."""
    kind, frame = study.of.format, study.table.copy()
    path, options = Path(f"table.{kind}"), {"outputs": list(study.outputs)}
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
    """Through the study's entry point, into the folder `out` here. `fitting` is a config.

    The runs are honest, so a stop is a false alarm. It is accepted, and stays in the result.
    """
    (table, reading), law, entry = saved_table(study), study.law(), study.of.entry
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
    Path("law.yaml").write_text(inline_yaml(law), "utf-8")
    inputs: Any = "law.yaml" if law else None
    if study.of.extra == "with a coarse model":
        coarse = study.coarse_table
        if study.of.families[1] == "categorical" and (law or study.of.format not in _ARRAYS):
            coarse[B] = np.take(LABELS, coarse[B].astype(int))
        coarse.to_csv("coarse.csv", index=False)
        fitting = fitting | {"extra_runs": ["coarse.csv"]}
    if entry == "python":
        if law and "sampler" in law:
            inputs = fg.Inputs.from_dict(law["inputs"], sampler=study)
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
    """The lower end, the truth, the upper end and the estimate of each interval, series too."""
    members = {"soil, all": {A, B}}
    players = dict.fromkeys(each.input for each in result.intervals)
    varying = [([i.output], i) for i in result.intervals if i.output != "flat"]
    for series, own in zip(result.series, result.series_aggregates, strict=True):
        varying += [(series.outputs, each) for each in own.aggregates]
    for outputs, each in varying:
        names = result.pairs.get(each.input) or [
            each.input,
            *(n for n in players if n != each.input),
        ]
        targets = (members.get(name) or set(name.split("+")) - {TIED} for name in names)
        truth = study.index(each.index, outputs, *targets)
        lower, upper = _ends(each, smooth)
        yield lower, truth, upper, each.estimate


def judged_further(study: KnownStudy, result: fg.Result, smooth: bool) -> Iterator[tuple[Any, ...]]:
    """The lower end, the truth and the upper end of each mean, sd and worth of a or b."""
    for name in (each for each in result.outputs if each != "flat"):
        own = result.summaries[name]
        for found, truth in zip((own.mean, own.sd), study.mean_and_sd(name), strict=True):
            lower, upper = _ends(found, smooth)
            yield lower, truth, upper
    for each in result.decisions.inputs if result.decisions else ():
        if each.input in (A, B):
            lower, upper = _ends(each, smooth)
            yield lower, study.worth_of(each.input), upper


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
        "the table": len(pd.read_csv("out/result.csv")) == len(result.intervals),
        "the diagnostics": len(json.loads(Path("out/result.json").read_bytes())["diagnostics"])
        == len({*result.warnings, *result.notes}),
    }
    return [what for what, there in wanted.items() if not there]


def trial(combination: Combination, seed: int) -> dict[str, Any]:
    study, row = KnownStudy(combination, seed), combination._asdict()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        try:
            result = run(study, {})
        except fg.FloodgateError:
            early = combination.is_refused and not Path("out/model.ckpt").exists()
            return row | {"outcome": "refused before fitting" if early else "WRONGLY REFUSED"}
        incomplete = combination.is_refused or missing_from_report(study, result)
    lower, truth, upper, _ = np.array(list(judged(study, result, smooth=False))).T
    smooth_lower, _, smooth_upper, _ = np.array(list(judged(study, result, smooth=True))).T
    low, value, high = np.array(list(judged_further(study, result, smooth=False))).T
    slack = DISTRIBUTION_ERROR if combination.question == "distribution" else 1e-6
    return row | {
        "outcome": "INCOMPLETE" if incomplete else "reported",
        "intervals": len(truth),
        "held": int(((lower <= truth + slack) & (truth - slack <= upper)).sum()),
        "further intervals": len(value),
        "of them held": int(((low <= value + 1e-5) & (value - 1e-5 <= high)).sum()),
        "width": float(np.mean(upper - lower)),
        "smooth held": int(
            ((smooth_lower <= truth + slack) & (truth - slack <= smooth_upper)).sum()
        ),
        "stops": " ".join(each.code for each in result.diagnostics if each.code in STOP_CODES),
    }


def main() -> None:
    trials = pd.DataFrame(
        in_parallel(trial, [(each, n) for n, each in enumerate(all_pairs(seed=1))])
    )
    publish("combinations_by_study", trials)
    totals = {
        "studies": ("outcome", "size"),
        "intervals": ("intervals", "sum"),
        "held": ("held", "sum"),
        **{key: (key, "sum") for key in ("smooth held", "further intervals", "of them held")},
        "stopped": ("stops", lambda codes: (codes.fillna("") != "").sum()),
    }
    summary = trials.groupby(["outcome", "declared"]).agg(**totals, width=("width", "median"))
    publish("combinations", summary.reset_index())


if __name__ == "__main__":
    main()
