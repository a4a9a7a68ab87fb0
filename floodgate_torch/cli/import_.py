"""`floodgate import`."""

import logging
from pathlib import Path
from typing import Annotated

from floodgate_torch.cli.flags import (
    LAW,
    BlockSize,
    Decimal,
    DropFailed,
    DropRepeats,
    Encoding,
    FailedValues,
    Files,
    FollowLinks,
    Ignore,
    InputArrays,
    OutputArrays,
    Outputs,
    Overwrite,
    RunsOut,
    Sheet,
    flag,
    split_names,
)
from floodgate_torch.cli.printing import in_blocks
from floodgate_torch.errors import FloodgateError, listing
from floodgate_torch.platforms import shell_line

logger = logging.getLogger("floodgate_torch")


def import_(
    files: Files,
    out: RunsOut,
    inputs: Annotated[Path | None, flag(f"{LAW} Default: a draft.", metavar="FILE")] = None,
    outputs: Outputs = None,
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
    append: Annotated[bool, flag("Add to the runs at --out.", "--append")] = False,
    overwrite: Overwrite = False,
) -> None:
    """Turn runs that were made elsewhere into a runs file."""
    from floodgate_torch.importing.import_files import import_files
    from floodgate_torch.importing.readers.table import ReadOptions
    from floodgate_torch.importing.staging import ImportOptions
    from floodgate_torch.inputs.joint import Inputs

    if append and overwrite:
        raise FloodgateError("Give --append or --overwrite, not both.")
    options = ImportOptions(
        outputs=split_names(outputs),
        ignore=split_names(ignore) or (),
        block_size=block_size,
        failed_values=failed_value or (),
        drop_failed=drop_failed,
        drop_repeats=drop_repeats,
    )
    reading = ReadOptions(
        x=split_names(x) or (),
        y=split_names(y) or (),
        sheet=sheet,
        encoding=encoding,
        decimal=decimal,
        follow_links=follow_links,
        drafting=inputs is None,
    )
    law = Inputs.from_file(inputs) if inputs else None
    runs, warnings, notes = import_files(
        files, law, out, options, reading, overwrite=overwrite, append=append, progress=True
    )
    for note in notes:
        logger.info(note)
    for warning in warnings:
        logger.warning(warning)
    print(f"{out}: {len(runs):,} runs{in_blocks(runs.block_size)}")
    print(f"Inputs: {listing(runs.inputs.names)}\nOutputs: {listing(runs.outputs)}")
    print(f"Next: floodgate train --data {shell_line([out])}")
