"""Training a network: what it learns, and how it is interrupted, resumed and refused."""

import os
import signal
from pathlib import Path

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import floodgate_torch as fg
from benchmarks.common import relative_error
from floodgate_torch.training import network_trainer
from floodgate_torch.training.network_trainer import Monitor, RunsData
from tests.cases import HELD_OUT, ISHIGAMI, NORMAL, UNIT, cube, ishigami_runs, refuses, runs_of


def errors(function, inputs, rows=600, steps=200, **options):
    """Each output's eps2 on fresh runs."""
    runs = runs_of(function, inputs, rows)
    x = inputs.sample(2000, 9)
    fit = fg.train(runs, training={"steps": steps}, split=HELD_OUT, progress=False, **options)
    y = function(x).reshape(len(x), -1)
    return np.mean((fit.predict(x) - y) ** 2, axis=0) / y.var(axis=0)


def test_a_quick_fit_is_good_frozen_and_knows_its_error(study):
    x = ISHIGAMI.inputs.sample(5000, 9)
    eps2 = relative_error(study.surrogate.predict(x), ISHIGAMI(x))
    assert eps2 < 0.02
    assert eps2 / 3 < study.surrogate.info["validation_error"]["y"] < 3 * eps2
    assert not study.surrogate.training
    assert not any(weights.requires_grad for weights in study.surrogate.parameters())


@pytest.mark.parametrize("architecture", ["mlp", "resmlp"])
def test_huge_offsets_and_tiny_scales_survive_float32_in_inputs_and_outputs(architecture):
    inputs = fg.Inputs.from_dict(
        {"big": UNIT | {"low": 1e9 - 1, "high": 1e9 + 1}, "small": UNIT | {"high": 1e-12}}
    )

    def function(x):
        a = x[:, 0] - 1e9
        b = x[:, 1] * 1e12
        return np.column_stack([1e9 + a * b, 1e-12 * (a**2 + b)])

    assert errors(function, inputs, model={"architecture": architecture}).max() < 0.002


def test_inputs_that_span_decades_and_categories_are_learnt():
    declared = {
        "rate": {"dist": "loguniform", "low": 1e-8, "high": 1},
        "mass": {"dist": "lognormal", "mu": 0, "sigma": 3},
        "kind": {"dist": "categorical", "labels": ["a", "b", "c", "d"]},
    }

    def function(x):
        return np.log10(x[:, 0]) * np.array([1, -2, 3, 0])[x[:, 2].astype(int)] + np.log(x[:, 1])

    assert errors(function, fg.Inputs.from_dict(declared)) < 0.002


@pytest.mark.parametrize("side", [1, -1])
def test_a_long_tail_is_learnt_on_either_side_and_never_explodes(side):
    runs = runs_of(lambda x: side * np.exp(x.sum(axis=1) / 2), cube(3, NORMAL), 600)
    fit = fg.train(runs, training={"steps": 300}, split=HELD_OUT, progress=False)
    x = runs.inputs.sample(5000, 9)
    y = side * np.exp(x.sum(axis=1) / 2)
    assert relative_error(fit.predict(x), y) < 0.005
    assert np.abs(fit.predict([[100.0] * 3])) < 1e6


def test_no_warp_folds_its_input():
    runs = runs_of(lambda x: (x[:, 0] - 0.3) ** 2 + np.sin(6 * x[:, 1]), cube(2), 300)
    fit = fg.train(runs, training={"steps": 300}, split=HELD_OUT, progress=False)
    grid = torch.linspace(0, 1, 200, dtype=torch.float64).expand(2, -1)
    network = fit.folds[0].members["network"]
    assert (network.warped(network.scaler(grid.device).views(grid)).diff() > 0).all()


def test_a_stepper_learns_a_state_that_decays_under_forcing():
    def function(x):
        return np.hstack([x[:, :2] * np.exp(-step * x[:, 2:]) for step in (1, 2)])

    model = {"architecture": "stepper", "forcing": ["x3"], "time_steps": 2, "every_step": True}
    assert errors(function, cube(3), model=model | {"latent": 4, "depth": 1}).max() < 0.01


def test_runs_that_do_not_fit_in_memory_are_fed_a_window_at_a_time(monkeypatch):
    sizes = []
    scaled = RunsData._scaled
    monkeypatch.setattr(network_trainer, "WINDOW_VALUES", 1)
    monkeypatch.setattr(
        RunsData, "_scaled", lambda self, v: sizes.append(len(v)) or scaled(self, v)
    )
    assert errors(lambda x: x.prod(axis=1), cube(2), rows=20_000) < 0.002
    assert max(sizes) <= 2048


def test_the_weights_that_validate_best_are_kept():
    noise = np.random.default_rng(0).normal(size=200)
    fit = fg.train(
        runs_of(lambda x: noise, cube(5), 200),
        training={"steps": 200},
        split=HELD_OUT,
        progress=False,
    )
    assert fit.info["steps"] < 100


def test_a_last_epoch_that_is_cut_short_is_validated_too(tmp_path):
    fg.train(ishigami_runs(100), training={"steps": 21}, split=HELD_OUT, log_dir=tmp_path)
    events = EventAccumulator(str(tmp_path / "train")).Reload()
    *_, before_last, last = events.Scalars("fit/validation eps2")
    assert (before_last.step, last.step) == (20, 21)
    assert last.value != before_last.value


def test_training_is_quiet_leaves_no_files_and_keeps_the_callers_random_state(here, capfd):
    state = torch.get_rng_state()
    fg.train(ishigami_runs(100), training={"steps": 5}, split=HELD_OUT)
    out, err = capfd.readouterr()
    assert out == ""
    assert all(line.startswith("Training") for line in err.splitlines() if line)
    assert not list(here.iterdir())
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize(
    ("number", "ending"), [(signal.SIGINT, KeyboardInterrupt), (signal.SIGTERM, SystemExit)]
)
def test_a_fit_that_is_resumed_twice_equals_an_uninterrupted_one(
    here, monkeypatch, request, number, ending
):
    # A suite that was started in the background inherits an ignored SIGINT.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    runs = ishigami_runs(300)
    options = {"training": {"steps": 40}, "split": HELD_OUT, "progress": False}
    whole = fg.train(runs, **options)
    after_batch = Monitor.on_train_batch_end
    stops = [7, 21]

    def interrupting(self, trainer, *rest):
        after_batch(self, trainer, *rest)
        if trainer.global_step in stops:
            stops.remove(trainer.global_step)
            os.kill(os.getpid(), number)

    with monkeypatch.context() as patch:
        patch.setattr(Monitor, "on_train_batch_end", interrupting)
        for resume in (False, True):
            with pytest.raises(ending):
                fg.train(runs, out="fit.ckpt", resume=resume, **options)
    with refuses("holds an interrupted fit"):
        fg.train(runs, out="fit.ckpt", **options)
    with refuses("this one in: seed"):
        fg.train(runs, 1, out="fit.ckpt", resume=True, **options)
    resumed = fg.train(runs, out="fit.ckpt", resume=True, **options)
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)
    assert [path.name for path in here.iterdir()] == ["fit.ckpt"]


def test_another_fit_never_replaces_a_checkpoint_unasked(here):
    runs = ishigami_runs(100)
    options = {"training": {"steps": 2}, "split": HELD_OUT, "out": "f.ckpt"}
    fg.train(runs, **options)
    before = Path("f.ckpt").read_bytes()
    with refuses("exists already"):
        fg.train(runs, 1, **options)
    assert Path("f.ckpt").read_bytes() == before
    fg.train(runs, 1, overwrite=True, **options)
    assert fg.load_surrogate("f.ckpt").info["seed"] == 1


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (12, {}, "add runs"),
        (100, {"model": {"widht": 3}}, 'Did you mean "width"'),
        (100, {"training": {"output_weights": {"z": 2}}}, 'Unknown output "z"'),
        (100, {"model": {"architecture": "stepper", "forcing": ["wind"]}}, "Unknown forcing"),
    ],
)
def test_a_fit_that_cannot_be_made_is_refused(rows, options, message):
    with refuses(message):
        fg.train(ishigami_runs(rows), **options)
