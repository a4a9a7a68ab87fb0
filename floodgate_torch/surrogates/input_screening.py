"""Which of very many inputs a network should take, judged from its training runs alone.

Among a thousand idle inputs a network fits noise. A rough model is grown instead, and each round
adds the inputs that explain what it leaves: by a curve, by the size of the errors, or as a pair. An
input that is wrongly left out widens the intervals, and cannot make them wrong.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from floodgate_torch.basics.seeds import Array, Mask
from floodgate_torch.basics.statistics import chi2_isf, normal_isf, rankdata

#: Up to so many inputs, the network's penalty sorts them out.
MANY_INPUTS = 100
_ROUNDS = 8
#: An input is tested with so many cosines of its rank, and once kept is fitted with more.
_TESTED_WAVES = 3
_FITTED_WAVES = 8
#: On average, each test lets so many idle inputs through in a round.
_FALSE_FINDS = 0.2
#: More outputs are taken through so many principal components.
_MOST_OUTPUTS = 8
_NEW_PAIRS_IN_A_ROUND = 20
#: If the inputs that are left out matter together by this standard score, all are kept.
_JOINT_SCORE = 4.0

_Pairs = set[tuple[int, int]]


def inputs_that_matter(x: Array, y: Array, label_counts: Sequence[int]) -> list[int] | None:
    """List their columns, with every categorical input; or give None if no few stand out."""
    angles = (np.pi * (rankdata(x, axis=0) - 0.5) / len(x)).astype(np.float32)
    waves = [_normalised(np.cos((wave + 1) * angles)) for wave in range(_TESTED_WAVES)]
    residuals = outputs = _leading_outputs(y)
    kept = np.array(label_counts) > 0
    pairs: _Pairs = set()
    for _ in range(_ROUNDS):
        matter = _stand_out(waves, residuals) | _stand_out(waves, _normalised(np.abs(residuals)))
        new_pairs = _strongest_pairs(waves[0], residuals) - pairs
        matter[[column for pair in new_pairs for column in pair]] = True
        if not (matter & ~kept).any() and not new_pairs:
            break
        kept |= matter
        pairs |= new_pairs
        if kept.mean() > 0.5 or _FITTED_WAVES * kept.sum() + len(pairs) > len(x) / 2:
            return None
        residuals = _residuals(outputs, angles, kept, pairs)
    if not kept.any() or _matter_together(waves[0][:, ~kept], residuals):
        return None
    return np.flatnonzero(kept).tolist()


def _normalised(values: Array) -> Array:
    """Give each column the mean 0 and the length 1, in float32. A constant column becomes 0."""
    centred = values - values[0]
    centred /= np.maximum(np.abs(centred).max(axis=0), np.finfo(values.dtype).tiny)
    centred -= centred.mean(axis=0)
    return np.asarray(centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-3), np.float32)


def _leading_outputs(y: Array) -> Array:
    """Normalise the outputs, or take the leading principal components of many."""
    normalised = _normalised(y)
    if y.shape[1] <= _MOST_OUTPUTS:
        return normalised
    directions, sizes, _ = np.linalg.svd(normalised, full_matrices=False)
    return np.asarray((directions * (sizes > 1e-4 * sizes[0]))[:, :_MOST_OUTPUTS])


def _stand_out(waves: list[Array], residuals: Array) -> Mask:
    """Tell which inputs' waves explain some column of the residuals, by a chi-squared test."""
    scores = len(residuals) * sum((wave.T @ residuals) ** 2 for wave in waves)
    limit = chi2_isf(_FALSE_FINDS / np.size(scores), len(waves))
    return np.asarray(np.max(scores, axis=1) > limit)


def _strongest_pairs(wave: Array, residuals: Array) -> _Pairs:
    """Find the pairs of inputs whose product stands out most."""
    rows, columns = wave.shape
    scores = np.zeros((columns, columns), np.float32)
    for residual in residuals.T:
        np.maximum(scores, np.abs((wave.T * residual) @ wave) * rows, out=scores)
    limit = normal_isf(_FALSE_FINDS / (columns**2 * residuals.shape[1]))
    first, second = np.nonzero(np.triu(scores > limit, 1))
    best = np.argsort(-scores[first, second])[:_NEW_PAIRS_IN_A_ROUND]
    return set(zip(first[best].tolist(), second[best].tolist(), strict=True))


def _residuals(outputs: Array, angles: NDArray[Any], kept: Mask, pairs: _Pairs) -> Array:
    """Fit a curve in each kept input and a product for each pair, and give what they leave."""
    lines = angles[:, kept]
    # Cosines of ranks are flat at both ends, so the line itself is a term too.
    terms = [np.ones((len(lines), 1)), lines]
    terms += [np.cos(wave * lines) for wave in range(1, _FITTED_WAVES)]
    terms += [(angles[:, pair] - np.pi / 2).prod(axis=1, keepdims=True) for pair in sorted(pairs)]
    design = np.hstack(terms)
    weights = np.linalg.lstsq(design.T @ design, design.T @ outputs, rcond=1e-12)[0]
    return _normalised(outputs - design @ weights)


def _matter_together(wave: Array, residuals: Array) -> bool:
    """Tell whether these inputs have many small effects, though none has a large one."""
    rows, columns = wave.shape
    scores = rows * ((wave.T @ residuals) ** 2).sum(axis=0)
    return bool((scores > columns + _JOINT_SCORE * np.sqrt(2 * columns)).any())
