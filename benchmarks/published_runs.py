"""`floodgate study` on seven sets of runs that others published, as they saved them."""

import shutil
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import floodgate_torch as fg
from benchmarks.common import CACHE, FISHERY, publish, reference_folder

#: Name -> its files, and the outputs that have to be named.
STUDIES = {
    "heart-wall": (["parameters.csv", "outputs.csv"], None),
    "cantilever": (["dakota_tabular.dat"], ["mass", "stress", "displacement"]),
    "quartic": (["dakota_results.h5"], None),
    "fishery": (["param_values.csv", "collapse_days.csv"], None),
    "fatigue": (["stress.csv"], ["delta_sig"]),
    "circulation": (["parameters.csv", "outputs.csv"], None),
    "hiv": (["my_samples.hdf5"], None),
}
TRUE_INDICES = {
    "cantilever": [*[0.3367] * 3, 0, 0.4447, 0.5648, 0.4952, 0.1858, 0.3669],
    "quartic": [0.25] * 4,
}
DECLARED = {
    "fishery": [row[:2] for row in FISHERY.values()],
    "hiv": [(-1, 1)] * 27,
}


def studied(name: str, out: Path, inputs: Any = None) -> fg.Result:
    files, outputs = STUDIES[name]
    paths = [reference_folder() / "runs" / name / file for file in files]
    return fg.study(paths, outputs=outputs, inputs=inputs, out=out, progress=False)


def ends(result: fg.Result) -> np.ndarray:
    return result.to_frame()[["smooth_lower", "smooth_upper"]].to_numpy().T


def measured(name: str) -> tuple[dict[str, Any], fg.Result]:
    out = CACHE / "published_runs" / name
    result = studied(name, out)
    (lower, upper), law = ends(result), result.provenance["law"]
    kinds = Counter(each["dist"] for each in law["inputs"].values())
    row = {
        "runs of": name,
        "runs": result.rows,
        "outputs": len(result.outputs),
        "drafted": ", ".join(f"{count} {kind}" for kind, count in kinds.items()),
        "width": np.mean(upper - lower),
        "widest output": max(each.smooth_mean for each in result.width.values()),
        "warnings": len(result.warnings),
    }
    if truth := TRUE_INDICES.get(name):
        row["coverage"] = np.mean((lower <= truth) & (truth <= upper))
    if ranges := DECLARED.get(name):
        laws = [{"dist": "uniform", "low": low, "high": high} for low, high in ranges]
        # The copy keeps the fit if the two laws are the same.
        copy = out.with_name(f"{name}-declared")
        if not copy.exists():
            shutil.copytree(out, copy)
        declared = ends(studied(name, copy, dict(zip(law["inputs"], laws, strict=True))))
        row["width, declared"] = np.diff(declared, axis=0).mean()
        row["largest shift"] = np.abs(declared - [lower, upper]).max()
    return row, result


def main() -> None:
    rows, results = zip(*map(measured, STUDIES), strict=True)
    publish("published_runs", pd.DataFrame(rows))
    widths = [
        {
            "runs of": name,
            "output": output,
            "width": own.smooth_mean,
            "eps2": result.surrogate_error[output],
        }
        for name, result in zip(STUDIES, results, strict=True)
        for output, own in result.width.items()
    ]
    publish("published_runs_by_output", pd.DataFrame(widths))


if __name__ == "__main__":
    main()
