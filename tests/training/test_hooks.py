"""Lightning's callbacks and loggers, none of which may see a run that later judges the fit."""

import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import EarlyStopping, LearningRateMonitor, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from torch import nn

import floodgate_torch as fg
from floodgate_torch.surrogates.seen import FRESH
from tests.cases import HELD_OUT, THREE_FOLDS, cube, folds_of, refused_as, refuses, runs_of

RUNS = runs_of(lambda x: np.sin(3 * x[:, 0]) + x[:, 1], cube(2), 150)
X, Y = RUNS.read()
NOISE = fg.Runs.from_arrays(X, np.random.default_rng(0).normal(size=len(X)), RUNS.inputs)
STEPS = {"training": {"steps": 22, "epochs": 4}, "progress": False}


def dropping(inputs, outputs):
    hidden = [nn.Linear(inputs, 32), nn.BatchNorm1d(32), nn.SiLU(), nn.Dropout(0.1)]
    return nn.Sequential(*hidden, nn.Linear(32, outputs))


class Watcher(Callback):
    """Notes each epoch's `val_loss`, and the runs behind it."""

    def __init__(self):
        self.losses = []

    def on_validation_end(self, trainer, module):
        self.losses.append(float(trainer.callback_metrics["val_loss"]))
        self.validation = trainer.datamodule.validation.read(0, 1000)


def test_a_single_network_gets_the_very_callbacks_and_they_do_not_change_its_fit(here):
    watcher = Watcher()
    watched = fg.train(RUNS, split=HELD_OUT, callbacks=watcher, logger=False, **STEPS)
    plain = fg.train(RUNS, split=HELD_OUT, **STEPS)
    np.testing.assert_array_equal(watched.predict(X), plain.predict(X))
    x, y = np.hsplit(watcher.validation, [2])
    variance = watched.folds[0].members["network"].scaling.output_sd[0] ** 2
    assert len(watcher.losses) == 4
    assert min(watcher.losses) == pytest.approx(
        np.mean((watched.predict(x) - y) ** 2) / variance, rel=1e-3
    )
    assert (folds_of(watched, x) != FRESH).all()
    assert not list(here.iterdir())


def test_early_stopping_ends_the_fit_and_the_best_weights_are_kept():
    stopper = EarlyStopping(monitor="val_loss", patience=2)
    training = {"steps": 400, "epochs": 100}
    fit = fg.train(NOISE, split=HELD_OUT, training=training, callbacks=[stopper], progress=False)
    assert 0 < stopper.stopped_epoch < 50
    assert fit.info["steps"] == 4 * (stopper.stopped_epoch + 1 - 2)


def test_no_callback_carries_a_folds_outputs_to_its_own_model():
    class Carrier(Callback):
        """If it went from fold to fold, each would begin with the weights of the last."""

        weights = None

        def on_train_start(self, trainer, module):
            if self.weights:
                module.load_state_dict(self.weights)

        def on_train_end(self, trainer, module):
            self.weights = module.state_dict()

    options = (
        STEPS | THREE_FOLDS | {"callbacks": [Carrier(), EarlyStopping("val_loss", patience=1)]}
    )
    first = fg.train(RUNS, **options)
    in_last_fold = folds_of(first, X) == 2
    changed = fg.Runs.from_arrays(X, Y + in_last_fold[:, None], RUNS.inputs)
    second = fg.train(changed, **options)
    pairs = zip(first.folds, second.folds, strict=True)
    rows = torch.from_numpy(X)
    assert [torch.equal(one(rows), other(rows)) for one, other in pairs] == [False, False, True]


def test_each_fold_is_logged_and_saves_checkpoints_that_know_their_runs(here):
    callbacks = [ModelCheckpoint(monitor="val_loss"), LearningRateMonitor()]
    options = {"model": dropping, "callbacks": callbacks, "logger": CSVLogger("logs")}
    fit = fg.train(RUNS, **STEPS | THREE_FOLDS | options)
    folder = Path("logs/lightning_logs/version_0")
    metrics = pd.read_csv(folder / "metrics.csv")
    assert (
        metrics.groupby("fold")[["train_loss", "val_loss"]].count().to_numpy().tolist()
        == [[4, 4]] * 3
    )
    assert metrics["lr-Soap"].nunique() > 2
    (path,) = (folder / "checkpoints/fold_1").iterdir()
    best = fg.load_surrogate(path, model=dropping)
    np.testing.assert_array_equal(best.predict(X), fit.folds[1](torch.from_numpy(X)))
    np.testing.assert_array_equal(folds_of(best, X) == FRESH, folds_of(fit, X) == 1)
    assert fg.analyze(best, RUNS, method="classic").rows == 50


def test_a_function_of_the_fold_makes_callbacks_that_can_be_read_afterwards():
    watchers = [Watcher() for _ in range(3)]
    fit = fg.train(RUNS, callbacks=lambda fold: watchers[fold], **STEPS | THREE_FOLDS)
    for fold, watcher in enumerate(watchers):
        assert set(folds_of(fit, watcher.validation[:, :2])) <= {0, 1, 2} - {fold}


def test_a_fit_with_dropout_and_early_stopping_resumes_exactly(here):
    class Interrupter(Callback):
        def on_train_batch_end(self, trainer, *_):
            if trainer.global_step in stops:
                stops.remove(trainer.global_step)
                raise KeyboardInterrupt

    def train(**options):
        stopper = EarlyStopping("val_loss", patience=3, min_delta=10)
        options |= {"split": HELD_OUT, "training": {"steps": 40, "epochs": 10}, "progress": False}
        fit = fg.train(RUNS, model=dropping, callbacks=[stopper, Interrupter()], **options)
        return fit.predict(X).tolist(), stopper.stopped_epoch

    stops = []
    whole = train()
    stops += [6, 10]
    for resume in (False, True):
        with pytest.raises(KeyboardInterrupt):
            train(out="fit.ckpt", resume=resume)
    assert train(out="fit.ckpt", resume=True) == whole
    assert whole[1] == 3


def test_hooks_that_would_see_nothing_or_cannot_be_copied_are_refused():
    with refused_as("hooks_need_network"):
        fg.train(RUNS, model={"architecture": "gp"}, callbacks=[Watcher()])
    with refuses("instances of Callback"):
        fg.train(RUNS, callbacks=[Watcher])
    with refuses("instances of Logger"):
        fg.train(RUNS, logger="logs")
    locked = Watcher()
    locked.lock = threading.Lock()
    with refuses("lambda fold"):
        fg.train(RUNS, callbacks=[locked])
