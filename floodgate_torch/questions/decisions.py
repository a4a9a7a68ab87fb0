"""A choice among options: the best one, and what it is worth to know an input before choosing.

With m = E[f | X] and r = y - f, the best mean given X lies between that of following the largest
m, and E[max(m + r)]. docs/method.md derives both.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from floodgate_torch.analysis.mean_pass import MeanPass, Sample
from floodgate_torch.basics.names import name_positions
from floodgate_torch.basics.seeds import Array, derive_seed, random_stream
from floodgate_torch.inference.corrected_means import MeanSums, corrected_mean, probability
from floodgate_torch.inference.unseen import blind_spot
from floodgate_torch.inputs.designs import SOBOL_BITS, sobol_engine
from floodgate_torch.inputs.redraws import all_but, hashed_uniforms
from floodgate_torch.options.analysis import AnalysisSettings
from floodgate_torch.problem.selection import Selection
from floodgate_torch.results.record import Decision, Estimate, InputValue, plain_numbers

#: The redraws of the other inputs behind each m, and the evaluations that they may come to.
_REDRAWS, _EVALUATIONS = (8, 64), 2**23
_POWER = 8


class _Options:
    """The benefits of some outputs, in one common unit."""

    bins = 0

    def __init__(self, passes: MeanPass, settings: AnalysisSettings) -> None:
        integrand = passes.integrand
        places = name_positions(settings.decide or (), passes.selection.names, "option")
        self.places = places
        self.index = torch.tensor(places, device=integrand.redraws.device)
        self.count, self.unit = len(places), float(integrand.scale[self.index].max())
        self.factor = (-1 if settings.minimize else 1) / self.unit

    def benefits(self, values: Tensor, axis: int) -> Tensor:
        """Over that of the first option, since a choice depends on differences alone."""
        own = values.index_select(axis, self.index)
        return (own - own.narrow(axis, 0, 1)).mul_(self.factor)


class _Leads(_Options):
    """For each option: by how much it leads each other one, and last whether it leads all."""

    sets: Sequence[Sequence[int]] = ()
    of_single_runs, points = True, 2**14

    def __init__(self, passes: MeanPass, settings: AnalysisSettings) -> None:
        super().__init__(passes, settings)
        self.shape, self.cost = (
            (self.count, self.count + 1),
            self.count**2 + len(passes.selection.names),
        )

    def terms(self, sample: Sample) -> tuple[Tensor, None]:
        own = self.benefits(sample.values, 1)
        leads = own[:, :, None] - own[:, None]
        return torch.cat([leads, leads.amin(2, keepdim=True) >= 0], dim=2), None


class _Information(_Options):
    """What the two bounds gain over each option: for each target, and then for all inputs.

    A last row has a high power of the errors, whose sum bounds the largest.
    """

    of_single_runs = False

    def __init__(
        self, passes: MeanPass, settings: AnalysisSettings, targets: Sequence[Sequence[int]]
    ) -> None:
        super().__init__(passes, settings)
        selection, self.key = passes.selection, derive_seed(settings.seed, "information")
        self.sets: Sequence[Sequence[int]] = [all_but(selection.inputs, own) for own in targets]
        most = _EVALUATIONS // len(targets)
        k = 2 ** int(np.log2(np.clip(most / selection.rows, *_REDRAWS)))
        self.points = int(np.clip(most // (8 * k), 1024, max(2048, selection.rows)))
        self.shape = (2 * len(targets) + 3, self.count)
        self.cost = max(k * len(selection.inputs), len(targets) * len(selection.names))
        net = sobol_engine(
            len(selection.inputs), random_stream(settings.seed, "information")
        ).random(k)
        self.net = torch.as_tensor(net.T * 2**SOBOL_BITS, device=self.index.device).long()[
            ..., None
        ]

    def _given(self, sample: Sample, stream: int) -> Tensor:
        """An unbiased m, (targets + 1, options, n). Each row shifts the digits of one even net."""
        key = derive_seed(self.key, "stream", stream)
        shifts = (hashed_uniforms(sample.places, len(self.net), 1, key) * 2**SOBOL_BITS).long()
        u = (self.net.bitwise_xor(shifts).double() + 0.5) / 2**SOBOL_BITS
        own = sample.redraws.redraw(sample.x, u, derive_seed(key, "sampler", sample.first))
        f, means = sample.evaluator(sample.x, own, len(self.sets))
        return self.benefits(torch.cat([means, f[:, None]], dim=1), 0).transpose(0, 1)

    def terms(self, sample: Sample) -> tuple[Tensor, None]:
        given, values = self._given(sample, 0), self.benefits(sample.values, 1)[:, None]
        errors = values - values[-1]
        # At fresh points, m has the same mean as f, and far less scatter.
        judged, base = (
            (self._given(sample, 1)[None], given) if len(values) == 1 else (values, values)
        )
        judged = judged.expand(len(values), *given.shape)
        choice = given.argmax(1, keepdim=True).expand(len(values), -1, -1, -1)
        lower = judged.gather(2, choice) - judged
        upper = (given + errors).amax(2, keepdim=True) - base
        return torch.cat([lower, upper, errors.clamp(-1e3, 1e3) ** _POWER], dim=1), None

    def answers(self, sums: MeanSums, alpha: float) -> Array:
        """The estimate and the smooth ends, (3, targets + 1). Each gain is over the best option."""
        count = len(self.sets) + 1
        below = corrected_mean(sums.mapped(lambda v: v[:, :count]), alpha).min(axis=2)
        # The least of several upper ends holds only if all of them do.
        above = corrected_mean(sums.mapped(lambda v: v[:, count:-1]), alpha / self.count).min(
            axis=2
        )
        upper = above[2] + sums.y[:, -1].sum(axis=0).max() ** (1 / _POWER) / sums.draws
        if sums.draft is not None:
            # A choice may flip only under a law beyond those few, as the options' means move.
            moves = np.ptp(sums.draft[:, 0], axis=1)
            upper += np.sqrt(np.mean(moves**2)) * np.log(1 / alpha) / len(moves)
        lower = below[1].clip(0)
        upper = np.minimum(upper, upper[-1]).clip(lower)
        own = (below[0] + above[0]) / 2
        if sums.points is not None:
            own = sums.points.mean(axis=0)[:-1].min(axis=1).reshape(2, -1).mean(axis=0)
        return np.stack([own.clip(lower, upper), lower, upper]) * self.unit


def _unseen_shift(selection: Selection, options: list[int], settings: AnalysisSettings) -> float:
    """How far an effect on one option, in the blind spot, can move a difference between two."""
    if not settings.allows_for_unseen:
        return 0.0
    if selection.constant[options].all():
        return np.inf
    sds = np.where(selection.constant, 0, selection.standardisation[1])[options]
    return blind_spot(selection.draws, settings.alpha) * float(sds.max())


def _with_shift(smooth: Array, shift: float) -> Array:
    """From an estimate and its smooth ends to the five numbers of an answer."""
    estimate, lower, upper = smooth
    return np.stack([estimate, lower - shift, upper + shift, lower, upper])


def decision(
    passes: MeanPass, settings: AnalysisSettings, targets: Mapping[str, Sequence[int]]
) -> Decision:
    options, leads = list(settings.decide or ()), _Leads(passes, settings)
    last = np.arange(leads.count + 1) == leads.count
    sums = passes.sums(leads)
    failed = passes.selection.failed_share(settings.alpha)
    chances = probability(sums.mapped(lambda v: v[..., -1]), settings.alpha, failed)
    # Whichever option comes out best is compared with all the others.
    gains = corrected_mean(sums.mapped(lambda v: v[..., ~last]), settings.alpha / (leads.count - 1))
    best = int(gains[0].min(axis=1).argmax())
    lead = np.delete(gains[:, best], best, axis=1).min(axis=1) * leads.unit
    information = _Information(passes, settings, list(targets.values()))
    worth = information.answers(passes.sums(information), settings.alpha)
    shift = _unseen_shift(passes.selection, leads.places, settings)
    *values, whole = plain_numbers(_with_shift(worth, shift).clip(0).T)
    return Decision(
        options,
        settings.minimize,
        options[best],
        Estimate(*plain_numbers(_with_shift(lead, shift))),
        {name: Estimate(*own) for name, own in zip(options, chances.T.tolist(), strict=True)},
        [InputValue(name, *own) for name, own in zip(targets, values, strict=True)],
        Estimate(*whole),
    )
