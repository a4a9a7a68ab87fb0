"""The family `product`: a constant and a product of curves, one for each input.

It is fitted by Levenberg-Marquardt, with MacKay's (1992) updates of the priors.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from floodgate_torch.surrogates.family import Candidates, Fitted, TrainingRuns, for_each_fold
from floodgate_torch.surrogates.feature_model import Change, FeatureModel, UnitRuns
from floodgate_torch.surrogates.kernels import diagonals
from floodgate_torch.surrogates.positions import WAVE, Features

_STEPS = 39
#: After these steps, counted from 0, the priors and the noise are updated.
_UPDATING_STEPS = range(5, _STEPS, 3)
#: A product wins by far or not at all. So after each of these steps the search ends, unless its
#: squared error on runs left out is below that multiple of the best candidate's.
_TRIALS = {9: 2.5, 18: 1.2, _STEPS - 1: 0.8}
#: A few inputs get many cosines each, and more inputs share about so many in all.
_MOST_WAVES = 10
_FEWEST_WAVES = 3
_ALL_WAVES = 100
#: A search starts from each of these, for an output with a long upper or a long lower tail.
_FIRST_COUPLINGS = (0.5, -0.3)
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
        def fit_fold(fold: int) -> Candidates:
            runs = UnitRuns.of(folds[fold])
            hardest = runs.hardest_outputs(so_far[fold])
            if not hardest:
                return {}
            missed = runs.least_missed(so_far[fold])
            waves = min(_MOST_WAVES, max(_FEWEST_WAVES, _ALL_WAVES // len(runs.t)))
            basis = Features.for_inputs(runs.label_counts, waves, runs.device)
            search = _Search(basis, runs.t)
            left_out = torch.zeros_like(runs.y)
            rows = {}
            for output in hardest:
                if fit := search.fit(runs.y[:, output], float(missed[output])):
                    rows[output], left_out[:, output] = fit
            if not rows:
                return {}
            parameters = torch.stack(list(rows.values()))
            product = Product(
                outputs=basis.table.new_tensor(list(rows)),
                table=basis.table,
                constant=parameters[:, 0],
                coupling=parameters[:, 1],
                coefficients=parameters[:, 2:],
            )
            return {cls.member_name: cls.candidate(runs, product, left_out)}

        return for_each_fold(folds, fit_fold, "Training products")


class _Search:
    """Fits products to one fold's runs, from several starts side by side.

    The parameters are (starts, entries): the constant, the coupling and the coefficients.

    Attributes:
        ownership: Which functions of the basis belong to each input, (inputs, functions).
        first_prior: The variance of each entry at the start.
        groups: Which entries share a prior, (entries, groups): each input's cosines, and its rest.
    """

    def __init__(self, basis: Features, t: Tensor) -> None:
        self.functions, self.owners = _curve_basis(basis, t)
        self.ownership = torch.nn.functional.one_hot(self.owners, len(t)).T.to(t)
        lines = len(basis.numeric)
        is_wave = torch.cat([basis.table[0, :lines], basis.table[0]]) == WAVE
        sizes = torch.full_like(self.functions[:, 0], 2.0)
        sizes[: 2 * lines] = 3.7
        sizes[is_wave] = 0.5 * basis.waves[1].to(t) ** -1.5
        self.first_prior = torch.cat([t.new_full((2,), 4.0), sizes.square() / len(t)])
        group = torch.cat([self.owners.new_zeros(2), 1 + 2 * self.owners + is_wave])
        self.groups = torch.nn.functional.one_hot(group).to(t)

    def fit(self, y: Tensor, rival: float) -> tuple[Tensor, Tensor] | None:
        """Give the best start's parameters, and to first order its predictions of runs left out.

        Give None if it falls behind a `rival`, which misses that share of the variance.
        """
        mean = y.mean()
        deviation = y.std().clamp(min=1e-300)
        descent = self._descend((y - mean) / deviation, rival)
        if descent is None:
            return None
        parameters, errors = descent
        best = errors.square().sum(1).argmin()
        constant, coupling, coefficients = parameters[best].split([1, 1, len(self.owners)])
        unscaled = [mean + deviation * constant, coupling / deviation, deviation * coefficients]
        return torch.cat(unscaled), y - deviation * errors[best]

    def _descend(self, z: Tensor, rival: float) -> tuple[Tensor, Tensor] | None:
        """Fit a standardised output. Give the parameters, and the errors on runs left out."""
        prior = self.first_prior.expand(len(_FIRST_COUPLINGS), -1)
        values = torch.zeros_like(prior)
        values[:, 1] = values.new_tensor(_FIRST_COUPLINGS)
        noise = torch.full_like(values[:, :1], 0.1)
        damping = torch.ones_like(noise)
        f, slopes = self._model(values)
        for step in range(_STEPS):
            damped_prior = prior / (1 + damping)
            scaled, factor = _normal_equations(slopes, damped_prior, noise)
            pull = (scaled @ (z - f)[..., None])[..., 0]
            pull -= noise * values / (prior * (1 + damping)).sqrt()
            move = torch.cholesky_solve(pull[..., None], factor)[..., 0]
            tried = values + move * damped_prior.sqrt()
            tried[:, 1] += 2 * _LEAST_COUPLING * (tried[:, 1].abs() < _LEAST_COUPLING)
            tried_f, tried_slopes = self._model(tried)
            gain = ((z - f).square() - (z - tried_f).square()).sum(1, True) / noise
            better = gain + ((values.square() - tried.square()) / prior).sum(1, True) > 0
            values = torch.where(better, tried, values)
            f = torch.where(better, tried_f, f)
            slopes = torch.where(better[..., None], tried_slopes, slopes)
            damping = torch.where(better, damping / 3, 5 * damping + 0.3)
            if step in _UPDATING_STEPS:
                prior, noise = self._updated_variances(values, z - f, slopes, prior, noise)
            if step in _TRIALS:
                missed = _left_out_errors(z - f, slopes, prior, noise).square().mean(1).min()
                if missed > _TRIALS[step] * rival:
                    return None
        return values, _left_out_errors(z - f, slopes, prior, noise)

    def _model(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Give the predictions, (starts, runs), and their derivatives, (starts, entries, runs)."""
        coupling = values[:, 1:2]
        # On a GPU `index_add` sums in a random order, and steps are accepted on these sums.
        curves = self.ownership @ (values[:, 2:, None] * self.functions)
        factors = 1 + coupling[..., None] * curves
        one = torch.ones_like(factors[:, :1])
        before = torch.cat([one, factors[:, :-1]], 1).cumprod(1)
        others = before * torch.cat([factors[:, 1:], one], 1).flip(1).cumprod(1).flip(1)
        total = (before * curves).sum(1)
        by_coupling = ((others * curves).sum(1) - total) / coupling
        slopes = torch.cat([one, by_coupling[:, None], others[:, self.owners] * self.functions], 1)
        return values[:, :1] + total, slopes

    def _updated_variances(
        self, values: Tensor, errors: Tensor, slopes: Tensor, prior: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Set each variance to a sum of squares over the parameters that the runs determine."""
        _, factor = _normal_equations(slopes, prior, noise)
        determined = 1 - noise * diagonals(torch.cholesky_inverse(factor))
        ratios = (values.square() / prior @ self.groups + 0.1) / (determined @ self.groups + 0.1)
        free = (errors.shape[1] - determined.sum(1, True)).clamp(min=1)
        noise = (errors.square().sum(1, True) / free).clamp(noise / 5, noise * 5).clamp(min=1e-9)
        return (prior * (ratios.clamp(0.1, 10) @ self.groups.T)).clamp(1e-14, 1e3), noise


def _left_out_errors(errors: Tensor, slopes: Tensor, prior: Tensor, noise: Tensor) -> Tensor:
    """Enlarge the errors, (starts, runs), to what they would be had each run been left out."""
    scaled, factor = _normal_equations(slopes, prior, noise)
    leverage = (torch.cholesky_solve(scaled, factor) * scaled).sum(1)
    return (errors / (1 - leverage).clamp(min=1e-6)).nan_to_num(1e9)


def _normal_equations(slopes: Tensor, prior: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Give the slopes in units of the prior, and the Cholesky factor of their system."""
    scaled = slopes * prior.sqrt()[..., None]
    system = scaled @ scaled.mT
    diagonal = diagonals(system)
    diagonal += noise + 1e-13 * diagonal
    factor, status = torch.linalg.cholesky_ex(system)
    # A search that has run away then takes no step, and loses.
    return scaled, factor.masked_fill_(status[:, None, None] != 0, torch.nan)
