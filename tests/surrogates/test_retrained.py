"""A surrogate of ours whose weights were changed by hand can no longer say which runs it saw."""

import shlex

import pytest
import torch
from lightning.pytorch import Trainer

import floodgate_torch as fg
from tests.cases import HELD_OUT, QUICK, ROOT, ishigami_runs, refused_as, refuses, told

FAST = {"method": "classic", "k": 1}
NEW = ishigami_runs(60, seed=5)


def train_further(surrogate, runs):
    x, y = map(torch.tensor, runs.read())
    optimizer = torch.optim.SGD(surrogate.requires_grad_().parameters(), 1e-4)
    (surrogate(x) - y).square().mean().backward()
    optimizer.step()
    return surrogate


@pytest.mark.parametrize(
    "wrap", [lambda s: s, torch.nn.Sequential, lambda s: lambda x: s.predict(x)]
)
def test_further_training_stops_an_analysis_unless_the_runs_are_stated_to_be_unseen(study, wrap):
    surrogate = wrap(train_further(fg.load_surrogate(study.ckpt), NEW))
    with refused_as("changed_weights"):
        fg.analyze(surrogate, NEW, **FAST)
    result = fg.analyze(surrogate, study.runs, unseen=True, **FAST)
    assert (result.rows, len(told(result, "stated_unseen"))) == (800, 1)


@pytest.mark.usefixtures("no_figures")
def test_saving_it_again_does_not_hide_that_and_the_printed_command_goes_on(study, floodgate):
    train_further(fg.load_surrogate(study.ckpt), NEW).save("tuned.ckpt")
    stopped = floodgate("analyze", "--ckpt", "tuned.ckpt", "--method", "classic", status=2)
    (command,) = [line for line in stopped.err.splitlines() if line.endswith("--unseen")]
    floodgate(*shlex.split(command)[1:])
    assert told(fg.Result.load("results/tuned"), "stated_unseen")
    with refuses("exists already"):
        fg.train(study.data, training=QUICK, split=HELD_OUT, out="tuned.ckpt", progress=False)


def test_an_old_checkpoint_that_lightning_saves_again_is_caught_too(here):
    folder = ROOT / "tests/formats/1"
    runs = fg.Runs.open(folder / "runs.h5")
    module = fg.SurrogateModule.load_from_checkpoint(folder / "mlp.ckpt")
    train_further(module.surrogate, runs)
    trainer = Trainer(accelerator="cpu", logger=False)
    trainer.strategy.connect(module)
    trainer.save_checkpoint("tuned.ckpt")
    for surrogate in (module, "tuned.ckpt"):
        with refused_as("changed_weights"):
            fg.analyze(surrogate, runs, **FAST)


@pytest.mark.parametrize(("fit", "cast"), [("study", torch.float64), ("folded", torch.float32)])
def test_a_cast_or_a_plain_copy_is_no_change(fit, cast, request, here):
    saved = request.getfixturevalue(fit)
    surrogate = fg.load_surrogate(saved.ckpt).to(cast)
    surrogate.save("copy.ckpt")
    for model in (surrogate, "copy.ckpt"):
        assert not told(fg.analyze(model, saved.runs, unseen=True, **FAST), "stated_unseen")
