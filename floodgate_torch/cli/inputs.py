"""`floodgate inputs`, which was released as `law`."""

from pathlib import Path
from typing import Annotated

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.settings import Options
from floodgate_torch.cli.flags import Files, Overwrite, PartialInputs, flag, with_flags
from floodgate_torch.cli.printing import printable
from floodgate_torch.diagnostics.diagnostic import log_diagnostics
from floodgate_torch.files.writing import require_new, write_bytes
from floodgate_torch.options.runs import ImportSettings


@with_flags(
    flags=ImportSettings.declared(
        but=["block_size", "drop_failed", "drop_repeats", "log", "train_only"]
    )
)
def inputs(
    files: Files,
    *,
    out: Annotated[Path, flag("The file of inputs to write.", "--out", metavar="INPUTS.yaml")],
    inputs: PartialInputs = None,
    flags: Options,
    overwrite: Overwrite = False,
) -> None:
    """Draft the inputs' distributions from the runs, as a file to check and edit."""
    from floodgate_torch.importing.import_files import drafted_from_files, require_other_than
    from floodgate_torch.inputs.inputs_file import (
        draft_misfits,
        format_inputs_file,
        summarize_inputs,
    )
    from floodgate_torch.inputs.joint import Inputs

    if out.suffix.lower() not in (".yaml", ".yml"):
        raise FloodgateError(f"{out}: a file of inputs must end in .yaml.")
    require_other_than(out, [*files, inputs])
    require_new(out, overwrite)
    known = Inputs.from_file(inputs) if inputs else None
    drafted, notes = drafted_from_files(files, known, ImportSettings.checked(flags, "inputs"))
    write_bytes(out, format_inputs_file(drafted, notes).encode())
    log_diagnostics([*notes, *draft_misfits(drafted)])
    print(printable(summarize_inputs(drafted)))
    print(f"Check it in {out}, and pass that as --inputs.")
