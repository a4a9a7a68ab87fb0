"""`floodgate simulate`."""

from typing import Annotated

from typer import Argument

from floodgate_torch.basics.settings import Given
from floodgate_torch.cli.flags import Forcing, Overwrite, RunsOut, with_flags, with_forcing
from floodgate_torch.cli.printing import in_blocks, printable
from floodgate_torch.options.simulating import SimulateSettings

_NAME = SimulateSettings.model_fields["name"].description


@with_flags(flags=SimulateSettings.declared(but=["name"]))
def simulate(
    name: Annotated[str | None, Argument(help=_NAME, show_default=False)] = None,
    *,
    out: RunsOut,
    flags: Given,
    forcing: Forcing = None,
    overwrite: Overwrite = False,
) -> None:
    """Run a simulator into a runs file. The same command continues or extends the file."""
    from floodgate_torch.simulators.from_settings import make_runs

    settings = SimulateSettings.chosen("simulate", {"name": name}, with_forcing(flags, forcing))
    made = make_runs(settings, out, overwrite)
    blocks = in_blocks(made.block_size)
    print(f"{out}: {len(made):,} runs{blocks} of {printable(made.provenance['simulator'])}")
