"""A user's `Sequential` of torch's own layers."""

import numpy as np
import pytest
import torch
from torch import nn

import floodgate_torch as fg
from floodgate_torch.inputs.redraws import Redraws, hashed_uniforms
from floodgate_torch.surrogates.user_models import StockEvaluator, output_check, stock_layers
from tests.cases import ISHIGAMI, ishigami_runs


def network():
    torch.manual_seed(0)
    shared = nn.Sequential(nn.Linear(8, 8), nn.Tanh())
    start = (nn.Linear(3, 8), nn.ReLU(inplace=True), nn.Dropout(), nn.BatchNorm1d(8))
    return nn.Sequential(*start, shared, shared, nn.Linear(8, 1), nn.Flatten(0)).double()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"groups": {"pair": ["x1", "x3"]}},
        {"index": "shapley"},
        {"index": "first", "groups": {"all": ["x1", "x2", "x3"]}},
    ],
)
def test_the_fast_path_gives_the_intervals_of_plain_calls(options):
    model = network().eval()
    x, _ = ishigami_runs(300).read()

    def plain(rows):
        return model(torch.from_numpy(rows)).detach().numpy()

    runs = fg.Runs.from_arrays(x, plain(x) + 1e-3 * x[:, 0], ISHIGAMI.inputs)
    assert stock_layers(model, 3)
    fast, slow = (fg.analyze(f, runs, anchor_points=1024, **options) for f in (model, plain))
    ends = ["lower", "upper"]
    np.testing.assert_allclose(fast.to_frame()[ends], slow.to_frame()[ends], atol=1e-9)


def test_a_users_own_code_or_hook_is_never_bypassed():
    class Doubled(nn.Linear):
        def forward(self, x):
            return super().forward(2 * x)

    hooked = network()
    hooked[0].register_forward_pre_hook(lambda _, x: 2 * x[0])
    for model in (hooked, nn.Sequential(Doubled(3, 1)), nn.Sequential(nn.Tanh(), nn.Linear(3, 1))):
        assert stock_layers(model, 3) is None


def test_it_stays_on_its_device_and_never_waits_for_a_value():
    """On the meta device a stray CPU tensor raises, and so does a look at any value."""
    meta = torch.device("meta")
    layers = stock_layers(network().eval().to(meta), 3)
    evaluator = StockEvaluator(layers, output_check(meta, 1, [0]))
    x = torch.rand(30, 3, device=meta).double()
    u = hashed_uniforms(torch.arange(30, device=meta), 3, 2, 0)
    redraws = Redraws(ISHIGAMI.inputs, [(0,), (1, 2), ()], meta)
    _, means = evaluator(x, redraws.redraw(x, u, 0), 3)
    assert (means.device, means.shape) == (meta, (1, 3, 30))
