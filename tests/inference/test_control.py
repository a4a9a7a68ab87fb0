"""The control variate of first-order indices keeps the anchors true, and makes them precise."""

import numpy as np
import pytest

import floodgate_torch as fg
from tests.cases import NORMAL, cube, runs_of

SLOPES = np.array([3.0, 1.5, *[0.2] * 18])
INPUTS = cube(len(SLOPES), NORMAL)


def simulator(x):
    return x @ SLOPES + x[:, 0] * x[:, 1]


FIRST_ORDER = SLOPES**2 / (SLOPES @ SLOPES + 1)


@pytest.fixture(scope="module")
def smooth_ends():
    """The simulator is its own surrogate, so only the fresh points leave any doubt."""
    runs = runs_of(simulator, INPUTS, 200)
    options = {"index": "first", "anchor_points": 1024, "margins": "scaled"}
    results = [fg.analyze(simulator, runs, seed=seed, **options) for seed in range(20)]
    return np.array([[(row.lower, row.upper) for row in result.intervals] for result in results])


def test_the_intervals_hold_the_closed_form(smooth_ends):
    lower, upper = smooth_ends.T
    held = (lower <= FIRST_ORDER[:, None]) & (FIRST_ORDER[:, None] <= upper)
    assert held.mean() >= 0.95
    assert held[:2].mean() >= 0.9


def test_a_small_index_is_bounded_closer_than_plain_pick_freeze_could(smooth_ends):
    plain_error = 1024**-0.5
    assert smooth_ends[:, 2:, 1].mean() < FIRST_ORDER[-1] + plain_error / 2
