"""The family `gp`: posterior means of Gaussian processes. docs/surrogates.md describes them.

Outputs that are alike form a group and share a kernel. Each group is fitted in two variants, with
its outputs as they are and with them bent by a learned logarithm, and the stack weighs the two.
"""

import math
from collections.abc import Sequence
from types import SimpleNamespace

import torch
from torch import Tensor

from floodgate_torch.surrogates.family import Candidates, Fitted, TrainingRuns, for_each_fold
from floodgate_torch.surrogates.feature_model import FeatureModel, UnitRuns
from floodgate_torch.surrogates.kernels import (
    BEND_PRIOR,
    LINE_PENALTY,
    LOG_NUGGET,
    LOG_RATE_PRIOR,
    LOGIT_SHARE,
    NEGLIGIBLE,
    TUNING_STEPS,
    KernelMatrix,
    KernelSum,
    Parameter,
    ParameterLayout,
    ProfileLikelihood,
    in_batches,
    kernel_constants,
    squared_scores,
    tune_kernels,
)
from floodgate_torch.surrogates.positions import WAVE, Features, unwarp, warp, warp_slope

#: The two variants, by their names in a stack.
_VARIANTS = ("gp", "bent_gp")
_FIRST_STEP = 0.2
#: After so many steps, a variant whose loss for each run is this far behind is tuned no further.
_TRIAL_STEPS = 20
_BEHIND = 0.2
#: The runs in the likelihood, for one output and for many. Its cost grows with their cube.
_MOST_LIKELIHOOD_RUNS = 600
_FEWEST_LIKELIHOOD_RUNS = 300
#: So many groups of outputs get a kernel each; more if runs are few, when they cost little.
_USUAL_GROUPS = 8
_MOST_GROUPS = 32
#: A few inputs get many waves each, and more inputs share about so many in all.
_MOST_WAVES = 24
_FEWEST_WAVES = 4
_ALL_WAVES = 200
#: The rate of the exponential prior that switches off the waves that the runs do not ask for.
_WAVE_PENALTY = 5.0
#: Normal priors, as a mean and a standard deviation.
_STRENGTH_PRIOR = (0.0, 1.5)
_WAVE_DECAY_PRIOR = (1.5, 1.0)
#: A rough part below this share acts only as a nugget, and would double the cost of evaluation.
_FAINT_SHARE = 1e-8
_ENTRIES_IN_A_BATCH = 2**16


class GaussianProcess(Fitted):
    """Kernels, of which each output uses one.

    Attributes:
        centres: The positions of the training runs, (inputs, runs).
        table: That of the `Features`.
        scales: Each feature's inverse length, (kernels, features). One of 0 is not computed.
        strength: That of each input's warp, (kernels, inputs).
        rough_share, rough_rate: (kernels,).
        kernel: Each output's kernel, (outputs,).
        coefficients: The weights of the training runs, (runs, outputs).
        mean, bend: The constant, and the strength of the warp of the output, (outputs,).
    """

    centres: Tensor
    table: Tensor
    scales: Tensor
    strength: Tensor
    rough_share: Tensor
    rough_rate: Tensor
    kernel: Tensor
    coefficients: Tensor
    mean: Tensor
    bend: Tensor

    def parts(self, label_counts: Sequence[int], wanted: Tensor) -> list[KernelSum]:
        kernels = self.kernel[wanted]
        return [
            self._part(kernel, wanted[kernels == kernel]) for kernel in kernels.unique().tolist()
        ]

    def _part(self, kernel: int, outputs: Tensor) -> KernelSum:
        used = self.scales[kernel] > 0
        basis = Features(self.table[:, used])
        scales = self.scales[kernel, used, None]
        bend = self.bend[outputs]
        return KernelSum(
            outputs=outputs,
            basis=basis,
            strength=self.strength[kernel],
            scales=scales,
            centres=basis(self.centres, self.strength[kernel]) * scales,
            rough_share=float(self.rough_share[kernel]),
            rough_rate=float(self.rough_rate[kernel]),
            coefficients=self.coefficients[:, outputs].contiguous(),
            mean=self.mean[outputs],
            bend=bend if bend.any() else None,
        )


class GpModel(FeatureModel):
    function_type = GaussianProcess

    @classmethod
    def candidates(
        cls, folds: Sequence[TrainingRuns], so_far: Sequence[Candidates]
    ) -> list[Candidates]:
        """Tune the kernels of all folds side by side, and then solve each on all its runs."""
        groups = [_output_groups(UnitRuns.of(runs)) for runs in folds]
        batches = [
            _GroupBatch(batch)
            for batch in in_batches(
                (group for fold_groups in groups for group in fold_groups),
                lambda group: (group.likelihood_runs, len(group.outputs)),
                _ENTRIES_IN_A_BATCH,
            )
        ]
        context = folds[0].context
        best, losses = tune_kernels(batches, context, "Training Gaussian processes", _FIRST_STEP)
        if context.log:
            context.log.kernel_losses(losses.tolist())
        tuned: dict[_OutputGroup, Tensor] = {}
        for batch, parameters in zip(batches, best, strict=True):
            tuned.update(zip(batch.groups, parameters.split(len(_VARIANTS)), strict=True))

        def solve(fold: int) -> Candidates:
            runs = UnitRuns.of(folds[fold])
            candidates = {}
            for variant, name in enumerate(_VARIANTS):
                parameters = [tuned[group][variant, None] for group in groups[fold]]
                process, left_out = _solved(runs, groups[fold], parameters, bent=bool(variant))
                candidates[name] = cls.candidate(runs, process, left_out)
                candidates[name].predictor.steps = TUNING_STEPS
            return candidates

        return for_each_fold(folds, solve, "Solving Gaussian processes")


def group_numbers(y: Tensor, most: int) -> Tensor:
    """Put each output of y, (runs, outputs), in one of `most` groups of outputs that are alike."""
    if y.shape[1] <= most:
        return torch.arange(y.shape[1], device=y.device)
    unit = torch.nn.functional.normalize(y - y.mean(0), dim=0)
    # A constant output is as near to every leader as can be, so that it never becomes one.
    likeness = [(unit.square().sum(0) == 0).to(y.dtype)]
    for _ in range(most):
        leader = torch.stack(likeness).amax(0).argmin()
        likeness.append((unit.T @ unit[:, leader]).abs())
    return torch.stack(likeness[1:]).argmax(0).unique(return_inverse=True)[1]


def _output_groups(runs: UnitRuns) -> list["_OutputGroup"]:
    count, outputs = runs.y.shape
    likelihood_runs = max(_FEWEST_LIKELIHOOD_RUNS, int(_MOST_LIKELIHOOD_RUNS / outputs**0.5))
    affordable = int(_USUAL_GROUPS * max(1, _FEWEST_LIKELIHOOD_RUNS / count))
    numbers = group_numbers(runs.y, min(_MOST_GROUPS, affordable))
    waves = min(_MOST_WAVES, max(_FEWEST_WAVES, _ALL_WAVES // len(runs.t)))
    basis = Features.for_inputs(runs.label_counts, waves, runs.device)
    return [
        _OutputGroup(runs, basis, (numbers == number).nonzero()[:, 0], min(likelihood_runs, count))
        for number in numbers.unique()
    ]


class _OutputGroup:
    """Some outputs of one fold, and the parameters of the kernel that they share."""

    def __init__(
        self, runs: UnitRuns, basis: Features, outputs: Tensor, likelihood_runs: int
    ) -> None:
        self.basis = basis
        self.outputs = outputs
        self.likelihood_runs = likelihood_runs
        self.t = runs.t
        self.y = runs.y[:, outputs]
        inputs = len(runs.t)
        # The kernel starts smooth, and every input matters a little.
        log_scale = -math.log(inputs) / 2
        self.layout = ParameterLayout(
            self.y,
            log_line_scale=Parameter(inputs, log_scale, -18, 5),
            log_wave_scale=Parameter(inputs, log_scale - 1.2, -20, 3),
            strength=Parameter(inputs, 0, -8, 8),
            wave_decay=Parameter(1, _WAVE_DECAY_PRIOR[0], 0, 5),
            logit_share=LOGIT_SHARE,
            log_rate=Parameter(1, LOG_RATE_PRIOR[0], -5, 8),
            log_nugget=LOG_NUGGET,
            bend=Parameter(len(outputs), 0, -10, 10),
        )

    def start(self) -> Tensor:
        """Give the first parameters of both variants, with a bend against each output's skew."""
        start = self.layout.start.repeat(len(_VARIANTS), 1)
        centred = self.y - self.y.mean(0)
        skew = centred.pow(3).mean(0) / centred.square().mean(0).pow(1.5)
        self.layout.named(start).bend[:] = skew.nan_to_num(0).clamp(-2, 2)
        return start

    def scales(self, named: SimpleNamespace) -> Tensor:
        """Give each feature's inverse length, (kernels, features)."""
        kind, owner, frequency = self.basis.table
        decay = named.wave_decay * frequency.clamp(min=1).to(self.y.dtype).log()
        waves = named.log_wave_scale[:, owner] - decay
        return torch.where(kind == WAVE, waves, named.log_line_scale[:, owner]).exp()

    def solve(self, parameters: Tensor, bent: bool) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        """Condition one variant, (1, entries), on all the runs.

        Returns:
            The fields of a `GaussianProcess` that belong to the kernel. Then those that belong to
            its outputs, and `left_out`, each run's prediction from the others.
        """
        named = self.layout.named(parameters)
        share, rate, nugget = kernel_constants(named, len(self.y))
        scales = self.scales(named)
        scales = scales * (scales.square() > NEGLIGIBLE * nugget)
        faint = share < (NEGLIGIBLE * nugget).clamp(min=_FAINT_SHARE)
        nugget = nugget + 0.01 * share * faint
        share = (share * ~faint).masked_fill(share > 0.99, 1)
        coordinates = self.basis(self.t, named.strength[0]) * scales.T
        bend = named.bend[0] * bent
        y = warp(self.y, bend)[None]
        kernel = KernelMatrix.regular(coordinates[None, scales[0] > 0], share, rate, nugget, y)
        coefficients, mean = kernel.solve(y)
        left_out = unwarp(kernel.leave_one_out(y, coefficients)[0], bend)
        return (
            {
                "scales": scales,
                "strength": named.strength,
                "rough_share": share,
                "rough_rate": rate,
            },
            {
                "coefficients": coefficients[0],
                "mean": mean[0, 0],
                "bend": bend,
                "left_out": left_out,
            },
        )


def _solved(
    runs: UnitRuns, groups: list[_OutputGroup], parameters: list[Tensor], bent: bool
) -> tuple[GaussianProcess, Tensor]:
    """Join one variant of every group into a process, and predict the runs left out."""
    solutions = (group.solve(row, bent) for group, row in zip(groups, parameters, strict=True))
    by_kernel, by_output = zip(*solutions, strict=True)
    order = torch.cat([group.outputs for group in groups]).argsort()
    kernels = [torch.full_like(group.outputs, number) for number, group in enumerate(groups)]
    fields = {name: torch.cat([part[name] for part in by_kernel]) for name in by_kernel[0]}
    for name in by_output[0]:
        fields[name] = torch.cat([part[name] for part in by_output], dim=-1)[..., order]
    left_out = fields.pop("left_out")
    process = GaussianProcess(
        centres=runs.t, table=groups[0].basis.table, kernel=torch.cat(kernels)[order], **fields
    )
    return process, left_out


class _GroupBatch:
    """Both variants of some groups of one shape, as a `KernelBatch`.

    Attributes:
        running: The kernels that are still tuned. The data below are for those alone.
        lines, unwarped, y: The numeric inputs' positions, the other features, and the outputs.
        bent: 1 for a variant whose outputs are bent, and otherwise 0, (kernels, 1).
    """

    def __init__(self, groups: Sequence[_OutputGroup]) -> None:
        self.groups = groups
        self.layout = groups[0].layout
        self.likelihood_runs = count = groups[0].likelihood_runs
        self.basis = groups[0].basis
        twice = [group for group in groups for _ in _VARIANTS]
        self.lines = torch.stack([group.t[self.basis.numeric, :count] for group in twice])
        self.unwarped = torch.stack([self.basis.unwarped(group.t[:, :count]) for group in twice])
        self.y = torch.stack([group.y[:count] for group in twice])
        self.running = torch.arange(len(twice), device=self.y.device)
        self.bent = (self.running[:, None] % len(_VARIANTS)).to(self.y)

    def start(self) -> Tensor:
        return torch.cat([group.start() for group in self.groups])

    def review(self, step: int, lowest_losses: Tensor) -> None:
        """Stop tuning the variants that are far behind. Their loss is infinite from then on."""
        if step != _TRIAL_STEPS:
            return
        pairs = lowest_losses.view(-1, len(_VARIANTS))
        behind = pairs > pairs.amin(1, keepdim=True) + _BEHIND * self.likelihood_runs
        self.running = running = (~behind).flatten().nonzero()[:, 0]
        self.lines = self.lines[running]
        self.unwarped = self.unwarped[running]
        self.y = self.y[running]
        self.bent = self.bent[running]

    def loss(self, parameters: Tensor) -> Tensor:
        named = self.layout.named(parameters.index_select(0, self.running))
        lines = warp(self.lines, named.strength[:, self.basis.numeric, None])
        bend = named.bend * self.bent
        likelihood = ProfileLikelihood.apply(
            torch.cat([lines - 0.5, self.unwarped], dim=1)
            * self.groups[0].scales(named)[..., None],
            *kernel_constants(named, self.likelihood_runs),
            warp(self.y, bend[:, None]),
        )
        log_jacobian = warp_slope(self.y, bend[:, None]).log().sum(1).mean(1)
        sizes = (
            LINE_PENALTY * named.log_line_scale.exp() + _WAVE_PENALTY * named.log_wave_scale.exp()
        )
        scores = squared_scores(named.strength, _STRENGTH_PRIOR).sum(1)
        scores = scores + squared_scores(bend, BEND_PRIOR).mean(1)
        decay_scores = squared_scores(named.wave_decay, _WAVE_DECAY_PRIOR)
        scores += (decay_scores + squared_scores(named.log_rate, LOG_RATE_PRIOR))[:, 0]
        losses = likelihood - log_jacobian + sizes.sum(1) + scores / 2
        return losses.new_full((len(parameters),), torch.inf).index_copy(0, self.running, losses)
