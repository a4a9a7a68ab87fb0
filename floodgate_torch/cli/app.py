"""The commands and their flags. Each imports its work only when it runs, so help is quick."""

import logging
import os
import signal
import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from floodgate_torch.errors import FloodgateError
from floodgate_torch.version import __version__

_STYLE: dict[str, Any] = {
    "add_completion": False,
    "pretty_exceptions_enable": False,
    "rich_markup_mode": None,
    "context_settings": {"help_option_names": ["-h", "--help"]},
}
app = typer.Typer(no_args_is_help=True, **_STYLE)


def _flag(text: str, *names: str, metavar: str | None = None) -> Any:
    return Option(*names, help=text, metavar=metavar, show_default=False)


Config = Annotated[str | None, _flag("A YAML file, or a built-in study's name.", metavar="FILE")]
Seed = Annotated[int | None, _flag("Seed of all that is random (default 0).", metavar="N")]
Device = Annotated[str | None, _flag("cpu, cuda, cuda:N or mps (default: cuda if present).")]
Logs = Annotated[Path | None, _flag("TensorBoard's folder (default logs/NAME).", metavar="DIR")]
Overwrite = Annotated[bool, _flag("Replace what is at --out.", "--overwrite")]
Resume = Annotated[bool, _flag("Continue after an interruption.", "--resume")]
DropFailed = Annotated[bool, _flag("Go on without the runs that failed.", "--drop-failed")]
RunCount = Annotated[int, _flag("How many runs.", "--runs", metavar="N")]
DesignName = Annotated[str, _flag("iid (the default), lhs or sobol.", "--design")]
BlockSize = Annotated[int | None, _flag("Runs in each independent block.", metavar="N")]
Outputs = Annotated[str | None, _flag("The outputs' names.", metavar="A,B")]
RunsOut = Annotated[Path, _flag("The runs file to write.", "--out", metavar="RUNS.h5")]
_LAW = "The inputs' law: YAML, or a SALib parameter file."


def _version(asked: bool) -> None:
    if asked:
        print(f"floodgate-torch {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, Option("--version", help="Show the version.", callback=_version, is_eager=True)
    ] = False,
) -> None:
    """Confidence intervals for a simulator's Sobol' indices, from its runs and a surrogate."""


@app.command()
def simulate(
    name: Annotated[
        str, Argument(help="hymod, cbmz, ishigami, sobol_g, borehole, or module:function.")
    ],
    runs: RunCount,
    out: RunsOut,
    design: DesignName = "iid",
    block_size: BlockSize = None,
    seed: Seed = None,
    forcing: Annotated[Path | None, _flag("Hymod's daily record.", metavar="FILE")] = None,
    option: Annotated[
        list[str] | None, _flag("An option of a built-in simulator.", metavar="KEY=VALUE")
    ] = None,
    inputs: Annotated[Path | None, _flag(_LAW, metavar="FILE")] = None,
    outputs: Outputs = None,
    vectorised: Annotated[
        bool, _flag("Your function takes all rows at once.", "--vectorised", "--vectorized")
    ] = False,
    workers: Annotated[int | None, _flag("Processes (default 1; all cores for cbmz).")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Run a simulator into a runs file. The same command continues or extends the file."""
    flags = locals()
    from floodgate_torch.cli.making import simulate_command

    simulate_command(**flags)


@app.command()
def sample(
    inputs: Annotated[Path, _flag(_LAW, metavar="FILE")],
    runs: RunCount,
    out: Annotated[Path, _flag("The table to write.", metavar="DESIGN.csv")],
    design: DesignName = "iid",
    block_size: BlockSize = None,
    seed: Seed = None,
    overwrite: Overwrite = False,
) -> None:
    """Write the inputs for a simulator that runs elsewhere."""
    flags = locals()
    from floodgate_torch.cli.making import sample_command

    sample_command(**flags)


@app.command("import")
def import_(
    files: Annotated[list[Path], Argument(help="Tables of whole runs, or inputs and outputs.")],
    inputs: Annotated[Path, _flag(_LAW, metavar="FILE")],
    out: RunsOut,
    outputs: Outputs = None,
    x: Annotated[str | None, _flag("The array(s) of inputs.", "--x", metavar="NAME")] = None,
    y: Annotated[str | None, _flag("The array(s) of outputs.", "--y", metavar="NAME")] = None,
    sheet: Annotated[str | None, _flag("The sheet of a workbook.", metavar="NAME")] = None,
    block_size: BlockSize = None,
    failed_value: Annotated[
        list[str] | None, _flag("A number or word that marks a failed run.", metavar="MARK")
    ] = None,
    drop_failed: DropFailed = False,
    drop_repeats: Annotated[bool, _flag("Keep one of equal inputs.", "--drop-repeats")] = False,
    decimal: Annotated[str | None, _flag("The decimal mark, if in doubt.", metavar="MARK")] = None,
    encoding: Annotated[str | None, _flag("Of a text file, if in doubt.", metavar="NAME")] = None,
    follow_links: Annotated[
        bool, _flag("Read other files that an HDF5 file points at.", "--follow-links")
    ] = False,
    append: Annotated[bool, _flag("Add to the runs at --out.", "--append")] = False,
    overwrite: Overwrite = False,
) -> None:
    """Turn runs that were made elsewhere into a runs file."""
    flags = locals()
    from floodgate_torch.cli.importing import import_command

    import_command(**flags)


@app.command()
def train(
    config: Config = None,
    data: Annotated[Path | None, _flag("The runs.", metavar="RUNS.h5")] = None,
    out: Annotated[Path | None, _flag("Default: models/NAME.ckpt.", metavar="CKPT")] = None,
    seed: Seed = None,
    outputs: Outputs = None,
    device: Device = None,
    logs: Logs = None,
    drop_failed: DropFailed = False,
    resume: Resume = False,
    overwrite: Overwrite = False,
) -> None:
    """Fit a surrogate on part of the runs. With no arguments, run the Hymod demo."""
    flags = locals()
    from floodgate_torch.cli.training import train_command

    train_command(**flags)


@app.command()
def analyze(
    ckpt: Annotated[Path, _flag("The surrogate.", "--ckpt", metavar="CKPT")],
    data: Annotated[
        Path | None, _flag("Default: the file it was trained from.", metavar="RUNS.h5")
    ] = None,
    out: Annotated[Path | None, _flag("Default: results/NAME.", metavar="DIR")] = None,
    config: Config = None,
    method: Annotated[str | None, _flag("anchored (default), classic, panin or plugin.")] = None,
    index: Annotated[str | None, _flag("total (default), first or both.")] = None,
    group: Annotated[
        list[str] | None, _flag("Inputs to treat together.", metavar="NAME=A,B")
    ] = None,
    targets: Annotated[str | None, _flag("Only these inputs or groups.", metavar="A,B")] = None,
    outputs: Outputs = None,
    alpha: Annotated[float | None, _flag("1 minus the confidence (default 0.05).")] = None,
    threshold: Annotated[float | None, _flag("Screen the total indices against this.")] = None,
    k: Annotated[int | None, _flag("Redraws for each run and target.", "-k", metavar="K")] = None,
    anchor_points: Annotated[
        int | None, _flag("Cap on surrogate-only points.", metavar="N")
    ] = None,
    seed: Seed = None,
    device: Device = None,
    chunk_size: Annotated[int | None, _flag("Runs read at once.", metavar="N")] = None,
    logs: Logs = None,
    drop_failed: DropFailed = False,
    resume: Resume = False,
) -> None:
    """Give intervals from runs that the surrogate has not seen."""
    flags = locals()
    from floodgate_torch.cli.analysing import analyze_command

    analyze_command(flags)


@app.command()
def info(path: Annotated[Path, Argument(help="A runs file, a checkpoint or a result.")]) -> None:
    """Describe a file."""
    from floodgate_torch.cli.describing import describe

    print(describe(path))


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if os.environ.get("RANK", "0") == "0":
            prefix = "WARNING: " * (record.levelno >= logging.WARNING)
            print(prefix + printable(record.getMessage()), file=sys.stderr)


def printable(text: str) -> str:
    """Text from a file must not steer the terminal."""
    return "".join(c if c.isprintable() or c.isspace() else repr(c)[1:-1] for c in text)


def main(command: str | None = None, arguments: list[str] | None = None) -> None:
    """Run `floodgate`, or one of its commands as a script of its own."""
    chosen, logger, handler = app, logging.getLogger("floodgate_torch"), _Messages()
    if command:
        chosen = typer.Typer(**_STYLE)
        scripts: dict[str, Any] = {"train": train, "analyze": analyze}
        chosen.command()(scripts[command])
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    # As an exception, so that the work in hand is saved and no partial file stays.
    before = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        chosen(arguments)
    except FloodgateError as error:
        print(f"Error: {printable(str(error))}", file=sys.stderr)
        sys.exit(2)
    except SystemExit as ending:
        if ending.code in (128 + signal.SIGINT, 128 + signal.SIGTERM):
            logger.info(
                "Interrupted. To continue, repeat the command; train and analyze need --resume."
            )
        raise
    finally:
        signal.signal(signal.SIGTERM, before)
        logger.removeHandler(handler)
        logger.setLevel(level)
