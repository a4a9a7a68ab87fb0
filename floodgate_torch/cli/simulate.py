"""`floodgate simulate`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument

from floodgate_torch.cli.flags import (
    LAW,
    BlockSize,
    DesignName,
    Outputs,
    Overwrite,
    RunCount,
    RunsOut,
    Seed,
    flag,
    given,
    split_names,
    split_pairs,
)
from floodgate_torch.cli.printing import in_blocks


def simulate(
    name: Annotated[
        str, Argument(help="hymod, cbmz, ishigami, sobol_g, borehole, or module:function.")
    ],
    runs: RunCount,
    out: RunsOut,
    design: DesignName = "iid",
    block_size: BlockSize = None,
    seed: Seed = None,
    forcing: Annotated[Path | None, flag("Hymod's daily record.", metavar="FILE")] = None,
    option: Annotated[
        list[str] | None, flag("An option of a built-in simulator.", metavar="KEY=VALUE")
    ] = None,
    inputs: Annotated[Path | None, flag(LAW, metavar="FILE")] = None,
    outputs: Outputs = None,
    vectorised: Annotated[
        bool, flag("Your function takes all rows at once.", "--vectorised", "--vectorized")
    ] = False,
    workers: Annotated[int | None, flag("Processes (default 1; all cores for cbmz).")] = None,
    same_simulator: Annotated[
        bool, flag("Continue after an edit that leaves its results alone.", "--same-simulator")
    ] = False,
    overwrite: Overwrite = False,
) -> None:
    """Run a simulator into a runs file. The same command continues or extends the file."""
    from floodgate_torch.simulators.from_settings import make_runs
    from floodgate_torch.simulators.settings import SimulateSettings

    options = {key: _option_value(text) for key, text in split_pairs(option, "--option").items()}
    settings = given(
        name=name,
        runs=runs,
        design=design,
        block_size=block_size,
        seed=seed,
        options=options | given(forcing=forcing and str(forcing)),
        inputs=inputs and str(inputs),
        outputs=split_names(outputs),
        vectorised=vectorised,
        workers=workers,
        same_simulator=same_simulator,
    )
    made = make_runs(SimulateSettings.checked(settings, "simulate"), out, overwrite)
    blocks = in_blocks(made.block_size)
    print(f"{out}: {len(made):,} runs{blocks} of {made.provenance['simulator']}")


def _option_value(text: str) -> Any:
    """A list, a truth value, a number or text."""
    if "," in text:
        return [_option_value(part) for part in split_names(text) or ()]
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return {"true": True, "false": False}.get(text.lower(), text)
