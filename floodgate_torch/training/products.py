"""Fitting a product of curves: Levenberg-Marquardt with MacKay's (1992) updates of the priors."""

from collections.abc import Sequence

import torch
from torch import Tensor

from floodgate_torch.surrogates.gaussian_process import WAVE, Features
from floodgate_torch.surrogates.product import Product, ProductModel, curve_basis
from floodgate_torch.training.learner import Candidates, Learner, TrainingRuns, for_each_fold

_STEPS, _FIRST_UPDATE, _UPDATE_EVERY = 39, 5, 3
#: Cosines for each input: many for a few inputs, and about so many in all for more.
_MOST_WAVES, _FEWEST_WAVES, _ALL_WAVES = 10, 3, 100
#: A search starts from each, for an output with a long upper or a long lower tail.
_COUPLINGS = (0.5, -0.3)
#: The model divides by the coupling.
_LEAST_COUPLING = 1e-5


class ProductLearner(Learner):
    most_inputs = 100

    def candidates(
        self, folds: Sequence[TrainingRuns], so_far: Sequence[Candidates]
    ) -> list[Candidates]:
        def fitted(fold: int) -> Candidates:
            runs = folds[fold].unit
            if not (outputs := runs.hardest_outputs(so_far[fold])):
                return {}
            waves = min(_MOST_WAVES, max(_FEWEST_WAVES, _ALL_WAVES // len(runs.labels)))
            search = _Search(Features.for_inputs(runs.labels, waves, runs.t.device), runs.t)
            found = [search.fitted(runs.y[:, output]) for output in outputs]
            values, left_out = map(torch.stack, zip(*found, strict=True))
            product = Product(
                outputs=(places := torch.tensor(outputs, device=runs.t.device)),
                table=search.table,
                constant=values[:, 0],
                coupling=values[:, 1],
                coefficients=values[:, 2:],
            )
            predicted = torch.zeros_like(runs.y).index_copy(1, places, left_out.T)
            return {"product": runs.candidate(ProductModel, product, predicted)}

        return for_each_fold(folds, fitted, "Training products")


class _Search:
    """Its parameters are (starts, entries): the constant, the coupling and the coefficients.

    Attributes:
        ownership: Which functions of the basis belong to each input, (inputs, functions).
        groups: Which entries share a prior, (entries, groups): each input's cosines, and its rest.
    """

    def __init__(self, features: Features, t: Tensor) -> None:
        self.table = features.table
        self.basis, self.owners = curve_basis(features, t)
        self.ownership = torch.nn.functional.one_hot(self.owners, len(t)).T.to(t)
        lines = len(features.lines[0])
        is_wave = torch.cat([features.table[0, :lines], features.table[0]]) == WAVE
        sizes = torch.full_like(self.basis[:, 0], 2.0)
        sizes[: 2 * lines], sizes[is_wave] = 3.7, 0.5 * features.waves[1].to(t) ** -1.5
        self.prior = torch.cat([t.new_full((2,), 4.0), sizes.square() / len(t)])
        group = torch.cat([self.owners.new_zeros(2), 1 + 2 * self.owners + is_wave])
        self.groups = torch.nn.functional.one_hot(group).to(t)

    def _model(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Predictions, (starts, runs), and their derivatives, (starts, entries, runs)."""
        coupling, terms = values[:, 1:2], values[:, 2:, None] * self.basis
        # On a GPU `index_add` sums in a random order, and steps are accepted on these sums.
        curves = self.ownership @ terms
        factors = 1 + coupling[..., None] * curves
        one = torch.ones_like(factors[:, :1])
        before = torch.cat([one, factors[:, :-1]], 1).cumprod(1)
        others = before * torch.cat([factors[:, 1:], one], 1).flip(1).cumprod(1).flip(1)
        total = (before * curves).sum(1)
        by_coupling = ((others * curves).sum(1) - total) / coupling
        slopes = torch.cat([one, by_coupling[:, None], others[:, self.owners] * self.basis], 1)
        return values[:, :1] + total, slopes

    def fitted(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The best start's parameters, and to first order each run's prediction from the rest."""
        mean, spread = y.mean(), y.std().clamp(min=1e-300)
        z, prior = (y - mean) / spread, self.prior.expand(len(_COUPLINGS), -1)
        values = torch.zeros_like(prior)
        values[:, 1] = values.new_tensor(_COUPLINGS)
        noise, damping = torch.full_like(values[:, :1], 0.1), torch.ones_like(values[:, :1])
        f, slopes = self._model(values)
        for step in range(_STEPS):
            scaled, factor = _normal_equations(slopes, prior / (1 + damping), noise)
            pull = (scaled @ (z - f)[..., None])[..., 0] - noise * values / (
                prior * (1 + damping)
            ).sqrt()
            move = torch.cholesky_solve(pull[..., None], factor)[..., 0]
            tried = values + move * (prior / (1 + damping)).sqrt()
            tried[:, 1] += 2 * _LEAST_COUPLING * (tried[:, 1].abs() < _LEAST_COUPLING)
            new_f, new_slopes = self._model(tried)
            gain = ((z - f).square() - (z - new_f).square()).sum(1, True) / noise
            better = gain + ((values.square() - tried.square()) / prior).sum(1, True) > 0
            values, f = torch.where(better, tried, values), torch.where(better, new_f, f)
            slopes = torch.where(better[..., None], new_slopes, slopes)
            damping = torch.where(better, damping / 3, 5 * damping + 0.3)
            if step >= _FIRST_UPDATE and step % _UPDATE_EVERY == _UPDATE_EVERY - 1:
                prior, noise = self._updated(values, z - f, slopes, prior, noise)
        scaled, factor = _normal_equations(slopes, prior, noise)
        leverage = (torch.cholesky_solve(scaled, factor) * scaled).sum(1)
        errors = ((z - f) / (1 - leverage).clamp(min=1e-6)).nan_to_num(1e9)
        best = errors.square().sum(1).argmin()
        constant, coupling, coefficients = values[best].split([1, 1, len(self.owners)])
        own = torch.cat([mean + spread * constant, coupling / spread, spread * coefficients])
        return own, y - spread * errors[best]

    def _updated(
        self, values: Tensor, errors: Tensor, slopes: Tensor, prior: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Each variance becomes a sum of squares over the parameters that the runs determine."""
        factor = _normal_equations(slopes, prior, noise)[1]
        determined = 1 - noise * torch.cholesky_inverse(factor).diagonal(dim1=1, dim2=2)
        ratios = (values.square() / prior @ self.groups + 0.1) / (determined @ self.groups + 0.1)
        free = (errors.shape[1] - determined.sum(1, True)).clamp(min=1)
        noise = (errors.square().sum(1, True) / free).clamp(noise / 5, noise * 5).clamp(min=1e-9)
        return (prior * (ratios.clamp(0.1, 10) @ self.groups.T)).clamp(1e-14, 1e3), noise


def _normal_equations(slopes: Tensor, prior: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The slopes in units of the prior, and the Cholesky factor of their system."""
    scaled = slopes * prior.sqrt()[..., None]
    system = scaled @ scaled.mT
    diagonal = system.diagonal(dim1=1, dim2=2)
    diagonal += noise + 1e-13 * diagonal
    factor, status = torch.linalg.cholesky_ex(system)
    # A search that has run away then takes no step, and loses.
    return scaled, factor.masked_fill_(status[:, None, None] != 0, torch.nan)
