"""`floodgate simulate`."""

from copy import copy
from pathlib import Path
from typing import Annotated

from typer import Argument

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.settings import Options
from floodgate_torch.cli.flags import Forcing, Overwrite, flag, with_flags, with_forcing
from floodgate_torch.cli.printing import in_blocks, printable
from floodgate_torch.options.runs import SimulateSettings

_NAME = SimulateSettings.model_fields["name"].description
_FLAGS = SimulateSettings.declared(but=["name"])
# A check needs no number of runs.
_FLAGS["runs"] = copy(_FLAGS["runs"])
_FLAGS["runs"].default = None


@with_flags(flags=_FLAGS)
def simulate(
    name: Annotated[str | None, Argument(help=_NAME, show_default=False)] = None,
    *,
    out: Annotated[Path | None, flag("The runs file to write.", "--out", metavar="RUNS.h5")] = None,
    flags: Options,
    forcing: Forcing = None,
    check: Annotated[
        bool, flag("Make one run, show all of it, and store none.", "--check")
    ] = False,
    overwrite: Overwrite = False,
) -> None:
    """Run a simulator into a runs file. The same command continues or extends the file."""
    from floodgate_torch.simulators.checking import one_run_shown
    from floodgate_torch.simulators.from_settings import make_runs

    if not check and (out is None or "runs" not in flags):
        raise FloodgateError("Give both --runs and --out, or try one run with --check.")
    given = {"name": name}, with_forcing(flags, forcing), {"runs": 1}
    settings, out = SimulateSettings.chosen("simulate", *given), out or Path("runs.h5")
    if check:
        for part in one_run_shown(settings, out):
            print(printable(part), flush=True)
        return
    made = make_runs(settings, out, overwrite)
    points = (
        f" at {-(-len(made) // settings.replicates):,} points" if settings.replicates > 1 else ""
    )
    blocks = points + in_blocks(made.block_size // settings.replicates)
    print(f"{out}: {len(made):,} runs{blocks} of {printable(made.provenance['simulator'])}")
