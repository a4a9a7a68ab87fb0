"""Gaussian processes and polynomials as modules, in checkpoints, and in the engine."""

import copy

import numpy as np
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

import floodgate_torch as fg
from floodgate_torch.inputs.redraws import Redraws, hashed_uniforms
from floodgate_torch.surrogates.user_models import on_device, outside_evaluator
from floodgate_torch.training import stacking
from tests.cases import ISHIGAMI, NORMAL, UNIT, refuses, runs_of

LAWS = {"a": NORMAL, "b": NORMAL, "c": {"dist": "categorical", "labels": ["p", "q"]}, "d": UNIT}
INPUTS = fg.Inputs.from_dict(LAWS, correlation=[("a", "b", 0.4)])
TURNED = fg.Inputs.from_dict(dict(reversed(LAWS.items())), correlation=[("a", "b", 0.4)])
SETS = ((0,), (1,), (2,), (3,), (2, 3), (0, 1, 3), ())
X = ISHIGAMI.inputs.sample(20)


def simulator(x):
    a, b, c, d = x.T
    return np.column_stack([np.exp(a / 2 + c * d), np.abs(a + b) + d, a * b * d + c])


@pytest.fixture(scope="module", params=["gp", "polynomial", "product", "ridge", "stack"])
def model(request):
    sections = {"model": {"architecture": request.param}, "split": {"train_runs": 80}}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(stacking, "FEWEST_RUNS_FOR_A_NETWORK", 0)
        patch.setattr(stacking, "simplex_weights", lambda e: np.full(e.shape[1], 1 / e.shape[1]))
        training = {"steps": 20} if request.param == "stack" else None
        runs = runs_of(simulator, INPUTS, 100)
        extra = runs_of(simulator, INPUTS, 10, seed=1) if request.param == "stack" else None
        return fg.train(
            runs, training=training, extra_runs=extra, progress=False, **sections
        ).folds[0]


@torch.no_grad()
def test_the_fast_evaluator_equals_plain_calls_whatever_the_order_of_columns(model, device):
    x = torch.as_tensor(TURNED.sample(900, 1), device=device)
    u, redraws = (
        hashed_uniforms(torch.arange(900, device=device), 4, 3, 0),
        Redraws(TURNED, SETS, device),
    )
    moved = on_device(model, device)
    plain = outside_evaluator(lambda x: model(torch.tensor(x).flip(1)), device, 4, 3, [2, 0])
    fast = moved.evaluator([3, 2, 1, 0], [2, 0])
    found, expected = (each(x, redraws.redraw(x, u, 0), len(SETS)) for each in (fast, plain))
    torch.testing.assert_close(found, expected, rtol=1e-5, atol=1e-5)


def test_the_fast_evaluator_never_waits_for_a_value(model):
    cpu, x = torch.device("cpu"), torch.from_numpy(INPUTS.sample(30))
    with torch.backends.mkldnn.flags(enabled=False):
        evaluator = model.evaluator([0, 1, 2, 3], [0, 1, 2])
    redraws, u = Redraws(INPUTS, SETS, cpu), hashed_uniforms(torch.arange(30), 4, 2, 0)
    with FakeTensorMode(allow_non_fake_inputs=True) as mode:
        fake = mode.from_tensor(x)
        _, means = evaluator(fake, redraws.redraw(fake, mode.from_tensor(u), 0), len(SETS))
        with pytest.raises(RuntimeError):
            means.sum().item()


@pytest.mark.parametrize("model", ["gp", "polynomial", "product", "ridge"], indirect=True)
def test_it_can_be_differentiated(model):
    x = torch.from_numpy(INPUTS.sample(3, 1))
    (slope,) = torch.autograd.grad(model(x.requires_grad_()).sum(), x)
    step = torch.tensor([1e-3, 0, 0, 0], dtype=torch.float64)
    expected = (model(x + step) - model(x - step)).sum(1) / 2e-3
    torch.testing.assert_close(slope[:, 0], expected.detach(), rtol=0.01, atol=0.01)


def test_casting_to_float32_does_not_round_the_coefficients(folded):
    cast = copy.deepcopy(folded.surrogate).float()
    np.testing.assert_array_equal(cast.predict(X), folded.surrogate.predict(X))


def test_both_loaders_give_every_fold_back(folded):
    module = fg.SurrogateModule.load_from_checkpoint(folded.ckpt)
    for loaded in (fg.load_surrogate(folded.ckpt), module.surrogate):
        np.testing.assert_array_equal(loaded.predict(X), folded.surrogate.predict(X))
        np.testing.assert_array_equal(loaded.seen.folds, folded.surrogate.seen.folds)


def shortened(name):
    def change(content):
        key = next(key for key in content["state_dict"] if key.endswith(name))
        content["state_dict"][key] = content["state_dict"][key][..., :-1]

    return change


@pytest.mark.parametrize(
    "change",
    [
        shortened("centres"),
        shortened("span.low"),
        lambda c: c["hyper_parameters"]["blueprint"]["folds"].pop(),
        lambda c: c["floodgate"]["seen"]["folds"].fill_(3),
    ],
)
def test_a_checkpoint_whose_parts_do_not_fit_is_refused(folded, here, change):
    content = torch.load(folded.ckpt)
    change(content)
    torch.save(content, "bad.ckpt")
    with refuses("not a whole floodgate checkpoint"):
        fg.load_surrogate("bad.ckpt")
