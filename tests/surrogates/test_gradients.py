"""Every surrogate is a differentiable module like any other."""

import copy

import numpy as np
import pytest
import torch
from sklearn.linear_model import Ridge
from torch import nn
from torch.autograd import gradcheck
from torch.autograd.functional import jacobian
from torch.func import jacfwd, jacrev, vmap

import floodgate_torch as fg
from floodgate_torch.options.families import FAMILIES
from floodgate_torch.surrogates.families.network import ScaledNetwork
from tests.cases import ROOT, THREE_FOLDS, UNIT, ishigami_runs, refused_as, refuses, runs_of
from tests.surrogates.conftest import INPUTS

#: torch warns where `vmap` falls back to a loop.
pytestmark = pytest.mark.filterwarnings("error:There is a performance drop")
NUMERIC = [0, 1, 3]
STEPPER = {"architecture": "stepper", "forcing": ["b"], "time_steps": 2}


def assert_differentiable(model, x, numeric):
    """Compare autograd with finite differences, and then `torch.func` with autograd."""

    def of_numbers(numbers):
        return model(x.index_copy(1, torch.tensor(numeric), numbers))

    def of_one_row(row):
        return model(row[None])[0]

    assert gradcheck(of_numbers, x[:, numeric].requires_grad_(), eps=1e-5, atol=1e-3)
    expected = jacobian(lambda rows: model(rows).sum(0), x).transpose(0, 1)
    assert expected[..., numeric].abs().max() > 0.01
    for derivative in (jacrev, jacfwd):
        torch.testing.assert_close(vmap(derivative(of_one_row))(x), expected, atol=1e-5, rtol=1e-5)


def telling_rows(surrogate):
    """A fresh row, a run that the kernels are centred on, and where a network's views turn."""
    (stack,) = surrogate.folds
    runs = torch.tensor(surrogate.seen.probe_inputs)
    process = stack.members["gp"]
    distances = torch.cdist(process.positions(runs.T).T, process.function.centres.T).amin(1)
    assert distances.min() < 1e-7
    turning = torch.tensor(stack.members["network"].scaling.origin[1], dtype=torch.float64)
    turning[2] = 1
    return torch.stack([torch.tensor(INPUTS.sample(1, 7)[0]), runs[distances.argmin()], turning])


def test_every_member_of_a_stack_is_differentiable_also_at_a_run_and_at_a_bound(every_family):
    (stack,) = every_family.folds
    stacked = {name for name, family in FAMILIES.items() if family.stacked}
    assert set(stack.families.values()) == stacked
    for model in (*stack.members.values(), every_family):
        assert_differentiable(model, telling_rows(every_family), NUMERIC)


@pytest.mark.parametrize("changes", [{"architecture": "resmlp"}, STEPPER], ids=str)
def test_so_are_the_other_networks(every_family, changes):
    scaling = every_family.folds[0].members["network"].scaling
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        network = ScaledNetwork(
            INPUTS, every_family.blueprint.model.model_copy(update=changes), scaling
        )
        # A fit may leave the logarithmic views without weight, and they are to be tried too.
        network.warp.data.fill_(0.2)
    assert_differentiable(network, telling_rows(every_family), NUMERIC)


@pytest.mark.parametrize("name", ["3/extra", "2/series"])
def test_so_are_folds_with_extra_runs_or_with_components(name):
    surrogate = fg.load_surrogate(ROOT / f"tests/formats/{name}.ckpt")
    assert_differentiable(surrogate, torch.tensor(surrogate.inputs.sample(1, 3)), [0, 1])


def test_so_is_a_users_module_in_float64():
    def factory(inputs, outputs):
        hidden = [nn.Linear(inputs, 8), nn.BatchNorm1d(8), nn.GELU(), nn.Dropout(0.1)]
        return nn.Sequential(*hidden, nn.Linear(8, outputs))

    runs = ishigami_runs(60)
    sections = {"training": {"steps": 3}, "split": {"train_runs": 40}}
    surrogate = fg.train(runs, model=factory, **sections, progress=False).double()
    assert_differentiable(surrogate, torch.tensor(runs.read()[0][:2]), [0, 1, 2])


def test_a_network_that_was_first_called_by_torch_func_can_still_be_copied():
    surrogate = fg.load_surrogate(ROOT / "tests/formats/1/mlp.ckpt")
    row = torch.tensor(surrogate.inputs.sample(1)[0])
    slopes = jacrev(surrogate)(row)
    torch.testing.assert_close(jacrev(copy.deepcopy(surrogate))(row), slopes)


def test_slopes_are_in_the_users_units():
    inputs = fg.Inputs.from_dict({"mass": UNIT | {"high": 1e4}, "speed": UNIT | {"high": 1e-2}})
    runs = runs_of(lambda x: x[:, 0] * x[:, 1] ** 2 / 2, inputs, 40)
    surrogate = fg.train(runs, model={"architecture": "polynomial"}, **THREE_FOLDS)
    slopes = jacrev(surrogate)(torch.tensor([5000, 0.004], dtype=torch.float64))
    np.testing.assert_allclose(slopes, [[0.004**2 / 2, 5000 * 0.004]], rtol=1e-6)


def test_rows_may_have_any_leading_shape(every_family):
    x = torch.tensor(INPUTS.sample(6, 1))
    expected = torch.tensor(every_family.predict(x.numpy()))
    torch.testing.assert_close(every_family(x.view(2, 3, 4)), expected.view(2, 3, 3))
    torch.testing.assert_close(vmap(every_family)(x), expected)
    assert every_family(x[:0]).shape == (0, 3)
    with refuses(r"\(rows, 4\)"):
        every_family(x.T)


def test_a_cast_gives_outputs_of_its_type_and_casting_back_loses_nothing(every_family):
    x = torch.tensor(INPUTS.sample(6, 1))
    expected = every_family(x)
    # The cast reaches the surrogate through the module that holds it.
    model = nn.Sequential(copy.deepcopy(every_family), nn.Identity())
    for cast, dtype in [
        (model.double, torch.float64),
        (model.float, torch.float32),
        (model.cpu, torch.float32),
        (lambda: model.to(torch.float64), torch.float64),
        (lambda: model.to("cpu"), torch.float64),
    ]:
        cast()
        assert {parameter.dtype for parameter in model.parameters()} == {dtype}
        torch.testing.assert_close(model(x.to(dtype)), expected.to(dtype))


def test_on_a_device_it_gives_the_values_and_slopes_of_the_cpu(every_family, device):
    x = torch.tensor(INPUTS.sample(3, 1))
    moved = copy.deepcopy(every_family).to(device)
    assert moved(x.to(device)).device == device
    np.testing.assert_allclose(moved.predict(x.numpy()), every_family(x), atol=1e-6)
    slopes = vmap(jacrev(moved))(x.to(device))
    np.testing.assert_allclose(slopes.cpu(), vmap(jacrev(every_family))(x), atol=1e-5)


def test_an_estimator_refuses_gradients_and_exports(here):
    surrogate = fg.train(ishigami_runs(30), model=Ridge(), **THREE_FOLDS)
    x = torch.zeros(2, 3)
    assert surrogate(x).shape == (2, 1)
    with refused_as("not_torch"):
        surrogate(x.requires_grad_())
    with refused_as("not_torch"):
        surrogate.export("ridge.pt2")
