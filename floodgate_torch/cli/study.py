"""`floodgate study`."""

from pathlib import Path
from typing import Annotated

from floodgate_torch.cli.flags import (
    Alpha,
    AnchorPoints,
    BlockSize,
    ChunkSize,
    ConfigFile,
    Decimal,
    Device,
    DropFailed,
    DropRepeats,
    Encoding,
    FailedValues,
    Files,
    FollowLinks,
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
    Seed,
    Sheet,
    Targets,
    Threshold,
    flag,
    given,
    split_groups,
    split_names,
)
from floodgate_torch.cli.printing import print_places, print_result


def study(
    files: Files,
    out: Annotated[Path, flag("The folder for all that it makes.", "--out", metavar="DIR")],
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
    """From a table of runs to intervals and a report. The same command continues the work."""
    from floodgate_torch.importing.readers.table import ReadOptions
    from floodgate_torch.importing.staging import ImportOptions
    from floodgate_torch.studies.request import StudyRequest
    from floodgate_torch.studies.steps import run_study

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
    request = StudyRequest.checked(files, inputs, options, reading, config, analysis, device)
    run_study(
        request, out, logs or out / "logs", overwrite=overwrite, progress=True, show=print_result
    )
    print_places(out, logs or out / "logs")
