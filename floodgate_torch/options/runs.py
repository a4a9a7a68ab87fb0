"""The options for getting runs: reading them from tables, or making them with a simulator."""

from numbers import Real
from typing import Any

from pydantic import field_validator

from floodgate_torch.basics import limits
from floodgate_torch.basics.settings import Settings, Texts, option

#: A thread cannot wait for many more seconds than this.
_LONGEST_TIMEOUT = 4e6
INPUTS_HELP = "Read the inputs' distributions from this YAML file or SALib parameter file"


class ImportSettings(Settings):
    """The `import:` section of a config."""

    outputs: Texts | None = option(
        None,
        "Name the columns that are outputs. If the table has no header, this names its last "
        "columns.",
        "A,B",
    )
    ignore: Texts = option([], "Leave these columns out, as neither inputs nor outputs.", "A,B")
    keep: Texts = option([], "Take these columns for inputs, whatever they look like.", "A,B")
    log: Texts = option([], "Replace these outputs by their natural logarithms.", "A,B")
    x: Texts = option(
        [], "Name the arrays that hold the inputs, in a file that has several.", "NAME"
    )
    y: Texts = option(
        [], "Name the arrays that hold the outputs, in a file that has several.", "NAME"
    )
    weights: str | None = option(
        None,
        "Weight the cells of a map by this array of areas. With the word equal, all count the "
        "same.",
        "NAME",
    )
    mask: str | None = option(
        None, "Leave out the cells of a map in which this array is 0.", "NAME"
    )
    sheet: str | None = option(None, "Read this sheet of a workbook.", "NAME")
    block_size: int | None = option(
        None,
        "State that the runs come in sets of this size that depend on each other, such as several "
        "Latin hypercubes.",
        "N",
    )
    failed_values: Texts = option(
        [],
        "Count a run as failed if an output, or the column NAME, holds this number or word.",
        "[NAME=]MARK",
    )
    drop_failed: bool = option(False, "Go on without the runs that failed.")
    drop_repeats: bool = option(False, "Keep only the first of the runs that have the same inputs.")
    redraft: bool = option(
        False, "Fit the inputs' distributions to the runs, even where they are declared."
    )
    train_only: bool = option(
        False, "State that the runs are not random draws, so that they can only train a surrogate."
    )
    decimal: str | None = option(
        None, "Name the table's decimal mark, a point or a comma, if it is in doubt.", "MARK"
    )
    encoding: str | None = option(
        None, "Name the encoding of a text file, such as cp1252, if names look garbled.", "NAME"
    )
    follow_links: bool = option(False, "Also read the other files that an HDF5 file links to.")


class SimulateSettings(Settings):
    """The `simulate:` section of a config: the flags of `floodgate simulate`."""

    name: str | None = option(
        None,
        "Name the simulator: hymod, cbmz, ishigami, sobol_g, borehole, or your Python function as "
        "module:function.",
    )
    runs: int = option(..., "Make this many runs.", "N", ge=1)
    command: str | None = option(
        None,
        'Run this program as the simulator, as in "./model {load} {width}". Each name in braces '
        "is replaced by that input's value.",
        "TEXT",
    )
    template: Texts = option(
        [],
        "Give the program a copy of this file, in which each {name} is replaced by that input's "
        "value.",
        "FILE",
    )
    folder: str | None = option(
        None, "Give each run its own copy of this folder to work in.", "DIR"
    )
    results: Texts = option(
        [],
        "Read the outputs from this file that the program writes, instead of from what it prints.",
        "FILE",
    )
    at: list[float] = option([], "Interpolate each series of outputs to these times.", "T,T")
    inputs: str | dict[str, Any] | None = option(None, f"{INPUTS_HELP}.", "FILE")
    outputs: Texts | None = option(
        None, "Name the outputs. The name of a series stands for all its steps.", "A,B"
    )
    options: dict[str, Any] = option({}, "Set an option of a built-in simulator.", "KEY=VALUE")
    vectorised: bool = option(
        False,
        "State that your function takes many runs at once, as an array of shape (rows, inputs).",
    )
    design: str = option(
        "iid",
        "Choose how the inputs are drawn: iid (independently, the default), or in blocks of lhs "
        "(Latin hypercubes) or sobol (Sobol' points).",
        "KIND",
    )
    block_size: int | None = option(
        None,
        "Put this many runs in each block of the design. The default is up to 128, so that there "
        "are at least 100 blocks.",
        "N",
        ge=1,
    )
    replicates: int = option(
        1,
        "Make this many runs at each point, to measure a simulator's noise. All of them count in "
        "the number of runs.",
        "R",
        ge=1,
        le=10_000,
    )
    seed: int = option(0, "Set the seed of all that is random. The default is 0.", "N", ge=0)
    timeout: float | None = option(
        None,
        "End a run that takes longer, and count it as failed.",
        "SECONDS",
        gt=0,
        le=_LONGEST_TIMEOUT,
    )
    workers: int | None = option(
        None, "Make this many runs at once. The default is 1, or more for cbmz.", "N", ge=1, le=1024
    )
    scheduler: str | None = option(
        None, "Make the runs on the Dask cluster that has this address.", "ADDRESS"
    )
    retry_failed: bool = option(False, "Try the failed runs again.")
    same_simulator: bool = option(
        False,
        "State that an edit to the simulator did not change its results, so that its earlier runs "
        "can be kept.",
    )

    @field_validator("results", "at", mode="before")
    @classmethod
    def _as_list(cls, value: Any) -> Any:
        """Accept a single value or null for a list, as a config may hold."""
        if value is None:
            return []
        return [value] if isinstance(value, str | Real) else value


class StopSettings(Settings):
    """These options say when a study stops making runs. With no width, it makes them all."""

    width: float | None = option(
        None, "Add runs until no interval is wider than this, such as 0.05.", "W", gt=0, lt=1
    )
    max_runs: int = option(
        10_000,
        "Make no more runs than this. The default is 10,000.",
        "N",
        ge=limits.FEWEST_RUNS,
        le=limits.RUNS,
    )
