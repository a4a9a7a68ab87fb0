"""The family `polynomial`: sparse sums of products of polynomials of one input each.

Terms are added one at a time, and inner folds say when to stop. A candidate is a term already
chosen times one function of one further input, so the search needs no list of all products, and
reaches high degrees among hundreds of inputs.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.inputs.marginals import Marginal
from floodgate_torch.surrogates.family import (
    INNER_FOLDS,
    Candidates,
    Fitted,
    TrainingRuns,
    for_each_fold,
)
from floodgate_torch.surrogates.feature_model import Change, FeatureModel, UnitRuns

_MOST_DEGREES = 14
#: High degrees explode in the tails of an input that has no bounds.
_MOST_UNBOUNDED_DEGREES = 5
_MOST_LABELS = 64
_MOST_FACTORS = 4
_MOST_TERMS = 120
#: Only so many of the first terms breed candidates, and only the best of those are tried in full.
_PARENTS = 24
_SHORTLIST = 12
#: A higher degree, or one more factor, must fit this much better to be preferred.
_DEGREE_COST = 0.94
_FACTOR_COST = 0.88
#: The search ends after so many terms in a row have failed to lower the error on the inner folds.
_PATIENCE = 12


def basis_values(t: Tensor, recurrence: Tensor, labelled: Tensor | None) -> Tensor:
    """Compute each input's functions, (inputs, degrees, n), from its positions, (inputs, n).

    Args:
        recurrence: The constants (a, b, c), (3, inputs, degrees). A number's functions are
            orthonormal polynomials: the next is a (t - b) times the last, less c times the one
            before. A label's function is a (indicator - b). Where a is 0 there is no function.
        labelled: Which inputs are labels, if any are.
    """
    a, b, c = recurrence[..., None]
    inside = t.clamp(-1, 2)
    values = [torch.zeros_like(t), torch.ones_like(t)]
    for degree in range(a.shape[1]):
        grown = (inside - b[:, degree]) * a[:, degree] * values[-1]
        values.append(grown.addcmul(c[:, degree], values[-2], value=-1))
    polynomials = torch.stack(values[2:], dim=1)
    if labelled is None:
        return polynomials
    indicators = t[:, None] == torch.arange(a.shape[1], device=t.device)[:, None]
    return torch.where(labelled[:, None, None], a * (indicators.to(t.dtype) - b), polynomials)


def orthonormal_recurrence(inputs: Inputs, typical: Tensor) -> Tensor:
    """Find the recurrence by Stieltjes' procedure, on evenly likely positions, (inputs, values)."""
    counts = list(map(_function_count, inputs.marginals, typical))
    recurrence = typical.new_zeros(3, len(inputs), max(1, *counts))
    before = torch.zeros_like(typical)
    last = torch.ones_like(typical)
    norm = typical.new_zeros(len(inputs))
    for degree in range(min(_MOST_DEGREES, recurrence.shape[2])):
        centre = (typical * last**2).mean(1)
        following = (typical - centre[:, None]) * last - norm[:, None] * before
        earlier_norm = norm
        norm = following.square().mean(1).sqrt()
        gain = torch.where(typical.new_tensor(counts) > degree, 1 / norm, 0)
        recurrence[:, :, degree] = torch.stack([gain, centre, gain * earlier_norm])
        before = last
        last = following * gain[:, None]
    for column, (marginal, count) in enumerate(zip(inputs.marginals, counts, strict=True)):
        if marginal.labels:
            shares = typical.new_tensor(marginal.pmf(np.arange(count)))
            recurrence[:, column] = 0
            recurrence[:2, column, :count] = torch.stack([(shares - shares**2).rsqrt(), shares])
    return recurrence


def _function_count(marginal: Marginal, typical: Tensor) -> int:
    if marginal.labels:
        return min(len(marginal.labels), _MOST_LABELS)
    degrees = _MOST_DEGREES if marginal.bounded else _MOST_UNBOUNDED_DEGREES
    return min(degrees, len(typical.unique()) - 1)


class Polynomial(Fitted):
    """A few terms for each output.

    Attributes:
        recurrence: See `basis_values`.
        factors: The functions that each term multiplies, as input * degrees + degree, with -1 for
            none, (outputs, terms, most factors).
        coefficients: (outputs, terms). Unused terms have 0.
    """

    recurrence: Tensor
    factors: Tensor
    coefficients: Tensor

    def parts(self, label_counts: Sequence[int], wanted: Tensor) -> list["TermSum"]:
        labelled = self.factors.new_tensor(label_counts) > 0
        return [self._part(output, labelled) for output in wanted]

    def _part(self, output: Tensor, labelled: Tensor) -> "TermSum":
        """Give one output's sum, with just the functions that it uses as its features."""
        used = self.coefficients[output] != 0
        factors = self.factors[output, used]
        # The first function of the first input is always kept, so that a constant has a feature.
        functions = torch.cat([factors[factors >= 0], factors.new_zeros(1)]).unique()
        owners = functions // self.recurrence.shape[2]
        degrees = functions % self.recurrence.shape[2]
        inputs, input_places = owners.unique(return_inverse=True)
        most_factors = max(1, int((factors >= 0).any(0).sum()))
        terms = torch.searchsorted(functions, factors, right=True)[:, :most_factors]
        return TermSum(
            owners=owners.tolist(),
            outputs=output[None],
            inputs=inputs,
            recurrence=self.recurrence[:, inputs, : int(degrees.max()) + 1],
            labelled=labelled[inputs] if labelled[inputs].any() else None,
            chosen=(input_places, degrees),
            factors=terms.T,
            terms=terms.tolist(),
            coefficients=self.coefficients[output, used, None],
        )


class _ChangedTerms(NamedTuple):
    """The terms that hold some features, which are `changed` in one `move`.

    Attributes:
        fixed: Their other factors, counted as in `TermSum.factors`.
        moving: Their changed factors, counted from 1 among the changed features.
    """

    move: int
    changed: Tensor
    fixed: Tensor
    moving: Tensor
    coefficients: Tensor


@dataclass(frozen=True)
class TermSum:
    """One output of a `Polynomial`, as a `Part`.

    Attributes:
        chosen: Where its features stand among the `basis_values` of its `inputs`.
        factors: Each term's features, counted from 1, with 0 for none, (most factors, terms).
        terms: The same on the host, term by term.
    """

    owners: list[int]
    outputs: Tensor
    inputs: Tensor
    recurrence: Tensor
    labelled: Tensor | None
    chosen: tuple[Tensor, Tensor]
    factors: Tensor
    terms: list[list[int]]
    coefficients: Tensor

    @property
    def size(self) -> int:
        return max(1, len(self.coefficients))

    def features(self, t: Tensor) -> Tensor:
        return basis_values(t[self.inputs], self.recurrence, self.labelled)[self.chosen]

    def values(self, features: Tensor) -> Tensor:
        return _products(_below_ones(features), self.factors).T @ self.coefficients

    def plan(self, changes: Sequence[Change]) -> list[_ChangedTerms]:
        return [self._changed_terms(*change) for change in changes]

    def _changed_terms(self, move: int, changed: list[int]) -> _ChangedTerms:
        places = {feature + 1: place for place, feature in enumerate(changed, 1)}
        touched = {number: term for number, term in enumerate(self.terms) if places.keys() & term}
        fixed = [[f for f in term if f and f not in places] for term in touched.values()]
        moving = [[places[f] for f in term if f in places] for term in touched.values()]
        as_index = self.factors.new_tensor
        return _ChangedTerms(
            move,
            as_index(changed),
            as_index(_by_factor(fixed)),
            as_index(_by_factor(moving)),
            self.coefficients[as_index(list(touched))],
        )

    def changed_values(self, old: Tensor, new: Tensor, plan: list[_ChangedTerms]) -> Tensor:
        """Make again only the terms that hold a changed feature."""
        table = _below_ones(old)
        before = _products(table, self.factors).T @ self.coefficients
        k = new.shape[2]
        values = before.repeat(1 + len(plan) * k, 1, 1)
        for number, terms in enumerate(plan):
            step = _products(_below_ones(new[terms.move, terms.changed]), terms.moving)
            step -= _products(_below_ones(old[terms.changed]), terms.moving)[:, None]
            step *= _products(table, terms.fixed)[:, None]
            moved = values.narrow(0, 1 + number * k, k)
            moved.flatten(0, 1).addmm_(step.flatten(1).T, terms.coefficients)
        return values


def _below_ones(features: Tensor) -> Tensor:
    """Put a row of ones first, which the factor 0 then stands for."""
    return torch.cat([torch.ones_like(features[:1]), features])


def _products(table: Tensor, factors: Tensor) -> Tensor:
    """Multiply the rows of the table that each column of `factors` names."""
    terms = table.index_select(0, factors[0])
    for factor in factors[1:]:
        terms = terms * table.index_select(0, factor)
    return terms


def _by_factor(terms: list[list[int]]) -> list[tuple[int, ...]]:
    """Transpose terms to (most factors, terms), with 0 for none and at least one row."""
    return list(zip_longest(*terms, fillvalue=0)) or [(0,) * len(terms)]


class PolynomialModel(FeatureModel):
    function_type = Polynomial
    member_name = "polynomial"
    #: Each output needs a separate search.
    most_outputs = 32

    @classmethod
    def candidates(
        cls, folds: Sequence[TrainingRuns], so_far: Sequence[Candidates]
    ) -> list[Candidates]:
        def fit_fold(fold: int) -> Candidates:
            runs = UnitRuns.of(folds[fold])
            recurrence = orthonormal_recurrence(runs.inputs, runs.typical)
            functions = _Functions(runs, recurrence)
            inner_folds = torch.tensor(folds[fold].inner_folds, device=runs.device)
            fits = (_fit_output(functions, y, inner_folds) for y in runs.y.T)
            factors, coefficients, left_out = map(list, zip(*fits, strict=True))
            polynomial = Polynomial(
                recurrence=recurrence,
                factors=pad_sequence(factors, batch_first=True, padding_value=-1),
                coefficients=pad_sequence(coefficients, batch_first=True),
            )
            return {cls.member_name: cls.candidate(runs, polynomial, torch.stack(left_out, dim=1))}

        return for_each_fold(folds, fit_fold, "Training polynomials")


class _Functions:
    """All the functions of one input that a term may have as factors.

    Attributes:
        values: Their values at the runs, (functions, runs).
        rough: The same in float32, (runs, functions). That is enough to rank the candidates, which
            is most of the work.
        preference: How much each is preferred; 0 for one that does not exist.
        degrees: How many there are for each input.
    """

    def __init__(self, runs: UnitRuns, recurrence: Tensor) -> None:
        labelled = runs.t.new_tensor(runs.label_counts) > 0
        self.degrees = recurrence.shape[2]
        self.values = basis_values(runs.t, recurrence, labelled).flatten(0, 1)
        self.rough = self.values.T.float()
        degrees = torch.arange(self.degrees, device=runs.device) * ~labelled[:, None]
        self.preference = (_DEGREE_COST**degrees * (recurrence[0] != 0)).flatten().float()


def _fit_output(
    functions: _Functions, y: Tensor, inner_folds: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Give the terms' factors and coefficients, and the inner folds' predictions of their runs."""
    # There is one search without each inner fold, and a last one on all the runs.
    fitted = inner_folds != torch.arange(INNER_FOLDS + 1, device=y.device)[:, None]
    most_terms = int(np.clip(0.6 * int(fitted.sum(1).min()), 1, _MOST_TERMS))
    search = _Search(functions, y, fitted, most_terms)
    least_error = torch.inf
    best_count = 0
    while search.count < min(most_terms, best_count + _PATIENCE) and least_error > 1e-22:
        search.add_term()
        errors = search.residuals.gather(0, inner_folds[None])[0]
        error = float(errors.square().mean())
        if not best_count or error < least_error:
            least_error = error
            best_count = search.count
            left_out = y - errors
    coefficients = torch.linalg.pinv(search.terms[-1, :best_count].T, rtol=1e-11) @ y
    return search.factors[-1, :best_count], coefficients, left_out


class _Search:
    """Several forward selections side by side, each on different runs.

    Attributes:
        fitted: 1 for the runs that a search is fitted on, and 0 for the others, (searches, runs).
        count: How many terms each search has chosen.
        terms: The values of those terms, (searches, most terms, runs).
        directions: The same made orthonormal over the fitted runs, and carried to the others.
        factors: Their functions, as in `Polynomial`, (searches, most terms, most factors).
        residuals: What the terms leave at all the runs, (searches, runs).
        gains: Preference over size for each child of the first terms, (searches, terms, functions).
    """

    def __init__(self, functions: _Functions, y: Tensor, fitted: Tensor, most_terms: int) -> None:
        count = len(fitted)
        self.functions = functions
        self.fitted = fitted.to(y.dtype)
        self.count = 0
        self.searches = torch.arange(count, device=y.device)
        self.terms, self.directions = y.new_zeros(2, count, most_terms, len(y))
        self.factors = self.searches.new_full((count, most_terms, _MOST_FACTORS), -1)
        self.residuals = y.expand(count, -1).clone()
        self.gains = functions.rough.new_zeros(count, _PARENTS, len(functions.values))

    def add_term(self) -> None:
        """Add the constant first, and after that each search's best candidate."""
        if self.count:
            values, factors = self._best_candidate()
        else:
            values = torch.ones_like(self.residuals)
            factors = self.factors[:, 0]
        # A second pass removes what rounding left of the first.
        direction = self._orthogonal(self._orthogonal(values[:, None]))[:, 0]
        size = (direction * self.fitted).norm(dim=1, keepdim=True)
        useful = size > 1e-7 * (values * self.fitted).norm(dim=1, keepdim=True)
        direction = torch.where(useful, direction / size, 0)
        self.residuals -= direction * (direction * self.fitted * self.residuals).sum(1, True)
        place = self.count
        self.terms[:, place] = values
        self.directions[:, place] = direction
        self.factors[:, place] = factors
        if place < _PARENTS:
            self.gains[:, place] = self._gains_of_children(values, factors)
        self.count += 1

    def _gains_of_children(self, values: Tensor, factors: Tensor) -> Tensor:
        """Rate each product of a term with a function of an input that it does not have yet."""
        functions = self.functions
        factor_count = (factors >= 0).sum(1, keepdim=True)
        owners = torch.arange(len(functions.values), device=values.device) // functions.degrees
        is_new_input = (owners != factors[..., None] // functions.degrees).all(1)
        sizes = ((values.square() * self.fitted).float() @ functions.rough.square()).sqrt()
        allowed = is_new_input & (factor_count < _MOST_FACTORS) & (sizes > 0)
        return torch.where(allowed, functions.preference * _FACTOR_COST**factor_count / sizes, 0)

    def _orthogonal(self, values: Tensor) -> Tensor:
        """Remove from values, (searches, candidates, runs), what the chosen terms explain."""
        chosen = self.directions[:, : self.count]
        return torch.baddbmm(values, (values * self.fitted[:, None]) @ chosen.mT, chosen, alpha=-1)

    def _best_candidate(self) -> tuple[Tensor, Tensor]:
        """Give each search's next term, as its values and its factors."""
        functions = self.functions
        fitted = self.fitted[:, None]
        parents = min(self.count, _PARENTS)
        weighted = self.terms[:, :parents] * (self.residuals[:, None] * fitted)
        scores = ((weighted.float() @ functions.rough).abs_() * self.gains[:, :parents]).flatten(1)
        score, place = scores.topk(min(_SHORTLIST, scores.shape[1]), dim=1)
        parent = place // len(functions.values)
        function = place % len(functions.values)
        values = self.terms[self.searches[:, None], parent] * functions.values[function]
        whole = (values * fitted).norm(dim=2)
        new = (self._orthogonal(values) * fitted).norm(dim=2)
        best = (self.searches, torch.where(new > 1e-6 * whole, score * whole / new, 0).argmax(1))
        factors = self.factors[self.searches, parent[best]]
        factors[:, -1] = function[best]
        # When no candidate is left, the term is 0.
        term = values[best] * (score[best] > 0)[:, None]
        return term, factors.sort(dim=1, descending=True).values
