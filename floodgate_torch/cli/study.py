"""`floodgate study`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from floodgate_torch.cli.flags import (
    SIMULATOR,
    Alpha,
    AnchorPoints,
    BlockSize,
    ChunkSize,
    CommandLine,
    ConfigFile,
    Decimal,
    Device,
    DropFailed,
    DropRepeats,
    Encoding,
    FailedValues,
    FollowLinks,
    Forcing,
    Groups,
    Ignore,
    Index,
    InputArrays,
    Margins,
    Method,
    OutputArrays,
    Outputs,
    PartialLaw,
    RedrawCount,
    ResultsFile,
    RetryFailed,
    SameSimulator,
    Scheduler,
    Seed,
    Sheet,
    SimulatorOptions,
    Targets,
    Templates,
    Threshold,
    Timeout,
    Vectorised,
    WorkerCount,
    flag,
    given,
    simulator_options,
    split_groups,
    split_names,
)
from floodgate_torch.cli.printing import print_places, print_result


def study(
    out: Annotated[Path, flag("The folder for all that it makes.", "--out", metavar="DIR")],
    files: Annotated[
        list[Path] | None,
        Argument(help="Tables of whole runs, or inputs and outputs.", show_default=False),
    ] = None,
    outputs: Outputs = None,
    inputs: PartialLaw = None,
    ignore: Ignore = None,
    x: InputArrays = None,
    y: OutputArrays = None,
    sheet: Sheet = None,
    block_size: BlockSize = None,
    failed_value: FailedValues = None,
    drop_failed: DropFailed = False,
    drop_repeats: DropRepeats = False,
    decimal: Decimal = None,
    encoding: Encoding = None,
    follow_links: FollowLinks = False,
    simulator: Annotated[str | None, flag(f"Make the runs: {SIMULATOR}", metavar="NAME")] = None,
    command: CommandLine = None,
    width: Annotated[
        float | None, flag("Add runs until no interval is wider.", metavar="W")
    ] = None,
    max_runs: Annotated[int | None, flag("But make no more (default 10,000).", metavar="N")] = None,
    template: Templates = None,
    results: ResultsFile = None,
    timeout: Timeout = None,
    workers: WorkerCount = None,
    scheduler: Scheduler = None,
    forcing: Forcing = None,
    option: SimulatorOptions = None,
    vectorised: Vectorised = False,
    retry_failed: RetryFailed = False,
    same_simulator: SameSimulator = False,
    config: ConfigFile = None,
    method: Method = None,
    index: Index = None,
    group: Groups = None,
    targets: Targets = None,
    alpha: Alpha = None,
    threshold: Threshold = None,
    margins: Margins = None,
    k: RedrawCount = None,
    anchor_points: AnchorPoints = None,
    seed: Seed = None,
    device: Device = None,
    chunk_size: ChunkSize = None,
    logs: Annotated[
        Path | None, flag("TensorBoard's folder (default DIR/logs).", metavar="DIR")
    ] = None,
    overwrite: Annotated[
        bool, flag("Replace runs or a model in DIR that it did not make.", "--overwrite")
    ] = False,
) -> None:
    """From a table or a simulator to intervals and a report. The same command continues."""
    from floodgate_torch.importing.readers.table import ReadOptions
    from floodgate_torch.importing.staging import ImportOptions
    from floodgate_torch.studies.request import StudyRequest
    from floodgate_torch.studies.rounds import Goal
    from floodgate_torch.studies.steps import run_study
    from floodgate_torch.studies.until_narrow import run_until_narrow

    options = ImportOptions(
        outputs=split_names(outputs),
        ignore=split_names(ignore) or (),
        block_size=block_size,
        failed_values=failed_value or (),
        drop_failed=drop_failed,
        drop_repeats=drop_repeats,
    )
    reading = ReadOptions(
        drafting=True,
        x=split_names(x) or (),
        y=split_names(y) or (),
        sheet=sheet,
        encoding=encoding,
        decimal=decimal,
        follow_links=follow_links,
    )
    analysis = given(
        method=method,
        index=index,
        groups=split_groups(group),
        targets=split_names(targets),
        alpha=alpha,
        threshold=threshold,
        margins=margins,
        k=k,
        anchor_points=anchor_points,
        seed=seed,
        chunk_size=chunk_size,
    )
    simulating = given(
        name=simulator,
        command=command,
        template=template,
        results=results,
        timeout=timeout,
        workers=workers,
        scheduler=scheduler,
        options=simulator_options(option, forcing) or None,
        vectorised=vectorised or None,
        retry_failed=retry_failed or None,
        same_simulator=same_simulator or None,
    )
    logs = logs or out / "logs"
    request = StudyRequest.checked(options, reading, config, analysis, device)
    if simulating or width is not None or max_runs is not None:
        goal = Goal.checked(given(width=width, max_runs=max_runs), "study")
        request = request.for_simulator(files)
        simulating |= given(inputs=inputs and str(inputs), seed=seed)
        result = run_until_narrow(request, simulating, goal, out, logs, overwrite=overwrite)
        print_result(result, warned=False)
    else:
        request = request.for_tables(files or [], inputs)
        run_study(request, out, logs, overwrite=overwrite, progress=True, show=print_result)
    print_places(out, logs)
