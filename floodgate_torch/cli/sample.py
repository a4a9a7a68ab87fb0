"""`floodgate sample`."""

from pathlib import Path
from typing import Annotated

from floodgate_torch.basics.errors import quote_names
from floodgate_torch.basics.platforms import shell_line
from floodgate_torch.basics.settings import Options
from floodgate_torch.cli.flags import Overwrite, flag, with_flags
from floodgate_torch.cli.printing import printable
from floodgate_torch.options.runs import INPUTS_HELP, SimulateSettings


@with_flags(flags=SimulateSettings.declared(only=["runs", "design", "block_size", "seed"]))
def sample(
    *,
    inputs: Annotated[Path, flag(f"{INPUTS_HELP}; or a runs file.", metavar="FILE")],
    out: Annotated[Path, flag("The table to write.", metavar="DESIGN.csv")],
    flags: Options,
    overwrite: Overwrite = False,
) -> None:
    """Write the inputs for a simulator that runs elsewhere."""
    from floodgate_torch.importing.import_files import require_other_than
    from floodgate_torch.inputs.designs import Design
    from floodgate_torch.inputs.joint import Inputs
    from floodgate_torch.readers.formats import is_runs_file
    from floodgate_torch.runs.store import RunStore
    from floodgate_torch.simulators.design_table import seed_for_more_runs, write_design

    require_other_than(out, [inputs])
    stored = RunStore.open(inputs) if inputs.is_file() and is_runs_file(inputs) else None
    law = Inputs.from_file(inputs) if stored is None else stored.inputs
    chosen = SimulateSettings.checked(flags, "sample")
    runs = chosen.runs
    seed = chosen.seed if stored is None else seed_for_more_runs(stored, chosen.seed)
    plan = Design.for_runs(runs, chosen.design, chosen.block_size, seed)
    write_design(law, plan, runs, out, overwrite)
    for name, columns in law.tied.items():
        print(
            printable(f'Set {quote_names(columns)} from "{name}" in each run, as it is tied to it.')
        )
    blocks = f" --block-size {plan.block_size}" if 1 < plan.block_size < runs else ""
    print(
        f"{out}: {runs:,} runs. Run them, keep their order, add the outputs as columns, and then:"
    )
    target = (
        ["--append", "--out", inputs]
        if stored is not None
        else ["--inputs", inputs, "--out", f"data/{out.stem}.h5"]
    )
    print(f"  {shell_line(['floodgate', 'import', out, *target])}{blocks}")
