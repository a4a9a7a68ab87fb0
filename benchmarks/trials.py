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
from floodgate_torch.basics.limits import FEWEST_POINTS
from floodgate_torch.basics.seeds import Array, derive_seed
from floodgate_torch.diagnostics.diagnostic import Kind
from floodgate_torch.inference.anchor_pass import AnchorPass, Centring
from floodgate_torch.inference.anchors import REPLICATES, SUMS, anchors_of
from floodgate_torch.inference.bounds import WITHOUT_ANCHORS, anchored
from floodgate_torch.inference.enough_points import growth_of_points, needs_no_points
from floodgate_torch.inference.integrand import Integrand, TotalContrast
from floodgate_torch.inference.margins import MarginRule
from floodgate_torch.inference.moments import Moments, joint_moments
from floodgate_torch.inference.passes import Passes
from floodgate_torch.inference.state import Terms, row_terms, terms_of
from floodgate_torch.inputs.redraws import Redraws, hashed_uniforms
from floodgate_torch.problem.matching import match
from floodgate_torch.questions.interactions import InteractionContrast

CPU = torch.device("cpu")


def integrand_for(
    surrogate: Any,
    runs: fg.Runs,
    sets: Sequence[Sequence[int]],
    seed: int,
    kind: Kind | None = None,
) -> Integrand:
    y = torch.from_numpy(runs.read()[1])
    evaluators = match(surrogate, runs, None, CPU).evaluators
    redraws = Redraws(runs.inputs, sets, CPU)
    return Integrand(
        evaluators,
        redraws,
        y.mean().view(1, 1),
        y.std().view(1, 1),
        seed,
        contrast=kind or TotalContrast(),
    )


@dataclass(frozen=True)
class Trials:
    """Each trial's terms, and its largest squared error."""

    terms: Terms
    worst: Array

    def baseline(self, method: str, alpha: float = 0.05) -> Array:
        """Intervals, (2, trials, sets), by a method that has no surrogate-only pass."""
        return WITHOUT_ANCHORS[method](self.terms, alpha).interval


@dataclass(frozen=True)
class Pool:
    """Each block's sums, own (blocks, sets, 2) and shared (blocks, 6), and its largest r^2."""

    own: Tensor
    shared: Tensor
    worst: Tensor

    @classmethod
    def of(
        cls, integrand: Integrand, runs: fg.Runs, k: int, points: Tensor | None = None
    ) -> "Pool":
        """`points`, (inputs, k, rows), replaces the random numbers behind the redraws."""
        x, y = map(torch.from_numpy, runs.read())
        y, parts = (y.T - integrand.centre) / integrand.scale, []
        with torch.no_grad():
            for rows in torch.arange(len(x)).split(integrand.rows_at_once(k)):
                u = hashed_uniforms(
                    rows, integrand.random_numbers, k, derive_seed(integrand.seed, "redraws")
                )
                u = u if points is None else points[..., rows]
                parts.append(row_terms(y[:, rows], integrand.evaluate(x[rows], u, 0), k))
        own, shared = (torch.cat(each, dim=-1)[0] for each in zip(*parts, strict=True))
        summed = (t.unflatten(-1, (-1, runs.block_size)).sum(-1) for t in (own, shared))
        worst = shared[0].view(-1, runs.block_size).amax(1)
        return cls(*(t.movedim(-1, 0).contiguous() for t in summed), worst)

    def whole(self) -> Terms:
        return terms_of(joint_moments(self.own.movedim(0, -1)[None], self.shared.T[None]))

    def trials(self, blocks: int, count: int, rng: np.random.Generator) -> Trials:
        chosen, parts = torch.from_numpy(rng.integers(len(self.own), size=(count, blocks))), []
        for some in chosen.split(max(1, 2**15 // blocks)):
            own, shared = (t[some].movedim(1, -1).contiguous() for t in (self.own, self.shared))
            parts.append(joint_moments(own, shared))
        mean, comoment = torch.cat([p.mean for p in parts]), torch.cat([p.comoment for p in parts])
        return Trials(terms_of(Moments(blocks, mean, comoment)), self.worst[chosen].amax(1).numpy())


class Replicates:
    """More replicates of the surrogate-only pass than a trial needs, at each doubling to `most`."""

    def __init__(self, integrand: Integrand, pool: Pool, count: int, most: int) -> None:
        self.inputs, self.count = integrand.redraws.inputs, count
        self.pairs = isinstance(integrand.contrast, InteractionContrast)
        self.totals = type(integrand.contrast) is TotalContrast
        self.sums: dict[int, Array] = {}
        # The range of the runs' outputs enters only the margins of folds.
        everywhere = np.array([[-np.inf], [np.inf]])
        centring = Centring(pool.whole().mean_f, everywhere)
        engine = AnchorPass(Passes(), integrand, centring, range(count))
        each = FEWEST_POINTS // REPLICATES
        with torch.no_grad():
            while each <= most:
                sum(engine.extend(each))
                self.sums[each] = np.stack([sums[0, 0].numpy() for _, sums in engine.done.values()])
                each *= 2

    def anchored(
        self,
        trials: Trials,
        k: int,
        rng: np.random.Generator,
        margins: str = "scaled",
        alphas: Sequence[float] = (0.05,),
    ) -> Array:
        """Give the trials' intervals, (alphas, 2, trials, sets).

        A trial takes its own random replicates, and its points grow and stop by the product's rule.
        The `cautious` intervals lack the margins for extrapolation, which would only widen them.
        """
        terms = trials.terms
        count = len(trials.worst)
        chosen = rng.random((count, self.count)).argsort(axis=1)[:, :REPLICATES].T
        ends = np.empty((len(alphas), 2, *terms.mean.shape[:2]))
        settled = np.zeros(terms.mean.shape[:2], dtype=bool)
        means = np.zeros((REPLICATES, *settled.shape, SUMS))
        next_points = np.full(count, min(self.sums))
        for points, sums in self.sums.items():
            due = np.flatnonzero(next_points == points)
            if not len(due):
                continue
            latest = sums[chosen[:, due]] / points
            means[:, due] = np.where(settled[due, :, None], means[:, due], latest)
            anchors = anchors_of(means[:, due], points, k, self.inputs)
            rule = MarginRule(trials.worst[due], in_tails=self.pairs)
            kept = {name: getattr(terms, name)[due] for name in ("mean", "covariance", "mean_f")}
            due_terms = replace(terms, **kept)
            bounds = [anchored(due_terms, anchors, rule, alpha) for alpha in alphas]
            if margins == "cautious":
                bounds = [
                    smooth.with_blind_spot(due_terms, anchors, rule, alpha)
                    for smooth, alpha in zip(bounds, alphas, strict=True)
                ]
            ends[:, :, due] = [at_one_level.interval for at_one_level in bounds]
            if self.totals:
                settled[due] |= needs_no_points(bounds[0], terms.rows)
            growth = growth_of_points(bounds[0], terms.rows)
            next_points[due] = np.minimum(points * growth, max(self.sums))
        return ends


def covers(ends: Array, truth: Array) -> Any:
    """Whether each interval holds the truth, up to rounding in the latter."""
    return (ends[0] <= truth + 1e-12) & (truth - 1e-12 <= ends[1])
