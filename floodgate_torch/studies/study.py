"""`fg.study`."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from floodgate_torch.analysis.analyze import analyze
from floodgate_torch.analysis.result import Result
from floodgate_torch.basics.settings import Options
from floodgate_torch.diagnostics.diagnostic import log_diagnostics, logged_once, warnings_among
from floodgate_torch.files.reading import PathLike
from floodgate_torch.importing.import_files import as_list
from floodgate_torch.inputs.joint import as_inputs
from floodgate_torch.options.runs import ImportSettings
from floodgate_torch.options.signatures import with_keywords
from floodgate_torch.studies.folder import StudyFolder
from floodgate_torch.studies.request import StudyRequest
from floodgate_torch.studies.saved_steps import study_tables
from floodgate_torch.studies.steps import (
    cohorts_to_fit,
    combined_result,
    fit_cohort,
    questions_for,
    read_runs,
    tables_of,
)


@with_keywords(table=ImportSettings.declared(but=["train_only"]))
def study(
    data: Any,
    *,
    inputs: Any = None,
    out: PathLike | None = None,
    model: Any = None,
    extra_runs: Any = None,
    config: PathLike | Mapping[str, Any] | None = None,
    device: str | torch.device | None = None,
    overwrite: bool = False,
    progress: bool = True,
    table: Options,
    **analysis: Any,
) -> Result:
    """From a table of runs to intervals: import, check, train and analyse.

    Args:
        data: A pandas frame, an xarray dataset, `Runs` or the path of a file. Or a list of these:
            tables of whole runs, or the inputs and then the outputs.
        inputs: The distributions of some inputs, or of all. The rest is drafted.
        out: A folder for the inputs, the runs, the surrogate and the report. The same call then
            repeats no finished step. Without it, no file is left.
        model: As for `train`. An estimator is fitted again at every call.
        extra_runs: As for `train`.
        config: A config, or its file. An argument overrides it.
        device: By default a CUDA GPU if there is one, or else the CPU.
        overwrite: Set aside runs or a model in `out` that the study did not make.
        progress: Show progress bars.
        analysis: Options of `analyze`, such as `index`, `groups`, `threshold` and `seed`.
    """
    data = as_list(data)
    request = StudyRequest.checked(table, analysis, config, device, extra_runs)
    fitting = request.fitting | ({} if model is None else {"model": model})
    request = replace(request, fitting=fitting, progress=progress)
    with logged_once(), ExitStack() as stack:
        if out is not None:
            logs = Path(request.logs or Path(out, "logs"))
            folder = StudyFolder(Path(out), logs, overwrite, [inputs, config, *request.extra_runs])
            log_diagnostics(
                warnings_among((result := study_tables(request, data, inputs, folder)).diagnostics)
            )
            return result
        law = None if inputs is None else as_inputs(inputs)
        runs = read_runs(request, tables_of(data), law, stack)
        cohorts, aside = cohorts_to_fit(request, runs)
        options = {"device": request.device, "progress": progress}
        fits = [fit_cohort(request, runs, cohort) for cohort in cohorts]
        asked = zip(fits, questions_for(request, runs, cohorts), strict=True)
        return combined_result([analyze(f, runs, **own, **options) for f, own in asked], aside)
