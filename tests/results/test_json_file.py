from dataclasses import replace

import numpy as np
import pytest

import floodgate_torch as fg
from floodgate_torch.report.folder import write_numbers
from floodgate_torch.results.answers import Answer
from tests.cases import HOSTILE, UNIT, refuses, runs_of


@pytest.fixture(scope="module")
def result():
    runs = runs_of(
        lambda x: x.cumsum(axis=1)[:, -2:], fg.Inputs.from_dict(dict.fromkeys(HOSTILE, UNIT)), 400
    )
    return fg.analyze(lambda x: 0.9 * x.cumsum(axis=1)[:, -2:], runs, threshold=0.02)


@pytest.fixture
def folder(result, tmp_path):
    write_numbers(result, tmp_path / "results")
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


def test_rows_of_a_new_quantity_are_stored_beside_the_views(result, here):
    row = Answer.of("skewness", np.array([0.5, -np.inf, 1, 0.4, 0.6]), result.outputs[0])
    longer = replace(result, answers=[row, *result.answers])
    longer.save("longer.json")
    loaded = fg.Result.load("longer.json")
    assert loaded == longer
    assert (loaded.other_answers, loaded.intervals) == ([row], result.intervals)
    assert loaded.other_answers[0].lower is None
