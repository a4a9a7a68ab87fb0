"""The options of a simulation."""

from numbers import Real
from typing import Any

from pydantic import field_validator

from floodgate_torch.basics import limits
from floodgate_torch.basics.settings import Settings, Texts, option

#: Threads cannot be told to wait much longer.
_LONGEST_TIMEOUT = 4e6
INPUTS_FILE = "The inputs' distributions: YAML, or a SALib parameter file"


class SimulateSettings(Settings):
    """The `simulate:` section of a config: the flags of `floodgate simulate`."""

    name: str | None = option(None, "hymod, cbmz, ishigami, sobol_g, borehole, or module:function.")
    runs: int = option(..., "How many runs.", "N", ge=1)
    command: str | None = option(None, 'A program, such as "./model {load} {width}".', "TEXT")
    template: Texts = option([], "A file for the program, with {name} for each value.", "FILE")
    folder: str | None = option(None, "A case folder, of which each run gets a copy.", "DIR")
    results: Texts = option([], "A file of the program's outputs, if it prints none.", "FILE")
    at: list[float] = option([], "Take each series at these times.", "T,T")
    inputs: str | dict[str, Any] | None = option(None, f"{INPUTS_FILE}.", "FILE")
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
    def _as_list(cls, given: Any) -> Any:
        """A config may hold one value, or null."""
        return [] if given is None else [given] if isinstance(given, str | Real) else given


class StopSettings(Settings):
    """When a study that makes its own runs ends. With no width, all runs are spent."""

    width: float | None = option(None, "Add runs until no interval is wider.", "W", gt=0, lt=1)
    max_runs: int = option(
        10_000, "But make no more (default 10,000).", "N", ge=limits.FEWEST_RUNS, le=limits.RUNS
    )
