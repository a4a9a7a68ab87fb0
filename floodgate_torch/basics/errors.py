"""The exception for users' mistakes, and the phrases that its messages share."""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from types import MappingProxyType
from typing import Any


class FloodgateError(Exception):
    """A mistake that the user can put right. The message says where, what and how."""

    #: Of a refusal that `diagnostics.wording` lists.
    code: str | None = None
    facts: Mapping[str, Any] = MappingProxyType({})


class ExtrapolationWarning(UserWarning):
    """A surrogate was asked about inputs beyond those of its runs."""


def listing(names: Iterable[object], most: int = 8) -> str:
    """Quote the first few names, and count the rest."""
    quoted = [f'"{name}"' for name in names]
    more = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + more if quoted else "none"


def unknown(kind: str, name: object, known: Iterable[str]) -> FloodgateError:
    """The error for a name that is not among the known ones, with the nearest match."""
    choices = list(known)
    nearest = get_close_matches(str(name), choices, n=1)
    hint = f' Did you mean "{nearest[0]}"?' if nearest else ""
    return FloodgateError(f'Unknown {kind} "{name}".{hint} The choices are {listing(choices, 20)}.')
