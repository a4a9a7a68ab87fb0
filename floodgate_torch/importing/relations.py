"""Among the columns that may be inputs, find those that follow from the others.

Taken for an input, such a column would hide the effects of those that it follows. We act on what
cannot be chance: a copy, a class or a formula of other columns, or a column that stands among the
outputs and depends on the inputs. About any other column that depends on the rest as a result
would, we ask. Columns that are merely correlated all stay.
"""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import scipy

from floodgate_torch.basics.seeds import Array, Indices, Mask, random_stream
from floodgate_torch.basics.statistics import correlation, rank_correlation, rankdata
from floodgate_torch.diagnostics.catalog import Code, choice_refusal
from floodgate_torch.importing.quadratics import explained_by_a_quadratic, most_explained
from floodgate_torch.inputs.column_roles import Role
from floodgate_torch.inputs.draft_dependence import constant_sums
from floodgate_torch.inputs.draft_marginals import InputColumn
from floodgate_torch.inputs.independence import (
    distinct_pairs,
    find_dependence,
    level_codes,
    linked_sets,
)
from floodgate_torch.options.runs import ImportSettings

#: These are shares of a column's variance that other columns explain.
_EXACTLY = 0.9999
_NEARLY_ALL = 0.99
_MOSTLY = 0.8
PARTLY = 0.3
#: The derived column carries this much more dependence than any other, in units of a chi-square.
_CLEAR_LEAD = 9.0
#: Two causes of a result correlate this much less than their links to it would imply.
_SHORTFALL = 0.2
MOST_ROWS = 2000
MOST_COLUMNS = 300

#: So many points stand in one order by chance once in 20 million times.
_FEWEST_POINTS = 11
#: An input has at least this rank correlation with its own rounded copy.
_SAME_ORDER = 0.9998
#: A value that fewer runs have can go with one level of another column by chance.
_FEWEST_RUNS = 3


@dataclass(frozen=True)
class Standing:
    """What is known about the columns apart from their values.

    Attributes:
        declared: The columns that have a declared distribution.
        doubted: Those that neither a distribution nor `--keep` vouches for. Only these can go.
        outputs_before: For each column, how many named outputs stand to its left. Columns with one
            count form a stretch of the table.
    """

    declared: Collection[str]
    doubted: Collection[str]
    outputs_before: Mapping[str, int]


class Verdict(NamedTuple):
    """Why a column is no input, and which columns it follows from if that is known."""

    role: Role
    sources: tuple[str, ...] = ()


# Tied columns move as one, so that no run can tell their effects apart.


def find_ties(columns: Mapping[str, InputColumn], standing: Standing) -> dict[str, list[str]]:
    """Map each input to the doubted columns that it fixes: its copies, or traits of its levels."""
    codes = {name: level_codes(column.values) for name, column in columns.items()}
    discrete = {name: column.discrete for name, column in columns.items()}
    stretch_sizes = Counter(standing.outputs_before.values())

    def precedence(name: str) -> tuple[int, ...]:
        """Rank first the column that is vouched for, stands among the inputs, and says most."""
        levels = codes[name].max() if discrete[name] else len(codes[name])
        neighbours = stretch_sizes[standing.outputs_before.get(name, 0)]
        return name in standing.doubted, -neighbours, -levels, not columns[name].labels

    # A quick look rules out nearly all pairs, of which there may be millions.
    ranks = rankdata(list(codes.values()), axis=1)
    with np.errstate(invalid="ignore", divide="ignore"):
        look_alike = np.abs(np.atleast_2d(np.corrcoef(ranks))) > 0.99
    first_ranks = ranks[:, :200]
    for row in np.flatnonzero(list(discrete.values())):
        _, first_runs, levels = np.unique(first_ranks[row], return_index=True, return_inverse=True)
        is_fixed = (first_ranks[:, first_runs[levels]] == first_ranks).all(axis=1)
        look_alike[row] = is_fixed & list(discrete.values())
    candidates = dict(zip(columns, look_alike, strict=True))

    ties: dict[str, list[str]] = {}
    free = set(standing.doubted)
    for name in sorted(columns, key=precedence):
        if name in standing.doubted and name not in free:
            continue
        is_tied = _fixes if discrete[name] else _keeps_order
        members = [
            other
            for other in compress(columns, candidates[name])
            if other == name or (other in free and is_tied(codes[name], codes[other]))
        ]
        if len(members) > 1:
            # Of `a_ft` and `a`, the plain name stays, if either would do.
            equals = [other for other in members if precedence(other) == precedence(name)]
            leader = min((other for other in equals if other in name), key=len)
            ties[leader] = [other for other in members if other != leader]
            free.difference_update(members)
    return ties


def still_tied(leader: Array, follower: Array, discrete: bool) -> bool:
    """Say whether some runs, however few, agree with a tie that other runs showed."""
    rows = min(len(leader), len(follower))
    both = np.array([leader[:rows], follower[:rows]])
    both = both[:, np.isfinite(both).all(axis=0)]
    if not both.size:
        return True
    first, second = map(level_codes, both)
    if discrete:
        return determines(first, second)
    pairs = distinct_pairs(first, second)
    if pairs.shape[1] < 3 or not first.any():
        return True
    return bool(second.any() and abs(correlation(*pairs)) > 0.99)


def determines(first: Indices, second: Indices) -> bool:
    """Say whether each level of the first column always comes with one level of the second."""
    return bool(distinct_pairs(first, second).shape[1] == first.max() + 1)


def _fixes(first: Indices, second: Indices) -> bool:
    common_levels = np.count_nonzero(np.bincount(second) >= _FEWEST_RUNS)
    return bool(common_levels > 1 and determines(first, second))


def _keeps_order(first: Indices, second: Indices) -> bool:
    if min(first.max(), second.max()) + 1 < _FEWEST_POINTS:
        return False
    return bool(abs(rank_correlation(*distinct_pairs(first, second))) > _SAME_ORDER)


# Derived columns and results.


class _PairTable:
    """A value for each pair of named columns."""

    def __init__(self, values: Array | Mask, names: Sequence[str]) -> None:
        self._values = values
        self._places = {name: place for place, name in enumerate(names)}

    def row(self, name: str, others: Sequence[str]) -> Any:
        """Return the values of one column with each of some others."""
        return self._values[self._places[name], [self._places[other] for other in others]]

    def among(self, names: Sequence[str]) -> Any:
        """Return the square matrix of some columns."""
        places = [self._places[name] for name in names]
        return self._values[np.ix_(places, places)]


class _Draws:
    """Distinct, independent draws of some columns, and how those depend on each other.

    Attributes:
        labelled: The columns that hold the positions of labels.
        linked: For each pair of columns, whether they depend on each other.
        oddly_linked: Whether they do so in a way that no Gaussian copula describes.
        correlation: That of their normal scores.
    """

    def __init__(self, columns: Mapping[str, InputColumn], rows: Indices) -> None:
        names = list(columns)
        x = np.column_stack([column.values[rows[:MOST_ROWS]] for column in columns.values()])
        x = x[np.sort(np.unique(x, axis=0, return_index=True)[1])]
        dependence = find_dependence(x, random_stream(0, "result columns"))
        self.count = len(x)
        self.values = dict(zip(names, x.T, strict=True))
        self.labelled = {name for name in names if columns[name].labels}
        self.linked = _PairTable(dependence.linked, names)
        self.oddly_linked = _PairTable(dependence.not_gaussian, names)
        self.correlation = _PairTable(dependence.correlation, names)

    def matrix(self, names: Sequence[str]) -> Array:
        return np.column_stack([self.values[name] for name in names])

    def partners(self, name: str, among: list[str]) -> list[str]:
        """List those of some columns that this one depends on."""
        return list(compress(among, self.linked.row(name, among)))

    def explained(self, name: str, by: Sequence[str]) -> float:
        """Return the share of a column's variance that the others among `by` explain."""
        others = [other for other in by if other != name]
        return explained_by_a_quadratic(self.matrix(others), self.values[name]) if others else 0

    def dependence(self, among: list[str]) -> dict[str, float]:
        """Measure how much dependence on the rest each column carries, as a chi-square."""
        # A pattern with no trend shows only if it is about this strong.
        patterns = 3 * _CLEAR_LEAD * self.oddly_linked.among(among)
        squares = self.count * self.correlation.among(among) ** 2 + patterns
        return dict(zip(among, np.nansum(squares, axis=0), strict=True))

    def mixtures(self, among: list[str]) -> list[list[str]]:
        """Find the shares of constant sums. They explain each other, but none is a result."""
        return [[among[j] for j in shares] for shares in constant_sums(self.matrix(among))]


def find_followers(
    columns: Mapping[str, InputColumn], rows: Indices, standing: Standing, settings: ImportSettings
) -> dict[str, Verdict]:
    """Find the doubted columns that are certain to follow from others.

    Args:
        rows: The runs that are independent draws.

    Raises:
        FloodgateError: A column may follow from others. The message has a command for each reading.
    """
    if not 1 < len(columns) <= MOST_COLUMNS:
        return {}
    draws = _Draws(columns, rows)
    inputs_stretch = _stretch_of_inputs(draws, standing)
    # Results tend to stand near the outputs, so those columns are looked at first.
    suspects = [name for name in columns if name in standing.doubted]
    if not standing.outputs_before.get(inputs_stretch[0]):
        suspects.reverse()

    verdicts = _evident_followers(draws, suspects, inputs_stretch, standing.declared)
    kept = [name for name in columns if name not in verdicts]
    shares = {name for mixture in draws.mixtures(kept) for name in mixture}
    suspects = [name for name in suspects if name in kept and name not in shares]
    numeric = [name for name in suspects if name not in draws.labelled]
    ceilings = dict(zip(kept, most_explained(draws.matrix(kept)), strict=True))
    unsettled = [name for name in numeric if ceilings[name] > _MOSTLY]
    while unsettled := [name for name in unsettled if draws.explained(name, kept) > _NEARLY_ALL]:
        settled, verdict = _settle_formula(draws, unsettled, kept, numeric, settings)
        if verdict:
            verdicts[settled[0]] = verdict
            kept.remove(settled[0])
        unsettled = [name for name in unsettled if name not in settled]
    _ask_about_results(draws, suspects, kept, standing, settings)
    return verdicts


def _evident_followers(
    draws: _Draws, suspects: list[str], inputs_stretch: list[str], declared: Collection[str]
) -> dict[str, Verdict]:
    """Find the results that their place gives away, and the functions of one other column."""
    verdicts = {}
    kept = list(draws.values)
    for name in sorted(suspects, key=lambda name: name in inputs_stretch):
        if _stands_like_a_result(draws, name, kept, inputs_stretch, declared):
            verdicts[name] = Verdict(Role.RESULT)
            kept.remove(name)
    for name in suspects:
        for other in draws.partners(name, kept) if name in kept else ():
            if _is_class_or_curve(draws.values[name], draws.values[other]):
                verdicts[name] = Verdict(Role.DERIVED, (other,))
                kept.remove(name)
                break
    return verdicts


def _stretch_of_inputs(draws: _Draws, standing: Standing) -> list[str]:
    """Pick the stretch with most columns that are vouched for, and then most independent parts."""
    stretches: dict[int, list[str]] = {}
    for name in draws.values:
        stretches.setdefault(standing.outputs_before.get(name, 0), []).append(name)

    def claim(names: list[str]) -> tuple[int, int]:
        joined = linked_sets(draws.linked.among(names))
        parts = len(names) - sum(len(members) - 1 for members in joined)
        return sum(name not in standing.doubted for name in names), parts

    return max(stretches.values(), key=claim)


def _stands_like_a_result(
    draws: _Draws, name: str, kept: list[str], inputs_stretch: list[str], declared: Collection[str]
) -> bool:
    """Say whether a column depends on the inputs, though its place shows that no input would."""
    if name in draws.labelled:
        return False
    partners = draws.partners(name, kept)
    if name not in inputs_stretch:
        return not set(partners).isdisjoint(inputs_stretch) or draws.explained(name, kept) > PARTLY
    # No other input depends on one whose distribution was declared without it.
    declared_partners = [other for other in partners if other in declared]
    if not declared_partners:
        return False
    shares = [share for mixture in draws.mixtures(kept) if name in mixture for share in mixture]
    others = [other for other in kept if other not in shares]
    is_odd = draws.oddly_linked.row(name, declared_partners).any()
    return bool(is_odd or draws.explained(name, others) > _MOSTLY)


def _is_class_or_curve(y: Array, x: Array) -> bool:
    """Say whether y is a function of x that cannot be turned round, so that x came first."""
    x_values, first_runs = np.unique(x, return_index=True)
    curve = y[first_runs]
    counts = np.unique(y, return_counts=True)[1]
    sorts_into_ranges = np.count_nonzero(np.diff(curve)) == len(counts) - 1
    if sorts_into_ranges and counts.min() >= 3 and determines(level_codes(x), level_codes(y)):
        return True
    if len(curve) < max(20, 0.9 * len(y)) or abs(rank_correlation(x_values, curve)) > 0.95:
        return False
    # A curve that rises and falls passes near the lines between its neighbouring points.
    errors = curve[1:-1:2] - np.interp(x_values[1:-1:2], x_values[::2], curve[::2])
    return bool(np.mean(errors**2) < (1 - _NEARLY_ALL) * y.var())


def _settle_formula(
    draws: _Draws,
    determined: list[str],
    kept: list[str],
    suspects: list[str],
    settings: ImportSettings,
) -> tuple[list[str], Verdict | None]:
    """Settle one relation in which some columns determine another.

    Drawn inputs seldom depend on each other. So a column is the derived one if it carries clearly
    most of the dependence, and the other columns of the relation are independent. It need not be
    the determined one: a ratio is no quadratic of its terms, but its numerator is one of the rest.

    Returns:
        The derived column alone, with its verdict; or columns that are only highly correlated.
    """
    dependence = draws.dependence(kept)
    target = max(determined, key=dependence.__getitem__)
    is_exact = draws.explained(target, kept) > _EXACTLY
    members = sorted(kept, key=dependence.__getitem__, reverse=True)
    for name in list(members):
        fewer = [other for other in members if other != name]
        if name != target and draws.explained(target, fewer) > (
            _EXACTLY if is_exact else _NEARLY_ALL
        ):
            members = fewer
    first, *rivals = [name for name in members if name in suspects]
    leads = all(dependence[first] >= dependence[rival] + _CLEAR_LEAD for rival in rivals)
    if leads and not draws.linked.among(rivals).any():
        sources = tuple(name for name in kept if name in members and name != first)
        return [first], Verdict(Role.DERIVED, sources) if is_exact else Verdict(Role.RESULT)
    names = [name for name in kept if name == first or name in rivals]
    if not is_exact and not draws.oddly_linked.among(names).any():
        return names, None
    readings = {
        f'If "{name}" was computed from the others': {"ignore": [*settings.ignore, name]}
        for name in names
    }
    readings["If all are inputs that were drawn together"] = {"keep": [*settings.keep, *names]}
    raise choice_refusal(Code.MAY_BE_DERIVED, readings, place="The table", names=names)


def _ask_about_results(
    draws: _Draws,
    suspects: list[str],
    kept: list[str],
    standing: Standing,
    settings: ImportSettings,
) -> None:
    """Ask once about all columns that depend on others as results do, but by no certain formula."""
    remaining = list(kept)
    while likely := [
        name for name in suspects if name in remaining and _may_follow(draws, name, remaining)
    ]:
        # A result depends on more of the others than any one of its inputs does.
        dependence = draws.dependence(remaining)
        ranks = {name: (len(draws.partners(name, remaining)), dependence[name]) for name in likely}
        remaining.remove(max(ranks, key=ranks.__getitem__))
    results = [name for name in kept if name not in remaining]
    if not results:
        return
    families = [{kept[j] for j in part} for part in linked_sets(draws.linked.among(kept))]
    involved = set().union(*(family for family in families if family.intersection(results)))
    as_inputs = [name for name in kept if name in involved and name in standing.doubted]
    readings = {
        "If it is a result, and should be left out": {"ignore": [*settings.ignore, *results]},
        "If it is an input that was drawn together with the others": {
            "keep": [*settings.keep, *as_inputs]
        },
    }
    sources = [name for name in remaining if name in involved]
    raise choice_refusal(Code.MAY_BE_A_RESULT, readings, names=results, sources=sources or None)


def _may_follow(draws: _Draws, name: str, among: list[str]) -> bool:
    """Say whether several others predict a column, in a way that correlated draws seldom show."""
    partners = draws.partners(name, among)
    if not partners:
        return False
    values: Array | Mask = draws.values[name]
    if name in draws.labelled:
        values = values[:, None] == np.unique(values)
    explained = 0 if name in draws.labelled else draws.explained(name, among)
    if len(partners) == 1:
        # Its one partner may leave much that inputs with weaker effects account for.
        return explained > _MOSTLY and 1 - explained < (1 - draws.explained(name, partners)) / 2
    explained = max(explained, _explained_by_neighbours(draws.matrix(partners), values))
    # Drawn inputs that depend on a third one usually depend on each other too.
    unrelated = ~(draws.linked.among(partners) | np.eye(len(partners), dtype=bool))
    if draws.oddly_linked.row(name, partners).any():
        return explained > (PARTLY if unrelated.any() else _MOSTLY)
    # The far ends of a long chain of correlations look unrelated too, but they are no nearer to
    # independent than the chain makes them.
    correlations = draws.correlation.row(name, partners)
    shortfall = np.outer(correlations, correlations) - draws.correlation.among(partners)
    is_chain = len(partners) > 2 and (np.abs(shortfall[unrelated]) <= _SHORTFALL).all()
    return bool(explained > _MOSTLY and unrelated.any() and not is_chain)


def _explained_by_neighbours(x: Array, y: Array | Mask) -> float:
    """Estimate the share of y's variance that any function of x explains, from nearest runs."""
    ranks = rankdata(x)
    closest, next_closest = scipy.spatial.KDTree(ranks).query(ranks, 2)[1].T
    # Among runs with equal inputs, a run need not come first in its own list.
    nearest = np.where(closest == np.arange(len(x)), next_closest, closest)
    values = y.astype(np.float64)
    return float(1 - np.mean((values - values[nearest]) ** 2) / (2 * values.var(axis=0).mean()))
