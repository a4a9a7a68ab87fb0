"""What programs print, and the outputs that it stands for."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from floodgate_torch.simulators.outcomes import (
    OtherSteps,
    OutputRequest,
    RunFailed,
    UnclearOutput,
    are_asked_outputs,
)
from floodgate_torch.simulators.output_text import read_results

AB = {"a": 1.5, "b": -200.0}
FLOW = {"q_1": 1.0, "q_2": 2.0, "q_3": 4.0}


def read(text, asked="", expected=(), times=()):
    """Read one text, or several that are given by their files' names."""
    request = OutputRequest(tuple(name for name in asked.split(",") if name), times)
    texts = text if isinstance(text, dict) else {"stdout.log": text}
    outputs, y = read_results(texts, request).matched(request, expected)
    return dict(zip(outputs, y[0].tolist(), strict=True))


@pytest.mark.parametrize(
    "text",
    [
        "1.5 -200",
        "1.5,-2e2\n",
        "starting\n1.5\n-200\n",
        "step 1\nstep 2\n 0.15D+01 -0.2E+03",
        "[1]    1.5 -200.0",
        "b -200\na 1.5",
        "iterations 12\n*****\nA = 1.5 m\nb: -200\ndone in 3 s",
        "a=1.5 b=-200",
        "name,value\na,1.5\nb,-200",
        "a =\n\n  1.5\n\nb =\n\n -200\n",
        "b,a,c\r\n-200,1.5,7\r\n",
        '"","a","b","state"\n"1",1.5,-200,"ok"',
        "a;b\n1,5;-200",
        "a,b\nm,kg\n1.5,-200",
        '{"a": "1.5", "b": "-200"}',
        "solver v2\n# a [m] b\n1.5 -200\nfinished",
        '{"b": -200, "a": 1.5, "state": "ok"}',
        'step 1\n{\n "a": [1.5],\n "b": -200\n}',
        "[1.5, -200]",
    ],
)
def test_two_outputs_are_read_from_every_usual_form(text):
    assert list(read(text, "a,b").items()) == list(AB.items())


@pytest.mark.parametrize(
    "text",
    [
        "a 1.5\nb -200\ndone in 3 s",
        "a = 1.5 MPa\nb: -200 m/s\ndone in 3 s",
        "a,b\n1.5,-200",
        '{"a": 1.5, "b": -200, "s": "ok"}',
    ],
)
def test_names_that_the_program_gives_need_no_flag(text):
    assert read(text) == AB


@pytest.mark.parametrize(
    "text", ["1 2 4", "1\n2\n4", "q 1 2 4", "q 1\nq 2\nq 4", "q\n1\n2\n4", '{"q": [1, 2, 4]}']
)
def test_one_name_stands_for_a_whole_series(text):
    assert read(text, "q") == FLOW


def test_a_series_keeps_its_axis_and_a_run_on_another_axis_fails():
    first = read("time,q\n0,1\n0.5,2\n2,4")
    assert first == {"q_time0": 1, "q_time0.5": 2, "q_time2": 4}
    with pytest.raises(OtherSteps, match=r"q_time0\.7"):
        read("time,q\n0,1\n0.7,2\n2,4", expected=tuple(first))


@pytest.mark.parametrize("text", ["q 1 2", "q 1 2 4 8", "q 1"])
def test_a_series_of_another_length_fails(text):
    with pytest.raises(RunFailed, match="unlike the first good run"):
        read(text, "q", tuple(FLOW))


@pytest.mark.parametrize(
    ("text", "asked", "reason"),
    [
        ("", "a", "no output"),
        ("it went wrong", "a", "it went wrong"),
        ("a 1.5\nc 7", "a,b", 'no value for "b"'),
        ("aa 1.5", "a", 'no value for "a"; it gave "aa"'),
        ("1 2 3", "a,b", "3 numbers for the 2 outputs"),
        ("100\nresult\n1.5", "a", "several places"),
        ("a 1,5", "a", "decimal point"),
        ("1,5", "a", "decimal point"),
        ("a,c\n1,2", "a,b", "table of"),
        ("c,d\n1,2", "a,b", "table of"),
        ("t,a\n0,1\n1,2\n2", "a", "does not fit"),
        ("t,a\n0,1\nrestarting\n1,2", "a", "does not fit"),
        ("0 1\n1 2\n2 4", "a", "two columns"),
        ('{"a": 1}\n{"a": 2}', "a", "several JSON"),
        ('{"a": 1.5, "b": 2', "a", "JSON"),
    ],
)
def test_doubtful_output_fails_the_run_with_its_reason(text, asked, reason):
    with pytest.raises(RunFailed, match=reason):
        read(text, asked)


@pytest.mark.parametrize("mark", ["NaN", "********", "-nan(ind)", "NA"])
def test_a_missing_value_costs_only_that_output(mark):
    outputs = read(f"a {mark}\nb 2", "a,b")
    assert math.isnan(outputs["a"])
    assert outputs["b"] == 2


@pytest.mark.parametrize("step", range(3))
def test_an_overflow_alone_on_a_line_keeps_its_step(step):
    lines = ["   1.000", "   2.000", "   4.000"]
    lines[step] = "********"
    outputs = read("\n".join(["************", *lines, "----"]), "q")
    assert math.isnan(outputs.pop(f"q_{step + 1}"))
    assert outputs == {name: value for name, value in FLOW.items() if name != f"q_{step + 1}"}


def test_fortran_may_drop_the_letter_of_a_long_exponent():
    assert read("a 0.25-100", "a") == {"a": 0.25e-100}


def test_a_dated_name_and_the_words_that_tables_take_for_values_are_no_numbers():
    assert read("case 2024-001\nconverged true\nerrors none\nstage -\na 1.5") == {"a": 1.5}


@given(st.floats(allow_nan=False), st.sampled_from(["{!r}", "a = {!r}", "a\n{!r}"]))
def test_every_digit_is_read(value, form):
    assert read(form.format(value), "a") == {"a": value}


@given(st.text(alphabet='ab1.,;:= \n{}[]"-e#*', max_size=30), st.sampled_from(["", "a", "a,b"]))
def test_any_text_gives_outputs_or_a_reason(text, asked):
    try:
        outputs = read(text, asked)
    except RunFailed as failure:
        outputs = str(failure)
    assert outputs


def test_asked_names_are_recognised_in_a_files_outputs():
    assert are_asked_outputs(["a", "q_1", "q_2"], asked=["a", "q"])
    assert not are_asked_outputs(["a", "q_1", "q_2"], asked=["q", "a"])
    assert not are_asked_outputs(["a", "b"], asked=["a"])


NAN = math.nan


@pytest.mark.parametrize("asked", ["q", ""])
@pytest.mark.parametrize(
    ("text", "values"),
    [
        (" q = 1 2\n     4 8\n     16\ndone", [1, 2, 4, 8, 16]),
        ("q = 1 2 4\n8 16", [1, 2, 4, 8, 16]),
        ("q = 1.0\n    2.0\n    4.0", [1, 2, 4]),
        ("q = [1. 2.\n 4.]", [1, 2, 4]),
        ("q = 1 2 &\n4", [1, 2, 4]),
        ("&OUT\n q=0.5 , 3*2.5D0 ,\n 2*-1 ,\n /", [0.5, 2.5, 2.5, 2.5, -1, -1]),
        ("&OUT q=1.5,\n 2.5 /", [1.5, 2.5]),
        ("q =\n\n   1.0e+04 *\n\n    1.2345   -0.5000\n", [12345, -5000]),
        ("q =\n 1.0e-03 *\n Columns 1 through 2\n 1.5 0\n Column 3\n 4.0", [0.0015, 0, 0.004]),
        ("q =\n Columns 1 and 2:\n 1 2\n Columns 3 and 4:\n 4 8", [1, 2, 4, 8]),
        ("q = 0.150E+01-0.200E+03-0.1-100", [1.5, -200, -0.1e-100]),
        ("q =   1.500-200.000-100.000", [1.5, -200, -100]),
        ("q =   1.500****************   2.000", [1.5, NAN, NAN, 2]),
        ("q = 1.5 *** 2.5", [1.5, NAN, 2.5]),
        ("q = ***", [NAN]),
        ("q = [1.5 -- 2.5]", [1.5, NAN, 2.5]),
        ("q = 1.5Q+02", [150]),
    ],
)
def test_the_habits_of_fortran_matlab_and_numpy_are_read_as_they_were_meant(text, values, asked):
    outputs = read(text, asked)
    assert not asked or {name.partition("_")[0] for name in outputs} == {"q"}
    np.testing.assert_array_equal(list(outputs.values()), values)


def test_a_scale_holds_for_one_row_and_numbered_entries_are_a_series():
    assert read("a =\n 1.0e+03 *\n 1.5\nb =\n -200", "a,b") == {"a": 1500, "b": -200}
    assert read("&OUT\n Q(1)=1, Q(2)=2, Q(3)=4 /", "q") == FLOW


@pytest.mark.parametrize(
    "text",
    [
        "q = 1.5\n7",
        "q = 1 2 3\n7",
        "q = 1,234.5",
        "q = 1.5 + 2.0i",
        "q = 3.2 x 10^4",
        "q = [1. 2. ... 9.]",
        "q = 1.50000100.00000",
        "q =  0.680-90.368748.550  0.913",
        "1.5 2.5\n1.50000100.00000",
        "q = 1.5, 2*, 4",
        "q = 999999999*1",
        "q =\n Columns 1 through 2\n 1 2\n 3 4\n Column 3\n 5\n 6",
    ],
)
def test_output_with_several_readings_is_unclear(text):
    with pytest.raises(UnclearOutput):
        read(text, "q")


@pytest.mark.parametrize(
    "text",
    [
        "time,q\n0,1\n0.4,3\n0.4,3\n2,11",
        "0 1\n0.4 3\n2 11",
        '{"t": [0, 2], "q": [1, 11]}',
        "time = 0 1 2\nq = 1 6 11",
        {"q.txt": "0 1\n2 11", "log": "steps = 3"},
    ],
)
def test_series_are_taken_at_common_times_and_never_beyond_their_end(text):
    assert list(read(text, "q", times=(0, 1, 2)).values()) == pytest.approx([1, 6, 11])
    with pytest.raises(RunFailed, match="runs from 0 to 2"):
        read(text, "q", times=(0, 3))


def test_a_series_without_times_cannot_be_taken_at_any():
    with pytest.raises(UnclearOutput):
        read("q 1 2 4", "q", times=(0, 1))


@pytest.mark.parametrize(
    ("texts", "asked", "names"),
    [
        ({"x.txt": "a = 1.5", "y.json": '{"b": -200}'}, "", "a,b"),
        ({"y.csv": "b,c\n-200,1", "x.csv": "a,c\n1.5,2"}, "a,b", "a,b"),
        ({"a.txt": "1.5", "out/b.txt": "-200"}, "", "a,b"),
        ({"b.txt": "-200", "a.txt": "1.5"}, "a,b", "a,b"),
        ({"x.txt": "1.5", "y.txt": "-200"}, "a,b", "a,b"),
        ({"x.txt": "v = 1.5", "y.txt": "v = -200"}, "", "x.v,y.v"),
        ({"x/o.txt": "v = 1.5", "y/o.txt": "v = -200"}, "x/o.v,y/o.v", "x/o.v,y/o.v"),
    ],
)
def test_several_files_give_one_set_of_outputs(texts, asked, names):
    assert read(texts, asked) == dict(zip(names.split(","), AB.values(), strict=True))


def test_a_name_in_two_files_is_unclear_and_each_file_keeps_its_axis():
    with pytest.raises(UnclearOutput):
        read({"x.txt": "v = 1", "y.txt": "v = 2"}, "v")
    outputs = read({"x": "t,a\n0,1\n2,4", "y": "day,b\n1,5\n3,6"})
    assert outputs == {"a_t0": 1, "a_t2": 4, "b_day1": 5, "b_day3": 6}
