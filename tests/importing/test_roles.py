"""What a column is follows from its values. Where two readings differ, the user is asked."""

import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import floodgate_torch as fg
from floodgate_torch.runs.store import outputs_of
from tests.cases import UNIT, assert_holds, refused_as, refuses, succeeded, told
from tests.importing.tables import drafted

RUNS = 160
P, Q, R, S = np.random.default_rng(0).random((4, RUNS))
Y = 3 * P + 2 * Q * Q + R
BASE = {"p": P, "q": Q, "r": R}
FAILED = S > 0.85
pytestmark = pytest.mark.usefixtures("here")


def answered(floodgate, question):
    """Run each command that a question prints, and yield the runs that it stores."""
    for line in question.splitlines():
        if line.startswith("  floodgate"):
            floodgate(*shlex.split(line)[1:])
            yield fg.Runs.open("runs.h5")


def read(columns, y=Y, **options):
    return drafted(pd.DataFrame(columns).assign(y=y), outputs=["y"], **options)


@pytest.mark.parametrize(
    ("role", "column", "first"),
    [
        ("derived", P + Q + R, True),
        ("derived", (0.1 + P) / (0.1 + Q), True),
        ("derived", (0.1 + P) / (0.1 + Q), False),
        ("derived", (P - 0.5) * (Q - 0.5), True),
        ("derived", np.where(P > 0.6, "high", "low"), False),
        ("derived", np.sin(6 * P), True),
        ("same", (1.8 * P + 32).round(4), True),
        ("same", 10**P, False),
    ],
    ids=["sum", "ratio", "ratio last", "product", "class", "curve", "other units", "logarithm"],
)
def test_a_column_that_follows_from_inputs_is_none(role, column, first):
    runs = read({"p_other": column} | BASE if first else BASE | {"p_other": column})
    assert runs.inputs.names == ("p", "q", "r")
    assert told(runs, "set_aside", role=role, names=["p_other"])


def test_if_any_of_some_columns_may_be_the_derived_one_the_user_is_asked():
    first, second = np.random.default_rng(1).normal(size=(2, RUNS))
    top, depth = 2 * first, first + second
    columns = {"base": top + depth, "top": top, "depth": depth, "r": R}
    with refused_as("may_be_derived", names=["base", "top", "depth"]):
        read(columns, top + R)
    assert read(columns, top + R, ignore=["base"]).inputs.names == ("top", "depth", "r")


def test_the_place_of_a_column_does_not_decide_which_one_is_derived():
    with refused_as("may_be_derived", names=["p", "q", "total"]):
        read(BASE | {"total": P + Q / 20})


def test_two_formulas_of_the_same_inputs_are_both_set_aside():
    runs = read({"area": (1 + P) * (1 + Q)} | BASE | {"perimeter": 4 + 2 * P + 2 * Q})
    assert runs.inputs.names == ("p", "q", "r")
    assert told(runs, "set_aside", names=["area", "perimeter"], sources=["p", "q"])


def test_real_numbers_are_inputs_whatever_their_names():
    names = ["Rc", "seeds", "id", "status", "iteration"]
    values = np.random.default_rng(3).random((len(names), RUNS))
    runs = read(dict(zip(names, values, strict=True)), values.sum(axis=0))
    assert runs.inputs.names == tuple(names)


@pytest.mark.parametrize("effect", [2 * S, 8 * (S - 0.5) * (P - 0.5)], ids=["alone", "jointly"])
def test_a_record_that_has_an_effect_is_a_question(effect):
    with refused_as("may_be_an_input", names=["seeds"]):
        read(BASE | {"seeds": (30 * S).astype(int)}, Y + effect)


def test_one_question_names_all_such_records_and_its_answers_work(floodgate):
    seconds = np.random.default_rng(3).random(RUNS)
    columns = BASE | {"seeds": (30 * S).astype(int), "run_time": seconds}
    pd.DataFrame(columns).assign(y=Y + 2 * S + 2 * seconds).to_csv("t.csv", index=False)
    words = ["t.csv", "--outputs", "y", "--out", "runs.h5", "--overwrite"]
    said = floodgate("import", *words, status=2).err
    assert [runs.inputs.names for runs in answered(floodgate, said)] == [
        tuple(columns),
        tuple(BASE),
    ]


def test_a_seed_with_no_effect_is_set_aside_unless_it_is_kept():
    columns = BASE | {"seed": (1e6 * S).astype(int)}
    assert told(read(columns), "set_aside", names=["seed"])
    assert "seed" in read(columns, keep=["seed"]).inputs.names
    with refuses("sead"):
        read(columns, keep=["sead"])


def test_molecules_are_no_series():
    frame = pd.DataFrame(BASE | {"C2H6": Y, "C3H6": Y * P, "C4H6": Q + R, "C6H6": Y * R})
    runs = fg.Runs.from_frame(frame, dict.fromkeys(BASE, UNIT))
    assert len(outputs_of(runs, runs.outputs)) == 4


@pytest.mark.parametrize(
    "counter",
    [np.arange(RUNS) // 40, np.arange(RUNS) % 40, np.arange(RUNS) % 4 + 1],
    ids=["blocks", "cycles", "short cycles"],
)
def test_chain_and_draw_numbers_are_no_inputs_but_a_swept_input_is(counter):
    assert read(BASE | {"walker": counter}).inputs.names == ("p", "q", "r")
    assert "layers" in read(BASE | {"layers": counter}, Y + counter / counter.std()).inputs.names


@pytest.mark.parametrize("rows", [100, 1000])
def test_nearly_collinear_posterior_draws_stay_and_the_samplers_record_goes(rows):
    first, second, third, fourth = np.random.default_rng(2).normal(size=(4, rows))
    record = {"lp__": -(first**2 + second**2) / 2, "accept_stat__": fourth}
    runs = read(record | {"k": first, "m": second / 20 - first, "r": third}, first + third)
    assert (runs.inputs.names, len(runs.inputs.correlation)) == (("k", "m", "r"), 1)


def test_the_number_of_a_repeated_point_is_no_input():
    rows = np.random.default_rng(0).permutation(np.arange(RUNS) // 2)
    runs = read({"k": rows + 1} | {name: x[rows] for name, x in BASE.items()}, Y[rows] + S / 10)
    assert runs.inputs.names == ("p", "q", "r")


@pytest.mark.parametrize(
    ("name", "flag", "stuck"),
    [
        ("crashed", FAILED.astype(int), 0),
        ("solver", np.where(FAILED, "gave up", "fine"), -1e6),
        ("is_valid", ~FAILED, 1.0),
        ("exit_code", np.where(FAILED, np.where(P > 0.5, 137, 2), 0), 0),
    ],
)
def test_a_flag_of_failed_runs_is_a_question_whose_every_answer_works(floodgate, name, flag, stuck):
    pd.DataFrame(BASE | {name: flag, "y": np.where(FAILED, stuck, Y)}).to_csv("t.csv", index=False)
    words = ["t.csv", "--outputs", "y", "--out", "runs.h5", "--overwrite"]
    said = floodgate("import", *words, status=2).err
    assert not Path("runs.h5").exists()
    readings = [(succeeded(runs), name in runs.inputs.names) for runs in answered(floodgate, said)]
    assert readings == [(RUNS - FAILED.sum(), False), (RUNS, True), (RUNS, False)]


def test_a_flag_beside_empty_outputs_needs_no_question():
    runs = read(BASE | {"flag": FAILED * 1}, np.where(FAILED, np.nan, Y), drop_failed=True)
    assert (runs.inputs.names, succeeded(runs)) == (("p", "q", "r"), RUNS - FAILED.sum())


def test_a_switch_that_turns_the_output_off_is_an_input():
    assert "valve" in read(BASE | {"valve": (S > 0.5) * 1}, Y * (S > 0.5)).inputs.names


@pytest.mark.parametrize("switch", [(S > 0.5) * 1, np.where(S > 0.5, "pump", "none")])
def test_an_input_that_is_empty_while_its_switch_is_off_loses_no_run(switch):
    on = S > 0.5
    runs = read({"p": P, "mode": switch, "rate": np.where(on, Q, np.nan)}, P + on * Q)
    assert succeeded(runs) == RUNS
    assert told(runs, "switched_input", name="rate", switch="mode", runs=int((~on).sum()))
    code = runs.read()[0][on.argmax(), 1]
    result = fg.analyze(
        lambda x: x[:, 0] + (x[:, 1] == code) * x[:, 2], runs, alpha=0.001, anchor_points=4096
    )
    # The variance is 1/12 + 5/48, of which the switch is involved in 1/12 and the rate in 1/24.
    assert_holds(result, np.array([4, 4, 2]) / 9, 0.2)


def test_an_output_of_two_words_is_an_event():
    runs = read(BASE, np.where(Y > 3, "yes", "no"))
    np.testing.assert_array_equal(runs.read()[1][:, 0], Y > 3)


@pytest.mark.parametrize("kind", ["csv", "parquet", "xlsx", "nc"])
def test_a_time_is_no_input(floodgate, kind):
    times = pd.Timestamp("2025-03-01") + pd.to_timedelta((1e6 * S).round(), "s")
    frame = pd.DataFrame(BASE | {"at": times, "y": Y})
    if kind == "nc":
        frame.to_xarray().to_netcdf("t.nc")
    else:
        getattr(frame, f"to_{kind.replace('xlsx', 'excel')}")(f"t.{kind}", index=False)
    floodgate("inputs", f"t.{kind}", "--outputs", "y", "--out", "inputs.yaml")
    assert fg.Inputs.from_file("inputs.yaml").names == ("p", "q", "r")


def test_a_declared_input_is_never_questioned():
    declared = {
        "p": UNIT,
        "failed": {"dist": "discrete", "values": [0, 1], "probabilities": [0.85, 0.15]},
    }
    runs = read({"p": P, "failed": FAILED * 1}, P * ~FAILED, inputs=fg.Inputs.from_dict(declared))
    assert (succeeded(runs), runs.inputs.names) == (RUNS, ("p", "failed"))


@pytest.mark.parametrize("seed", range(6))
def test_a_clean_table_raises_no_question_and_loses_no_column(seed):
    rng = np.random.default_rng(seed)
    rows = (50, 120, 400)[seed % 3]
    z = rng.normal(size=(3, rows))
    columns = {
        "flow": np.exp(z[0]),
        "head": 0.9 * z[0] + 0.4 * z[1],
        "error_rate": rng.random(rows),
        "lined": rng.integers(2, size=rows),
        "n": rng.integers(1, 6, rows),
        "soil": rng.choice(["clay", "sand", "loam"], rows),
    }
    y = np.maximum(z[0] + columns["lined"] * z[2] + 4 * columns["error_rate"] - 1, 0)
    assert read(columns, y).inputs.names == tuple(columns)


@pytest.mark.parametrize(
    ("words", "readings"),
    [
        (["t.csv", "--inputs", "inputs.yaml"], [("y",), ("failed_flag", "y"), ("y",)]),
        (["t.csv", "--inputs", "inputs.yaml", "--outputs", "y"], [("y",), ("y",)]),
        (["x.csv", "y.csv"], [("y",), ("failed_flag", "y"), ("y",)]),
    ],
)
def test_a_flag_that_cannot_be_an_input_is_a_question_too(floodgate, words, readings):
    frame = pd.DataFrame(BASE | {"failed_flag": FAILED * 1, "y": np.where(FAILED, -1e10, Y)})
    for name, columns in {"t": list(frame), "x": list(BASE), "y": ["failed_flag", "y"]}.items():
        frame[columns].to_csv(f"{name}.csv", index=False)
    Path("inputs.yaml").write_text(json.dumps({"inputs": dict.fromkeys(BASE, UNIT)}))
    said = floodgate("import", *words, "--out", "runs.h5", "--overwrite", status=2).err
    assert "[may_mark_failure]" in said
    stored = [(runs.outputs, succeeded(runs)) for runs in answered(floodgate, said)]
    counts = [RUNS - FAILED.sum(), RUNS, RUNS]
    assert stored == list(zip(readings, counts, strict=False))


def test_a_flag_in_a_frame_is_a_question_that_its_keywords_answer():
    frame = pd.DataFrame(BASE | {"crashed": FAILED, "y": np.where(FAILED, 0, Y)})
    inputs = dict.fromkeys(BASE, UNIT)
    with refused_as("may_mark_failure", name="crashed"):
        fg.Runs.from_frame(frame, inputs)
    runs = fg.Runs.from_frame(frame, inputs, failed_values=["crashed=1"], drop_failed=True)
    assert (runs.outputs, succeeded(runs)) == (("y",), RUNS - FAILED.sum())
    frame.loc[FAILED, "y"] = np.nan
    assert fg.Runs.from_frame(frame, inputs, drop_failed=True).outputs == ("y",)


@pytest.mark.parametrize(
    "result",
    [
        30 + 120 * np.exp(-3 * Q * Q) * (P > 0.2),
        np.sin(7 * P * Q),
        P + 2 * Q + 0.4 * S,
        np.maximum(P, Q) + 0.2 * S,
    ],
    ids=["with a jump", "wavy", "noisy sum", "noisy maximum"],
)
def test_a_result_that_was_not_named_is_a_question(result):
    with refused_as("may_be_a_result", names=["mode"]):
        read(BASE | {"mode": result})


@pytest.mark.parametrize("result", [P + 2 * Q + 0.4 * S, np.where(P + Q > 1, "buckles", "yields")])
def test_both_answers_about_a_result_work(floodgate, result):
    pd.DataFrame(BASE | {"mode": result, "y": Y}).to_csv("t.csv", index=False)
    words = ["t.csv", "--outputs", "y", "--out", "runs.h5", "--overwrite"]
    said = floodgate("import", *words, status=2).err
    assert '[may_be_a_result] "mode"' in said
    readings = [runs.inputs.names for runs in answered(floodgate, said)]
    assert readings == [("p", "q", "r"), ("p", "q", "r", "mode")]


@pytest.mark.parametrize(
    "second", [P * Q, P + Q / 2, np.where(P > Q, Q, 1 - Q)], ids=["below", "near", "patterned"]
)
def test_two_inputs_that_merely_constrain_each_other_raise_no_question(second):
    assert read({"p": P, "second": second, "r": R}, P + R).inputs.names == ("p", "second", "r")


@pytest.mark.parametrize(("points", "decimals"), [(30, 2), (24, 12)])
def test_few_points_with_repeats_are_draws_of_independent_inputs(points, decimals):
    columns = {name: np.repeat(values[:points].round(decimals), 5) for name, values in BASE.items()}
    runs = read(columns, np.repeat(Y[:points], 5) + S[: 5 * points] / 10)
    assert (runs.inputs.names, runs.inputs.factors, runs.inputs.tied) == (tuple(BASE), (), {})
    assert runs.inputs.draft.runs <= points
    assert not any(marginal.discrete for marginal in runs.inputs.marginals)
    assert fg.Inputs.from_data(pd.DataFrame(columns)).factors == ()


@pytest.mark.parametrize("names", [{}, {"site": [f"s{n}" for n in range(30)]}])
def test_scenarios_under_every_policy_keep_each_of_their_inputs(names):
    scenarios = pd.DataFrame(BASE | {"lined": S > 0.5})[:30].assign(**names)
    frame = scenarios.merge(pd.DataFrame({"dose": np.linspace(0, 1, 5)}), how="cross")
    runs = read(frame, frame.p + 2 * frame.q + frame.lined + frame.dose)
    assert (runs.inputs.names, runs.inputs.tied) == (("p", "q", "r", "lined", "dose"), {})
    assert [m.discrete for m in runs.inputs.marginals] == [False] * 3 + [True] * 2
