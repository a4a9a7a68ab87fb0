"""What a column of a table is, and the evidence for it."""

import re
from collections.abc import Iterable
from enum import Enum

import numpy as np

from floodgate_torch.basics.errors import quote_names
from floodgate_torch.basics.seeds import Array
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import Diagnostic

_FEW_LABELS = 12
_ANYWHERE = frozenset(["seed", "seeds", "rng", "id", "idx", "uuid", "pid", "timestamp"])
_COUNTED = (
    "run|sample|case|sim|simulation|trial|member|reali[sz]ation|replicate|replication|rep|repeat"
    "|repetition|experiment|exp|job|task|eval|evaluation|row|ensemble|scenario|batch|random"
)
_COUNTING = "index|number|num|no|nr|id|seed|state|name"
_NUMBERING = re.compile(
    rf"({_COUNTED})?({_COUNTED})?({_COUNTING})?|unnamed\d*|(index)?level\d+|interface"
)
_EXIT_CODE = re.compile(
    r"(run|job|exit|return|error|solver)?(status|code)(code)?|exit(flag)?|rc|ierr"
)
_VERDICT = re.compile(r"(is|has)?(converged|success(ful)?|failed|crashed|ok|valid|completed?)")
_EFFORT = re.compile(
    r"((wall|cpu|run|clock|elapsed|compute)(clock)?time|elapsed|walltime)(s|secs?|seconds)?"
)
_DENSITY = re.compile(r"lp|(log|ln)(prob|lik|post|prior|dens)[a-z]*|deviance")
_MOMENT = re.compile(
    r"t|times?|timestep|step|ticks?|date(time)?|day|hour|month|year|week|iteration"
)
_OF_AN_ENDING = re.compile(
    "fail|err|[cd][oi]n?verg|crash|abort|timeout|timedout|succe|valid|status|exit|complet|finish"
    "|stable|blew|blow|^(is|run|has)?(ok|okay|good|bad|done|nan|flag|rc|ierr|info|qc|qcflag)$"
)
_OF_A_COUNT = re.compile(r"chain|draw|iter|walker|row|sample|index|replica|run|point|^(i|n)$")


def may_say_how_it_ended(name: str) -> bool:
    """A wider net than `classify` casts, for a column whose values speak for it too."""
    return bool(_OF_AN_ENDING.search("".join(_words(name))))


def may_count(name: str) -> bool:
    return any(_OF_A_COUNT.match(word) for word in _words(name))


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def names_a_run(name: str) -> bool:
    """Whether a header is like "run", "[run number]", "SampleID" or "rng_seed", or has no word."""
    words = _words(name)
    return bool(_ANYWHERE.intersection(words) or _NUMBERING.fullmatch("".join(words)))


def names_a_date(name: str) -> bool:
    return bool(re.search("time|date|start|end|finish|creat|stamp|when", name, re.IGNORECASE))


def names_a_moment(name: str) -> bool:
    return bool(_MOMENT.fullmatch("".join(_words(name)[:1])))


def numbers_the_runs(values: Array) -> bool:
    """Whole numbers that count up; or that are all different, where results would often tie."""
    if len(values) < 5 or not np.isfinite(values).all() or (values % 1).any():
        return False
    ties_by_chance = len(values) ** 2 / 2 / (np.ptp(values) + 1)
    distinct = len(np.unique(values)) == len(values)
    return bool((np.diff(values) == 1).all() or (distinct and ties_by_chance > 14))


class Role(Enum):
    """The value is the evidence, as it follows "set aside, as"."""

    #: An input or an output. The user's names, the law and the files tell which.
    DATA = "neither inputs nor outputs"
    IDENTIFIER = "numbering or naming the runs"
    STATUS = "saying how a run ended"
    TIMING = "saying how long a run took"
    SAMPLER = "the record of a Markov chain's sampler"
    TIME = "a date or a time"
    REMARK = "mostly blank"
    CONSTANT = "constant"
    EMPTY = "empty"
    RESULT = "it looks like a result of the inputs"
    DERIVED = "computed from other inputs"
    SAME = "tied to an input, whose index stands for both"

    def set_aside(self, names: Iterable[str], sources: Iterable[str] = ()) -> list[Diagnostic]:
        """The note that says so, if there is any such column."""
        names, role = list(dict.fromkeys(names)), self.name.lower()
        facts = {"role": role, "evidence": self.value, "sources": sources, role: True}
        return [Code.SET_ASIDE(names=names, **facts)] if names else []


def classify_column(
    name: str, numbers: Array | None, distinct: int, filled: int, rows: int
) -> Role:
    """A column's role, from some of its rows.

    Args:
        numbers: Its values, with NaN for gaps; None if it holds text.
        distinct, filled: How many different values it has, and how many cells that are not blank.
    """
    word = "".join(_words(name))
    real = numbers is not None and bool((numbers[np.isfinite(numbers)] % 1).any())
    named = bool(name) and names_a_run(name)
    if numbers is None:
        # Text with a few labels is an input, by any name.
        identifies = distinct > (_FEW_LABELS if named else max(_FEW_LABELS, rows // 4))
    else:
        # Real numbers never do: "NO" and "index" can be results.
        identifies = numbers_the_runs(numbers) or (named and bool(filled) and not real)
    if identifies:
        return Role.IDENTIFIER
    if not real and (_EXIT_CODE.fullmatch(word) or _VERDICT.fullmatch(word)):
        return Role.STATUS
    if name.endswith("__") or _DENSITY.fullmatch(word):
        return Role.SAMPLER
    if _EFFORT.fullmatch(word):
        return Role.TIMING
    return Role.DATA if filled >= rows / 2 else Role.REMARK if filled else Role.EMPTY


def names_an_exit_code(name: str) -> bool:
    return bool(_EXIT_CODE.fullmatch("".join(_words(name))))


def role_table(
    inputs: Iterable[str], outputs: Iterable[str], diagnostics: Iterable[Diagnostic]
) -> list[tuple[str, str, str]]:
    """Each role that some columns have, those columns, and the reason if they are set aside."""
    rows = [("inputs", quote_names(inputs, 12), ""), ("outputs", quote_names(outputs, 12), "")]
    for facts in (each.facts for each in diagnostics if Code.SET_ASIDE.matches(each)):
        sources = f" ({quote_names(facts['sources'])})" if facts.get("sources") else ""
        rows.append(
            ("set aside", quote_names(facts["names"], 12), f"as {facts['evidence']}{sources}")
        )
    return rows
