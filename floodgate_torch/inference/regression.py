"""A regression of the outputs on each input alone, in which the surrogate takes out the noise.

For a function h of one input, E[y h] = E[f h] + E[r h]. Fresh points give the first term and the
runs the second, so its error is of order sqrt(eps2 / n) however many inputs there are.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from floodgate_torch.basics.seeds import Array, Indices, derive_seed, random_stream
from floodgate_torch.inference.anchors import REPLICATES
from floodgate_torch.inference.broken_lines import MOST_LABELS, Bands, BrokenLines
from floodgate_torch.inference.engine import Engine
from floodgate_torch.inference.integrand import require_finite
from floodgate_torch.inference.passes import FoldRuns, FreshPoints, MemoryBackoff
from floodgate_torch.inference.repeats import NoiseTerms
from floodgate_torch.inference.stretches import stretches_by_fold
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.inputs.sobol_points import SobolSequence
from floodgate_torch.problem.selection import Rows, Selection
from floodgate_torch.surrogates.devices import sent_to

#: The regression is made for at most so many outputs times inputs.
MOST_CURVES = 2**15
#: The runs resolve (n / eps2) to this power pieces. That balances noise against what is missed.
_PIECES_POWER = 0.35
_PIECES = (4, 48)
_RUNS_IN_A_PIECE = 8
#: A smaller share of missed variance would ask for needlessly many pieces and points.
_LEAST_MISSED = 1e-3
#: The knots are quantiles of so many draws.
_DRAWS_FOR_KNOTS = 2**12
#: The fresh points are this many times as precise as the runs, if these limits allow it.
_POINTS_PRECISION = 16
_POINTS = (2**13, 2**15)
_MOST_PRODUCTS = 2**28
#: Blocks are dealt into batches, whose scatter gives the errors. Many curves leave room for fewer.
_BATCHES = (20, 256)
_MOST_SUMS = 2**23
_MOST_WEIGHTED_RUNS = 2**14


class Sampled(NamedTuple):
    """A mean, and each batch's or replicate's part in its error, along a first axis.

    The sum of the parts' outer products estimates the covariance of the mean.
    """

    mean: Array
    parts: Array

    @classmethod
    def of(cls, sums: Array, sizes: Array) -> "Sampled":
        """Average some batches, given their sums, (batches, ...), and their sizes."""
        mean = sums.sum(axis=0) / sizes.sum()
        deviations = sums - np.multiply.outer(sizes, mean)
        return cls(mean, deviations / sizes.sum() * np.sqrt(len(sums) / (len(sums) - 1)))

    def along(self, functions: Array) -> "Sampled":
        """Turn covariances with the hats, (..., inputs, knots), into those with some functions."""
        project = partial(np.einsum, "...ik,ikf->...if", optimize=True)
        return Sampled(project(self.mean, functions), project(self.parts, functions))


class Source(NamedTuple):
    """What the runs say of r, or the fresh points of f, in standardised units.

    Attributes:
        level: Its mean, (outputs,).
        squares: Its part in the mean of y^2: the mean of y^2 - f^2, or of f^2.
        hats: Its covariance with each hat, (outputs, inputs, knots).
    """

    level: Sampled
    squares: Sampled
    hats: Sampled


@dataclass(frozen=True)
class Regression:
    """The main effects of some inputs on some outputs.

    Attributes:
        masses: The probability that belongs to each knot, (inputs, knots).
        reliance: The factor from 0 to 1 by which f was multiplied, (outputs,). With it, even a
            misleading surrogate adds no noise.
        error_sd: The standard deviation of r in a sample of the runs, (outputs,).
        degrees: The degrees of freedom of the runs' errors.
    """

    lines: BrokenLines
    bands: Bands
    masses: Array
    runs: Source
    points: Source
    reliance: Array
    error_sd: Array
    degrees: float

    def coefficients(self, functions: Array) -> Sampled:
        """Find the covariance of y with some functions, (outputs, inputs, functions)."""
        return both(self.runs.hats.along(functions), self.points.hats.along(functions))

    @property
    def variance(self) -> Sampled:
        """The variance of y, (outputs,)."""
        level = both(self.runs.level, self.points.level)
        squares = both(self.runs.squares, self.points.squares)
        return Sampled(squares.mean - level.mean**2, squares.parts - 2 * level.mean * level.parts)


def both(first: Sampled, second: Sampled) -> Sampled:
    """Add two independent means."""
    return Sampled(first.mean + second.mean, np.concatenate([first.parts, second.parts]))


def representative_runs(selection: Selection) -> Rows:
    """Give a few thousand runs that follow the distributions that are asked about.

    A small file of weighted runs cannot be thinned to do so, and keeps its weights.
    """
    if selection.is_weighted and len(selection.runs) <= _MOST_WEIGHTED_RUNS:
        return selection.read(0, len(selection.runs))
    return selection.run_sample


def can_regress_on(inputs: Inputs, column: int) -> bool:
    marginal = inputs.marginals[column]
    return marginal.kind != "constant" and len(marginal.labels) <= MOST_LABELS


class _Sums(NamedTuple):
    """Sums in each batch. The first channel is the constant 1, and the others are the outputs.

    Attributes:
        hats: Of each channel times each hat, (channels, inputs, batches * knots).
        squares: Of each output's part in y^2, (outputs, batches).
        overlaps: Of each hat times the next, over all batches, (inputs, knots).
    """

    hats: Tensor
    squares: Tensor
    overlaps: Tensor


class _Piece(NamedTuple):
    """The weighted channels and squares of some runs or points, their batches and their inputs."""

    channels: Tensor
    squares: Tensor
    batch: Tensor
    x: Tensor


@dataclass(frozen=True)
class _RegressionTally:
    """Adds up r in the runs, or f at fresh points, against the hats.

    Attributes:
        outputs: The rows of the outputs to regress, on the device.
        reliance: The factor of f, (outputs, 1).
    """

    engine: Engine
    lines: BrokenLines
    outputs: Tensor
    reliance: Tensor
    noise: NoiseTerms | None
    batches: int

    def start(self, saved: Any = None) -> _Sums:
        inputs, knots = self.lines.knots.shape
        zeros = self.lines.knots.new_zeros
        return _Sums(
            hats=zeros(len(self.outputs) + 1, inputs, self.batches * knots),
            squares=zeros(len(self.outputs), self.batches),
            overlaps=zeros(inputs, knots),
        )

    def _standardised(self, values: Tensor) -> Tensor:
        integrand = self.engine.integrand
        return ((values - integrand.centre) / integrand.scale)[self.outputs]

    def _surrogate(self, x: Tensor, fold: int) -> Tensor:
        values, _ = self.engine.integrand.evaluators[fold](x, (), 0)
        return self._standardised(values) * self.reliance

    def evaluate(self, runs: FoldRuns) -> _Piece:
        send = partial(sent_to, self.outputs.device)
        x = send(runs.x)
        y = self._standardised(send(runs.y).T)
        f = self._surrogate(x, runs.fold)
        squares = y * y - f * f
        if self.noise:
            left, counted = self.noise.of_points(send(runs.positions))
            squares += (counted - left)[self.outputs]
        channels = torch.cat([torch.ones_like(y[:1]), y - f])
        weights = 1.0 if runs.weights is None else send(runs.weights)
        batch = self.engine.selection.block_layout.of(runs.positions) % self.batches
        return _Piece(channels * weights, squares * weights, send(batch), x)

    def evaluate_points(self, fold: int, weight: float, points: FreshPoints) -> _Piece:
        """Each sequence of the points is a batch."""
        integrand = self.engine.integrand
        key = derive_seed(integrand.seed, "regression", points.start)
        x = integrand.redraws.draw(points.on(integrand.device), key)
        f = self._surrogate(x, fold)
        channels = torch.cat([torch.ones_like(f[:1]), f])
        batch = torch.arange(self.batches, device=x.device).repeat_interleave(len(points))
        return _Piece(channels * weight, f * f * weight, batch, x)

    def add(self, total: _Sums, pieces: Sequence[_Piece]) -> _Sums:
        """Add in place, since the sums of many outputs are large."""
        for channels, squares, batch, x in pieces:
            below, share = self.lines.locate(x)
            cells = (below + batch * self.lines.knots.shape[1]).expand(len(channels), -1, -1)
            total.hats.scatter_add_(2, cells, channels[:, None] * (1 - share))
            total.hats[..., 1:].scatter_add_(2, cells, channels[:, None] * share)
            total.squares.scatter_add_(1, batch.expand_as(squares), squares)
            total.overlaps.scatter_add_(1, below, channels[0] * share * (1 - share))
        return total

    def require_finite(self, total: _Sums) -> None:
        require_finite(total.squares.sum())

    def to_plain(self, total: _Sums) -> tuple[Array, Array]:
        """Return the sums of the hats and of the squares, with the batches first."""
        hats = total.hats.unflatten(2, (self.batches, -1)).movedim(2, 0)
        return hats.cpu().numpy(), total.squares.T.cpu().numpy()


def regress(
    engine: Engine,
    columns: Sequence[int],
    outputs: Indices,
    noise: NoiseTerms | None = None,
    only_sample: bool = False,
) -> Regression:
    """Regress some outputs on each of some inputs.

    Args:
        columns: The inputs. Each must be one that we `can_regress_on`.
        outputs: The outputs' places in the engine's selection.
        noise: What repeats say of the noise. Only the variance of y needs it.
        only_sample: Whether to take just the `representative_runs`.
    """
    selection = engine.selection
    device = engine.integrand.device
    reliance, error_sd = _reliance_on_surrogate(engine, outputs)
    missed = max(float(np.mean(error_sd**2)), _LEAST_MISSED)
    draws = selection.effective_draws
    if only_sample:
        draws = min(draws, len(representative_runs(selection).x))
    lines = _broken_lines(engine, columns, _pieces(draws, missed))
    curves = (len(outputs) + 1) * len(columns)
    affordable = int(np.clip(_MOST_SUMS // (curves * lines.knots.shape[1]), *_BATCHES))
    tally = _RegressionTally(
        engine,
        lines,
        torch.as_tensor(outputs, device=device),
        torch.as_tensor(reliance[:, None], device=device),
        noise,
        min(affordable, len(selection.runs)),
    )
    width = len(selection.inputs) + len(selection.output_names) + curves
    chunk_size = int(np.clip(2**20 // width, 4 * REPLICATES, 2**14))
    runs = _source(*_sums_over_runs(tally, chunk_size, only_sample))

    wanted = np.clip(_POINTS_PRECISION * draws / missed, _POINTS[0], max(_POINTS[1], 4 * draws))
    count = int(min(wanted, _MOST_PRODUCTS // curves))
    tally = replace(tally, batches=REPLICATES)
    jobs = (
        (partial(tally.evaluate_points, fold, weight), points)
        for fold, weight, points in stretches_by_fold(engine, "regression", count, chunk_size)
    )
    total = reduce(tally.add, engine.passes.over_points(jobs, MemoryBackoff()), tally.start())
    tally.require_finite(total)
    hats, squares = tally.to_plain(total)
    masses = hats[:, 0].mean(axis=0)
    bands = lines.bands(masses, total.overlaps.cpu().numpy() / REPLICATES)
    degrees = max(2, min(len(runs.level.parts), draws) - 1)
    return Regression(
        lines, bands, masses, runs, _source(hats, squares), reliance, error_sd, degrees
    )


def _reliance_on_surrogate(engine: Engine, outputs: Indices) -> tuple[Array, Array]:
    """Find the slope of y on f in some runs, and the standard deviation that it leaves."""
    centre, scale = engine.selection.standardisation
    y, f = ((np.stack([engine.sample.y, engine.predicted]) - centre) / scale)[..., outputs]
    y -= y.mean(axis=0)
    f -= f.mean(axis=0)
    slope = np.clip((y * f).sum(axis=0) / np.maximum((f * f).sum(axis=0), 1e-300), 0, 1)
    # A sample that never meets a rare event says nothing against the surrogate.
    slope = np.where(y.any(axis=0), slope, 1)
    return slope, (y - slope * f).std(axis=0)


def _pieces(draws: int, missed: float) -> int:
    """Choose how many pieces the runs resolve. The number is even."""
    wanted = min((draws / missed) ** _PIECES_POWER, draws / _RUNS_IN_A_PIECE)
    return 2 * round(float(np.clip(wanted, *_PIECES)) / 2)


def _broken_lines(engine: Engine, columns: Sequence[int], pieces: int) -> BrokenLines:
    integrand = engine.integrand
    inputs = engine.selection.inputs
    sequence = SobolSequence(len(inputs), random_stream(integrand.seed, "knots"))
    u = FreshPoints(sequence.random(_DRAWS_FOR_KNOTS)[None], 0).on(integrand.device)
    draws = integrand.redraws.draw(u, derive_seed(integrand.seed, "knots"))
    return BrokenLines.at_quantiles(draws, columns, inputs.marginals, pieces)


def _sums_over_runs(
    tally: _RegressionTally, chunk_size: int, only_sample: bool
) -> tuple[Array, Array]:
    selection = tally.engine.selection
    if only_sample:
        folds = FoldRuns.split(representative_runs(selection), selection.block_layout)
        pieces = MemoryBackoff(chunk_size).evaluate(tally.evaluate, folds)
        return tally.to_plain(tally.add(tally.start(), pieces))
    hats, squares = zip(*tally.engine.passes.over_runs(selection, tally, chunk_size), strict=True)
    return reduce(np.add, hats), reduce(np.add, squares)


def _source(hats: Array, squares: Array) -> Source:
    """Average the sums of the batches that hold anything."""
    # The hats of any one input sum to 1.
    totals = hats[:, :, 0].sum(axis=-1)
    filled = totals[:, 0] > 0
    sizes = totals[filled, 0]
    level = Sampled.of(totals[filled, 1:], sizes)
    centred = hats[filled, 1:] - level.mean[:, None, None] * hats[filled, :1]
    return Source(level, Sampled.of(squares[filled], sizes), Sampled.of(centred, sizes))
