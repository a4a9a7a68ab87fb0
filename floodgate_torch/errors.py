"""The exception for users' mistakes, and the phrases that its messages share."""

from collections.abc import Iterable
from difflib import get_close_matches


class FloodgateError(Exception):
    """A mistake that the user can put right. The message says where, what and how."""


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
