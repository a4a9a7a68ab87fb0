"""`floodgate sample`."""

from pathlib import Path
from typing import Annotated

from floodgate_torch.cli.flags import LAW, BlockSize, DesignName, Overwrite, RunCount, Seed, flag
from floodgate_torch.platforms import shell_line


def sample(
    inputs: Annotated[Path, flag(f"{LAW} Or a runs file.", metavar="FILE")],
    runs: RunCount,
    out: Annotated[Path, flag("The table to write.", metavar="DESIGN.csv")],
    design: DesignName = "iid",
    block_size: BlockSize = None,
    seed: Seed = None,
    overwrite: Overwrite = False,
) -> None:
    """Write the inputs for a simulator that runs elsewhere."""
    from floodgate_torch.importing.readers.formats import is_runs_file
    from floodgate_torch.inputs.designs import Design
    from floodgate_torch.inputs.joint import Inputs
    from floodgate_torch.runs.store import RunStore
    from floodgate_torch.simulators.design_table import write_design

    stored = inputs.is_file() and is_runs_file(inputs)
    law = RunStore.open(inputs).inputs if stored else Inputs.from_file(inputs)
    plan = Design.for_runs(runs, design, block_size, seed or 0)
    write_design(law, plan, runs, out, overwrite)
    blocks = f" --block-size {plan.block_size}" if 1 < plan.block_size < runs else ""
    print(
        f"{out}: {runs:,} runs. Run them, keep their order, add the outputs as columns, and then:"
    )
    target = (
        ["--append", "--out", inputs]
        if stored
        else ["--inputs", inputs, "--out", f"data/{out.stem}.h5"]
    )
    print(f"  {shell_line(['floodgate', 'import', out, *target])}{blocks}")
