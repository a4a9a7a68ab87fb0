"""The family `product`: a constant and a product of curves, one for each input.

It is fitted by Levenberg-Marquardt, with MacKay's (1992) updates of the priors.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from floodgate_torch.surrogates.devices import in_batches
from floodgate_torch.surrogates.family import Candidates, Fitted, TrainingRuns, in_threads
from floodgate_torch.surrogates.feature_model import Change, FeatureModel, UnitRuns
from floodgate_torch.surrogates.kernels import diagonals
from floodgate_torch.surrogates.positions import WAVE, Features

_STEPS = 29
#: After these steps, counted from 0, the priors and the noise are updated.
_UPDATING_STEPS = range(3, _STEPS, 2)
#: A product wins by far or not at all. So after each of these steps the search ends, unless its
#: squared error on runs left out is below that multiple of the best candidate's.
_TRIALS = {6: 3.0, 10: 1.25, _STEPS - 1: 0.8}
#: A few inputs get many cosines each, and more inputs share about so many in all.
_MOST_WAVES = 10
_FEWEST_WAVES = 3
_ALL_WAVES = 100
#: A search starts from this coupling, or from minus this if the output has a long lower tail.
_FIRST_COUPLING = 0.5
#: The model divides by the coupling, which must therefore not reach 0.
_LEAST_COUPLING = 1e-5


def _curve_basis(basis: Features, t: Tensor) -> tuple[Tensor, Tensor]:
    """Give parabolas, lines, cosines and labels, (functions, n), and the input of each."""
    lines = t[basis.numeric] - 0.5
    values = torch.cat([lines.clamp(-0.5, 0.5).square() - 1 / 12, lines, basis.unwarped(t)])
    return values, torch.cat([basis.numeric, basis.owners])


class Product(Fitted):
    """constant + (prod(1 + coupling curve_j) - 1) / coupling, which is a sum at a coupling near 0.

    Attributes:
        outputs: The outputs that it gives. The others are left at the low end of their range.
        table: That of the `Features`.
        coefficients: Those of the curves in the `_curve_basis`, (outputs, functions).
        constant, coupling: (outputs,).
    """

    outputs: Tensor
    table: Tensor
    coefficients: Tensor
    constant: Tensor
    coupling: Tensor

    def parts(self, label_counts: Sequence[int], wanted: Tensor) -> list["Factors"]:
        basis = Features(self.table)
        inputs = list(range(len(label_counts)))
        rows = zip(
            self.outputs[:, None], self.coefficients, self.constant, self.coupling, strict=True
        )
        return [Factors(inputs, basis, output, *rest) for output, *rest in rows if output in wanted]


@dataclass(frozen=True)
class Factors:
    """One output's product, as a `Part` whose features are its factors."""

    owners: list[int]
    basis: Features
    outputs: Tensor
    coefficients: Tensor
    constant: Tensor
    coupling: Tensor

    @property
    def size(self) -> int:
        return len(self.coefficients) // len(self.owners) + len(self.owners)

    def features(self, t: Tensor) -> Tensor:
        values, owners = _curve_basis(self.basis, t)
        # On a GPU `index_add` would sum in a random order.
        ownership = owners == torch.arange(len(t), device=t.device)[:, None]
        return 1 + (ownership * (self.coupling * self.coefficients)) @ values

    def values(self, features: Tensor) -> Tensor:
        return self._from_product(features.prod(0))

    def _from_product(self, product: Tensor) -> Tensor:
        return (self.constant + (product - 1) / self.coupling)[..., None]

    def plan(self, changes: Sequence[Change]) -> list[tuple[int, Tensor, Tensor]]:
        """List each change's move, the factors that it changes, and those that stay."""
        as_index = self.outputs.new_tensor
        return [
            (move, as_index(changed), as_index(sorted(set(self.owners).difference(changed))))
            for move, changed in changes
        ]

    def changed_values(
        self, old: Tensor, new: Tensor, plan: list[tuple[int, Tensor, Tensor]]
    ) -> Tensor:
        products = [
            old[staying].prod(0) * new[move, changed].prod(0) for move, changed, staying in plan
        ]
        return self._from_product(torch.cat([old.prod(0, keepdim=True), *products]))


class ProductModel(FeatureModel):
    function_type = Product
    member_name = "product"
    most_inputs = 100

    @classmethod
    def candidates(
        cls, folds: Sequence[TrainingRuns], so_far: Sequence[Candidates]
    ) -> list[Candidates]:
        """Search for the hardest outputs of all folds side by side."""
        scaled = UnitRuns.of(folds)
        problems = [
            _Problem(runs, output, float(runs.least_missed(earlier)[output]))
            for runs, earlier in zip(scaled, so_far, strict=True)
            for output in runs.hardest_outputs(earlier)
        ]
        if not problems:
            return [{} for _ in folds]
        form = _ProductForm(scaled[0])
        entries = len(form.first_prior)
        batches = in_batches(
            problems, lambda problem: (entries * len(problem.runs.y),), scaled[0].device
        )
        fits: dict[_Problem, _Fit] = {}
        for batch_fits in in_threads(folds[0].context, form.fit, batches, "Training products"):
            fits |= batch_fits
        return [cls._joined(runs, form.basis, fits) for runs in scaled]

    @classmethod
    def _joined(cls, runs: UnitRuns, basis: Features, fits: dict["_Problem", "_Fit"]) -> Candidates:
        """Make one candidate of a fold's products, if it has any."""
        by_output = {problem.output: fit for problem, fit in fits.items() if problem.runs is runs}
        if not by_output:
            return {}
        outputs = sorted(by_output)
        parameters = torch.stack([by_output[output].parameters for output in outputs])
        left_out = torch.zeros_like(runs.y)
        left_out[:, outputs] = torch.stack([by_output[output].left_out for output in outputs], 1)
        product = Product(
            outputs=basis.table.new_tensor(outputs),
            table=basis.table,
            constant=parameters[:, 0],
            coupling=parameters[:, 1],
            coefficients=parameters[:, 2:],
        )
        return {cls.member_name: cls.candidate(runs, product, left_out)}


class _Problem(NamedTuple):
    """One output of one fold, and the share of its variance that the best `rival` misses."""

    runs: UnitRuns
    output: int
    rival: float


class _Fit(NamedTuple):
    """A product's parameters, and to first order its predictions of runs left out."""

    parameters: Tensor
    left_out: Tensor


class _ProductForm:
    """The functions and the priors that all products of some inputs share.

    A product's parameters are the constant, the coupling and the coefficients.

    Attributes:
        ownership: Which functions of the basis belong to each input, (inputs, functions).
        first_prior: The variance of each parameter at the start.
        groups: Which parameters share a prior, (parameters, groups): each input's cosines, and its
            other functions.
    """

    def __init__(self, runs: UnitRuns) -> None:
        t = runs.t
        waves = min(_MOST_WAVES, max(_FEWEST_WAVES, _ALL_WAVES // len(t)))
        self.basis = basis = Features.for_inputs(runs.label_counts, waves, runs.device)
        _, self.owners = _curve_basis(basis, t)
        self.ownership = torch.nn.functional.one_hot(self.owners, len(t)).T.to(t)
        lines = len(basis.numeric)
        is_wave = torch.cat([basis.table[0, :lines], basis.table[0]]) == WAVE
        sizes = t.new_full(self.owners.shape, 2.0)
        sizes[: 2 * lines] = 3.7
        sizes[is_wave] = 0.5 * basis.waves[1].to(t) ** -1.5
        self.first_prior = torch.cat([t.new_full((2,), 4.0), sizes.square() / len(t)])
        group = torch.cat([self.owners.new_zeros(2), 1 + 2 * self.owners + is_wave])
        self.groups = torch.nn.functional.one_hot(group).to(t)

    def fit(self, problems: list[_Problem]) -> dict[_Problem, _Fit]:
        """Fit products to equally many runs, and give those that never fall behind their rivals."""
        search = _Search(self, problems)
        for step in range(_STEPS):
            search.take_step()
            if step in _UPDATING_STEPS:
                search.update_variances()
            if step in _TRIALS:
                search.keep_those_within(_TRIALS[step])
                if not search.problems:
                    return {}
        return search.fits()


class _Search:
    """Some products that are fitted side by side. Every tensor has them on its first axis.

    Attributes:
        functions: The `_curve_basis` at the runs, (products, functions, runs).
        z: The outputs, less their `mean` and over their `deviation`, (products, runs).
        values, prior: The parameters and their prior variances, (products, parameters).
        errors: What the products leave of z.
        slopes: Their derivatives, (products, parameters, runs).
    """

    def __init__(self, form: _ProductForm, problems: list[_Problem]) -> None:
        self.form = form
        self.problems = problems
        t = torch.cat([problem.runs.t for problem in problems], dim=1)
        functions, _ = _curve_basis(form.basis, t)
        self.functions = functions.unflatten(1, (len(problems), -1)).transpose(0, 1).contiguous()
        y = torch.stack([problem.runs.y[:, problem.output] for problem in problems])
        self.mean = y.mean(1, keepdim=True)
        self.deviation = y.std(1, keepdim=True).clamp(min=1e-300)
        self.z = (y - self.mean) / self.deviation
        self.prior = form.first_prior.expand(len(problems), -1)
        self.values = torch.zeros_like(self.prior)
        self.values[:, 1] = torch.where(self.z.pow(3).sum(1) < 0, -_FIRST_COUPLING, _FIRST_COUPLING)
        self.noise = torch.full_like(self.mean, 0.1)
        self.damping = torch.ones_like(self.mean)
        self.errors, self.slopes = self._errors_and_slopes(self.values)

    def take_step(self) -> None:
        """Try a step of Levenberg-Marquardt, and keep it where it raises the posterior."""
        values = self.values
        damped_prior = self.prior / (1 + self.damping)
        scaled, factor = _normal_equations(self.slopes, damped_prior, self.noise)
        pull = (scaled @ self.errors[..., None])[..., 0]
        pull -= self.noise * values / (self.prior * (1 + self.damping)).sqrt()
        move = torch.cholesky_solve(pull[..., None], factor)[..., 0]
        tried = values + move * damped_prior.sqrt()
        tried[:, 1] += 2 * _LEAST_COUPLING * (tried[:, 1].abs() < _LEAST_COUPLING)
        errors, slopes = self._errors_and_slopes(tried)
        gain = (self.errors.square() - errors.square()).sum(1, True) / self.noise
        better = gain + ((values.square() - tried.square()) / self.prior).sum(1, True) > 0
        self.values = torch.where(better, tried, values)
        self.errors = torch.where(better, errors, self.errors)
        self.slopes = torch.where(better[..., None], slopes, self.slopes)
        self.damping = torch.where(better, self.damping / 3, 5 * self.damping + 0.3)

    def _errors_and_slopes(self, values: Tensor) -> tuple[Tensor, Tensor]:
        coupling = values[:, 1:2]
        # On a GPU `index_add` sums in a random order, and steps are accepted on these sums.
        curves = (self.form.ownership * values[:, None, 2:]) @ self.functions
        factors = 1 + coupling[..., None] * curves
        one = torch.ones_like(factors[:, :1])
        before = torch.cat([one, factors[:, :-1]], 1).cumprod(1)
        others = before * torch.cat([factors[:, 1:], one], 1).flip(1).cumprod(1).flip(1)
        total = (before * curves).sum(1)
        by_coupling = ((others * curves).sum(1) - total) / coupling
        by_coefficients = others.index_select(1, self.form.owners) * self.functions
        slopes = torch.cat([one, by_coupling[:, None], by_coefficients], 1)
        return self.z - values[:, :1] - total, slopes

    def update_variances(self) -> None:
        """Set each variance to a sum of squares over the parameters that the runs determine."""
        groups = self.form.groups
        noise = self.noise
        _, factor = _normal_equations(self.slopes, self.prior, noise)
        determined = 1 - noise * diagonals(torch.cholesky_inverse(factor))
        ratios = (self.values.square() / self.prior @ groups + 0.1) / (determined @ groups + 0.1)
        free = (self.z.shape[1] - determined.sum(1, True)).clamp(min=1)
        residual_variance = self.errors.square().sum(1, True) / free
        self.noise = residual_variance.clamp(noise / 5, noise * 5).clamp(min=1e-9)
        self.prior = (self.prior * (ratios.clamp(0.1, 10) @ groups.T)).clamp(1e-14, 1e3)

    def left_out_errors(self) -> Tensor:
        """Enlarge the errors to what they would be had each run been left out."""
        scaled, factor = _normal_equations(self.slopes, self.prior, self.noise)
        leverage = torch.linalg.solve_triangular(factor, scaled, upper=False).square().sum(1)
        return (self.errors / (1 - leverage).clamp(min=1e-6)).nan_to_num(1e9)

    def keep_those_within(self, multiple: float) -> None:
        """Drop the products that miss more than this multiple of what their rivals miss."""
        missed = self.left_out_errors().square().mean(1).tolist()
        kept = [
            place
            for place, problem in enumerate(self.problems)
            if missed[place] <= multiple * problem.rival
        ]
        self.problems = [self.problems[place] for place in kept]
        for name, value in vars(self).items():
            if isinstance(value, Tensor):
                setattr(self, name, value[kept])

    def fits(self) -> dict[_Problem, _Fit]:
        """Undo the standardisation of the outputs."""
        constant, coupling, coefficients = self.values.tensor_split([1, 2], dim=1)
        unit = self.deviation
        unscaled = [self.mean + unit * constant, coupling / unit, unit * coefficients]
        left_out = self.mean + unit * (self.z - self.left_out_errors())
        return dict(zip(self.problems, map(_Fit, torch.cat(unscaled, 1), left_out), strict=True))


def _normal_equations(slopes: Tensor, prior: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Give the slopes in units of the prior, and the Cholesky factor of their system."""
    scaled = slopes * prior.sqrt()[..., None]
    system = scaled @ scaled.mT
    diagonal = diagonals(system)
    diagonal += noise + 1e-13 * diagonal
    factor, status = torch.linalg.cholesky_ex(system)
    # A search that has run away then takes no step, and loses.
    return scaled, factor.masked_fill_(status[:, None, None] != 0, torch.nan)
