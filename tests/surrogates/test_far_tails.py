"""A surrogate stays sane at the rare inputs that lie far beyond its runs."""

import numpy as np
import pytest
import torch
from scipy import stats

import floodgate_torch as fg
from floodgate_torch.surrogates.positions import Positions, typical_values, warp_limits
from tests.cases import UNIT

DRUG = fg.Inputs.from_dict(
    {
        "dose": {"dist": "uniform", "low": 90, "high": 110},
        "absorbed": {"dist": "uniform", "low": 0.5, "high": 0.9},
        "volume": {"dist": "lognormal", "mean": 40, "sd": 8},
        "clearance": {"dist": "lognormal", "mean": 5, "sd": 1.5},
        "height": {"dist": "normal", "mean": 170, "sd": 10},
    }
)


def exposure(x):
    """A program printed it with three decimals. That slight noise lets a warp drift."""
    return (x[:, 0] * x[:, 1] / x[:, 3]).round(3)


@pytest.mark.parametrize("seed", range(3))
def test_no_fold_goes_wild_where_a_divisor_is_unusually_small(seed):
    x = DRUG.sample(120, seed)
    surrogate = fg.train(fg.Runs.from_arrays(x, exposure(x), DRUG))
    far = DRUG.sample(50, 9)
    far[:, 3] = DRUG.by_name["clearance"].quantile(np.geomspace(1e-6, 1e-3, 50))
    by_fold = surrogate(torch.tensor(far), by_fold=True)[..., 0].detach().numpy()
    assert np.abs(by_fold / exposure(far) - 1).max() < 1


def test_the_pole_of_a_warp_lies_beyond_the_values_that_are_drawn():
    inputs = fg.Inputs.from_dict(
        {
            "bounded": UNIT,
            "normal": {"dist": "normal", "mean": 3, "sd": 2},
            "observed": {"dist": "observed"},
            "count": {"dist": "integer", "low": 0, "high": 3},
        }
    )
    typical = typical_values(inputs, np.random.default_rng(0).random((50, 4)))
    limits = warp_limits(inputs, Positions.covering(inputs, typical))
    # The pole of log(1 + (e^b - 1) t) is at t = -1 / (e^b - 1).
    edge, rarest = stats.norm.isf([0.5 / 4096, 1e-7])
    of_normal = np.log1p(2 * edge / (rarest - edge))
    np.testing.assert_allclose(limits, [[-8, -of_normal, -8, -8], [8, of_normal, 8, 8]])
