"""`floodgate import`."""

import logging
from pathlib import Path
from typing import Annotated

from typer import Argument

from floodgate_torch.cli.flags import (
    LAW,
    BlockSize,
    DropFailed,
    Outputs,
    Overwrite,
    RunsOut,
    flag,
    split_names,
)
from floodgate_torch.cli.printing import in_blocks
from floodgate_torch.errors import FloodgateError, listing
from floodgate_torch.platforms import shell_line

logger = logging.getLogger("floodgate_torch")


def import_(
    files: Annotated[list[Path], Argument(help="Tables of whole runs, or inputs and outputs.")],
    inputs: Annotated[Path, flag(LAW, metavar="FILE")],
    out: RunsOut,
    outputs: Outputs = None,
    x: Annotated[str | None, flag("The array(s) of inputs.", "--x", metavar="NAME")] = None,
    y: Annotated[str | None, flag("The array(s) of outputs.", "--y", metavar="NAME")] = None,
    sheet: Annotated[str | None, flag("The sheet of a workbook.", metavar="NAME")] = None,
    block_size: BlockSize = None,
    failed_value: Annotated[
        list[str] | None, flag("A number or word that marks a failed run.", metavar="[NAME=]MARK")
    ] = None,
    drop_failed: DropFailed = False,
    drop_repeats: Annotated[bool, flag("Keep one of equal inputs.", "--drop-repeats")] = False,
    decimal: Annotated[str | None, flag("The decimal mark, if in doubt.", metavar="MARK")] = None,
    encoding: Annotated[str | None, flag("Of a text file, if in doubt.", metavar="NAME")] = None,
    follow_links: Annotated[
        bool, flag("Read other files that an HDF5 file points at.", "--follow-links")
    ] = False,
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
    )
    law = Inputs.from_file(inputs)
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
