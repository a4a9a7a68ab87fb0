import pytest

import floodgate_torch as fg
from tests.cases import HOSTILE, UNIT, refuses, runs_of, write_folder


@pytest.fixture(scope="module")
def result():
    runs = runs_of(
        lambda x: x.cumsum(axis=1)[:, -2:], fg.Inputs.from_dict(dict.fromkeys(HOSTILE, UNIT)), 400
    )
    return fg.analyze(lambda x: 0.9 * x.cumsum(axis=1)[:, -2:], runs, threshold=0.02)


@pytest.fixture
def folder(result, tmp_path):
    write_folder(result, tmp_path / "results")
    return tmp_path / "results"


def test_a_result_saves_and_loads_whole(result, folder, here):
    assert fg.Result.load(folder) == result
    saved = (folder / "result.json").read_text()
    for text, message in (
        (saved[:300], "damaged"),
        ("[]", "not a floodgate result"),
        (saved.replace('"format": 4', '"format": 5'), "Upgrade"),
    ):
        (here / "bad.json").write_text(text)
        with refuses(message):
            fg.Result.load("bad.json")
