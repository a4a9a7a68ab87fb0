"""Exported files give the surrogate's predictions without this package, or are not written."""

import copy
import json
import sys
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch

import floodgate_torch as fg
from floodgate_torch.surrogates.families.continued import NestedStack
from floodgate_torch.surrogates.stack import Stack
from tests.cases import HOSTILE, ROOT, UNIT, cube, finish, refused_as, refuses, runs_of, start
from tests.surrogates.conftest import with_every_family

DECLARED = {
    "rate": {"dist": "loguniform", "low": 1e-8, "high": 1},
    "big": UNIT | {"low": 1e9 - 1, "high": 1e9 + 1},
    HOSTILE[5]: {"dist": "categorical", "labels": ["sand", "clay", "é"]},
}
INPUTS = fg.Inputs.from_dict(DECLARED)
#: A program of someone who has the two files, and cannot import this package.
STRANGER = """
import sys
sys.modules["floodgate_torch"] = None
import numpy as np, onnxruntime
x = np.load("x.npy")
session = onnxruntime.InferenceSession("all.onnx")
np.save("onnx.npy", np.vstack([session.run(["y"], {"x": rows})[0] for rows in (x[:1], x[1:])]))
assert "torch" not in sys.modules
import torch
module = torch.export.load("all.pt2").module()
x = torch.from_numpy(x).requires_grad_()
y = torch.cat([module(x[:1]), module(x[1:])])
np.save("pt2.npy", y.detach())
np.save("slopes.npy", torch.autograd.grad(y.sum(), x)[0])
"""


def simulator(x):
    rate, big, soil = x.T
    return 1e-12 * np.exp(np.log10(rate) / 4 + np.abs(big - 1e9 - 0.2) * (1 + soil) / 2)


def assert_agrees(actual, expected):
    assert actual.dtype == np.float64
    assert actual.shape == expected.shape
    assert (np.abs(actual - expected) <= 1e-6 * expected.std(axis=0)).all()


def test_a_stack_of_every_family_runs_without_this_package_on_one_row_or_many(here):
    runs = runs_of(simulator, INPUTS, 100)
    surrogate = with_every_family(runs)
    assert len(surrogate.folds[0].members) >= 5
    x = np.vstack([runs.read()[0], INPUTS.sample(1000, 1)])
    np.save("x.npy", x)
    for name in ("all.pt2", "all.onnx"):
        description = surrogate.export(name)
        assert json.loads(Path(f"{name}.json").read_text("utf-8")) == description
        assert str(ROOT).encode() not in Path(name).read_bytes()
    finish(start("-c", STRANGER))
    for name in ("pt2.npy", "onnx.npy"):
        assert_agrees(np.load(name), surrogate.predict(x))
    rows = torch.tensor(x, requires_grad=True)
    assert_agrees(
        np.load("slopes.npy"), torch.autograd.grad(surrogate(rows).sum(), rows)[0].numpy()
    )
    rate, big, soil = description["inputs"]
    assert [rate["name"], big["name"], soil["name"]] == list(DECLARED)
    assert soil["labels"] == ["sand", "clay", "é"]
    assert [rate["low"], rate["high"]] == [x[:100, 0].min(), x[:100, 0].max()]


def test_folds_of_a_series_are_exported_in_float64_whatever_they_were_cast_to(here):
    surrogate = fg.load_surrogate(ROOT / "tests/formats/2/series.ckpt").float()
    del surrogate.folds[2:]
    description = surrogate.export("series.pt2")
    x = surrogate.inputs.sample(50, 1)
    exported = torch.export.load("series.pt2").module()
    assert_agrees(exported(torch.tensor(x)).numpy(), surrogate.predict(x))
    assert [output["name"] for output in description["outputs"]] == list(surrogate.outputs)
    assert surrogate(torch.tensor(x)).dtype == torch.float32


def test_a_stack_within_a_stack_is_exported_whole(here):
    options = {"model": {"architecture": "polynomial"}, "split": {"train_runs": 30}}
    earlier = fg.train(runs_of(np.square, cube(1), 40), **options, progress=False)
    (stack,) = earlier.folds
    earlier.folds[0] = Stack({"continued": ("continued", NestedStack(stack))})
    earlier.export("nested.pt2")
    x = torch.tensor([[0.2], [0.5]], dtype=torch.float64)
    np.testing.assert_allclose(torch.export.load("nested.pt2").module()(x), x**2)


def test_the_command_exports_a_checkpoint_and_replaces_nothing_unasked(study, floodgate):
    Path("fit.onnx.json").write_text("mine")
    floodgate("export", study.ckpt, "--out", "fit.onnx", status=2)
    floodgate("export", study.ckpt, "--out", "fit.pt", status=2)
    assert [path.read_text() for path in Path().iterdir()] == ["mine"]
    assert floodgate("export", study.ckpt, "--out", "fit.onnx", "--overwrite").err == ""
    x = study.runs.inputs.sample(50, 1)
    (y,) = onnxruntime.InferenceSession("fit.onnx").run(None, {"x": x})
    assert_agrees(y, study.surrogate.predict(x))


@pytest.mark.parametrize(
    ("hook", "code"),
    [
        (lambda y: y if y.sum() > 0 else -y, "cannot_export"),
        (lambda y: y - y.mean(), "export_differs"),
    ],
    ids=["branches on values", "mixes the rows"],
)
def test_a_module_that_cannot_be_exported_truly_leaves_no_file(study, here, hook, code):
    surrogate = copy.deepcopy(study.surrogate)
    surrogate.register_forward_hook(lambda module, x, y: hook(y))
    with refused_as(code):
        surrogate.export("fit.pt2")
    assert not list(here.iterdir())


def test_without_the_extra_the_error_says_what_to_install(study, here, monkeypatch):
    monkeypatch.delitem(sys.modules, "floodgate_torch.surrogates.onnx_format", raising=False)
    monkeypatch.setitem(sys.modules, "onnxscript", None)
    with refuses(r"floodgate-torch\[onnx\]"):
        study.surrogate.export("fit.onnx")
