"""Every family's fast evaluator gives what plain calls give, and stays on its device."""

import numpy as np
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

import floodgate_torch as fg
from floodgate_torch.inputs.redraws import Redraws, hashed_uniforms
from floodgate_torch.surrogates.families.network import ScaledNetwork
from floodgate_torch.surrogates.user_models import on_device, outside_evaluator
from tests.cases import HELD_OUT, ROOT, cube, runs_of
from tests.surrogates.conftest import DECLARED, INPUTS

REVERSED = fg.Inputs.from_dict(dict(reversed(DECLARED.items())), correlation=[("a", "b", 0.4)])
TARGETS = ((0,), (1,), (2,), (3,), (2, 3), (0, 1, 3), ())
FEATURE_MODELS = ["gp", "bent_gp", "polynomial", "product", "ridge"]
STEPPER = {"architecture": "stepper", "forcing": ["b"], "time_steps": 2, "every_step": True}


@pytest.fixture
def models(every_family):
    """A stack that keeps a member of every family, and each of those members."""
    (stack,) = every_family.folds
    return {"stack": stack, **stack.members}


@torch.no_grad()
def assert_fast_equals_plain(model, inputs, targets, outputs, device, columns=(3, 2, 1, 0)):
    """`columns` says where each of the model's inputs stands among the `inputs`."""
    columns = list(columns)
    x = torch.as_tensor(inputs.sample(900, 1), device=device)
    uniforms = hashed_uniforms(torch.arange(len(x), device=device), len(inputs), 3, 0)
    redraws = Redraws(inputs, targets, device)
    plain = outside_evaluator(
        lambda rows: model(torch.tensor(rows[:, columns]))[:, outputs],
        device,
        len(inputs),
        len(outputs),
        list(range(len(outputs))),
    )
    fast = on_device(model, device).evaluator(columns, outputs)
    actual, expected = (
        way(x, redraws.redraw(x, uniforms, 0), len(targets)) for way in (fast, plain)
    )
    torch.testing.assert_close(actual, expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("name", [*FEATURE_MODELS, "stack"])
def test_the_fast_evaluator_equals_plain_calls_in_any_order_of_columns(models, name, device):
    assert_fast_equals_plain(models[name], REVERSED, TARGETS, [2, 0], device)


@pytest.mark.parametrize("noise", [0, 0.3])
def test_kernels_of_many_inputs_equal_plain_calls_for_narrow_and_wide_targets(noise, device):
    """The noisy fit is evaluated in float32. The exact one would lose its digits that way."""
    inputs = cube(20)
    rng = np.random.default_rng(0)
    runs = runs_of(lambda x: np.sin(x.mean(1)) * 4 + noise * rng.normal(size=len(x)), inputs, 300)
    split = {"train_runs": 250, "validation_runs": 20}
    fit = fg.train(runs, model={"architecture": "gp"}, split=split, progress=False)
    targets = [(3,), range(19), (1, 2), range(2, 20), range(20), range(3, 16)]
    assert_fast_equals_plain(fit.folds[0], inputs, targets, [0], device, range(20))


@pytest.fixture(scope="module", params=[(2, np.exp), (12, np.exp), (12, np.negative)], ids=str)
def scaling(request):
    """Few or many outputs, bent or straight. The evaluator averages differently for the last."""
    outputs, shape = request.param
    runs = runs_of(lambda x: shape(x @ np.linspace(0, 1, 4 * outputs).reshape(4, -1)), INPUTS, 200)
    fit = fg.train(runs, training={"steps": 1}, split=HELD_OUT, progress=False)
    return fit.blueprint.model, fit.folds[0].members["network"].scaling


@pytest.mark.parametrize("changes", [{}, {"architecture": "resmlp"}, STEPPER], ids=str)
def test_rank_one_updates_equal_plain_calls_in_any_order_of_columns(scaling, changes, device):
    model, constants = scaling
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        network = ScaledNetwork(INPUTS, model.model_copy(update=changes), constants)
        network.warp.data.uniform_(0, 0.3)
    assert_fast_equals_plain(network.requires_grad_(False), REVERSED, TARGETS, [1, 0], device)


@pytest.mark.parametrize(("name", "part"), [("3/extra", "sources"), ("2/series", "components")])
def test_so_does_a_stack_with_extra_runs_or_with_components(name, part, device):
    surrogate = fg.load_surrogate(ROOT / f"tests/formats/{name}.ckpt")
    stack = surrogate.folds[0]
    assert getattr(stack, part)
    columns = range(len(surrogate.inputs))
    last_output = [len(surrogate.outputs) - 1]
    assert_fast_equals_plain(stack, surrogate.inputs, [(0,), (1,)], last_output, device, columns)


def test_no_member_of_a_stack_waits_for_a_value(models):
    stack = models["stack"]
    assert list(stack.members) == [*FEATURE_MODELS, "network"]
    with torch.backends.mkldnn.flags(enabled=False):
        evaluator = stack.evaluator([0, 1, 2, 3], [1])
    redraws = Redraws(INPUTS, TARGETS, torch.device("cpu"))
    real = (torch.from_numpy(INPUTS.sample(30)), hashed_uniforms(torch.arange(30), 4, 2, 0))
    with FakeTensorMode(allow_non_fake_inputs=True) as mode:
        x, uniforms = map(mode.from_tensor, real)
        _, means = evaluator(x, redraws.redraw(x, uniforms, 0), len(TARGETS))
        with pytest.raises(RuntimeError):
            means.sum().item()
