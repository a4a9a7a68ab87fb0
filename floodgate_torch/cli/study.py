"""`floodgate study`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.settings import Options
from floodgate_torch.cli.flags import (
    TABLES,
    ConfigFile,
    Device,
    ExtraFiles,
    Forcing,
    PartialInputs,
    flag,
    with_flags,
    with_forcing,
)
from floodgate_torch.cli.printing import print_places, print_result
from floodgate_torch.options.analysis import AnalysisSettings
from floodgate_torch.options.runs import ImportSettings, SimulateSettings, StopSettings

#: A study sets these itself, or shares them with its other steps.
_NOT_FOR_A_SIMULATOR = ["name", "runs", "inputs", "outputs", "design", "block_size", "seed"]


@with_flags(
    table=ImportSettings.declared(but=["train_only"]),
    stopping=StopSettings.declared(),
    simulating=SimulateSettings.declared(but=_NOT_FOR_A_SIMULATOR),
    analysis=AnalysisSettings.declared(),
)
def study(
    files: Annotated[list[Path] | None, Argument(help=TABLES, show_default=False)] = None,
    *,
    out: Annotated[Path, flag("The folder for all that it makes.", "--out", metavar="DIR")],
    inputs: PartialInputs = None,
    table: Options,
    simulator: Annotated[str | None, flag("Make the runs, as simulate.", metavar="NAME")] = None,
    stopping: Options,
    simulating: Options,
    forcing: Forcing = None,
    extra_runs: ExtraFiles = None,
    config: ConfigFile = None,
    analysis: Options,
    device: Device = None,
    logs: Annotated[Path | None, flag("TensorBoard's (default DIR/logs).", metavar="DIR")] = None,
    overwrite: Annotated[
        bool, flag("Set aside runs or a model in DIR that it did not make.", "--overwrite")
    ] = False,
) -> None:
    """From a table or a simulator to intervals and a report. The same command continues."""
    from floodgate_torch.studies.folder import StudyFolder
    from floodgate_torch.studies.request import StudyRequest
    from floodgate_torch.studies.saved_steps import study_tables

    request = StudyRequest.checked(table, analysis, config, device, extra_runs)
    logs = Path(logs or request.logs or out / "logs")
    inputs_file = inputs if files else inputs or request.simulating.get("inputs")
    folder = StudyFolder(out, logs, overwrite, [inputs_file, config, *request.extra_runs])
    if not (simulator or simulating or forcing or stopping or (request.simulating and not files)):
        study_tables(request, files or [], inputs, folder, show=print_result)
    elif files:
        raise FloodgateError(
            "A study either reads a table or runs a simulator. Leave out the files, or else "
            "--simulator, --command, --width and their like."
        )
    else:
        from floodgate_torch.studies.until_narrow import run_until_narrow

        shared = {"name": simulator, "inputs": inputs and str(inputs), "seed": analysis.get("seed")}
        simulating = with_forcing(simulating, forcing) | shared
        print_result(run_until_narrow(request, simulating, stopping, folder))
    print_places(folder.path, folder.logs)
