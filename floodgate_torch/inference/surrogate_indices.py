"""The surrogate's indices: precisely as anchors, or roughly to guide a choice or show a change."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from floodgate_torch.basics.limits import FEWEST_POINTS
from floodgate_torch.basics.platforms import progress_bar
from floodgate_torch.basics.seeds import Array, Mask
from floodgate_torch.inference.anchor_pass import AnchorPass, Centring, sobol_coordinates
from floodgate_torch.inference.anchors import (
    REPLICATES,
    Anchors,
    fold_anchors,
    fold_means,
    fold_points,
    index_of,
)
from floodgate_torch.inference.control import Control
from floodgate_torch.inference.engine import Engine
from floodgate_torch.inference.integrand import Contrast
from floodgate_torch.inference.passes import Passes
from floodgate_torch.inference.probes import Probes
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.inputs.redraws import Redraws
from floodgate_torch.surrogates.evaluators import Evaluator


class Wanted(NamedTuple):
    """The indices that need more points, and the factor by which the points should grow."""

    indices: Mask
    growth: int = 2


@dataclass
class _Schedule:
    """How far the pass has got.

    Attributes:
        most_points: The cap on the points of all replicates together.
        points: The number that each replicate is to reach next.
        settled: For an index that needs no more points, the number after which it stopped.
    """

    most_points: int
    points: int
    settled: dict[int, int]

    @property
    def is_at_cap(self) -> bool:
        return 2 * self.points * REPLICATES > self.most_points

    def advance(self, wanted: Mask, growth: int) -> bool:
        """Settle the indices that are not `wanted`, and say whether the others get more points."""
        settled = dict.fromkeys(np.flatnonzero(~wanted).tolist(), self.points) | self.settled
        if self.is_at_cap or len(settled) == len(wanted):
            return False
        self.settled = settled
        self.points = min(self.points * growth, self.most_points // REPLICATES)
        return True


def find_anchors(
    engine: Engine,
    mean_f: Array,
    k: int,
    most_points: int,
    wanting: Callable[[Anchors], Wanted] | None = None,
    saved_as: str = "anchors",
) -> Anchors:
    """Multiply the fresh points, up to `most_points`, for the indices that are `wanting` more.

    Args:
        mean_f: Near the surrogate's standardised mean, (outputs,).
        k: The number of redraws that the runs had.
        wanting: It marks the indices that need more points. By default all do.
        saved_as: The pass's name in the resume file.
    """
    passes = engine.passes
    control = Control.of(engine.integrand)
    integrand = control.integrand
    engine = replace(engine, integrand=integrand)
    probes = Probes.of(integrand)
    centring = Centring(mean_f, engine.selection.standardised_range())
    anchor_passes = _anchor_passes(engine, probes, centring)
    schedule = _restore(engine, anchor_passes, saved_as, most_points)
    shares = engine.selection.fold_shares
    weights = integrand.series_weights
    every_index = Wanted(np.ones_like(control.helped))
    with _rounds(passes, anchor_passes, schedule, saved_as) as next_round:
        if probes:
            # All the points cost less than a look at every cell would, so it is taken once.
            means = next_round()
            while schedule.advance(control.wanted(every_index.indices), every_index.growth):
                means = next_round()
            threads = passes.threads.size
            return probes.anchors(means, schedule.points, shares, k, centring, control, threads)
        while True:
            means = next_round()
            corrected = control.applied(fold_means(means[0], means[-1]), weights)
            inputs = integrand.redraws.inputs
            anchors = fold_anchors(corrected, schedule.points, shares, k, inputs, weights)
            wanted = wanting(anchors) if wanting else every_index
            if not schedule.advance(control.wanted(wanted.indices), wanted.growth):
                return anchors


@contextmanager
def _rounds(
    passes: Passes, anchor_passes: Sequence[AnchorPass], schedule: _Schedule, saved_as: str
) -> Iterator[Callable[[], list[Array]]]:
    """Give a function that brings each pass up to the schedule, and returns the passes' means.

    Meanwhile a bar shows the progress, and the sums are saved for a resume.
    """
    most = schedule.most_points
    done = sum(count for count, _ in anchor_passes[0].done.values()) * passes.ranks.size
    label = "Exploring the surrogate, at most"

    def snapshot() -> list[object]:
        sums = [anchor_pass.to_plain() for anchor_pass in anchor_passes]
        return [schedule.points, sums, schedule.settled]

    def means_of(anchor_pass: AnchorPass) -> Array:
        size = _points_for(anchor_pass, schedule.points)
        anchor_pass.settled = {
            index: _points_for(anchor_pass, points) for index, points in schedule.settled.items()
        }
        for added in anchor_pass.extend(size):
            save_if_due()
            if anchor_pass is anchor_passes[0]:
                bar.update(min(most - bar.n, added * passes.ranks.size))
        return _gathered_sums(anchor_pass) / size

    with (
        progress_bar(label, most, "points", passes.progress, min(most, done)) as bar,
        passes.keeping(saved_as, snapshot) as save_if_due,
    ):
        yield lambda: [means_of(anchor_pass) for anchor_pass in anchor_passes]
        bar.total = bar.n


def _points_for(anchor_pass: AnchorPass, points: int) -> int:
    """Give a replicate's points in one of the passes, when the first fold has so many."""
    integrand = anchor_pass.integrand
    return points if len(integrand.evaluators) == 1 else fold_points(points, integrand.index_count)


def _anchor_passes(engine: Engine, probes: Probes | None, centring: Centring) -> list[AnchorPass]:
    """Start one pass for the first fold alone, and one for all folds if there are more."""
    integrand = engine.integrand
    if probes:
        integrand = probes.integrand
        centring = probes.centring(centring)
    integrands = [integrand.first_fold()]
    if len(integrand.evaluators) > 1:
        integrands.append(integrand)
    replicates = engine.passes.ranks.share(REPLICATES)
    coordinates = sobol_coordinates(integrand)
    return [
        AnchorPass(engine.passes, folds, centring, replicates, coordinates) for folds in integrands
    ]


def _restore(
    engine: Engine, anchor_passes: Sequence[AnchorPass], saved_as: str, most_points: int
) -> _Schedule:
    """Load what was saved into the passes, and return how far they had got."""
    fresh_start: tuple[int, list[Any], dict[int, int]] = (FEWEST_POINTS // REPLICATES, [], {})
    points, saved, settled = engine.passes.saved(saved_as) or fresh_start
    for anchor_pass, plain in zip(anchor_passes, saved, strict=False):
        anchor_pass.restore(plain)
    # Processes may have saved at different sizes. All had agreed to go on to the largest.
    points, settled = max(engine.passes.ranks.gather((points, settled)), key=lambda pair: pair[0])
    return _Schedule(most_points, points, settled)


def _gathered_sums(anchor_pass: AnchorPass) -> Array:
    by_replicate = reduce(dict.__or__, anchor_pass.passes.ranks.gather(anchor_pass.to_plain()))
    return np.stack([by_replicate[replicate][1].numpy() for replicate in range(REPLICATES)])


def pilot_indices(
    engine: Engine,
    sets: Iterable[Sequence[int]],
    saved_as: str,
    contrast: Contrast | None = None,
    points: int = FEWEST_POINTS,
) -> Array:
    """Estimate the surrogate's indices, (outputs, indices), for a choice that reads no output."""
    # With another seed, the choice owes nothing to the points that bound what was chosen.
    integrand = replace(engine.integrand.redrawing(sets, contrast), seed=engine.integrand.seed + 1)
    mean_f = np.zeros(len(integrand.centre))
    anchors = find_anchors(replace(engine, integrand=integrand), mean_f, 1, points, None, saved_as)
    return anchors.finite_index


class IndexOnSharedPoints:
    """Finds the first fold's indices. All calls share their points, so that few show a change."""

    def __init__(self, engine: Engine, mean_f: Array, points: int) -> None:
        self.passes = engine.passes
        self.centring = Centring(mean_f, engine.selection.standardised_range())
        self.points = points
        self.replicate = 0
        self.control = Control.of(engine.integrand.first_fold())
        self.integrand = integrand = self.control.integrand
        probes = Probes.of(integrand)
        self.coordinates = sobol_coordinates(probes.integrand if probes else integrand)

    def at_other_points(self, replicate: int) -> "IndexOnSharedPoints":
        """Return a copy whose points are the scrambling with this number."""
        other = copy(self)
        other.replicate = replicate
        return other

    def __call__(
        self, inputs: Inputs, altered: Callable[[Evaluator], Evaluator] | None = None
    ) -> Array:
        """Return the indices under these distributions, (outputs, sets), perhaps once `altered`."""
        redraws = Redraws(inputs, self.integrand.redraws.sets, self.integrand.device)
        integrand = replace(self.integrand, redraws=redraws)
        centring = self.centring
        if probes := Probes.of(integrand):
            integrand = probes.integrand
            centring = probes.centring(centring)
        if altered:
            integrand = replace(integrand, evaluators=[altered(integrand.evaluators[0])])
        replicates = range(self.replicate, self.replicate + 1)
        anchor_pass = AnchorPass(self.passes, integrand, centring, replicates, self.coordinates)
        means = anchor_pass.means_over(self.points)[None]
        parts = probes.expanded([means], self.centring.mean_f) if probes else [means]
        weights = integrand.series_weights
        corrected = (self.control.applied(part, weights) for part in parts)
        return np.concatenate([index_of(part[0, 0], weights) for part in corrected])
