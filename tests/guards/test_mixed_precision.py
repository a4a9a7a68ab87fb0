"""Rounded runs that are joined by exact ones are still independent draws."""

import numpy as np
import pytest

import floodgate_torch as fg
from floodgate_torch.guards.design import with_design
from floodgate_torch.guards.ties import input_ties
from floodgate_torch.runs.store import design_of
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


def design_of_inputs(x):
    return design_of(with_design(fg.Runs.from_arrays(x, x.sum(axis=1), cube(x.shape[1]))))


@pytest.mark.parametrize("tied_value", [0.347, 0.35, 0.3])
def test_one_tie_among_the_rounded_runs_links_nothing(tied_value):
    x = cube(4).sample(150, 0)
    x[:80] = x[:80].round(3)
    x[:80, 0] = np.random.default_rng(0).choice(np.arange(400, 1000), 80, replace=False) / 1000
    x[80:, 0] *= 0.4
    x[[3, 50], 0] = tied_value
    assert design_of_inputs(np.random.default_rng(1).permutation(x)).kind == "independent"


def test_a_few_runs_that_share_exact_values_are_linked_but_are_no_saltelli_design():
    x = cube(4).sample(150, 0)
    x[100:103, :2] = x[:3, :2]
    design = design_of_inputs(x)
    assert design.kind == "blocks"
    assert design.blocks.of(np.arange(150)).max() + 1 == 147


def test_tiny_exact_values_are_not_taken_to_be_rounded_to_the_step_of_a_tie():
    inputs = fg.Inputs.from_dict({"rate": {"dist": "loguniform", "low": 1e-9, "high": 1}})
    x = inputs.sample(100, 0)
    x[:2] = 0.5
    (column,) = input_ties(inputs, x)
    assert column.chance < 1e-6


@pytest.mark.filterwarnings("error")
def test_a_tie_at_zero_shows_no_step():
    inputs = fg.Inputs.from_dict({"step": {"dist": "normal", "mean": 0, "sd": 1}})
    x = inputs.sample(12, 0)
    x[:2] = 0
    (column,) = input_ties(inputs, x)
    assert column.chance < 1e-6


def test_the_warning_of_rounding_gives_the_step_of_the_rounded_part():
    x = cube(4).sample(150, 0)
    x[:145, 0] = x[:145, 0].round(1)
    result = fg.analyze(lambda x: x.sum(axis=1), fg.Runs.from_arrays(x, x.sum(axis=1), cube(4)))
    facts = {diagnostic.code: diagnostic.facts for diagnostic in result.diagnostics}
    assert facts["rounded_inputs"]["step"] == pytest.approx(0.1)
    assert "rounded_inputs" in facts["summaries_from_runs"]["doubts"]
