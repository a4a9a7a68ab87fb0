"""The fused layer of oneDNN."""

import pytest
import torch

from floodgate_torch.surrogates import layers
from floodgate_torch.surrogates.layers import FusedLayer, fused_is_better, plain_layer


@pytest.mark.skipif(not torch.backends.mkldnn.is_available(), reason="this torch has no oneDNN")
@pytest.mark.parametrize("activate", [True, False])
@torch.no_grad()
def test_the_fused_layer_equals_the_plain_one(activate):
    layer = torch.nn.Linear(48, 32)
    hidden = torch.linspace(-3, 3, 48 * 77).view(77, 48)
    fused = FusedLayer(1024)(layer, hidden, activate)
    torch.testing.assert_close(fused, plain_layer(layer, hidden, activate))


def missing(*_):
    raise AttributeError


@pytest.mark.parametrize(
    ("fused", "seconds", "chosen"),
    [
        (missing, (1, 2), False),
        (lambda _, layer, hidden, activate: hidden, (1, 2), False),
        (lambda _, *arguments: plain_layer(*arguments), (2, 1), False),
        (lambda _, *arguments: plain_layer(*arguments), (1, 2), True),
    ],
    ids=["missing", "wrong", "slower", "faster"],
)
def test_the_fused_layer_is_used_only_if_there_right_and_faster(
    monkeypatch, fused, seconds, chosen
):
    clock = iter(seconds * 100)
    monkeypatch.setattr(FusedLayer, "__call__", fused)
    monkeypatch.setattr(layers, "_seconds", lambda *_: next(clock))
    assert fused_is_better.__wrapped__(16, 64) is chosen
