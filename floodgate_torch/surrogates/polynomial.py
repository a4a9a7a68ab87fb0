"""Sparse sums of products of one-input polynomials, in float64. `training/` chooses the terms."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from floodgate_torch.surrogates.fitted import Fitted


def basis_values(t: Tensor, recurrence: Tensor, labelled: Tensor) -> Tensor:
    """Each input's functions, (inputs, degrees, n), from its positions, (inputs, n).

    For a number they are orthonormal polynomials: with (a, b, c) the `recurrence`,
    (3, inputs, degrees), the next is a (t - b) times the last, less c times the one before.
    For a label they are a (indicator - b). Where a is 0 there is no function.
    """
    t, (a, b, c) = t.clamp(-1, 2).where(~labelled[:, None], t), recurrence[..., None]
    before, last, values = torch.zeros_like(t), torch.ones_like(t), []
    for degree in range(a.shape[1]):
        before, last = last, a[:, degree] * (t - b[:, degree]) * last - c[:, degree] * before
        marked = a[:, degree] * ((t == degree).to(t.dtype) - b[:, degree])
        values.append(torch.where(labelled[:, None], marked, last))
    return torch.stack(values, dim=1)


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
            sums.append(
                TermSum(
                    inputs[place].tolist(),
                    output[None],
                    inputs,
                    self.recurrence[:, inputs, : int((functions % degrees).max()) + 1],
                    labelled[inputs],
                    (place, functions % degrees),
                    torch.searchsorted(functions, factors, right=True)[:, :order].T,
                    self.coefficients[output, kept, None],
                )
            )
        return sums


@dataclass(frozen=True)
class TermSum:
    """One output of a `Polynomial`, as a `Part` of a blend. Its state is its features.

    Attributes:
        chosen: Where its features stand among the `basis_values` of its `inputs`.
        factors: Each term's features, counting from 1, with 0 for none, (most factors, terms).
    """

    owners: list[int]
    outputs: Tensor
    inputs: Tensor
    recurrence: Tensor
    labelled: Tensor
    chosen: tuple[Tensor, Tensor]
    factors: Tensor
    coefficients: Tensor

    @property
    def size(self) -> int:
        return max(1, len(self.coefficients))

    def features(self, t: Tensor) -> Tensor:
        return basis_values(t[self.inputs], self.recurrence, self.labelled)[self.chosen]

    def state(self, features: Tensor) -> Tensor:
        return torch.cat([torch.ones_like(features[:1]), features])

    def changed(self, state: Tensor, which: Tensor, old: Tensor, new: Tensor) -> Tensor:
        return state.repeat(1, new.shape[1]).index_copy_(0, which + 1, new.flatten(1))

    def values(self, state: Tensor) -> Tensor:
        terms = state.index_select(0, self.factors[0])
        for factor in self.factors[1:]:
            terms = terms * state.index_select(0, factor)
        return terms.T @ self.coefficients
