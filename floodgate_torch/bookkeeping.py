"""Columns that keep track of the runs, and are no result of them: numbers, seeds and statuses."""

import re

import numpy as np

from floodgate_torch.seeds import Array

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
_MOMENT = re.compile(
    r"t|times?|timestep|step|ticks?|date(time)?|day|hour|month|year|week|iteration"
)


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def names_a_run(name: str) -> bool:
    """Whether a header is like "run", "[run number]", "SampleID" or "rng_seed", or has no word."""
    words = _words(name)
    return bool(_ANYWHERE.intersection(words) or _NUMBERING.fullmatch("".join(words)))


def names_an_exit_code(name: str) -> bool:
    return bool(_EXIT_CODE.fullmatch("".join(_words(name))))


def names_a_verdict(name: str) -> bool:
    """Whether a column may say which runs failed."""
    return names_an_exit_code(name) or bool(_VERDICT.fullmatch("".join(_words(name))))


def names_the_effort(name: str) -> bool:
    """Whether a column says how long the computer took."""
    return bool(_EFFORT.fullmatch("".join(_words(name))))


def names_a_moment(name: str) -> bool:
    return bool(_MOMENT.fullmatch("".join(_words(name)[:1])))


def numbers_the_runs(values: Array) -> bool:
    """Whole numbers that count up; or that are all different, where results would often tie."""
    if len(values) < 5 or not np.isfinite(values).all() or (values % 1).any():
        return False
    ties_by_chance = len(values) ** 2 / 2 / (np.ptp(values) + 1)
    distinct = len(np.unique(values)) == len(values)
    return bool((np.diff(values) == 1).all() or (distinct and ties_by_chance > 14))


def identifies_by_text(name: str, distinct: int, rows: int) -> bool:
    """Whether a column of text names the runs. One with a few labels is an input, by any name."""
    return distinct > (_FEW_LABELS if names_a_run(name) else max(_FEW_LABELS, rows // 4))
