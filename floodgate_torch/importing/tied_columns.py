"""Columns that move as one, so that no run can tell their effects apart."""

from collections import Counter
from collections.abc import Collection, Mapping

import numpy as np
from scipy import stats

from floodgate_torch.basics.seeds import Array, Indices
from floodgate_torch.inputs.draft_marginals import InputColumn
from floodgate_torch.inputs.drafts import distinct_pairs, level_codes

#: So many points stand in one order by chance once in 20 million times.
_FEWEST_POINTS = 11
#: The rank correlation of an input with its own rounded copy.
_SAME_ORDER = 0.9998
#: A value that fewer runs have can go with one level of another column by chance.
_FEWEST_RUNS = 3
_ROWS_TO_RULE_OUT = 200


def find_ties(
    columns: Mapping[str, InputColumn], doubted: Collection[str], stretches: Mapping[str, int]
) -> dict[str, list[str]]:
    """Map each input to the columns that it fixes: its copies, or properties of its levels.

    Args:
        doubted: The columns that neither the distributions nor the user vouch for. Only these
            can be tied to another.
        stretches: For each column, how many named outputs stand to its left.
    """
    codes = {name: level_codes(column.values) for name, column in columns.items()}
    neighbours = Counter(stretches.values())

    def precedence(name: str) -> tuple[int, ...]:
        column = columns[name]
        levels = codes[name].max() if column.discrete else len(column.values)
        return name in doubted, -neighbours[stretches.get(name, 0)], -levels, not column.labels

    names = sorted(columns, key=precedence)
    ranks = stats.rankdata([columns[name].values for name in names], axis=1)
    with np.errstate(invalid="ignore", divide="ignore"):
        alike = np.abs(np.atleast_2d(np.corrcoef(ranks))) > 0.99
    coarse = np.array([columns[name].discrete for name in names])
    head = ranks[:, :_ROWS_TO_RULE_OUT]
    ties: dict[str, list[str]] = {}
    followers: set[str] = set()
    for at, name in enumerate(names):
        if name in followers:
            continue
        possible = alike[at]
        if coarse[at]:
            _, first_rows, levels = np.unique(head[at], return_index=True, return_inverse=True)
            possible = coarse & (head[:, first_rows[levels]] == head).all(axis=1)
        candidates = [names[j] for j in np.flatnonzero(possible)]
        is_tied = _fixes if coarse[at] else _keeps_order
        tied = [
            other
            for other in candidates
            if other != name and other in doubted and other not in followers
            if is_tied(codes[name], codes[other])
        ]
        # Of `a_ft` and `a`, the plain name stays, if either would do.
        equals = [other for other in tied if precedence(other) == precedence(name)]
        plainer = [other for other in equals if other in name]
        if tied:
            leader = plainer[0] if plainer else name
            ties[leader] = [each for each in columns if each in (name, *tied) and each != leader]
            followers.update([name, *tied])
    return ties


def still_tied(leader: Array, follower: Array, discrete: bool) -> bool:
    """Whether some runs, however few, agree with a tie that was found in others."""
    rows = min(len(leader), len(follower))
    known = np.flatnonzero(np.isfinite(leader[:rows]) & np.isfinite(follower[:rows]))
    if not len(known):
        return True
    first, second = level_codes(leader[known]), level_codes(follower[known])
    pairs = distinct_pairs(first, second)
    if discrete:
        return bool(pairs.shape[1] == first.max() + 1)
    if pairs.shape[1] < 3 or not first.any():
        return True
    return bool(second.any() and abs(stats.pearsonr(*pairs).statistic) > 0.99)


def _keeps_order(first: Indices, second: Indices) -> bool:
    pairs = distinct_pairs(first, second)
    enough = min(first.max(), second.max()) + 1 >= _FEWEST_POINTS
    return bool(enough and abs(stats.spearmanr(*pairs).statistic) > _SAME_ORDER)


def _fixes(first: Indices, second: Indices) -> bool:
    """Whether each level of the first column always comes with one value of the second."""
    common = np.count_nonzero(np.bincount(second) >= _FEWEST_RUNS)
    return bool(common > 1 and distinct_pairs(first, second).shape[1] == first.max() + 1)
