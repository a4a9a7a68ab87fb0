"""Which of very many inputs a network should take, judged from its training runs alone.

Among a thousand idle inputs a network fits noise. A rough model is grown instead, and each round
adds the inputs that explain what it leaves: by their own curve, by the size of the errors, or as
a pair. An input that is wrongly left out widens the intervals, and cannot make them wrong.
"""

from collections.abc import Sequence

import numpy as np
from scipy import stats

from floodgate_torch.basics.seeds import Array, Indices, Mask

#: Up to so many inputs, the network's own penalty sorts them out.
MANY_INPUTS = 100
_ROUNDS, _TESTED_WAVES, _FITTED_WAVES = 8, 3, 8
#: Idle inputs that each test lets through in a round, on average.
_FALSE_FINDS = 0.2
#: More outputs are taken through so many principal components.
_MOST_OUTPUTS = 8
_NEW_PAIRS = 20
#: Standard scores by which the inputs that are left may matter together, before all are kept.
_TOGETHER = 4.0


def inputs_that_matter(x: Array, y: Array, labels: Sequence[int]) -> list[int] | None:
    """Their columns, with every categorical input; or None if no few stand out."""
    angles = (np.pi * (stats.rankdata(x, axis=0) - 0.5) / len(x)).astype(np.float32)
    waves, targets = [_unit(np.cos((m + 1) * angles)) for m in range(_TESTED_WAVES)], _leading(y)
    kept, pairs, residuals = np.array(labels) > 0, set[tuple[int, int]](), targets
    for _ in range(_ROUNDS):
        found = kept | _stand_out(waves, residuals) | _stand_out(waves, _unit(np.abs(residuals)))
        new_pairs = _pairs(waves[0], residuals) - pairs
        found[[column for pair in new_pairs for column in pair]] = True
        if (found == kept).all() and not new_pairs:
            break
        kept, pairs = found, pairs | new_pairs
        if kept.mean() > 0.5 or _FITTED_WAVES * kept.sum() + len(pairs) > len(x) / 2:
            return None
        residuals = _left_by(targets, angles, np.flatnonzero(kept), pairs)
    if not kept.any() or _matter_together(waves[0][:, ~kept], residuals):
        return None
    return np.flatnonzero(kept).tolist()


def _unit(values: Array) -> Array:
    """Columns with mean 0 and length 1; 0 for a constant one."""
    centred = values - values[0]
    centred /= np.maximum(np.abs(centred).max(axis=0), np.finfo(values.dtype).tiny)
    centred -= centred.mean(axis=0)
    return np.asarray(centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-3), np.float32)


def _leading(y: Array) -> Array:
    unit = _unit(y)
    if unit.shape[1] <= _MOST_OUTPUTS:
        return unit
    directions, sizes, _ = np.linalg.svd(unit, full_matrices=False)
    return np.asarray(directions[:, :_MOST_OUTPUTS] * (sizes > 1e-4 * sizes[0])[:_MOST_OUTPUTS])


def _stand_out(waves: list[Array], residuals: Array) -> Mask:
    scores = len(residuals) * sum((wave.T @ residuals) ** 2 for wave in waves)
    limit = stats.chi2.isf(_FALSE_FINDS / np.size(scores), len(waves))
    return np.asarray(np.max(scores, axis=1) > limit)


def _pairs(wave: Array, residuals: Array) -> set[tuple[int, int]]:
    """Those whose product stands out most."""
    rows, columns = wave.shape
    scores = np.zeros((columns, columns), np.float32)
    for residual in residuals.T:
        np.maximum(scores, np.abs((wave.T * residual) @ wave) * rows, out=scores)
    limit = stats.norm.isf(_FALSE_FINDS / (columns**2 * residuals.shape[1]))
    first, second = np.nonzero(np.triu(scores > limit, 1))
    best = np.argsort(-scores[first, second])[:_NEW_PAIRS]
    return set(zip(first[best].tolist(), second[best].tolist(), strict=True))


def _left_by(targets: Array, angles: Array, kept: Indices, pairs: set[tuple[int, int]]) -> Array:
    """The residuals of a curve in each kept input, and a product for each pair."""
    own = angles[:, kept]
    # Ranks make the line's ends flat in cosines, so the line itself is a term too.
    terms = [np.ones((len(own), 1)), own, *(np.cos(m * own) for m in range(1, _FITTED_WAVES))]
    terms += [(angles[:, [i]] - np.pi / 2) * (angles[:, [j]] - np.pi / 2) for i, j in sorted(pairs)]
    design = np.hstack(terms)
    weights = np.linalg.lstsq(design.T @ design, design.T @ targets, rcond=1e-12)[0]
    return _unit(targets - design @ weights)


def _matter_together(wave: Array, residuals: Array) -> bool:
    """As when every input has a small effect, and none a large one."""
    scores, count = len(wave) * ((wave.T @ residuals) ** 2).sum(axis=0), wave.shape[1]
    return bool((scores > count + _TOGETHER * np.sqrt(2 * count)).any())
