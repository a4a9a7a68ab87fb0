"""Networks among very many inputs, and batches that favour the hard runs."""

import numpy as np
import pytest
import torch

import floodgate_torch as fg
from benchmarks.common import relative_error
from floodgate_torch.surrogates.input_screening import inputs_that_matter
from floodgate_torch.training import network_trainer, stacking
from floodgate_torch.training.network_trainer import LightningTrainer, by_importance
from tests.cases import UNIT, cube, runs_of

X = np.random.default_rng(0).random((2000, 300))
CENTRED = X - 0.5


@pytest.mark.parametrize(
    ("y", "active"),
    [
        (np.sin(3 * X[:, :20]) @ 0.7 ** np.arange(20), range(12)),
        (X[:, 5] + 4 * CENTRED[:, 100] * CENTRED[:, 200], [5, 100, 200]),
        (X[:, 5] + 20 * CENTRED[:, 7:10].prod(axis=1), [5, 7, 8, 9]),
        (np.column_stack([1e9 + X[:, 0], 1e-12 * X[:, 299], 0 * X[:, 1]]), [0, 299]),
    ],
)
def test_the_inputs_that_matter_are_kept_with_few_others(y, active):
    kept = inputs_that_matter(X, y.reshape(len(X), -1), [0] * 300)
    assert set(active) <= set(kept)
    assert len(kept) < 45


@pytest.mark.parametrize("y", [X.sum(axis=1), X.sum(axis=1) + 10 * X[:, 0], 0 * X[:, 0]])
def test_all_inputs_stay_if_no_few_stand_out(y):
    assert inputs_that_matter(X, y[:, None], [0] * 300) is None


def test_a_screened_network_is_saved_and_gives_true_intervals(tmp_path):
    declared = {f"x{j}": UNIT for j in range(120)} | {
        "soil": {"dist": "categorical", "labels": [1, 2]}
    }
    inputs = fg.Inputs.from_dict(declared)
    x = inputs.sample(2000)
    runs = fg.Runs.from_arrays(x, 3 * x[:, 110] + np.sqrt(6) * x[:, 4] + x[:, 120], inputs)
    options = {"training": {"steps": 300}, "split": {"train_runs": 1000}, "progress": False}
    fg.train(runs, **options, out=tmp_path / "fit.ckpt")
    surrogate = fg.load_surrogate(tmp_path / "fit.ckpt")
    assert surrogate.info["validation_error"]["y"] < 1e-3
    asked = {"targets": ["x110", "x4", "soil", "x50"], "anchor_points": 4096}
    fast = fg.analyze(surrogate, runs, **asked).to_frame().set_index("input").loc[asked["targets"]]
    truth = np.array([9, 6, 3, 0]) / 18
    lower = fast.smooth_lower
    upper = fast.smooth_upper
    assert ((lower <= truth) & (truth <= upper) & (upper - lower < 0.02)).all()


def test_a_network_finds_the_curves_of_minor_inputs_among_many():
    """A straight line in each input would miss 32% of the variance."""
    inputs = cube(40, UNIT | {"low": -1})

    def waves(x):
        return np.sin(3 * x) @ 0.7 ** np.arange(40)

    options = {"model": {"width": 48}, "split": {"train_runs": 600, "validation_runs": 60}}
    fit = fg.train(runs_of(waves, inputs, 660), training={"steps": 300}, progress=False, **options)
    x = inputs.sample(2000, 1)
    assert relative_error(fit.predict(x), waves(x)) < 0.03


def test_a_sparse_network_that_is_far_behind_the_stack_ends_with_its_trial(monkeypatch):
    inputs = cube(40, UNIT | {"low": -1})
    runs = runs_of(lambda x: np.sin(3 * x) @ 0.7 ** np.arange(40), inputs, 150)
    trained = []
    monkeypatch.setattr(stacking, "FEWEST_RUNS_FOR_A_NETWORK", 0)
    monkeypatch.setattr(stacking, "_GOOD_ENOUGH", 0)
    monkeypatch.setattr(network_trainer, "_CLEAR_WIN", np.inf)
    take_steps = LightningTrainer._take_steps

    def noting(trainer, module, steps, monitor):
        trained.append(steps)
        take_steps(trainer, module, steps, monitor)

    monkeypatch.setattr(LightningTrainer, "_take_steps", noting)
    options = {"training": {"steps": 24}, "split": {"train_runs": 140}, "progress": False}
    for architecture in ("stack", "mlp"):
        fg.train(runs, model={"architecture": architecture, "width": 8}, **options)
    assert trained == [4, 4, 4, 4, 24]


def test_a_network_stays_dense_where_every_input_matters_alike():
    runs = runs_of(lambda x: np.sin(x.sum(axis=1) - 10), cube(20), 1100)
    options = {"model": {"width": 32}, "split": {"train_runs": 1000, "validation_runs": 100}}
    fit = fg.train(runs, training={"steps": 300}, progress=False, **options)
    assert fit.info["validation_error"]["y"] < 0.02


@pytest.mark.parametrize("errors", [X[:, 0] ** 20, 0 * X[:, 0], np.full(2000, np.nan)])
def test_weights_undo_the_chances_of_hard_runs(errors):
    order, weights = by_importance(errors, 200_000, np.random.default_rng(1))
    shares = np.bincount(order, weights, len(errors)) / 100
    np.testing.assert_allclose(shares, 1, atol=0.04)
    if errors.any() and np.isfinite(errors).all():
        assert errors[order].mean() > 5 * errors.mean()


def test_a_step_stays_on_its_device_and_waits_only_to_refresh_its_bases():
    """On the meta device a stray CPU tensor raises, and so does a look at any value."""
    inputs = cube(120)
    runs = fg.Runs.from_arrays(X[:, :120], np.exp(5 * X[:, 3]), inputs)
    fit = fg.train(runs, training={"steps": 1}, split={"train_runs": 500}, progress=False)
    module = fg.SurrogateModule(fit.blueprint.to_plain(), {})
    module.surrogate.info = fit.info
    used = len(module.predictor.used)
    optimizer = module.configure_optimizers()["optimizer"]

    def step(optimizer, device):
        batch = [torch.rand(shape, device=device) for shape in ((3, used, 8), (8, 1), (8,))]
        module.training_step(batch, 0)["loss"].backward()
        optimizer.step()
        module.on_train_batch_end()

    for _ in range(10):
        step(optimizer, "cpu")
    moved = module.to("meta").configure_optimizers()["optimizer"]
    moved.load_state_dict(optimizer.state_dict())
    step(moved, "meta")
    assert used < 120
    assert {state["second"].device.type for state in moved.state.values()} == {"meta"}
