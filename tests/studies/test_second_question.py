"""A second question reuses the first one's passes, and gets the answer of a fresh folder."""

from pathlib import Path

import pytest

import floodgate_torch as fg
from floodgate_torch.analysis import effects
from floodgate_torch.inference import mean_tally
from floodgate_torch.studies import driver
from tests.cases import UNIT
from tests.studies.conftest import FRAME, QUICK

DECLARED = dict.fromkeys("abc", UNIT)
CACHE = Path("s/analysis.cache")


@pytest.fixture
def ask(work, monkeypatch):
    """Put a question to a folder. Return its numbers, and the passes that were computed for it."""
    computed = []

    def count(module, name):
        function = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *args: computed.append(name) or function(*args))

    count(effects, "surrogate_shapes")
    count(mean_tally, "_fresh_jobs")

    def ask(table=FRAME, out="s", **options):
        computed.clear()
        options = {"inputs": DECLARED, "config": QUICK, "anchor_points": 1024} | options
        result = fg.study(table, outputs="y", out=out, progress=False, **options)
        return (result.answers, result.effects), set(computed)

    return ask


def test_another_index_computes_no_curve_or_mean_again_even_under_a_draft(ask):
    assert ask(inputs=None, index="total")[1] == {"surrogate_shapes", "_fresh_jobs"}
    second = {"inputs": None, "index": "shapley"}
    numbers, computed = ask(**second)
    assert computed == set()
    assert numbers == ask(out="fresh", **second)[0]


@pytest.mark.parametrize(
    "change",
    [
        {"seed": 1},
        {"within": {"a": (0, 0.8)}},
        {"table": FRAME.assign(y=FRAME.y + FRAME.a**2)},
        {"inputs": DECLARED | {"c": UNIT | {"high": 1.01}}},
        {"config": QUICK | {"split": {"folds": 4}}},
    ],
    ids=lambda change: next(iter(change)),
)
def test_nothing_is_reused_once_anything_else_has_changed(ask, change):
    ask(index="total")
    assert ask(index="total", **change)[1] == {"surrogate_shapes", "_fresh_jobs"}


def test_a_damaged_file_or_another_version_costs_only_time(ask, monkeypatch):
    expected = ask(index="total")
    content = bytearray(CACHE.read_bytes())
    content[len(content) // 2] ^= 1
    CACHE.write_bytes(content)
    Path("s/result.json").unlink()
    assert ask(index="total") == expected
    monkeypatch.setattr(driver, "__version__", "99")
    assert ask(index="total") == expected
