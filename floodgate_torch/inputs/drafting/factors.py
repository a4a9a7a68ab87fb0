"""For each set of inputs that depend on each other: a mixture, a copula, or the runs' own rows."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
from scipy import stats

from floodgate_torch.basics.seeds import Array, Mask, random_stream
from floodgate_torch.inputs.censored_copula import hidden_correlation, hidden_scores, mean_scores
from floodgate_torch.inputs.drafting.dependence import (
    correlated_as_a_whole,
    find_dependence,
    linked_sets,
)
from floodgate_torch.inputs.drafting.one_input import shortened
from floodgate_torch.inputs.drafting.round_numbers import to_precision
from floodgate_torch.inputs.marginals import Marginal, build_marginal
from floodgate_torch.inputs.mixtures import fitted_weights

Stored = dict[str, Any]
#: Values of the runs that a law may hold where nothing simpler fits, and the fewest for an input.
MOST_VALUES, FEWEST_VALUES = 20_000, 50
#: A Gaussian copula must leave each direction at least this variance.
_LEAST_EIGENVALUE = 1e-4
#: The chance that true Dirichlet shares are not taken for such.
_LEVEL = 0.003
#: The same for the one test that the index of a single share rests on.
_NEUTRALITY_LEVEL = 0.02


def drafted_dependence(
    law: Stored, names: Sequence[str], x: Array, drafted: Sequence[str], block_size: int
) -> Stored:
    """The sections that change. A pair of declared inputs keeps what it had."""
    rng, new = random_stream(0, "draft's ranks"), np.isin(names, drafted)
    specs, draft = dict(law["inputs"]), dict(law["draft"])
    open_pair, place = new[:, None] | new, {name: j for j, name in enumerate(names)}
    for j in np.flatnonzero(new).tolist():
        if len(specs[names[j]].get("labels", ())) > 2:
            _order_labels(names[j], j, x, specs, draft)
    found = find_dependence(x, rng, block_size)
    matrix = np.where(open_pair, found.correlation, np.eye(len(names)))
    linked = found.linked & open_pair
    forced = np.zeros(len(names), dtype=bool)
    for a, b, rho in law.get("correlation", ()):
        pair = [place[a], place[b]], [place[b], place[a]]
        matrix[pair], linked[pair] = rho, True
    for table in law.get("joint", ()):
        members = [place[name] for name in table]
        linked[np.ix_(members, members)] = forced[members] = True
    mixtures = list(law.get("mixtures", ()))
    declared = [[place[name] for name in mixture["weights"]] for mixture in mixtures]
    sums = [own for own in constant_sums(x) if new[own].all()]
    for members in (*declared, *sums):
        linked[np.ix_(members, members)] = forced[members] = True
    loose = new & ~linked.any(axis=0)
    if block_size == 1 and correlated_as_a_whole(x[:, loose], random_stream(0, "ranks as a whole")):
        linked[np.ix_(loose, loose)] = True
    correlation, together, kept = [], [], []
    for members in linked_sets(linked):
        own, block = [names[j] for j in members], np.ix_(members, members)
        if members in map(sorted, declared):
            kept += [each for each in mixtures if set(each["weights"]) == set(own)]
        elif members in sums and (mixture := _dirichlet(own, x[:, members])):
            kept.append(mixture)
            draft["rivals"] = {n: rival for n, rival in draft["rivals"].items() if n not in own}
        elif forced[members].any():
            together.append(members)
        else:
            laws = [build_marginal(name, specs[name]) for name in own]
            odd = bool((found.not_gaussian & open_pair)[block].any())
            fitted = _copula(laws, x[:, members], matrix[block], open_pair[block], odd, rng)
            together += [members] if fitted is None else []
            correlation += [[own[i], own[j], rho] for (i, j), rho in (fitted or {}).items()]
    rows = max(FEWEST_VALUES, MOST_VALUES // max(1, sum(map(len, together))))
    chosen = x[random_stream(0, "draft's joint rows").permutation(len(x))[:rows]]
    joint = [{names[j]: _listed(specs[names[j]], chosen[:, j]) for j in own} for own in together]
    free = np.array([build_marginal(name, specs[name]).continuous for name in names]) & ~forced
    free[[j for members in together for j in members]] = False
    doubts = np.argwhere(np.triu(found.doubtful & open_pair & free & free[:, None]))
    listed = {(a, b) for a, b, _ in correlation}
    possible = [[names[i], names[j], round(float(matrix[i, j]), 2)] for i, j in doubts]
    draft["correlation"] = [
        *draft["correlation"],
        *(t for t in possible if (*t[:2],) not in listed),
    ]
    sections = {"correlation": correlation, "joint": joint, "mixtures": kept}
    return sections | {"inputs": specs, "draft": draft}


def _order_labels(name: str, column: int, x: Array, specs: Stored, draft: Stored) -> None:
    """Put labels in the order of the input that surely differs most between them, if one does."""
    codes, count = x[:, column].astype(int), len(specs[name]["labels"])
    ranks, sizes = stats.rankdata(x, axis=0), np.bincount(codes, minlength=count)
    means = np.eye(count)[codes].T @ (ranks - ranks.mean(axis=0)) / np.maximum(sizes, 1)[:, None]
    spread = (
        sizes @ means**2 / np.maximum(ranks.var(axis=0), 1e-9) * (np.arange(x.shape[1]) != column)
    )
    if stats.chi2.sf(spread.max(), count - 1) * x.shape[1] > _LEVEL:
        return
    order = means[:, spread.argmax()].argsort(kind="stable")
    x[:, column], draft["rivals"] = order.argsort()[codes], dict(draft["rivals"])
    for laws in (own for own in (specs, draft["rivals"]) if name in own):
        lists = {key: [own[j] for j in order] for key, own in laws[name].items() if key != "dist"}
        laws[name] = laws[name] | lists


def constant_sums(x: Array) -> list[list[int]]:
    """Sets of columns that are never negative and add up to a constant, but for rounding."""
    usable = np.flatnonzero([v.min() >= 0 and len(np.unique(v)) > 10 for v in x.T])
    found: list[list[int]] = []
    while 1 < len(usable) < len(x) / 2:
        # Shares have one unit, so the direction with no variance weighs them equally.
        covariance = np.cov(x[:, usable].T)
        sd = np.sqrt(covariance.diagonal())
        sizes, axes = np.linalg.eigh(covariance / np.outer(sd, sd))
        flat = axes[:, sizes < 2e-3] @ axes[:, sizes < 2e-3].T
        sets = [
            usable[own] for own in linked_sets(np.abs(flat) > 0.02 * np.abs(flat).max(initial=1e-9))
        ]
        sums = [
            own for own in sets if x[:, own].sum(axis=1).std() < 0.05 * x[:, own].std(axis=0).max()
        ]
        if not sums:
            break
        found += [own.tolist() for own in sums]
        usable = np.setdiff1d(usable, np.concatenate(sums))
    return found


def _dirichlet(names: Sequence[str], x: Array) -> dict[str, Any] | None:
    """The mixture, if the marginals fit it, and each share is independent of the others' ratios."""
    total, shares = x.sum(axis=1).mean(), x / x.sum(axis=1, keepdims=True)
    weights, chances = fitted_weights(shares), []
    for j, weight in enumerate(weights):
        chances.append(
            stats.kstest(shares[:, j], stats.beta(weight, weights.sum() - weight).cdf).pvalue
        )
        ratio = shares[:, j - 1] / np.maximum(1 - shares[:, j], 1e-12)
        for own in (ratio, np.abs(ratio - np.median(ratio))) if len(weights) > 2 else ():
            chances.append(stats.spearmanr(shares[:, j], own).pvalue)
    if min(chances) * len(chances) < _LEVEL or _chance_of_neutrality(shares) < _NEUTRALITY_LEVEL:
        return None
    shown = [to_precision(weight, 0.05 * weight / len(x) ** 0.5) for weight in weights]
    # No share may lie beyond the total.
    total = max(to_precision(total, 1e-3 * total), x.max())
    return {"weights": dict(zip(names, shown, strict=True)), "total": float(total)}


def _chance_of_neutrality(shares: Array) -> float:
    """In a Dirichlet law a share says nothing of how evenly the others divide the rest.

    Shares that are other numbers divided by their sum break this, and all in the same direction, so
    one test pools them.
    """
    if shares.shape[1] < 3:
        return 1.0
    squares = (shares**2).sum(axis=1, keepdims=True) - shares**2
    unevenness = squares / np.maximum(1 - shares, 1e-12) ** 2
    ranks = [stats.zscore(stats.rankdata(each, axis=0)) for each in (shares, unevenness)]
    return float(stats.ttest_1samp((ranks[0] * ranks[1]).sum(axis=1), 0).pvalue)


def _copula(
    laws: list[Marginal],
    x: Array,
    matrix: Array,
    open_pair: Mask,
    odd: bool,
    rng: np.random.Generator,
) -> dict[tuple[int, int], float] | None:
    """Each pair's correlation; or None, if no Gaussian copula describes these inputs."""
    pairs, censored = list(combinations(range(len(laws)), 2)), not all(m.continuous for m in laws)
    if any(law.kind in ("observed", "constant") for law in laws):
        return None
    if censored:
        ranks = np.array([stats.rankdata(x, end, axis=0) for end in ("min", "max")])
        levels = (ranks.transpose(2, 0, 1) - [[1], [0]]) / len(x)
        scores = [mean_scores(own) for own in levels]
        for i, j in (pair for pair in pairs if open_pair[pair]):
            matrix[i, j] = matrix[j, i] = hidden_correlation(scores[i], scores[j])
    if (least := np.linalg.eigvalsh(matrix)[0]) < _LEAST_EIGENVALUE:
        return None
    if censored:
        # With the hidden scores drawn under this copula, a pattern that is left speaks against it.
        filled = find_dependence(hidden_scores(levels, matrix, rng.random(x.T.shape)).T, rng)
        tied = any(abs(matrix[pair]) > 0.98 for pair in pairs if open_pair[pair])
        odd = tied or bool((filled.not_gaussian & open_pair).any())
    # Rounding by so little leaves the matrix positive definite.
    tolerance = min(0.005, least / 20 / len(laws))
    fitted = {
        p: to_precision(matrix[p], tolerance) if open_pair[p] else float(matrix[p]) for p in pairs
    }
    return None if odd else fitted


def _listed(spec: Mapping[str, Any], values: Array) -> list[Any]:
    if "labels" in spec:
        return [spec["labels"][int(value)] for value in values]
    return values.tolist() if spec["dist"] in ("integer", "discrete") else shortened(values)
