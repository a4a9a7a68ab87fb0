"""The family `polynomial`: sparse sums of products of polynomials of one input each.

Terms are added one at a time, and inner folds say when to stop. A candidate is a term already
chosen times one function of one further input, so the search needs no list of all products, and
reaches high degrees among hundreds of inputs.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, zip_longest
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from floodgate_torch.basics.seeds import Indices
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.inputs.marginals import Marginal
from floodgate_torch.surrogates.devices import in_batches
from floodgate_torch.surrogates.family import (
    INNER_FOLDS,
    Candidates,
    Fitted,
    TrainingRuns,
    in_threads,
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
#: It also ends if its squared error could not get below this multiple of the best other member's,
#: though it went on falling at its recent rate for so many more terms.
_RIVAL_MULTIPLE = 1.5
_FORECAST_TERMS = 36
#: A polynomial that misses less of the variance than this is exact, but for rounding.
_EXACT = 1e-20
#: None is sought for an output of which another candidate misses less than this.
_WORTH_TRYING = 1e-7


def basis_values(t: Tensor, recurrence: Tensor, labelled: Tensor | None) -> Tensor:
    """Compute each input's functions, (inputs, degrees, n), from its positions, (inputs, n).

    Args:
        recurrence: The constants (a, b, c), (3, inputs, degrees). A number's functions are
            orthonormal polynomials: the next is a (t - b) times the last, less c times the one
            before. A label's function is a (indicator - b). Where a is 0 there is no function.
        labelled: Which inputs are labels, if any are.
    """
    a, b, c = recurrence[..., None]
    lines = (t.clamp(-1, 2)[:, None] - b) * a
    values = [torch.zeros_like(t), torch.ones_like(t)]
    for degree in range(a.shape[1]):
        grown = lines[:, degree] * values[-1]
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
        """Search for the outputs of all folds side by side."""
        scaled = UnitRuns.of(folds)
        problems = [
            [
                _Problem(runs, recurrence, fold.inner_folds, output, rival)
                for output, rival in enumerate(runs.least_missed(earlier))
            ]
            for fold, runs, recurrence, earlier in zip(
                folds, scaled, _recurrences(scaled), so_far, strict=True
            )
        ]
        batches = in_batches(chain(*problems), _Problem.shape, scaled[0].device)
        fits: dict[_Problem, _Fit] = {}
        for batch_fits in in_threads(folds[0].context, _fit, batches, "Training polynomials"):
            fits |= batch_fits
        return [cls._joined(outputs, fits) for outputs in problems]

    @classmethod
    def _joined(cls, outputs: list["_Problem"], fits: dict["_Problem", "_Fit"]) -> Candidates:
        """Make one candidate of the polynomials of a fold's outputs."""
        by_output = (fits[output] for output in outputs)
        factors, coefficients, left_out = map(list, zip(*by_output, strict=True))
        polynomial = Polynomial(
            recurrence=outputs[0].recurrence,
            factors=pad_sequence(factors, batch_first=True, padding_value=-1),
            coefficients=pad_sequence(coefficients, batch_first=True),
        )
        candidate = cls.candidate(outputs[0].runs, polynomial, torch.stack(left_out, dim=1))
        return {cls.member_name: candidate}


def _recurrences(folds: list[UnitRuns]) -> list[Tensor]:
    """Find each fold's recurrence, but only once where the folds share their typical values."""
    first = folds[0]
    shared = orthonormal_recurrence(first.inputs, first.typical)
    return [
        shared
        if runs.typical is first.typical
        else orthonormal_recurrence(runs.inputs, runs.typical)
        for runs in folds
    ]


class _Fit(NamedTuple):
    """The terms' factors and coefficients, and the inner folds' predictions of their runs."""

    factors: Tensor
    coefficients: Tensor
    left_out: Tensor


@dataclass(frozen=True, eq=False)
class _Problem:
    """One output of one fold, and the share of its variance that the best `rival` misses."""

    runs: UnitRuns
    recurrence: Tensor
    inner_folds: Indices
    output: int
    rival: float

    @property
    def most_terms(self) -> int:
        fewest_runs = len(self.inner_folds) - np.bincount(self.inner_folds).max()
        return int(np.clip(0.6 * fewest_runs, 1, _MOST_TERMS))

    def shape(self) -> tuple[int, ...]:
        """Give what `in_batches` needs."""
        runs = len(self.inner_folds)
        _, inputs, degrees = self.recurrence.shape
        # The functions count half, since they are used in float32.
        return runs * max(inputs * degrees // 2, _PARENTS * (INNER_FOLDS + 1)), runs, degrees

    def is_settled(self, missed: list[float]) -> bool:
        """Tell whether to stop, given the share of the variance that each count of terms missed."""
        count = len(missed)
        least = min(missed)
        terms_without_gain = count - 1 - missed.index(least)
        if count >= self.most_terms or terms_without_gain >= _PATIENCE:
            return True
        if least < _EXACT or self.rival < _WORTH_TRYING:
            return True
        if count <= _PATIENCE:
            return False
        fall = least / min(missed[:-_PATIENCE])
        forecast = least * fall ** (_FORECAST_TERMS / _PATIENCE)
        return bool(forecast > _RIVAL_MULTIPLE * self.rival)


def _fit(problems: list[_Problem]) -> dict[_Problem, _Fit]:
    """Add terms for some problems of one shape, until each has settled."""
    search = _Search(problems)
    variances = search.residuals[:, 0].var(1).clamp(min=1e-300)
    missed: dict[_Problem, list[float]] = {problem: [] for problem in problems}
    least_errors = {}
    settled: set[_Problem] = set()
    while len(settled) < len(problems):
        search.add_term()
        errors = search.left_out_errors()
        shares = (errors.square().mean(1) / variances).tolist()
        for problem, problem_errors, share in zip(problems, errors, shares, strict=True):
            if problem in settled:
                continue
            if not missed[problem] or share < min(missed[problem]):
                least_errors[problem] = (search.count, problem_errors)
            missed[problem].append(share)
            if problem.is_settled(missed[problem]):
                settled.add(problem)
    fits = {}
    for place, problem in enumerate(problems):
        count, errors = least_errors[problem]
        y = problem.runs.y[:, problem.output]
        coefficients = torch.linalg.pinv(search.terms[place, -1, :count].T, rtol=1e-11) @ y
        fits[problem] = _Fit(search.factors[place, -1, :count], coefficients, y - errors)
    return fits


class _Functions:
    """All the functions of one input that a term may have as factors, for each of some problems.

    Attributes:
        values: Their values at the runs, (problems, functions, runs).
        rough, rough_squares: The same in float32, and squared, (problems, runs, functions). That is
            enough to rank the candidates, which is most of the work.
        preference: How much each is preferred, (problems, functions); 0 if it does not exist.
        degrees: How many there are for each input.
        owners: The input of each.
    """

    def __init__(self, problems: list[_Problem]) -> None:
        t = torch.cat([problem.runs.t for problem in problems])
        recurrence = torch.cat([problem.recurrence for problem in problems], dim=1)
        labelled = t.new_tensor(problems[0].runs.label_counts * len(problems)) > 0
        self.degrees = recurrence.shape[2]
        self.values = basis_values(t, recurrence, labelled).view(len(problems), -1, t.shape[1])
        self.rough = self.values.mT.float()
        self.rough_squares = self.rough.square()
        degrees = torch.arange(self.degrees, device=t.device) * ~labelled[:, None]
        preference = _DEGREE_COST**degrees * (recurrence[0] != 0)
        self.preference = preference.view(len(problems), -1).float()
        self.owners = torch.arange(self.values.shape[1], device=t.device) // self.degrees


class _Search:
    """Forward selections side by side: for each problem one without each inner fold, and one more.

    The first two axes of every tensor are the problems and their searches.

    Attributes:
        fitted: 1 for the runs that a search is fitted on, and 0 for the others, (..., runs).
        count: How many terms each search has chosen.
        terms: The values of those terms, (..., most terms, runs).
        directions: The same made orthonormal over the fitted runs, and carried to the others.
        factors: Their functions, as in `Polynomial`, (..., most terms, most factors).
        residuals: What the terms leave at all the runs, (..., runs).
        gains: Preference over size for each child of the first terms, (..., terms, functions).
    """

    def __init__(self, problems: list[_Problem]) -> None:
        y = torch.stack([problem.runs.y[:, problem.output] for problem in problems])
        inner_folds = np.stack([problem.inner_folds for problem in problems])
        most_terms = max(problem.most_terms for problem in problems)
        self.functions = _Functions(problems)
        self.inner_folds = torch.tensor(inner_folds, device=y.device)[:, None]
        self.searches = torch.arange(INNER_FOLDS + 1, device=y.device)[:, None]
        self.problems = torch.arange(len(problems), device=y.device)[:, None, None]
        self.fitted = (self.inner_folds != self.searches).to(y.dtype)
        *shape, runs = self.fitted.shape
        self.count = 0
        self.terms, self.directions = y.new_empty(2, *shape, most_terms, runs)
        self.factors = self.searches.new_full((*shape, most_terms, _MOST_FACTORS), -1)
        self.residuals = y[:, None].expand_as(self.fitted).clone()
        self.gains = self.functions.rough.new_empty(*shape, _PARENTS, len(self.functions.owners))

    def left_out_errors(self) -> Tensor:
        """Give each run's residual in the search that leaves it out, (problems, runs)."""
        return self.residuals.gather(1, self.inner_folds)[:, 0]

    def add_term(self) -> None:
        """Add the constant first, and after that each search's best candidate."""
        if self.count:
            values, factors = self._best_candidate()
        else:
            values = torch.ones_like(self.residuals)
            factors = self.factors[:, :, 0]
        # A second pass removes what rounding left of the first.
        direction = self._orthogonal(self._orthogonal(values[:, :, None]))[:, :, 0]
        size = (direction * self.fitted).norm(dim=2, keepdim=True)
        useful = size > 1e-7 * (values * self.fitted).norm(dim=2, keepdim=True)
        direction = torch.where(useful, direction / size, 0)
        self.residuals -= direction * (direction * self.fitted * self.residuals).sum(2, True)
        place = self.count
        self.terms[:, :, place] = values
        self.directions[:, :, place] = direction
        self.factors[:, :, place] = factors
        if place < _PARENTS:
            self.gains[:, :, place] = self._gains_of_children(values, factors)
        self.count += 1

    def _gains_of_children(self, values: Tensor, factors: Tensor) -> Tensor:
        """Rate each product of a term with a function of an input that it does not have yet."""
        functions = self.functions
        factor_count = (factors >= 0).sum(2, keepdim=True)
        is_new_input = (functions.owners != factors[..., None] // functions.degrees).all(2)
        sizes = ((values.square() * self.fitted).float() @ functions.rough_squares).sqrt()
        allowed = is_new_input & (factor_count < _MOST_FACTORS) & (sizes > 0)
        preference = functions.preference[:, None] * _FACTOR_COST**factor_count
        return torch.where(allowed, preference / sizes, 0)

    def _orthogonal(self, values: Tensor) -> Tensor:
        """Remove from values, (..., candidates, runs), what the chosen terms explain."""
        chosen = self.directions[:, :, : self.count]
        return values - (values * self.fitted[:, :, None]) @ chosen.mT @ chosen

    def _best_candidate(self) -> tuple[Tensor, Tensor]:
        """Give each search's next term, as its values and its factors."""
        functions = self.functions
        fitted = self.fitted[:, :, None]
        parents = min(self.count, _PARENTS)
        weighted = self.terms[:, :, :parents] * (self.residuals[:, :, None] * fitted)
        overlaps = (weighted.float().flatten(1, 2) @ functions.rough).unflatten(1, (-1, parents))
        scores = overlaps.abs_().mul_(self.gains[:, :, :parents]).flatten(2)
        score, place = scores.topk(min(_SHORTLIST, scores.shape[2]), dim=2)
        parent = place // len(functions.owners)
        function = place % len(functions.owners)
        values = self.terms[self.problems, self.searches, parent]
        values *= functions.values[self.problems, function]
        whole = (values * fitted).norm(dim=3)
        new = (self._orthogonal(values) * fitted).norm(dim=3)
        worth = torch.where(new > 1e-6 * whole, score * whole / new, 0)
        best = (self.problems, self.searches, worth.argmax(2, keepdim=True))
        factors = self.factors[self.problems, self.searches, parent[best]]
        factors[..., -1] = function[best]
        # When no candidate is left, the term is 0.
        term = values[best] * (score[best] > 0)[..., None]
        return term[:, :, 0], factors[:, :, 0].sort(dim=2, descending=True).values
