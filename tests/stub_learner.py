"""A whole family of surrogates in one file: a quadratic that is a little too flat."""

import numpy as np
import torch
from torch import Tensor

from floodgate_torch.options.families import FAMILIES, Family
from floodgate_torch.surrogates.family import Fitted, Predictor, spread


class Quadratic(Fitted, Predictor):
    member_name = "quadratic"

    mean: Tensor
    sd: Tensor
    coefficients: Tensor

    @classmethod
    def fit(cls, runs):
        x, y = runs.arrays()
        model = cls(mean=x.mean(0), sd=spread(x), coefficients=[])
        terms = model.terms(torch.from_numpy(x)).numpy()
        model.coefficients = torch.from_numpy(0.99 * np.linalg.lstsq(terms, y, rcond=1e-9)[0])
        return model

    def terms(self, x):
        z = torch.cat([torch.ones_like(x[:, :1]), (x - self.mean) / self.sd], dim=1)
        first, second = torch.triu_indices(z.shape[1], z.shape[1])
        return z[:, first] * z[:, second]

    def forward(self, x):
        return self.terms(x.double()) @ self.coefficients


def register(monkeypatch, stacked=False):
    """Add it to the registry, as the architecture `quadratic`."""
    monkeypatch.setitem(FAMILIES, "quadratic", Family(f"{__name__}:Quadratic", stacked))
