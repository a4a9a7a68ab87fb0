"""Which inputs decide whether a run fails."""

import numpy as np
from scipy import stats

from floodgate_torch.basics.seeds import Array, Indices, Mask
from floodgate_torch.guards.law import LEVEL, LawChecks

_MOST_FAILURES = 2000


class FailureLinks:
    """Compares the scores of the failed runs with those of all runs, which `law` has summed."""

    def __init__(self, law: LawChecks) -> None:
        self.law = law
        self.failed = 0
        self.sums = np.zeros_like(law.sums)
        #: The transformed inputs of the first failed runs, less 1/2, (inputs, runs).
        self.first = np.empty((len(law.inputs), 0))
        #: Sums over the blocks of the products of their numbers of failed runs and of all runs.
        self.block_products = np.zeros((2, 2))

    def add(self, scores: Array, failed: Mask, blocks: Indices) -> None:
        """Take the scores of some whole blocks, which runs failed, and each run's block."""
        self.failed += int(failed.sum())
        self.sums += scores[:, failed].sum(axis=1)
        room = _MOST_FAILURES - self.first.shape[1]
        self.first = np.hstack([self.first, scores[: len(self.first), failed][:, :room]])
        places = blocks - blocks[:1]
        counts = np.array([np.bincount(places, failed), np.bincount(places)])
        self.block_products += counts @ counts.T

    def causes(self) -> list[str]:
        """The inputs whose values differ between failed runs and the rest."""
        law = self.law
        if not 0 < self.failed < law.rows:
            return []
        gap = self.sums / self.failed - law.sums / law.rows
        variance = law.covariance().diagonal() * (1 / self.failed - 1 / law.rows)
        z = np.abs(gap) / np.sqrt(np.maximum(variance, 1e-300) * self._design_effect())
        shifted = np.flatnonzero(z > stats.norm.isf(LEVEL / (2 * len(z)))) % len(law.inputs)
        return [law.inputs.names[column] for column in np.union1d(shifted, self._clusters())]

    def _design_effect(self) -> float:
        """How many runs count as one. Shared inputs only matter as far as runs fail together."""
        share = self.failed / self.law.rows
        excess = np.array([1, -share])
        effect = excess @ self.block_products @ excess / (self.failed * (1 - share))
        return float(np.clip(effect, 1, self.law.rows_per_draw))

    def _clusters(self) -> Indices:
        """The inputs in whose range failures fill a band, and pairs that decide them together."""
        law = self.law
        count, failed = self.first.shape
        if failed < 5:
            return np.empty(0, dtype=np.int64)
        draws = failed / (1 - self.failed / law.rows) / self._design_effect()

        # Kuiper's test against all the runs, which finds a band wherever it lies.
        bins = law.counts.shape[1]
        places = np.clip(((self.first + 0.5) * bins).astype(np.int64), 0, bins - 1)
        below = np.array([np.bincount(row, minlength=bins) for row in places]).cumsum(axis=1)
        score = np.ptp(below / failed - law.counts.cumsum(axis=1) / law.rows, axis=1) * draws**0.5
        banded = (score > 1) & (2 * (4 * score**2 - 1) * np.exp(-2 * score**2) < LEVEL / 2 / count)

        centred = self.first - self.first.mean(axis=1, keepdims=True)
        usual = law.products[:count, :count] / law.rows
        excess = np.abs(np.triu(centred @ centred.T / failed - usual, 1))
        error = np.sqrt(centred**2 @ centred.T**2 / failed / draws)
        paired = excess > stats.norm.isf(LEVEL / 2 / count**2) * np.maximum(error, draws**-0.5 / 12)
        return np.flatnonzero(banded | paired.any(axis=0) | paired.any(axis=1))
