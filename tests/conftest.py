import os
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import settings

import floodgate_torch as fg
from floodgate_torch.cli.app import main
from floodgate_torch.surrogates.devices import choose_device
from tests.cases import HELD_OUT, QUICK, THREE_FOLDS, ishigami_runs

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def device(request):
    return choose_device(request.config.getoption("--device"))


@pytest.fixture(scope="session")
def reference():
    folder = os.environ.get("FLOODGATE_REFERENCE_DATA")
    if not folder:
        pytest.skip("FLOODGATE_REFERENCE_DATA is not set")
    return Path(folder).resolve()


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@dataclass
class Study:
    data: Path
    ckpt: Path
    runs: fg.Runs
    surrogate: fg.Surrogate


@pytest.fixture(scope="session")
def study(tmp_path_factory):
    """2,000 Ishigami runs and a quick fit, both on disk. Tests leave them as they are."""
    folder = tmp_path_factory.mktemp("study")
    data, ckpt = folder / "runs.h5", folder / "fit.ckpt"
    ishigami_runs(2000).save(data)
    surrogate = fg.train(data, training=QUICK, split=HELD_OUT, out=ckpt, progress=False)
    return Study(data, ckpt, fg.Runs.open(data), surrogate)


@pytest.fixture(scope="session")
def folded(tmp_path_factory):
    """90 Ishigami runs, and Gaussian processes in three folds, both on disk."""
    folder = tmp_path_factory.mktemp("folded")
    data, ckpt = folder / "runs.h5", folder / "fit.ckpt"
    ishigami_runs(90).save(data)
    surrogate = fg.train(data, model={"architecture": "gp"}, out=ckpt, **THREE_FOLDS)
    return Study(data, ckpt, fg.Runs.open(data), surrogate)


@dataclass
class Outcome:
    status: int
    out: str
    err: str


@pytest.fixture
def floodgate(here, capsys):
    """Run a command in this process, from an empty folder, and check its exit status."""

    def run(*words, status=0):
        capsys.readouterr()
        with pytest.raises(SystemExit) as ended:
            main(arguments=[str(word) for word in words])
        outcome = Outcome(ended.value.code or 0, *capsys.readouterr())
        assert outcome.status == status, outcome.err
        return outcome

    return run
