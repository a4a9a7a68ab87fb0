"""`floodgate law`."""

import logging
from pathlib import Path
from typing import Annotated

from floodgate_torch.cli.flags import (
    Decimal,
    Encoding,
    FailedValues,
    Files,
    FollowLinks,
    Ignore,
    InputArrays,
    OutputArrays,
    Outputs,
    Overwrite,
    PartialLaw,
    Sheet,
    flag,
    split_names,
)
from floodgate_torch.cli.printing import printable
from floodgate_torch.errors import FloodgateError
from floodgate_torch.files import require_new, write_bytes

logger = logging.getLogger("floodgate_torch")


def law(
    files: Files,
    out: Annotated[Path, flag("The file of inputs to write.", "--out", metavar="INPUTS.yaml")],
    outputs: Outputs = None,
    inputs: PartialLaw = None,
    ignore: Ignore = None,
    x: InputArrays = None,
    y: OutputArrays = None,
    sheet: Sheet = None,
    failed_value: FailedValues = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    follow_links: FollowLinks = False,
    overwrite: Overwrite = False,
) -> None:
    """Draft the inputs' law from the runs, as a file to check and edit."""
    from floodgate_torch.importing.import_files import drafted_from_files, require_other_than
    from floodgate_torch.importing.readers.table import ReadOptions
    from floodgate_torch.importing.staging import ImportOptions
    from floodgate_torch.inputs.joint import Inputs
    from floodgate_torch.inputs.law_file import law_summary, law_text, misfit_warnings

    if out.suffix.lower() not in (".yaml", ".yml"):
        raise FloodgateError(f"{out}: a file of inputs must end in .yaml.")
    require_other_than(out, [file for file in files if file.exists()])
    require_new(out, overwrite)
    options = ImportOptions(
        outputs=split_names(outputs),
        ignore=split_names(ignore) or (),
        failed_values=failed_value or (),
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
    known = Inputs.from_file(inputs) if inputs else None
    drafted, notes = drafted_from_files(files, known, options, reading)
    write_bytes(out, law_text(drafted, notes).encode())
    for note in notes:
        logger.info(note)
    for warning in misfit_warnings(drafted):
        logger.warning(warning)
    print(printable(law_summary(drafted)))
    print(f"Check it in {out}, and pass that as --inputs.")
