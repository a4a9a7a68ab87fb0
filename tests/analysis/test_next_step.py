"""Advice stops once the ranking and the negligible inputs are settled."""

import numpy as np
import pandas as pd
import pytest

import floodgate_torch as fg
from floodgate_torch.analysis.advice import is_settled
from floodgate_torch.results.answers import Interval
from tests.cases import NORMAL, cube, runs_of, told


@pytest.mark.parametrize(
    ("ends", "settled"),
    [
        ([(0.5, 0.9), (0.1, 0.3), (0, 0.009), (0, 0.005)], True),
        ([(0.5, 0.9), (0.1, 0.6)], False),
        ([(0.5, 0.9), (0, 0.05)], False),
        ([(0.49, 0.505), (0.495, 0.51), (0.008, 0.012)], True),
        ([(0.2, 0.9), (0.3, 0.31), (0.1, 0.11)], False),
    ],
)
def test_what_is_settled(ends, settled):
    assert (
        is_settled([Interval("y", "x", "total", "anchored", None, *e, *e) for e in ends]) is settled
    )


def steps(weights, rows=200, **options):
    def function(x):
        return x @ np.transpose(weights)

    runs = runs_of(function, cube(3), rows)
    result = fg.analyze(lambda x: function(x) + 0.1 * np.sin(9 * x[:, :1]), runs, **options)
    return [
        width.step.action for width in (*result.width.values(), result.aggregate_width) if width
    ]


def test_the_runs_are_enough_only_if_every_output_is_settled():
    assert steps([[9, 6, 3], [3, 6, 9]]) == ["enough"] * 3
    assert steps([[9, 6, 3], [1, 1, 1]]) == ["enough", "more_runs", "more_runs"]


def test_they_are_not_under_a_warning_or_with_a_verdict_open():
    assert steps([[9, 6, 3]], rows=40) == ["more_runs"]
    assert steps([[9, 6, 3]], threshold=9 / 126) == ["more_runs"]


def test_a_draft_that_makes_the_width_is_to_be_confirmed_first():
    x = cube(2, NORMAL).sample(80)
    frame = pd.DataFrame(x, columns=["a", "b"]).assign(y=x.sum(axis=1))
    config = {"model": {"architecture": "polynomial"}, "split": {"folds": 3}}
    result = fg.study(frame, outputs=["y"], config=config, progress=False)
    assert told(result, "draft")
    step = result.width["y"].step
    known = dict.fromkeys("ab", NORMAL)
    confirmed = fg.study(frame, outputs=["y"], inputs=known, config=config, progress=False)
    assert step.action == "confirm"
    assert confirmed.width["y"].smooth_mean < result.width["y"].smooth_mean / 2
    assert confirmed.width["y"].mean < result.width["y"].mean
