"""The surrogate-only pass: pick-freeze on fresh scrambled Sobol' points, with no simulator run."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from floodgate_torch.basics.seeds import Array, Indices, derive_seed, random_stream
from floodgate_torch.inference.anchors import SUMS
from floodgate_torch.inference.contrasts import Contrasts
from floodgate_torch.inference.coordinates import sobol_coordinates
from floodgate_torch.inference.integrand import Integrand, require_finite
from floodgate_torch.inference.pooling import Pooling
from floodgate_torch.inference.room import Room
from floodgate_torch.inputs.designs import SOBOL_BITS, sobol_engine
from floodgate_torch.surrogates.devices import sent_to

#: Replicates in one job, at most, so that there are jobs for several threads.
_MOST_TOGETHER = 4


class _Job(NamedTuple):
    """So many points for some replicates, from `start` on, for the questions that are `open`."""

    replicates: list[int]
    start: int
    points: int
    integrand: Integrand
    open: Tensor | slice


class AnchorPass:
    """Some of the replicates, each of which can be extended.

    Args:
        integrand: The surrogate and the targets.
        mean_f: Near the surrogate's standardised mean, (outputs,).
        seen_range: The least and the greatest standardised output of the runs, (2, outputs).
        replicates: The ones that this process owns.
        coordinates: Those of another pass, whose points this one is to share.

    Attributes:
        settled: Total index -> the points after which it needs no more. Its means stay as they are.
    """

    def __init__(
        self,
        integrand: Integrand,
        mean_f: Array,
        seen_range: Array,
        replicates: range,
        coordinates: Indices | None = None,
    ) -> None:
        self.integrand, self.device = integrand, integrand.redraws.device
        self.mean_f = torch.as_tensor(
            mean_f[: len(integrand.centre), None].copy(), device=self.device
        )
        self.seen_range = torch.as_tensor(seen_range[..., None].copy(), device=self.device)
        self.folds = range(len(integrand.evaluators))
        empty = self.mean_f.new_zeros(len(self.folds), integrand.height, integrand.count, SUMS)
        #: Points done and their sums, replaced together so that an interruption splits nothing.
        self.done: dict[int, tuple[int, Tensor]] = dict.fromkeys(replicates, (0, empty))
        self.engines: dict[int, Any] = {}
        self.settled: dict[int, int] = {}
        self.room = Room()
        self.coordinates = sobol_coordinates(integrand) if coordinates is None else coordinates

    def extend(self, each: int) -> Iterator[int]:
        """Bring every replicate to `each` points, yielding the number added at each step."""
        while jobs := self._jobs(each):
            found = self.integrand.threads.map(self._next, jobs)
            for job, added in zip(jobs, found, strict=True):
                self.done |= {
                    j: (job.start + job.points, _grown(self.done[j][1], job, own))
                    for j, own in zip(job.replicates, added, strict=True)
                }
                yield job.points * len(job.replicates)
        if self.done:
            require_finite(torch.stack([sums.sum() for _, sums in self.done.values()]))

    def _jobs(self, each: int) -> list[_Job]:
        """Replicates that are behind, and the points to add to each. Few points share a job."""
        most, groups = 2 ** int(np.log2(self.integrand.slab(2))), defaultdict(list)
        # A user's sampler draws from one stream for a whole call.
        largest = 1 if self.integrand.redraws.inputs.has_sampler else _MOST_TOGETHER
        for replicate, (done, _) in self.done.items():
            stop = min([each, *(points for points in self.settled.values() if points > done)])
            if (count := min(most, stop - done)) > 0:
                groups[done, count, replicate // min(largest, most // count)].append(replicate)
        asked = {done: self._open_at(done) for done in {key[0] for key in groups}}
        return [_Job(own, done, count, *asked[done]) for (done, count, _), own in groups.items()]

    def _open_at(self, points: int) -> tuple[Integrand, Tensor | slice]:
        whole = self.integrand
        places = [j for j in range(whole.count) if self.settled.get(j, points + 1) > points]
        if len(places) == whole.count:
            return whole, slice(None)
        sets = [whole.redraws.sets[j] for j in places]
        return whole.redrawing(sets), torch.tensor(places, device=self.device)

    def _next(self, job: _Job) -> Tensor:
        """Sums over the job's points, (replicates, folds, ...)."""
        drawn = np.stack([self._engine(j, job.start).random(job.points) for j in job.replicates])
        parts = self.room.pieces(lambda at: self._summed(job, drawn[:, at], at.start), job.points)
        return reduce(torch.add, parts)

    def _summed(self, job: _Job, drawn: Array, first: int) -> Tensor:
        """Over some of its points, (replicates, points, coordinates), from the `first` on."""
        points, width = np.concatenate(drawn).T, len(self.integrand.redraws.inputs)
        # The middle of the finest cell, which is never 0.
        u = sent_to(self.device, points[self.coordinates]).contiguous() + 2.0 ** -(SOBOL_BITS + 1)
        key = derive_seed(
            self.integrand.seed, "anchor sampler", job.replicates[0], job.start + first
        )
        x, sums = self.integrand.redraws.draw(u[:width], key), []
        for fold in self.folds:
            found = job.integrand.evaluate(x, u[width:, None], key, fold)
            excess = found.f - found.f.clamp(self.seen_range[0], self.seen_range[1])
            centred = found._replace(f=found.f - self.mean_f)
            sums.append(_sums(centred, excess, self.integrand.series, len(drawn)))
        return torch.stack(sums).movedim(-2, 0)

    def _engine(self, replicate: int, start: int) -> Any:
        if replicate not in self.engines:
            rng = random_stream(self.integrand.seed, "anchors", replicate)
            engine = sobol_engine(int(self.coordinates.max()) + 1, rng)
            self.engines[replicate] = engine.fast_forward(start) if start else engine
        return self.engines[replicate]

    def to_plain(self) -> dict[int, Any]:
        # In one copy, since the host waits for each.
        every = torch.stack([sums for _, sums in self.done.values()]).cpu() if self.done else ()
        return {
            n: [points, own] for (n, (points, _)), own in zip(self.done.items(), every, strict=True)
        }

    def restore(self, plain: Mapping[int, Any]) -> None:
        self.done |= {number: (n, sums.to(self.device)) for number, (n, sums) in plain.items()}


def _grown(sums: Tensor, job: _Job, added: Tensor) -> Tensor:
    grown = sums * (1 + job.points / max(1, job.start))
    grown[..., job.open, :] = sums[..., job.open, :] + added
    return grown


def _sums(found: Contrasts, excess: Tensor, series: Pooling | None, replicates: int) -> Tensor:
    """Sums of G, of f, of f^2, of what gives one row's variance, and of `excess`^2.

    Both points of a pair estimate the mean and the variance (Janon et al. 2014). The shape is
    (outputs, targets, replicates, `SUMS`).
    """

    def summed(values: Tensor) -> Tensor:
        return values.unflatten(-1, (replicates, -1)).sum(-1)

    f, step = found.f[:, None], found.g if found.step is None else found.step
    squares = found.g.square().div_(2) if found.squares is None else found.squares
    total, f2 = summed(squares), f.square()
    first = summed(f) - summed(step) / 2
    second = summed(f2) - summed(step * f)
    second += total if found.step is None else summed(step.square()) / 2
    linear = torch.stack(
        torch.broadcast_tensors(total, first, second, summed(excess[:, None].square())), dim=-1
    )
    if series:
        linear, squares, f2 = (torch.cat([v, series.summed(v)]) for v in (linear, squares, f2))
    total, first, second, beyond = linear.unbind(-1)
    fourth = summed(f2.square()).expand_as(total)
    return torch.stack([total, first, second, summed(squares.square_()), fourth, beyond], dim=-1)
