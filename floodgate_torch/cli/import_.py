"""`floodgate import`."""

from pathlib import Path
from typing import Annotated

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.platforms import shell_line
from floodgate_torch.basics.settings import Options
from floodgate_torch.cli.flags import Files, Overwrite, RunsOut, flag, with_flags
from floodgate_torch.cli.printing import printable
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import log_diagnostics
from floodgate_torch.options.runs import INPUTS_HELP, ImportSettings


@with_flags(flags=ImportSettings.declared())
def import_(
    files: Files,
    *,
    out: RunsOut,
    inputs: Annotated[
        Path | None, flag(f"{INPUTS_HELP} (default: a draft).", metavar="FILE")
    ] = None,
    flags: Options,
    append: Annotated[bool, flag("Add to the runs at --out.", "--append")] = False,
    overwrite: Overwrite = False,
) -> None:
    """Turn runs that were made elsewhere into a runs file."""
    from floodgate_torch.importing.import_files import import_files, require_other_than
    from floodgate_torch.inputs.joint import Inputs
    from floodgate_torch.runs.store import roles_text

    if append and overwrite:
        raise FloodgateError("Give --append or --overwrite, not both.")
    require_other_than(out, [inputs])
    settings = ImportSettings.checked(flags, "import")
    declared = Inputs.from_file(inputs) if inputs else None
    runs, diagnostics = import_files(
        files, declared, out, settings, overwrite=overwrite, append=append, progress=True
    )
    log_diagnostics(each for each in diagnostics if not Code.SET_ASIDE.matches(each))
    print(printable(f"{out}: {roles_text(runs)}"))
    print(f"Next: floodgate train --data {shell_line([out])}")
