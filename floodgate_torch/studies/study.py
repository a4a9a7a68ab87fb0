"""`fg.study`."""

import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from floodgate_torch.analysis.result import Result
from floodgate_torch.files import PathLike
from floodgate_torch.importing.readers.table import ReadOptions
from floodgate_torch.importing.staging import ImportOptions
from floodgate_torch.studies.request import StudyRequest
from floodgate_torch.studies.steps import run_study


def study(
    data: Any,
    *,
    outputs: Sequence[str] | None = None,
    inputs: Any = None,
    out: PathLike | None = None,
    ignore: Sequence[str] = (),
    block_size: int | None = None,
    failed_values: Sequence[str | float] = (),
    drop_failed: bool = False,
    drop_repeats: bool = False,
    sheet: str | None = None,
    config: PathLike | Mapping[str, Any] | None = None,
    device: str | torch.device | None = None,
    overwrite: bool = False,
    progress: bool = True,
    **analysis: Any,
) -> Result:
    """From a table of runs to intervals: import, check, train and analyse.

    Args:
        data: A pandas frame, an xarray dataset, `Runs` or the path of a file. Or a list of these:
            tables of whole runs, or the inputs and then the outputs.
        outputs: Which columns are outputs. With a law, or with the inputs in a table of their own,
            they are by default all the others.
        inputs: The law of some inputs, or of all. The rest is drafted from the runs.
        out: A folder for the law, the runs, the surrogate and the report. The same call then
            repeats no finished step. Without it, no file is left.
        ignore: Columns that are neither inputs nor outputs.
        block_size: Consecutive rows that depend on each other.
        failed_values: Numbers or words that mark a failed run.
        drop_failed: Go on without the runs that failed.
        drop_repeats: Keep one of the runs with equal inputs.
        sheet: The sheet of a workbook.
        config: A config, or its file, for the sections `model`, `training`, `split` and `analysis`.
        device: By default a CUDA GPU if there is one, or else the CPU.
        overwrite: Replace runs or a model in `out` that the study did not make.
        progress: Show progress bars.
        analysis: Options of `analyze`, such as `index`, `groups`, `threshold` and `seed`.
    """
    options = ImportOptions(
        outputs=[outputs]
        if isinstance(outputs, str)
        else None
        if outputs is None
        else list(outputs),
        ignore=[ignore] if isinstance(ignore, str) else ignore,
        block_size=block_size,
        failed_values=[str(mark) for mark in failed_values],
        drop_failed=drop_failed,
        drop_repeats=drop_repeats,
    )
    sources = data if isinstance(data, list | tuple) else [data]
    reading = ReadOptions(drafting=True, sheet=sheet)
    request = StudyRequest.checked(options, reading, config, analysis, device)
    request = request.for_tables(sources, inputs)
    if out is not None:
        return run_study(
            request, Path(out), Path(out, "logs"), overwrite=overwrite, progress=progress
        )
    with tempfile.TemporaryDirectory() as folder:
        result = run_study(request, Path(folder), None, overwrite=False, progress=progress)
    kept = {key: value for key, value in result.provenance.items() if key != "command"}
    return replace(result, provenance=kept | {"data": None})
