"""A user's torch module: it is trained, saved without its code, and loaded with its factory."""

import shlex
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import floodgate_torch as fg
from benchmarks.common import relative_error
from floodgate_torch.training import fit as fitting
from tests.cases import (
    HELD_OUT,
    THREE_FOLDS,
    UNIT,
    assert_holds,
    cube,
    refused_as,
    refuses,
    runs_of,
)

BRIEF = {"training": {"steps": 4, "epochs": 1}, "split": HELD_OUT, "progress": False}


def simulator(x):
    """The total indices are 9/13 and 4/13."""
    return 1e6 + 3 * x[:, 0] + 2 * x[:, 1]


RUNS = runs_of(simulator, cube(2), 300)
X = RUNS.inputs.sample(500, 7)


class Net(nn.Module):
    """It has most of what makes a module awkward to train, to save and to load."""

    def __init__(self, inputs, outputs, activation=nn.Tanh):
        super().__init__()
        self.register_buffer("mixing", torch.randn(inputs, 8))
        self.unregistered = torch.randn(8)
        self.gain = nn.Parameter(torch.tensor(1.0))
        self.frozen = nn.Parameter(torch.ones(8), requires_grad=False)
        self.unused = nn.Linear(2, 2)
        self.layers = nn.Sequential(
            nn.LazyLinear(16), nn.BatchNorm1d(16), activation(), nn.Dropout(0.02)
        )
        self.last = nn.Linear(16, outputs)

    def forward(self, x):
        hidden = self.layers(x @ self.mixing * self.frozen + self.unregistered)
        return self.gain * self.last(hidden).squeeze(-1)


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    path = tmp_path_factory.mktemp("own") / "own.ckpt"
    state = torch.get_rng_state()
    training = {"steps": 120, "epochs": 4}
    surrogate = fg.train(RUNS, model=Net, training=training, out=path, **THREE_FOLDS)
    assert torch.equal(torch.get_rng_state(), state)
    return surrogate, path


def test_it_is_learnt_in_folds_and_gives_true_intervals(fitted):
    surrogate, _ = fitted
    assert relative_error(surrogate.predict(X), simulator(X)) < 0.01
    result = fg.analyze(surrogate, RUNS, anchor_points=4096)
    assert result.rows == len(RUNS)
    assert_holds(result, [9 / 13, 4 / 13], 0.1)


def test_batch_norm_counts_only_training_steps_and_frozen_weights_stay(fitted):
    surrogate, _ = fitted
    modules = [part for part in surrogate.modules() if isinstance(part, Net)]
    counts = [int(module.layers[1].num_batches_tracked) for module in modules]
    assert (len(counts), sum(counts)) == (3, surrogate.info["steps"])
    assert all((module.frozen == 1).all() for module in modules)


def test_both_loaders_give_the_same_function_with_the_factory(fitted):
    surrogate, path = fitted
    module = fg.SurrogateModule.load_from_checkpoint(path, model=Net).eval()
    for loaded in (fg.load_surrogate(path, model=Net), module.surrogate):
        np.testing.assert_array_equal(loaded.predict(X), surrogate.predict(X))


def test_without_the_factory_the_error_names_it_and_nothing_is_imported(fitted, here):
    content = torch.load(fitted[1])
    content["floodgate"]["info"]["module"] = "planted:build"
    torch.save(content, "named.ckpt")
    Path("planted.py").write_text("open('ran', 'w').close()")
    for load in (fg.load_surrogate, fg.SurrogateModule.load_from_checkpoint):
        with refused_as("factory_needed", factory="planted:build"):
            load("named.ckpt")
    assert not Path("ran").exists()


@pytest.mark.parametrize(
    ("factory", "code"),
    [
        (nn.Linear, "wrong_factory"),
        (lambda inputs, outputs: Net(inputs, outputs, nn.SiLU), "wrong_factory"),
        (lambda: Net(2, 1), "bad_factory"),
    ],
)
def test_another_factory_is_refused_even_if_the_weights_fit(fitted, factory, code):
    with refused_as(code):
        fg.load_surrogate(fitted[1], model=factory)


def test_a_factory_is_refused_for_a_checkpoint_that_needs_none(folded):
    with refused_as("factory_unused"):
        fg.load_surrogate(folded.ckpt, model=Net)


def test_a_module_that_was_changed_by_hand_still_loads_and_is_caught(fitted, here):
    changed = fg.load_surrogate(fitted[1], model=Net)
    next(part for part in changed.modules() if isinstance(part, Net)).gain.mul_(2)
    changed.save("changed.ckpt")
    with refused_as("changed_weights"):
        fg.analyze(fg.load_surrogate("changed.ckpt", model=Net), RUNS, method="classic")


def test_it_has_true_gradients_and_is_exported(fitted, here):
    surrogate = fg.load_surrogate(fitted[1], model=Net)
    slopes = torch.func.vmap(torch.func.jacrev(surrogate))(torch.from_numpy(X))
    np.testing.assert_allclose(slopes.mean(0), [[3, 2]], rtol=0.1)
    surrogate.export("own.pt2")
    exported = torch.export.load("own.pt2").module()(torch.from_numpy(X))
    np.testing.assert_allclose(exported, surrogate.predict(X), rtol=0, atol=1e-6)


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_a_label_is_a_column_and_the_precision_is_float32_or_better(dtype):
    inputs = fg.Inputs.from_dict({"kind": {"dist": "categorical", "labels": [*"abc"]}, "x": UNIT})
    runs = runs_of(lambda x: np.column_stack([x[:, 1], x[:, 0] == 1]), inputs, 100)
    surrogate = fg.train(runs, model=lambda *sizes: nn.Linear(*sizes, dtype=dtype), **BRIEF)
    (layer,) = [part for part in surrogate.modules() if isinstance(part, nn.Linear)]
    assert layer.weight.shape == (2, 4)
    assert layer.weight.dtype == (dtype if dtype == torch.float64 else torch.float32)


def test_the_analysis_evaluates_the_same_function_as_predict_in_any_order_of_inputs():
    declared = {"a": UNIT, "kind": {"dist": "categorical", "labels": [*"abc"]}, "b": UNIT}
    inputs = fg.Inputs.from_dict(declared)

    def function(x):
        return np.column_stack([x[:, 0], np.exp(3 * x[:, 0] * x[:, 1]) + x[:, 2]])

    surrogate = fg.train(runs_of(function, inputs, 100), model=Net, **BRIEF)
    x = inputs.sample(100, 1)
    moved = fg.Inputs.from_dict({name: declared[name] for name in ("kind", "b", "a")})
    runs = fg.Runs.from_arrays(
        x[:, [1, 2, 0]], function(x)[:, 1], moved, outputs=[surrogate.outputs[1]]
    )
    fast, plain = (
        fg.analyze(model, runs, method="plugin")
        for model in (surrogate, lambda x: surrogate.predict(x[:, [2, 0, 1]])[:, 1])
    )
    np.testing.assert_allclose(fast.to_frame().estimate, plain.to_frame().estimate, rtol=1e-3)


SHARED = nn.Linear(2, 1)


class AlwaysDrops(nn.Linear):
    def forward(self, x):
        return super().forward(nn.functional.dropout(x))


@pytest.mark.parametrize(
    ("model", "code"),
    [
        (SHARED, "not_a_factory"),
        (lambda inputs, outputs: nn.Sequential(SHARED), "shared_weights"),
        (lambda inputs, outputs: None, "bad_factory"),
        (lambda inputs, outputs: nn.Linear(inputs + 1, outputs), "bad_factory"),
        (lambda inputs, outputs: nn.Linear(inputs, outputs + 1), "bad_factory"),
        (lambda inputs, outputs: nn.GRU(inputs, outputs), "bad_factory"),
        (lambda *sizes: nn.Linear(*sizes).requires_grad_(False), "bad_factory"),
        (AlwaysDrops, "random_module"),
    ],
)
def test_what_cannot_be_trained_honestly_is_refused(model, code):
    with refused_as(code):
        fg.train(RUNS, model=model, **BRIEF)


def test_a_surrogate_of_ours_cannot_be_hidden_in_a_module(folded):
    def factory(inputs, outputs):
        return nn.Sequential(fg.load_surrogate(folded.ckpt), nn.Linear(1, 1, dtype=torch.float64))

    with refused_as("holds_surrogate"):
        fg.train(folded.runs, model=factory, **BRIEF)


def test_finished_folds_are_resumed_and_a_finished_fit_is_not_taken_on_trust(here, monkeypatch):
    options = BRIEF | THREE_FOLDS | {"model": Net}
    whole = fg.train(RUNS, **options)
    write = fitting.write_tensors

    def interrupting(*arguments):
        write(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(fitting, "write_tensors", interrupting)
        with pytest.raises(KeyboardInterrupt):
            fg.train(RUNS, out="fit.ckpt", **options)
    resumed = fg.train(RUNS, out="fit.ckpt", resume=True, **options)
    np.testing.assert_array_equal(resumed.predict(X), whole.predict(X))
    assert resumed.info["validation_error"] == whole.info["validation_error"]
    with refuses("exists already"):
        fg.train(RUNS, out="fit.ckpt", **options)


@pytest.mark.usefixtures("no_figures")
def test_the_commands_that_are_printed_carry_the_factory(floodgate, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    RUNS.save("runs.h5")
    Path("own_nets.py").write_text("from torch.nn import Linear as build")
    Path("brief.yaml").write_text("training: {steps: 60, epochs: 1}\nsplit: {train_runs: 100}")
    flags = ["--config", "brief.yaml", "--data", "runs.h5", "--model", "own_nets:build"]
    printed = floodgate("train", *flags).out.partition("Next: ")[2]
    floodgate(*shlex.split(printed)[1:], "--method", "classic")
    assert "own_nets:build" in fg.Result.load("results/runs").provenance["command"]
    assert "[factory_needed]" in floodgate("analyze", "--ckpt", "models/runs.ckpt", status=2).err
    assert "Linear" in floodgate("info", "models/runs.ckpt").out
    floodgate("train", *flags, "--start", "models/runs.ckpt", "--out", "next.ckpt", status=0)
    assert fg.load_surrogate("next.ckpt", model=nn.Linear).info["start"]["generation"] == 1
