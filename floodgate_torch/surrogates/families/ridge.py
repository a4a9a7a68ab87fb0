"""The family `ridge`: Gaussian processes with two learned directions, for outputs on a slant.

The directions start from those in which the best candidate so far changes most.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from types import SimpleNamespace
from typing import NamedTuple

import torch
from torch import Tensor

from floodgate_torch.surrogates.family import Candidates, Fitted, TrainingRuns, in_threads
from floodgate_torch.surrogates.feature_model import FeatureModel, UnitRuns
from floodgate_torch.surrogates.kernel_priors import (
    Parameter,
    ParameterLayout,
    first_bend,
    kernel_constants,
    shared_prior,
    warp_penalty,
)
from floodgate_torch.surrogates.kernel_sum import KernelSum
from floodgate_torch.surrogates.kernel_tuning import tune_kernels
from floodgate_torch.surrogates.kernels import (
    NEGLIGIBLE,
    KernelMatrix,
    ProfileLikelihood,
)
from floodgate_torch.surrogates.positions import Features, unwarp, warp, warp_with_log_slope

#: The length of each direction at the start, over the spread of a feature.
_FIRST_LENGTHS = (0.5, 0.15)
_DIRECTIONS = len(_FIRST_LENGTHS)
#: The rate of the Laplace prior on the directions' entries and the steps' heights, for each input.
#: A direction among many inputs could otherwise be fitted to anything.
_PENALTY = 0.7
#: The first step of an entry of a direction, in multiples of that prior's scale.
_FIRST_STEP = 0.3
#: See `shared_prior`.
_NOISE_PRICE = 0.4
#: The likelihood and the first directions come from at most so many runs.
_LIKELIHOOD_RUNS = 400
#: A run's error counts at most this many times for the say that it had in the parameters.
_MOST_INFLATION = 5
#: The unit of a run's depth beyond a floor or a ceiling, as a share of the output's range.
_DEPTH_UNIT = 0.1


class Ridges(NamedTuple):
    """Maps features, (..., features, n), to the coordinates in which the kernel is round.

    Those are each feature scaled, the distance along each direction, and a soft step in each such
    distance, which lets the output change faster in one place.

    Attributes:
        scales: (..., features).
        directions: (..., directions, features).
        offsets, sharpness, heights: Those of the steps, (..., directions).
    """

    scales: Tensor
    directions: Tensor
    offsets: Tensor
    sharpness: Tensor
    heights: Tensor

    def __call__(self, features: Tensor) -> Tensor:
        scaled = features * self.scales[..., None]
        return torch.cat([scaled, self.with_steps(self.directions @ features)], dim=-2)

    def with_steps(self, distances: Tensor) -> Tensor:
        slopes = (distances - self.offsets[..., None]) * self.sharpness[..., None]
        return torch.cat([distances, slopes.tanh() * self.heights[..., None]], dim=-2)


class RidgeProcess(Fitted):
    """A process for each of some outputs. The others are left at the low end of their range.

    Attributes:
        outputs: Which outputs those are. All else is as in `Ridges` and `GaussianProcess`, with an
            entry on the first axis for each of them, but for the `centres` and the `table`.
    """

    outputs: Tensor
    centres: Tensor
    table: Tensor
    strength: Tensor
    scales: Tensor
    directions: Tensor
    offsets: Tensor
    sharpness: Tensor
    heights: Tensor
    rough_share: Tensor
    rough_rate: Tensor
    coefficients: Tensor
    mean: Tensor
    bend: Tensor

    def parts(self, label_counts: Sequence[int], wanted: Tensor) -> list["RidgeSum"]:
        return [
            self._part(row) for row in torch.isin(self.outputs, wanted).nonzero()[:, 0].tolist()
        ]

    def _part(self, row: int) -> "RidgeSum":
        used = (self.scales[row] > 0) | self.directions[row].any(0)
        basis = Features(self.table[:, used])
        ridges = Ridges(
            self.scales[row, used],
            self.directions[row][:, used],
            self.offsets[row],
            self.sharpness[row],
            self.heights[row],
        )
        return RidgeSum(
            outputs=self.outputs[row, None],
            basis=basis,
            strength=self.strength[row],
            scales=1.0,
            centres=ridges(basis(self.centres, self.strength[row])),
            rough_share=float(self.rough_share[row]),
            rough_rate=float(self.rough_rate[row]),
            coefficients=self.coefficients[row, :, None],
            mean=self.mean[row, None],
            bend=self.bend[row, None],
            ridges=ridges,
        )


@dataclass(frozen=True)
class RidgeSum(KernelSum):
    """A sum in which a change of any feature also moves the last coordinates, those of `ridges`."""

    ridges: Ridges

    def coordinates(self, features: Tensor) -> Tensor:
        return self.ridges(features)

    def moving_coordinates(self, features: Tensor) -> Tensor:
        last = torch.arange(len(self.ridges.scales), len(self.centres), device=features.device)
        return torch.cat([features, last.expand(len(features), -1)], dim=1)

    def coordinate_steps(self, old: Tensor, features: Tensor, steps: Tensor) -> Tensor:
        ridges = self.ridges
        flat = steps.flatten(2)
        distances = (ridges.directions @ old).repeat(1, steps.shape[2])
        moved = distances + ridges.directions.T[features].mT @ flat
        of_ridges = ridges.with_steps(moved) - ridges.with_steps(distances)
        scaled = flat * ridges.scales[features, None]
        return torch.cat([scaled, of_ridges], dim=1).unflatten(2, steps.shape[2:])


class RidgeModel(FeatureModel):
    function_type = RidgeProcess
    member_name = "ridge"
    most_inputs = 100

    @classmethod
    def candidates(
        cls, folds: Sequence[TrainingRuns], so_far: Sequence[Candidates]
    ) -> list[Candidates]:
        """Tune the hardest outputs of all folds side by side, and then solve each."""
        scaled = UnitRuns.of(folds)
        # All folds have the same inputs, so kernels of one form can share a batch.
        form_of = cache(partial(_RidgeForm, scaled[0]))
        outputs = [
            [_Output(runs, column, earlier, form_of) for column in runs.hardest_outputs(earlier)]
            for runs, earlier in zip(scaled, so_far, strict=True)
        ]
        problems = [output for fold_outputs in outputs for output in fold_outputs]
        if not problems:
            return [{} for _ in folds]
        tuned, _ = tune_kernels(problems, _Loss, folds[0].context, "Training ridge processes")

        def solve(fold: int) -> Candidates:
            if not outputs[fold]:
                return {}
            runs = scaled[fold]
            left_out = torch.zeros_like(runs.y)
            solutions = []
            for output in outputs[fold]:
                solution, left_out[:, output.column] = output.solve(tuned[output].parameters)
                solutions.append(solution)
            fields = {name: torch.cat([part[name] for part in solutions]) for name in solutions[0]}
            process = RidgeProcess(centres=runs.t, table=problems[0].form.basis.table, **fields)
            candidate = cls.candidate(runs, process, left_out)
            candidate.predictor.steps = max(tuned[output].steps for output in outputs[fold])
            return {cls.member_name: candidate}

        return in_threads(folds[0].context, solve, range(len(folds)), "Solving ridge processes")


class _RidgeForm:
    """The features and the parameters of a ridge process.

    Where an output stops at an end of its range, a run there only shows that the process is beyond
    that end. How far is one more parameter for each run, and the output is not bent.

    Args:
        depths: How many such parameters there are; 0 for an output that stops nowhere.
    """

    def __init__(self, runs: UnitRuns, depths: int) -> None:
        inputs = len(runs.t)
        self.depths = depths
        self.basis = Features.for_inputs(runs.label_counts, 0, runs.device)
        self.penalty = _PENALTY * inputs
        entries = _DIRECTIONS * len(self.basis.owners)
        self.layout = ParameterLayout(
            runs.warp_limits,
            outputs=1,
            directions=Parameter(entries, 0, -50, 50, _FIRST_STEP / self.penalty, self.penalty),
            offsets=Parameter(_DIRECTIONS, 0, -20, 20),
            log_sharpness=Parameter(_DIRECTIONS, 0, -2, 2),
            log_heights=Parameter(_DIRECTIONS, -1.5, -18, 3),
            depths=Parameter(depths, 0, 0, 100),
        )

    def ridges(self, named: SimpleNamespace) -> Ridges:
        """Read the ridges from named parameters. Their directions are a view of those."""
        return Ridges(
            named.log_scales[:, self.basis.owners].exp(),
            named.directions.unflatten(1, (_DIRECTIONS, -1)),
            named.offsets,
            2 * named.log_sharpness.exp(),
            named.log_heights.exp(),
        )


class _Output:
    """One output of one fold. It is a `KernelProblem`, and has no rival.

    Attributes:
        sides: -1 for each run at a floor of the output, 1 at a ceiling, and otherwise 0.
        slopes: Those of the best candidate so far at the first runs, (inputs, runs).
    """

    most_steps = 50
    least_gain = 0.02

    def __init__(
        self, runs: UnitRuns, column: int, so_far: Candidates, form_of: Callable[[int], _RidgeForm]
    ) -> None:
        self.runs = runs
        self.column = column
        self.race: Hashable = (runs, column)
        self.y = y = runs.y[:, column]
        self.likelihood_runs = min(len(y), _LIKELIHOOD_RUNS)
        floor, ceiling = runs.span.limits[:, column].tolist()
        self.sides = (y >= ceiling).to(y) - (y <= floor).to(y)
        stops = floor == 0 or ceiling == 1
        self.form = form_of(self.likelihood_runs if stops else 0)
        self.layout = self.form.layout
        self.slopes = self._slopes(so_far)

    def _slopes(self, so_far: Candidates) -> Tensor:
        """Differentiate the best feature model. With none, take the covariance with the output."""
        t = self.runs.t[:, :_LIKELIHOOD_RUNS].clone()
        ranked = sorted(
            so_far.values(), key=lambda rival: (rival.errors[:, self.column] ** 2).sum()
        )
        for model in (model for model, _ in ranked if isinstance(model, FeatureModel)):
            for part in model.parts(torch.tensor([self.column])):
                with torch.enable_grad():
                    points = t.cpu().requires_grad_()
                    total = part.values(part.features(points))[:, part.outputs == self.column].sum()
                    if total.requires_grad:
                        return torch.autograd.grad(total, points)[0].to(t).nan_to_num(0)
        y = self.y[:_LIKELIHOOD_RUNS]
        return (t - t.mean(1, keepdim=True)) @ (y - y.mean())[:, None]

    def start(self) -> Tensor:
        """Start from the main axes of the slopes, and with a bend against the skew."""
        start = self.layout.start[None].clone()
        named = self.layout.named(start)
        numeric = self.form.basis.numeric
        slopes = self.slopes[numeric]
        axes = torch.linalg.eigh(slopes @ slopes.T)[1].flip(1).T[:_DIRECTIONS]
        lengths = slopes.new_tensor(_FIRST_LENGTHS)[: len(axes), None]
        deviation = self.runs.t[numeric].std(1).mean().clamp(min=0.01)
        directions = named.directions.view(_DIRECTIONS, -1)
        directions[: len(axes), : len(numeric)] = axes * lengths / deviation
        if not self.form.depths:
            named.bend[:] = first_bend(self.y[:, None])
        return start

    def solve(self, parameters: Tensor) -> tuple[dict[str, Tensor], Tensor]:
        """Condition the process with those parameters, (1, entries), on all the runs.

        Returns:
            Its fields of a `RidgeProcess`, and each run's prediction from the others.
        """
        form = self.form
        named = self.layout.named(parameters)
        t = self.runs.t
        constants = share, rate, nugget = kernel_constants(named, len(self.y))
        ridges = form.ridges(named)
        scales, directions = (part * (part.square() > NEGLIGIBLE * nugget) for part in ridges[:2])
        ridges = ridges._replace(scales=scales, directions=directions)
        coordinates = ridges(form.basis(t, named.strength[0])[None])
        (bend,) = named.bend
        y = warp(self.y, bend)
        y[: form.depths] += _DEPTH_UNIT * self.sides[: form.depths] * named.depths[0]
        count = self.likelihood_runs
        kernel = KernelMatrix.regular(coordinates[..., :count], *constants, y[None, :count, None])
        inflation = self._inflation(kernel, parameters, y[:count])
        if count < len(y):
            # Later runs at an end have no depth among the parameters. The first predict theirs.
            guesses = kernel.predict(y[:count], coordinates[..., count:])
            sides = self.sides[count:]
            y[count:] += sides * (sides * (guesses - y[count:])).relu()
            kernel = KernelMatrix.regular(coordinates, *constants, y[None, :, None])
        coefficients, mean = kernel.solve(y[None, :, None])
        errors = y - kernel.leave_one_out(y[None, :, None], coefficients)[0, :, 0]
        errors[:count] *= inflation
        fields = ridges._asdict() | {
            "outputs": torch.tensor([self.column], device=t.device),
            "strength": named.strength,
            "rough_share": share,
            "rough_rate": rate,
            "coefficients": coefficients[..., 0],
            "mean": mean[0, 0],
            "bend": bend,
        }
        return fields, unwarp(y - errors, bend)

    def _inflation(self, kernel: KernelMatrix, parameters: Tensor, y: Tensor) -> Tensor:
        """Estimate how much larger the first runs' errors would be, had they tuned no parameter.

        To first order, each parameter is one more linear term, with the variance of its prior.
        Without this, directions that were fitted to noise win the stack.
        """
        form = self.form
        t = self.runs.t[:, : len(y)]
        with torch.enable_grad():
            copies = parameters.repeat(len(y), 1).requires_grad_()
            named = self.layout.named(copies)
            lines, labels = form.basis.in_two_parts(t[..., None])
            features = form.basis.of_two_parts(lines, labels, named.strength)
            coordinates = form.ridges(named)(features).permute(2, 1, 0)
            (slopes,) = torch.autograd.grad(kernel.predict(y, coordinates).sum(), copies)
        prior_variance = torch.ones_like(parameters)
        prior = self.layout.named(prior_variance)
        prior.strength *= 2 / warp_penalty(len(t)) ** 2
        prior.directions *= self.layout.named(parameters).directions.abs() / form.penalty
        # The depths come last, and move no coordinate.
        slopes = (slopes * prior_variance.sqrt())[:, : slopes.shape[1] - form.depths]
        inverse = kernel.inverse()[0]
        coefficients, mean = kernel.solve(y[None, :, None])
        variance = (coefficients * (y[:, None] - mean)).mean()
        solved = inverse @ slopes
        system = slopes.T @ solved + variance * torch.eye(slopes.shape[1]).to(slopes)
        say = (solved * torch.linalg.solve_ex(system, solved.T)[0].T).sum(1) / inverse.diagonal()
        return 1 / (1 - say).nan_to_num(0).clamp(1 / _MOST_INFLATION, 1)


class _Loss:
    """The `Loss` of some outputs of one form, on so many of their first runs."""

    def __init__(self, outputs: Sequence[_Output], runs: int, dtype: torch.dtype) -> None:
        self.runs = runs
        self.dtype = dtype
        self.form = outputs[0].form
        t = torch.stack([output.runs.t[:, :runs] for output in outputs], dim=1)
        self.lines, self.labels = self.form.basis.in_two_parts(t)
        self.y = torch.stack([output.y[:runs] for output in outputs])
        self.sides = torch.stack([output.sides[:runs] for output in outputs])

    def __call__(self, parameters: Tensor) -> Tensor:
        form = self.form
        named = form.layout.named(parameters)
        ridges = form.ridges(named)
        prior = shared_prior(named, self.runs, _NOISE_PRICE)
        prior = prior.add(ridges.heights.sum(1), alpha=form.penalty)
        if form.depths:
            y = self.y.addcmul(self.sides, named.depths[:, : self.runs], value=_DEPTH_UNIT)
        else:
            y, log_slopes = warp_with_log_slope(self.y, named.bend)
            prior = prior - log_slopes.sum(1)
        coordinates = ridges(form.basis.of_two_parts(self.lines, self.labels, named.strength))
        constants = kernel_constants(named, self.runs)
        return ProfileLikelihood.apply(coordinates.to(self.dtype), *constants, y[..., None]) + prior
