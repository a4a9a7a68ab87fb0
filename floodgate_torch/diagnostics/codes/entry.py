"""One code's entry: its kind, its message and its explanation."""

import re
from typing import Any, Literal

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.limits import FRESH_RUNS
from floodgate_torch.diagnostics.diagnostic import Diagnostic, Severity, plain_fact, worded

Kind = Literal["note", "warning", "stop", "refusal"]
#: A note says what was left out or recognised.
NOTE: Kind = "note"
#: A warning qualifies an answer that still holds.
WARNING: Kind = "warning"
#: A stop ends an analysis, unless the user accepts it. It then stays as a warning in the result.
STOP: Kind = "stop"
#: A refusal is raised before any costly work, and never stored.
REFUSAL: Kind = "refusal"

#: What several messages share. A template names one as @NAME.
_PHRASES = {
    "CONSEQUENCE": "Intervals from these runs may then hold neither for the declared distributions "
    "nor for the runs' own.",
    "FRESH": "\nSuch runs can train a surrogate, once imported with their distributions and "
    "{+train_only}, but not vouch for it. "
    f"{FRESH_RUNS} fresh random runs would. With the distributions in inputs.yaml:\n  "
    f"<<floodgate sample --inputs inputs.yaml --runs {FRESH_RUNS} --out fresh.csv|"
    f"fg.Inputs.from_file('inputs.yaml').sample({FRESH_RUNS})>>",
    "NOISE": 'The {share:.0%} of the variance of "{output}" that the surrogate misses looks like '
    "noise.",
    "REPEAT": "To tell, make these runs once more, with new seeds, and add them: {runs}.",
    "DISCRETE": "If just these values matter, declare them:{declared}",
    "REPLACE": "[[To start afresh, choose another {--out}, or move that file."
    "{from_options:when}]][[To train on that file as it is, pass it as {--data}. Otherwise move "
    "it, or change data: in the config.{from_config:when}]]",
}


class Wording:
    """Call one with its facts. Its name in lower case is stored, and so never changes.

    Args:
        template: The message, in the form that `diagnostic.worded` explains.
        explanation: What `floodgate explain` and the manual say of it.
    """

    def __init__(self, kind: Kind, template: str, explanation: str) -> None:
        self.kind = kind
        self.template = re.sub(r"@([A-Z]+)", lambda phrase: _PHRASES[phrase[1]], template)
        self.explanation = explanation

    def __set_name__(self, owner: type, name: str) -> None:
        self.code = name.lower()

    def __call__(self, **facts: Any) -> Diagnostic:
        plain = plain_fact({name: fact for name, fact in facts.items() if fact is not None})
        message = worded("[[For {only_for:names}: ]]" + self.template, plain)
        named = message if self.code.startswith("uncoded") else f"[{self.code}] {message}"
        severity: Severity = "note" if self.kind == NOTE else "warning"
        return Diagnostic(self.code, severity, named, plain)

    def refusal(self, **facts: Any) -> FloodgateError:
        diagnostic = self(**facts)
        error = FloodgateError(diagnostic.message)
        error.code = diagnostic.code
        error.facts = diagnostic.facts
        return error

    def matches(self, diagnostic: Diagnostic | FloodgateError) -> bool:
        return diagnostic.code == self.code
