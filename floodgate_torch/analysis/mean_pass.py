"""The passes behind plain means: over the runs, over fresh points, and under other laws."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from floodgate_torch.analysis.draft_error import plausible_changes, points_for_each_law
from floodgate_torch.basics.limits import MOST_POINTS
from floodgate_torch.basics.seeds import Array, Indices, derive_seed, random_stream
from floodgate_torch.inference.anchors import REPLICATES
from floodgate_torch.inference.corrected_means import MeanSums
from floodgate_torch.inference.integrand import Integrand, require_finite
from floodgate_torch.inference.ranks import Ranks
from floodgate_torch.inference.room import Room
from floodgate_torch.inputs.designs import SOBOL_BITS, sobol_engine
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.inputs.redraws import Redraws
from floodgate_torch.problem.selection import Selection
from floodgate_torch.runs.points import Points
from floodgate_torch.surrogates.devices import sent_to
from floodgate_torch.surrogates.evaluators import Evaluator

#: Blocks are dealt into so many batches, whose scatter gives the standard error. Many outputs
#: leave room for fewer.
_BATCHES, _MOST_SUMS = (20, 128), 2**22
_FEWEST_POINTS = 32


class Sample(NamedTuple):
    """Some runs or fresh points, and one fold's surrogate.

    Attributes:
        values: y and f in runs, (2, outputs, n); only f at points, (1, outputs, n).
        places: A number for each, of which its random numbers may be a hash.
        first: The first of those.
        redraws: Of the estimand's sets.
    """

    x: Tensor
    values: Tensor
    places: Tensor
    first: int
    evaluator: Evaluator
    redraws: Redraws


class MeanEstimand(Protocol):
    """A question whose answer is a function of some means.

    Attributes:
        sets: The sets of columns that it redraws.
        shape: That of its terms, (rows, terms).
        bins: So many further terms in each row are 1 from some place on, and 0 before it.
        points: How many fresh points it should get.
        cost: The values that it holds for each.
        of_single_runs: Whether repeats count one by one, and not by their mean.
    """

    sets: Sequence[Sequence[int]]
    shape: tuple[int, int]
    bins: int
    points: int
    cost: int
    of_single_runs: bool

    def terms(self, sample: Sample) -> tuple[Tensor, Tensor | None]:
        """For y and f, or for f alone: (..., rows, terms, n), and those places, (..., rows, n).

        Terms that are left out at the end are 0.
        """


class _Job(NamedTuple):
    """Runs, or points if `y` is None. `weight` is what each counts for in its batch."""

    x: Array | Tensor
    y: Array | None
    places: Indices
    batch: Indices
    fold: int
    weight: float = 1.0

    def part(self, at: slice) -> "_Job":
        y = None if self.y is None else self.y[at]
        return self._replace(x=self.x[at], y=y, places=self.places[at], batch=self.batch[at])


@dataclass(frozen=True)
class MeanPass:
    """Finds an estimand's sums.

    Attributes:
        trusts_law: Whether the usable runs can be taken to follow the law.
    """

    integrand: Integrand
    selection: Selection
    ranks: Ranks
    trusts_law: bool

    def sums(self, estimand: MeanEstimand) -> MeanSums:
        selection, (rows, terms) = self.selection, estimand.shape
        batches = int(np.clip(_MOST_SUMS // (rows * (terms + estimand.bins)), *_BATCHES))
        redraws = Redraws(selection.inputs, estimand.sets, self.integrand.redraws.device)
        values, counts = self._summed(
            estimand, redraws, self._runs(estimand, batches), (2, batches)
        )
        if self.ranks.size > 1:
            values, counts = (np.sum(self.ranks.gather(own), axis=0) for own in (values, counts))
        trained = selection.trained_rows / selection.rows
        filled = slice(None) if counts.all() else counts > 0
        found = MeanSums(
            values[0, filled], values[1, filled], counts[filled], selection.draws, trained
        )
        if not self.trusts_law or selection.lacks_law:
            return found
        points = self._summed(estimand, redraws, self._points(estimand, redraws), (1, REPLICATES))
        return replace(found, points=points[0][0], draft=self._draft(estimand))

    def _summed(
        self, estimand: MeanEstimand, redraws: Redraws, jobs: Iterable[_Job], size: tuple[int, int]
    ) -> tuple[Array, Array]:
        """The sums of each batch, (*size, rows, terms and bins); and its count."""
        (rows, terms), bins, device = estimand.shape, estimand.bins, redraws.device
        sums = torch.zeros(size[0], rows, terms, size[1], dtype=torch.float64, device=device)
        tally, counts = sums.new_zeros(size[0], rows, size[1] * (bins + 1)), np.zeros(size[1])
        room = Room()

        def work(job: _Job) -> list[tuple[_Job, Tensor, Tensor | None]]:
            return [
                *room.pieces(lambda at: self._terms(estimand, redraws, job.part(at)), len(job.x))
            ]

        for job, values, places in chain.from_iterable(self.integrand.threads.map(work, jobs)):
            batch, filled = sent_to(device, job.batch), sums[:, :, : values.shape[2]]
            filled.scatter_add_(-1, batch.expand_as(values), values.mul_(job.weight))
            if places is not None:
                ones = sums.new_full((1,), job.weight).expand(places.shape)
                tally.scatter_add_(-1, places.add_(batch * (bins + 1)), ones)
            counts += np.bincount(job.batch, minlength=size[1])
        require_finite(sums.sum())
        below = tally.view(size[0], rows, size[1], bins + 1).cumsum_(-1)[..., :-1]
        sums = sums.movedim(-1, 1)
        return (torch.cat([sums, below.movedim(2, 1)], -1) if bins else sums).cpu().numpy(), counts

    def _terms(
        self, estimand: MeanEstimand, redraws: Redraws, job: _Job
    ) -> tuple[_Job, Tensor, Tensor | None]:
        send = partial(sent_to, redraws.device)
        x, places = job.x if isinstance(job.x, Tensor) else send(job.x), send(job.places)
        evaluator = self.integrand.evaluators[job.fold]
        values = evaluator(x, (), 0)[0][None]
        if job.y is not None:
            values = torch.cat([send(job.y).T[None], values])
        sample = Sample(x, values.contiguous(), places, abs(int(job.places[0])), evaluator, redraws)
        return job, *estimand.terms(sample)

    def _size(self, estimand: MeanEstimand) -> int:
        return int(
            np.clip(2**20 // (len(self.selection.inputs) + estimand.cost), REPLICATES, 2**16)
        )

    def _runs(self, estimand: MeanEstimand, batches: int) -> Iterator[_Job]:
        """This process's share of them."""
        selection, runs = self.selection, self.selection.runs
        spans = selection.grouping.spans(len(runs), self._size(estimand))
        repeats = runs.repeats if isinstance(runs, Points) and estimand.of_single_runs else None
        for number in self.ranks.share(len(spans)):
            rows = selection.read(*spans[number])
            if repeats:
                at, y = repeats(rows.positions, selection.outputs)
                rows = rows.taken(at)._replace(y=y)
            for fold in np.unique(rows.folds).tolist():
                own = rows.taken(rows.folds == fold)
                batch = selection.grouping.of(own.positions) % batches
                yield _Job(own.x, own.y, own.positions, batch, fold)

    def _points(self, estimand: MeanEstimand, redraws: Redraws) -> Iterator[_Job]:
        """Each fold takes a stretch of every replicate, and counts by its share of the runs."""
        shares, seed = self.selection.fold_rows / self.selection.rows, self.integrand.seed
        each = 2 ** math.ceil(math.log2(max(4, estimand.points / REPLICATES / len(shares))))
        step = min(each, 2 ** int(math.log2(self._size(estimand) / REPLICATES)))
        width, batch = len(redraws.inputs), np.arange(REPLICATES).repeat(step)
        engines = [sobol_engine(width, random_stream(seed, "means", j)) for j in range(REPLICATES)]
        for number in range(len(shares) * each // step):
            u, fold = np.concatenate([own.random(step) for own in engines]), number * step // each
            places = -1 - np.arange(len(u)) - number * len(u)
            yield _Job(
                self._drawn(redraws, u, number), None, places, batch, fold, shares[fold] / each
            )

    def _drawn(self, redraws: Redraws, u: Array, number: int) -> Tensor:
        # The middle of the finest cell, which is never 0.
        points = sent_to(redraws.device, u + 2.0 ** -(SOBOL_BITS + 1)).T
        return redraws.draw(points.contiguous(), derive_seed(self.integrand.seed, "means", number))

    def _draft(self, estimand: MeanEstimand) -> Array | None:
        """All laws share their points and the first fold, so that few show how the means move."""
        inputs, seed = self.selection.runs.inputs, self.integrand.seed
        # Very many outputs leave few points, which show roughly how the means move.
        count = min(
            points_for_each_law(inputs, MOST_POINTS), 2 ** int(np.log2(estimand.points / 16))
        )
        count = max(count, _FEWEST_POINTS)
        u = sobol_engine(len(inputs), random_stream(seed, "means under other laws")).random(count)
        pieces = np.array_split(np.arange(count), -(-count // self._size(estimand)))

        def means(law: Inputs) -> Array:
            redraws = Redraws(law, estimand.sets, self.integrand.redraws.device)
            jobs = (
                _Job(self._drawn(redraws, u[at], 0), None, -1 - at, 0 * at, 0, 1 / count)
                for at in pieces
            )
            return np.asarray(self._summed(estimand, redraws, jobs, (1, 1))[0][0, 0])

        return plausible_changes(self.selection, seed, means)
