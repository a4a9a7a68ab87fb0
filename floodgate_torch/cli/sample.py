"""`floodgate sample`."""

from pathlib import Path
from typing import Annotated

from floodgate_torch.cli.flags import LAW, BlockSize, DesignName, Overwrite, RunCount, Seed, flag


def sample(
    inputs: Annotated[Path, flag(LAW, metavar="FILE")],
    runs: RunCount,
    out: Annotated[Path, flag("The table to write.", metavar="DESIGN.csv")],
    design: DesignName = "iid",
    block_size: BlockSize = None,
    seed: Seed = None,
    overwrite: Overwrite = False,
) -> None:
    """Write the inputs for a simulator that runs elsewhere."""
    from floodgate_torch.inputs.designs import Design
    from floodgate_torch.inputs.joint import Inputs
    from floodgate_torch.simulators.design_table import write_design

    law, plan = Inputs.from_file(inputs), Design.for_runs(runs, design, block_size, seed or 0)
    write_design(law, plan, runs, out, overwrite)
    blocks = f" --block-size {plan.block_size}" if 1 < plan.block_size < runs else ""
    print(
        f"{out}: {runs:,} runs. Run them, keep their order, add the outputs as columns, and then:"
    )
    print(f"  floodgate import {out} --inputs {inputs}{blocks} --out data/{out.stem}.h5")
