"""Rounded runs that are joined by exact ones are still independent draws."""

import numpy as np
import pytest

import floodgate_torch as fg
from floodgate_torch.guards.ties import input_ties
from tests.cases import cube


@pytest.mark.parametrize("seed", range(3))
def test_the_ties_of_the_rounded_part_are_put_down_to_chance(seed):
    x = cube(6).sample(100, seed)
    x[:80] = x[:80].round(2)
    # Two runs agree if both are rounded, and fall into the same hundredth.
    for column in input_ties(cube(6), x):
        assert column.chance == pytest.approx(0.8**2 / 100, rel=0.6)
    slopes = np.arange(6.0)
    result = fg.analyze(lambda x: x @ slopes, fg.Runs.from_arrays(x, x @ slopes, cube(6)))
    assert result.provenance["design"] != "blocks"
