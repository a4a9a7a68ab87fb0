"""What the two passes do for a question that is a function of plain means."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from floodgate_torch.basics.limits import MOST_POINTS
from floodgate_torch.basics.seeds import Array, Indices, derive_seed, random_stream
from floodgate_torch.inference.anchors import REPLICATES
from floodgate_torch.inference.drafts import points_for_each_draft
from floodgate_torch.inference.engine import Engine
from floodgate_torch.inference.integrand import require_finite
from floodgate_torch.inference.means import MeanSums
from floodgate_torch.inference.passes import FoldRuns, FreshPoints, MemoryBackoff
from floodgate_torch.inference.stretches import stretches_by_fold
from floodgate_torch.inputs.drafts import Draft
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.inputs.redraws import Redraws
from floodgate_torch.inputs.sobol_points import SobolSequence
from floodgate_torch.surrogates.devices import sent_to
from floodgate_torch.surrogates.evaluators import Evaluator

#: Blocks are dealt into batches, whose scatter gives the standard error. Many outputs leave room
#: for fewer, since all batches together hold at most `_MOST_SUMS`.
_BATCHES = (20, 128)
_MOST_SUMS = 2**22
_FEWEST_DRAFT_POINTS = 32


class Sample(NamedTuple):
    """Some runs or fresh points, and one fold's surrogate.

    Attributes:
        x: The inputs, (n, inputs).
        values: In runs, y and f, (2, outputs, n). At fresh points there is only f, (1, outputs, n).
        places: A number for each, of which its random numbers may be a hash.
        first: The size of the first of those numbers, on the host.
        redraws: They redraw the `sets` of the terms.
    """

    x: Tensor
    values: Tensor
    places: Tensor
    first: int
    evaluator: Evaluator
    redraws: Redraws


class MeanTerms:
    """The terms whose means a question needs. A subclass sets `shape` and defines `terms`.

    Attributes:
        shape: That of the terms of one run, (rows, terms).
        sets: The sets of columns that it redraws.
        points: How many fresh points it should get.
        cost: About how many values it holds for each run or point, if they outnumber its terms.
        of_single_runs: Whether repeats count one by one, and not by their mean.
        bins: So many further terms in each row are 0 before some bin, and 1 from it on.
        kept_as: A name and all the values that decide the terms, if a study should keep the sums
            over fresh points for its further questions.
    """

    shape: tuple[int, int]
    sets: Sequence[Sequence[int]] = ()
    points = 2**14
    cost = 0
    of_single_runs = True
    bins = 0
    kept_as: Sequence[Any] = ()

    def terms(self, sample: Sample) -> Tensor:
        """Return the terms for each of the sample's `values`, (1 or 2, rows, terms, n).

        True counts as 1. Terms that are left out at the end count as 0.
        """
        raise NotImplementedError

    def first_bins(self, sample: Sample) -> Tensor:
        """If there are `bins`, return the first that is 1 in each row, (1 or 2, rows, n)."""
        raise NotImplementedError


class _Piece(NamedTuple):
    """The terms of some runs or points, each one's batch, and what each counts for in it."""

    terms: Tensor
    first_bins: Tensor | None
    batch: Indices
    weight: Array | float


class _Sums(NamedTuple):
    """The sums of the terms, the tally of each batch's first bins, and the weight of each batch."""

    terms: Tensor
    first_bins: Tensor
    counts: Array


@dataclass(frozen=True)
class _MeanTally:
    """Adds up terms in so many `batches`, for y and f if `sources` is 2, or else for f alone."""

    engine: Engine
    question: MeanTerms
    redraws: Redraws
    sources: int
    batches: int

    def start(self, saved: Any = None) -> _Sums:
        rows, terms = self.question.shape
        zeros = partial(torch.zeros, dtype=torch.float64, device=self.redraws.device)
        return _Sums(
            terms=zeros(self.sources, rows, terms, self.batches),
            first_bins=zeros(self.sources, rows, self.batches * (self.question.bins + 1)),
            counts=np.zeros(self.batches),
        )

    def evaluate(self, runs: FoldRuns) -> _Piece:
        selection = self.engine.selection
        chosen: Indices | slice = slice(None)
        y = runs.y
        if self.engine.repeats and self.question.of_single_runs:
            chosen, y = self.engine.repeats.points.repeats(runs.positions, selection.output_columns)
        places = runs.positions[chosen]
        batch = selection.block_layout.of(places) % self.batches
        x = sent_to(self.redraws.device, runs.x[chosen])
        weight = 1.0 if runs.weights is None else runs.weights[chosen]
        return self._piece(x, y, places, runs.fold, batch, weight)

    def evaluate_points(
        self, fold: int, weight: float, stretch: int, points: FreshPoints
    ) -> _Piece:
        """Find the terms of fresh points. Each sequence is a batch, and is cut into `stretch`es."""
        sequences = np.arange(len(points.drawn))
        number, offset = divmod(points.start, stretch)
        key = derive_seed(self.engine.integrand.seed, "means", number) + offset
        x = self.redraws.draw(points.on(self.redraws.device), key)
        # Negative numbers keep the points' random numbers apart from the runs'.
        firsts = (number * len(sequences) + sequences) * stretch + offset
        places = -1 - (firsts[:, None] + np.arange(len(points))).ravel()
        return self._piece(x, None, places, fold, sequences.repeat(len(points)), weight)

    def _piece(
        self,
        x: Tensor,
        y: Array | None,
        places: Indices,
        fold: int,
        batch: Indices,
        weight: Array | float,
    ) -> _Piece:
        device = self.redraws.device
        evaluator = self.engine.integrand.evaluators[fold]
        values = evaluator(x, (), 0)[0][None]
        if y is not None:
            values = torch.cat([sent_to(device, y).T[None], values])
        first = abs(int(places[0]))
        sample = Sample(
            x, values.contiguous(), sent_to(device, places), first, evaluator, self.redraws
        )
        first_bins = self.question.first_bins(sample) if self.question.bins else None
        return _Piece(self.question.terms(sample).double(), first_bins, batch, weight)

    def add(self, total: _Sums, pieces: Sequence[_Piece]) -> _Sums:
        """Add in place, since the sums of a map are large."""
        for terms, first_bins, host_batch, weight in pieces:
            batch = sent_to(self.redraws.device, host_batch)
            host_weights = np.full(len(host_batch), weight)
            weights = sent_to(self.redraws.device, host_weights)
            filled = total.terms[:, :, : terms.shape[2]]
            filled.scatter_add_(
                -1, batch.expand_as(terms), terms if np.all(weight == 1) else terms * weights
            )
            if first_bins is not None:
                cells = first_bins + batch * (self.question.bins + 1)
                total.first_bins.scatter_add_(-1, cells, weights.expand(first_bins.shape))
            total.counts[:] += np.bincount(host_batch, host_weights, minlength=self.batches)
        return total

    def require_finite(self, total: _Sums) -> None:
        require_finite(total.terms.sum())

    def to_plain(self, total: _Sums) -> tuple[Array, Array]:
        """Return the sums, (sources, batches, rows, terms and bins), and each batch's weight."""
        sums = total.terms.movedim(-1, 1)
        if self.question.bins:
            below = total.first_bins.unflatten(-1, (self.batches, -1)).cumsum(-1)[..., :-1]
            sums = torch.cat([sums, below.movedim(2, 1)], dim=-1)
        return sums.cpu().numpy(), total.counts

    def over_points(
        self, jobs: Iterable[tuple[Callable[[FreshPoints], _Piece], FreshPoints]]
    ) -> Array:
        """Return the surrogate's weighted sums, (batches, rows, terms and bins)."""
        evaluated = self.engine.passes.over_points(jobs, MemoryBackoff())
        total = reduce(self.add, evaluated, self.start())
        self.require_finite(total)
        return np.asarray(self.to_plain(total)[0][0])


def mean_sums(engine: Engine, question: MeanTerms, trusts_distributions: bool) -> MeanSums:
    """Sum a question's terms over the runs, and over fresh points if the distributions hold."""
    selection = engine.selection
    rows, terms = question.shape
    batches = int(np.clip(_MOST_SUMS // (rows * (terms + question.bins)), *_BATCHES))
    redraws = Redraws(selection.inputs, question.sets, engine.integrand.device)
    tally = _MeanTally(engine, question, redraws, sources=2, batches=batches)
    cost = max(question.cost, rows * terms, len(selection.output_names))
    chunk_size = int(np.clip(2**20 // (len(selection.inputs) + cost), REPLICATES, 2**16))
    by_rank = engine.passes.over_runs(selection, tally, chunk_size)
    y, f = reduce(np.add, (sums for sums, _ in by_rank))
    counts = reduce(np.add, (counts for _, counts in by_rank))
    filled = slice(None) if counts.all() else counts > 0
    trained_share = selection.trained_count / selection.run_count
    sums = MeanSums(y[filled], f[filled], counts[filled], selection.draw_count, trained_share)
    sums = replace(
        sums,
        effective_blocks=selection.block_count * selection.efficiency,
        # A surrogate errs most where runs are scarce, which is often where they weigh most.
        draws_for_smooth=(selection.effective_draws * selection.draw_count) ** 0.5,
    )
    if not trusts_distributions or selection.lacks_distribution:
        return sums
    tally = replace(tally, sources=1, batches=REPLICATES)
    draft = selection.runs.inputs.draft

    def at_fresh_points() -> list[Array]:
        points = tally.over_points(_fresh_jobs(tally, chunk_size))
        return [points, _under_other_drafts(tally, draft, chunk_size)] if draft else [points]

    points, *changes = engine.passes.recall(selection, question.kept_as, at_fresh_points)
    return replace(sums, points=points, draft=changes[0] if draft else None)


def _fresh_jobs(
    tally: _MeanTally, chunk_size: int
) -> Iterator[tuple[Callable[[FreshPoints], _Piece], FreshPoints]]:
    """Pair each stretch of fresh points with the function that finds its terms."""
    stretches = stretches_by_fold(tally.engine, "means", tally.question.points, chunk_size)
    for fold, weight, points in stretches:
        yield partial(tally.evaluate_points, fold, weight, len(points)), points


def _under_other_drafts(tally: _MeanTally, draft: Draft, chunk_size: int) -> Array:
    """Find how the means move. All drafts share their points and the first fold, so few suffice."""
    engine = tally.engine
    inputs = engine.selection.runs.inputs
    # Very many outputs leave few points, which show roughly how the means move.
    affordable = 2 ** int(np.log2(tally.question.points / 16))
    count = max(min(points_for_each_draft(inputs, MOST_POINTS), affordable), _FEWEST_DRAFT_POINTS)
    rng = random_stream(engine.integrand.seed, "means under other laws")
    points = FreshPoints(SobolSequence(len(inputs), rng).random(count)[None], 0)
    parts = [points[start : start + chunk_size] for start in range(0, count, chunk_size)]

    def means(other: Inputs) -> Array:
        redraws = Redraws(other, tally.question.sets, engine.integrand.device)
        one_batch = replace(tally, redraws=redraws, batches=1)
        evaluate = partial(one_batch.evaluate_points, 0, 1 / count, count)
        return np.asarray(one_batch.over_points((evaluate, part) for part in parts)[0])

    return engine.drafts.changes(draft, [means])
