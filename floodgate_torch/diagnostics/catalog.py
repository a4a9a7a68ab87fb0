"""The catalog of all codes, and the errors that offer the user a choice of commands."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from floodgate_torch.basics.command_line import repeat_command
from floodgate_torch.basics.errors import FloodgateError, unknown_name_error
from floodgate_torch.basics.settings import Options
from floodgate_torch.diagnostics.codes.analysis import AnalysisCodes
from floodgate_torch.diagnostics.codes.folders import FolderCodes
from floodgate_torch.diagnostics.codes.next_runs import NextRunCodes
from floodgate_torch.diagnostics.codes.predictions import PredictionCodes
from floodgate_torch.diagnostics.codes.runs import RunCodes
from floodgate_torch.diagnostics.codes.surrogates import SurrogateCodes
from floodgate_torch.diagnostics.codes.tables import TableCodes
from floodgate_torch.diagnostics.diagnostic import STOP, Diagnostic, Wording, unique_diagnostics


class Code(
    TableCodes, RunCodes, SurrogateCodes, PredictionCodes, AnalysisCodes, FolderCodes, NextRunCodes
):
    """Holds the entry of every code, to be used as in `Code.FEW_RUNS(runs=30)`."""


#: The entries under the heading of their subject, which is the docstring of their class.
SUBJECTS = {
    str(subject.__doc__).rstrip("."): [
        entry for entry in vars(subject).values() if isinstance(entry, Wording)
    ]
    for subject in Code.__bases__
}
#: The entries by their code.
CODES = {entry.code: entry for entries in SUBJECTS.values() for entry in entries}
STOP_CODES = [code for code, entry in CODES.items() if entry.kind == STOP]
#: These options read the runs again, which an analysis alone cannot do.
_IMPORT_OPTIONS = frozenset(["redraft", "failed_values"])


def reword(stored: Diagnostic, **changed_facts: Any) -> Diagnostic:
    """Word a stored diagnostic anew, for this version and for the shell or Python.

    It stays as it is if its code is unknown, or its facts no longer fit the template.
    """
    try:
        return CODES[stored.code](**stored.facts | changed_facts)
    except (LookupError, TypeError, ValueError):
        return stored


def choice_refusal(code: Wording, readings: Mapping[str, Options], **facts: Any) -> FloodgateError:
    """Make a refusal that asks what the user meant, and prints a command for each answer.

    Args:
        readings: The description of each answer, and the options that give it.
    """
    choices = "".join(
        f"\n{description}:\n  {repeat_command(options)}"
        for description, options in readings.items()
    )
    return code.refusal(readings=readings.values(), choices=choices, **facts)


def require_accepted(
    diagnostics: Iterable[Diagnostic],
    accepted: Sequence[str],
    importing_with: Callable[[Options], str] = repeat_command,
) -> None:
    """Raise one error that names every stop which the user has not accepted.

    The error prints a command for each way on. A stop's fact `ways` maps the description of a
    way to the options that take it, and accepting the stop is always the last way.
    `importing_with` gives the command for a way that reads the runs again.
    """
    for code in accepted:
        if code not in STOP_CODES:
            raise unknown_name_error("code to accept", code, STOP_CODES)
    open_codes = set(STOP_CODES).difference(accepted)
    stops = unique_diagnostics(stop for stop in diagnostics if stop.code in open_codes)
    if not stops:
        return
    ways: dict[str, Options] = {}
    for stop in stops:
        ways |= stop.facts.get("ways", {})
    codes = list(dict.fromkeys([*accepted, *(stop.code for stop in stops)]))
    ways["To go on anyway, with this doubt stated in every file of results"] = {"accept": codes}
    lines = [stop.message for stop in stops]
    for description, options in ways.items():
        command_with = importing_with if _IMPORT_OPTIONS & options.keys() else repeat_command
        lines.append(f"{description}:\n  {command_with(options)}")
    error = FloodgateError("\n".join(lines))
    error.code = stops[0].code
    error.facts = stops[0].facts | {"ways": ways}
    raise error
