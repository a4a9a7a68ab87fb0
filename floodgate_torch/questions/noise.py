"""The share of each output's variance that is a simulator's noise, as repeated runs show it."""

import numpy as np

from floodgate_torch.basics.seeds import Array, Indices
from floodgate_torch.basics.statistics import binomial_at_most, normal_isf, rankdata
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import Diagnostic
from floodgate_torch.inference.margins import blind_spot
from floodgate_torch.inference.means import with_equal_ends
from floodgate_torch.inference.repeats import Repeats
from floodgate_torch.options.analysis import AnalysisSettings
from floodgate_torch.problem.fitted_runs import neighbour_pairs
from floodgate_torch.questions.question import Analysis, Findings
from floodgate_torch.results.answers import Answer

#: These are the levels of the tests for shared seeds, and for inputs that change the noise.
_SEEDS_LEVEL = 1e-4
_CAUSES_LEVEL = 0.0025
_MOST_NEIGHBOURS = 2000
_REPEATS_COMPARED = 5


def answer_noise(analysis: Analysis) -> Findings:
    repeats = analysis.engine.repeats
    if repeats is None:
        return Findings()
    shares = _shares(repeats, analysis.settings)
    answers = [
        Answer.of("noise", numbers, name)
        for name, numbers in zip(repeats.selection.output_names, shares.T, strict=True)
        if name in analysis.engine.listed_rows
    ]
    return Findings(answers, _diagnostics(repeats, shares, analysis.settings.mean_response))


def _shares(repeats: Repeats, settings: AnalysisSettings) -> Array:
    """Return the five numbers of each output's share, (5, outputs)."""
    shares = with_equal_ends(repeats.shares(settings.alpha))
    if settings.allows_for_unseen:
        # There may be an effect that no point shows, or rare noise that no repeat met.
        selection = repeats.selection
        repeated_runs = np.where(repeats.counts > 1, repeats.counts, 0).sum(axis=0)
        repeated_runs *= selection.checking_runs / selection.run_count
        missed = np.array([blind_spot(max(1, runs), settings.alpha) for runs in repeated_runs])
        shares[1] *= 1 - blind_spot(selection.draw_count, settings.alpha)
        shares[2] += missed * (1 - shares[2])
    return shares


def _diagnostics(repeats: Repeats, shares: Array, mean_response: bool) -> list[Diagnostic]:
    """Describe the noisiest output, and warn if the repeats seem to share their seeds."""
    names = repeats.selection.output_names
    estimate, lower, upper, _, _ = shares
    if not estimate.any():
        return []
    noisiest = int(estimate.argmax())
    note = Code.NOISE_SHARE(
        output=names[noisiest],
        points=(repeats.counts[:, noisiest] > 1).sum(),
        estimate=estimate[noisiest],
        lower=lower[noisiest],
        upper=upper[noisiest],
        others=[names[output] for output in np.flatnonzero(estimate) if output != noisiest],
        inputs=_causes(repeats, noisiest),
        **{"mean" if mean_response else "whole": True},
    )
    seeded = [names[output] for output in _with_shared_seeds(repeats)]
    return [note, Code.SHARED_SEEDS(outputs=seeded)] if seeded else [note]


def _causes(repeats: Repeats, output: int) -> list[str]:
    """Name the inputs along which an output's variance rises, falls or bends."""
    names = repeats.selection.runs.inputs.names
    repeated = repeats.counts[:, output] > 1
    ranks = rankdata(repeats.rows.x[repeated], axis=0)
    ranks -= ranks.mean(axis=0)
    sizes = rankdata(repeats.variances[repeated, output])
    shapes = np.stack([ranks, np.abs(ranks) - np.abs(ranks).mean(axis=0)])
    spread = shapes.std(axis=1) * sizes.std() * len(sizes) ** 0.5
    scores = np.abs((sizes - sizes.mean()) @ shapes) / np.maximum(spread, 1e-9)
    limit = normal_isf(_CAUSES_LEVEL / len(names))
    return [names[column] for column in np.flatnonzero(scores.max(axis=0) > limit)]


def _with_shared_seeds(repeats: Repeats) -> Indices:
    """Find the outputs in which two runs differ the same way at most points, or at near ones."""
    points = repeats.points
    columns = repeats.selection.output_columns
    x, y = points.source.read()
    order = points.point.argsort(kind="stable")
    _, starts, sizes = np.unique(points.point[order], return_index=True, return_counts=True)
    least_p = np.ones(len(columns))
    for later in range(1, min(sizes.max(), _REPEATS_COMPARED)):
        firsts = starts[sizes > later]
        steps = (y[order[firsts + later]] - y[order[firsts]])[:, columns]
        signs = np.sign(np.nan_to_num(steps))
        one, other = neighbour_pairs(np.nan_to_num(x[order[firsts[:_MOST_NEIGHBOURS]]]), 1).T
        for tosses in (signs, signs[one] * signs[other]):
            least_p = np.minimum(least_p, _sign_test(tosses))
    return np.flatnonzero(least_p < _SEEDS_LEVEL / len(columns))


def _sign_test(signs: Array) -> Array:
    """For each column, give the two-sided p-value that its signs are tosses of a fair coin."""
    up = (signs > 0).sum(axis=0)
    down = (signs < 0).sum(axis=0)
    return np.asarray(2 * binomial_at_most(np.minimum(up, down), up + down, 0.5))
