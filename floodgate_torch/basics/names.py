"""Rules for names, and the one rule by which users' tables are matched to them."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any

from floodgate_torch.basics import limits
from floodgate_torch.basics.errors import FloodgateError, quote_names, unknown_name_error

_TRAILING_UNIT = re.compile(r"\s*(\([^()]*\)|\[[^\[\]]*\])$")


def checked_names(names: Iterable[object], kind: str, limit: int) -> tuple[str, ...]:
    """Return the names as text. Refuse none at all, repeats, blanks and control characters."""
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
        raise FloodgateError(f"The {kind} {quote_names(repeated)} is given more than once.")
    return texts


def default_outputs(count: int) -> tuple[str, ...]:
    """Name outputs that have no names: y, or y1, y2 and so on."""
    return ("y",) if count == 1 else tuple(f"y{number + 1}" for number in range(count))


def name_positions(wanted: Iterable[str], names: Sequence[str], kind: str) -> list[int]:
    """Return the position of each wanted name in `names`, and refuse one that is not there."""
    position_of = {name: position for position, name in enumerate(names)}
    try:
        return [position_of[name] for name in wanted]
    except KeyError as missing:
        raise unknown_name_error(kind, missing.args[0], names) from None


def normalize_name(name: str) -> str:
    """Remove what people do not count as a difference: case, spacing and Unicode form."""
    if not name.isascii():
        visible = "".join(c for c in name if unicodedata.category(c) != "Cf")
        name = unicodedata.normalize("NFKC", visible)
    return " ".join(name.casefold().split())


def spreadsheet_safe(cell: object) -> object:
    """Put an apostrophe before text that a spreadsheet would otherwise run as a formula."""
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if is_formula else cell


def _without_apostrophe(text: str) -> str:
    return normalize_name(text).removeprefix("'").lstrip()


def without_unit(text: str) -> str:
    """Normalize a header, and drop a leading apostrophe and a trailing unit such as (mm/day)."""
    return _TRAILING_UNIT.sub("", _without_apostrophe(text))


#: The ways to compare a user's text with a declared name, from the strictest to the loosest.
#: Each pair says how the text is simplified, and how the name is.
_COMPARISONS: tuple[tuple[Callable[[str], str], Callable[[str], str]], ...] = (
    (str, str),
    (normalize_name, normalize_name),
    (_without_apostrophe, normalize_name),
    (without_unit, normalize_name),
)


class NameIndex:
    """Finds declared names among the texts of a user's table.

    An exact match comes first. Failing that, a text may differ from the name in case, spacing and
    Unicode form; then also by the apostrophe of `spreadsheet_safe`; then by a unit in brackets.

    Args:
        texts: Headers, names of arrays, or the like. None matches nothing.
        reserved: Declared names. A text that is exactly one of them stands for no other.

    >>> NameIndex(["run", "'=A", "Load (kN)"]).find("load")
    [2]
    """

    def __init__(self, texts: Iterable[str | None], reserved: Iterable[str] = ()) -> None:
        self._lookups: list[dict[str, list[int]]] = [{} for _ in _COMPARISONS]
        exact_only = set(reserved)
        for position, text in enumerate(texts):
            if text is not None:
                comparisons = _COMPARISONS[:1] if text in exact_only else _COMPARISONS
                for lookup, (simplify_text, _) in zip(self._lookups, comparisons, strict=False):
                    lookup.setdefault(simplify_text(text), []).append(position)

    def find(self, name: str) -> list[int]:
        """Return the positions of the texts that match `name` most strictly, if any match."""
        for lookup, (_, simplify_name) in zip(self._lookups, _COMPARISONS, strict=True):
            if matches := lookup.get(simplify_name(name)):
                return matches
        return []


def label_positions(texts: Collection[str], labels: Sequence[str]) -> dict[str, int]:
    """Map each text that stands for exactly one of the labels to that label's position.

    The rule is that of `NameIndex` without its last step, since "clay (wet)" is not "clay".
    """
    matches: dict[str, int] = {}
    for simplify_text, simplify_label in _COMPARISONS[:-1]:
        keys = [simplify_label(label) for label in labels]
        counts = Counter(keys)
        position_of = {key: position for position, key in enumerate(keys) if counts[key] == 1}
        for text in texts:
            if text not in matches and (key := simplify_text(text)) in position_of:
                matches[text] = position_of[key]
    return matches


def frame_columns(frame: Any, names: Sequence[str], kind: str) -> Any:
    """Select the columns of a pandas frame that stand for `names`, in that order."""
    headers = [str(header) for header in frame.columns]
    index = NameIndex(headers, names)
    columns = []
    for name in names:
        matches = index.find(name)
        if not matches:
            raise unknown_name_error(kind, name, headers)
        if len(matches) > 1:
            candidates = quote_names(headers[column] for column in matches)
            raise FloodgateError(
                f'More than one column could be "{name}": {candidates}. Rename or remove one.'
            )
        columns += matches
    return frame.iloc[:, columns]
