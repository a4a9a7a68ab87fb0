"""Drafting the dependence: a mixture, a copula or the runs' rows for each set of linked inputs."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import scipy
from numpy.random import Generator

from floodgate_torch.basics.seeds import Array, Mask, random_stream
from floodgate_torch.basics.statistics import chi2_sf, rank_ranges, rankdata
from floodgate_torch.inputs.copula import (
    draw_hidden_scores,
    hidden_correlation,
    least_eigenvalue,
    mean_scores,
)
from floodgate_torch.inputs.draft_families import shorten_values, to_precision
from floodgate_torch.inputs.factors import fit_dirichlet_weights
from floodgate_torch.inputs.independence import (
    correlated_as_a_whole,
    find_dependence,
    linked_sets,
)
from floodgate_torch.inputs.marginals import Marginal, build_marginal

#: Inputs as plain data, in the layout of a file of inputs.
StoredInputs = dict[str, Any]

#: A Gaussian copula must leave each direction at least this variance.
_LEAST_EIGENVALUE = 1e-4
#: The chance of reordering labels for no reason, and that of rejecting true Dirichlet shares.
_LEVEL = 0.003
#: The chance that true shares fail the one test that the index of a single share rests on.
_NEUTRALITY_LEVEL = 0.02


def values_for_each(inputs: int) -> int:
    """Say how many of its values each of some inputs may store, where nothing simpler fits."""
    return max(50, 20_000 // inputs)


def add_dependence(
    stored: StoredInputs, names: Sequence[str], x: Array, drafted: Sequence[str], block_size: int
) -> None:
    """Draft the dependence into `stored`. A pair of declared inputs keeps what it had.

    Args:
        stored: The inputs, with all their marginals and a `draft` section.
        names, x: Independent draws, (runs, names). Labels in `x` are renumbered if reordered.
        drafted: The inputs whose marginals were just drafted.
        block_size: The rows in each block of a stratified design.
    """
    for column, name in enumerate(names):
        if name in drafted and len(stored["inputs"][name].get("labels", ())) > 2:
            _order_labels(stored, name, x, column)
    drafter = _DependenceDrafter(stored, names, x, np.isin(names, drafted), block_size)
    for members in drafter.dependent_sets():
        drafter.describe(members)
    stored["correlation"] = drafter.correlation
    stored["mixtures"] = drafter.mixtures
    stored["joint"] = drafter.joint_tables()
    stored["draft"]["correlation"] += drafter.doubted_correlations()


class _DependenceDrafter:
    """Finds the sets of dependent inputs, and describes each in the simplest way that fits.

    Attributes:
        open_pairs: The pairs with a drafted input, about which the runs decide.
        matrix: The correlations of the scores: declared ones, and those of the open pairs.
        no_copula: The inputs in a declared table, or in shares with a constant sum.
        correlation, mixtures, joint_sets: The descriptions so far. The last holds columns.
    """

    def __init__(
        self, stored: StoredInputs, names: Sequence[str], x: Array, drafted: Mask, block_size: int
    ) -> None:
        self.stored = stored
        self.names = names
        self.x = x
        self.drafted = drafted
        self.block_size = block_size
        self.marginals = [build_marginal(name, stored["inputs"][name]) for name in names]
        self.rng = random_stream(0, "draft's ranks")
        self.seen = find_dependence(x, self.rng, block_size)
        self.open_pairs = drafted[:, None] | drafted
        self.matrix = np.where(self.open_pairs, self.seen.correlation, np.eye(len(names)))
        self.sums = [members for members in constant_sums(x) if drafted[members].all()]
        self.no_copula = np.zeros(len(names), dtype=bool)
        self.correlation: list[list[Any]] = []
        self.mixtures: list[dict[str, Any]] = []
        self.joint_sets: list[list[int]] = []

    def dependent_sets(self) -> list[list[int]]:
        """Join the inputs that the runs link, or that were declared to depend on each other."""
        place = {name: column for column, name in enumerate(self.names)}
        linked = self.seen.linked & self.open_pairs
        for first, second, rho in self.stored.get("correlation", ()):
            pair = [place[first], place[second]]
            self.matrix[pair, pair[::-1]] = rho
            linked[pair, pair[::-1]] = True
        weights = [mixture["weights"] for mixture in self.stored.get("mixtures", ())]
        entries = self.stored.get("joint", []) + weights
        declared = [[place[name] for name in entry] for entry in entries]
        for members in declared + self.sums:
            linked[np.ix_(members, members)] = True
            self.no_copula[members] = True
        alone = self.drafted & ~linked.any(axis=0)
        rng = random_stream(0, "ranks as a whole")
        if self.block_size == 1 and correlated_as_a_whole(self.x[:, alone], rng):
            linked[np.ix_(alone, alone)] = True
        return linked_sets(linked)

    def describe(self, members: list[int]) -> None:
        """Make one set a mixture or a copula. Failing that, it is drawn from the runs' rows."""
        names = [self.names[j] for j in members]
        for mixture in self.stored.get("mixtures", ()):
            if set(mixture["weights"]) == set(names):
                self.mixtures.append(mixture)
                return
        if members in self.sums and (mixture := _fit_mixture(names, self.x[:, members])):
            self.mixtures.append(mixture)
            for name in names:
                self.stored["draft"]["rivals"].pop(name, None)
        elif not self.no_copula[members].any() and (pairs := self._fit_copula(members)):
            self.correlation += [[names[i], names[j], rho] for (i, j), rho in pairs.items()]
        else:
            self.joint_sets.append(members)

    def _fit_copula(self, members: list[int]) -> dict[tuple[int, int], float] | None:
        """Return the correlation of each pair of members, if a Gaussian copula describes them."""
        marginals = [self.marginals[j] for j in members]
        if any(marginal.kind in ("observed", "constant") for marginal in marginals):
            return None
        block = np.ix_(members, members)
        matrix = self.matrix[block]
        open_pairs = self.open_pairs[block]
        if all(marginal.continuous for marginal in marginals):
            fits = not (self.seen.not_gaussian[block] & open_pairs).any()
        else:
            fits = _fit_hidden_correlations(matrix, open_pairs, self.x[:, members], self.rng)
        least = least_eigenvalue(matrix)
        if not fits or least < _LEAST_EIGENVALUE:
            return None
        # Rounding by so little leaves the matrix positive definite.
        tolerance = min(0.005, least / 20 / len(members))
        return {
            pair: to_precision(matrix[pair], tolerance) if open_pairs[pair] else float(matrix[pair])
            for pair in combinations(range(len(members)), 2)
        }

    def joint_tables(self) -> list[dict[str, list[Any]]]:
        """Write the `joint:` section, from a random sample of the runs."""
        rows = values_for_each(max(1, sum(map(len, self.joint_sets))))
        chosen = self.x[random_stream(0, "draft's joint rows").permutation(len(self.x))[:rows]]
        return [
            {self.names[j]: _stored_values(self.marginals[j], chosen[:, j]) for j in members}
            for members in self.joint_sets
        ]

    def doubted_correlations(self) -> list[list[Any]]:
        """List the pairs that count as independent, but whose correlation is a little large."""
        free = np.array([marginal.continuous for marginal in self.marginals]) & ~self.no_copula
        for members in self.joint_sets:
            free[members] = False
        doubted = np.triu(self.seen.doubtful & self.open_pairs & np.outer(free, free))
        stated = {(first, second) for first, second, _ in self.correlation}
        return [
            [self.names[i], self.names[j], round(float(self.matrix[i, j]), 2)]
            for i, j in np.argwhere(doubted)
            if (self.names[i], self.names[j]) not in stated
        ]


def _stored_values(marginal: Marginal, values: Array) -> list[Any]:
    if marginal.labels:
        return [marginal.labels[int(value)] for value in values]
    return values.tolist() if marginal.kind in ("integer", "discrete") else shorten_values(values)


def _order_labels(stored: StoredInputs, name: str, x: Array, column: int) -> None:
    """Put labels in the order of the input that differs most between them, if one surely does.

    A copula lays the categories along a score, so it can only describe them in that order.
    """
    count = len(stored["inputs"][name]["labels"])
    codes = x[:, column].astype(int)
    sizes = np.bincount(codes, minlength=count)
    ranks = rankdata(x)
    means = np.eye(count)[codes].T @ (ranks - ranks.mean(axis=0)) / np.maximum(sizes, 1)[:, None]
    # This is Kruskal and Wallis's statistic, for each of the other inputs.
    statistics = sizes @ means**2 / np.maximum(ranks.var(axis=0), 1e-9)
    statistics[column] = 0
    if chi2_sf(statistics.max(), count - 1) * x.shape[1] > _LEVEL:
        return
    order = means[:, statistics.argmax()].argsort(kind="stable")
    x[:, column] = order.argsort()[codes]
    for spec in (stored["inputs"][name], stored["draft"]["rivals"].get(name, {})):
        for key in spec.keys() - {"dist"}:
            spec[key] = [spec[key][label] for label in order]


def _fit_hidden_correlations(matrix: Array, open_pairs: Mask, x: Array, rng: Generator) -> bool:
    """Fit the open pairs of `matrix` in place, where values tie. Say whether that copula fits."""
    below, up_to = rank_ranges(x)
    levels = np.stack([below.T, up_to.T], axis=1) / len(x)
    scores = list(map(mean_scores, levels))
    fitted = np.triu(open_pairs, 1)
    for i, j in np.argwhere(fitted):
        matrix[i, j] = matrix[j, i] = hidden_correlation(scores[i], scores[j])
    if least_eigenvalue(matrix) < _LEAST_EIGENVALUE:
        return False
    # With the hidden scores drawn under this copula, a pattern that is left speaks against it.
    completed = draw_hidden_scores(levels, matrix, rng.random(x.T.shape))
    patterned = find_dependence(completed.T, rng).not_gaussian & open_pairs
    return not (patterned.any() or (np.abs(matrix[fitted]) > 0.98).any())


def constant_sums(x: Array) -> list[list[int]]:
    """List the sets of columns with no negative value and, but for rounding, a constant sum."""
    left = np.flatnonzero([column.min() >= 0 and len(np.unique(column)) > 10 for column in x.T])
    sums: list[list[int]] = []
    while 1 < len(left) < len(x) / 2:
        # The columns of a sum meet in a direction that has no variance.
        variances, axes = np.linalg.eigh(np.corrcoef(x[:, left].T))
        flat_axes = axes[:, variances < 2e-3]
        overlap = np.abs(flat_axes @ flat_axes.T)
        sets = (
            left[members] for members in linked_sets(overlap > 0.02 * overlap.max(initial=1e-9))
        )
        new_sums = [columns.tolist() for columns in sets if _has_constant_sum(x[:, columns])]
        if not new_sums:
            break
        sums += new_sums
        left = np.setdiff1d(left, np.concatenate(new_sums))
    return sums


def _has_constant_sum(x: Array) -> bool:
    # Shares have one unit, so it is their plain sum that is constant.
    return x.sum(axis=1).std() < 0.05 * x.std(axis=0).max()


def _fit_mixture(names: Sequence[str], x: Array) -> dict[str, Any] | None:
    """Return an entry of `mixtures:`, if a Dirichlet distribution fits these shares."""
    totals = x.sum(axis=1)
    shares = x / totals[:, None]
    weights = fit_dirichlet_weights(shares)
    if _chance_of_dirichlet(shares, weights) < _LEVEL:
        return None
    if _chance_of_neutrality(shares) < _NEUTRALITY_LEVEL:
        return None
    rounded = [to_precision(weight, 0.05 * weight / len(x) ** 0.5) for weight in weights]
    # No share may lie beyond the total.
    total = max(to_precision(totals.mean(), 1e-3 * totals.mean()), float(x.max()))
    return {"weights": dict(zip(names, rounded, strict=True)), "total": total}


def _chance_of_dirichlet(shares: Array, weights: Array) -> float:
    """Test that each share has its Beta marginal, and is independent of the others' ratios."""
    chances = []
    for j, (share, weight) in enumerate(zip(shares.T, weights, strict=True)):
        chances.append(scipy.stats.kstest(share, "beta", (weight, weights.sum() - weight)).pvalue)
        if len(weights) > 2:
            ratio = shares[:, j - 1] / np.maximum(1 - share, 1e-12)
            chances.append(scipy.stats.spearmanr(share, ratio).pvalue)
            chances.append(scipy.stats.spearmanr(share, np.abs(ratio - np.median(ratio))).pvalue)
    return min(chances) * len(chances)


def _chance_of_neutrality(shares: Array) -> float:
    """Test that a share says nothing of how evenly the others divide the rest, as in a Dirichlet.

    Shares that are other numbers divided by their sum break this, and all in the same direction, so
    one test pools them.
    """
    if shares.shape[1] < 3:
        return 1.0
    other_squares = (shares**2).sum(axis=1, keepdims=True) - shares**2
    unevenness = other_squares / np.maximum(1 - shares, 1e-12) ** 2
    share_ranks, unevenness_ranks = scipy.stats.zscore(rankdata([shares, unevenness], axis=1), 1)
    return scipy.stats.ttest_1samp((share_ranks * unevenness_ranks).sum(axis=1), 0).pvalue
