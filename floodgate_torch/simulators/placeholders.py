"""Putting a run's values in place of {name} or {name:format}, in a command or a template."""

import re
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

from floodgate_torch.basics.errors import FloodgateError, unknown_name_error
from floodgate_torch.diagnostics.catalog import Code

#: Other braces stay as they are: those of JSON, of code, of ${HOME} and of \frac{a}.
_BRACES = re.compile(r"\{\{(?P<escaped>[^\W\d]\w*(?::[^{}\s]+)?)\}\}|\{(?P<inside>[^{}\n]+)\}")
_BEFORE_OTHER_BRACES = re.compile(r"(\$|\\\w+|\})\Z")
#: Python's, but for those that no solver reads. After a space, as in {a: 1}, it needs a type.
_FORMAT = re.compile(
    r"(?! [\d.]*$)(?:.?[<>^=])?[-+ ]?#?0?(?P<width>\d{0,3})(?:\.\d\d?)?(?P<type>[eEfFgGds]?)"
)
_WORDS_FOR_TRUTH = re.compile(r"([^/\s]+)/([^/\s]+)")
_OTHER_FORMAT = re.compile(r"%\S+|[A-Za-z]{1,2}\d+(\.\d+)?|[\d.,_]+[A-Za-z%]")


@dataclass(frozen=True)
class Field:
    """A place for a value."""

    name: str
    format: str = ""

    def __str__(self) -> str:
        return f"{{{self.name}{':' if self.format else ''}{self.format}}}"

    def text(self, value: Any) -> str:
        """A float has all its digits, unless the format says otherwise.

        >>> Field("a", "8.3f").text(0.12345), Field("on", "T/F").text(False)
        ('   0.123', 'F')
        """
        if not self.format:
            return str(value)
        if words := _WORDS_FOR_TRUTH.fullmatch(self.format):
            if isinstance(value, bool):
                return words[2 - value]
        elif parts := _FORMAT.fullmatch(self.format):
            as_text = isinstance(value, bool) and parts["type"] in ("", "s")
            with suppress(ValueError):
                text = format(str(value) if as_text else value, self.format)
                if parts["width"] and len(text) > int(parts["width"]):
                    raise Code.FIELD_TOO_NARROW.refusal(field=self, text=text.strip())
                return text
        raise Code.WRONG_FORMAT.refusal(field=self, value=repr(value))


def _field(inside: str, known: Collection[str]) -> Field | None:
    if inside in known:
        return Field(inside)
    name, _, form = inside.rpartition(":")
    formats = (_FORMAT, _WORDS_FOR_TRUTH, _OTHER_FORMAT)
    is_format = form.strip() and any(each.fullmatch(form) for each in formats)
    return Field(name, form) if name in known and is_format else None


def filled(text: str, values: Mapping[str, Any], truth: Callable[[str], str] = str) -> str:
    """`truth` spells True and False, where they stand bare.

    >>> filled('{"a": {a}, "b": "{{b}}", "c": {c}}', {"a": 0.1, "c": True}, str.lower)
    '{"a": 0.1, "b": "{b}", "c": true}'
    """

    def replacement(found: re.Match[str]) -> str:
        if found["escaped"]:
            return found[0][1:-1]
        if not (field := _field(found["inside"], values)):
            return found[0]
        value, quoted = values[field.name], text[found.end() : found.end() + 1] in ("'", '"')
        bare = isinstance(value, bool) and not field.format and not quoted
        return truth(str(value)) if bare else field.text(value)

    return _BRACES.sub(replacement, text)


def _braces(text: str) -> Iterator[tuple[str, bool]]:
    """What is inside each pair, and whether it stands where another language has braces."""
    for found in _BRACES.finditer(text):
        before = text[max(0, found.start() - 30) : found.start()]
        yield found["inside"] or "", bool(_BEFORE_OTHER_BRACES.search(before))


def has_fields(text: str, known: Collection[str]) -> bool:
    return any(_field(inside, known) and not foreign for inside, foreign in _braces(text))


def fields_in(texts: Mapping[str, str], known: Collection[str]) -> list[Field]:
    """Those of some texts, by their place. A lone word in braces must be a known name."""
    found = [(place, *each) for place, text in texts.items() for each in _braces(text)]
    fields = {field: None for _, inside, _ in found if (field := _field(inside, known))}
    unused = set(known) - {field.name for field in fields}
    for place, inside, foreign in found:
        name = inside.partition(":")[0]
        if _field(inside, known) or not name.isidentifier() or name in known:
            continue
        # Code has formats of its own, so one counts as ours only if it is nearly an input's.
        nearly = _field(inside, [name]) and get_close_matches(name, unused)
        if (name == inside and not foreign) or (name != inside and nearly):
            raise FloodgateError(
                f"{place}: {unknown_name_error('input', name, known)} "
                f"If the braces are meant as they stand, write {{{{{inside}}}}}."
            )
    return list(fields)
