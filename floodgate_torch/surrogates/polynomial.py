"""Sparse sums of products of one-input polynomials, in float64. `training/` chooses the terms."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from floodgate_torch.surrogates.feature_model import FeatureModel
from floodgate_torch.surrogates.fitted import Fitted


def basis_values(t: Tensor, recurrence: Tensor, labelled: Tensor | None) -> Tensor:
    """Each input's functions, (inputs, degrees, n), from its positions, (inputs, n).

    For a number they are orthonormal polynomials: with (a, b, c) the `recurrence`,
    (3, inputs, degrees), the next is a (t - b) times the last, less c times the one before.
    For a label they are a (indicator - b). Where a is 0 there is no function.
    `labelled` says which inputs are labels, if any are.
    """
    inside, (a, b, c) = t.clamp(-1, 2), recurrence[..., None]
    values = [torch.zeros_like(t), torch.ones_like(t)]
    for degree in range(a.shape[1]):
        grown = (inside - b[:, degree]).mul_(a[:, degree]).mul_(values[-1])
        values.append(grown.addcmul_(c[:, degree], values[-2], value=-1))
    numbers = torch.stack(values[2:], dim=1)
    if labelled is None:
        return numbers
    marks = t[:, None] == torch.arange(a.shape[1], device=t.device)[:, None]
    return torch.where(labelled[:, None, None], a * (marks.to(t.dtype) - b), numbers)


class Polynomial(Fitted):
    """A few terms for each output.

    Attributes:
        recurrence: See `basis_values`.
        factors: The functions that each term multiplies, as input x degrees + degree, with -1 for
            none, (outputs, terms, most factors).
        coefficients: (outputs, terms). Unused terms have 0.
    """

    recurrence: Tensor
    factors: Tensor
    coefficients: Tensor

    def parts(self, labels: Sequence[int], wanted: Tensor) -> list["TermSum"]:
        """The sum for each of the `wanted` outputs, with just the functions that it uses."""
        labelled = torch.tensor(labels, device=self.factors.device) > 0
        degrees, sums = self.recurrence.shape[2], []
        for output in wanted:
            kept = self.coefficients[output] != 0
            factors = self.factors[output, kept]
            # The constant is a function of the first input too, so that there is always one.
            functions = torch.cat([factors[factors >= 0], factors.new_zeros(1)]).unique()
            inputs, place = (functions // degrees).unique(return_inverse=True)
            order = max(1, int((factors >= 0).any(0).sum()))
            features = torch.searchsorted(functions, factors, right=True)[:, :order]
            sums.append(
                TermSum(
                    inputs[place].tolist(),
                    output[None],
                    inputs,
                    self.recurrence[:, inputs, : int((functions % degrees).max()) + 1],
                    labelled[inputs] if labelled[inputs].any() else None,
                    (place, functions % degrees),
                    features.T,
                    features.tolist(),
                    self.coefficients[output, kept, None],
                )
            )
        return sums


@dataclass(frozen=True)
class TermSum:
    """One output of a `Polynomial`, as a `Part`.

    Attributes:
        chosen: Where its features stand among the `basis_values` of its `inputs`.
        factors: Each term's features, counting from 1, with 0 for none, (most factors, terms).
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
        return _products(_after_one(features), self.factors).T @ self.coefficients

    def plan(self, which: list[int]) -> "_ChangedTerms":
        place = {feature + 1: number for number, feature in enumerate(which, 1)}
        touched = [at for at, term in enumerate(self.terms) if place.keys() & term]
        fixed = [[f for f in self.terms[at] if f and f not in place] for at in touched]
        moving = [[place[f] for f in self.terms[at] if f in place] for at in touched]
        index = partial(torch.tensor, dtype=torch.int64, device=self.factors.device)
        return _ChangedTerms(
            index(which),
            index(_padded(fixed)),
            index(_padded(moving)),
            self.coefficients[index(touched)],
        )

    def changed_values(
        self, old: Tensor, changes: Sequence[tuple["_ChangedTerms", Tensor]], k: int
    ) -> Tensor:
        """Only the terms that hold a changed feature are made again."""
        table = _after_one(old)
        before = _products(table, self.factors).T @ self.coefficients
        values = before.repeat(1 + len(changes) * k, 1, 1)
        for number, (terms, new) in enumerate(changes):
            step = _products(_after_one(new), terms.moving)
            step -= _products(_after_one(old[terms.which]), terms.moving)[:, None]
            step *= _products(table, terms.fixed)[:, None]
            own = values[1 + number * k : 1 + (number + 1) * k]
            own.flatten(0, 1).addmm_(step.flatten(1).T, terms.coefficients)
        return values


class _ChangedTerms(NamedTuple):
    """The terms that hold some features. `moving` factors count among those, from 1."""

    which: Tensor
    fixed: Tensor
    moving: Tensor
    coefficients: Tensor


def _after_one(features: Tensor) -> Tensor:
    return torch.cat([torch.ones_like(features[:1]), features])


def _products(table: Tensor, factors: Tensor) -> Tensor:
    """Of the rows of the table that each column of `factors` names."""
    terms = table.index_select(0, factors[0])
    for factor in factors[1:]:
        terms = terms * table.index_select(0, factor)
    return terms


def _padded(terms: list[list[int]]) -> list[list[int]]:
    """As (most factors, terms), with 0 for none."""
    most = max([1, *map(len, terms)])
    return [[term[at] if at < len(term) else 0 for term in terms] for at in range(most)]


class PolynomialModel(FeatureModel):
    function_type = Polynomial
