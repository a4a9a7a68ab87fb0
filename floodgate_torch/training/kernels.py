"""The parameters of one fold's kernels: their start, their penalised likelihood, and the result."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

import torch
from torch import Tensor

from floodgate_torch.surrogates.gaussian_process import BEND_REACH, WAVE, Features, GaussianProcess
from floodgate_torch.surrogates.positions import unwarp, warp, warp_slope
from floodgate_torch.training.likelihood import KernelMatrix, ProfileLikelihood

#: The two kernels of each group of outputs: for the outputs as they are, and for them bent.
VARIANTS = ("gp", "bent_gp")
#: Waves for each input: many for a few inputs, and about so many in all for more.
_MOST_WAVES, _FEWEST_WAVES, _ALL_WAVES = 24, 4, 200
#: Exponential priors switch off the inputs, and above all the waves, that the runs do not ask for.
LINE_PENALTY, _WAVE_PENALTY = 1.5, 5.0
#: Normal priors, as a mean and a standard deviation.
_STRENGTH, BEND, _WAVE_DECAY, LOG_RATE = (0.0, 1.5), (0.0, 4.0), (1.5, 1.0), (math.log(3), 1.5)
#: For each run, the least variance of the noise that keeps a kernel's matrix positive in float64.
JITTER = 1e-14
#: A feature, or a part of a kernel, this far below the noise is dropped, and costs no time.
NEGLIGIBLE = 1e-3
#: A rough part below this share acts only as a nugget, and would double the cost of evaluation.
_FAINT_SHARE = 1e-8
#: So many problems at most are in a batch, with so many entries in their kernels.
_TOGETHER, _ENTRIES_TOGETHER = 5, 2**16
#: A kernel whose loss for each run is this far above the other variant's is tuned no further.
_BEHIND = 0.2
_Item = TypeVar("_Item")


def output_groups(y: Tensor, most: int) -> Tensor:
    """For each output of y, (runs, outputs), one of `most` groups of outputs that are alike."""
    if y.shape[1] <= most:
        return torch.arange(y.shape[1], device=y.device)
    unit = torch.nn.functional.normalize(y - y.mean(0), dim=0)
    # A constant output is as near to every leader as can be, so that it never becomes one.
    likeness = [(unit.square().sum(0) == 0).to(y.dtype)]
    for _ in range(most):
        leader = torch.stack(likeness).amax(0).argmin()
        likeness.append((unit.T @ unit[:, leader]).abs())
    return torch.stack(likeness[1:]).argmax(0).unique(return_inverse=True)[1]


class KernelProblem:
    """One group of outputs in one fold.

    Its parameters are (`VARIANTS`, entries): for each input the logarithms of its scale and of its
    waves' scale, and its warp; then the waves' decay, the logit of the rough share, and the
    logarithms of the rough rate and of the nugget; then each output's bend.

    Args:
        labels: Each input's count of labels; 0 for a number.
        t: Positions, (inputs, runs).
        y: The group's outputs within [0, 1], (runs, outputs).
        likely_runs: How many of the first runs the likelihood is taken from.
    """

    def __init__(self, labels: Sequence[int], t: Tensor, y: Tensor, likely_runs: int) -> None:
        waves = min(_MOST_WAVES, max(_FEWEST_WAVES, _ALL_WAVES // len(labels)))
        self.features = Features.for_inputs(labels, waves, t.device)
        self.t, self.y, self.likely_runs = t, y, min(likely_runs, len(y))
        self.sizes = [len(t)] * 3 + [1] * 4 + [y.shape[1]]
        self.fixed = self.features.fixed(t[:, :likely_runs])
        self.bent = y.new_tensor([0.0, 1.0])[:, None]
        self.limits = [
            self._packed(-18, -20, -8, 0, -30, -5, -35, -10),
            self._packed(5, 3, 8, 5, 30, 8, 3, 10),
        ]

    def _packed(self, *values: float) -> Tensor:
        entries = [v for v, size in zip(values, self.sizes, strict=True) for _ in range(size)]
        return self.y.new_tensor(entries)

    def start(self) -> Tensor:
        """A smooth kernel in which every input matters a little, and a bend against the skew."""
        size = -math.log(len(self.t)) / 2
        start = self._packed(size, size - 1.2, 0, _WAVE_DECAY[0], 0, LOG_RATE[0], -5, 0)
        centred = self.y - self.y.mean(0)
        skew = centred.pow(3).mean(0) / centred.square().mean(0).pow(1.5)
        start[-len(skew) :] = skew.nan_to_num(0).clamp(-2, 2)
        return start.repeat(len(VARIANTS), 1)

    def scales(self, line: Tensor, wave: Tensor, decay: Tensor) -> Tensor:
        kind, owner, frequency = self.features.table
        waves = wave[:, owner] - decay * frequency.clamp(min=1).to(decay.dtype).log()
        return torch.where(kind == WAVE, waves, line[:, owner]).exp()

    def towards_more_noise(self) -> Tensor:
        """A gradient that leads away from a singular kernel."""
        return self._packed(0, 0, 0, 0, 0, 0, -1, 0)

    def solved(self, parameters: Tensor, variant: int) -> tuple[GaussianProcess, Tensor]:
        """The process on all the runs, and each run's prediction from the others."""
        own = parameters[variant, None].split(self.sizes, 1)
        line, wave, strength, decay, share, rate, nugget, bend = own
        nugget, bend = nugget[0].exp() + JITTER * len(self.y), bend[0] * self.bent[variant]
        scales, share, rate = self.scales(line, wave, decay), share[0].sigmoid(), rate[0].exp()
        scales = scales * (scales.square() > NEGLIGIBLE * nugget)
        faint = share < (NEGLIGIBLE * nugget).clamp(min=_FAINT_SHARE)
        nugget, share = nugget + 0.01 * share * faint, (share * ~faint).masked_fill(share > 0.99, 1)
        features = torch.cat(
            [self.features.warped(self.t, strength[0]), self.features.fixed(self.t)]
        )
        scaled = (features * scales.T)[None, scales[0] > 0]
        kernel = KernelMatrix.regular(scaled, share, rate, nugget)
        h = warp(self.y, bend)[None]
        coefficients, mean = kernel.solve(h)
        process = GaussianProcess(
            centres=self.t,
            table=self.features.table,
            scales=scales,
            strength=strength,
            rough_share=share,
            rough_rate=rate,
            kernel=torch.zeros_like(bend, dtype=torch.int64),
            coefficients=coefficients[0],
            mean=mean[0, 0],
            bend=bend,
        )
        return process, unwarp(kernel.leave_one_out(h, coefficients)[0], bend, BEND_REACH)


class KernelBatch:
    """Problems of one shape, tuned side by side, as a small one is mostly Python's overhead."""

    def __init__(self, problems: Sequence[KernelProblem]) -> None:
        first, count = problems[0], problems[0].likely_runs
        self.problems, self.likely_runs, self.limits = problems, count, first.limits
        self.towards_more_noise = first.towards_more_noise
        parts = [
            (own.t[own.features.lines[0], :count], own.y[:count], own.fixed) for own in problems
        ]
        self.t, self.y, self.fixed = (
            torch.stack(each).repeat_interleave(len(VARIANTS), 0)
            for each in zip(*parts, strict=True)
        )
        self.bent = first.bent.repeat(len(problems), 1)
        self.running = torch.arange(len(self.y), device=self.y.device)

    def start(self) -> Tensor:
        return torch.cat([own.start() for own in self.problems])

    def drop_losers(self, losses: Tensor) -> None:
        """Once. From then on their loss is infinite, and costs nothing."""
        pairs = losses.view(-1, len(VARIANTS))
        behind = pairs > pairs.amin(1, keepdim=True) + _BEHIND * self.likely_runs
        self.running = (~behind).flatten().nonzero()[:, 0]
        self.t, self.y, self.fixed, self.bent = (
            each[self.running] for each in (self.t, self.y, self.fixed, self.bent)
        )

    def loss(self, parameters: Tensor) -> Tensor:
        """Minus the logarithm of the posterior density, (problems x `VARIANTS`,)."""
        found = self._loss(parameters.index_select(0, self.running))
        return found.new_full((len(parameters),), torch.inf).index_copy(0, self.running, found)

    def _loss(self, parameters: Tensor) -> Tensor:
        first, y = self.problems[0], self.y
        line, wave, strength, decay, share, rate, nugget, bend = parameters.split(first.sizes, 1)
        lines, bend = warp(self.t, strength[:, first.features.lines[0], None]), bend * self.bent
        likelihood = ProfileLikelihood.apply(
            torch.cat([lines - 0.5, self.fixed], dim=1)
            * first.scales(line, wave, decay)[..., None],
            share[:, 0].sigmoid(),
            rate[:, 0].exp(),
            nugget[:, 0].exp() + JITTER * self.likely_runs,
            warp(y, bend[:, None]),
        )
        stretch = warp_slope(y, bend[:, None]).log().sum(1).mean(1)
        sparsity = (LINE_PENALTY * line.exp() + _WAVE_PENALTY * wave.exp()).sum(1)
        normal = squared_scores(strength, _STRENGTH).sum(1) + squared_scores(bend, BEND).mean(1)
        normal += (squared_scores(decay, _WAVE_DECAY) + squared_scores(rate, LOG_RATE))[:, 0]
        return likelihood - stretch + sparsity + normal / 2


def in_batches(
    items: Iterable[_Item], shape: Callable[[_Item], tuple[int, ...]], entries: int
) -> list[list[_Item]]:
    """Those of one shape, which starts with the runs, with so many entries in their kernels."""
    alike = defaultdict(list)
    for each in items:
        alike[shape(each)].append(each)
    return [
        own[first : first + most]
        for (runs, *_), own in alike.items()
        for most in [max(1, min(_TOGETHER, entries // runs**2))]
        for first in range(0, len(own), most)
    ]


def batches(problems: Iterable[KernelProblem]) -> list[KernelBatch]:
    alike = in_batches(problems, lambda own: (own.likely_runs, own.y.shape[1]), _ENTRIES_TOGETHER)
    return [*map(KernelBatch, alike)]


def squared_scores(values: Tensor, prior: tuple[float, float]) -> Tensor:
    return ((values - prior[0]) / prior[1]).square()


def joined_groups(processes: Sequence[GaussianProcess], groups: Tensor) -> GaussianProcess:
    """One process for all outputs, from that of each group."""
    order = groups.argsort(stable=True).argsort()

    def each(name: str) -> list[Tensor]:
        return [process.get_buffer(name) for process in processes]

    return GaussianProcess(
        centres=processes[0].centres,
        table=processes[0].table,
        kernel=groups,
        **{n: torch.cat(each(n)) for n in ("scales", "strength", "rough_share", "rough_rate")},
        **{n: torch.cat(each(n), dim=-1)[..., order] for n in ("coefficients", "mean", "bend")},
    )
