"""Derived outputs and events, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import floodgate_torch as fg
from tests.cases import assert_holds, cube, ends, refused_as, runs_of, told
from tests.questions.closed_forms import INPUTS, PROBLEMS, SLOPES

PLANE = PROBLEMS["normal"]
RUNS = runs_of(PLANE.function, INPUTS, 400)
HIGH = f"high=y > {special.ndtri(0.8)}"
QUICK = {"model": {"architecture": "polynomial"}, "split": {"folds": 3}}


def fair(x):
    return PLANE.function(x) + 0.03 * np.sin(3 * x[:, 2])


def test_an_event_uses_the_surrogate_of_the_output_beneath_it():
    result = fg.analyze(fair, RUNS, derive=HIGH, outputs=["high"], anchor_points=2**14)
    assert_holds(result, PLANE.event_totals(0.2), width=0.2)
    chance = result.summaries["high"]
    assert 0.18 < chance.mean.lower < 0.2 < chance.mean.upper < 0.22
    assert (chance.event, chance.quantiles, result.warnings) == (True, {}, [])


def test_an_event_that_no_run_misjudges_keeps_room_for_one_that_would():
    result = fg.analyze(PLANE.function, RUNS, derive=HIGH, outputs=["high"], anchor_points=2**14)
    assert result.intervals[2].smooth_upper == pytest.approx(1 / (400 * 0.16), rel=0.15)
    assert ends(result)[1, 2] == pytest.approx(np.log(20) / (400 * 0.16), rel=0.15)


@pytest.mark.parametrize("index", ["total", "first", "shapley"])
def test_an_input_in_the_expression_is_redrawn_with_the_surrogate(index):
    """The margin is 0.8 a + 0.6 b - 0.4 c, whatever the surrogate knows of c."""
    options = {"derive": {"the margin": "y - 0.4 * c"}, "index": index, "anchor_points": 2**14}
    result = fg.analyze(fair, RUNS, **options, outputs=["the margin"])
    assert_holds(result, np.append(SLOPES**2, 0.16) / 1.16, width=0.06)


def test_the_root_of_an_output_that_the_surrogate_undershoots_is_no_error():
    runs = runs_of(lambda x: x[:, 0] ** 2, cube(2), 300)
    result = fg.analyze(lambda x: x[:, 0] ** 2 - 0.01, runs, derive="root=sqrt(y)", outputs="root")
    assert_holds(result, [1, 0], width=0.1)


@pytest.mark.parametrize(("sign", "side"), [(">", "never"), ("<", "always")])
def test_an_event_that_no_run_reached_says_so_with_the_bound_that_the_runs_give(sign, side):
    result = fg.analyze(fair, RUNS, derive=f"far=y {sign} 9", anchor_points=1024)
    (warning,) = told(result, "event_not_reached", **{side: True})
    bound = warning.facts["bound"] if side == "never" else 1 - warning.facts["bound"]
    assert 1 - 0.05 ** (1 / 400) <= bound <= 1 - 0.025 ** (1 / 400)
    assert len(result.warnings) == 1
    assert told(
        fg.analyze(fair, RUNS, derive=f"far=y {sign} 2.3", anchor_points=1024), "rare_event"
    )


def test_a_derived_output_joins_no_series_and_no_aggregate():
    names = [f"flow_t{t}" for t in range(4)]
    x = cube(2).sample(80)
    runs = fg.Runs.from_arrays(x, x @ [[1, 2, 3, 4], [1, 1, 1, 1]], cube(2), outputs=names)
    surrogate = fg.train(runs, **QUICK, progress=False)
    plain = fg.analyze(surrogate, runs, anchor_points=1024)
    result = fg.analyze(surrogate, runs, derive="flow_t9=max(flow)", anchor_points=2**14)
    assert result.series == plain.series
    assert result.aggregates[0].estimate == pytest.approx(30 / 34, abs=1e-4)
    assert result.intervals[-2].estimate == pytest.approx(16 / 17, abs=1e-4)
    assert repr(result).startswith("For flow_t9")
    narrowed = " ".join(
        repr(
            fg.analyze(surrogate, runs, derive="top=max(flow)", within="x1=:0.5", margins="scaled")
        ).split()
    )
    assert "The variance of top is 29." in narrowed
    assert "have about 29% to 62% of their variance" in narrowed.replace("63%", "62%")


def test_a_study_asks_again_without_a_new_fit_and_refuses_a_mistake_before_any(
    floodgate, here, monkeypatch
):
    x = INPUTS.sample(80)
    late = np.where(np.arange(80) % 4, x[:, 0], np.nan)
    pd.DataFrame(x, columns=INPUTS.names).assign(y=PLANE.function(x), late=late).to_csv("t.csv")
    options = {
        "inputs": INPUTS,
        "out": "out",
        "config": QUICK,
        "drop_failed": True,
        "anchor_points": 1024,
        "progress": False,
    }
    for text, code in (("z=yy", "wrong_expression"), ("z=y - late", "outputs_apart")):
        with refused_as(code):
            fg.study("t.csv", derive=text, **options)
    assert not (here / "out/model.ckpt").exists()
    monkeypatch.setattr("floodgate_torch.studies.driver.draw_result", lambda *_: None)
    fg.study("t.csv", **options)
    fitted = (here / "out/model.ckpt").stat().st_mtime_ns
    result = fg.study("t.csv", derive=[HIGH, "sooner=late - 1"], **options)
    assert (here / "out/model.ckpt").stat().st_mtime_ns == fitted
    assert list(result.derived) == ["high", "sooner"]
    floodgate(*result.provenance["command"][1:], "--out", "again")
    assert fg.Result.load("again").summaries["high"] == result.summaries["high"]
