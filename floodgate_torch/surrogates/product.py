"""A constant and a product of curves, one for each input."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from floodgate_torch.surrogates.feature_model import FeatureModel
from floodgate_torch.surrogates.fitted import Fitted
from floodgate_torch.surrogates.gaussian_process import Features


def curve_basis(features: Features, t: Tensor) -> tuple[Tensor, Tensor]:
    """Lines, parabolas, cosines and labels, (functions, n); and the input of each."""
    lines = t[features.lines[0]] - 0.5
    values = torch.cat([lines.clamp(-0.5, 0.5).square() - 1 / 12, lines, features.fixed(t)])
    return values, torch.cat([features.lines[0], features.owners])


class Product(Fitted):
    """constant + (prod(1 + coupling h_j) - 1) / coupling, which is a sum at a coupling near 0.

    Attributes:
        outputs: Those that it gives. The others are left at the low end of their range.
        table: That of the `Features`.
        coefficients: Of the curves h_j in the `curve_basis`, (outputs, functions).
        constant, coupling: (outputs,).
    """

    outputs: Tensor
    table: Tensor
    coefficients: Tensor
    constant: Tensor
    coupling: Tensor

    def parts(self, labels: Sequence[int], wanted: Tensor) -> list["Factors"]:
        basis, inputs = Features(self.table), list(range(len(labels)))
        each = zip(
            self.outputs[:, None], self.coefficients, self.constant, self.coupling, strict=True
        )
        return [Factors(inputs, basis, *own) for own in each if own[0] in wanted]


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
        values, owners = curve_basis(self.basis, t)
        return torch.ones_like(t).index_add(
            0, owners, values * (self.coupling * self.coefficients)[:, None]
        )

    def values(self, features: Tensor) -> Tensor:
        return self._from_product(features.prod(0))

    def _from_product(self, product: Tensor) -> Tensor:
        return (self.constant + (product - 1) / self.coupling)[..., None]

    def plan(self, which: list[int]) -> Tensor:
        """The factors that stay."""
        others = [at for at in self.owners if at not in which]
        return torch.tensor(others, dtype=torch.int64, device=self.outputs.device)

    def changed_values(
        self, old: Tensor, changes: Sequence[tuple[Tensor, Tensor]], k: int
    ) -> Tensor:
        products = [old[others].prod(0) * new.prod(0) for others, new in changes]
        return self._from_product(torch.cat([old.prod(0, keepdim=True), *products]))


class ProductModel(FeatureModel):
    function_type = Product
