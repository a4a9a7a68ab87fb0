"""Among columns that nobody called outputs, those that follow from the others all the same."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations

import numpy as np
from scipy import spatial, stats

from floodgate_torch.basics.seeds import Array, Mask, random_stream
from floodgate_torch.diagnostics.catalog import Code, choice_refusal
from floodgate_torch.diagnostics.diagnostic import Diagnostic
from floodgate_torch.inputs.column_roles import Role
from floodgate_torch.inputs.draft_dependence import constant_sums
from floodgate_torch.inputs.independence import Dependence, find_dependence, linked_sets
from floodgate_torch.options.runs import ImportSettings

#: The shares of a column's variance that the others must explain for it to be a result: always;
#: if it depends on declared inputs; and if it stands among or beyond the named outputs.
_DETERMINED, _MOSTLY, _PARTLY = 0.99, 0.8, 0.3
#: That share if it is a formula of them.
_EXACT = 0.9999
#: By how much more dependence one column must take with it than another, to be the derived one.
_CLEAR = 9.0
#: By how much two unrelated columns must correlate less than their links to a third would imply.
_SHORTFALL = 0.2
_MOST_ROWS, _MOST_COLUMNS = 2000, 300


class ColumnRelations:
    """From independent draws of every column that may be an input, (draws, columns).

    Args:
        doubted: Those that neither the law nor the user vouches for.
        undeclared: Those that the law does not name.
        labelled: Those that hold the positions of labels.
        outputs_before: For each, how many named outputs stand to its left.
    """

    def __init__(
        self,
        x: Array,
        names: Sequence[str],
        doubted: Sequence[str],
        undeclared: Sequence[str],
        labelled: Sequence[str],
        outputs_before: Mapping[str, int],
    ) -> None:
        self.x = x[np.sort(np.unique(x[:_MOST_ROWS], axis=0, return_index=True)[1])]
        self.names, self.doubted = np.array(names), np.isin(names, doubted)
        self.numeric, self.kept = ~np.isin(names, labelled), np.ones(len(names), dtype=bool)
        self.declared = ~np.isin(names, undeclared)
        self.stretch = np.array([outputs_before.get(name, 0) for name in names])
        self.notes: list[Diagnostic] = []

    def set_aside(self, settings: ImportSettings) -> list[Diagnostic]:
        """A note for each column that is no input. Raises a question if that cannot be told."""
        if not 1 < len(self.names) <= _MOST_COLUMNS:
            return []
        self.found = find_dependence(self.x, random_stream(0, "result columns"))
        claims = {
            s: _claim(self.found, self.stretch == s, self.doubted) for s in np.unique(self.stretch)
        }
        self.home = max(claims, key=claims.__getitem__)
        #: The doubted columns, from the nearest to the outputs to the farthest.
        self.inwards = [
            j for j in range(len(self.names))[:: 1 if self.home else -1] if self.doubted[j]
        ]
        for j in sorted(self.inwards, key=lambda j: self.stretch[j] == self.home):
            if self.numeric[j] and self._stands_like_a_result(j):
                self._drop(j, Role.RESULT)
        for j in self.inwards:
            self._drop_if_a_class_or_curve(j)
        shares = [
            j for own in constant_sums(self.x[:, self.kept]) for j in np.flatnonzero(self.kept)[own]
        ]
        open_ = [j for j in self.inwards if self.numeric[j] and j not in shares]
        while open_ := [j for j in open_ if self.kept[j] and self._explained(j) > _DETERMINED]:
            settled = self._settle(open_, settings)
            open_ = [j for j in open_ if j not in settled]
        self._ask_about_results([j for j in self.inwards if j not in shares], settings)
        return self.notes

    def _drop(self, column: int, role: Role, sources: Iterable[int] = ()) -> None:
        self.kept[column] = False
        self.notes += role.set_aside([self.names[column]], self.names[list(sources)])

    def _explained(self, column: int, *without: int) -> float:
        others = self.kept & ~np.isin(range(len(self.kept)), [column, *without])
        return explained_by_a_quadratic(self.x[:, others], self.x[:, column]) if others.any() else 0

    def _stands_like_a_result(self, j: int) -> bool:
        linked, at_home = self.found.linked[j], self.stretch == self.home
        if not at_home[j]:
            return bool((linked & self.kept & at_home).any() or self._explained(j) > _PARTLY)
        # Nothing undeclared depends on an input whose law was declared without it.
        odd = (self.found.not_gaussian[j] & self.declared).any()
        if not (linked & self.declared).any():
            return False
        # Shares of a constant sum explain each other, which makes none of them a result.
        partners = [i for shares in constant_sums(self.x) if j in shares for i in shares]
        return bool(odd or self._explained(j, *partners) > _MOSTLY)

    def _drop_if_a_class_or_curve(self, j: int) -> None:
        """Set aside a column that sorts one input into ranges, or rises and falls with it."""
        values = self.x[:, j]
        levels, counts = np.unique(values, return_counts=True)
        for i in np.flatnonzero(self.found.linked[j] & self.kept & self.kept[j]).tolist():
            other = self.x[:, i]
            changes = np.count_nonzero(np.diff(values[other.argsort()]))
            fixed = len(np.unique(self.x[:, [i, j]], axis=0)) == len(np.unique(other))
            in_ranges = counts.min() >= 3 and fixed and changes == len(levels) - 1
            if in_ranges or _follows_a_curve(values, other):
                return self._drop(j, Role.DERIVED, [i])

    def _ask_about_results(self, candidates: list[int], settings: ImportSettings) -> None:
        """Ask about columns that depend on the others as results do, but by no certain formula.

        Taken for an input, such a column would hide the effects of those that it follows.
        """
        squares = (self.found.correlation - np.eye(len(self.kept))) ** 2
        remaining = self.kept.copy()
        suspects: list[int] = []
        while likely := [j for j in candidates if remaining[j] and self._may_follow(j, remaining)]:
            # A result depends on more of the others than any one of its inputs does.
            links = {j: (self.found.linked[j] & remaining).sum() for j in likely}
            suspects.append(max(likely, key=lambda j: (links[j], squares[j, remaining].sum())))
            remaining[suspects[-1]] = False
        if not suspects:
            return
        linked = self.found.linked & self.kept & self.kept[:, None]
        involved = {j for part in linked_sets(linked) if set(part) & set(suspects) for j in part}
        inputs = [str(self.names[j]) for j in sorted({*involved, *suspects}) if self.doubted[j]]
        names = self.names[sorted(suspects)].tolist()
        readings = {
            "A result, to be left out": {"ignore": [*settings.ignore, *names]},
            "An input, drawn together with the others": {"keep": [*settings.keep, *inputs]},
        }
        sources = self.names[sorted(involved.difference(suspects))].tolist()
        raise choice_refusal(Code.MAY_BE_A_RESULT, readings, names=names, sources=sources or None)

    def _may_follow(self, j: int, among: Mask) -> bool:
        """Whether several others predict a column, in a way that correlated draws seldom show."""
        linked = self.found.linked[j] & among
        if not linked.any():
            return False
        by_all = self._explained(j, *np.flatnonzero(~among)) if self.numeric[j] else 0
        if linked.sum() == 1:
            # Its one partner may leave much that inputs with weaker effects account for.
            by_partner = explained_by_a_quadratic(self.x[:, linked], self.x[:, j])
            return by_all > _MOSTLY and 1 - by_all < (1 - by_partner) / 2
        values = self.x[:, j] if self.numeric[j] else self.x[:, [j]] == np.unique(self.x[:, j])
        explained = max(by_all, _explained_by_neighbours(self.x[:, linked], values))
        between = self.found.linked[np.ix_(linked, linked)] | np.eye(linked.sum(), dtype=bool)
        # Drawn inputs that depend on a third one usually depend on each other too.
        joins_unrelated = not between.all()
        not_gaussian = bool((self.found.not_gaussian[j] & linked).any())
        if joins_unrelated and not_gaussian:
            return explained > _PARTLY
        if not_gaussian or explained <= _MOSTLY or (joins_unrelated and linked.sum() == 2):
            return explained > _MOSTLY
        # The far ends of a long chain of correlations look unrelated too, but they are no nearer to
        # independent than the chain makes them.
        with_column = self.found.correlation[j, linked]
        implied = np.outer(with_column, with_column)
        shortfall = implied - self.found.correlation[np.ix_(linked, linked)]
        return bool((np.abs(shortfall[~between]) > _SHORTFALL).any())

    def _settle(self, determined: list[int], settings: ImportSettings) -> list[int]:
        """Resolve one relation, and return its columns. Drawn inputs are seldom dependent."""
        squares = len(self.x) * (self.found.correlation - np.eye(len(self.kept))) ** 2 * self.kept
        # How much dependence goes with each column, in the units of a chi-square.
        taken = {j: squares[j].sum() for j in determined}
        best = max(taken, key=taken.__getitem__)
        # A ratio is no quadratic of its terms, but its numerator is one of the others.
        open_ = self.kept & self.doubted & self.numeric
        for j in np.flatnonzero(self.found.linked[best] & open_).tolist():
            terms = self.found.linked[j] & self.kept
            apart = terms.sum() > 1 and not self.found.linked[np.ix_(terms, terms)].any()
            if apart and j not in determined and self._explained(best, j) <= _DETERMINED:
                self._drop(j, Role.DERIVED, np.flatnonzero(terms))
                return [j]
        members = [j for j in determined if j == best or self._explained(j, best) <= _DETERMINED]
        rest, exact = [j for j in members if j != best], self._explained(best) > _EXACT
        close = [j for j in members if taken[j] > taken[best] - _CLEAR]
        if len(close) > 1 or self.found.linked[np.ix_(rest, rest)].any():
            if not exact and not self.found.not_gaussian[np.ix_(members, members)].any():
                return members
            coarse = any(len(np.unique(self.x[:, j])) <= 10 for j in members)
            best = members[0]
            if best not in close and not coarse:
                names = self.names[sorted(members)].tolist()
                readings = {f'It was "{n}"': {"ignore": [*settings.ignore, n]} for n in names}
                readings["None; they are drawn together"] = {"keep": [*settings.keep, *names]}
                raise choice_refusal(Code.MAY_BE_DERIVED, readings, place="The table", names=names)
        sources = {*members, *np.flatnonzero(self.found.linked[best] & self.kept)} - {best}
        self._drop(best, Role.DERIVED if exact else Role.RESULT, sorted(sources) if exact else ())
        return [best]


def _follows_a_curve(y: Array, x: Array) -> bool:
    """Whether y rises and falls with x, on the lines between neighbouring runs."""
    x, first = np.unique(x, return_index=True)
    if len(x) < max(20, 0.9 * len(y)) or abs(stats.spearmanr(x, y[first]).statistic) > 0.95:
        return False
    errors = y[first][1:-1:2] - np.interp(x[1:-1:2], x[::2], y[first][::2])
    return bool(np.mean(errors**2) < (1 - _DETERMINED) * y.var())


def _explained_by_neighbours(x: Array, y: Array | Mask) -> float:
    """Estimate the share of the variance that any function of x explains, from nearest runs."""
    ranks = stats.rankdata(x, axis=0)
    pair = spatial.KDTree(ranks).query(ranks, 2)[1]
    # Among runs with equal inputs, a run need not come first in its own list.
    nearest = np.where(pair[:, 0] == np.arange(len(x)), pair[:, 1], pair[:, 0])
    values = y.astype(np.float64)
    return float(1 - np.mean((values - values[nearest]) ** 2) / (2 * values.var(axis=0).mean()))


def _claim(found: Dependence, members: Mask, open_: Mask) -> tuple[int, int]:
    """To be the stretch of the inputs: its declared columns, and then its independent parts."""
    joined = linked_sets(found.linked[np.ix_(members, members)])
    parts = members.sum() - sum(len(each) - 1 for each in joined)
    return int((members & ~open_).sum()), int(parts)


def explained_by_a_quadratic(x: Array, y: Array) -> float:
    """The share of the variance that a quadratic predicts in runs left out one by one.

    Products of powers are common, so it is tried on logarithms too.
    """
    logs = [np.where((v > 0).all(axis=0), np.log(np.abs(v) + 1e-300), v) for v in (x, y)]
    return max(1 - float(np.mean(quadratic_errors(*pair) ** 2)) for pair in ((x, y), logs))


def quadratic_errors(x: Array, y: Array) -> Array:
    """In runs left out one by one, for the best of a few sets of terms, in standard deviations."""
    x, y = ((v - v.mean(axis=0)) / (v.std(axis=0) + 1e-300) for v in (x, y))
    pairs = list(combinations(x.T, 2)) if x.shape[1] <= 12 else []
    best = y
    for terms in ([*x.T], [*x.T, *x.T**2], [*x.T, *x.T**2, *(a * b for a, b in pairs)]):
        if len(terms) < len(y) / 2:
            basis = np.column_stack([np.ones(len(y)), *terms])
            sizes, axes = np.linalg.eigh(basis.T @ basis)
            kept = sizes > 1e-10 * sizes[-1]
            u = basis @ (axes[:, kept] / np.sqrt(sizes[kept]))
            errors = (y - u @ (u.T @ y)) / np.maximum(1 - (u**2).sum(axis=1), 1e-6)
            best = min(best, errors, key=lambda own: float(own @ own))
    return best
