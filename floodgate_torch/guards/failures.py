"""Describe the runs that failed: which outputs fail together, and which inputs decide it."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from floodgate_torch.basics.seeds import Array, Indices, Mask
from floodgate_torch.basics.statistics import normal_isf
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import Diagnostic
from floodgate_torch.guards.distributions import LEVEL, DistributionChecks, histograms, in_some_pair
from floodgate_torch.guards.odd_inputs import Locate
from floodgate_torch.guards.ties import is_complete
from floodgate_torch.runs.store import RunStore, chunks

#: Outputs share their runs if that costs none of them more than this share of all runs.
_TOLERATED_LOSS = 0.05
#: Past this many patterns, a further one counts as the failure of all outputs.
_MOST_PATTERNS = 4096
#: Bands and pairs of inputs are looked for in this many failed runs.
_MOST_FAILURES = 2000


def succeeded(x: Array, y: Array) -> Mask:
    """Tell which runs have a finite value for every input and output."""
    return is_complete(x) & is_complete(y)


@dataclass(frozen=True)
class OutputGroup:
    """Outputs that share their runs, so that one which often fails costs the others nothing.

    Attributes:
        outputs: Their columns.
        names: Their names.
        failed: The number of runs that lack one of them.
    """

    outputs: list[int]
    names: list[str]
    failed: int


def output_groups(runs: RunStore) -> list[OutputGroup]:
    """Group the outputs by the runs in which they fail. The most complete group comes first."""
    patterns = FailurePatterns(len(runs.outputs))
    if len(runs.outputs) > 1:
        for _, x, y in chunks(runs):
            patterns.add(x, y, str)
    return [
        OutputGroup(group, [runs.outputs[output] for output in group], patterns.failed(group)[0])
        for group in patterns.groups(len(runs))
    ]


def set_aside_warnings(groups: Sequence[OutputGroup], rows: int) -> list[Diagnostic]:
    """Give one warning that these groups are not analysed, if there are any."""
    if not groups:
        return []
    names = [name for group in groups for name in group.names]
    warning = Code.OUTPUT_SET_ASIDE(
        outputs=names, failed=groups[0].failed, several=len(names) > 1, runs=rows
    )
    return [warning]


class FailurePatterns:
    """Counts the runs by their pattern: the bytes of a mask of the outputs that they lack."""

    def __init__(self, outputs: int) -> None:
        self.outputs = outputs
        self.counts: Counter[bytes] = Counter()
        #: Where the first run of each pattern is. Both are in the order of those runs.
        self.places: dict[bytes, str] = {}

    def add(self, x: Array, y: Array, locate: Locate) -> None:
        """Take a chunk of runs. A run that lacks an input lacks every output."""
        missing = ~(np.isfinite(y) & is_complete(x)[:, None])
        rows = np.flatnonzero(missing.any(axis=1))
        if not len(rows):
            return
        _, first, counts = np.unique(missing[rows], axis=0, return_index=True, return_counts=True)
        for row, count in sorted(zip(rows[first].tolist(), counts.tolist(), strict=True)):
            pattern = missing[row].tobytes()
            if pattern not in self.counts and len(self.counts) >= _MOST_PATTERNS:
                pattern = np.ones(self.outputs, dtype=bool).tobytes()
            self.counts[pattern] += count
            self.places.setdefault(pattern, locate(row))

    def failed(self, outputs: Sequence[int]) -> tuple[int, str]:
        """Count the runs that lack any of these outputs, and say where the first is."""
        patterns, counts = self._table()
        lacking = np.flatnonzero(patterns[:, outputs].any(axis=1))
        if not len(lacking):
            return 0, ""
        return int(counts[lacking].sum()), list(self.places.values())[lacking[0]]

    def groups(self, rows: int) -> list[list[int]]:
        """List the sets of outputs that can share their runs, the most complete first."""
        if not self.counts:
            return [list(range(self.outputs))]
        patterns, counts = self._table()
        remaining = np.argsort(counts @ patterns, kind="stable")
        groups = []
        while len(remaining):
            lost = patterns[:, remaining[0]]
            most_lost = counts @ lost + _TOLERATED_LOSS * rows
            group = []
            for output in remaining.tolist():
                lost_with_output = lost | patterns[:, output]
                if counts @ lost_with_output <= most_lost:
                    lost = lost_with_output
                    group.append(output)
            groups.append(sorted(group))
            remaining = remaining[~np.isin(remaining, group)]
        return groups

    def _table(self) -> tuple[Mask, Indices]:
        """Give the patterns, (patterns, outputs), and the runs of each."""
        patterns = np.frombuffer(b"".join(self.counts), dtype=bool).reshape(-1, self.outputs)
        return patterns, np.array(list(self.counts.values()), dtype=np.int64)


class FailureCauses:
    """Finds the inputs that decide whether a run fails.

    Args:
        all_runs: It sums the scores of all runs, with which those of the failed ones are compared.
    """

    def __init__(self, all_runs: DistributionChecks) -> None:
        self.all_runs = all_runs
        self.failed = 0
        self.sums = np.zeros_like(all_runs.sums)
        #: The transformed inputs of the first failed runs, less 1/2, (inputs, runs).
        self.sample = np.empty((len(all_runs.inputs), 0))
        #: Sums over the blocks of the products of their numbers of failed runs and of all runs.
        self.block_products = np.zeros((2, 2))

    def add(self, scores: Array, failed: Mask, blocks: Indices) -> None:
        """Take the scores of some whole blocks, which runs failed, and each run's block."""
        failed_scores = scores[:, failed]
        self.failed += int(failed.sum())
        self.sums += failed_scores.sum(axis=1)
        inputs, kept = self.sample.shape
        self.sample = np.hstack([self.sample, failed_scores[:inputs, : _MOST_FAILURES - kept]])
        in_chunk = blocks - blocks[:1]
        counts = np.array([np.bincount(in_chunk, failed), np.bincount(in_chunk)])
        self.block_products += counts @ counts.T

    def input_names(self) -> list[str]:
        """List the inputs whose values differ between the failed runs and the rest."""
        rows = self.all_runs.rows
        if not 0 < self.failed < rows:
            return []
        effect = self._design_effect()
        causes = self._shifted(effect)
        sampled = self.sample.shape[1]
        if sampled >= 5:
            draws = sampled / (1 - self.failed / rows) / effect
            causes |= self._banded(draws) | self._paired(draws)
        return [self.all_runs.inputs.names[column] for column in np.flatnonzero(causes)]

    def _design_effect(self) -> float:
        """Count how many runs are worth one. Blocks only matter as far as they fail together."""
        share = self.failed / self.all_runs.rows
        excess = np.array([1, -share])
        effect = excess @ self.block_products @ excess / (self.failed * (1 - share))
        return float(np.clip(effect, 1, self.all_runs.rows_per_draw))

    def _shifted(self, effect: float) -> Mask:
        """Tell which inputs have a score with another mean in the failed runs."""
        all_runs = self.all_runs
        gap = self.sums / self.failed - all_runs.sums / all_runs.rows
        variance = all_runs.covariance().diagonal() * (1 / self.failed - 1 / all_runs.rows)
        z = np.abs(gap) / np.sqrt(np.maximum(variance, 1e-300) * effect)
        shifted = z > normal_isf(LEVEL / (2 * len(z)))
        return np.asarray(shifted.reshape(-1, len(all_runs.inputs)).any(axis=0))

    def _banded(self, draws: float) -> Mask:
        """Tell in which inputs the failures fill a band, wherever it lies (Kuiper's test)."""
        inputs, sampled = self.sample.shape
        failed_below = histograms(self.sample + 0.5).cumsum(axis=1) / sampled
        all_below = self.all_runs.counts.cumsum(axis=1) / self.all_runs.rows
        score = np.ptp(failed_below - all_below, axis=1) * draws**0.5
        p_value = 2 * (4 * score**2 - 1) * np.exp(-2 * score**2)
        return np.asarray((score > 1) & (p_value < LEVEL / 2 / inputs))

    def _paired(self, draws: float) -> Mask:
        """Tell which inputs covary otherwise in the failed runs, and so decide failure in pairs."""
        inputs, sampled = self.sample.shape
        centred = self.sample - self.sample.mean(axis=1, keepdims=True)
        usual = self.all_runs.products[:inputs, :inputs] / self.all_runs.rows
        excess = np.abs(np.triu(centred @ centred.T / sampled - usual, 1))
        error = np.sqrt(centred**2 @ centred.T**2 / sampled / draws)
        # The error is at least that of two independent uniform inputs.
        error = np.maximum(error, draws**-0.5 / 12)
        return in_some_pair(excess > normal_isf(LEVEL / 2 / inputs**2) * error)
