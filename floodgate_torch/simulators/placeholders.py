"""Putting a run's values in place of {name}, in a command or a template."""

import re
from collections.abc import Collection, Iterable, Mapping

from floodgate_torch.basics.errors import FloodgateError, unknown

#: Other braces stay as they are: those of JSON, of code, of ${HOME} and of \frac{a}.
_BRACES = re.compile(r"\{\{(?P<escaped>[^\W\d]\w*)\}\}|\{(?P<name>[^{}\n]+)\}")
_BEFORE_OTHER_BRACES = re.compile(r"(\$|\\\w+|\})\Z")


def filled(text: str, values: Mapping[str, str]) -> str:
    """
    >>> filled('{"a": {a}, "b": "{{b}}"}', {"a": "0.1"})
    '{"a": 0.1, "b": "{b}"}'
    """

    def replacement(found: re.Match[str]) -> str:
        return found[0][1:-1] if found["escaped"] else values.get(found["name"], found[0])

    return _BRACES.sub(replacement, text)


def names_in(text: str, known: Collection[str], place: object) -> set[str]:
    """The known names that the text asks for. A lone word in braces must be one of them."""
    asked = set()
    for found in _BRACES.finditer(text):
        name, start = found["name"] or "", found.start()
        if name in known:
            asked.add(name)
        elif name.isidentifier() and not _BEFORE_OTHER_BRACES.search(
            text[max(0, start - 30) : start]
        ):
            raise FloodgateError(
                f"{place}: {unknown('input', name, known)} "
                f"If the braces are meant as they stand, write {{{{{name}}}}}."
            )
    return asked


def value_texts(values: Iterable[object], whole: Iterable[bool]) -> list[str]:
    """Labels as they are, whole numbers of a discrete law with no point, others with all digits.

    >>> value_texts(["clay", 3.0, 3.0, 0.1 + 0.2], [True, True, False, False])
    ['clay', '3', '3.0', '0.30000000000000004']
    """
    texts = []
    for value, discrete in zip(values, whole, strict=True):
        if isinstance(value, str):
            texts.append(value)
        else:
            number = float(value)  # type: ignore[arg-type]
            texts.append(str(int(number)) if discrete and number.is_integer() else repr(number))
    return texts
