"""The `floodgate` program: its commands, its exit status and its signals."""

import gc
import logging
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Annotated, Any

import typer
from typer import Option

from floodgate_torch.basics.command_line import running_command
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.platforms import process_rank, usable_cores
from floodgate_torch.cli.analyze import analyze
from floodgate_torch.cli.check_device import check_device
from floodgate_torch.cli.explain import explain
from floodgate_torch.cli.import_ import import_
from floodgate_torch.cli.info import info
from floodgate_torch.cli.inputs import inputs
from floodgate_torch.cli.printing import MessageHandler, printable
from floodgate_torch.cli.sample import sample
from floodgate_torch.cli.simulate import simulate
from floodgate_torch.cli.study import study
from floodgate_torch.cli.train import train
from floodgate_torch.diagnostics.diagnostic import logged_once, logger
from floodgate_torch.report.painter import painting
from floodgate_torch.version import __version__

_COMMANDS: dict[str, Callable[..., None]] = {
    "study": study,
    "inputs": inputs,
    "simulate": simulate,
    "sample": sample,
    "import": import_,
    "train": train,
    "analyze": analyze,
    "info": info,
    "explain": explain,
    "check-device": check_device,
}
_STYLE: dict[str, Any] = {
    "add_completion": False,
    "pretty_exceptions_enable": False,
    "rich_markup_mode": None,
    "context_settings": {"help_option_names": ["-h", "--help"]},
}
app = typer.Typer(no_args_is_help=True, **_STYLE)
for _name, _function in _COMMANDS.items():
    app.command(_name)(_function)
app.command("law", hidden=True)(inputs)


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


def main(command: str | None = None, arguments: list[str] | None = None) -> None:
    """Run `floodgate`, or one of its commands as a script of its own."""
    program = app
    if command:
        program = typer.Typer(**_STYLE)
        program.command()(_COMMANDS[command])
    whole = arguments is None
    with (
        running_command(
            ["floodgate", *filter(None, [command]), *(sys.argv[1:] if whole else arguments or ())]
        ),
        logged_once(),
        _messages_shown(),
        _sigterm_raised(),
        _few_collections(whole),
        _with_painter(command or "".join(sys.argv[1:2])) if whole else nullcontext(),
    ):
        try:
            program(arguments)
        except FloodgateError as error:
            print(f"Error: {printable(str(error))}", file=sys.stderr)
            sys.exit(2)
        except SystemExit as ending:
            if ending.code in (128 + signal.SIGINT, 128 + signal.SIGTERM):
                logger.info(
                    "Interrupted. To continue, repeat the command; train and analyze need --resume."
                )
            raise


def _with_painter(command: str) -> AbstractContextManager[None]:
    draws = command in ("study", "analyze") and not {"-h", "--help"} & {*sys.argv}
    return painting() if draws and process_rank() == 0 and usable_cores() > 1 else nullcontext()


@contextmanager
def _messages_shown() -> Iterator[None]:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    handler, level = MessageHandler(), logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


@contextmanager
def _few_collections(whole_process: bool) -> Iterator[None]:
    """Importing torch makes a million lasting objects, and searching them for garbage a second."""
    if whole_process:
        gc.set_threshold(200_000, 20, 100)
    try:
        yield
    finally:
        if whole_process:
            gc.freeze()


@contextmanager
def _sigterm_raised() -> Iterator[None]:
    """As an exception, so that the work in hand is saved and no partial file stays."""
    before = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
