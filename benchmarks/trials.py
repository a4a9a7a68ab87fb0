"""Many trials at the price of one: resample a pool of terms through the product's own code.

Trials stand on the axis that the engine uses for outputs.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

import floodgate_torch as fg
from floodgate_torch.analysis.matching import match
from floodgate_torch.analysis.passes import ANCHOR_SHARE, anchor_share
from floodgate_torch.engine.anchor_pass import AnchorPass
from floodgate_torch.engine.anchors import FEWEST_POINTS, REPLICATES, anchors_of
from floodgate_torch.engine.integrand import Integrand
from floodgate_torch.engine.intervals import anchored
from floodgate_torch.engine.moments import Moments, joint_moments
from floodgate_torch.engine.state import Terms, row_terms, terms_of
from floodgate_torch.inputs.redraws import Redraws, uniforms
from floodgate_torch.seeds import Array, derive

CPU = torch.device("cpu")


def integrand_for(
    surrogate: Any, runs: fg.Runs, sets: Sequence[Sequence[int]], seed: int
) -> Integrand:
    y = torch.from_numpy(runs.read()[1])
    evaluator = match(surrogate, runs, None, CPU).evaluator
    redraws = Redraws(runs.inputs, sets, CPU)
    return Integrand(evaluator, redraws, y.mean().view(1, 1), y.std().view(1, 1), seed)


@dataclass(frozen=True)
class Pool:
    """Each block's summed terms: own, (blocks, sets, 2), and shared, (blocks, 6)."""

    own: Tensor
    shared: Tensor

    @classmethod
    def of(
        cls, integrand: Integrand, runs: fg.Runs, k: int, points: Tensor | None = None
    ) -> "Pool":
        """`points`, (inputs, k, rows), replaces the random numbers behind the redraws."""
        x, y = map(torch.from_numpy, runs.read())
        y, parts = (y.T - integrand.centre) / integrand.scale, []
        with torch.no_grad():
            for rows in torch.arange(len(x)).split(integrand.slab(k)):
                u = uniforms(rows, x.shape[1], k, derive(integrand.seed, "redraws"))
                u = u if points is None else points[..., rows]
                parts.append(row_terms(y[:, rows], *integrand.evaluate(x[rows], u, 0), k))
        own, shared = (torch.cat(each, dim=-1)[0] for each in zip(*parts, strict=True))
        summed = (t.unflatten(-1, (-1, runs.block_size)).sum(-1) for t in (own, shared))
        return cls(*(t.movedim(-1, 0).contiguous() for t in summed))

    def whole(self) -> Terms:
        return terms_of(joint_moments(self.own.movedim(0, -1)[None], self.shared.T[None]))

    def trials(self, blocks: int, count: int, rng: np.random.Generator) -> Terms:
        chosen, parts = torch.from_numpy(rng.integers(len(self.own), size=(count, blocks))), []
        for some in chosen.split(max(1, 2**15 // blocks)):
            own, shared = (t[some].movedim(1, -1).contiguous() for t in (self.own, self.shared))
            parts.append(joint_moments(own, shared))
        mean, comoment = torch.cat([p.mean for p in parts]), torch.cat([p.comoment for p in parts])
        return terms_of(Moments(blocks, mean, comoment))


class Replicates:
    """More replicates of the surrogate-only pass than a trial needs, at each doubling to `most`."""

    def __init__(self, integrand: Integrand, pool: Pool, count: int, most: int) -> None:
        self.inputs, self.count = integrand.redraws.inputs, count
        self.sums: dict[int, Array] = {}
        engine = AnchorPass(integrand, pool.whole().mean_f, range(count))
        each = FEWEST_POINTS // REPLICATES
        with torch.no_grad():
            while each <= most:
                sum(engine.extend(each))
                self.sums[each] = np.stack([sums[0].numpy() for _, sums in engine.done.values()])
                each *= 2

    def anchored(
        self, terms: Terms, k: int, rng: np.random.Generator, alphas: Sequence[float] = (0.05,)
    ) -> Array:
        """Intervals, (alphas, 2, trials, sets).

        A trial takes its own random replicates, and stops doubling by the product's rule.
        """
        going = np.arange(len(terms.mean))
        chosen = rng.random((len(going), self.count)).argsort(axis=1)[:, :REPLICATES].T
        ends = np.empty((len(alphas), 2, *terms.mean.shape[:2]))
        for each, sums in self.sums.items():
            kept = {name: getattr(terms, name)[going] for name in ("mean", "covariance", "mean_f")}
            anchors = anchors_of(sums[chosen[:, going]], each, k, self.inputs)
            found = [anchored(replace(terms, **kept), anchors, alpha) for alpha in alphas]
            ends[:, :, going] = [bounds.interval for bounds in found]
            if not len(going := going[anchor_share(found[0]) > ANCHOR_SHARE]):
                break
        return ends


def covers(ends: Array, truth: Array) -> Any:
    """Whether each interval holds the truth, up to rounding in the latter."""
    return (ends[0] <= truth + 1e-12) & (truth - 1e-12 <= ends[1])
