"""Flags that several commands share, and those that hold lists."""

import csv
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from floodgate_torch.errors import FloodgateError


def flag(text: str, *names: str, metavar: str | None = None) -> Any:
    return Option(*names, help=text, metavar=metavar, show_default=False)


ConfigFile = Annotated[str | None, flag("A YAML file, or a built-in study's name.", metavar="FILE")]
Seed = Annotated[int | None, flag("Seed of all that is random (default 0).", metavar="N")]
Device = Annotated[str | None, flag("cpu, cuda, cuda:N or mps (default: cuda if present).")]
Logs = Annotated[Path | None, flag("TensorBoard's folder (default logs/NAME).", metavar="DIR")]
Overwrite = Annotated[bool, flag("Replace what is at --out.", "--overwrite")]
Resume = Annotated[bool, flag("Continue after an interruption.", "--resume")]
DropFailed = Annotated[bool, flag("Go on without the runs that failed.", "--drop-failed")]
RunCount = Annotated[int, flag("How many runs.", "--runs", metavar="N")]
DesignName = Annotated[str, flag("iid (the default), lhs or sobol.", "--design")]
BlockSize = Annotated[int | None, flag("Runs in each independent block.", metavar="N")]
Outputs = Annotated[str | None, flag("The outputs' names.", metavar="A,B")]
RunsOut = Annotated[Path, flag("The runs file to write.", "--out", metavar="RUNS.h5")]
LAW = "The inputs' law: YAML, or a SALib parameter file."


def split_names(text: str | None) -> list[str] | None:
    """Names between commas. A name that holds a comma goes in double quotes."""
    if text is None:
        return None
    return [name.strip() for name in next(csv.reader([text], skipinitialspace=True), [])]


def split_pairs(pairs: list[str] | None, spelling: str) -> dict[str, str]:
    found: dict[str, str] = {}
    for pair in pairs or ():
        key, equals, value = (part.strip() for part in pair.partition("="))
        if not (key and equals) or key in found:
            raise FloodgateError(f'{spelling} takes NAME=VALUE, each name once, but got "{pair}".')
        found[key] = value
    return found


def given(**values: Any) -> dict[str, Any]:
    """The flags that were set."""
    return {name: value for name, value in values.items() if value is not None}


# The flags of `import`, which `law` and `study` share.
Files = Annotated[list[Path], Argument(help="Tables of whole runs, or inputs and outputs.")]
Ignore = Annotated[str | None, flag("Columns that are neither inputs nor outputs.", metavar="A,B")]
InputArrays = Annotated[str | None, flag("The array(s) of inputs.", "--x", metavar="NAME")]
OutputArrays = Annotated[str | None, flag("The array(s) of outputs.", "--y", metavar="NAME")]
Sheet = Annotated[str | None, flag("The sheet of a workbook.", metavar="NAME")]
FailedValues = Annotated[
    list[str] | None, flag("A number or word that marks a failed run.", metavar="[NAME=]MARK")
]
DropRepeats = Annotated[bool, flag("Keep one of equal inputs.", "--drop-repeats")]
Decimal = Annotated[str | None, flag("The decimal mark, if in doubt.", metavar="MARK")]
Encoding = Annotated[str | None, flag("Of a text file, if in doubt.", metavar="NAME")]
FollowLinks = Annotated[
    bool, flag("Read other files that an HDF5 file points at.", "--follow-links")
]
PartialLaw = Annotated[
    Path | None, flag("The law of some inputs, or of all. The rest is drafted.", metavar="FILE")
]

# The flags of `analyze`, which `study` shares.
Method = Annotated[str | None, flag("anchored (default), classic, panin or plugin.")]
Index = Annotated[str | None, flag("total (default), first, both, shapley or interaction.")]
Groups = Annotated[list[str] | None, flag("Inputs to treat together.", metavar="NAME=A,B")]
Targets = Annotated[str | None, flag("Only these inputs or groups.", metavar="A,B")]
Alpha = Annotated[float | None, flag("1 minus the confidence (default 0.05).")]
Threshold = Annotated[float | None, flag("Screen the total indices against this.")]
Margins = Annotated[str | None, flag("scaled (default), or cautious (default with --threshold).")]
RedrawCount = Annotated[int | None, flag("Redraws for each run and target.", "-k", metavar="K")]
AnchorPoints = Annotated[int | None, flag("Cap on surrogate-only points.", metavar="N")]
ChunkSize = Annotated[int | None, flag("Runs read at once.", metavar="N")]


def split_groups(groups: list[str] | None) -> dict[str, list[str] | None] | None:
    return {name: split_names(own) for name, own in split_pairs(groups, "--group").items()} or None


# The flags of `simulate`, which `study` shares.
CommandLine = Annotated[
    str | None, flag('A program to run, such as "./model {load} {width}".', metavar="TEXT")
]
Templates = Annotated[
    list[str] | None, flag("A file for the program, with {name} for each value.", metavar="FILE")
]
ResultsFile = Annotated[
    str | None, flag("Where the program leaves its outputs, if not printed.", metavar="FILE")
]
Timeout = Annotated[float | None, flag("End a run that takes longer.", metavar="SECONDS")]
WorkerCount = Annotated[
    int | None, flag("Runs at once (default 1; all cores for cbmz).", metavar="N")
]
Scheduler = Annotated[str | None, flag("Run on this Dask cluster.", metavar="ADDRESS")]
Forcing = Annotated[Path | None, flag("Hymod's daily record.", metavar="FILE")]
SimulatorOptions = Annotated[
    list[str] | None, flag("An option of a built-in simulator.", metavar="KEY=VALUE")
]
Vectorised = Annotated[
    bool, flag("Your function takes all rows at once.", "--vectorised", "--vectorized")
]
SameSimulator = Annotated[
    bool, flag("Continue after an edit that leaves its results alone.", "--same-simulator")
]
RetryFailed = Annotated[bool, flag("Try the failed runs again.", "--retry-failed")]
SIMULATOR = "hymod, cbmz, ishigami, sobol_g, borehole, or module:function."


def simulator_options(pairs: list[str] | None, forcing: Path | None) -> dict[str, Any]:
    options = {key: _option_value(text) for key, text in split_pairs(pairs, "--option").items()}
    return options | given(forcing=forcing and str(forcing))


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
