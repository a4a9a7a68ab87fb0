"""What keeps an `mlp` from learning its runs by heart when they are few for its many inputs.

A dense first layer can tell such runs apart by noise, long before it finds the curve of a minor
input. So each of its units starts on one input, and a penalty makes it pay for every further one.
"""

import math

import numpy as np
import torch
from torch import Tensor, nn

from floodgate_torch.basics.seeds import Array
from floodgate_torch.basics.statistics import rankdata
from floodgate_torch.surrogates.devices import CPU
from floodgate_torch.surrogates.families.network import ScaledNetwork
from floodgate_torch.surrogates.family import spread
from floodgate_torch.surrogates.layers import Mlp

#: With no more features than this, or with this many runs for each, a dense network does well.
_FEW_FEATURES = 16
_PLENTY_OF_RUNS = 400
#: A feature's effect is measured by so many cosines of its rank.
_WAVES = 3
#: The usual first weights are scaled by these, in the first layer and in the hidden ones.
_FIRST_GAIN = 0.1
_HIDDEN_GAIN = 0.3
#: Below this size a weight of the first layer pays as under L1. A larger one pays its logarithm,
#: so that a weight that is needed is hardly shrunk.
_SMALL_WEIGHT = 0.025
#: The first layer's penalty counts so many times as much as the later layers' squared weights.
_FIRST_LAYER_COST = 200
#: The penalty grows with the share of the variance that validation misses, between these two.
_HARMLESS_ERROR = 0.002
_LARGE_ERROR = 0.03


def is_short_of_runs(network: nn.Module, runs: float) -> bool:
    """Tell whether this is an `mlp` that would overfit so many runs."""
    if not isinstance(network, Mlp):
        return False
    features = network.first.in_features
    return features > _FEW_FEATURES and runs < _PLENTY_OF_RUNS * features


@torch.no_grad()
def start_sparse(predictor: ScaledNetwork, x: Array, y: Array) -> None:
    """Give each unit of the first layer one feature, and more units to those that matter more."""
    views = predictor.scaler(CPU).views(torch.tensor(x).T)
    features = predictor.features(predictor.warped(views)[predictor.used].T).numpy()
    # A minor input needs nearly as many units for its curve as a major one does.
    claims = np.cumsum(_main_effects(features, y) ** 0.25 + 1e-4)
    first = predictor.network.first
    units = torch.arange(first.out_features)
    chosen = np.searchsorted(claims, claims[-1] * (units.numpy() + 0.5) / len(units))
    first.weight *= _FIRST_GAIN
    first.weight[units, chosen] += torch.randn(len(units)).sign()
    first.bias.uniform_(-1, 1)
    for layer in predictor.network.layers:
        layer.weight *= _HIDDEN_GAIN


def _main_effects(features: Array, y: Array) -> Array:
    """Estimate the share of the outputs' variance that each feature explains, beyond chance."""
    runs = len(y)
    angles = np.pi * (rankdata(features, axis=0) - 0.5) / runs
    standardised = (y - y.mean(axis=0)) / spread(y)
    shares = np.zeros(features.shape[1])
    for wave in range(1, _WAVES + 1):
        shares += 2 * np.mean((np.cos(wave * angles).T @ standardised / runs) ** 2, axis=1)
    return np.maximum(shares - 2 * _WAVES / runs, 0)


def sparse_penalty(network: Mlp) -> Tensor:
    """Give the cost of the weights. The later layers pay too, or they would undo the first's."""
    first = (network.first.weight.abs() / _SMALL_WEIGHT).log1p().sum() * _SMALL_WEIGHT
    hidden = sum(layer.weight.square().sum() for layer in network.layers)
    last = network.last.weight.square().sum() / network.last.out_features
    return _FIRST_LAYER_COST * first + hidden + last


def penalty_strength(missed: float) -> float:
    """Weigh that cost by the validation error. The training error would fade as runs are learnt."""
    error = min(missed, _LARGE_ERROR)
    return max(0, error - _HARMLESS_ERROR) / math.sqrt(error + _LARGE_ERROR)
