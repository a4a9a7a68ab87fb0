"""One result with hostile names and a warning, and its folder, which most tests here share."""

import numpy as np
import pytest

import floodgate_torch as fg
from floodgate_torch.diagnostics.catalog import STOP_CODES
from floodgate_torch.report.drawings import rendered
from floodgate_torch.report.scenes import Forest
from tests.cases import HOSTILE, UNIT, write_folder
from tests.report.examples import HOSTILE_OUTPUTS, QUICKLY


def two_outputs(x):
    return np.column_stack([x @ np.arange(7.0), x[:, 0] ** 2])


@pytest.fixture(scope="package")
def hostile_runs():
    """The first input does not follow its distribution."""
    inputs = fg.Inputs.from_dict(dict.fromkeys(HOSTILE, UNIT))
    x = inputs.sample(400)
    x[:, 0] **= 2
    return fg.Runs.from_arrays(x, two_outputs(x), inputs, outputs=HOSTILE_OUTPUTS)


@pytest.fixture(scope="package")
def hostile(hostile_runs):
    def surrogate(x):
        return two_outputs(x) + 0.1 * x[:, 1:2]

    return fg.analyze(surrogate, hostile_runs, threshold=0.02, accept=STOP_CODES, **QUICKLY)


@pytest.fixture(scope="package")
def hostile_folder(hostile, tmp_path_factory):
    """It has every figure as SVG, and that of the first output in the other formats too."""

    def mostly_svg(scene, formats):
        is_first = isinstance(scene, Forest) and scene.title == HOSTILE_OUTPUTS[0]
        return rendered(scene, formats if is_first else ["svg"])

    folder = tmp_path_factory.mktemp("hostile")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("floodgate_torch.report.drawings.rendered", mostly_svg)
        write_folder(hostile, folder)
    return folder


@pytest.fixture
def no_figures(monkeypatch):
    """Drawing takes most of the time of writing a folder."""
    monkeypatch.setattr("floodgate_torch.report.drawings.rendered", lambda *_: {})
