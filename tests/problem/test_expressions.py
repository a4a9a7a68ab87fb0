"""The language of derived outputs, against Python's own arithmetic."""

import gc
import time
import weakref

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import floodgate_torch as fg
from floodgate_torch.problem.derived import Derived
from tests.cases import cube, refused_as

X = cube(2).sample(30)
OUTPUTS = {
    "a": X[:, 0] + 1,
    "peak flow (m3/s)": X[:, 1],
    "yield": X.sum(axis=1),
    'say "x"': X[:, 0],
}
FLOW = np.cos(X[:, :1] * np.arange(4))
RUNS = fg.Runs.from_arrays(
    X,
    np.column_stack([*OUTPUTS.values(), FLOW]),
    cube(2),
    outputs=[*OUTPUTS, *(f"flow_t{t}" for t in range(4))],
)
A, B = OUTPUTS["a"], X[:, 1]


def last(*texts):
    return Derived(texts, RUNS).beside_runs().read()[1][:, -1]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("z=-a**2 + 2^-a^2 / 3 - 1 - a", -(A**2) + 2 ** -(A**2) / 3 - 1 - A),
        ("z = 'peak flow (m3/s)' * x2 - .5e1", B * B - 5),
        ('"my z"=`Peak Flow` + "say ""x""" - yield', 0 * A),
        ("z=1.2 < a ≤ 1.7", (A > 1.2) & (A <= 1.7)),
        ("z=not a > 1.5 and x2 < 0.5 or a > 1.9", (~(A > 1.5) & (B < 0.5)) | (A > 1.9)),
        ("z=max(abs(flow - 0.5)) + min(a, 1.5, x2)", np.abs(FLOW - 0.5).max(1) + B),
        (
            "z=mean(flow > 0.5) * sum(flow) - flow_t2",
            (FLOW > 0.5).mean(1) * FLOW.sum(1) - FLOW[:, 2],
        ),
        ("z=log10(sqrt(exp(a))) / log(a + 1)", A / 2 / np.log(10) / np.log(A + 1)),
    ],
)
def test_an_expression_comes_to_what_numpy_makes_of_it(text, expected):
    np.testing.assert_allclose(last(text), expected, atol=1e-12)


@pytest.mark.parametrize(("typed", "name"), [(" my z ", "my z"), (' " z=1 " ', " z=1 ")])
def test_spaces_around_a_defined_name_are_no_part_of_it(typed, name):
    assert list(Derived([f"{typed}= a"], RUNS).definitions) == [name]


def test_a_definition_may_use_those_before_it_and_only_comparisons_are_events():
    texts = ["twice=2*a", "high=twice > 3", "any=max(flow < 0) or high", "count=sum(flow < 0)"]
    np.testing.assert_array_equal(last(*texts[:2]), A > 1.5)
    assert Derived(texts, RUNS).events == ["high", "any"]


@pytest.mark.parametrize(
    ("text", "position"),
    [
        ("a <= 3", 1),
        ("a=2*yield", 1),
        ("z=", 3),
        ("z=a +", 6),
        ("z=(a + 1", 3),
        ("z=(a, 1)", 3),
        ("z=1 + max()", 7),
        ("z=max(*flow)", 7),
        ("z=a 2", 5),
        ("z=a == 1", 5),
        ("z=a + peak flow", 12),
        ("z=a + 'peak", 7),
        ("z=2 * yeild", 7),
        ("z=1 + sine(a)", 7),
        ("z=log(a, 2)", 3),
        ("z=max(a)", 3),
        ("z=flow - 1", 8),
        ("z=a and a > 1", 5),
        ("z=x1 + 1", 6),
        ("z=z + 1", 3),
        ("z=__import__('os').system('touch ran')", 19),
        ("z=a[0]", 4),
        ("z=" + "(" * 5000 + "a", 302),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_mistake_gets_its_position(text, position):
    with refused_as("wrong_expression", position=position):
        last(text)


def test_a_run_in_which_it_is_no_number_is_named_even_inside_a_comparison():
    for text in ("z=sqrt(a - 1.5)", "z=log(a - 1.5) < 0"):
        with refused_as("undefined_expression", run=str(np.argmax(A < 1.5) + 1)):
            last(text)


@settings(derandomize=True, max_examples=150, deadline=None)
@given(st.lists(st.sampled_from([*"a2()+-*/^<>,'=", " and ", " not ", "max", "flow"]), max_size=12))
def test_any_text_gives_numbers_or_a_refusal(words):
    try:
        assert np.isfinite(last("z=" + "".join(words))).all()
    except fg.FloodgateError as error:
        assert error.code in ("wrong_expression", "undefined_expression")  # noqa: PT017


def test_each_part_of_nested_comparisons_is_computed_once():
    """If both comparisons computed their shared part, this would take 2^40 steps."""
    text = "a"
    expected = A
    for _ in range(40):
        text = f"(0.5 < {text} < 1.5)"
        expected = (expected > 0.5) & (expected < 1.5)
    np.testing.assert_array_equal(last(f"z={text}"), expected)


def test_long_chains_of_sums_and_of_definitions_need_no_deep_stack():
    np.testing.assert_allclose(last("z=" + "-" * 290 + "a"), A)
    np.testing.assert_allclose(last("z=" + "(" * 145 + "a" + ")" * 145), A)
    sums = [f"s{n + 1}=s{n}" + " + a" * 140 for n in range(10)]
    np.testing.assert_allclose(last("s0=a", *sums), 1401 * A)
    np.testing.assert_allclose(last("s0=a", *(f"s{n + 1}=s{n} + 1" for n in range(1500))), A + 1500)


def test_signs_that_nest_too_deeply_for_the_parser_are_refused():
    with refused_as("wrong_expression"):
        last("z=" + "(" * 199 + "-" * 90 + "?")


@pytest.mark.parametrize(
    "text",
    [" " * 10**5 + "a", "z" + " " * 10**5 + "< 1", "z=" + "a + " * 10**6, "z=" + "max(" * 140],
    ids=["spaces", "spaces after a name", "a long sum", "open calls"],
)
def test_a_long_text_is_refused_at_once_and_in_few_words(text):
    start = time.process_time()
    with pytest.raises(fg.FloodgateError) as refusal:
        last(text)
    assert time.process_time() - start < 2
    assert refusal.value.code == "wrong_expression"
    assert len(str(refusal.value)) < 400


def test_the_pointer_stands_under_a_mistake_far_into_a_text():
    with pytest.raises(fg.FloodgateError) as refusal:
        last("z=" + "a + " * 50 + "yeild" + " + a" * 50)
    *_, excerpt, pointer = str(refusal.value).splitlines()
    assert excerpt[pointer.index("^") :].startswith("yeild")


def test_no_tensor_waits_for_the_garbage_collector():
    derived = Derived(["top=max(flow)", "high=top > 0.9"], RUNS)
    y = torch.ones(4, 10, dtype=torch.float64)
    alive = weakref.ref(y)
    gc.disable()
    try:
        derived(y, {})
        del y
        assert alive() is None
    finally:
        gc.enable()
