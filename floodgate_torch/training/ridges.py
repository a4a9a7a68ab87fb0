"""Fitting ridge processes, from the directions in which the best member so far changes most."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from floodgate_torch.surrogates.feature_model import FeatureModel
from floodgate_torch.surrogates.gaussian_process import BEND_REACH, Features
from floodgate_torch.surrogates.positions import unwarp, warp, warp_slope
from floodgate_torch.surrogates.ridge_process import RidgeModel, RidgeProcess, Ridges
from floodgate_torch.training.kernel_fit import STEPS, tuned_kernels
from floodgate_torch.training.kernels import (
    BEND,
    JITTER,
    LINE_PENALTY,
    LOG_RATE,
    NEGLIGIBLE,
    in_batches,
    squared_scores,
)
from floodgate_torch.training.learner import Candidates, Learner, TrainingRuns, for_each_fold
from floodgate_torch.training.likelihood import KernelMatrix, ProfileLikelihood
from floodgate_torch.training.unit_runs import UnitRuns

#: The length of each direction at the start, over the spread of a feature.
_FIRST_LENGTHS = (0.5, 0.15)
_FIRST_STEP = 0.1
#: An exponential prior on the directions' entries and on the steps' heights.
_PENALTY = 3.0
#: Runs in the likelihood, and those from which the first directions are found.
_LIKELY_RUNS = 400
#: Small fits go side by side, with so many entries in their kernels.
_ENTRIES_TOGETHER = 2**17
#: A run's error counts at most this many times for the say that it had in the parameters.
_MOST_INFLATION = 5


class _Output(NamedTuple):
    """One output of one fold, and the slopes there of the best member so far, (inputs, runs)."""

    runs: UnitRuns
    column: int
    slopes: Tensor


class RidgeLearner(Learner):
    most_inputs = 100

    def candidates(
        self, folds: Sequence[TrainingRuns], so_far: Sequence[Candidates]
    ) -> list[Candidates]:
        outputs = [
            [
                _Output(runs.unit, j, _slopes(runs.unit, j, own))
                for j in runs.unit.hardest_outputs(own)
            ]
            for runs, own in zip(folds, so_far, strict=True)
        ]
        every = (each for own in outputs for each in own)
        problems = [
            RidgeProblem(own, _likely_runs(own[0]))
            for own in in_batches(every, lambda each: (_likely_runs(each),), _ENTRIES_TOGETHER)
        ]
        if not problems:
            return [{} for _ in folds]
        tuned = tuned_kernels(
            problems, replace(folds[0].context, log=None), "Training ridge processes", _FIRST_STEP
        )
        best = {
            id(each): (problem, values)
            for problem in problems
            for each, values in zip(problem.outputs, tuned[problem], strict=True)
        }

        def solved(fold: int) -> Candidates:
            runs, found = folds[fold].unit, []
            predicted = torch.zeros_like(runs.y)
            for each in outputs[fold]:
                problem, values = best[id(each)]
                fields, predicted[:, each.column] = problem.solved(each, values[None])
                found.append(fields)
            if not found:
                return {}
            stacked = {name: torch.cat([own[name] for own in found]) for name in found[0]}
            process = RidgeProcess(centres=runs.t, table=problems[0].features.table, **stacked)
            member = runs.candidate(RidgeModel, process, predicted)
            member[0].steps = STEPS
            return {"ridge": member}

        return for_each_fold(folds, solved, "Solving ridge processes")


def _likely_runs(output: _Output) -> int:
    return min(len(output.runs.y), _LIKELY_RUNS)


def _slopes(runs: UnitRuns, column: int, so_far: Candidates) -> Tensor:
    """Those of the best sum of features; or else the runs' own covariance with the output."""
    t, wanted = runs.t[:, :_LIKELY_RUNS].clone(), torch.tensor([column])
    members = sorted(so_far.values(), key=lambda member: (member[1][:, column] ** 2).sum())
    for model in (model for model, _ in members if isinstance(model, FeatureModel)):
        for part in model.function.parts(runs.labels, wanted):
            with torch.enable_grad():
                values = part.values(part.features(at := t.cpu().requires_grad_()))
                own = values[:, part.outputs == column].sum()
                if own.requires_grad:
                    return torch.autograd.grad(own, at)[0].to(t).nan_to_num(0)
    y = runs.y[:_LIKELY_RUNS, column]
    return (t - t.mean(1, keepdim=True)) @ (y - y.mean())[:, None]


class RidgeProblem:
    """Some outputs side by side, with the first `likely_runs` of each.

    Where an output stops at an end of its range, a run there only shows that the process is beyond
    that end. How far is one more parameter for each such run, and the output is not bent.
    """

    def __init__(self, outputs: Sequence[_Output], likely_runs: int) -> None:
        self.outputs, self.likely_runs, runs = outputs, likely_runs, outputs[0].runs
        self.features = Features.for_inputs(runs.labels, 0, runs.t.device)
        self.t = torch.stack([each.runs.t[:, :likely_runs] for each in outputs], dim=1)
        self.y = torch.stack([each.runs.y[:likely_runs, each.column] for each in outputs])
        self.beyond = torch.stack([_sides(each)[:likely_runs] for each in outputs])
        count, ridges = len(self.features.owners), len(_FIRST_LENGTHS)
        self.sizes = [count, len(runs.t), ridges * count, *[ridges] * 3, 1, 1, 1, 1, likely_runs]
        self.limits = [
            self._packed(-18, -8, -50, -20, -2, -18, -30, -5, -35, -10, 0),
            self._packed(5, 8, 50, 20, 2, 3, 30, 8, 3, 10, 100),
        ]
        #: With many inputs, their warps together could fit anything.
        self.warp_spread = min(1.5, 12 / len(runs.t))

    def _packed(self, *values: float) -> Tensor:
        entries = [v for v, size in zip(values, self.sizes, strict=True) for _ in range(size)]
        return self.y.new_tensor(entries)

    def start(self) -> Tensor:
        size = -math.log(len(self.t)) / 2 - 1
        start = self._packed(size, 0, 0, 0, 0, -1.5, 0, 1, -5, 0, 0).repeat(len(self.y), 1)
        _, _, directions, *_, bend, _ = start.split(self.sizes, 1)
        numeric, count = self.features.lines[0], len(_FIRST_LENGTHS)
        for each, own in zip(self.outputs, directions.unflatten(1, (count, -1)), strict=True):
            slopes = each.slopes[numeric]
            leading = torch.linalg.eigh(slopes @ slopes.T)[1].flip(1).T[:count]
            lengths = slopes.new_tensor(_FIRST_LENGTHS)[: len(leading), None]
            spread = each.runs.t[numeric].std(1).mean().clamp(min=0.01)
            own[: len(leading), : len(numeric)] = leading * lengths / spread
        centred = self.y - self.y.mean(1, keepdim=True)
        bend[:, 0] = (centred.pow(3).mean(1) / centred.std(1) ** 3).nan_to_num(0).clamp(-2, 2)
        return start

    def towards_more_noise(self) -> Tensor:
        return self._packed(0, 0, 0, 0, 0, 0, 0, 0, -1, 0, 0)

    def _ridges(self, parameters: Tensor) -> Ridges:
        line, _, directions, offsets, sharpness, heights, *_ = parameters.split(self.sizes, 1)
        directions = directions.unflatten(1, (len(_FIRST_LENGTHS), -1))
        return Ridges(line.exp(), directions, offsets, 2 * sharpness.exp(), heights.exp())

    def _features(self, parameters: Tensor, t: Tensor) -> Tensor:
        """(outputs, features, n), from positions, (inputs, outputs, n)."""
        numeric, strength = self.features.lines[0], parameters.split(self.sizes, 1)[1]
        lines = warp(t[numeric].transpose(0, 1), strength[:, numeric, None]) - 0.5
        labels = self.features.fixed(t.flatten(1)).view(-1, *t.shape[1:]).transpose(0, 1)
        return torch.cat([lines, labels], dim=1)

    def loss(self, parameters: Tensor) -> Tensor:
        """Minus the logarithm of the posterior density, (outputs,)."""
        _, strength, *_, share, rate, nugget, bend, depths = parameters.split(self.sizes, 1)
        ridges, bend = self._ridges(parameters), bend * ~self.beyond.any(1, keepdim=True)
        likelihood = ProfileLikelihood.apply(
            ridges(self._features(parameters, self.t)),
            share[:, 0].sigmoid(),
            rate[:, 0].exp(),
            nugget[:, 0].exp() + JITTER * self.likely_runs,
            (warp(self.y, bend) + 0.1 * self.beyond * depths)[..., None],
        )
        sizes = ridges.directions.abs().sum((1, 2)) + ridges.heights.sum(1)
        normal = (strength / self.warp_spread).square().sum(1)
        normal = normal + (squared_scores(bend, BEND) + squared_scores(rate, LOG_RATE))[:, 0]
        prior = LINE_PENALTY * ridges.scales.sum(1) + _PENALTY * sizes + normal / 2
        return likelihood - warp_slope(self.y, bend).log().sum(1) + prior

    def solved(self, output: _Output, parameters: Tensor) -> tuple[dict[str, Tensor], Tensor]:
        """The fields of its process on all the runs, and each run's prediction from the others."""
        _, strength, *_, share, rate, nugget, bend, depths = parameters.split(self.sizes, 1)
        t, y, beyond = output.runs.t, output.runs.y[:, output.column], _sides(output)
        share, rate, nugget = share[0].sigmoid(), rate[0].exp(), nugget[0].exp() + JITTER * len(y)
        bend, ridges = bend[0] * ~beyond.any(), self._ridges(parameters)
        scales, directions = (own * (own.square() > NEGLIGIBLE * nugget) for own in ridges[:2])
        ridges = ridges._replace(scales=scales, directions=directions)
        coordinates, h = ridges(self._features(parameters, t[:, None])), warp(y, bend)
        h[: self.likely_runs] += 0.1 * beyond[: self.likely_runs] * depths[0]
        if len(later := beyond[self.likely_runs :].nonzero()[:, 0] + self.likely_runs):
            # Those runs have no parameter, and take what the first ones predict.
            first = coordinates[..., : self.likely_runs]
            guess = KernelMatrix.regular(first, share, rate, nugget).predictor(
                h[: self.likely_runs]
            )
            h[later] += (
                beyond[later] * (beyond[later] * (guess(coordinates[..., later]) - h[later])).relu()
            )
        kernel = KernelMatrix.regular(coordinates, share, rate, nugget)
        coefficients, mean = kernel.solve(h[None, :, None])
        inflation = self._inflation(kernel, parameters, t, h)
        errors = h - kernel.leave_one_out(h[None, :, None], coefficients)[0, :, 0]
        fields = {"strength": strength, "rough_share": share, "rough_rate": rate, "bend": bend}
        fields |= {"coefficients": coefficients[..., 0], "mean": mean[0, 0], **ridges._asdict()}
        fields["outputs"] = torch.tensor([output.column], device=t.device)
        return fields, unwarp(h - errors * inflation, bend, BEND_REACH)

    def _inflation(self, kernel: KernelMatrix, parameters: Tensor, t: Tensor, h: Tensor) -> Tensor:
        """How much larger each run's error would be, had the parameters not seen it either.

        To first order, each parameter is one more linear term, with the variance of its prior.
        Without this, directions that were fitted to noise win the stack.
        """
        with torch.enable_grad():
            copies = parameters.repeat(len(h), 1).requires_grad_()
            own = self._ridges(copies)(self._features(copies, t[..., None]))
            (slopes,) = torch.autograd.grad(kernel.predictor(h)(own.permute(2, 1, 0)).sum(), copies)
        prior = torch.ones_like(parameters)
        _, strength, directions, *_ = prior.split(self.sizes, 1)
        strength *= self.warp_spread**2
        directions *= parameters.split(self.sizes, 1)[2].abs() / _PENALTY
        slopes, inverse = (slopes * prior.sqrt())[:, : -self.likely_runs], kernel.inverse[0]
        coefficients, mean = kernel.solve(h[None, :, None])
        solved, variance = inverse @ slopes, (coefficients * (h[:, None] - mean)).mean()
        system = slopes.T @ solved + variance * torch.eye(slopes.shape[1]).to(slopes)
        say = (solved * torch.linalg.solve_ex(system, solved.T)[0].T).sum(1) / inverse.diagonal()
        return 1 / (1 - say).nan_to_num(0).clamp(1 / _MOST_INFLATION, 1)


def _sides(output: _Output) -> Tensor:
    """-1 for each run at a floor of the output, 1 at a ceiling, and otherwise 0."""
    y, (low, high) = output.runs.y[:, output.column], output.runs.span.limits[:, output.column]
    return (y >= high).to(y) - (y <= low).to(y)
