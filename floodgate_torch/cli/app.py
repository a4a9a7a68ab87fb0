"""The `floodgate` program: its table of commands, its messages, exit status and signals."""

import gc
import logging
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Annotated, Any

import typer

from floodgate_torch.basics.command_line import running_command
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.platforms import printable, process_rank
from floodgate_torch.cli.export_command import export
from floodgate_torch.cli.help import GuidedCommand, GuidedProgram
from floodgate_torch.cli.info_commands import check_device, explain, info
from floodgate_torch.cli.run_commands import draft_inputs_file, import_tables, sample, simulate
from floodgate_torch.cli.study_commands import add, analyze, choose_next_runs, study, train
from floodgate_torch.diagnostics.diagnostic import logged_once, logger
from floodgate_torch.report.painters import painters_at_work
from floodgate_torch.version import __version__

_COMMANDS: dict[str, Callable[..., None]] = {
    "study": study,
    "next": choose_next_runs,
    "add": add,
    "inputs": draft_inputs_file,
    "simulate": simulate,
    "sample": sample,
    "import": import_tables,
    "train": train,
    "analyze": analyze,
    "export": export,
    "info": info,
    "explain": explain,
    "check-device": check_device,
}
#: So many new modules mean that a large library, such as torch, was imported.
_MODULES_OF_A_LIBRARY = 100
_STYLE: dict[str, Any] = {
    "add_completion": False,
    "pretty_exceptions_enable": False,
    "rich_markup_mode": None,
    "context_settings": {"help_option_names": ["-h", "--help"], "max_content_width": 100},
}
app = typer.Typer(cls=GuidedProgram, no_args_is_help=True, **_STYLE)
for _name, _function in _COMMANDS.items():
    app.command(_name, cls=GuidedCommand)(_function)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"floodgate-torch {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", help="Show the version.", callback=_print_version, is_eager=True),
    ] = False,
) -> None:
    """Find which inputs of a slow simulator matter, with confidence intervals.

    The answers are Sobol' indices, computed from the simulator's runs and a surrogate that is
    fitted to them. For the options of a command, run: floodgate COMMAND --help
    """


def main(command: str | None = None, arguments: list[str] | None = None) -> None:
    """Run `floodgate`, and exit with its status.

    Args:
        command: Run only this command, as the scripts `train.py` and `analyze.py` do.
        arguments: The words after the program's name; by default those of this process.
    """
    program = app
    words = sys.argv[1:] if arguments is None else arguments
    if command:
        program = typer.Typer(**_STYLE)
        program.command(command, cls=GuidedCommand)(_COMMANDS[command])
        words = [command, *words]
    with (
        running_command(["floodgate", *words]),
        logged_once(),
        _printing_messages(),
        _exiting_on_sigterm(),
        _collecting_garbage_rarely() if arguments is None else nullcontext(),
        painters_at_work() if arguments is None and _will_draw(words) else nullcontext(),
    ):
        try:
            program(arguments)
        except FloodgateError as error:
            print(f"Error: {printable(str(error))}", file=sys.stderr)
            sys.exit(2)
        except SystemExit as ending:
            if ending.code in (128 + signal.SIGINT, 128 + signal.SIGTERM):
                logger.info(
                    "The command was interrupted. Repeat it to continue. For train and analyze, "
                    "add --resume."
                )
            raise


def _will_draw(words: list[str]) -> bool:
    """Say whether this process is to write a report."""
    asks_for_help = len(words) < 2 or not {"-h", "--help"}.isdisjoint(words)
    return not asks_for_help and words[0] in ("study", "add", "analyze") and process_rank() == 0


class _MessageHandler(logging.Handler):
    """Prints the package's log records on standard error, from the first process only."""

    def emit(self, record: logging.LogRecord) -> None:
        if process_rank() == 0:
            prefix = "WARNING: " if record.levelno >= logging.WARNING else ""
            print(prefix + printable(record.getMessage()), file=sys.stderr)


@contextmanager
def _printing_messages() -> Iterator[None]:
    """Show notes and warnings. A character that the terminal lacks is escaped, and no error."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    handler = _MessageHandler()
    previous_level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(previous_level)


@contextmanager
def _collecting_garbage_rarely() -> Iterator[None]:
    """Save the second that it takes to search torch's million lasting objects for garbage.

    This changes the whole process, so it is not done when another program calls `main`.
    """
    known_modules = len(sys.modules)

    def spare_new_modules(phase: str, _: object) -> None:
        """If a library was loaded since the last search, nearly all new objects are its own."""
        nonlocal known_modules
        if phase == "start" and len(sys.modules) > known_modules + _MODULES_OF_A_LIBRARY:
            gc.freeze()
        known_modules = len(sys.modules)

    gc.callbacks.append(spare_new_modules)
    gc.set_threshold(200_000, 20, 100)
    try:
        yield
    finally:
        gc.freeze()


@contextmanager
def _exiting_on_sigterm() -> Iterator[None]:
    """Turn SIGTERM into an exception, so that work in hand is saved and no partial file stays."""
    previous = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
