"""The bands and directions of main effects, against closed forms."""

import numpy as np
import pytest

import floodgate_torch as fg
from tests.cases import NORMAL, UNIT, cube, runs_of

LEVELS = np.array([0.0, 1.5, -1.0])
INPUTS = fg.Inputs.from_dict(
    {
        "up": UNIT,
        "down": NORMAL,
        "valley": UNIT,
        "kind": {"dist": "categorical", "labels": list("abc")},
    }
    | {"a": UNIT, "b": UNIT}
)
CURVES = {
    "up": lambda x: 3 * (x - 0.5),
    "down": lambda x: -0.8 * x,
    "valley": lambda x: 10 * ((x - 0.5) ** 2 - 1 / 12),
    "kind": lambda x: LEVELS[np.asarray(x, dtype=int)] - LEVELS.mean(),
}


def additive(x):
    return 100 + sum(curve(x[:, column]) for column, curve in enumerate(CURVES.values()))


def simulator(x):
    return additive(x) + np.sin(2 * np.pi * (9 * x[:, 4] + 7 * x[:, 5]))


def misleading(x):
    """It has the first effect upside down, and lacks the third."""
    return additive(x) - 1.5 * CURVES["up"](x[:, 0]) - CURVES["valley"](x[:, 2])


@pytest.fixture(scope="module", params=[additive, misleading])
def effects(request):
    """At this level, the eight bands of both surrogates hold together 95% of the time."""
    runs = runs_of(simulator, INPUTS, 500)
    result = fg.analyze(request.param, runs, alpha=0.05 / 8, anchor_points=1024)
    return {effect.input: effect for effect in result.effects}


@pytest.mark.parametrize("name", CURVES)
def test_a_band_holds_the_simulators_curve_whatever_the_surrogate(effects, name):
    effect = effects[name]
    truth = 100 + CURVES[name](np.array(effect.x))
    assert np.all((effect.lower <= truth) & (truth <= effect.upper))
    assert max(effect.lower) > min(effect.upper), "A level line would fit the band."


def test_directions_are_the_simulators(effects):
    directions = [effects[name].direction for name in CURVES]
    assert directions == ["rises", "falls", "neither", None]


def test_a_change_is_between_the_outer_quarters(effects):
    change = effects["up"].change
    assert change.lower < change.smooth_lower < 3 * 0.75 < change.smooth_upper < change.upper
    assert effects["kind"].change is None


def test_the_narrow_interval_of_an_exact_surrogates_change_holds_from_few_runs():
    def wave(x):
        return np.sin(13 * x[:, 0])

    result = fg.analyze(wave, runs_of(wave, cube(2), 50), alpha=0.001, anchor_points=1024)
    change = result.effects[0].change
    truth = 4 / 13 * (np.cos(13 * 0.75) - np.cos(13) + np.cos(13 * 0.25) - 1)
    assert change.smooth_lower < truth < change.smooth_upper < change.smooth_lower + 0.02


def test_an_input_that_acts_only_with_another_has_no_direction():
    def product(x):
        return x[:, 0] * x[:, 1]

    result = fg.analyze(product, runs_of(product, cube(2, NORMAL), 200), anchor_points=1024)
    assert [effect.direction for effect in result.effects] == [None, None]
