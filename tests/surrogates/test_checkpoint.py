import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import floodgate_torch as fg
from tests.cases import ISHIGAMI, refuses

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
        (lambda c: c["floodgate"].update(format=4), "Upgrade floodgate-torch"),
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
