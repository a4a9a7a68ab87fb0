"""What the pass over fresh points does for the indices: pick-freeze on the surrogate alone."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from floodgate_torch.basics.seeds import Array, Indices, Mask, derive_seed, random_stream
from floodgate_torch.inference.anchors import SUMS
from floodgate_torch.inference.integrand import (
    Contrasts,
    Integrand,
    Pooling,
    TotalContrast,
    require_finite,
)
from floodgate_torch.inference.passes import FreshPoints, MemoryBackoff, Passes
from floodgate_torch.inputs.redraws import hashed_uniforms
from floodgate_torch.inputs.sobol_points import SobolSequence


class Centring(NamedTuple):
    """What the runs say of the outputs, in standardised units.

    Attributes:
        mean_f: Near the surrogate's mean, (outputs,).
        seen_range: The least and the greatest output of the runs, (2, outputs).
    """

    mean_f: Array
    seen_range: Array


class _Job(NamedTuple):
    """So many points for some replicates, from `start` on, for the indices that are unsettled."""

    replicates: list[int]
    start: int
    points: int
    integrand: Integrand
    unsettled: Tensor | slice


class AnchorPass:
    """Some replicates of the points, each of which can be extended.

    Args:
        replicates: The numbers of those that this process evaluates.
        coordinates: Those of another pass, whose points this one is to share.

    Attributes:
        done: For each replicate, its number of points and their sums. The two are replaced
            together, so that an interruption splits nothing.
        settled: For a total index, the number of points after which it needs no more.
    """

    def __init__(
        self,
        passes: Passes,
        integrand: Integrand,
        centring: Centring,
        replicates: range,
        coordinates: Indices | None = None,
    ) -> None:
        self.passes = passes
        self.integrand = integrand
        mean_f = centring.mean_f[: len(integrand.centre), None]
        self.mean_f = torch.tensor(mean_f, device=integrand.device)
        self.seen_range = torch.tensor(centring.seen_range[..., None], device=integrand.device)
        shape = (len(integrand.evaluators), integrand.height, integrand.index_count, SUMS)
        self.done = dict.fromkeys(replicates, (0, self.mean_f.new_zeros(shape)))
        self.settled: dict[int, int] = {}
        self.coordinates = sobol_coordinates(integrand) if coordinates is None else coordinates
        self._sequences: dict[int, Any] = {}
        self._backoff = MemoryBackoff()

    def extend(self, points: int) -> Iterator[int]:
        """Bring every replicate to so many points, and yield the number added at each step."""
        while jobs := self._jobs(points):
            work = ((partial(self._evaluate, job), self._draw(job)) for job in jobs)
            for job, pieces in zip(jobs, self.passes.over_points(work, self._backoff), strict=True):
                self.done |= {
                    replicate: (job.start + job.points, _grown(self.done[replicate][1], job, sums))
                    for replicate, sums in zip(
                        job.replicates, reduce(torch.add, pieces), strict=True
                    )
                }
                yield job.points * len(job.replicates)
        if self.done:
            require_finite(torch.stack([sums.sum() for _, sums in self.done.values()]))

    def means_over(self, points: int) -> Array:
        """Share so many points among the replicates, and average the sums of all of them."""
        count = sum(self.extend(points // len(self.done)))
        return np.sum([sums.cpu().numpy() for _, sums in self.done.values()], axis=0) / count

    def _jobs(self, points: int) -> list[_Job]:
        """Plan the next step of each replicate that is behind. Short steps share a job."""
        longest = 2 ** int(np.log2(self.integrand.rows_at_once(2)))
        # A user's sampler draws from one stream for a whole call.
        alone = self.integrand.redraws.inputs.has_sampler
        together = 1 if alone else max(1, len(self.done) // self.passes.threads.size)
        groups = defaultdict(list)
        for replicate, (start, _) in self.done.items():
            stop = min([points, *(last for last in self.settled.values() if last > start)])
            count = min(longest, stop - start)
            if count > 0:
                groups[start, count, replicate // min(together, longest // count)].append(replicate)
        unsettled = {start: self._unsettled(start) for start in {key[0] for key in groups}}
        return [
            _Job(replicates, start, count, *unsettled[start])
            for (start, count, _), replicates in groups.items()
        ]

    def _unsettled(self, points: int) -> tuple[Integrand, Tensor | slice]:
        """Restrict the integrand to the indices that need more points, and give their places."""
        whole = self.integrand
        places = [j for j in range(whole.index_count) if self.settled.get(j, points + 1) > points]
        if len(places) == whole.index_count:
            return whole, slice(None)
        sets = [whole.redraws.sets[place] for place in places]
        return whole.redrawing(sets), torch.tensor(places, device=whole.device)

    def _draw(self, job: _Job) -> FreshPoints:
        for replicate in set(job.replicates) - self._sequences.keys():
            rng = random_stream(self.integrand.seed, "anchors", replicate)
            sequence = SobolSequence(int(self.coordinates.max()) + 1, rng)
            self._sequences[replicate] = sequence.fast_forward(job.start)
        drawn = [self._sequences[replicate].random(job.points) for replicate in job.replicates]
        return FreshPoints(np.stack(drawn), job.start)

    def _evaluate(self, job: _Job, points: FreshPoints) -> Tensor:
        """Sum over some of a job's points, (replicates, folds, outputs, targets, `SUMS`)."""
        integrand = self.integrand
        width = len(integrand.redraws.inputs)
        u = points.on(integrand.device, self.coordinates)
        key = derive_seed(integrand.seed, "anchor sampler", job.replicates[0], points.start)
        x = integrand.redraws.draw(u[:width], key)
        sums = []
        for fold in range(len(integrand.evaluators)):
            contrasts = job.integrand.evaluate(x, u[width:, None], key, fold)
            excess = contrasts.f - contrasts.f.clamp(self.seen_range[0], self.seen_range[1])
            centred = contrasts._replace(f=contrasts.f - self.mean_f)
            sums.append(_sums(centred, excess, integrand.pooling, len(job.replicates)))
        return torch.stack(sums).movedim(-2, 0)

    def to_plain(self) -> dict[int, Any]:
        if not self.done:
            return {}
        # The host waits for each copy, so there is only one.
        on_host = torch.stack([sums for _, sums in self.done.values()]).cpu()
        return {
            replicate: [self.done[replicate][0], sums]
            for replicate, sums in zip(self.done, on_host, strict=True)
        }

    def restore(self, plain: Mapping[int, Any]) -> None:
        for replicate, (points, sums) in plain.items():
            self.done[replicate] = (points, sums.to(self.integrand.device))


def _grown(sums: Tensor, job: _Job, added: Tensor) -> Tensor:
    """Add a job's sums. Those of a settled index are scaled, so that their means stay."""
    grown = sums * (1 + job.points / max(1, job.start))
    grown[..., job.unsettled, :] = sums[..., job.unsettled, :] + added
    return grown


def _sums(contrasts: Contrasts, excess: Tensor, pooling: Pooling | None, replicates: int) -> Tensor:
    """Sum G, f, f^2, G^2, f^4 and `excess`^2, as (outputs, targets, replicates, `SUMS`).

    Both points of a pair estimate the mean and the variance (Janon et al. 2014).
    """

    def summed(values: Tensor) -> Tensor:
        return values.unflatten(-1, (replicates, -1)).sum(-1)

    f = contrasts.f[:, None]
    f2 = f.square()
    step = contrasts.g if contrasts.step is None else contrasts.step
    squares = contrasts.g.square().div_(2) if contrasts.squares is None else contrasts.squares
    total = summed(squares)
    first = summed(f) - summed(step) / 2
    second = summed(f2) - summed(step * f)
    second += total if contrasts.step is None else summed(step.square()) / 2
    beyond = summed(excess[:, None].square())
    linear = torch.stack(torch.broadcast_tensors(total, first, second, beyond), dim=-1)
    if pooling:
        linear, squares, f2 = map(pooling.appended, (linear, squares, f2))
    total, first, second, beyond = linear.unbind(-1)
    fourth = summed(f2.square()).expand_as(total)
    return torch.stack([total, first, second, summed(squares.square_()), fourth, beyond], dim=-1)


def sobol_coordinates(integrand: Integrand) -> Indices:
    """Choose a Sobol' coordinate for each input's draw, each one's redraw, and any further number.

    Any choice is unbiased, as long as no index uses a coordinate twice. The first coordinates are
    the most even, so they go where they do most good. Inputs that are only redrawn alone share the
    first one for that, and the others follow in the order of the inputs' effects.
    """
    alone = _redrawn_alone(integrand)
    order = _by_effect(integrand)
    taken = 2 - alone[order]
    draws = np.empty_like(order)
    draws[order] = alone.any() + taken.cumsum() - taken
    further = alone.any() + taken.sum() + np.arange(integrand.random_numbers - len(order))
    return np.concatenate([draws, np.where(alone, 0, draws + 1), further])


def _redrawn_alone(integrand: Integrand) -> Mask:
    redraws = integrand.redraws
    alone = np.full(len(redraws.inputs), isinstance(integrand.contrast, TotalContrast))
    together = [columns for columns in redraws.sets if len(columns) > 1]
    together += [tuple(factor.columns) for factor in redraws.inputs.factors]
    alone[[column for columns in together for column in columns if column >= 0]] = False
    return alone


def _by_effect(integrand: Integrand) -> Indices:
    """Order the inputs, from the one that moves the surrogate most."""
    width = len(integrand.redraws.inputs)
    if integrand.redraws.inputs.has_sampler:
        return np.arange(width)
    key = derive_seed(integrand.seed, "coordinates")
    singles = integrand.redrawing((column,) for column in range(width))
    rows = torch.arange(min(128, singles.rows_at_once(2)), device=integrand.device)
    u = hashed_uniforms(rows, width, 2, key)
    effect = singles.evaluate(singles.redraws.draw(u[:, 0], key), u[:, 1:], key).g.square()
    # Only the order of magnitude counts, so that rounding does not decide between equals.
    size = effect.mean(dim=(0, 2)).clamp(min=1e-6).log2().floor()
    return size.argsort(descending=True, stable=True).cpu().numpy()
