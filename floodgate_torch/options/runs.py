"""The options for getting runs: reading them from tables, or making them with a simulator."""

from numbers import Real
from typing import Any

from pydantic import field_validator

from floodgate_torch.basics import limits
from floodgate_torch.basics.settings import Settings, Texts, option

#: A thread cannot wait for many more seconds than this.
_LONGEST_TIMEOUT = 4e6
INPUTS_HELP = "The inputs' distributions: YAML, or a SALib parameter file"


class ImportSettings(Settings):
    """The `import:` section of a config."""

    outputs: Texts | None = option(
        None, "The columns that are outputs, or their names if there is no header.", "A,B"
    )
    ignore: Texts = option([], "Columns that are neither inputs nor outputs.", "A,B")
    keep: Texts = option([], "Columns that are inputs, whatever they look like.", "A,B")
    log: Texts = option([], "Outputs to replace by their natural logarithms.", "A,B")
    x: Texts = option([], "The array(s) of inputs.", "NAME")
    y: Texts = option([], "The array(s) of outputs.", "NAME")
    weights: str | None = option(None, "The array of a map's cell areas, or equal.", "NAME")
    mask: str | None = option(
        None, "An array that is 0 in the cells of a map to leave out.", "NAME"
    )
    sheet: str | None = option(None, "The sheet of a workbook.", "NAME")
    block_size: int | None = option(None, "Consecutive runs that depend on each other.", "N")
    failed_values: Texts = option([], "A number or word that marks a failed run.", "[NAME=]MARK")
    drop_failed: bool = option(False, "Go on without the runs that failed.")
    drop_repeats: bool = option(False, "Keep one of the runs with equal inputs.")
    redraft: bool = option(False, "Draft the distributions from the runs, even if declared.")
    train_only: bool = option(False, "The runs are no random draws, and only train a surrogate.")
    decimal: str | None = option(None, "The decimal mark, if in doubt.", "MARK")
    encoding: str | None = option(None, "That of a text file, if in doubt.", "NAME")
    follow_links: bool = option(False, "Read other files that an HDF5 file points at.")


class SimulateSettings(Settings):
    """The `simulate:` section of a config: the flags of `floodgate simulate`."""

    name: str | None = option(None, "hymod, cbmz, ishigami, sobol_g, borehole, or module:function.")
    runs: int = option(..., "How many runs.", "N", ge=1)
    command: str | None = option(None, 'A program, such as "./model {load} {width}".', "TEXT")
    template: Texts = option([], "A file for the program, with {name} for each value.", "FILE")
    folder: str | None = option(None, "A case folder, of which each run gets a copy.", "DIR")
    results: Texts = option([], "A file of the program's outputs, if it prints none.", "FILE")
    at: list[float] = option([], "Take each series at these times.", "T,T")
    inputs: str | dict[str, Any] | None = option(None, f"{INPUTS_HELP}.", "FILE")
    outputs: Texts | None = option(None, "Their names. A series' name stands for all of it.", "A,B")
    options: dict[str, Any] = option({}, "An option of a built-in simulator.", "KEY=VALUE")
    vectorised: bool = option(False, "Your function takes all rows at once, (rows, inputs).")
    design: str = option("iid", "iid (default), or blocks of lhs or sobol.")
    block_size: int | None = option(
        None, "Runs in each block (default: up to 128, leaving at least 100 blocks).", "N", ge=1
    )
    replicates: int = option(
        1, "Runs at each point, for a noisy simulator. They count in N.", "R", ge=1, le=10_000
    )
    seed: int = option(0, "Seed of all that is random (default 0).", "N", ge=0)
    timeout: float | None = option(
        None,
        "End a run that takes longer, and count it as failed.",
        "SECONDS",
        gt=0,
        le=_LONGEST_TIMEOUT,
    )
    workers: int | None = option(
        None, "Runs at once (default 1; more for cbmz).", "N", ge=1, le=1024
    )
    scheduler: str | None = option(None, "Run on this Dask cluster.", "ADDRESS")
    retry_failed: bool = option(False, "Try the failed runs again.")
    same_simulator: bool = option(False, "Continue after an edit that leaves its results alone.")

    @field_validator("results", "at", mode="before")
    @classmethod
    def _as_list(cls, value: Any) -> Any:
        """Accept a single value or null for a list, as a config may hold."""
        if value is None:
            return []
        return [value] if isinstance(value, str | Real) else value


class StopSettings(Settings):
    """These options say when a study stops making runs. With no width, it makes them all."""

    width: float | None = option(None, "Add runs until no interval is wider.", "W", gt=0, lt=1)
    max_runs: int = option(
        10_000, "But make no more (default 10,000).", "N", ge=limits.FEWEST_RUNS, le=limits.RUNS
    )
