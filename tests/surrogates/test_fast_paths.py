import numpy as np
import pytest
import torch

import floodgate_torch as fg
from floodgate_torch.surrogates import kernels
from floodgate_torch.surrogates.networks import plain_kernel
from tests.cases import HELD_OUT, NORMAL, UNIT, runs_of

LAWS = {"a": NORMAL, "b": NORMAL, "c": {"dist": "categorical", "labels": ["p", "q"]}, "d": UNIT}
INPUTS = fg.Inputs.from_dict(LAWS, correlation=[("a", "b", 0.4)])
STEPPER = {"architecture": "stepper", "forcing": ["b"], "time_steps": 2, "every_step": True}


@pytest.mark.parametrize(("outputs", "shape"), [(2, np.exp), (12, np.exp), (12, np.negative)])
@pytest.mark.parametrize("model", [{}, {"architecture": "resmlp"}, STEPPER])
def test_rank_one_updates_equal_plain_calls_whatever_the_order_of_columns(
    model, outputs, shape, device
):
    def simulator(x):
        return shape(x @ np.linspace(0, 1, 4 * outputs).reshape(4, -1))

    fit = fg.train(
        runs_of(simulator, INPUTS, 200),
        model=model,
        training={"steps": 20},
        split=HELD_OUT,
        progress=False,
    )
    turned = fg.Inputs.from_dict(dict(reversed(LAWS.items())), correlation=[("a", "b", 0.4)])
    fresh = runs_of(lambda x: simulator(x[:, ::-1]), turned, 700, seed=1)
    options = {"method": "classic", "index": "both", "k": 5, "device": device}
    fast = fg.analyze(fit, fresh, **options)
    plain = fg.analyze(lambda x: fit.predict(x[:, ::-1]), fresh, **options)
    np.testing.assert_allclose(fast.means, plain.means, rtol=1e-4, atol=1e-7)


@pytest.mark.skipif(not torch.backends.mkldnn.is_available(), reason="this torch has no oneDNN")
@pytest.mark.parametrize("activate", [True, False])
@torch.no_grad()
def test_the_fused_layer_equals_the_plain_one(activate):
    layer, h = torch.nn.Linear(48, 32), torch.linspace(-3, 3, 48 * 77).view(77, 48)
    fused = kernels.FusedKernel(1024)(layer, h, activate)
    torch.testing.assert_close(fused, plain_kernel(layer, h, activate))


def missing(*_):
    raise AttributeError


@pytest.mark.parametrize(
    ("fused", "seconds", "chosen"),
    [
        (missing, (1, 2), False),
        (lambda _, layer, h, activate: h, (1, 2), False),
        (lambda _, *given: plain_kernel(*given), (2, 1), False),
        (lambda _, *given: plain_kernel(*given), (1, 2), True),
    ],
    ids=["missing", "wrong", "slower", "faster"],
)
def test_the_fused_layer_is_used_only_if_there_right_and_faster(
    monkeypatch, fused, seconds, chosen
):
    clock = iter(seconds * 100)
    monkeypatch.setattr(kernels.FusedKernel, "__call__", fused)
    monkeypatch.setattr(kernels, "_seconds", lambda work: next(clock))
    assert kernels.fused_is_better.__wrapped__(16, 64) is chosen
