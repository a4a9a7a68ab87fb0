"""The exception for users' mistakes, and the phrases that its messages share."""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from types import MappingProxyType
from typing import Any


class FloodgateError(Exception):
    """A mistake that you can put right. The message says where it is, and how to go on."""

    #: The code that `floodgate explain` knows this refusal by, if it has one.
    code: str | None = None
    #: The values that the message of a coded refusal was made from.
    facts: Mapping[str, Any] = MappingProxyType({})


class ExtrapolationWarning(UserWarning):
    """A surrogate was asked about inputs beyond those of its runs."""


def quote_names(names: Iterable[object], most: int = 8) -> str:
    """Quote the first few names for a message, and count the rest."""
    quoted = [f'"{name}"' for name in names]
    if not quoted:
        return "none"
    rest = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def unknown_name_error(kind: str, name: object, known: Iterable[str]) -> FloodgateError:
    """Make the error for a name that is not among the known ones, suggesting the nearest."""
    choices = list(known)
    nearest = get_close_matches(str(name), choices, n=1)
    hint = f' Did you mean "{nearest[0]}"?' if nearest else ""
    return FloodgateError(
        f'Unknown {kind} "{name}".{hint} The choices are {quote_names(choices, 20)}.'
    )
