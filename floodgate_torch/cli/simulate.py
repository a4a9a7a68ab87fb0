"""`floodgate simulate`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from floodgate_torch.cli.flags import (
    LAW,
    SIMULATOR,
    BlockSize,
    CommandLine,
    DesignName,
    Forcing,
    Outputs,
    Overwrite,
    ResultsFile,
    RetryFailed,
    RunCount,
    RunsOut,
    SameSimulator,
    Scheduler,
    Seed,
    SimulatorOptions,
    Templates,
    Timeout,
    Vectorised,
    WorkerCount,
    flag,
    given,
    simulator_options,
    split_names,
)
from floodgate_torch.cli.printing import in_blocks, printable


def simulate(
    runs: RunCount,
    out: RunsOut,
    name: Annotated[str | None, Argument(help=SIMULATOR, show_default=False)] = None,
    command: CommandLine = None,
    template: Templates = None,
    results: ResultsFile = None,
    inputs: Annotated[Path | None, flag(LAW, metavar="FILE")] = None,
    outputs: Outputs = None,
    timeout: Timeout = None,
    workers: WorkerCount = None,
    scheduler: Scheduler = None,
    design: DesignName = "iid",
    block_size: BlockSize = None,
    seed: Seed = None,
    forcing: Forcing = None,
    option: SimulatorOptions = None,
    vectorised: Vectorised = False,
    retry_failed: RetryFailed = False,
    same_simulator: SameSimulator = False,
    overwrite: Overwrite = False,
) -> None:
    """Run a simulator into a runs file. The same command continues or extends the file."""
    from floodgate_torch.simulators.from_settings import make_runs
    from floodgate_torch.simulators.settings import SimulateSettings

    settings = given(
        name=name,
        command=command,
        template=template,
        results=results,
        timeout=timeout,
        scheduler=scheduler,
        retry_failed=retry_failed,
        runs=runs,
        design=design,
        block_size=block_size,
        seed=seed,
        options=simulator_options(option, forcing),
        inputs=inputs and str(inputs),
        outputs=split_names(outputs),
        vectorised=vectorised,
        workers=workers,
        same_simulator=same_simulator,
    )
    made = make_runs(SimulateSettings.checked(settings, "simulate"), out, overwrite)
    blocks = in_blocks(made.block_size)
    print(f"{out}: {len(made):,} runs{blocks} of {printable(made.provenance['simulator'])}")
