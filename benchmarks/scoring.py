"""The one way in which the studies count coverage and width."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats

import floodgate_torch as fg
from floodgate_torch.basics.seeds import Array
from floodgate_torch.results.answers import ends_of

#: A coverage from fewer trials says too little, and is left blank.
FEWEST_TRIALS = 20
COVERAGES = ["coverage", "smooth coverage"]
WIDTHS = ["width", "smooth width"]


def score(
    answers: Iterable[Any], truth: ArrayLike, tolerance: ArrayLike = 1e-6, **labels: Any
) -> pd.DataFrame:
    """Compare some of a result's answers with the truth, as `score_ends` does."""
    return score_ends(ends_of(answers), truth, tolerance, **labels)


def score_ends(
    ends: Array, truth: ArrayLike, tolerance: ArrayLike = 1e-6, **labels: Any
) -> pd.DataFrame:
    """Give a row for each answer, which says whether its intervals hold and how wide they are.

    Args:
        ends: The estimates, the lower and the upper ends, and the two smooth ends, (5, answers).
            Another tool has no smooth interval, and gives only the first three.
        truth: The true value of each answer.
        tolerance: How far the truth itself may be off.
        labels: Further columns.
    """
    truth = np.atleast_1d(truth)
    columns = {"place": range(len(truth)), "truth": truth, "error": np.abs(ends[0] - truth)}
    for prefix, (lower, upper) in zip(("", "smooth "), ends[1:].reshape(-1, 2, len(truth))):  # noqa: B905
        holds = (lower <= truth + tolerance) & (truth - tolerance <= upper)
        columns[f"{prefix}coverage"] = holds.astype(float)
        columns[f"{prefix}width"] = upper - lower
    return pd.DataFrame(columns | labels)


def score_or_stop(study: Callable[[], pd.DataFrame]) -> pd.DataFrame:
    """Return a study's scores, or else one row with the code of its `stop`."""
    try:
        return study().assign(stop=None)
    except fg.FloodgateError as error:
        if error.code is None:
            raise
        return pd.DataFrame([{"stop": error.code} | dict.fromkeys(COVERAGES + WIDTHS, np.nan)])


def in_units_of(scores: pd.DataFrame, unit: float) -> pd.DataFrame:
    """Divide the widths by a unit, such as the output's standard deviation."""
    return scores.assign(**{name: scores[name] / unit for name in WIDTHS})


def summarise(rows: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """Give each group's number of trials, its coverages and its mean widths.

    Every trial counts alike, however many inputs it has. The groups are the table's index.
    """
    trials = rows.groupby([*by, "trial"], sort=False)[COVERAGES + WIDTHS].mean()
    groups = trials.groupby(by, sort=False)
    table = groups.mean()
    table.insert(0, "trials", groups.size())
    table.loc[table["trials"] < FEWEST_TRIALS, COVERAGES] = np.nan
    return table


def summarise_problems(rows: pd.DataFrame, by: list[str], problem: str) -> pd.DataFrame:
    """Summarise groups of unlike problems. A width is the geometric mean of the problems' own."""
    of_problems = summarise(rows, [*by, problem])[WIDTHS]
    return summarise(rows, by).assign(**of_problems.groupby(by).agg(stats.gmean))


def worst(rows: pd.DataFrame, by: list[str], part: str, name: str) -> pd.DataFrame:
    """Give each group's lowest coverages among its parts, such as its inputs, under a new name."""
    lowest = summarise(rows, [*by, part])[COVERAGES].groupby(by).min()
    return lowest.set_axis([name, f"smooth {name}"], axis=1)


def coverage_by_answer(rows: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """Give each group's number of trials, and its coverages for each kind of `answer`."""
    table = summarise(rows, by)[["trials"]]
    for answer, part in rows.groupby("answer", sort=False):
        coverages = summarise(part, by)[COVERAGES]
        table = table.join(coverages.set_axis([f"{answer} held", f"smooth {answer} held"], axis=1))
    return table
