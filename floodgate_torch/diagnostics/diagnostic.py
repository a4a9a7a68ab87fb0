"""A diagnostic: how it is worded from a code and some facts, and how it reaches the log."""

import json
import logging
import math
import re
import string
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, Literal

from floodgate_torch.basics.command_line import format_option, shell_or_python
from floodgate_torch.basics.errors import FloodgateError, quote_names
from floodgate_torch.basics.limits import FRESH_RUNS

Severity = Literal["warning", "note"]
Kind = Literal["note", "warning", "stop", "refusal"]
#: A note says what was left out or recognised.
NOTE: Kind = "note"
#: A warning qualifies an answer that still holds.
WARNING: Kind = "warning"
#: A stop ends an analysis, unless the user accepts it. It then stays as a warning in the result.
STOP: Kind = "stop"
#: A refusal is raised before any costly work, and never stored.
REFUSAL: Kind = "refusal"

_SHELL_OR_PYTHON = re.compile(r"<<(.*?)\|(.*?)>>")
_OPTIONAL_PART = re.compile(r"\[\[(.*?)\]\]", re.DOTALL)
_FACT_NAME = re.compile(r"(?<!\{)\{(\w+)")
_OPTION_FIELD = re.compile(r"\{(?P<prefix>--|\+)(?P<name>\w+)\}|\{(?P<fact>\w+):option\}")

#: Several messages share these phrases. A template names one as @NAME.
_PHRASES = {
    "CONSEQUENCE": "Intervals from these runs may therefore be wrong, both for the declared "
    "distributions and for those that the runs really have.",
    "FRESH": "\nSuch runs cannot check a surrogate, so no interval can rest on them. They can "
    "train one, if you import them with their distributions and {+train_only}. To check it, make "
    f"{FRESH_RUNS} new random runs. With the distributions in inputs.yaml, this draws their "
    f"inputs:\n  <<floodgate sample --inputs inputs.yaml --runs {FRESH_RUNS} --out "
    f"fresh.csv|fg.Inputs.from_file('inputs.yaml').sample({FRESH_RUNS})>>",
    "NOISE": 'The {share:.0%} of the variance of "{output}" that the surrogate misses looks like '
    "noise.",
    "REPEAT": "[[To find out, make these runs once more with new seeds, and add them: {runs}.]]",
    "DISCRETE": "If only these values matter, declare them in the file of inputs:{declared}",
    "REPLACE": "[[To start afresh, choose another {--out}, or move that file."
    "{from_options:when}]][[To train on that file as it is, pass it as {--data}. Otherwise move "
    "it, or change data: in the config.{from_config:when}]]",
}

logger = logging.getLogger("floodgate_torch")
_logged_keys: ContextVar[set[str] | None] = ContextVar("logged_keys", default=None)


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
        """Identify the finding, whichever step made it and however it was worded."""
        facts = {name: fact for name, fact in self.facts.items() if name != "only_for"}
        return json.dumps([self.code, facts], sort_keys=True)


def unique_diagnostics(diagnostics: Iterable[Diagnostic]) -> list[Diagnostic]:
    """Keep the first diagnostic of each finding."""
    first: dict[str, Diagnostic] = {}
    for diagnostic in diagnostics:
        first.setdefault(diagnostic.key, diagnostic)
    return list(first.values())


def warnings_among(diagnostics: Iterable[Diagnostic]) -> list[Diagnostic]:
    return [diagnostic for diagnostic in diagnostics if diagnostic.severity == "warning"]


class Wording:
    """The entry of one code. Calling it with facts makes a `Diagnostic`.

    The code is the name of the class attribute that holds the entry, in lower case. Files store
    it, so that name never changes.

    Args:
        template: The message, in the form that `fill_template` explains.
        explanation: What `floodgate explain` and the manual say of it. Its first sentence must
            make sense by itself.
    """

    def __init__(self, kind: Kind, template: str, explanation: str) -> None:
        self.kind = kind
        self.template = re.sub(r"@([A-Z]+)", lambda phrase: _PHRASES[phrase[1]], template)
        self.explanation = explanation

    def __set_name__(self, owner: type, name: str) -> None:
        self.code = name.lower()

    def __call__(self, **facts: Any) -> Diagnostic:
        facts = _as_json({name: fact for name, fact in facts.items() if fact is not None})
        message = fill_template("[[For {only_for:names}: ]]" + self.template, facts)
        if not self.code.startswith("uncoded"):
            message = f"[{self.code}] {message}"
        return Diagnostic(self.code, "note" if self.kind == NOTE else "warning", message, facts)

    def refusal(self, **facts: Any) -> FloodgateError:
        """Make the error to raise, which carries the code and the facts."""
        diagnostic = self(**facts)
        error = FloodgateError(diagnostic.message)
        error.code = diagnostic.code
        error.facts = diagnostic.facts
        return error

    @property
    def summary(self) -> str:
        """The first sentence of the explanation, which stands for it in a list of codes."""
        return self.explanation.partition(". ")[0].removesuffix(".") + "."

    def matches(self, diagnostic: Diagnostic | FloodgateError) -> bool:
        return diagnostic.code == self.code


def _as_json(fact: Any) -> Any:
    """Convert a fact to values that JSON holds. Anything else, such as NaN, becomes text."""
    if hasattr(fact, "tolist"):
        fact = fact.tolist()
    if isinstance(fact, Mapping):
        return {str(name): _as_json(value) for name, value in fact.items()}
    if isinstance(fact, Iterable) and not isinstance(fact, str):
        return [_as_json(item) for item in fact]
    is_number = isinstance(fact, int) or (isinstance(fact, float) and math.isfinite(fact))
    return fact if is_number or fact is None else str(fact)


class _FactFormatter(string.Formatter):
    def format_field(self, value: Any, format_spec: str) -> str:
        if format_spec == "names":
            return quote_names(value)
        if "/" in format_spec:
            singular, plural = format_spec.split("/")
            return singular if len(value) == 1 else plural
        return "" if format_spec == "when" else format(value, format_spec)


def fill_template(template: str, facts: Mapping[str, Any]) -> str:
    """Fill a template as `str.format` does, with the additions below.

    A fact is only ever inserted, and never read as a template.

    | in a template | gives |
    |---|---|
    | `{inputs:names}` | a list of names, quoted |
    | `{inputs:is/are}` | the first for a list of one name, and the second for several |
    | `[[, in {sets} sets]]` | nothing if a fact in it is absent, None, False or empty |
    | `{fact:when}` | nothing; it only makes such a part depend on the fact |
    | `{--outputs}`, `{+drop_failed}`, `{seed:option}` | an option's name, a switch, a setting |
    | `<<command|call>>` | the first in the shell, and the second in Python |

    >>> fill_template("Pass {seed:option}[[ for {inputs:names}]][[ twice{again:when}]].",
    ...               {"seed": 3, "inputs": ["{a}"]})
    'Pass seed=3 for "{a}".'
    """

    def keep_if_known(part: re.Match[str]) -> str:
        needed = (facts.get(name) for name in _FACT_NAME.findall(part[1]))
        # Zero is a fact, so this cannot be a test of truth.
        lacking = any(fact is None or fact is False or fact in ([], "") for fact in needed)
        return "" if lacking else part[1]

    def write_option(match: re.Match[str]) -> str:
        if name := match["fact"]:
            option = {name: facts[name]}
        else:
            option = {match["name"]: True if match["prefix"] == "+" else ...}
        return format_option(**option).replace("{", "{{").replace("}", "}}")

    template = _SHELL_OR_PYTHON.sub(lambda part: shell_or_python(part[1], part[2]), template)
    template = _OPTIONAL_PART.sub(keep_if_known, template)
    template = _OPTION_FIELD.sub(write_option, template)
    return _FactFormatter().vformat(template, (), facts)


@contextmanager
def logged_once() -> Iterator[set[str]]:
    """Log no finding twice within the outermost such block. Yield the keys logged so far."""
    keys = _logged_keys.get()
    if keys is None:
        keys = set()
    token = _logged_keys.set(keys)
    try:
        yield keys
    finally:
        _logged_keys.reset(token)


def log_diagnostics(diagnostics: Iterable[Diagnostic]) -> None:
    """Send warnings and notes to the package's logger, which the commands print."""
    with logged_once() as keys:
        for diagnostic in diagnostics:
            level = logging.WARNING if diagnostic.severity == "warning" else logging.INFO
            if diagnostic.key not in keys and logger.isEnabledFor(level):
                keys.add(diagnostic.key)
                logger.log(level, "%s", diagnostic.message, extra={"code": diagnostic.code})
