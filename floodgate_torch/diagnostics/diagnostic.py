"""One thing to tell the user, and how a template turns its facts into words."""

import json
import math
import re
import string
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from floodgate_torch.basics.errors import listing
from floodgate_torch.basics.spelling import either, spelled

Severity = Literal["warning", "note"]
_CHOICE, _OPTIONAL = re.compile(r"<<(.*?)\|(.*?)>>"), re.compile(r"\[\[(.*?)\]\]", re.DOTALL)
_FACT = re.compile(r"(?<!\{)\{(\w+)")
_OPTION = re.compile(r"\{(--|\+)(\w+)\}|\{(\w+):option\}")


@dataclass(frozen=True)
class Diagnostic:
    """Programs act on the `code` and the `facts`. The `message` is for people, and may change.

    A `warning` is a reason to doubt the intervals. A `note` says what was left out or recognised.
    """

    code: str
    severity: Severity
    message: str
    facts: dict[str, Any] = field(default_factory=dict)

    @property
    def key(self) -> str:
        """The same for one finding, whichever step made it and however it was worded."""
        facts = {name: fact for name, fact in self.facts.items() if name != "only_for"}
        return json.dumps([self.code, facts], sort_keys=True)


def distinct(diagnostics: Iterable[Diagnostic]) -> list[Diagnostic]:
    first: dict[str, Diagnostic] = {}
    return [each for each in diagnostics if first.setdefault(each.key, each) is each]


def warnings_among(diagnostics: Iterable[Diagnostic]) -> list[Diagnostic]:
    return [each for each in diagnostics if each.severity == "warning"]


def plain_fact(fact: Any) -> Any:
    """As JSON holds it."""
    fact = fact.tolist() if hasattr(fact, "tolist") else fact
    if isinstance(fact, Mapping):
        return {str(name): plain_fact(each) for name, each in fact.items()}
    if isinstance(fact, Iterable) and not isinstance(fact, str):
        return [plain_fact(each) for each in fact]
    number = isinstance(fact, int) or (isinstance(fact, float) and math.isfinite(fact))
    return fact if number or fact is None else str(fact)


class _Words(string.Formatter):
    def format_field(self, value: Any, format_spec: str) -> str:
        if format_spec == "names":
            return listing(value)
        return "" if format_spec == "when" else format(value, format_spec)


def worded(template: str, facts: Mapping[str, Any]) -> str:
    """`str.format`, and more. A fact is only ever inserted, and never read as a template.

    | in a template | gives |
    |---|---|
    | `{inputs:names}` | a list of names, quoted |
    | `[[, in {sets} sets]]` | nothing if a fact in it is absent, None, False or empty |
    | `{fact:when}` | nothing; it is for such a part |
    | `{--outputs}`, `{+drop_failed}`, `{seed:option}` | an option's name, a switch, a setting |
    | `<<command|call>>` | the first in the shell, and the second in Python |

    >>> worded("Pass {seed:option}[[ for {inputs:names}]][[ twice{again:when}]].",
    ...        {"seed": 3, "inputs": ["{a}"]})
    'Pass seed=3 for "{a}".'
    """

    def optional(part: re.Match[str]) -> str:
        needed = (facts.get(name) for name in _FACT.findall(part[1]))
        return "" if any(f is None or f is False or f in ([], "") for f in needed) else part[1]

    def option(found: re.Match[str]) -> str:
        value = facts[found[3]] if found[3] else (True if found[1] == "+" else ...)
        return spelled(**{found[2] or found[3]: value}).replace("{", "{{").replace("}", "}}")

    template = _CHOICE.sub(lambda part: either(part[1], part[2]), template)
    return _Words().vformat(_OPTION.sub(option, _OPTIONAL.sub(optional, template)), (), facts)
