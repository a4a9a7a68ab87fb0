"""The roles that a column of a table can have, and what its name and values suggest."""

import re
from collections.abc import Iterable
from enum import Enum

import numpy as np

from floodgate_torch.basics.errors import quote_names
from floodgate_torch.basics.seeds import Array
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import Diagnostic

#: Text with at most so many labels is an input, whatever its name.
_FEW_LABELS = 12
#: A header with one of these words anywhere in it names the runs.
_IDENTIFYING_WORDS = frozenset(["seed", "seeds", "rng", "id", "idx", "uuid", "pid", "timestamp"])

# These patterns are matched against a header's words, in lower case and joined without spaces.
_COUNTED = (
    "run|sample|case|sim|simulation|trial|member|reali[sz]ation|replicate|replication|rep|repeat"
    "|repetition|experiment|exp|job|task|eval|evaluation|row|ensemble|scenario|batch|random"
)
_COUNTER = "index|number|num|no|nr|id|seed|state|name"
_NUMBERING = re.compile(
    rf"({_COUNTED})?({_COUNTED})?({_COUNTER})?|unnamed\d*|(index)?level\d+|interface"
)
_EXIT_CODE = re.compile(
    r"(run|job|exit|return|error|solver)?(status|code)(code)?|exit(flag)?|rc|ierr"
)
_VERDICT = re.compile(r"(is|has)?(converged|success(ful)?|failed|crashed|ok|valid|completed?)")
_TIMED = "(wall|cpu|run|clock|elapsed|compute)(clock)?"
_TIME_UNIT = "secs?|seconds|minutes|hours|hrs"
_DURATION = re.compile(
    rf"({_TIMED}time|elapsed)(m?s|mins?|h|{_TIME_UNIT})?|({_TIMED}|core)({_TIME_UNIT})"
)
_LOG_DENSITY = re.compile(r"lp|(log|ln)(prob|lik|post|prior|dens)[a-z]*|deviance")
_MOMENT = re.compile(
    r"t|times?|timestep|step|ticks?|date(time)?|day|hour|month|year|week|iteration"
)
_HINT_OF_AN_ENDING = re.compile(
    "fail|err|[cd][oi]n?verg|crash|abort|timeout|timedout|succe|valid|status|exit|complet|finish"
    "|stable|blew|blow|^(is|run|has)?(ok|okay|good|bad|done|nan|flag|rc|ierr|info|qc|qcflag)$"
)
_HINT_OF_A_COUNT = re.compile(r"chain|draw|iter|walker|row|sample|index|replica|run|point|^(i|n)$")


class Role(Enum):
    """What a column is taken for. The value completes the sentence "Set aside, as ..."."""

    #: An input or an output. The user's names, the declared inputs and the files tell which.
    DATA = "neither inputs nor outputs"
    IDENTIFIER = "a number or a name for each run"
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
        """Make the note that sets these columns aside in this role, unless there are none.

        `sources` are the inputs that they follow from.
        """
        names = list(dict.fromkeys(names))
        role = self.name.lower()
        facts = {"role": role, "evidence": self.value, "sources": sources, role: True}
        return [Code.SET_ASIDE(names=names, **facts)] if names else []


def role_table(
    inputs: Iterable[str], outputs: Iterable[str], diagnostics: Iterable[Diagnostic]
) -> list[tuple[str, str, str]]:
    """List each role that some columns have, those columns, and why they are set aside if so."""
    rows = [("inputs", quote_names(inputs, 12), ""), ("outputs", quote_names(outputs, 12), "")]
    for note in filter(Code.SET_ASIDE.matches, diagnostics):
        reason = f"as {note.facts['evidence']}"
        if sources := note.facts.get("sources"):
            reason += f" ({quote_names(sources)})"
        rows.append(("set aside", quote_names(note.facts["names"], 12), reason))
    return rows


def classify_column(
    name: str, numbers: Array | None, distinct: int, filled: int, rows: int
) -> Role:
    """Find a column's role, from its header and some of its rows.

    Args:
        name: Its header.
        numbers: Its values, with NaN for gaps, or None if it holds text.
        distinct: How many different values it has.
        filled: How many of its cells are not blank.
        rows: How many rows were read.
    """
    has_fractions = numbers is not None and (numbers[np.isfinite(numbers)] % 1).any()
    named_as_identifier = bool(name) and names_a_run(name)
    if numbers is None:
        most_labels = _FEW_LABELS if named_as_identifier else max(_FEW_LABELS, rows // 4)
        if distinct > most_labels:
            return Role.IDENTIFIER
    # Fractions never identify a run, since "NO" and "index" can also be results.
    elif numbers_the_runs(numbers) or (named_as_identifier and filled and not has_fractions):
        return Role.IDENTIFIER
    word = _joined_words(name)
    if not has_fractions and (_EXIT_CODE.fullmatch(word) or _VERDICT.fullmatch(word)):
        return Role.STATUS
    if name.endswith("__") or _LOG_DENSITY.fullmatch(word):
        return Role.SAMPLER
    if _DURATION.fullmatch(word):
        return Role.TIMING
    if filled >= rows / 2:
        return Role.DATA
    return Role.REMARK if filled else Role.EMPTY


def numbers_the_runs(values: Array) -> bool:
    """Whether these are whole numbers that count up, or never tie where results often would."""
    if len(values) < 5 or not np.isfinite(values).all() or (values % 1).any():
        return False
    ties_by_chance = len(values) ** 2 / 2 / (np.ptp(values) + 1)
    all_different = len(np.unique(values)) == len(values)
    return bool((np.diff(values) == 1).all() or (all_different and ties_by_chance > 14))


def _words(name: str) -> list[str]:
    """Split a header into words in lower case, also between those of "camelCase"."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def _joined_words(name: str) -> str:
    return "".join(_words(name))


def names_a_run(name: str) -> bool:
    """Whether a header is like "run", "[run number]", "SampleID" or "rng_seed", or has no word."""
    words = _words(name)
    return bool(_IDENTIFYING_WORDS.intersection(words) or _NUMBERING.fullmatch("".join(words)))


def names_a_date(name: str) -> bool:
    """Whether a header is like "created" or "start_time"."""
    return bool(re.search("time|date|start|end|finish|creat|stamp|when", name, re.IGNORECASE))


def names_a_moment(name: str) -> bool:
    """Whether a header starts with a word for a step in time, as "t (s)" and "day" do."""
    return bool(_MOMENT.fullmatch("".join(_words(name)[:1])))


def names_an_exit_code(name: str) -> bool:
    """Whether a header is like "exit code" or "status", so that 0 means success."""
    return bool(_EXIT_CODE.fullmatch(_joined_words(name)))


def may_say_how_it_ended(name: str) -> bool:
    """Whether a header hints at how a run ended. The column's values must speak for it too."""
    return bool(_HINT_OF_AN_ENDING.search(_joined_words(name)))


def may_count(name: str) -> bool:
    """Whether a header hints at a counter, as "chain" and "draw" do."""
    return any(_HINT_OF_A_COUNT.match(word) for word in _words(name))
