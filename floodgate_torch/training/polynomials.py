"""Fitting sparse polynomials: terms grow one at a time, and inner folds say when to stop.

A candidate is a term already chosen times one function of one further input, so the search needs
no list of all products, and reaches high degrees among hundreds of inputs.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.surrogates.polynomial import Polynomial, PolynomialModel, basis_values
from floodgate_torch.training.learner import (
    INNER_FOLDS,
    Candidates,
    Learner,
    TrainingRuns,
    for_each_fold,
)

#: High degrees explode in the tails of an input that has no bounds.
_DEGREE, _UNBOUNDED_DEGREE, _MOST_LABELS = 14, 5, 64
_MOST_FACTORS, _MOST_TERMS = 4, 120
#: Only so many of the first terms breed candidates, and only the best are tried in full.
_PARENTS, _SHORTLIST = 24, 12
#: A higher degree, or one more factor, must fit this much better to be preferred.
_DEGREE_COST, _FACTOR_COST = 0.94, 0.88
#: The search ends after so many terms in a row have failed to lower the error on the inner folds.
_PATIENCE = 12


class PolynomialLearner(Learner):
    #: Each output has a search of its own.
    most_outputs = 32

    def candidates(
        self, folds: Sequence[TrainingRuns], so_far: Sequence[Candidates]
    ) -> list[Candidates]:
        def fitted(fold: int) -> Candidates:
            runs = folds[fold].unit
            recurrence = orthonormal_recurrence(runs.inputs, runs.typical)
            inner = torch.tensor(folds[fold].inner_folds, device=runs.t.device)
            found = fit_polynomial(
                recurrence, runs.t.new_tensor(runs.labels) > 0, runs.t, runs.y, inner
            )
            return {"polynomial": runs.candidate(PolynomialModel, *found)}

        return for_each_fold(folds, fitted, "Training polynomials")


def orthonormal_recurrence(inputs: Inputs, typical: Tensor) -> Tensor:
    """The recurrence of `basis_values`, by Stieltjes' procedure on positions (inputs, values)."""
    most = [_most_functions(inputs, j, values) for j, values in enumerate(typical)]
    recurrence = typical.new_zeros(3, len(inputs), max(1, *most))
    before, last = torch.zeros_like(typical), torch.ones_like(typical)
    norm = typical.new_zeros(len(inputs))
    for degree in range(min(_DEGREE, recurrence.shape[2])):
        centre = (typical * last**2).mean(1)
        following = (typical - centre[:, None]) * last - norm[:, None] * before
        earlier, norm = norm, following.square().mean(1).sqrt()
        gain = torch.where(typical.new_tensor(most) > degree, 1 / norm, 0)
        recurrence[:, :, degree] = torch.stack([gain, centre, gain * earlier])
        before, last = last, following * gain[:, None]
    for j, law in enumerate(inputs.marginals):
        if law.labels:
            shares = typical.new_tensor(law.law.pmf(np.arange(most[j])))
            recurrence[:, j] = 0
            recurrence[:2, j, : most[j]] = torch.stack([(shares - shares**2).rsqrt(), shares])
    return recurrence


def _most_functions(inputs: Inputs, column: int, typical: Tensor) -> int:
    law = inputs.marginals[column]
    if law.labels:
        return min(len(law.labels), _MOST_LABELS)
    degree = _DEGREE if law.bounded else _UNBOUNDED_DEGREE
    return min(degree, len(typical.unique()) - 1)


def fit_polynomial(
    recurrence: Tensor, labelled: Tensor, t: Tensor, y: Tensor, inner: Tensor
) -> tuple[Polynomial, Tensor]:
    """The polynomial, and each run's prediction from a search without its inner fold.

    Args:
        recurrence, labelled: See `basis_values`.
        t: Positions, (inputs, runs).
        y: (runs, outputs).
        inner: Each run's inner fold.
    """
    basis = basis_values(t, recurrence, labelled)
    degrees = torch.arange(basis.shape[1], device=t.device) * ~labelled[:, None]
    preference = (_DEGREE_COST**degrees * (recurrence[0] != 0)).flatten().float()
    candidates = _Candidates(basis.flatten(0, 1), preference, basis.shape[1])
    factors, coefficients, predictions = zip(
        *(_fit_output(candidates, column, inner) for column in y.T), strict=True
    )
    pad = torch.nn.utils.rnn.pad_sequence
    polynomial = Polynomial(
        recurrence=recurrence,
        factors=pad(list(factors), batch_first=True, padding_value=-1),
        coefficients=pad(list(coefficients), batch_first=True),
    )
    return polynomial, torch.stack(predictions, dim=1)


@dataclass(frozen=True)
class _Candidates:
    """The one-input functions at the runs, (functions, runs), and how much each is preferred."""

    values: Tensor
    preference: Tensor
    degrees: int


def _fit_output(candidates: _Candidates, y: Tensor, inner: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The terms' factors, their coefficients, and the inner folds' predictions."""
    # One search for each inner fold, and a last on all the runs.
    fitted = inner != torch.arange(INNER_FOLDS + 1, device=y.device)[:, None]
    most = int(np.clip(0.6 * int(fitted.sum(1).min()), 1, _MOST_TERMS))
    search, best, count = _Search(candidates, y, fitted, most), torch.inf, 0
    while search.count < most and search.count - count < _PATIENCE and best > 1e-22:
        search.add_term()
        errors = search.residuals.gather(0, inner[None])[0]
        if not count or float(errors.square().mean()) < best:
            best, count, predictions = float(errors.square().mean()), search.count, y - errors
    coefficients = torch.linalg.pinv(search.terms[-1, :count].T, rtol=1e-11) @ y
    return search.factors[-1, :count], coefficients, predictions


class _Search:
    """Several forward selections side by side, each on its own runs.

    Attributes:
        terms: The values of the chosen terms, (searches, most, runs).
        directions: The same made orthonormal over the fitted runs, and carried to the others.
        residuals: At all the runs, (searches, runs).
    """

    def __init__(self, candidates: _Candidates, y: Tensor, fitted: Tensor, most: int) -> None:
        self.candidates, self.fitted, self.count = candidates, fitted.to(y.dtype), 0
        self.each = torch.arange(len(fitted), device=y.device)
        self.terms, self.directions = y.new_zeros(2, len(fitted), most, len(y))
        self.factors = self.each.new_full((len(fitted), most, _MOST_FACTORS), -1)
        self.residuals = y.expand(len(fitted), -1).clone()
        # Ranking the candidates is most of the work, and needs no more than float32.
        self.rough = candidates.values.T.float()
        self.gains = self.rough.new_zeros(len(fitted), _PARENTS, len(candidates.values))

    def add_term(self) -> None:
        if self.count:
            values, factors = self._best_candidate()
        else:
            values, factors = torch.ones_like(self.residuals), self.factors[:, 0]
        direction = self._orthogonal(self._orthogonal(values[:, None]))[:, 0]
        size = (direction * self.fitted).norm(dim=1, keepdim=True)
        useful = size > 1e-7 * (values * self.fitted).norm(dim=1, keepdim=True)
        direction = torch.where(useful, direction / size, 0)
        self.residuals -= direction * (direction * self.fitted * self.residuals).sum(1, True)
        at, self.count = self.count, self.count + 1
        self.terms[:, at], self.directions[:, at], self.factors[:, at] = values, direction, factors
        if at < _PARENTS:
            self.gains[:, at] = self._gains_of_children(values, factors)

    def _gains_of_children(self, values: Tensor, factors: Tensor) -> Tensor:
        """Preference over size, for each product of a term with a function of another input."""
        degrees, order = self.candidates.degrees, (factors >= 0).sum(1, keepdim=True)
        owners = torch.arange(self.rough.shape[1], device=values.device) // degrees
        allowed = (owners != factors[..., None] // degrees).all(1) & (order < _MOST_FACTORS)
        sizes = ((values.square() * self.fitted).float() @ self.rough.square()).sqrt()
        preference = self.candidates.preference * _FACTOR_COST**order
        return torch.where(allowed & (sizes > 0), preference / sizes, 0)

    def _orthogonal(self, values: Tensor) -> Tensor:
        """What is left of (searches, m, runs) beside the chosen terms."""
        chosen = self.directions[:, : self.count]
        return torch.baddbmm(values, (values * self.fitted[:, None]) @ chosen.mT, chosen, alpha=-1)

    def _best_candidate(self) -> tuple[Tensor, Tensor]:
        residuals, parents = self.residuals * self.fitted, min(self.count, _PARENTS)
        products = (self.terms[:, :parents] * residuals[:, None]).float() @ self.rough
        scores = (products.abs_() * self.gains[:, :parents]).flatten(1)
        score, place = scores.topk(min(_SHORTLIST, scores.shape[1]), dim=1)
        parent, function = place // self.rough.shape[1], place % self.rough.shape[1]
        values = self.terms[self.each[:, None], parent] * self.candidates.values[function]
        whole = (values * self.fitted[:, None]).norm(dim=2)
        new = (self._orthogonal(values) * self.fitted[:, None]).norm(dim=2)
        pick = self.each, torch.where(new > 1e-6 * whole, score * whole / new, 0).argmax(1)
        factors = self.factors[self.each, parent[pick]]
        factors[:, -1] = function[pick]
        # When no candidate is left, the term is 0.
        return values[pick] * (score[pick] > 0)[:, None], factors.sort(
            dim=1, descending=True
        ).values
