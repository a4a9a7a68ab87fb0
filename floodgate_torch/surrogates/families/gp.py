"""The family `gp`: posterior means of Gaussian processes. docs/surrogates.md describes them.

Outputs that are alike form a group and share a kernel. Each group is fitted in two variants, a
simple one and a more flexible one, and the stack weighs the two.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from functools import cache, partial
from types import SimpleNamespace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from floodgate_torch.surrogates.devices import in_batches
from floodgate_torch.surrogates.family import Candidates, Fitted, TrainingRuns, in_threads
from floodgate_torch.surrogates.feature_model import FeatureModel, UnitRuns
from floodgate_torch.surrogates.kernel_priors import (
    Parameter,
    ParameterLayout,
    first_bend,
    kernel_constants,
    shared_prior,
    student_prior,
)
from floodgate_torch.surrogates.kernel_sum import KernelSum
from floodgate_torch.surrogates.kernel_tuning import Tuned, tune_kernels
from floodgate_torch.surrogates.kernels import (
    NEGLIGIBLE,
    KernelMatrix,
    ProfileLikelihood,
)
from floodgate_torch.surrogates.positions import WAVE, Features, unwarp, warp, warp_with_log_slope


class _Variant(NamedTuple):
    """One of the two processes.

    Attributes:
        name: Its name in a stack.
        bent: Whether it bends its outputs.
        most_wavy_inputs: With more inputs it has no waves, which would mostly fit noise.
        first_log_scale: That of all the inputs together. Without waves it must start higher, or an
            input whose effect has no slope would be switched off before that effect showed.
    """

    name: str
    bent: bool
    most_wavy_inputs: float
    first_log_scale: float


_VARIANTS = (
    _Variant("gp", bent=False, most_wavy_inputs=6, first_log_scale=0.3),
    _Variant("bent_gp", bent=True, most_wavy_inputs=math.inf, first_log_scale=0.0),
)
#: The most steps of a kernel with waves, and of one without.
_WAVY_STEPS = 50
_PLAIN_STEPS = 20
#: See `shared_prior`.
_NOISE_PRICE = 0.15
#: The runs in the likelihood, for one output and for many. Its cost grows with their cube.
_MOST_LIKELIHOOD_RUNS = 600
_FEWEST_LIKELIHOOD_RUNS = 300
#: So many groups of outputs get a kernel each; more if runs are few, when they cost little.
_USUAL_GROUPS = 8
_MOST_GROUPS = 32
#: A few inputs get many waves each, and more inputs share about so many in all.
_MOST_WAVES = 24
_FEWEST_WAVES = 2
_ALL_WAVES = 150
#: An input's scale is divided between its waves and its line. The logit of the waves' share is a
#: typical one, with a Laplace prior, and a departure, with a `student_prior`.
_TYPICAL_WAVE_LOGIT = -1.3
_TYPICAL_WAVE_PENALTY = 0.5
_WAVE_SPREAD = 0.5
#: The rate of an exponential prior on the waves' scales. Large ones would make the kernel ragged.
_WAVE_PENALTY = 10.0
#: A normal prior on the power by which the scales fall with the frequency.
_WAVE_DECAY = 1.5
_WAVE_DECAY_DEVIATION = 1.0
#: A rough part below this share acts only as a nugget, and would double the cost of evaluation.
_FAINT_SHARE = 1e-8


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
        scaled = UnitRuns.of(folds)
        # All folds have the same inputs, so kernels of one form can share a batch.
        form_of = cache(partial(_KernelForm, scaled[0]))
        groups = [_output_groups(runs, form_of) for runs in scaled]
        context = folds[0].context
        problems = [group for fold_groups in groups for group in fold_groups]
        tuned, losses = tune_kernels(problems, _Loss, context, "Training Gaussian processes")
        if context.log:
            context.log.kernel_losses(losses)
        batches = in_batches(
            problems, lambda group: (len(group.y) ** 2, group.form), scaled[0].device
        )
        solutions: dict[_OutputGroup, _Solution] = {}
        solve = partial(_solve, tuned)
        for solved in in_threads(context, solve, batches, "Solving Gaussian processes"):
            solutions |= solved
        candidates: list[Candidates] = [{} for _ in folds]
        for runs, fold_groups, fold_candidates in zip(scaled, groups, candidates, strict=True):
            for variant in _VARIANTS:
                parts = [group for group in fold_groups if group.variant == variant]
                candidate = cls.candidate(runs, *_joined(parts, solutions))
                candidate.predictor.steps = max(tuned[part].steps for part in parts)
                fold_candidates[variant.name] = candidate
        return candidates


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


class _KernelForm:
    """The features and the parameters of a kernel for so many outputs, with or without waves.

    Attributes:
        log_frequencies: The logarithm of each wave's frequency, and 0 for the other features.
        sides: 1 for each wave, and -1 for the other features.
    """

    def __init__(self, runs: UnitRuns, wavy: bool, outputs: int) -> None:
        inputs = len(runs.t)
        waves = min(_MOST_WAVES, max(_FEWEST_WAVES, _ALL_WAVES // inputs))
        self.wavy = wavy
        self.basis = Features.for_inputs(runs.label_counts, waves * wavy, runs.device)
        kind, _, frequency = self.basis.table
        self.log_frequencies = torch.where(kind == WAVE, frequency, 1).to(runs.t).log()
        self.sides = torch.where(kind == WAVE, 1, -1).to(runs.t)
        of_waves = {
            "typical_wave_departure": Parameter(1, 0, -20, 6, penalty=_TYPICAL_WAVE_PENALTY),
            "wave_departures": Parameter(inputs, 0, -20, 20),
            "wave_decay": Parameter(
                1, _WAVE_DECAY, 0, 5, mean=_WAVE_DECAY, deviation=_WAVE_DECAY_DEVIATION
            ),
        }
        self.layout = ParameterLayout(runs.warp_limits, outputs, **(of_waves if wavy else {}))

    def scales(self, named: SimpleNamespace) -> tuple[Tensor, Tensor | float]:
        """Give each feature's inverse length, (kernels, features), and the waves' prior.

        That is minus the log-density of their parameters, (kernels,).
        """
        owners = self.basis.owners
        log_scales = named.log_scales[:, owners]
        if not self.wavy:
            return log_scales.exp(), 0.0
        logits = _TYPICAL_WAVE_LOGIT + named.typical_wave_departure + named.wave_departures
        decayed = log_scales.addcmul(named.wave_decay, self.log_frequencies, value=-1)
        prior = student_prior(named.wave_departures, _WAVE_SPREAD)
        prior = prior.add(named.log_scales.exp() * logits.sigmoid(), alpha=_WAVE_PENALTY)
        return decayed.exp() * (logits[:, owners] * self.sides).sigmoid(), prior.sum(1)


def _output_groups(
    runs: UnitRuns, form_of: Callable[[bool, int], _KernelForm]
) -> list["_OutputGroup"]:
    """Group a fold's outputs, and give each group once for each variant."""
    count, outputs = runs.y.shape
    likelihood_runs = max(_FEWEST_LIKELIHOOD_RUNS, int(_MOST_LIKELIHOOD_RUNS / outputs**0.5))
    affordable = int(_USUAL_GROUPS * max(1, _FEWEST_LIKELIHOOD_RUNS / count))
    numbers = group_numbers(runs.y, min(_MOST_GROUPS, affordable))
    members = [(numbers == number).nonzero()[:, 0] for number in numbers.unique()]
    groups = []
    for variant in _VARIANTS:
        for number, columns in enumerate(members):
            form = form_of(len(runs.t) <= variant.most_wavy_inputs, len(columns))
            groups.append(
                _OutputGroup(runs, variant, form, columns, number, min(likelihood_runs, count))
            )
    return groups


class _OutputGroup:
    """Some outputs of one fold, which share a kernel in one variant. It is a `KernelProblem`."""

    least_gain = 0.007

    def __init__(
        self,
        runs: UnitRuns,
        variant: _Variant,
        form: _KernelForm,
        outputs: Tensor,
        number: int,
        likelihood_runs: int,
    ) -> None:
        self.variant = variant
        self.form = form
        self.layout = form.layout
        self.race: Hashable = (runs, number)
        self.outputs = outputs
        self.likelihood_runs = likelihood_runs
        self.most_steps = _WAVY_STEPS if form.wavy else _PLAIN_STEPS
        self.t = runs.t
        self.y = runs.y[:, outputs]

    def start(self) -> Tensor:
        start = self.layout.start[None].clone()
        named = self.layout.named(start)
        named.log_scales += self.variant.first_log_scale
        named.typical_log_scale += self.variant.first_log_scale
        if self.variant.bent:
            named.bend[:] = first_bend(self.y)
        return start


class _Solution(NamedTuple):
    """The fields of a `GaussianProcess` that belong to one kernel, and those of its outputs.

    The latter have the outputs on their last axis. They include `left_out`, each run's prediction
    from the others.
    """

    of_kernel: dict[str, Tensor]
    of_outputs: dict[str, Tensor]


def _solve(tuned: dict[Any, Tuned], groups: list[_OutputGroup]) -> dict[_OutputGroup, _Solution]:
    """Condition some tuned kernels of one form on all their runs, which are equally many."""
    form = groups[0].form
    named = form.layout.named(torch.cat([tuned[group].parameters for group in groups]))
    share, rate, nugget = kernel_constants(named, len(groups[0].y))
    scales, _ = form.scales(named)
    scales = scales * (scales.square() > NEGLIGIBLE * nugget[:, None])
    faint = share < (NEGLIGIBLE * nugget).clamp(min=_FAINT_SHARE)
    nugget = nugget + 0.01 * share * faint
    share = (share * ~faint).masked_fill(share > 0.99, 1)
    parts = form.basis.in_two_parts(torch.stack([group.t for group in groups], dim=1))
    coordinates = form.basis.of_two_parts(*parts, named.strength) * scales[..., None]
    y = warp(torch.stack([group.y for group in groups]), named.bend[:, None])
    kernel = KernelMatrix.regular(coordinates, share, rate, nugget, y)
    coefficients, mean = kernel.solve(y)
    of_kernel = {
        "scales": scales,
        "strength": named.strength,
        "rough_share": share,
        "rough_rate": rate,
    }
    of_outputs = {
        "coefficients": coefficients,
        "mean": mean[:, 0],
        "bend": named.bend,
        "left_out": unwarp(kernel.leave_one_out(y, coefficients), named.bend[:, None]),
    }
    return {
        group: _Solution(
            {name: values[place] for name, values in of_kernel.items()},
            {name: values[place] for name, values in of_outputs.items()},
        )
        for place, group in enumerate(groups)
    }


def _joined(
    groups: list[_OutputGroup], solutions: dict[_OutputGroup, _Solution]
) -> tuple[GaussianProcess, Tensor]:
    """Join one variant of a fold's groups into a process, and predict the runs left out."""
    by_kernel, by_output = zip(*(solutions[group] for group in groups), strict=True)
    order = torch.cat([group.outputs for group in groups]).argsort()
    kernels = [torch.full_like(group.outputs, number) for number, group in enumerate(groups)]
    fields = {name: torch.stack([part[name] for part in by_kernel]) for name in by_kernel[0]}
    for name in by_output[0]:
        fields[name] = torch.cat([part[name] for part in by_output], dim=-1)[..., order]
    left_out = fields.pop("left_out")
    table = groups[0].form.basis.table
    kernel = torch.cat(kernels)[order]
    return GaussianProcess(centres=groups[0].t, table=table, kernel=kernel, **fields), left_out


class _Loss:
    """The `Loss` of some groups of one form, on so many of their first runs.

    Attributes:
        lines, unwarped, y: The numeric inputs' positions, the other features, and the outputs.
        bent: Whether each kernel bends its outputs, (kernels, 1, 1); None if none does.
    """

    def __init__(self, groups: Sequence[_OutputGroup], runs: int, dtype: torch.dtype) -> None:
        self.runs = runs
        self.dtype = dtype
        self.form = groups[0].form
        t = torch.stack([group.t[:, :runs] for group in groups], dim=1)
        self.lines, self.unwarped = self.form.basis.in_two_parts(t)
        self.y = torch.stack([group.y[:runs] for group in groups])
        bent = [group.variant.bent for group in groups]
        self.bent = t.new_tensor(bent)[:, None, None] if any(bent) else None

    def __call__(self, parameters: Tensor) -> Tensor:
        named = self.form.layout.named(parameters)
        scales, wave_prior = self.form.scales(named)
        features = self.form.basis.of_two_parts(self.lines, self.unwarped, named.strength)
        coordinates = (features * scales[..., None]).to(self.dtype)
        constants = kernel_constants(named, self.runs)
        prior = shared_prior(named, self.runs, _NOISE_PRICE) + wave_prior
        if self.bent is None:
            return ProfileLikelihood.apply(coordinates, *constants, self.y) + prior
        y, log_slopes = warp_with_log_slope(self.y, named.bend[:, None] * self.bent)
        likelihood = ProfileLikelihood.apply(coordinates, *constants, y)
        return (likelihood + prior).sub(log_slopes.sum((1, 2)), alpha=1 / y.shape[2])
