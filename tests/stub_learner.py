"""A whole family of surrogates in one file: a quadratic that is a little too flat."""

import numpy as np
import torch
from torch import Tensor

from floodgate_torch.options.families import FAMILIES, Family
from floodgate_torch.surrogates.fitted import Fitted
from floodgate_torch.surrogates.predictor import Predictor
from floodgate_torch.training.learner import Learner


class Quadratic(Fitted, Predictor):
    mean: Tensor
    sd: Tensor
    coefficients: Tensor

    def terms(self, x):
        z = torch.cat([torch.ones_like(x[:, :1]), (x - self.mean) / self.sd], dim=1)
        first, second = torch.triu_indices(z.shape[1], z.shape[1])
        return z[:, first] * z[:, second]

    def forward(self, x):
        return self.terms(x.double()) @ self.coefficients


class QuadraticLearner(Learner):
    def fit(self, runs):
        x, y = runs.arrays()
        model = Quadratic(mean=x.mean(0), sd=x.std(0) + (x.std(0) == 0), coefficients=y[:0])
        terms = model.terms(torch.from_numpy(x)).numpy()
        model.coefficients = torch.from_numpy(0.99 * np.linalg.lstsq(terms, y, rcond=1e-9)[0])
        return model


def register(monkeypatch, stacked=False):
    """As the architecture `quadratic`."""
    family = Family(f"{__name__}:QuadraticLearner", f"{__name__}:Quadratic", stacked)
    monkeypatch.setitem(FAMILIES, "quadratic", family)
