"""Checkpoints give back what was saved, and a bad one is refused without running it."""

import copy
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import floodgate_torch as fg
from floodgate_torch.surrogates.surrogate import is_retrained
from tests.cases import ISHIGAMI, ROOT, refuses

X = ISHIGAMI.inputs.sample(20)


def test_our_loader_and_lightnings_give_the_trained_function(study):
    loaded = fg.load_surrogate(study.ckpt)
    module = fg.SurrogateModule.load_from_checkpoint(study.ckpt)
    np.testing.assert_array_equal(loaded.predict(X), study.surrogate.predict(X))
    np.testing.assert_array_equal(module(torch.from_numpy(X)).detach(), loaded.predict(X))
    assert (loaded.inputs.to_dict(), loaded.outputs) == (ISHIGAMI.inputs.to_dict(), ("y",))
    assert not loaded.training
    assert not any(weights.requires_grad for weights in loaded.parameters())


def test_a_checkpoint_finds_its_runs_after_both_are_moved(study, tmp_path):
    moved = Path(shutil.copytree(study.ckpt.parent, tmp_path / "moved"))
    assert fg.load_surrogate(moved / "fit.ckpt").info["data"] == str(moved / "runs.h5")


class Touches:
    def __reduce__(self):
        return Path.touch, (Path("ran"),)


def test_code_in_a_checkpoint_is_never_run(study, here):
    torch.save(torch.load(study.ckpt) | {"extra": Touches()}, "bad.ckpt")
    with refuses("Python objects, which are never loaded"):
        fg.load_surrogate("bad.ckpt")
    assert not Path("ran").exists()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c: c.pop("floodgate"), "not a floodgate checkpoint"),
        (lambda c: c["floodgate"].update(format=5), "Upgrade floodgate-torch"),
        (lambda c: c["floodgate"].pop("seen"), "not a whole floodgate checkpoint"),
        (lambda c: c["state_dict"].popitem(), "not a whole floodgate checkpoint"),
        (lambda c: c["hyper_parameters"]["blueprint"]["model"].update(width=4096), "larger"),
    ],
)
def test_a_foreign_newer_or_incomplete_checkpoint_is_refused(study, here, change, message):
    content = torch.load(study.ckpt)
    change(content)
    torch.save(content, "bad.ckpt")
    with refuses(message):
        fg.load_surrogate("bad.ckpt")


@pytest.mark.parametrize(
    "damage", [lambda b: b[:5000], lambda b: b"", lambda b: b[:20_000] + bytes(200) + b[20_200:]]
)
def test_damage_is_noticed(study, here, damage):
    Path("bad.ckpt").write_bytes(damage(study.ckpt.read_bytes()))
    with refuses("truncated or damaged"):
        fg.load_surrogate("bad.ckpt")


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
        lambda content: content["hyper_parameters"]["blueprint"]["folds"].pop(),
        lambda content: content["floodgate"]["seen"]["folds"].fill_(3),
    ],
)
def test_a_checkpoint_whose_parts_do_not_fit_is_refused(folded, here, change):
    content = torch.load(folded.ckpt)
    change(content)
    torch.save(content, "bad.ckpt")
    with refuses("not a whole floodgate checkpoint"):
        fg.load_surrogate("bad.ckpt")


@pytest.mark.parametrize("name", ["1/mlp", "2/stack"])
def test_an_old_checkpoint_is_saved_again_in_the_newest_layout(name, here):
    old = fg.load_surrogate(ROOT / f"tests/formats/{name}.ckpt")
    old.save("again.ckpt")
    content = torch.load("again.ckpt")
    blueprint = content["hyper_parameters"]["blueprint"]
    assert content["floodgate"]["format"] == 4
    assert list(blueprint) == ["law", "outputs", "model", "folds"]
    assert list(blueprint["folds"][0]) == ["members", "components", "sources"]
    again = fg.load_surrogate("again.ckpt")
    np.testing.assert_array_equal(again.predict([2, 2.1, 0]), old.predict([2, 2.1, 0]))
    assert not is_retrained(again)


def test_loading_keeps_the_callers_random_state(study):
    state = torch.get_rng_state()
    fg.load_surrogate(study.ckpt)
    assert torch.equal(torch.get_rng_state(), state)


def stored_module(inputs, outputs):
    return nn.Sequential(nn.Linear(inputs, 4), nn.BatchNorm1d(4), nn.Tanh(), nn.Linear(4, outputs))


@pytest.mark.parametrize(
    ("name", "factory", "seen"), [("module", stored_module, 30), ("continued", None, 84)]
)
def test_checkpoints_of_version_4_keep_their_predictions_error_bars_and_runs(name, factory, seen):
    folder = ROOT / "tests/formats/4"
    then = json.loads((folder / "predictions.json").read_text())[name]
    surrogate = fg.load_surrogate(folder / f"{name}.ckpt", model=factory)
    now = surrogate.predict([[0.3, 0.6], [0.7, 0.2]], alpha=0.1)
    np.testing.assert_allclose(now, then, rtol=1e-5)
    assert (len(surrogate.seen.hashes), is_retrained(surrogate)) == (seen, False)
