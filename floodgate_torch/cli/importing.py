"""`floodgate import`."""

import logging
import shlex
from pathlib import Path
from typing import Any

from floodgate_torch.cli.config import split_names
from floodgate_torch.errors import FloodgateError, listing
from floodgate_torch.importing.import_files import import_files
from floodgate_torch.importing.readers.table import ReadOptions
from floodgate_torch.importing.staging import ImportOptions
from floodgate_torch.inputs.joint import Inputs

logger = logging.getLogger("floodgate_torch")


def import_command(
    files: list[Path], inputs: Path, out: Path, append: bool, overwrite: bool, **flags: Any
) -> None:
    if append and overwrite:
        raise FloodgateError("Give --append or --overwrite, not both.")
    options = ImportOptions(
        split_names(flags.pop("outputs")),
        flags.pop("block_size"),
        flags.pop("failed_value") or (),
        flags.pop("drop_failed"),
        flags.pop("drop_repeats"),
    )
    x, y = (split_names(flags.pop(key)) or () for key in "xy")
    reading = ReadOptions(x=x, y=y, **flags)
    law = Inputs.from_file(inputs)
    runs, warnings = import_files(
        files, law, out, options, reading, overwrite=overwrite, append=append, progress=True
    )
    for note in runs.notes:
        logger.info(note)
    for warning in warnings:
        logger.warning(warning)
    blocks = f" in blocks of {runs.block_size}" * (runs.block_size > 1)
    print(f"{out}: {len(runs):,} runs{blocks}")
    print(f"Inputs: {listing(runs.inputs.names)}\nOutputs: {listing(runs.outputs)}")
    print(f"Next: floodgate train --data {shlex.quote(str(out))}")
