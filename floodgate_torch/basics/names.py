"""Rules for names, and the one rule by which users' tables are matched to them."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any

from floodgate_torch.basics import limits
from floodgate_torch.basics.errors import FloodgateError, listing, unknown

_UNIT = re.compile(r"\s*(\([^()]*\)|\[[^\[\]]*\])$")


def checked_names(names: Iterable[object], kind: str, limit: int) -> tuple[str, ...]:
    """Names as text: at least one, all different, none blank or holding a control character."""
    texts = (str(names),) if isinstance(names, str) else tuple(str(name) for name in names)
    if not texts:
        raise FloodgateError(f"At least one {kind} is needed.")
    limits.require_at_most(len(texts), limit, f"{kind}s", "The study")
    for text in texts:
        limits.require_at_most(len(text), limits.NAME_CHARACTERS, "characters", f"One {kind}")
        if not text.strip() or any(unicodedata.category(c) in ("Cc", "Cs") for c in text):
            raise FloodgateError(f"The {kind} {text!r} is blank or holds a control character.")
    repeated = [text for text, count in Counter(texts).items() if count > 1]
    if repeated:
        raise FloodgateError(f"The {kind} {listing(repeated)} is given more than once.")
    return texts


def default_outputs(count: int) -> tuple[str, ...]:
    """Names for outputs that have none."""
    return ("y",) if count == 1 else tuple(f"y{number + 1}" for number in range(count))


def positions(wanted: Iterable[str], names: Sequence[str], kind: str) -> list[int]:
    """Where each wanted name stands among `names`."""
    place = {name: position for position, name in enumerate(names)}
    found = []
    for name in wanted:
        if name not in place:
            raise unknown(kind, name, names)
        found.append(place[name])
    return found


def folded(name: str) -> str:
    """A name without what people do not count as a difference: case, spacing, Unicode form."""
    if not name.isascii():
        visible = "".join(c for c in name if unicodedata.category(c) != "Cf")
        name = unicodedata.normalize("NFKC", visible)
    return " ".join(name.casefold().split())


def spreadsheet_safe(cell: object) -> object:
    """A spreadsheet runs text that starts like a formula, unless an apostrophe comes first."""
    formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if formula else cell


def _without_apostrophe(text: str) -> str:
    return folded(text).removeprefix("'").lstrip()


def without_unit(text: str) -> str:
    """Folded, and without an apostrophe first or a last part in brackets, such as (mm/day)."""
    return _UNIT.sub("", _without_apostrophe(text))


#: How a text and a name are each read before they are compared, from the strictest way down.
_READINGS: tuple[tuple[Callable[[str], str], Callable[[str], str]], ...] = (
    (str, str),
    (folded, folded),
    (_without_apostrophe, folded),
    (without_unit, folded),
)


class NameIndex:
    """Finds declared names among the texts of a user's table.

    A text stands for a name if it is that name; or else but for case, spacing and Unicode form;
    or else but for the apostrophe of `spreadsheet_safe`; or else but for a unit in brackets.

    Args:
        texts: Headers, names of arrays, or the like. None matches nothing.
        reserved: Declared names. A text that is exactly one of them stands for no other.

    >>> NameIndex(["run", "'=A", "Load (kN)"]).find("load")
    [2]
    """

    def __init__(self, texts: Iterable[str | None], reserved: Iterable[str] = ()) -> None:
        self._places: list[dict[str, list[int]]] = [{} for _ in _READINGS]
        exact_only = set(reserved)
        for position, text in enumerate(texts):
            if text is not None:
                readings = _READINGS[:1] if text in exact_only else _READINGS
                for places, (read, _) in zip(self._places, readings, strict=False):
                    places.setdefault(read(text), []).append(position)

    def find(self, name: str) -> list[int]:
        """The positions of the texts that come closest to `name`; none if no text stands for it."""
        for places, (_, read) in zip(self._places, _READINGS, strict=True):
            if found := places.get(read(name)):
                return found
        return []


def label_positions(texts: Collection[str], labels: Sequence[str]) -> dict[str, int]:
    """The label that each text stands for, where there is just one.

    The rule is that of `NameIndex`, short of its last step: "clay (wet)" is not "clay".
    """
    found: dict[str, int] = {}
    for read_text, read_label in _READINGS[:-1]:
        keys = [read_label(label) for label in labels]
        counts = Counter(keys)
        places = {key: position for position, key in enumerate(keys) if counts[key] == 1}
        found |= {
            t: places[key] for t in texts if t not in found and (key := read_text(t)) in places
        }
    return found


def frame_columns(frame: Any, names: Sequence[str], kind: str) -> Any:
    """The columns of a pandas frame that stand for `names`, in that order."""
    headers = [str(header) for header in frame.columns]
    index, chosen = NameIndex(headers, names), []
    for name in names:
        found = index.find(name)
        if not found:
            raise unknown(kind, name, headers)
        if len(found) > 1:
            raise FloodgateError(
                f'More than one column could be "{name}": {listing(headers[j] for j in found)}. '
                "Rename or remove one."
            )
        chosen += found
    return frame.iloc[:, chosen]
