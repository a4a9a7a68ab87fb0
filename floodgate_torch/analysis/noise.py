"""The noise of a simulator: measured from repeated runs, or suspected without them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy import spatial, special, stats

from floodgate_torch.basics.seeds import Array, Indices
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import Diagnostic, Wording
from floodgate_torch.inference.noise import NoiseTerms
from floodgate_torch.inference.stream import Rows
from floodgate_torch.inference.unseen import blind_spot
from floodgate_torch.options.analysis import AnalysisSettings
from floodgate_torch.problem.selection import Selection
from floodgate_torch.questions.estimand import Estimand
from floodgate_torch.results.record import ResultRecord, Share
from floodgate_torch.runs.points import FEWEST_REPEATED, Points
from floodgate_torch.runs.store import RunStore, run_number

#: Sample variances are skewed. The error of m of them counts 1 + this / m times.
_FEW_VARIANCES = 8
#: With less, the noise's share of Poisson counts is held only 94% of the time.
_LONG_TAILS = 1.1
_LEVEL = 1e-4
#: Errors look like noise from this share of the variance on; if their median square is at least
#: this share of their mean square; and if near runs differ by this share of what far ones do.
_NOTICEABLE, _SPREAD_OUT, _UNRELATED = 0.02, 0.12, 0.7
_RUNS_TO_REPEAT = 12
_MOST_NEIGHBOURS = 2000


@dataclass(frozen=True)
class Noise:
    """The usable points of a noisy simulator, in standardised units.

    Attributes:
        y, counts, variances: As in `Points`, (points, outputs).
    """

    selection: Selection
    settings: AnalysisSettings
    points: Points
    rows: Rows
    y: Array
    counts: Array
    variances: Array

    @classmethod
    def of(cls, selection: Selection, settings: AnalysisSettings) -> "Noise | None":
        if not isinstance(points := selection.runs, Points):
            return None
        rows, (centre, scale) = selection.read(0, len(points)), selection.standardisation
        at = rows.positions[:, None], selection.outputs
        variances = points.variances[at] / scale / scale
        return cls(
            selection,
            settings,
            points,
            rows,
            (rows.y - centre) / scale,
            points.counts[at],
            variances,
        )

    def _terms(self) -> tuple[Array, Array]:
        """Each point's part in the noise's variance, and in what of it is left in the means.

        A point with one run takes the mean of the repeated ones, which then carry its error too.
        """
        repeated = self.counts > 1
        count = np.maximum(repeated.sum(axis=0), 1)
        mean = self.variances.sum(axis=0) / count
        own = np.where(repeated, self.variances - mean, 0)
        for_singles = own * (len(own) / count - 1) * (1 + _FEW_VARIANCES / count)
        return mean + own + for_singles, (mean + own) / self.counts + for_singles

    def terms(self, estimand: Estimand, device: torch.device) -> NoiseTerms:
        whole, left = self._terms()
        every = np.zeros((2, whole.shape[1], len(self.selection.runs)))
        every[:, :, self.rows.positions] = left.T, whole.T * (not self.settings.mean_response)
        parts = (*every, estimand.holds_noise)
        return NoiseTerms(*(torch.as_tensor(own, device=device) for own in parts))

    @cached_property
    def shares(self) -> dict[str, Share]:
        """Of each output's variance, by the delta method over the blocks, on the log-odds."""
        (whole, left), count = self._terms(), len(self.y)
        total = (self.y - self.y.mean(axis=0)) ** 2 * count / (count - 1) - left + whole
        variance = np.maximum(total.mean(axis=0), 1e-300)
        share = np.clip(whole.mean(axis=0) / variance, 0, 1)
        starts = np.flatnonzero(
            np.diff(self.selection.grouping.of(self.rows.positions), prepend=-1)
        )
        sums = np.add.reduceat((whole - share * total) / variance, starts)
        error = sums.std(axis=0, ddof=1) * len(sums) ** 0.5 / count
        draws = np.clip((self.counts > 1).sum(axis=0), 2, len(sums))
        margin = (
            stats.t.isf(self.settings.alpha / 2, draws - 1)
            * error
            * (_LONG_TAILS + _FEW_VARIANCES / draws)
        )
        inside, signs = np.clip(share, 1e-12, 1 - 1e-12), np.array([[-1], [1]])
        ends = special.expit(special.logit(inside) + signs * margin / (inside * (1 - inside)))
        # Near 1, where those odds say nothing.
        lower = np.where(share > 0.5, np.maximum(ends[0], share - 1.5 * margin), ends[0])
        found = np.stack([share, np.minimum(lower, share), np.maximum(ends[1], share)]) * (
            share > 0
        )
        smooth = found[1:]
        values = np.concatenate([found[:1], self._with_unseen(smooth), smooth])
        return {
            name: Share(*own)
            for name, own in zip(self.selection.names, values.T.tolist(), strict=True)
        }

    def _with_unseen(self, smooth: Array) -> Array:
        """Allow for rare noise that no repeat met, and for an effect that no point shows."""
        if not self.settings.allows_for_unseen:
            return smooth
        repeated_runs = np.where(self.counts > 1, self.counts, 0).sum(axis=0)
        alpha = self.settings.alpha
        missed = np.array([blind_spot(max(1, runs), alpha) for runs in repeated_runs])
        lower = smooth[0] * (1 - blind_spot(self.selection.draws, alpha))
        upper = smooth[1] + missed * (1 - smooth[1])
        return np.stack([lower, upper])

    def diagnostics(self) -> list[Diagnostic]:
        names = self.selection.names
        if not (noisy := [name for name in names if self.shares[name].estimate]):
            return []
        worst = max(noisy, key=lambda name: self.shares[name].estimate)
        note = Code.NOISE_SHARE(
            output=worst,
            points=(self.counts[:, names.index(worst)] > 1).sum(),
            estimate=self.shares[worst].estimate,
            lower=self.shares[worst].lower,
            upper=self.shares[worst].upper,
            others=[name for name in noisy if name != worst],
            inputs=self._causes(names.index(worst)),
            **{"mean" if self.settings.mean_response else "whole": True},
        )
        seeded = [names[j] for j in self._with_shared_seeds()]
        return [note, *([Code.SHARED_SEEDS(outputs=seeded)] if seeded else [])]

    def _causes(self, output: int) -> list[str]:
        """The inputs along which an output's variance rises, falls or bends."""
        repeated, names = self.counts[:, output] > 1, self.selection.runs.inputs.names
        ranks = stats.rankdata(self.rows.x[repeated], axis=0)
        ranks -= ranks.mean(axis=0)
        sizes = stats.rankdata(self.variances[repeated, output])
        shapes = np.stack([ranks, np.abs(ranks) - np.abs(ranks).mean(axis=0)])
        spread = shapes.std(axis=1) * sizes.std() * len(sizes) ** 0.5
        scores = np.abs((sizes - sizes.mean()) @ shapes) / np.maximum(spread, 1e-9)
        limit = stats.norm.isf(0.0025 / len(names))
        return [
            name for name, score in zip(names, scores.max(axis=0), strict=True) if score > limit
        ]

    def _with_shared_seeds(self) -> Indices:
        """The outputs in which two runs differ the same way at most points, or at near ones."""
        points = self.points
        order = points.point.argsort(kind="stable")
        x, y = points.source.read()
        starts, sizes = np.unique(points.point[order], return_index=True, return_counts=True)[1:]
        least = np.ones(len(self.selection.outputs))
        for later in range(1, min(sizes.max(), 5)):
            at = starts[sizes > later]
            steps = (y[order[at + later]] - y[order[at]])[:, self.selection.outputs]
            signs = np.sign(np.nan_to_num(steps))
            first, second = _neighbours(np.nan_to_num(x[order[at[:_MOST_NEIGHBOURS]]]))
            for tosses in (signs, signs[first] * signs[second]):
                least = np.minimum(least, _sign_test(tosses))
        return np.flatnonzero(least < _LEVEL / len(least))


def _sign_test(signs: Array) -> Array:
    """For each column, the two-sided p-value that its signs are tosses of a fair coin."""
    up = (signs > 0).sum(axis=0)
    down = (signs < 0).sum(axis=0)
    return np.asarray(2 * stats.binom.cdf(np.minimum(up, down), up + down, 0.5))


def _neighbours(x: Array) -> Indices:
    """Each point with its nearest, and each such pair once, (2, pairs)."""
    if len(x) < 2:
        return np.empty((2, 0), dtype=np.int64)
    ranks = stats.rankdata(x, axis=0)
    pairs = spatial.KDTree(ranks).query(ranks, 2)[1]
    return np.unique(np.sort(pairs, axis=1), axis=0).T


def likely_noise(
    code: Wording, result: ResultRecord, selection: Selection, rows: Rows, predicted: Array
) -> list[Diagnostic]:
    """For runs with no repeats: errors that are large, spread out, and unlike their neighbours'."""
    names, runs = selection.names, selection.runs
    errors = np.array([result.surrogate_error.get(name) or 0 for name in names]) * ~selection.events
    output = int(np.argmax(errors))
    name, residuals = names[output], (rows.y - predicted)[:, output]
    own = [each for each in result.intervals if each.output == name]
    # Noise would be in every total index.
    floor = min((each.smooth_upper for each in own if each.index == "total"), default=1.0)
    if errors[output] < _NOTICEABLE or floor < errors[output] / 2 or len(residuals) < 40:
        return []
    sizes = {each.input: each.estimate or 0 for each in own}
    weights = np.sqrt([sizes.get(each, max(sizes.values())) for each in runs.inputs.names])
    places = stats.rankdata(rows.x, axis=0) * weights
    distances, nearest = (found[:, 1] for found in spatial.KDTree(places).query(places, 2))
    near = distances <= np.median(distances)
    squares = (residuals / np.abs(residuals).max(initial=1e-300)) ** 2
    steps = ((residuals - residuals[nearest]) / np.abs(residuals).max(initial=1e-300))[near] ** 2
    if (
        np.median(squares) < _SPREAD_OUT * squares.mean()
        or steps.mean() < 2 * _UNRELATED * squares.mean()
    ):
        return []
    some = rows.positions[np.linspace(0, len(residuals) - 1, _RUNS_TO_REPEAT).astype(int)]
    numbers = ", ".join(run_number(runs, row).replace(",", "") for row in some)
    return [code(output=name, share=min(1, errors[output]), runs=numbers)]


def require_repeats(runs: RunStore, settings: AnalysisSettings) -> None:
    if settings.mean_response and not isinstance(runs, Points):
        raise Code.NO_REPEATS.refusal(fewest=FEWEST_REPEATED, replicates=3)
