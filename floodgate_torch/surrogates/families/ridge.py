"""The family `ridge`: Gaussian processes with two learned directions, for outputs on a slant.

The directions start from those in which the best candidate so far changes most.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import NamedTuple

import torch
from torch import Tensor

from floodgate_torch.surrogates.family import Candidates, Fitted, TrainingRuns, for_each_fold
from floodgate_torch.surrogates.feature_model import FeatureModel, UnitRuns
from floodgate_torch.surrogates.kernel_sum import KernelSum
from floodgate_torch.surrogates.kernel_tuning import (
    Parameter,
    ParameterLayout,
    first_bend,
    in_batches,
    kernel_constants,
    shared_prior,
    tune_kernels,
    warp_penalty,
)
from floodgate_torch.surrogates.kernels import (
    NEGLIGIBLE,
    KernelMatrix,
    ProfileLikelihood,
)
from floodgate_torch.surrogates.positions import Features, unwarp, warp, warp_slope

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
        outputs = [
            [_Output(runs, column, earlier) for column in runs.hardest_outputs(earlier)]
            for runs, earlier in zip(map(UnitRuns.of, folds), so_far, strict=True)
        ]
        batches = [
            _OutputBatch(batch)
            for batch in in_batches(
                (output for fold_outputs in outputs for output in fold_outputs),
                lambda output: (output.likelihood_runs,),
            )
        ]
        if not batches:
            return [{} for _ in folds]
        tuned, _ = tune_kernels(batches, folds[0].context, "Training ridge processes")
        batch_of = {output: batch for batch in batches for output in batch.problems}

        def solve(fold: int) -> Candidates:
            if not outputs[fold]:
                return {}
            runs = UnitRuns.of(folds[fold])
            left_out = torch.zeros_like(runs.y)
            solutions = []
            for output in outputs[fold]:
                batch = batch_of[output]
                parameters = tuned[output].parameters
                solution, left_out[:, output.column] = batch.solve(output, parameters)
                solutions.append(solution)
            fields = {name: torch.cat([part[name] for part in solutions]) for name in solutions[0]}
            process = RidgeProcess(centres=runs.t, table=batches[0].basis.table, **fields)
            candidate = cls.candidate(runs, process, left_out)
            candidate.predictor.steps = max(tuned[output].steps for output in outputs[fold])
            return {cls.member_name: candidate}

        return for_each_fold(folds, solve, "Solving ridge processes")


class _Output:
    """One output of one fold.

    Attributes:
        sides: -1 for each run at a floor of the output, 1 at a ceiling, and otherwise 0.
        slopes: Those of the best candidate so far at the first runs, (inputs, runs).
    """

    def __init__(self, runs: UnitRuns, column: int, so_far: Candidates) -> None:
        self.runs = runs
        self.column = column
        self.y = y = runs.y[:, column]
        self.likelihood_runs = min(len(y), _LIKELIHOOD_RUNS)
        floor, ceiling = runs.span.limits[:, column].tolist()
        self.sides = (y >= ceiling).to(y) - (y <= floor).to(y)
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


class _OutputBatch:
    """Some outputs with equally many runs in their likelihood, as a `KernelBatch`.

    Where an output stops at an end of its range, a run there only shows that the process is beyond
    that end. How far is one more parameter for each such run, and the output is not bent.
    """

    most_steps = 50
    least_gain = 0.025

    def __init__(self, outputs: Sequence[_Output]) -> None:
        runs = outputs[0].runs
        inputs = len(runs.t)
        # A ridge process has no rival.
        self.problems = self.races = outputs
        self.likelihood_runs = count = outputs[0].likelihood_runs
        self.basis = Features.for_inputs(runs.label_counts, 0, runs.device)
        self.t = torch.stack([output.runs.t[:, :count] for output in outputs], dim=1)
        self.y = torch.stack([output.y[:count] for output in outputs])
        self.sides = torch.stack([output.sides[:count] for output in outputs])
        self.penalty = _PENALTY * inputs
        features = len(self.basis.owners)
        self.layout = ParameterLayout(
            self.y,
            inputs,
            first_log_scale=-math.log(inputs) / 2,
            directions=Parameter(
                _DIRECTIONS * features, 0, -50, 50, _FIRST_STEP / self.penalty, self.penalty
            ),
            offsets=Parameter(_DIRECTIONS, 0, -20, 20),
            log_sharpness=Parameter(_DIRECTIONS, 0, -2, 2),
            log_heights=Parameter(_DIRECTIONS, -1.5, -18, 3),
            bend=Parameter(1, 0, -10, 10),
            depths=Parameter(count, 0, 0, 100),
        )

    def start(self) -> Tensor:
        """Start from the main axes of the slopes, and with a bend against the skew."""
        start = self.layout.start.repeat(len(self.y), 1)
        named = self.layout.named(start)
        numeric = self.basis.numeric
        for output, directions in zip(self.problems, self._ridges(named).directions, strict=True):
            slopes = output.slopes[numeric]
            axes = torch.linalg.eigh(slopes @ slopes.T)[1].flip(1).T[:_DIRECTIONS]
            lengths = slopes.new_tensor(_FIRST_LENGTHS)[: len(axes), None]
            deviation = output.runs.t[numeric].std(1).mean().clamp(min=0.01)
            directions[: len(axes), : len(numeric)] = axes * lengths / deviation
        named.bend[:, 0] = first_bend(self.y.T)
        return start

    def _ridges(self, named: SimpleNamespace) -> Ridges:
        """Read the ridges from named parameters. Their directions are a view of those."""
        return Ridges(
            named.log_scales[:, self.basis.owners].exp(),
            named.directions.unflatten(1, (_DIRECTIONS, -1)),
            named.offsets,
            2 * named.log_sharpness.exp(),
            named.log_heights.exp(),
        )

    def _features(self, named: SimpleNamespace, t: Tensor) -> Tensor:
        """Map positions, (inputs, kernels, n), to features, (kernels, features, n)."""
        numeric = self.basis.numeric
        lines = warp(t[numeric].transpose(0, 1), named.strength[:, numeric, None]) - 0.5
        labels = self.basis.unwarped(t.flatten(1)).view(-1, *t.shape[1:]).transpose(0, 1)
        return torch.cat([lines, labels], dim=1)

    def loss(self, parameters: Tensor) -> Tensor:
        named = self.layout.named(parameters)
        ridges = self._ridges(named)
        bend = named.bend * ~self.sides.any(1, keepdim=True)
        likelihood = ProfileLikelihood.apply(
            ridges(self._features(named, self.t)),
            *kernel_constants(named, self.likelihood_runs),
            (warp(self.y, bend) + _DEPTH_UNIT * self.sides * named.depths)[..., None],
        )
        prior = shared_prior(named, self.likelihood_runs, _NOISE_PRICE)
        prior = prior + self.penalty * ridges.heights.sum(1)
        return likelihood - warp_slope(self.y, bend).log().sum(1) + prior

    def solve(self, output: _Output, parameters: Tensor) -> tuple[dict[str, Tensor], Tensor]:
        """Condition one output's process, (1, entries), on all its runs.

        Returns:
            Its fields of a `RidgeProcess`, and each run's prediction from the others.
        """
        named = self.layout.named(parameters)
        t = output.runs.t
        share, rate, nugget = kernel_constants(named, len(output.y))
        ridges = self._ridges(named)
        scales, directions = (part * (part.square() > NEGLIGIBLE * nugget) for part in ridges[:2])
        ridges = ridges._replace(scales=scales, directions=directions)
        coordinates = ridges(self._features(named, t[:, None]))
        bend = named.bend[0] * ~output.sides.any()
        y = warp(output.y, bend)
        count = self.likelihood_runs
        y[:count] += _DEPTH_UNIT * output.sides[:count] * named.depths[0]
        # Later runs at an end have no depth among the parameters. The first runs predict theirs.
        later = output.sides[count:].nonzero()[:, 0] + count
        if len(later):
            first_kernel = KernelMatrix.regular(
                coordinates[..., :count], share, rate, nugget, y[None, :count, None]
            )
            guesses = first_kernel.predict(y[:count], coordinates[..., later])
            sides = output.sides[later]
            y[later] += sides * (sides * (guesses - y[later])).relu()
        kernel = KernelMatrix.regular(coordinates, share, rate, nugget, y[None, :, None])
        coefficients, mean = kernel.solve(y[None, :, None])
        errors = y - kernel.leave_one_out(y[None, :, None], coefficients)[0, :, 0]
        fields = ridges._asdict() | {
            "outputs": torch.tensor([output.column], device=t.device),
            "strength": named.strength,
            "rough_share": share,
            "rough_rate": rate,
            "coefficients": coefficients[..., 0],
            "mean": mean[0, 0],
            "bend": bend,
        }
        return fields, unwarp(y - errors * self._inflation(kernel, parameters, t, y), bend)

    def _inflation(self, kernel: KernelMatrix, parameters: Tensor, t: Tensor, y: Tensor) -> Tensor:
        """Estimate how much larger each run's error would be, had the parameters not seen it.

        To first order, each parameter is one more linear term, with the variance of its prior.
        Without this, directions that were fitted to noise win the stack.
        """
        with torch.enable_grad():
            copies = parameters.repeat(len(y), 1).requires_grad_()
            named = self.layout.named(copies)
            coordinates = self._ridges(named)(self._features(named, t[..., None])).permute(2, 1, 0)
            (slopes,) = torch.autograd.grad(kernel.predict(y, coordinates).sum(), copies)
        prior_variance = torch.ones_like(parameters)
        prior = self.layout.named(prior_variance)
        prior.strength *= 2 / warp_penalty(len(t)) ** 2
        prior.directions *= self.layout.named(parameters).directions.abs() / self.penalty
        # The depths come last, and move no coordinate.
        slopes = (slopes * prior_variance.sqrt())[:, : -self.likelihood_runs]
        inverse = kernel.inverse[0]
        coefficients, mean = kernel.solve(y[None, :, None])
        variance = (coefficients * (y[:, None] - mean)).mean()
        solved = inverse @ slopes
        system = slopes.T @ solved + variance * torch.eye(slopes.shape[1]).to(slopes)
        say = (solved * torch.linalg.solve_ex(system, solved.T)[0].T).sum(1) / inverse.diagonal()
        return 1 / (1 - say).nan_to_num(0).clamp(1 / _MOST_INFLATION, 1)
