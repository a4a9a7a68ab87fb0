"""Findings that would make an answer false, and so end an analysis unless they are accepted."""

from collections.abc import Callable, Iterable, Sequence

from floodgate_torch.basics.errors import FloodgateError, unknown
from floodgate_torch.basics.settings import Given
from floodgate_torch.basics.spelling import repeated_with
from floodgate_torch.diagnostics.codes.entry import STOP
from floodgate_torch.diagnostics.diagnostic import Diagnostic, distinct
from floodgate_torch.diagnostics.wording import CODES

STOP_CODES = [code for code, entry in CODES.items() if entry.kind == STOP]
#: A way on with one of these options reads the runs again, which an analysis alone cannot do.
_IMPORT_OPTIONS = frozenset(["redraft", "failed_values"])


def require_accepted(
    diagnostics: Iterable[Diagnostic],
    accepted: Sequence[str],
    importing_with: Callable[[Given], str] = repeated_with,
) -> None:
    """Raise one error that names every stop which the user has not accepted.

    The error prints a command for each way on. A stop's fact `ways` maps the description of a
    way to the options that take it, and accepting the stop is always the last way.
    `importing_with` gives the command for a way that reads the runs again.
    """
    for code in accepted:
        if code not in STOP_CODES:
            raise unknown("code to accept", code, STOP_CODES)
    stops = distinct(
        each for each in diagnostics if each.code in STOP_CODES and each.code not in accepted
    )
    if not stops:
        return
    ways = {text: options for each in stops for text, options in each.facts.get("ways", {}).items()}
    codes = list(dict.fromkeys([*accepted, *(each.code for each in stops)]))
    ways["To go on as it is, with this doubt stated in every file of results"] = {"accept": codes}
    commands = []
    for text, options in ways.items():
        command_with = importing_with if _IMPORT_OPTIONS & options.keys() else repeated_with
        commands.append(f"{text}:\n  {command_with(options)}")
    error = FloodgateError("\n".join([*(each.message for each in stops), *commands]))
    error.code = stops[0].code
    error.facts = stops[0].facts | {"ways": ways}
    raise error
