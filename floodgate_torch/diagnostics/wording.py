"""The table of all codes, and the diagnostics and questions that are made from it."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.settings import Given
from floodgate_torch.basics.spelling import repeated_with
from floodgate_torch.diagnostics.codes.analysis import AnalysisCodes
from floodgate_torch.diagnostics.codes.entry import Wording
from floodgate_torch.diagnostics.codes.folders import FolderCodes
from floodgate_torch.diagnostics.codes.runs import RunCodes
from floodgate_torch.diagnostics.codes.surrogates import SurrogateCodes
from floodgate_torch.diagnostics.codes.tables import TableCodes
from floodgate_torch.diagnostics.diagnostic import Diagnostic


class Code(TableCodes, RunCodes, SurrogateCodes, AnalysisCodes, FolderCodes):
    """Every code, as in `Code.FEW_RUNS(runs=30)`."""


def _entries(subject: type) -> list[Wording]:
    return [entry for entry in vars(subject).values() if isinstance(entry, Wording)]


#: The entries under the heading of their subject.
SUBJECTS = {str(subject.__doc__).rstrip("."): _entries(subject) for subject in Code.__bases__}
#: The entries by their code.
CODES = {entry.code: entry for entries in SUBJECTS.values() for entry in entries}


def reworded(stored: Diagnostic, **changes: Any) -> Diagnostic:
    """In today's words, for the shell or for Python. One that does not fit them stays as it is."""
    with suppress(LookupError, TypeError, ValueError):
        return CODES[stored.code](**stored.facts | changes)
    return stored


def uncoded(notes: Iterable[str], warnings: Iterable[str] = ()) -> list[Diagnostic]:
    """For the texts in a file from before there were codes."""
    kinds = (Code.UNCODED_WARNING, warnings), (Code.UNCODED_NOTE, notes)
    return [code(text=text) for code, texts in kinds for text in texts]


def question(code: Wording, readings: Mapping[str, Given], **facts: Any) -> FloodgateError:
    """The refusal that asks which reading was meant, each with the options that settle it."""
    choices = "".join(f"\n{text}:\n  {repeated_with(own)}" for text, own in readings.items())
    return code.refusal(readings=readings.values(), choices=choices, **facts)
